//! A file of arrays under one checksum, for saved setups.
//!
//! ```text
//! "DGMGSETP"   version: u32   { length: u64   entries }*   XXH3-128 of all before: u128
//! ```
//!
//! Numbers are little-endian. Every version keeps the magic, the version field and the checksum.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, Take, Write};

use bytemuck::Pod;
use xxhash_rust::xxh3::Xxh3;

use super::{Parsed, fault};

const MAGIC: &[u8; 8] = b"DGMGSETP";

// Arrays are written as they lie in memory.
const _: () = assert!(cfg!(target_endian = "little"));

pub struct Writer<'a> {
    file: &'a mut dyn Write,
    hash: Xxh3,
}

impl<'a> Writer<'a> {
    pub fn new(file: &'a mut dyn Write, version: u32) -> io::Result<Self> {
        let mut writer = Self { file, hash: Xxh3::new() };
        writer.bytes(MAGIC)?;
        writer.bytes(&version.to_le_bytes()).map(|()| writer)
    }

    pub fn array<T: Pod>(&mut self, entries: &[T]) -> io::Result<()> {
        self.bytes(&(entries.len() as u64).to_le_bytes())?;
        self.bytes(bytemuck::cast_slice(entries))
    }

    pub fn finish(self) -> io::Result<()> {
        self.file.write_all(&self.hash.digest128().to_le_bytes())
    }

    fn bytes(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.hash.update(bytes);
        self.file.write_all(bytes)
    }
}

pub struct Reader {
    /// The unread part of the file, without the checksum.
    rest: Take<BufReader<File>>,
    pub version: u32,
}

impl Reader {
    /// Verifies the checksum of the whole file before any array is read.
    pub fn new(file: File) -> Parsed<Self> {
        let length = file.metadata()?.len().saturating_sub(size_of::<u128>() as u64);
        let mut file = BufReader::with_capacity(1 << 18, file);
        if !file.fill_buf()?.starts_with(MAGIC) {
            fault!("this is not a saved setup");
        }
        let (mut body, mut hash, mut stored) = ((&mut file).take(length), Xxh3::new(), [0; 16]);
        while let chunk @ [_, ..] = body.fill_buf()? {
            let count = chunk.len();
            hash.update(chunk);
            body.consume(count);
        }
        if file.read_exact(&mut stored).is_err() || stored != hash.digest128().to_le_bytes() {
            fault!("the saved setup is damaged or cut short: its checksum is wrong");
        }
        file.rewind()?;
        let (mut rest, mut start) = (file.take(length), [[0; 4]; 3]);
        rest.read_exact(start.as_flattened_mut())?;
        Ok(Self { rest, version: u32::from_le_bytes(start[2]) })
    }

    pub fn array<T: Pod>(&mut self) -> Parsed<Vec<T>> {
        self.padded_array(0)
    }

    /// Reads an array, and reserves capacity for `more` entries after it.
    pub fn padded_array<T: Pod>(&mut self, more: usize) -> Parsed<Vec<T>> {
        let mut length = [0; 8];
        self.rest.read_exact(&mut length)?;
        let length = u64::from_le_bytes(length);
        if length > self.rest.limit() / size_of::<T>() as u64 {
            fault!("an array of {length} entries reaches past the end of the file");
        }
        let mut entries = bytemuck::zeroed_vec(length as usize + more);
        entries.truncate(length as usize);
        self.rest.read_exact(bytemuck::cast_slice_mut(&mut entries))?;
        Ok(entries)
    }
}
