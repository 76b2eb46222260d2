//! The damping of block Jacobi.

use crate::matrix::{JacobiStep, Matrix, MultiVector};
use crate::random::Seed;

/// A few power iterations can fall 40% short of the spectral radius `ρ` of a coarse level, and the
/// smoother diverges once `ωρ` passes 2. So the method always goes on for this many.
const SAFEGUARD_ITERATIONS: usize = 20;

/// The most that `ωρ` may be by that better estimate.
const SAFEGUARD_LIMIT: f64 = 1.7;

/// `ω = factor / ρ`, where `ρ` is the spectral radius of `D⁻¹A` as `iterations` steps of the power
/// method estimate it; less if that is unsafe.
///
/// Norms are taken in `units`, so that the result does not depend on how the basis is scaled.
pub fn damping(
    matrix: &Matrix,
    inverse: &Matrix,
    units: &[f64],
    factor: f64,
    iterations: usize,
    seed: Seed,
) -> f64 {
    let mut x = MultiVector::gaussian(units, 1, seed);
    let mut next = MultiVector::zeros(units.len(), 1);
    let mut norm = (units.len() as f64).sqrt();
    let mut radius_after = |steps| {
        for _ in 0..steps {
            let step = JacobiStep { matrix, inverse, keep: 0.0, step: norm.recip() };
            norm = next.set_jacobi_step(&step, &x, units);
            std::mem::swap(&mut x, &mut next);
        }
        // The eigenvalues of D⁻¹A have the mean 1.
        norm.max(1.0)
    };
    let wanted = factor / radius_after(iterations.saturating_add(1));
    let safe =
        SAFEGUARD_LIMIT.max(factor) / radius_after(SAFEGUARD_ITERATIONS.saturating_sub(iterations));
    wanted.min(safe)
}
