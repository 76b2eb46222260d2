//! Whether a matrix is symmetric, up to the round-off of assembly.

use crate::Result;
use crate::backend::cpu::Cpu;
use crate::backend::{Addend, Backend, Storage};
use crate::matrix::Matrix;
use crate::parallel::sum_stretches;
use crate::random::Seed;

/// The largest `‖A - Aᵀ‖ / ‖A‖`, roughly, once the diagonal is scaled to one.
const TOLERANCE: f64 = 1e-10;

/// For random `u` and `v`, `uᵀAv - vᵀAu` is about as large as the Frobenius norm of `A - Aᵀ`, so
/// two products decide it. Their seed is fixed: the answer should not hang on the user's.
pub fn is_symmetric(matrix: &Matrix, units: &[f64]) -> Result<bool> {
    let cpu = Cpu::detect();
    let own = cpu.matrix::<f64>(matrix)?;
    let probe = |seed: Seed| {
        let (x, mut product) = (seed.gaussian_in(units), vec![0.0; units.len()]);
        cpu.multiply(1.0, &own, &x, Addend::Zero, &mut product).map(|()| (x, product))
    };
    let ((u, au), (v, av)) = (probe(Seed(1))?, probe(Seed(2))?);
    let [skew, squares] = sum_stretches::<f64, 0, 2>(units.len(), [], |rows, []| {
        let terms = rows.map(|i| (u[i] * av[i], v[i] * au[i]));
        terms.fold([0.0; 2], |[skew, squares], (a, b)| [skew + (a - b), squares + a * a + b * b])
    });
    Ok(skew.abs() <= TOLERANCE * squares.sqrt())
}
