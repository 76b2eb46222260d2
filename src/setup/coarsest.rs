//! The direct solve of the last level.

use faer::Mat;
use faer::linalg::solvers::DenseSolveCore;

use crate::Result;
use crate::error::refuse;
use crate::matrix::Matrix;

/// An inverse of the equilibrated matrix with a larger entry than this is made of round-off.
const SINGULAR: f64 = 1e12;

/// Inverts `operator`; where it is singular, as with Neumann conditions all round, on its range.
pub fn inverse(operator: &Matrix, units: &[f64]) -> Result<Matrix> {
    let rows = operator.rows();
    log::info!("inverting the coarsest level, of {rows} rows");
    let mut dense = operator.to_dense();
    let scale = |matrix: &mut Mat<f64>| {
        for (column, factor) in matrix.col_iter_mut().zip(units) {
            column.iter_mut().zip(units).for_each(|(entry, own)| *entry = *entry * own * factor);
        }
    };
    scale(&mut dense);
    let mut inverse = dense.partial_piv_lu().inverse();
    if !(inverse.is_all_finite() && inverse.norm_max() < SINGULAR) {
        let Ok(svd) = dense.svd() else {
            refuse!("the coarsest level, of {rows} rows, has no usable inverse");
        };
        let values = svd.S().column_vector();
        let rank = values.iter().take_while(|&&value| value * SINGULAR > values[0]).count();
        let right = Mat::from_fn(rows, rank, |i, j| svd.V()[(i, j)] / values[j]);
        inverse = right * svd.U().get(.., ..rank).transpose();
    }
    scale(&mut inverse);
    Ok(Matrix::from_dense(inverse.as_ref()))
}
