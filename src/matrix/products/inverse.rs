//! The inverses of diagonal blocks.

use std::sync::atomic::{AtomicUsize, Ordering};

use arrayvec::ArrayVec;
use faer::linalg::matmul::matmul;
use faer::{Accum, MatRef, Par};

use crate::matrix::{CsrMatrix, Matrix, Pattern, Repeats, as_dense_mut};
use crate::real::vectorised;

/// Up to this size, a block is eliminated in registers. A larger one is left to matrix products.
const SMALL: usize = 28;

/// So many columns are too few for a matrix product to pay.
const NARROW: usize = 6;

/// At most this many diagonal entries are checked against [`ROUND_OFF`].
const CHECKED: usize = 64;

/// If a diagonal entry times that of the inverse exceeds this, a pivot was only round-off.
pub const ROUND_OFF: f64 = 1e14;

/// The first block that has no inverse.
#[derive(Debug, PartialEq)]
pub struct SingularBlock(pub usize);

impl Matrix {
    /// The inverses of the diagonal blocks of a square matrix: points if it has points, and
    /// otherwise panels.
    pub fn inverse_diagonal(&self) -> Result<Matrix, SingularBlock> {
        if let Some(matrix) = self.points() {
            let values: Vec<f64> = matrix.diagonal().into_iter().map(f64::recip).collect();
            return match values.iter().position(|value| !value.is_finite()) {
                Some(row) => Err(SingularBlock(row)),
                None => Ok(Matrix::of_points(CsrMatrix::from_diagonal(values))),
            };
        }
        if let Some(repeats) = self.repeats() {
            return self.repeated_inverse(repeats);
        }
        let (blocks, first_singular) = (&self.pattern.rows, AtomicUsize::new(usize::MAX));
        let inverse = Matrix::build(Pattern::diagonal(blocks), Vec::new, |scratch, row, block| {
            self.copy_diagonal_block(row, scratch, block);
            if !invert(block, blocks.size(row)) {
                first_singular.fetch_min(row, Ordering::Relaxed);
            }
        });
        match first_singular.into_inner() {
            usize::MAX => Ok(inverse),
            block => Err(SingularBlock(block)),
        }
    }

    /// Inverts each distinct diagonal block once.
    fn repeated_inverse(
        &self,
        Repeats { distinct, numbers, .. }: &Repeats,
    ) -> Result<Matrix, SingularBlock> {
        let rows = &self.pattern.rows;
        // The place of each distinct block among those to invert, and the first row that has each of those.
        let (mut places, mut firsts) = (vec![None; distinct.pattern.rows.count()], Vec::new());
        let place = |row: usize| {
            let own = self.pattern.diagonal_place(row).ok_or(SingularBlock(row))?;
            Ok(*places[numbers[own] as usize].get_or_insert_with(|| {
                firsts.push(row as u32);
                firsts.len() as u32 - 1
            }))
        };
        let numbers = (0..rows.count()).map(place).collect::<Result<_, _>>()?;
        let copy = |scratch: &mut _, k: usize, block: &mut [f64]| {
            self.copy_diagonal_block(firsts[k] as usize, scratch, block)
        };
        let blocks = Matrix::build(Pattern::diagonal(&rows.picked(&firsts).into()), Vec::new, copy);
        let inverses = blocks
            .inverse_diagonal()
            .map_err(|SingularBlock(k)| SingularBlock(firsts[k] as usize))?;
        Ok(Repeats::matrix(Pattern::diagonal(rows).into(), inverses, numbers))
    }
}

/// Inverts a column-major block in place, with partial pivoting. Returns whether it is regular.
#[must_use]
pub fn invert(block: &mut [f64], size: usize) -> bool {
    // An entry times its twin in the inverse does not depend on how rows and columns are scaled.
    let diagonal: ArrayVec<f64, CHECKED> =
        block.iter().copied().step_by(size + 1).take(CHECKED).collect();
    eliminate(block, size)
        && block.iter().step_by(size + 1).zip(diagonal).all(|(a, b)| (a * b).abs() < ROUND_OFF)
}

/// Inverts in place, and returns whether the result is finite.
fn eliminate(block: &mut [f64], size: usize) -> bool {
    if size > SMALL {
        let (mut pivot_rows, mut scratch) = (vec![0; size], Vec::new());
        if !by_halves(block, &mut pivot_rows, &mut vec![1.0; size], &mut scratch) {
            return false;
        }
        block.clone_into(&mut scratch);
        unscramble(scratch.chunks_exact(size), &pivot_rows, block);
    } else if size == 1 {
        block[0] = block[0].recip();
    } else if !vectorised(
        pulp::Arch::new(),
        #[inline(always)]
        || match size.div_ceil(4) {
            1 => gauss_jordan::<4>(block, size),
            2 => gauss_jordan::<8>(block, size),
            3 => gauss_jordan::<12>(block, size),
            4 => gauss_jordan::<16>(block, size),
            5 => gauss_jordan::<20>(block, size),
            _ => gauss_jordan::<SMALL>(block, size),
        },
    ) {
        return false;
    }
    block.iter().fold(true, |finite, entry| finite & entry.is_finite())
}

/// Returns whether no pivot was zero. The columns are padded to `N` entries and no rows are
/// swapped, so that every step works on whole registers.
#[inline(always)]
fn gauss_jordan<const N: usize>(block: &mut [f64], size: usize) -> bool {
    let (mut columns, mut pivot_rows, mut unused) = ([[0.0; N]; N], [0; N], [1.0; N]);
    let columns = &mut columns[..size];
    for (column, source) in columns.iter_mut().zip(block.chunks_exact(size)) {
        column[..size].copy_from_slice(source);
    }
    for k in 0..size {
        let Some(row) = pivot(&columns[k], &unused) else { return false };
        (pivot_rows[k], unused[row]) = (row, 0.0);
        let reciprocal = columns[k][row].recip();
        let keep: [f64; N] = std::array::from_fn(|i| f64::from(u8::from(i != row)));
        let factors: [f64; N] =
            std::array::from_fn(|i| (1.0 - keep[i] - keep[i] * columns[k][i]) * reciprocal);
        for column in columns.iter_mut() {
            let weight = column[row];
            if weight != 0.0 {
                (0..N).for_each(|i| column[i] = keep[i] * column[i] + factors[i] * weight);
            }
        }
        // Column k has served, and makes room for one of the inverse.
        columns[k] = factors;
    }
    unscramble(columns.iter().map(|column| &column[..]), &pivot_rows[..size], block);
    true
}

/// The same elimination in some `columns` of a large block, which become those of the transformation
/// that does it. Each half is eliminated in turn, and its transformation applied to the other.
fn by_halves(
    columns: &mut [f64],
    pivot_rows: &mut [usize],
    unused: &mut [f64],
    scratch: &mut Vec<f64>,
) -> bool {
    let (height, half) = (unused.len(), pivot_rows.len().div_ceil(2));
    if pivot_rows.len() <= NARROW {
        return vectorised(
            pulp::Arch::new(),
            #[inline(always)]
            || one_by_one(columns, pivot_rows, unused, scratch),
        );
    }
    let (mut halves, mut rows) =
        (columns.split_at_mut(half * height), pivot_rows.split_at_mut(half));
    for _ in 0..2 {
        if !by_halves(halves.0, rows.0, unused, scratch) {
            return false;
        }
        scratch.clear();
        for column in halves.1.chunks_exact_mut(height) {
            scratch.extend(rows.0.iter().map(|&row| std::mem::take(&mut column[row])));
        }
        let factors = MatRef::from_column_major_slice(halves.0, height, rows.0.len());
        let weights = MatRef::from_column_major_slice(scratch, rows.0.len(), rows.1.len());
        matmul(as_dense_mut(halves.1, height), Accum::Add, factors, weights, 1.0, Par::Seq);
        (halves, rows) = ((halves.1, halves.0), (rows.1, rows.0));
    }
    true
}

#[inline(always)]
fn one_by_one(
    columns: &mut [f64],
    pivot_rows: &mut [usize],
    unused: &mut [f64],
    factors: &mut Vec<f64>,
) -> bool {
    let height = unused.len();
    for (k, pivot_row) in pivot_rows.iter_mut().enumerate() {
        let column = &mut columns[k * height..][..height];
        let Some(row) = pivot(column, unused) else { return false };
        (*pivot_row, unused[row]) = (row, 0.0);
        let reciprocal = std::mem::replace(&mut column[row], -1.0).recip();
        column.iter_mut().for_each(|entry| *entry *= -reciprocal);
        column.clone_into(factors);
        for (_, other) in columns.chunks_exact_mut(height).enumerate().filter(|other| other.0 != k)
        {
            let weight = std::mem::take(&mut other[row]);
            other.iter_mut().zip(&*factors).for_each(|(entry, factor)| *entry += factor * weight);
        }
    }
    true
}

/// The row of the largest entry of a column, among those whose weight in `unused` is still one.
#[inline(always)]
fn pivot(column: &[f64], unused: &[f64]) -> Option<usize> {
    let (mut row, mut largest) = (0, 0.0);
    for (i, magnitude) in column.iter().zip(unused).map(|(a, b)| (a * b).abs()).enumerate() {
        if magnitude > largest {
            (row, largest) = (i, magnitude);
        }
    }
    (largest > 0.0).then_some(row)
}

/// Writes the inverse from the eliminated `columns`, in which no rows were swapped.
#[inline(always)]
fn unscramble<'a>(
    columns: impl Iterator<Item = &'a [f64]>,
    pivot_rows: &[usize],
    block: &mut [f64],
) {
    for (column, &target) in columns.zip(pivot_rows) {
        let entries = block[target * pivot_rows.len()..].iter_mut().zip(pivot_rows);
        entries.for_each(|(entry, &row)| *entry = column[row]);
    }
}
