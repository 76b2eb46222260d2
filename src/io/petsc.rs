//! PETSc's binary files: matrices and vectors one after the other, big-endian.
//!
//! ```text
//! matrix: class, rows, columns, entries, the length of each row, all columns, all values
//! vector: class, length, values
//! ```
//!
//! Integers have 32 or 64 bits, as the class shows. The size of a value is not stored: it follows
//! from where the next object or the end of the file is.

use super::{Parsed, Shape, check_count, check_filled, fault};
use crate::CsrMatrix;

const MATRIX: i64 = 1211216;
const VECTOR: i64 = 1211214;
/// The numbers of all of PETSc's classes lie in this range.
const CLASSES: std::ops::Range<i64> = 1211211..1211230;

pub(super) fn has_signature(head: &[u8]) -> bool {
    index_size(head).is_some()
}

/// The first matrix of the file.
pub(super) fn read_matrix(bytes: &[u8], allowed: Shape) -> Parsed<CsrMatrix> {
    let Object { shape: (rows, width), lengths, columns, values } = find(bytes, MATRIX, "matrix")?;
    allowed.check(rows, width)?;
    check_filled((rows, width), values.count())?;
    crate::memory::require(12 * values.count() as u64, || "reading it".into())?;
    let mut starts = vec![0usize];
    for (row, length) in lengths.integers().enumerate() {
        match usize::try_from(length).ok().and_then(|length| length.checked_add(starts[row])) {
            Some(end) => starts.push(end),
            None => fault!("row {row} is said to have {length} entries"),
        }
    }
    let index = |column: i64| match u32::try_from(column) {
        Ok(column) => Ok(column),
        Err(_) => fault!("the column index {column} is outside the matrix"),
    };
    let columns = columns.integers().map(index).collect::<Parsed<_>>()?;
    Ok(CsrMatrix::rectangular(width, starts, columns, values.reals().collect())?)
}

/// The first vector of the file.
pub(super) fn read_vector(bytes: &[u8]) -> Parsed<Vec<f64>> {
    let values: Vec<f64> = find(bytes, VECTOR, "vector")?.values.reals().collect();
    match values.iter().position(|value| !value.is_finite()) {
        Some(index) => fault!("entry {index} is {}", values[index]),
        None => Ok(values),
    }
}

/// Numbers of 4 or 8 bytes each.
#[derive(Clone, Copy)]
struct Numbers<'a>(&'a [u8], usize);

impl Numbers<'_> {
    fn count(self) -> usize {
        self.0.len() / self.1
    }

    fn words(self) -> impl Iterator<Item = u64> {
        self.0.chunks_exact(self.1).map(|bytes| match bytes.try_into() {
            Ok(long) => u64::from_be_bytes(long),
            Err(_) => u32::from_be_bytes([bytes[0], bytes[1], bytes[2], bytes[3]]).into(),
        })
    }

    fn integers(self) -> impl Iterator<Item = i64> {
        self.words().map(move |word| if self.1 == 4 { (word as i32).into() } else { word as i64 })
    }

    fn reals(self) -> impl Iterator<Item = f64> {
        self.words().map(move |word| {
            if self.1 == 4 { f32::from_bits(word as u32).into() } else { f64::from_bits(word) }
        })
    }
}

struct Object<'a> {
    shape: (usize, usize),
    lengths: Numbers<'a>,
    columns: Numbers<'a>,
    values: Numbers<'a>,
}

/// The size of an integer in bytes, if an object starts here.
fn index_size(bytes: &[u8]) -> Option<usize> {
    let is_class = |class: i64| CLASSES.contains(&class);
    [4, 8].into_iter().find(|&size| Numbers(bytes, size).integers().next().is_some_and(is_class))
}

fn find<'a>(mut rest: &'a [u8], wanted: i64, name: &str) -> Parsed<Object<'a>> {
    while let Some(size) = index_size(rest) {
        let mut take = |count: usize| match rest.split_off(..count * size) {
            Some(bytes) => Ok(Numbers(bytes, size)),
            None => fault!("the PETSc file is cut short"),
        };
        let mut count = || -> Parsed<usize> {
            match take(1)?.integers().next().unwrap_or_default() {
                -1 => fault!("the PETSc matrix is dense; convert it to MATAIJ"),
                count => check_count(count as u64),
            }
        };
        let (class, rows) = (count()? as i64, count()?);
        let (width, entries) = match class {
            VECTOR => (1, rows),
            MATRIX => (count()?, count()?),
            _ => break,
        };
        let (lengths, columns) = if class == MATRIX { (rows, entries) } else { (0, 0) };
        let (lengths, columns) = (take(lengths)?, take(columns)?);
        let ends_at = |bytes: usize| {
            rest.get(entries * bytes..).is_some_and(|next| next.is_empty() || has_signature(next))
        };
        let values = match [8, 4, 16].into_iter().find(|&bytes| ends_at(bytes)) {
            Some(16) => {
                fault!("the values are complex or of quadruple precision, but must be real")
            }
            Some(bytes) => Numbers(rest.split_off(..entries * bytes).unwrap_or_default(), bytes),
            None => {
                fault!("the PETSc file is cut short, or has more values than its header declares")
            }
        };
        if class == wanted {
            return Ok(Object { shape: (rows, width), lengths, columns, values });
        }
    }
    fault!("the PETSc file holds no {name}, or other objects before it")
}
