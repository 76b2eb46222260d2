//! Compiled kernels on disk. The cache only saves time: whatever is wrong with it, they are
//! compiled again.

use std::path::PathBuf;
use std::{env, fs, io};

use xxhash_rust::xxh3::xxh3_128;

/// One file of the cache: a checksum, then the image.
pub struct CacheEntry {
    pub path: PathBuf,
}

impl CacheEntry {
    /// The entry for an image that is wholly determined by `key`, if there is a cache folder.
    pub fn new(key: &str) -> Option<Self> {
        let folder = |name| env::var_os(name).filter(|path| !path.is_empty()).map(PathBuf::from);
        let general = || folder("XDG_CACHE_HOME").or_else(|| Some(env::home_dir()?.join(".cache")));
        let folder = folder("DGMG_CACHE_DIR").or_else(|| Some(general()?.join("dgmg")))?;
        Some(Self { path: folder.join(format!("kernels-{:032x}", xxh3_128(key.as_bytes()))) })
    }

    /// The image, if it is there and whole.
    pub fn read(&self) -> Option<Vec<u8>> {
        let bytes = fs::read(&self.path).ok()?;
        let (checksum, image) = bytes.split_first_chunk()?;
        (*checksum == xxh3_128(image).to_le_bytes()).then(|| image.to_vec())
    }

    /// Replaces the file in one step, so that processes can share the cache.
    pub fn write(&self, image: &[u8]) -> io::Result<()> {
        fs::create_dir_all(self.path.parent().expect("the path has a folder"))?;
        crate::io::write_whole(&self.path, |file| {
            file.write_all(&xxh3_128(image).to_le_bytes())?;
            file.write_all(image)
        })
    }
}
