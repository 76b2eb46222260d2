//! MATLAB's files of level 5, as `save -v6` and `-v7` write them.
//!
//! After a header of 128 bytes come *elements*: a type, a length and the bytes. A variable is an element,
//! which may be compressed, that holds others: its flags, its shape, its name and its arrays. Of the
//! crates for this format, `matfile` skips sparse matrices, and `matrw` panics on damaged files.

use std::io::Read;

use flate2::bufread::ZlibDecoder;

use super::content::check_expansion;
use super::{Parsed, Part, Shape, Table, check_filled, fault};
use crate::CsrMatrix;

const HEADER_BYTES: usize = 128;

/// The types of elements.
const VARIABLE: u32 = 14;
const COMPRESSED: u32 = 15;

/// The classes of variables, and the flag of a complex one.
const SPARSE: u32 = 5;
const DENSE: std::ops::RangeInclusive<u32> = 6..=15;
const COMPLEX: u32 = 1 << 11;

/// Compressed data are checked against the limit after every so many bytes.
const PIECE: u64 = 1 << 24;

/// Elements that are yet to be read, or the bytes of one with its type.
#[derive(Clone, Copy)]
struct Bytes<'a> {
    rest: &'a [u8],
    kind: u32,
    is_big_endian: bool,
}

struct Variable {
    name: String,
    shape: (usize, usize),
    /// For a sparse one the rows, the starts of the columns and the values; otherwise the values.
    arrays: Vec<Vec<f64>>,
    imaginary: Option<Vec<f64>>,
}

/// The only sparse variable, or of several the one named `A`.
pub(super) fn read_matrix(bytes: &[u8], allowed: Shape, part: Part) -> Parsed<CsrMatrix> {
    let mut all = variables(bytes, true)?;
    if all.iter().any(|variable| variable.name == "A") {
        all.retain(|variable| variable.name == "A");
    }
    let Variable { shape: (height, width), arrays, .. } =
        only(all, "sparse matrix")?.with_values(part)?;
    let [rows, starts, values] = &arrays[..] else { unreachable!("a sparse variable has three") };
    allowed.check(height, width)?;
    let count = starts.last().map_or(0, |&end| end as usize);
    if starts.len() != width + 1
        || starts[0] != 0.0
        || !starts.is_sorted()
        || count > rows.len().min(values.len())
    {
        fault!("the sparse matrix is damaged: the starts of its columns do not fit its entries");
    }
    check_filled((height, width), count)?;
    if let Some(row) = rows[..count].iter().find(|row| !(0.0..height as f64).contains(row)) {
        fault!("the row index {row} is outside the matrix");
    }
    let of_column = |(ends, column): (&[f64], u32)| {
        (ends[0] as usize..ends[1] as usize).map(move |at| (rows[at] as u32, column, values[at]))
    };
    Ok(CsrMatrix::assemble(
        (height, width),
        &[Vec::from_iter(starts.windows(2).zip(0..).flat_map(of_column))],
    )?)
}

/// The only dense variable that is more than one number.
pub(super) fn read_table(bytes: &[u8], part: Part) -> Parsed<Table> {
    let mut all = variables(bytes, false)?;
    if all.len() > 1 {
        all.retain(|variable| variable.arrays[0].len() > 1);
    }
    let Variable { shape: (rows, columns), arrays, .. } =
        only(all, "dense array")?.with_values(part)?;
    if rows.checked_mul(columns) != Some(arrays[0].len()) {
        fault!("the array is said to be {rows} x {columns}, but has {} entries", arrays[0].len());
    }
    Table::of_columns(columns, &arrays[0])
}

fn only(mut all: Vec<Variable>, what: &str) -> Parsed<Variable> {
    let names = Vec::from_iter(all.iter().take(5).map(|variable| &*variable.name)).join(", ");
    match all.len() {
        0 => fault!("the MATLAB file holds no {what} outside of structures and cells"),
        1 => Ok(all.remove(0)),
        _ => fault!(
            "the MATLAB file holds more than one {what} ({names}); save the one that you mean by itself"
        ),
    }
}

/// The sparse variables of a file, or its dense ones.
fn variables(bytes: &[u8], is_sparse: bool) -> Parsed<Vec<Variable>> {
    let Some((header, rest)) = bytes.split_at_checked(HEADER_BYTES) else {
        fault!("the MATLAB file is cut short")
    };
    let (mut file, mut all, mut unpacked) =
        (Bytes { rest, kind: 0, is_big_endian: header.ends_with(b"MI") }, Vec::new(), 0);
    while !file.rest.is_empty() {
        let (element, mut whole) = (file.take()?, Vec::new());
        let mut decoder = ZlibDecoder::new(element.rest);
        while element.kind == COMPRESSED
            && let count @ 1.. = decoder.by_ref().take(PIECE).read_to_end(&mut whole)?
        {
            unpacked += count as u64;
            let unread = file.rest.len() + decoder.get_ref().len();
            check_expansion((bytes.len() - unread) as u64, unpacked)?;
        }
        let element = if element.kind == COMPRESSED {
            Bytes { rest: &whole, ..file }.take()?
        } else {
            element
        };
        if element.kind == VARIABLE && !element.rest.is_empty() {
            all.extend(variable(element, is_sparse)?);
        }
    }
    Ok(all)
}

fn variable(mut parts: Bytes, is_sparse: bool) -> Parsed<Option<Variable>> {
    let flags = parts.take()?.numbers()?.first().map_or(0, |&flags| flags as u32);
    let wanted = if is_sparse { SPARSE..=SPARSE } else { DENSE };
    if !wanted.contains(&(flags & 0xff)) {
        return Ok(None);
    }
    let (shape, name) =
        (parts.take()?.numbers()?, String::from_utf8_lossy(parts.take()?.rest).into_owned());
    // MATLAB keeps its objects in a variable without a name.
    let (&[rows, columns], false) = (&shape[..], name.is_empty()) else { return Ok(None) };
    let arrays = (0..if is_sparse { 3 } else { 1 }).map(|_| parts.take()?.numbers());
    let arrays = arrays.collect::<Parsed<_>>()?;
    let imaginary = (flags & COMPLEX != 0).then(|| parts.take()?.numbers()).transpose()?;
    Ok(Some(Variable { name, shape: (rows as usize, columns as usize), arrays, imaginary }))
}

impl Variable {
    /// The variable with this part of its values, if they are complex.
    fn with_values(mut self, part: Part) -> Parsed<Self> {
        if let Some(imaginary) = self.imaginary.take() {
            let both = [self.arrays.pop().unwrap_or_default(), imaginary];
            self.arrays.push(part.of(both, &format!("the variable {} is", self.name))?);
        }
        Ok(self)
    }
}

impl<'a> Bytes<'a> {
    /// Takes the next element.
    fn take(&mut self) -> Parsed<Bytes<'a>> {
        let Some(tag) = self.rest.split_off(..8) else { fault!("the MATLAB file is cut short") };
        let [kind, length] = [0, 4].map(|at| self.word(&tag[at..at + 4]) as u32);
        // An element of up to four bytes lies within its tag.
        let (kind, bytes, padding) = match kind >> 16 {
            0 => (kind, self.rest.split_off(..length as usize), length.wrapping_neg() % 8),
            length => (kind & 0xffff, tag[4..].get(..length as usize), 0),
        };
        let Some(rest) = bytes else { fault!("the MATLAB file is cut short") };
        if kind != COMPRESSED {
            self.rest = self.rest.get(padding as usize..).unwrap_or_default();
        }
        Ok(Bytes { rest, kind, ..*self })
    }

    fn word(&self, bytes: &[u8]) -> u64 {
        let append = |word: u64, &byte: &u8| word << 8 | u64::from(byte);
        if self.is_big_endian {
            bytes.iter().fold(0, append)
        } else {
            bytes.iter().rfold(0, append)
        }
    }

    /// MATLAB stores numbers in the shortest type that holds them, whatever their class.
    fn numbers(self) -> Parsed<Vec<f64>> {
        let (size, convert): (usize, fn(u64) -> f64) = match self.kind {
            1 => (1, |word| (word as i8).into()),
            2 => (1, |word| word as f64),
            3 => (2, |word| (word as i16).into()),
            4 => (2, |word| word as f64),
            5 => (4, |word| (word as i32).into()),
            6 => (4, |word| word as f64),
            7 => (4, |word| f32::from_bits(word as u32).into()),
            9 => (8, f64::from_bits),
            12 => (8, |word| word as i64 as f64),
            13 => (8, |word| word as f64),
            kind => fault!("the MATLAB file is damaged: it has numbers of the type {kind}"),
        };
        crate::memory::require((8 * self.rest.len() / size) as u64, || "reading it".into())?;
        Ok(self.rest.chunks_exact(size).map(|bytes| convert(self.word(bytes))).collect())
    }
}
