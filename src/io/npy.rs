//! NumPy's `.npy` arrays.

use std::io::{self, BufReader, Cursor, Read, Write};

use npyz::num_complex::{Complex32, Complex64};
use npyz::{AutoSerialize, DType, Deserialize, NpyFile, Order, TypeChar, WriterBuilder};

use super::content::Stream;
use super::{Parsed, Part, Table, check_count, fault};

/// The entries of an array in row-major order.
pub(super) struct Array<T> {
    pub shape: Vec<usize>,
    pub values: Vec<T>,
}

/// A type that the entries of an array can be read as.
pub(super) trait Entry: Copy {
    /// How error messages describe a valid entry.
    const NAME: &str;
    fn from_integer(value: i128) -> Option<Self>;
    fn from_float(value: f64) -> Option<Self>;
}

impl Entry for f64 {
    const NAME: &str = "a finite number";

    fn from_integer(value: i128) -> Option<Self> {
        Some(value as f64)
    }

    fn from_float(value: f64) -> Option<Self> {
        Some(value).filter(|value| value.is_finite())
    }
}

macro_rules! index_entry {
    ($($type:ty),+) => {$(
        impl Entry for $type {
            const NAME: &str = "a valid index";

            fn from_integer(value: i128) -> Option<Self> {
                value.try_into().ok()
            }

            fn from_float(_: f64) -> Option<Self> {
                None
            }
        }
    )+};
}
index_entry!(u32, usize);

/// The longest header. NumPy's own have 118 bytes, unless they describe records.
const MAX_HEADER: u64 = 1024;
/// The longest entry, in bytes. `npyz` would allocate whatever size the header claims.
const MAX_ENTRY_BYTES: u64 = 64;

/// Validates the header before `npyz` parses it, since that trusts its length, depth and numbers.
fn open<'a>(source: &'a mut dyn Read) -> Parsed<NpyFile<impl Read + 'a>> {
    let mut start = Vec::new();
    source.take(MAX_HEADER).read_to_end(&mut start)?;
    let (length, text) = match start[..] {
        [_, _, _, _, _, _, 1, _, a, b, ref text @ ..] => (u32::from_le_bytes([a, b, 0, 0]), text),
        [_, _, _, _, _, _, _, _, a, b, c, d, ref text @ ..] => {
            (u32::from_le_bytes([a, b, c, d]), text)
        }
        _ => (1, &[][..]),
    };
    let Some(text) = text.get(..length as usize) else {
        fault!("the NumPy header is cut short, or too long for an array of numbers");
    };
    if text.iter().filter(|byte| b"([{".contains(byte)).count() > 2 {
        fault!("the array holds records, not numbers");
    }
    let shape = text.split(|byte| b"()".contains(byte)).nth(1).unwrap_or_default();
    let is_plain = |byte: &u8| byte.is_ascii_digit() || b", L".contains(byte);
    let lengths = shape.split(|byte| !byte.is_ascii_digit()).filter(|digits| !digits.is_empty());
    let lengths = lengths.map(|digits| String::from_utf8_lossy(digits).parse().unwrap_or(u64::MAX));
    check_count(lengths.fold(1, |count: u64, length| count.saturating_mul(length.max(1))))?;
    if !shape.iter().all(is_plain)
        || !text.iter().all(|byte| byte.is_ascii() && !b"\\+".contains(byte))
    {
        fault!("the NumPy header is damaged");
    }
    let file = NpyFile::new(BufReader::with_capacity(1 << 16, Cursor::new(start).chain(source)))?;
    match file.dtype() {
        DType::Plain(kind) if kind.size_field() <= MAX_ENTRY_BYTES => Ok(file),
        _ => fault!("the array holds records or long strings, not numbers"),
    }
}

/// Reads an array of numbers of any type and byte order. `bytes` bounds the source's length.
pub(super) fn read<T: Entry>(
    source: &mut dyn Read,
    bytes: Option<u64>,
    part: Part,
) -> Parsed<Array<T>> {
    fn integer<S: Into<i128>, T: Entry>(value: S) -> Option<T> {
        T::from_integer(value.into())
    }
    let file = open(source)?;
    let shape: Vec<usize> = file.shape().iter().map(|&length| length as usize).collect();
    let column_major = file.order() == Order::Fortran;
    let DType::Plain(kind) = file.dtype() else { fault!("the array holds records, not numbers") };
    // The header may claim any length, so reserve only what the source can hold.
    let room = file.len().min(bytes.unwrap_or(0) / kind.size_field().max(1));
    crate::memory::require(room * size_of::<T>() as u64, || "reading it".into())?;
    let file = (file, Vec::with_capacity(room as usize));
    let values = match (kind.type_char(), kind.size_field()) {
        (TypeChar::Float, 8) => entries(file, T::from_float),
        (TypeChar::Float, 4) => entries(file, |value: f32| T::from_float(value.into())),
        (TypeChar::Int, 8) => entries(file, integer::<i64, T>),
        (TypeChar::Int, 4) => entries(file, integer::<i32, T>),
        (TypeChar::Int, 2) => entries(file, integer::<i16, T>),
        (TypeChar::Int, 1) => entries(file, integer::<i8, T>),
        (TypeChar::Uint, 8) => entries(file, integer::<u64, T>),
        (TypeChar::Uint, 4) => entries(file, integer::<u32, T>),
        (TypeChar::Uint, 2) => entries(file, integer::<u16, T>),
        (TypeChar::Uint, 1) => entries(file, integer::<u8, T>),
        (TypeChar::Bool, 1) => entries(file, integer::<bool, T>),
        (TypeChar::Complex, size @ (8 | 16)) => {
            let part = part.of([0, 1], "the entries are")?;
            match size {
                8 => entries(file, |z: Complex32| T::from_float([z.re, z.im][part].into())),
                _ => entries(file, |z: Complex64| T::from_float([z.re, z.im][part])),
            }
        }
        _ => fault!(
            "the entries have the type {kind}, but must be integers, or real or complex floats of single or double precision"
        ),
    }?;
    let values =
        if column_major && shape.len() > 1 { to_row_major(&shape, &values) } else { values };
    Ok(Array { shape, values })
}

/// Reads an array of one or two dimensions.
pub(super) fn read_table(mut source: Stream, part: Part) -> Parsed<Table> {
    let bytes = source.length;
    let Array { shape, values } = read(&mut source, bytes, part)?;
    // gzip compares its checksum only at the very end, so read that far.
    io::copy(&mut source, &mut io::sink())?;
    match shape[..] {
        [] | [_] => Ok(Table { columns: 1, values }),
        [_, columns] => Ok(Table { columns, values }),
        _ => fault!("the array has {} dimensions, but may have at most 2", shape.len()),
    }
}

/// Reads an array that holds one string of bytes or characters.
pub(super) fn read_word(source: &mut dyn Read) -> Parsed<String> {
    let Ok(words) = open(source)?.try_data::<String>() else { fault!("expected a string") };
    Ok(words.take(1).collect::<io::Result<_>>()?)
}

/// Writes an array whose entries come in row-major order.
pub(crate) fn write<T: AutoSerialize>(
    file: &mut dyn Write,
    shape: &[usize],
    entries: impl IntoIterator<Item = T>,
) -> io::Result<()> {
    let shape: Vec<u64> = shape.iter().map(|&length| length as u64).collect();
    let mut writer =
        npyz::WriteOptions::new().default_dtype().shape(&shape).writer(file).begin_nd()?;
    writer.extend(entries)?;
    writer.finish()
}

fn entries<S: Deserialize + Copy + std::fmt::Display, T: Entry>(
    (file, mut values): (NpyFile<impl Read>, Vec<T>),
    convert: impl Fn(S) -> Option<T>,
) -> Parsed<Vec<T>> {
    let length = file.len();
    for (index, value) in file.data::<S>()?.enumerate() {
        let value = match value {
            Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => {
                fault!("the data end after {index} of {length} entries")
            }
            value => value?,
        };
        match convert(value) {
            Some(entry) => values.push(entry),
            None => fault!("entry {index} is {value}, which is not {}", T::NAME),
        }
    }
    values.shrink_to_fit();
    Ok(values)
}

fn to_row_major<T: Copy>(shape: &[usize], values: &[T]) -> Vec<T> {
    let source = |mut rest: usize| {
        shape.iter().rev().fold(0, |position, &length| {
            let index = rest % length;
            rest /= length;
            position * length + index
        })
    };
    (0..values.len()).map(|target| values[source(target)]).collect()
}
