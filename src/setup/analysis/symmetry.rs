//! Whether a matrix is symmetric, up to the round-off of assembly.

use crate::Result;
use crate::backend::numeric;
use crate::matrix::Matrix;

/// The largest [asymmetry](crate::backend::Numeric::asymmetry) of a symmetric matrix.
const TOLERANCE: f64 = 1e-10;

/// The diagonal `scaling` may be at hand.
pub fn is_symmetric(matrix: &Matrix, scaling: Option<&[f64]>) -> Result<bool> {
    Ok(numeric(matrix).asymmetry(matrix, scaling)? <= TOLERANCE)
}
