//! What setup measures of a matrix as a whole. It is collective where there is an off-diagonal block.

use std::ops::Range;

use faer::Col;

use crate::backend::cpu::HOST;
use crate::backend::{Addend, Backend, Power, Storage};
use crate::matrix::{CsrMatrix, Matrix, add_scaled};
use crate::parallel::{self, sum_stretches};
use crate::random::Seed;
use crate::{Ranks, Result};

/// For random `u` and `v`, `uᵀAv - vᵀAu` is about as large as the Frobenius norm of `A - Aᵀ`, so
/// two products decide it. Their seed is fixed: the answer should not hang on the user's.
pub fn probed_asymmetry(matrix: &Matrix, scaling: &[f64]) -> Result<[f64; 2]> {
    let both = matrix.ranks().seed(Seed(1)).gaussian(2 * scaling.len());
    let probes: Vec<[f64; 2]> = parallel::tabulate(scaling.len(), |i| {
        [both[2 * i] * scaling[i], both[2 * i + 1] * scaling[i]]
    });
    let (blocks, entries) = (&matrix.pattern.rows, matrix.entries());
    let mut products = match entries {
        Some(entries) => blocks.fill(
            || (),
            |(), block, products: &mut [[f64; 2]]| {
                for (row, product) in blocks.range(block).zip(products) {
                    let mut sums = [0.0; 2];
                    let terms = entries.entries(row);
                    terms.for_each(|(j, value)| add_scaled(&mut sums, value, &probes[j as usize]));
                    *product = sums;
                }
            },
        ),
        None => {
            let (panels, mut both) =
                (HOST.matrix::<f64>(matrix)?, [(); 2].map(|()| parallel::zeros(probes.len())));
            for (k, product) in both.iter_mut().enumerate().filter(|_| !probes.is_empty()) {
                HOST.multiply(
                    1.0,
                    &panels,
                    &parallel::tabulate(probes.len(), |i| probes[i][k]),
                    Addend::Zero,
                    product,
                )?;
            }
            parallel::tabulate(probes.len(), |i| [both[0][i], both[1][i]])
        }
    };
    matrix.add_off_diagonal_product(1.0, &probes, &mut products)?;
    let sums = sum_stretches::<f64, 0, 2>(scaling.len(), [], |rows, []| {
        let terms = rows.map(|i| (probes[i][0] * products[i][1], probes[i][1] * products[i][0]));
        terms.fold([0.0; 2], |[skew, squares], (a, b)| [skew + (a - b), squares + a * a + b * b])
    });
    let [skew, squares] = matrix.ranks().sums(sums)?;
    Ok([skew.abs(), squares.sqrt()])
}

pub fn leak(matrix: &Matrix, x: &[f64]) -> (Vec<f64>, f64) {
    let scaling = matrix.diagonal_scaling();
    let (mut sums, mut terms) = (vec![0.0; scaling.len()], Col::<f64>::zeros(scaling.len()));
    for element in 0..matrix.pattern.rows.count() {
        matrix.for_each_entry(element, |row, column, value, _| {
            let term = scaling[row] * value * x[column];
            (sums[row], terms[row]) = (sums[row] + term, terms[row] + term.abs());
        });
    }
    (sums, terms.norm_l2())
}

/// [`Numeric::row_weights`](crate::backend::Numeric::row_weights), from the largest magnitude in each row.
pub fn weights_of_rows(
    ranks: &Ranks,
    diagonal: &[f64],
    contrast: f64,
    maxima: &dyn Fn() -> Vec<f64>,
) -> Result<Option<Matrix>> {
    let (least, most) = parallel::extremes(diagonal);
    if ranks.largest(most)? * ranks.largest(least.recip())? <= contrast {
        return Ok(None);
    }
    let maxima = maxima();
    let weights = parallel::tabulate(maxima.len(), |row| {
        if maxima[row].is_normal() { maxima[row].recip() } else { 0.0 }
    });
    let largest = ranks.largest(parallel::extremes(&weights).1)?.max(f64::MIN_POSITIVE);
    let weights = parallel::tabulate(weights.len(), |row| weights[row] / largest);
    Ok(Some(Matrix::of_points(CsrMatrix::from_diagonal(weights))))
}

/// The spectral radius of `inverse · matrix` after each of several `runs` of the power method.
pub fn radius<const N: usize>(
    [matrix, inverse]: [&Matrix; 2],
    power @ Power { scaling, .. }: Power,
    runs: [usize; N],
) -> Result<[f64; N]> {
    let (operator, inverse) = (HOST.matrix::<f64>(matrix)?, HOST.matrix::<f64>(inverse)?);
    let (mut x, mut product) = (power.start(), vec![0.0; scaling.len()]);
    Power::iterate(runs, |scale| {
        if let Some(scale) = scale {
            HOST.multiply(scale, &operator, &x, Addend::Zero, &mut product)?;
            let (input, output) = (x.as_chunks().0, product.as_chunks_mut().0);
            matrix.add_off_diagonal_product::<1>(scale, input, output)?;
            HOST.multiply(1.0, &inverse, &product, Addend::Zero, &mut x)?;
        }
        let squares = |range: Range<usize>, []: [&mut [f64]; 0]| {
            [range.map(|i| (x[i] / scaling[i]).powi(2)).sum()]
        };
        matrix.ranks().sums(sum_stretches(x.len(), [], squares)).map(|[all]| all.sqrt())
    })
}
