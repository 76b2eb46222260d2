//! The last level, and its direct solve.

use faer::Mat;
use faer::linalg::solvers::DenseSolveCore;

use super::Relaxed;
use super::fine::Fine;
use super::recipe::Stage;
use crate::error::refuse;
use crate::hierarchy::{Level, Relaxation};
use crate::matrix::Matrix;
use crate::{Config, Method, Precision, Result, Smoother};

/// An inverse of the equilibrated matrix with a larger entry than this is made of round-off.
const SINGULAR: f64 = 1e12;

/// Rounding an inverse with a larger entry than this to `f32` would spoil all its other modes.
const LARGE_FOR_F32: f64 = 1e5;

/// Such a matrix is inverted with this much more on its unit diagonal.
const SHIFT_FOR_F32: f64 = 1e-6;

/// The level below all others. Without a stage it is the user's matrix, under block Jacobi. With
/// `direct` it is inverted, and the last result then tells whether it is singular or nearly so.
pub(super) fn level(
    fine: Fine,
    stage: Option<&Stage>,
    direct: bool,
    config: &Config,
) -> Result<(Level, Option<Smoother>, bool)> {
    let smoothed = |(level, smoother)| (level, smoother, false);
    let (relaxation, is_near_singular) = match stage {
        None => (Relaxation::Diagonal(fine.operator.block_diagonal()), false),
        Some(stage) if stage.method == Method::GaussSeidel => {
            return stage.smoothing.level(fine, None, Relaxed::All).map(smoothed);
        }
        Some(_) if direct => {
            let (inverse, is_near_singular) = inverse(&fine.operator, &fine.units, fine.precision)?;
            (Relaxation::Inverse(inverse), fine.operator.ranks().any(is_near_singular)?)
        }
        Some(stage) => {
            let smoothing = stage.smoothing.as_solver(config.coarsest_sweeps);
            return smoothing.level(fine, None, Relaxed::All).map(smoothed);
        }
    };
    let (pre, post) = (Vec::new(), Vec::new());
    Ok((
        Level { operator: fine.operator, relaxation, pre, post, transfer: None },
        None,
        is_near_singular,
    ))
}

/// Inverts `operator`; where it is singular, as with Neumann conditions all round, on its range.
/// Says too whether it is singular or nearly so.
fn inverse(operator: &Matrix, units: &[f64], precision: Precision) -> Result<(Matrix, bool)> {
    let rows = operator.rows();
    if rows == 0 {
        return Ok((operator.block_diagonal(), false));
    }
    log::info!("inverting the coarsest level, of {rows} rows");
    let mut dense = operator.to_dense();
    let scale = |matrix: &mut Mat<f64>| {
        for (column, factor) in matrix.col_iter_mut().zip(units) {
            column.iter_mut().zip(units).for_each(|(entry, own)| *entry = *entry * own * factor);
        }
    };
    scale(&mut dense);
    let mut inverse = dense.partial_piv_lu().inverse();
    let is_below = |inverse: &Mat<f64>, size| inverse.is_all_finite() && inverse.norm_max() < size;
    let is_near_singular = !is_below(&inverse, LARGE_FOR_F32);
    if precision == Precision::F32 && is_near_singular {
        (0..rows).for_each(|row| dense[(row, row)] *= 1.0 + SHIFT_FOR_F32);
        inverse = dense.partial_piv_lu().inverse();
    }
    if !is_below(&inverse, SINGULAR) {
        let Ok(svd) = dense.svd() else {
            refuse!("the coarsest level, of {rows} rows, has no usable inverse");
        };
        let values = svd.S().column_vector();
        let rank = values.iter().take_while(|&&value| value * SINGULAR > values[0]).count();
        let right = Mat::from_fn(rows, rank, |i, j| svd.V()[(i, j)] / values[j]);
        inverse = right * svd.U().get(.., ..rank).transpose();
    }
    scale(&mut inverse);
    Ok((Matrix::from_dense(inverse.as_ref()), is_near_singular))
}
