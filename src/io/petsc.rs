//! PETSc's binary files: matrices and vectors one after the other, big-endian.
//!
//! ```text
//! matrix: class, rows, columns, entries, the length of each row, all columns, all values
//! vector: class, length, values
//! ```
//!
//! Integers have 32 or 64 bits, as the class shows. The size of a value is not stored: it follows
//! from where the next object or the end of the file is. A complex value in single precision is as long as
//! a real one in double, and only its bits can tell it apart.

use std::collections::BTreeSet;

use super::{Parsed, Shape, Table, check_count, check_filled, fault};
use crate::CsrMatrix;

const MATRIX: i64 = 1211216;
const VECTOR: i64 = 1211214;
/// The numbers of all of PETSc's classes lie in this range.
const CLASSES: std::ops::Range<i64> = 1211211..1211230;
/// About so many values are tested for being complex.
const SAMPLED: usize = 4096;

pub(super) fn has_signature(head: &[u8]) -> bool {
    index_size(head).is_some()
}

/// The first matrix of the file.
pub(super) fn read_matrix(bytes: &[u8], allowed: Shape) -> Parsed<CsrMatrix> {
    let Object { shape: (rows, width), lengths, columns, values } =
        find(bytes, MATRIX, "matrix")?.remove(0);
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

/// The only vector of the file. After a matrix, the first is by custom its right-hand side.
pub(super) fn read_vector(bytes: &[u8]) -> Parsed<Vec<f64>> {
    let vectors = find(bytes, VECTOR, "vector")?;
    match (vectors.len(), find(bytes, MATRIX, "matrix")) {
        (1, _) => {}
        (count, Ok(_)) => {
            log::warn!("the PETSc file holds {count} vectors, of which the first is taken")
        }
        (count, _) => fault!("the PETSc file holds {count} vectors, but one is expected"),
    }
    Ok(Table::of_columns(1, &Vec::from_iter(vectors[0].values.reals()))?.values)
}

/// All vectors of the file, as columns.
pub(super) fn read_table(bytes: &[u8]) -> Parsed<Table> {
    let vectors = find(bytes, VECTOR, "vector")?;
    if let Some(other) = vectors.iter().find(|other| other.shape != vectors[0].shape) {
        fault!(
            "the PETSc file holds vectors of {} and of {} entries",
            vectors[0].shape.0,
            other.shape.0
        );
    }
    Table::of_columns(
        vectors.len(),
        &Vec::from_iter(vectors.iter().flat_map(|vector| vector.values.reals())),
    )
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

/// Whether numbers of 8 bytes are pairs of `f32`. Read so, the end of a real's fraction is zero or noise.
/// Real parts of a few bits, such as 2.5, with no imaginary part cannot be told from reals.
fn are_complex(values: Numbers) -> bool {
    let step = values.count() / SAMPLED + 1;
    let distinct = BTreeSet::from_iter(values.words().step_by(step).filter(|word| word << 1 != 0));
    let halves = |shift: u32| distinct.iter().map(move |word| (word >> shift) as u32);
    let magnitude = |half: u32| f32::from_bits(half).abs();
    let imaginary = BTreeSet::from_iter(halves(0).filter(|half| half << 1 != 0));
    let most = |count: usize, all: usize| 10 * count >= 8 * all && count > 0;
    if imaginary.is_empty() {
        // The fractions fill the first half to its end, and never reach into the second.
        let is_full =
            |word: &&u64| *word >> 32 & 0xff != 0 && f64::from_bits(**word).fract() != 0.0;
        let full = distinct.iter().filter(is_full).count();
        return full >= 2 && 2 * full > distinct.len() && halves(32).any(|half| half & 0xf != 0);
    }
    // A real that was rounded to `f32` has at most three bits in its second half.
    if imaginary.iter().all(|half| half.trailing_zeros() >= 29) {
        return false;
    }
    let largest = halves(32).map(magnitude).fold(0.0, f32::max);
    let is_alike = |&&half: &&u32| (largest / 1e8..largest * 1e3).contains(&magnitude(half));
    let are_short = halves(0).chain(halves(32)).all(|half| half.trailing_zeros() >= 12);
    (are_short || imaginary.len() >= 12)
        && most(imaginary.iter().filter(is_alike).count(), imaginary.len())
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

/// The vectors of a file, or its first matrix. There is at least one.
fn find<'a>(mut rest: &'a [u8], wanted: i64, name: &str) -> Parsed<Vec<Object<'a>>> {
    let mut found = Vec::new();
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
        if class != wanted {
            continue;
        }
        if values.1 == 8 && are_complex(values) {
            fault!("the values are complex, of single precision, but must be real");
        }
        found.push(Object { shape: (rows, width), lengths, columns, values });
        if class == MATRIX {
            break;
        }
    }
    if found.is_empty() {
        fault!("the PETSc file holds no {name}, or other objects before it");
    }
    Ok(found)
}
