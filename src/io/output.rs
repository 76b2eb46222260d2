//! Output files, which appear whole or not at all.

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use super::{market, npy, text};
use crate::{Error, Result};

/// A place to write to, checked before the work that makes the content.
#[derive(Debug)]
pub struct OutputFile {
    path: PathBuf,
}

impl OutputFile {
    /// Nothing is written yet.
    ///
    /// # Errors
    ///
    /// If no file can be created there.
    pub fn new(path: impl Into<PathBuf>) -> Result<Self> {
        let path = path.into();
        if path.is_dir() {
            return Err(unwritable(&path, "it is a folder"));
        }
        draft(&path).map_err(|cause| match cause.kind() {
            io::ErrorKind::NotFound => unwritable(&path, "its folder does not exist"),
            kind => unwritable(&path, kind),
        })?;
        Ok(Self { path })
    }

    /// Writes the file. One that is already there stays as it is until the new one is complete.
    ///
    /// # Errors
    ///
    /// If the file cannot be written.
    pub fn write(&self, content: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
        write_whole(&self.path, content).map_err(|cause| unwritable(&self.path, cause.kind()))
    }
}

/// An [`OutputFile`] for a vector.
#[derive(Debug)]
pub struct VectorFile {
    file: OutputFile,
    format: fn(&mut dyn Write, &[f64]) -> io::Result<()>,
}

impl VectorFile {
    /// The format follows the extension: `.npy`, `.mtx` or `.txt`.
    ///
    /// # Errors
    ///
    /// If the extension is another, or no file can be created there.
    pub fn new(path: impl Into<PathBuf>) -> Result<Self> {
        let path = path.into();
        let format = match path.extension().unwrap_or_default().to_ascii_lowercase().to_str() {
            Some("npy") => |file: &mut dyn Write, vector: &[f64]| {
                npy::write(file, &[vector.len()], vector.iter().copied())
            },
            Some("mtx") => market::write_vector,
            Some("txt") => text::write_vector,
            _ => return Err(unwritable(&path, "the extension must be .npy, .mtx or .txt")),
        };
        Ok(Self { file: OutputFile::new(path)?, format })
    }

    /// Writes the vector, as [`OutputFile::write`] does.
    ///
    /// # Errors
    ///
    /// If the file cannot be written.
    pub fn write(&self, vector: &[f64]) -> Result<()> {
        self.file.write(|file| (self.format)(file, vector))
    }
}

/// Writes a draft beside `path`, and renames it once it is on the disk.
pub fn write_whole(
    path: &Path,
    write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> io::Result<()> {
    let (path, draft) = draft(path)?;
    let mut file = BufWriter::new(draft);
    write(&mut file)?;
    let file = file.into_inner()?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    Ok(())
}

/// The file that `path` stands for, and an empty one that can take its place.
fn draft(path: &Path) -> io::Result<(PathBuf, NamedTempFile)> {
    // Through a symbolic link, replace its target and not the link.
    let path = path.canonicalize().unwrap_or_else(|_| path.into());
    // Opened as any file is, and not for the owner alone as temporary ones are.
    let create = |draft: &Path| std::fs::File::create_new(draft);
    let draft =
        tempfile::Builder::new().prefix(".dgmg").make_in(path.parent().unwrap_or(&path), create)?;
    match path.metadata().map(|old| old.permissions()) {
        Ok(old) if old.readonly() => return Err(io::ErrorKind::PermissionDenied.into()),
        Ok(old) => draft.as_file().set_permissions(old)?,
        Err(_) => {}
    }
    Ok((path, draft))
}

fn unwritable(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::File { path: path.into(), cause: format!("cannot be written: {cause}") }
}
