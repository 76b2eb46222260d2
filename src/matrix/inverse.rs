//! The inverse of a block-diagonal matrix.

use std::sync::atomic::{AtomicUsize, Ordering};

use faer::linalg::solvers::DenseSolveCore;

use super::{Matrix, as_dense_mut};

/// The first block that has no finite inverse.
#[derive(Debug, PartialEq)]
pub struct SingularBlock(pub usize);

impl Matrix {
    /// Inverts each block of a block-diagonal matrix, by LU with partial pivoting.
    pub fn inverted_blocks(&self) -> Result<Matrix, SingularBlock> {
        let first_singular = AtomicUsize::new(usize::MAX);
        let inverse = Matrix::build(self.pattern.clone(), Vec::new, |scratch, row, target| {
            let block = self.panel(row, scratch);
            as_dense_mut(target, block.nrows()).copy_from(block.partial_piv_lu().inverse());
            if !target.iter().all(|entry| entry.is_finite()) {
                first_singular.fetch_min(row, Ordering::Relaxed);
            }
        });
        match first_singular.into_inner() {
            usize::MAX => Ok(inverse),
            block => Err(SingularBlock(block)),
        }
    }
}
