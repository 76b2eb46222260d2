//! What the targets share. A reader may refuse anything, but not panic, hang or take much memory.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use dgmg::io;

/// A file with this content, which lasts until the next call.
pub fn file(parts: &[&[u8]]) -> &'static Path {
    static PATH: LazyLock<PathBuf> =
        LazyLock::new(|| tempfile::tempdir_in("/dev/shm").unwrap().keep().join("input"));
    std::fs::write(&*PATH, parts.concat()).unwrap();
    &PATH
}

/// Reads it as each kind of numbers.
pub fn read_all(path: &Path) {
    let _ = (
        io::read_matrix(path),
        io::read_rectangular(path),
        io::read_graph(path),
        io::read_vector(path),
    );
    if let Ok(vectors) = io::read_vectors(path) {
        assert!(vectors.iter().all(|vector| vector.len() == vectors[0].len()));
        assert!(vectors.iter().flatten().all(|entry| entry.is_finite()));
    }
}
