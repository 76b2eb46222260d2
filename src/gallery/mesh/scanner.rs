//! The lines and numbers of a Gmsh file, which are text or binary by turns.

use std::str::FromStr;

use crate::io::text::quoted;
use crate::io::{Fault, Parsed};

pub struct Scanner<'a> {
    bytes: &'a [u8],
    position: usize,
    /// How numbers are stored, where they are not text.
    pub binary: Option<Binary>,
}

#[derive(Clone, Copy)]
pub struct Binary {
    pub big_endian: bool,
    /// The bytes of a `size_t`.
    pub size: usize,
}

impl<'a> Scanner<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, position: 0, binary: None }
    }

    /// A fault at the place that was read last.
    pub fn fault(&self, cause: impl std::fmt::Display) -> Fault {
        let before = self.bytes[..self.position].trim_ascii_end();
        Fault::new(match self.binary {
            Some(_) => format!("byte {}: {cause}", self.position),
            None => format!("line {}: {cause}", 1 + memchr::memchr_iter(b'\n', before).count()),
        })
    }

    pub fn unexpected(&self, expected: &str, found: &str) -> Fault {
        self.fault(format!("expected {expected}, not {}", quoted(found)))
    }

    /// The next line that is not blank, trimmed, or `None` at the end of the file.
    pub fn line(&mut self) -> Option<String> {
        let line = self.take_until(|byte| byte == b'\n')?;
        self.position = self.bytes.len().min(self.position + 1);
        Some(String::from_utf8_lossy(line.trim_ascii()).into())
    }

    /// A number that has a line to itself, even in a binary file.
    pub fn count_line(&mut self) -> Parsed<usize> {
        let line = self.line().unwrap_or_default();
        line.parse().map_err(|_| self.unexpected("a count", &line))
    }

    /// Moves to just before `marker`.
    pub fn skip_to(&mut self, marker: &str) -> Parsed<()> {
        let found = memchr::memmem::find(&self.bytes[self.position..], marker.as_bytes());
        self.position +=
            found.ok_or_else(|| self.fault(format!("{} is missing", quoted(marker))))?;
        Ok(())
    }

    /// A C `int`.
    pub fn int(&mut self) -> Parsed<i32> {
        match self.binary {
            Some(_) => self.little_endian().map(i32::from_le_bytes),
            None => self.word("a whole number"),
        }
    }

    /// A C `int` that may not be negative.
    pub fn natural(&mut self) -> Parsed<u64> {
        let value = self.int()?;
        value.try_into().map_err(|_| self.fault(format!("expected a count or a tag, not {value}")))
    }

    /// A C `size_t`.
    pub fn size(&mut self) -> Parsed<u64> {
        match self.binary {
            Some(Binary { size: 4, .. }) => {
                self.little_endian().map(|bytes| u32::from_le_bytes(bytes).into())
            }
            Some(_) => self.little_endian().map(u64::from_le_bytes),
            None => self.word("a count or a tag"),
        }
    }

    /// A C `double`.
    pub fn real(&mut self) -> Parsed<f64> {
        match self.binary {
            Some(_) => self.little_endian().map(f64::from_le_bytes),
            None => self.word("a number"),
        }
    }

    fn word<T: FromStr>(&mut self, expected: &str) -> Parsed<T> {
        let word =
            self.take_until(|byte| byte.is_ascii_whitespace()).ok_or_else(|| self.ended())?;
        let word = String::from_utf8_lossy(word);
        word.parse().map_err(|_| self.unexpected(expected, &word))
    }

    fn little_endian<const N: usize>(&mut self) -> Parsed<[u8; N]> {
        let mut bytes = *self.bytes[self.position..].first_chunk().ok_or_else(|| self.ended())?;
        self.position += N;
        if self.binary.is_some_and(|binary| binary.big_endian) {
            bytes.reverse();
        }
        Ok(bytes)
    }

    /// Skips white space, then takes at least one byte.
    fn take_until(&mut self, is_end: impl Fn(u8) -> bool) -> Option<&'a [u8]> {
        let rest = self.bytes[self.position..].trim_ascii_start();
        let taken = rest.split(|&byte| is_end(byte)).next().filter(|taken| !taken.is_empty())?;
        self.position = self.bytes.len() - rest.len() + taken.len();
        Some(taken)
    }

    fn ended(&self) -> Fault {
        self.fault("the file is cut short")
    }
}
