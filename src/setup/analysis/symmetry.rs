//! Whether a matrix is symmetric, up to the round-off of assembly.

use crate::Result;
use crate::backend::cpu::probed_asymmetry;
use crate::backend::numeric;
use crate::matrix::Matrix;

/// The largest [`asymmetry`] of a symmetric matrix.
const TOLERANCE: f64 = 1e-10;

/// The diagonal `scaling` may be at hand.
pub fn is_symmetric(matrix: &Matrix, scaling: Option<&[f64]>) -> Result<bool> {
    Ok(asymmetry(matrix, scaling)? <= TOLERANCE)
}

/// The same from `‖A - Aᵀ‖` and `‖A‖`.
pub fn is_symmetric_by([skew, whole]: [f64; 2]) -> bool {
    skew <= TOLERANCE * whole
}

/// `‖A - Aᵀ‖ / ‖A‖` over all ranks, roughly, once the diagonal is scaled to one.
pub fn asymmetry(matrix: &Matrix, scaling: Option<&[f64]>) -> Result<f64> {
    let (holder, ranks) = (numeric(matrix), matrix.ranks());
    let mut norms = holder.asymmetry(matrix, scaling)?;
    if matrix.off_diagonal.is_some() {
        let found = scaling.map_or_else(|| holder.diagonal_scaling(matrix), |_| Ok(Vec::new()))?;
        let across = probed_asymmetry(&matrix.off_diagonal_alone(), scaling.unwrap_or(&found))?;
        for (norm, more) in norms.iter_mut().zip(across) {
            *norm = ranks.length(*norm)?.hypot(more);
        }
    }
    Ok(if norms[0] == 0.0 { 0.0 } else { norms[0] / norms[1] })
}
