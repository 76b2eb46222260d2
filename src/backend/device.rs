//! A device as setup sees it.

use std::sync::Arc;

use crate::Result;
use crate::matrix::{Matrix, MultiVector};

/// A device that setup may use, and the bytes that it may take there.
#[derive(Clone)]
pub struct Budget {
    pub device: Arc<dyn Device>,
    pub bytes: u64,
}

/// The work of setup that a backend can take over.
pub trait Device: Send + Sync {
    /// The bytes that a matrix takes in `f64`.
    fn bytes(&self, matrix: &Matrix) -> u64;

    /// Starts to smooth `x` with `A` and `D⁻¹`. `sent` are the rows that other ranks read.
    fn candidates<'a>(
        &'a self,
        matrices: [&'a Matrix; 2],
        scaling: &'a [f64],
        sent: &'a [u32],
        x: MultiVector,
    ) -> Result<Box<dyn Candidates + 'a>>;
}

/// Many vectors that are smoothed together on `A x = 0`. On several ranks, `A` has
/// [whole rows](Matrix::whole_rows), and the rows of the ghosts follow those of `x`.
pub trait Candidates {
    /// The rows of `x` that other ranks read.
    fn outgoing(&mut self) -> Result<Vec<f64>>;

    fn set_ghosts(&mut self, rows: &[f64]) -> Result<()>;

    /// Forms `keep x + step D⁻¹A x`, and returns its Frobenius norm with each row divided by its
    /// diagonal scaling.
    fn try_step(&mut self, keep: f64, step: f64) -> Result<f64>;

    /// Makes the result of the last step the new `x`.
    fn accept(&mut self);

    /// Returns `x` on the host.
    fn finish(self: Box<Self>) -> Result<MultiVector>;
}
