//! Output files, which appear whole or not at all.

use std::fs::{File, OpenOptions};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, Mode, OFlags};
use tempfile::TempPath;

use super::{complex, market, npy, text};
use crate::{Error, Result};

/// A place to write to, checked before the work that makes the content.
#[derive(Debug)]
pub struct OutputFile {
    path: PathBuf,
}

impl OutputFile {
    /// Checks that a file can be created at `path`. Nothing is written yet.
    ///
    /// # Errors
    ///
    /// If no file can be created there.
    pub fn new(path: impl Into<PathBuf>) -> Result<Self> {
        let path = path.into();
        if path.is_dir() {
            return Err(unwritable(&path, "it is a folder"));
        }
        PendingFile::new(&path).map_err(|cause| match cause.kind() {
            ErrorKind::NotFound => unwritable(&path, "its folder does not exist"),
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
        use ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        write_whole(&self.path, content).map_err(|cause| {
            let error = unwritable(&self.path, cause.kind());
            let is_full = matches!(cause.kind(), StorageFull | QuotaExceeded | FileTooLarge);
            if is_full { Error::Resource(error.to_string()) } else { error }
        })
    }
}

/// An [`OutputFile`] for a vector.
#[derive(Debug)]
pub struct VectorFile {
    file: OutputFile,
    /// For a real vector, and for the real form of a complex one.
    formats: [Format; 2],
}

type Format = fn(&mut dyn Write, &[f64]) -> io::Result<()>;

impl VectorFile {
    /// The format follows the extension: `.npy`, `.mtx` or `.txt`.
    ///
    /// # Errors
    ///
    /// If the extension is another, or no file can be created there.
    pub fn new(path: impl Into<PathBuf>) -> Result<Self> {
        let path = path.into();
        let formats: [Format; 2] =
            match path.extension().unwrap_or_default().to_ascii_lowercase().to_str() {
                Some("npy") => [
                    |file, vector| npy::write(file, &[vector.len()], vector.iter().copied()),
                    complex::write_npy,
                ],
                Some("mtx") => [market::write_vector, complex::write_market],
                Some("txt") => [text::write_vector, complex::write_text],
                _ => return Err(unwritable(&path, "the extension must be .npy, .mtx or .txt")),
            };
        Ok(Self { file: OutputFile::new(path)?, formats })
    }

    /// Writes the vector, as [`OutputFile::write`] does.
    ///
    /// # Errors
    ///
    /// If the file cannot be written.
    pub fn write(&self, vector: &[f64]) -> Result<()> {
        self.file.write(|file| self.formats[0](file, vector))
    }

    /// Writes the complex vector that has this real form.
    #[doc(hidden)]
    pub fn write_complex(&self, vector: &[f64]) -> Result<()> {
        self.file.write(|file| self.formats[1](file, vector))
    }
}

/// Writes a temporary file beside `path`, and renames it once it is on the disk.
pub fn write_whole(
    path: &Path,
    write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> io::Result<()> {
    let pending = PendingFile::new(path)?;
    let mut file = BufWriter::new(match &pending {
        Some(pending) => pending.file.try_clone()?,
        None => OpenOptions::new().write(true).open(path)?,
    });
    write(&mut file)?;
    file.flush()?;
    pending.map_or(Ok(()), PendingFile::publish)
}

/// A temporary file that replaces `target` when it is published.
struct PendingFile {
    file: File,
    /// Where the file system allows, the file has no name until it is published, so that even a
    /// process that is killed leaves nothing behind.
    name: Option<TempPath>,
    target: PathBuf,
}

impl PendingFile {
    /// Returns `None` for a pipe or a device, which must be written in place and not replaced.
    fn new(path: &Path) -> io::Result<Option<Self>> {
        let old = path.metadata().ok();
        if old.as_ref().is_some_and(|metadata| !metadata.is_file()) {
            return Ok(None);
        }
        // Through a symbolic link, replace its target and not the link.
        let target = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        let folder = target.parent().unwrap_or(&target);
        let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
        let (file, name) = match rustix::fs::open(folder, flags, Mode::from(0o666)) {
            Ok(file) if Path::new(&handle(&file)).exists() => (File::from(file), None),
            _ => hidden(folder, File::create_new).map(|(file, name)| (file, Some(name)))?,
        };
        match old.map(|metadata| metadata.permissions()) {
            Some(old) if old.readonly() => return Err(ErrorKind::PermissionDenied.into()),
            Some(old) => file.set_permissions(old)?,
            None => {}
        }
        Ok(Some(Self { file, name, target }))
    }

    fn publish(self) -> io::Result<()> {
        let Self { file, name, target } = self;
        file.sync_all()?;
        let link = |path: PathBuf| {
            Ok(rustix::fs::linkat(CWD, handle(&file), CWD, path, AtFlags::SYMLINK_FOLLOW)?)
        };
        let name = match name {
            Some(name) => name,
            None => hidden(target.parent().unwrap_or(&target), link)?.1,
        };
        Ok(name.persist(target)?)
    }
}

/// The path by which an open file is known to this process.
fn handle(file: &impl AsRawFd) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

/// Makes a file under a fresh hidden name. Dropping the returned path removes the file.
fn hidden<R>(folder: &Path, make: impl Fn(PathBuf) -> io::Result<R>) -> io::Result<(R, TempPath)> {
    let made =
        tempfile::Builder::new().prefix(".dgmg").make_in(folder, |path| make(path.into()))?;
    Ok(made.into_parts())
}

fn unwritable(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::File { path: path.into(), cause: format!("cannot be written: {cause}") }
}
