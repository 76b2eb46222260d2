//! NumPy's `.npy` arrays.

use std::io::{self, Read, Write};

use npyz::{AutoSerialize, DType, Deserialize, NpyFile, Order, TypeChar, WriterBuilder};

use super::{Parsed, Table, fault};

/// The entries of an array in row-major order.
pub(super) struct Array<T> {
    pub shape: Vec<usize>,
    pub values: Vec<T>,
}

/// A type that the entries of an array can be read as.
pub(super) trait Entry: Copy {
    /// What it holds, for messages.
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

/// Reads an array of real numbers of any type and byte order.
pub(super) fn read<T: Entry>(source: impl Read) -> Parsed<Array<T>> {
    fn integer<S: Into<i128>, T: Entry>(value: S) -> Option<T> {
        T::from_integer(value.into())
    }
    let file = NpyFile::new(source)?;
    let shape: Vec<usize> = file.shape().iter().map(|&length| length as usize).collect();
    let column_major = file.order() == Order::Fortran;
    let DType::Plain(kind) = file.dtype() else { fault!("the array holds records, not numbers") };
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
        (TypeChar::Complex, _) => fault!("the entries are complex, but must be real"),
        _ => fault!("the entries have the type {kind}, but must be integers, float32 or float64"),
    }?;
    let values =
        if column_major && shape.len() > 1 { to_row_major(&shape, &values) } else { values };
    Ok(Array { shape, values })
}

/// Reads an array of one or two dimensions.
pub(super) fn read_table(source: impl Read) -> Parsed<Table> {
    let Array { shape, values } = read(source)?;
    match shape[..] {
        [] | [_] => Ok(Table { columns: 1, values }),
        [_, columns] => Ok(Table { columns, values }),
        _ => fault!("the array has {} dimensions, but may have at most 2", shape.len()),
    }
}

/// Reads an array that holds one string of bytes or characters.
pub(super) fn read_word(source: impl Read) -> Parsed<String> {
    let words = match NpyFile::new(source)?.try_data::<String>() {
        Ok(words) => words.take(1).collect::<io::Result<Vec<_>>>()?,
        Err(_) => fault!("expected a string"),
    };
    Ok(words.concat())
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

fn entries<S, T>(file: NpyFile<impl Read>, convert: impl Fn(S) -> Option<T>) -> Parsed<Vec<T>>
where
    S: Deserialize + Copy + std::fmt::Display,
    T: Entry,
{
    // The header may claim any length. Room that is never written costs nothing, and where it is
    // refused, the vector grows with what is really there.
    let (length, mut values) = (file.len(), Vec::new());
    let _ = values.try_reserve_exact(length.min(1 << 32) as usize);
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
