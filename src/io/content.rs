//! Recognises the format of a file by its first bytes, after unpacking it if it is gzipped.

use std::fs::File;
use std::io::{self, BufReader, Cursor, Read, Seek, Take};
use std::path::{Path, PathBuf};

use flate2::read::MultiGzDecoder;

use super::{Parsed, fault, hypre, petsc};

/// The bytes to look ahead: enough for every signature, and for the first lines of a text.
const HEAD: u64 = 4096;

/// Compressed data may expand to this many bytes, plus [`EXPANSION`] for each compressed byte.
/// Real matrices shrink some 3 to 30 times, and a run of zeros 1,000 times.
const ALLOWANCE: u64 = 256 << 20;
const EXPANSION: u64 = 200;

pub enum Content {
    Npz(Box<dyn Archive>),
    Npy(Stream),
    Petsc(Vec<u8>),
    Matlab(Vec<u8>),
    /// The first of several files.
    Hypre(PathBuf),
    Text(Stream),
}

pub trait Archive: Read + Seek {}

impl<T: Read + Seek> Archive for T {}

/// A reader whose first bytes can be inspected without consuming them.
pub struct Stream {
    pub head: Vec<u8>,
    /// The total number of bytes, which is unknown for a pipe or for gzip data.
    pub length: Option<u64>,
    all: Box<dyn Read + Send>,
}

impl Stream {
    pub fn new(mut source: impl Read + Send + 'static, length: Option<u64>) -> io::Result<Self> {
        let mut head = Vec::new();
        source.by_ref().take(HEAD).read_to_end(&mut head)?;
        Ok(Self { all: Box::new(Cursor::new(head.clone()).chain(source)), head, length })
    }

    pub fn into_bytes(mut self) -> Parsed<Vec<u8>> {
        let length = self.length.unwrap_or(0);
        crate::memory::require(length, || "reading it".into())?;
        let mut bytes = Vec::with_capacity(length as usize);
        self.read_to_end(&mut bytes)?;
        Ok(bytes)
    }
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.all.read(buffer)
    }
}

/// Opens a file or a pipe, and unpacks it as it is read.
pub(crate) fn open(path: &Path) -> Parsed<Stream> {
    let file = File::open(path)?;
    let length =
        Some(file.metadata()?).filter(|metadata| metadata.is_file()).map(|metadata| metadata.len());
    let stream = Stream::new(file, length)?;
    if !stream.head.starts_with(&[0x1f, 0x8b]) {
        return Ok(stream);
    }
    let decoder = MultiGzDecoder::new(stream.take(u64::MAX));
    Ok(Stream::new(Unpacked { decoder, unpacked: 0 }, None)?)
}

impl Content {
    pub fn of(path: &Path) -> Parsed<Self> {
        let stream = open(path)?;
        let head = &stream.head[..];
        if let Some((name, advice)) = foreign(head) {
            fault!("this is {name}; {advice}");
        }
        Ok(match head {
            [b'P', b'K', 3 | 5, ..] => Self::Npz(match stream.length {
                Some(_) => Box::new(BufReader::new(File::open(path)?)),
                None => Box::new(Cursor::new(stream.into_bytes()?)),
            }),
            [0x93, b'N', b'U', b'M', b'P', b'Y', ..] => Self::Npy(stream),
            _ if petsc::has_signature(head) => Self::Petsc(stream.into_bytes()?),
            _ if head.starts_with(b"MATLAB 5.0 MAT-file") => Self::Matlab(stream.into_bytes()?),
            _ if hypre::is_part(path, head) => Self::Hypre(path.into()),
            _ => Self::Text(stream),
        })
    }
}

/// Recognises a format that people may try and that we do not read. Returns its name and advice.
fn foreign(head: &[u8]) -> Option<(&'static str, &'static str)> {
    const UNPACK: &str = "unpack it first";
    const CONVERT: &str = "convert it to Matrix Market or .npz, for instance with SciPy";
    Some(match head {
        [0x1f, 0x8b, ..] => ("compressed twice", UNPACK),
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => ("compressed with bzip2", UNPACK),
        [0xfd, b'7', b'z', b'X', b'Z', ..] => ("compressed with xz", UNPACK),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => ("compressed with zstd", UNPACK),
        _ if head.get(257..263) == Some(b"ustar\0") || head.get(257..264) == Some(b"ustar  ") => {
            ("a tar archive", UNPACK)
        }
        _ if head.starts_with(b"MATLAB 7.3 MAT-file") => {
            ("a MATLAB file of version 7.3", "save it with -v7")
        }
        [0x89, b'H', b'D', b'F', ..] => ("an HDF5 file", CONVERT),
        _ if is_harwell_boeing(head) => ("a Harwell-Boeing or Rutherford-Boeing file", CONVERT),
        _ => return None,
    })
}

/// In this format the third line starts with a type such as `RUA`, the fourth with a parenthesis.
fn is_harwell_boeing(head: &[u8]) -> bool {
    let mut lines = head.split(|&byte| byte == b'\n').skip(2).map(<[u8]>::trim_ascii_start);
    let kind = lines.next().unwrap_or_default().to_ascii_uppercase();
    matches!(
        kind[..],
        [b'R' | b'C' | b'P' | b'I' | b'Q', b'S' | b'U' | b'H' | b'Z' | b'R', b'A' | b'E', b' ', ..]
    ) && lines.next().is_some_and(|line| line.starts_with(b"("))
}

/// Refuses data that have grown from `packed` bytes to `unpacked`, if that is past the limit.
pub fn check_expansion(packed: u64, unpacked: u64) -> io::Result<()> {
    if unpacked <= packed.saturating_mul(EXPANSION).saturating_add(ALLOWANCE) {
        return Ok(());
    }
    Err(io::Error::other(format!(
        "{packed} compressed bytes expand to {unpacked}, past the limit of {EXPANSION} times plus \
         {} MiB; if the data are sound, store them uncompressed",
        ALLOWANCE >> 20
    )))
}

struct Unpacked {
    /// The limit of the `Take` counts the compressed bytes, down from `u64::MAX`.
    decoder: MultiGzDecoder<Take<Stream>>,
    unpacked: u64,
}

impl Read for Unpacked {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // Not `UnexpectedEof`, which a reader would take for the end of its own data.
        let damaged =
            |cause| io::Error::other(format!("the gzip data are damaged or cut short: {cause}"));
        let count = self.decoder.read(buffer).map_err(damaged)?;
        self.unpacked += count as u64;
        check_expansion(u64::MAX - self.decoder.get_ref().limit(), self.unpacked).map(|()| count)
    }
}
