//! The damping of block Jacobi.

use crate::matrix::{JacobiStep, Matrix, MultiVector};
use crate::random::Seed;

/// Estimates the spectral radius of `D⁻¹A` by the power method, from below as a rule.
///
/// Norms are taken in `units`, so that the estimate does not depend on how the basis is scaled.
pub fn spectral_radius(
    matrix: &Matrix,
    inverse: &Matrix,
    units: &[f64],
    iterations: usize,
    seed: Seed,
) -> f64 {
    let mut x = MultiVector::gaussian(units, 1, seed);
    let mut next = MultiVector::zeros(units.len(), 1);
    let mut norm = (units.len() as f64).sqrt();
    for _ in 0..=iterations {
        let step = JacobiStep { matrix, inverse, keep: 0.0, step: norm.recip() };
        norm = next.set_jacobi_step(&step, &x, units);
        std::mem::swap(&mut x, &mut next);
    }
    // The eigenvalues of D⁻¹A have the mean 1.
    norm.max(1.0)
}
