//! The inverses of diagonal blocks.

use std::sync::atomic::{AtomicUsize, Ordering};

use faer::linalg::solvers::DenseSolveCore;

use super::{CsrMatrix, Matrix, Pattern, as_dense_mut};

/// Up to this size, plain elimination is done before a blocked LU has set up its workspace.
const SMALL: usize = 32;

/// The first block that has no finite inverse.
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

/// Inverts a column-major block in place, with partial pivoting. Says if the result is finite.
#[must_use]
pub fn invert(block: &mut [f64], size: usize) -> bool {
    if size > SMALL {
        let mut dense = as_dense_mut(block, size);
        let inverse = dense.partial_piv_lu().inverse();
        dense.copy_from(inverse);
    } else if !gauss_jordan(block, size) {
        return false;
    }
    block.iter().all(|entry| entry.is_finite())
}

/// Says if no pivot was zero.
fn gauss_jordan(block: &mut [f64], size: usize) -> bool {
    let (mut swaps, mut factors) = ([0; SMALL], [0.0; SMALL]);
    let factors = &mut factors[..size];
    for k in 0..size {
        let column = &mut block[k * size..][..size];
        let magnitude = |row: &usize| column[*row].abs().to_bits();
        swaps[k] = (k..size).rev().max_by_key(magnitude).unwrap_or(k);
        factors.copy_from_slice(column);
        factors.swap(k, swaps[k]);
        let pivot = std::mem::take(&mut factors[k]);
        if pivot == 0.0 {
            return false;
        }
        // Column k has served, and makes room for that of the inverse.
        column.fill(0.0);
        column[swaps[k]] = 1.0;
        let reciprocal = pivot.recip();
        for column in block.chunks_exact_mut(size) {
            column.swap(k, swaps[k]);
            let scaled = column[k] * reciprocal;
            column.iter_mut().zip(&*factors).for_each(|(entry, factor)| *entry -= factor * scaled);
            column[k] = scaled;
        }
    }
    // Swapping rows of a matrix swaps the columns of its inverse: undo them, last first.
    for k in (0..size).rev().filter(|&k| swaps[k] != k) {
        (0..size).for_each(|row| block.swap(k * size + row, swaps[k] * size + row));
    }
    true
}
