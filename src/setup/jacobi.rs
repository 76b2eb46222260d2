//! The damping of block Jacobi.

use std::ops::Range;

use crate::Result;
use crate::backend::cpu::Cpu;
use crate::backend::{Addend, Backend, Storage};
use crate::matrix::Matrix;
use crate::parallel::sum_stretches;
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
) -> Result<f64> {
    let cpu = Cpu::detect();
    let (matrix, inverse) = (cpu.matrix::<f64>(matrix)?, cpu.matrix::<f64>(inverse)?);
    let length = |x: &[f64]| {
        let squares = |range: Range<usize>, []: [&mut [f64]; 0]| {
            [range.map(|i| (x[i] / units[i]).powi(2)).sum()]
        };
        sum_stretches(x.len(), [], squares)[0].sqrt()
    };
    let mut x = seed.gaussian_in(units);
    let (mut product, mut norm) = (vec![0.0; x.len()], length(&x));
    let mut radius_after = |steps| -> Result<f64> {
        for _ in 0..steps {
            cpu.multiply(norm.recip(), &matrix, &x, Addend::Zero, &mut product)?;
            cpu.multiply(1.0, &inverse, &product, Addend::Zero, &mut x)?;
            norm = length(&x);
        }
        // The eigenvalues of D⁻¹A have the mean 1.
        Ok(norm.max(1.0))
    };
    let wanted = factor / radius_after(iterations.saturating_add(1))?;
    let radius = radius_after(SAFEGUARD_ITERATIONS.saturating_sub(iterations))?;
    Ok(wanted.min(SAFEGUARD_LIMIT.max(factor) / radius))
}
