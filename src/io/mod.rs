//! Reads and writes the files of the command line. Inputs are recognised by their content, and may
//! be compressed with gzip.

pub(crate) mod arrays;
#[doc(hidden)]
pub mod complex;
pub(crate) mod content;
mod hypre;
mod lines;
mod market;
mod matlab;
pub(crate) mod npy;
pub(crate) mod npz;
mod output;
mod petsc;
mod table;
pub(crate) mod text;
mod triangle;
mod triplets;

use std::any::Any;
use std::path::Path;

pub(crate) use output::write_whole;
pub use output::{OutputFile, VectorFile};
pub use triangle::Triangle;

use self::content::Content;
use crate::{Config, CsrMatrix, Error, Result, memory, parallel};

/// The most entries that a file may claim: 800 GB of them in CSR form.
const MAX_ENTRIES: u64 = 1 << 36;
/// A matrix may have this many more rows than entries, since their row starts take only 8 MiB.
const MAX_EMPTY_ROWS: usize = 1 << 20;

/// The result of parsing a file. The caller adds the file's name with [`Fault::within`].
pub(crate) type Parsed<T> = std::result::Result<T, Fault>;

pub(crate) struct Fault {
    pub cause: String,
    /// Whether the machine is to blame, and not the file.
    is_resource_failure: bool,
    /// Whether the file holds complex numbers, of which a [`Part`] could be read.
    is_complex: bool,
}

impl<E: std::error::Error + 'static> From<E> for Fault {
    fn from(cause: E) -> Self {
        let ours = (&cause as &dyn Any).downcast_ref();
        Self {
            cause: cause.to_string(),
            is_resource_failure: ours.is_some_and(Error::is_resource_failure),
            is_complex: false,
        }
    }
}

/// Returns a [`Fault`] with the formatted text.
macro_rules! fault {
    ($($text:tt)+) => {
        return Err($crate::io::Fault::new(format!($($text)+)))
    };
}
pub(crate) use fault;

/// Reads a square matrix: Matrix Market, SciPy's `.npz` in CSR, CSC, COO or BSR form, PETSc's
/// binary format, MATLAB's `.mat`, the first of hypre's IJ files, or lines of a row, a column and a
/// value. A matrix that PETSc has written as its upper triangle of blocks is mirrored.
///
/// # Errors
///
/// If the file cannot be read or holds no such matrix; or if the matrix may be one triangle of a
/// symmetric one, which [`read_triangle`] settles.
pub fn read_matrix(path: impl AsRef<Path>) -> Result<CsrMatrix> {
    read(path.as_ref(), |content| {
        let is_petsc = matches!(content, Content::Petsc(_));
        triangle::judge(matrix(content, Shape::Square, Part::Only)?, is_petsc)
    })
}

/// Like [`read_matrix`], for a triangular matrix that may be half of a symmetric one.
///
/// # Errors
///
/// If the file cannot be read or holds no matrix, or one that is no triangle is to be mirrored.
pub fn read_triangle(path: impl AsRef<Path>, triangle: Triangle) -> Result<CsrMatrix> {
    read(path.as_ref(), |content| triangle.apply(matrix(content, Shape::Square, Part::Only)?))
}

/// Reads a matrix of any shape, such as a prolongation, from any file that [`read_matrix`] takes.
///
/// # Errors
///
/// If the file cannot be read or holds no matrix.
pub fn read_rectangular(path: impl AsRef<Path>) -> Result<CsrMatrix> {
    read(path.as_ref(), |content| matrix(content, Shape::Any, Part::Only))
}

/// Reads a few long vectors, such as coordinates, from a table in any format that [`read_vector`]
/// takes. They are its columns, or its rows if it is wider than it is high.
///
/// # Errors
///
/// If the file cannot be read or holds no such table.
pub fn read_vectors(path: impl AsRef<Path>) -> Result<Vec<Vec<f64>>> {
    read(path.as_ref(), |content| vectors(content, Part::Only))
}

/// Reads a vector: NumPy's `.npy`, Matrix Market, PETSc's binary format, MATLAB's `.mat`, the
/// first of hypre's IJ files, or plain text.
///
/// # Errors
///
/// If the file cannot be read or holds no vector.
pub fn read_vector(path: impl AsRef<Path>) -> Result<Vec<f64>> {
    read(path.as_ref(), |content| vector(content, false, Part::Only))
}

/// Reads the number of unknowns of each element, from any file that [`read_vector`] takes.
///
/// # Errors
///
/// If the file cannot be read or holds anything but a list of whole numbers.
pub fn read_block_sizes(path: impl AsRef<Path>) -> Result<Vec<usize>> {
    Ok(read_element_map(path)?.into_iter().map(|size| size as usize).collect())
}

/// Reads the element of each unknown, from any file that [`read_vector`] takes.
///
/// # Errors
///
/// If the file cannot be read or holds anything but a list of whole numbers.
pub fn read_element_map(path: impl AsRef<Path>) -> Result<Vec<u32>> {
    read(path.as_ref(), |content| whole_numbers(&vector(content, true, Part::Only)?))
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
            let nonzeros = matrix.entries(row).filter(|&(_, value)| value != 0.0);
            nonzeros.map(move |(column, _)| (row as u32, column))
        };
        (0..matrix.rows()).flat_map(of_row).collect()
    };
    read(path.as_ref(), |content| {
        let table = match content {
            Content::Npz(_) | Content::Petsc(_) | Content::Matlab(_) | Content::Hypre(_) => {
                return matrix(content, Shape::Square, Part::Only).map(edges);
            }
            Content::Npy(file) => npy::read_table(file, Part::Only)?,
            Content::Text(file) => match text::normalised(file)? {
                text if market::has_banner(&text) => return market::read_pattern(text).map(edges),
                text => table::read(&text::decode(text)?, true)?,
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
    let parse = || Ok(Config::from_toml(&text::decode(content::open(path.as_ref())?)?)?);
    parse().map_err(|fault: Fault| fault.within(path.as_ref()))
}

/// The shapes that a matrix may have.
#[derive(Clone, Copy)]
enum Shape {
    Square,
    Any,
}

/// What to read of each number.
#[derive(Clone, Copy, PartialEq)]
enum Part {
    /// All of it, and it must be real.
    Only,
    Real,
    Imaginary,
}

impl Part {
    /// This part of a complex number, given as the two. `subject` is what an error calls complex.
    fn of<T>(self, [real, imaginary]: [T; 2], subject: &str) -> Parsed<T> {
        match self {
            Self::Only => Err(Fault {
                is_complex: true,
                ..Fault::new(format!("{subject} complex, but must be real"))
            }),
            Self::Real => Ok(real),
            Self::Imaginary => Ok(imaginary),
        }
    }
}

/// Numbers in rows of equal length, one row after the other.
struct Table {
    columns: usize,
    values: Vec<f64>,
}

impl Table {
    /// The table with these columns, one after the other.
    fn of_columns(columns: usize, all: &[f64]) -> Parsed<Self> {
        let rows = all.len() / columns.max(1);
        if let Some(index) = all.iter().position(|value| !value.is_finite()) {
            fault!("entry {} is {}", index % rows, all[index]);
        }
        Ok(Self {
            columns,
            values: (0..all.len()).map(|at| all[at % columns * rows + at / columns]).collect(),
        })
    }
}

impl Fault {
    pub fn new(cause: String) -> Self {
        Self { cause, is_resource_failure: false, is_complex: false }
    }

    /// Names the part of the input where it was found.
    fn at(self, place: impl std::fmt::Display) -> Self {
        Self { cause: format!("{place}: {}", self.cause), ..self }
    }

    pub fn within(self, path: &Path) -> Error {
        match self.is_resource_failure {
            true => Error::Resource(self.at(path.display()).cause),
            false => Error::File { path: path.into(), cause: self.cause },
        }
    }
}

fn read<T: Send>(path: &Path, parse: impl FnOnce(Content) -> Parsed<T> + Send) -> Result<T> {
    guarded(path, || Content::of(path).and_then(parse))
}

/// Runs `work` on what a file holds. A fault or a lack of memory becomes an error that names the file.
fn guarded<T: Send>(path: &Path, work: impl FnOnce() -> Parsed<T> + Send) -> Result<T> {
    // An entry takes at least about so many bytes in a file.
    let entries = path.metadata().map_or(0, |file| file.len() as usize / 12);
    let read = || work().map_err(|fault| fault.within(path));
    parallel::unspread(|| memory::guarded(entries, read))
}

fn matrix(content: Content, allowed: Shape, part: Part) -> Parsed<CsrMatrix> {
    match content {
        Content::Npz(file) => npz::read_matrix(file, allowed, part),
        Content::Npy(_) => {
            fault!("this is a dense NumPy array; save the matrix with scipy.sparse.save_npz")
        }
        Content::Petsc(bytes) => petsc::read_matrix(&bytes, allowed),
        Content::Matlab(bytes) => matlab::read_matrix(&bytes, allowed, part),
        Content::Hypre(first) => hypre::read_matrix(&first, allowed),
        Content::Text(file) => match text::normalised(file)? {
            text if market::has_banner(&text) => market::read_matrix(text, allowed, part),
            text => triplets::read_matrix(text, allowed),
        },
    }
}

/// With `whole`, the numbers should be integers, so a comma is never a decimal comma.
fn table(content: Content, whole: bool, part: Part) -> Parsed<Table> {
    let table = match content {
        Content::Npz(_) => fault!("this is an archive; save a vector with numpy.save, or as text"),
        Content::Npy(file) => npy::read_table(file, part)?,
        Content::Petsc(bytes) => petsc::read_table(&bytes)?,
        Content::Matlab(bytes) => matlab::read_table(&bytes, part)?,
        Content::Hypre(first) => Table { columns: 1, values: hypre::read_vector(&first)? },
        Content::Text(file) => match text::normalised(file)? {
            text if market::has_banner(&text) => market::read_table(text, part)?,
            text => table::read(&text::decode(text)?, whole)?,
        },
    };
    if table.values.is_empty() {
        fault!("the file holds no numbers");
    }
    Ok(table)
}

fn vectors(content: Content, part: Part) -> Parsed<Vec<Vec<f64>>> {
    let Table { columns, values } = table(content, false, part)?;
    let column = |k: usize| values[k..].iter().step_by(columns).copied().collect();
    Ok(match columns * columns <= values.len() {
        true => (0..columns).map(column).collect(),
        false => values.chunks(columns).map(<[f64]>::to_vec).collect(),
    })
}

fn vector(content: Content, whole: bool, part: Part) -> Parsed<Vec<f64>> {
    if let Content::Petsc(bytes) = content {
        return petsc::read_vector(&bytes);
    }
    let Table { columns, values } = table(content, whole, part)?;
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

/// Refuses a count from a header that exceeds [`MAX_ENTRIES`].
fn check_count(count: u64) -> Parsed<usize> {
    if count > MAX_ENTRIES {
        fault!("the header claims {count} entries; the limit is {MAX_ENTRIES}");
    }
    Ok(count as usize)
}

/// Refuses a size that the entries do not bear out, before gigabytes of empty rows are allocated.
fn check_filled((rows, columns): (usize, usize), entries: usize) -> Parsed<()> {
    if rows.max(columns) > entries.saturating_add(MAX_EMPTY_ROWS) {
        fault!("the matrix is said to be {rows} x {columns}, but has only {entries} entries");
    }
    Ok(())
}
