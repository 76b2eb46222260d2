//! Reads and writes the files of the command line. Inputs are recognised by their content.

pub(crate) mod arrays;
mod market;
pub(crate) mod npy;
pub(crate) mod npz;
mod output;
pub(crate) mod text;

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

pub(crate) use output::write_whole;
pub use output::{OutputFile, VectorFile};

use crate::{Config, CsrMatrix, Error, Result};

/// What is wrong within a file whose name the caller knows.
pub(crate) type Parsed<T> = std::result::Result<T, Fault>;

pub(crate) struct Fault(pub String);

impl<E: std::error::Error> From<E> for Fault {
    fn from(cause: E) -> Self {
        Self(cause.to_string())
    }
}

/// Returns a [`Fault`] with the formatted text.
macro_rules! fault {
    ($($text:tt)+) => {
        return Err($crate::io::Fault(format!($($text)+)))
    };
}
pub(crate) use fault;

/// Reads a square matrix: Matrix Market, or SciPy's `.npz` in CSR, CSC, COO or BSR form.
///
/// # Errors
///
/// If the file cannot be read or holds no such matrix.
pub fn read_matrix(path: impl AsRef<Path>) -> Result<CsrMatrix> {
    read(path.as_ref(), |format, file| matrix(format, file, Shape::Square))
}

/// Reads a matrix of any shape, such as a prolongation, from any file that [`read_matrix`] takes.
///
/// # Errors
///
/// If the file cannot be read or holds no matrix.
pub fn read_rectangular(path: impl AsRef<Path>) -> Result<CsrMatrix> {
    read(path.as_ref(), |format, file| matrix(format, file, Shape::Any))
}

/// Reads a few long vectors, such as coordinates, from a table in any format that [`read_vector`]
/// takes. They are its columns, or its rows if it is wider than it is high.
///
/// # Errors
///
/// If the file cannot be read or holds no such table.
pub fn read_vectors(path: impl AsRef<Path>) -> Result<Vec<Vec<f64>>> {
    read(path.as_ref(), |format, file| {
        let Table { columns, values } = table(format, file)?;
        Ok(match columns * columns <= values.len() {
            true => (0..columns)
                .map(|k| values[k..].iter().step_by(columns).copied().collect())
                .collect(),
            false => values.chunks(columns).map(<[f64]>::to_vec).collect(),
        })
    })
}

/// Reads a vector: NumPy's `.npy`, Matrix Market, or plain text.
///
/// # Errors
///
/// If the file cannot be read or holds no vector.
pub fn read_vector(path: impl AsRef<Path>) -> Result<Vec<f64>> {
    read(path.as_ref(), vector)
}

/// Reads the number of unknowns of each element, from any file that [`read_vector`] takes.
///
/// # Errors
///
/// If the file cannot be read or holds anything but a list of whole numbers.
pub fn read_block_sizes(path: impl AsRef<Path>) -> Result<Vec<usize>> {
    read(path.as_ref(), |format, file| {
        let sizes = whole_numbers(&vector(format, file)?)?;
        Ok(sizes.into_iter().map(|size| size as usize).collect())
    })
}

/// Reads the pairs of elements that share a face. The file is their adjacency matrix in a form
/// that [`read_matrix`] takes, pattern-only Matrix Market included, or a table with two columns of
/// element numbers from 0, as `.npy` or plain text.
///
/// # Errors
///
/// If the file cannot be read or holds no such graph.
pub fn read_graph(path: impl AsRef<Path>) -> Result<Vec<(u32, u32)>> {
    let edges = |matrix: CsrMatrix| {
        let of_row = |row| {
            matrix
                .entries(row)
                .filter(|entry| entry.1 != 0.0)
                .map(move |entry| (row as u32, entry.0))
        };
        (0..matrix.rows()).flat_map(of_row).collect()
    };
    read(path.as_ref(), |format, file| {
        let table = match format {
            Format::Npz => return npz::read_matrix(file, Shape::Square).map(edges),
            Format::Npy => npy::read_table(file)?,
            Format::Text => match text::decode(file)? {
                text if market::has_banner(&text) => return market::read_pattern(&text).map(edges),
                text => text::read_table(&text)?,
            },
        };
        if table.columns != 2 {
            fault!("a list of faces has 2 columns, but this has {}", table.columns);
        }
        Ok(whole_numbers(&table.values)?.chunks_exact(2).map(|pair| (pair[0], pair[1])).collect())
    })
}

/// Reads parameters from a TOML file, as [`Config::from_toml`] does from text.
///
/// # Errors
///
/// If the file cannot be read or holds no such parameters.
pub fn read_config(path: impl AsRef<Path>) -> Result<Config> {
    read(path.as_ref(), |_, file| Ok(Config::from_toml(&text::decode(file)?)?))
}

enum Format {
    Npz,
    Npy,
    Text,
}

/// The shapes that a matrix may have.
#[derive(Clone, Copy)]
enum Shape {
    Square,
    Any,
}

/// Numbers in rows of equal length, one row after the other.
struct Table {
    columns: usize,
    values: Vec<f64>,
}

fn read<T>(path: &Path, parse: impl FnOnce(Format, BufReader<File>) -> Parsed<T>) -> Result<T> {
    let open_and_parse = || {
        let mut file = BufReader::new(File::open(path)?);
        let format = match file.fill_buf()? {
            [b'P', b'K', 3 | 5, ..] => Format::Npz,
            [0x93, b'N', b'U', b'M', b'P', b'Y', ..] => Format::Npy,
            [0x1f, 0x8b, ..] => fault!("the file is compressed; unpack it with gunzip"),
            _ => Format::Text,
        };
        parse(format, file)
    };
    open_and_parse().map_err(|Fault(cause)| Error::File { path: path.into(), cause })
}

fn matrix(format: Format, file: BufReader<File>, allowed: Shape) -> Parsed<CsrMatrix> {
    match format {
        Format::Npz => npz::read_matrix(file, allowed),
        Format::Npy => {
            fault!("this is a dense NumPy array; save the matrix with scipy.sparse.save_npz")
        }
        Format::Text => market::read_matrix(&text::decode(file)?, allowed),
    }
}

fn table(format: Format, file: impl Read) -> Parsed<Table> {
    let table = match format {
        Format::Npz => fault!("this is an archive; save a vector with numpy.save"),
        Format::Npy => npy::read_table(file)?,
        Format::Text => match text::decode(file)? {
            text if market::has_banner(&text) => market::read_table(&text)?,
            text => text::read_table(&text)?,
        },
    };
    if table.values.is_empty() {
        fault!("the file holds no numbers");
    }
    Ok(table)
}

fn vector(format: Format, file: impl Read) -> Parsed<Vec<f64>> {
    let Table { columns, values } = table(format, file)?;
    let rows = values.len() / columns;
    if rows != 1 && columns != 1 {
        fault!("a vector has one row or one column, but this is {rows} x {columns}");
    }
    Ok(values)
}

impl Shape {
    /// Checks the size of a matrix before anything is allocated for it.
    fn check(self, rows: usize, columns: usize) -> Parsed<()> {
        if let Self::Square = self {
            CsrMatrix::check_square((rows, columns))?;
        }
        Ok(CsrMatrix::check_shape(rows, columns)?)
    }
}

fn whole_numbers(values: &[f64]) -> Parsed<Vec<u32>> {
    let convert = |(index, &value): (usize, &f64)| match value as u32 {
        whole if f64::from(whole) == value => Ok(whole),
        _ => fault!("entry {index} is {value}, but must be a whole number from 0 to {}", u32::MAX),
    };
    values.iter().enumerate().map(convert).collect()
}

/// Refuses a size that the entries do not bear out, before gigabytes of empty rows are allocated.
fn check_filled((rows, columns): (usize, usize), entries: usize) -> Parsed<()> {
    if rows.max(columns) > entries.saturating_add(1 << 20) {
        fault!("the matrix is said to be {rows} x {columns}, but has only {entries} entries");
    }
    Ok(())
}
