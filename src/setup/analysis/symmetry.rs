//! Whether a matrix is symmetric, up to the round-off of assembly.

use crate::Result;
use crate::matrix::{Matrix, add_scaled};
use crate::parallel::{self, sum_stretches};
use crate::random::Seed;

/// The largest [`asymmetry`] of a symmetric matrix.
const TOLERANCE: f64 = 1e-10;

pub fn is_symmetric(matrix: &Matrix, scaling: &[f64]) -> Result<bool> {
    Ok(asymmetry(matrix, scaling)? <= TOLERANCE)
}

/// `‖A - Aᵀ‖ / ‖A‖`, roughly, once the diagonal is scaled to one.
///
/// For random `u` and `v`, `uᵀAv - vᵀAu` is about as large as the Frobenius norm of `A - Aᵀ`, so
/// two products decide it. Their seed is fixed: the answer should not hang on the user's.
pub fn asymmetry(matrix: &Matrix, scaling: &[f64]) -> Result<f64> {
    let both = matrix.ranks().seed(Seed(1)).gaussian(2 * scaling.len());
    let probes: Vec<[f64; 2]> = parallel::tabulate(scaling.len(), |i| {
        [both[2 * i] * scaling[i], both[2 * i + 1] * scaling[i]]
    });
    let (blocks, entries) = (&matrix.pattern.rows, matrix.entries());
    let multiply = |(): &mut (), block, products: &mut [[f64; 2]]| match &entries {
        Some(entries) => {
            for (row, product) in blocks.range(block).zip(products) {
                let mut sums = [0.0; 2];
                let terms = entries.entries(row);
                terms.for_each(|(j, value)| add_scaled(&mut sums, value, &probes[j as usize]));
                *product = sums;
            }
        }
        None => matrix.for_each_entry(block, |row, column, value, _| {
            add_scaled(&mut products[row - blocks.start(block)], value, &probes[column]);
        }),
    };
    let mut products = blocks.fill(|| (), multiply);
    matrix.add_off_diagonal_product(1.0, &probes, &mut products)?;
    let sums = sum_stretches::<f64, 0, 2>(scaling.len(), [], |rows, []| {
        let terms = rows.map(|i| (probes[i][0] * products[i][1], probes[i][1] * products[i][0]));
        terms.fold([0.0; 2], |[skew, squares], (a, b)| [skew + (a - b), squares + a * a + b * b])
    });
    let [skew, squares] = matrix.ranks().sums(sums)?;
    Ok(if skew == 0.0 { 0.0 } else { skew.abs() / squares.sqrt() })
}
