//! The inverses of diagonal blocks.

use std::sync::atomic::{AtomicUsize, Ordering};

use arrayvec::ArrayVec;
use faer::linalg::solvers::DenseSolveCore;

use crate::matrix::{CsrMatrix, Matrix, Pattern, as_dense_mut};
use crate::real::vectorised;

/// Up to this size, plain elimination is done before a blocked LU has set up its workspace.
const SMALL: usize = 64;

/// If a diagonal entry times that of the inverse exceeds this, a pivot was only round-off.
const ROUND_OFF: f64 = 1e14;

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
}

/// Inverts a column-major block in place, with partial pivoting. Returns whether it is regular.
#[must_use]
pub fn invert(block: &mut [f64], size: usize) -> bool {
    // An entry times its twin in the inverse does not depend on how rows and columns are scaled.
    let diagonal: ArrayVec<f64, SMALL> =
        block.iter().copied().step_by(size + 1).take(SMALL).collect();
    eliminate(block, size)
        && block.iter().step_by(size + 1).zip(diagonal).all(|(a, b)| (a * b).abs() < ROUND_OFF)
}

/// Inverts in place, and returns whether the result is finite.
fn eliminate(block: &mut [f64], size: usize) -> bool {
    if size > SMALL {
        let mut dense = as_dense_mut(block, size);
        let inverse = dense.partial_piv_lu().inverse();
        dense.copy_from(inverse);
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
            6 | 7 => gauss_jordan::<28>(block, size),
            8..=10 => gauss_jordan::<40>(block, size),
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
        let (mut row, mut largest) = (0, 0.0);
        for (i, magnitude) in (0..N).map(|i| (unused[i] * columns[k][i]).abs()).enumerate() {
            if magnitude > largest {
                (row, largest) = (i, magnitude);
            }
        }
        if largest == 0.0 {
            return false;
        }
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
    for (column, &target) in columns.iter().zip(&pivot_rows) {
        let entries = block[target * size..][..size].iter_mut().zip(&pivot_rows);
        entries.for_each(|(entry, &row)| *entry = column[row % N]);
    }
    true
}
