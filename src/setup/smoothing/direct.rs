//! The last level, and its direct solve.

use std::sync::{Arc, OnceLock};

use faer::Mat;
use faer::linalg::solvers::DenseSolveCore;

use crate::backend::numeric;
use crate::error::{refuse, require};
use crate::hierarchy::{Level, Relaxation};
use crate::matrix::{Lu, Matrix};
use crate::setup::fine::Fine;
use crate::{Error, Precision, Result};

/// An inverse of the equilibrated matrix with a larger entry than this is made of round-off.
const SINGULAR: f64 = 1e12;

/// Rounding an inverse with a larger entry than this to `f32` would spoil all its other modes.
const LARGE_FOR_F32: f64 = 1e5;

/// Under `f32`, a nearly singular matrix is inverted with this much more on its unit diagonal.
const SHIFT_FOR_F32: f64 = 1e-6;

/// A last level that is solved roughly, by its diagonal blocks.
pub fn by_diagonal(Fine { operator, .. }: Fine) -> Level {
    Level::unswept(Relaxation::Diagonal(operator.block_diagonal()), operator)
}

/// A last level that is solved by sparse factors, and whether it is singular or nearly so.
/// One rank must hold it all. There is none if the factorisation fails.
pub fn by_factors(
    Fine { operator, scaling, settings, symmetric, .. }: &Fine,
) -> Result<Option<(Level, bool)>> {
    let found = match operator.rows() {
        0 => Some((Relaxation::Inverse(operator.block_diagonal()), false)),
        _ => {
            (numeric(operator).exact_factors(operator, scaling, *symmetric, settings.precision)?)
                .map(|(factors, is_near_singular)| {
                    (Relaxation::Factorised(factors), is_near_singular)
                })
        }
    };
    let has_failed = operator.ranks().any(found.is_none())?;
    let is_near_singular = operator.ranks().any(found.as_ref().is_some_and(|found| found.1))?;
    let level = |(relaxation, _)| (Level::unswept(relaxation, operator.clone()), is_near_singular);
    Ok(found.filter(|_| !has_failed).map(level))
}

/// A last level that is solved by pivoted factors, if they fit the host's memory and any `limit`. One
/// rank must hold it all.
pub fn by_pivoting(Fine { operator, .. }: Fine, limit: Option<u64>) -> Result<Level> {
    let allow = |needed| match limit.filter(|&available| available < needed) {
        Some(available) => Err(Error::Memory { needed, available, matrix_free_levels: 0 }),
        None => crate::memory::require(needed, || "the sparse factorisation".into()),
    };
    let relaxation = match operator.rows() {
        0 => Relaxation::Inverse(operator.block_diagonal()),
        _ => Relaxation::Lu(Lu::new(&operator, &allow)?.into()),
    };
    Ok(Level::unswept(relaxation, operator))
}

/// A last level that is solved by its inverse, and whether it is singular or nearly so.
pub fn by_inverse(Fine { operator, settings, .. }: Fine) -> Result<(Level, bool)> {
    let (precision, is_near_singular) = (settings.precision, Arc::new(OnceLock::new()));
    let found = is_near_singular.clone();
    let invert = move |operator: &Matrix| {
        let (inverse, is_near_singular) =
            inverse(operator, &operator.diagonal_scaling(), precision)?;
        // An update that repeats this step keeps what the plan has concluded from it.
        let is_alike = *found.get_or_init(|| is_near_singular) == is_near_singular;
        require!(is_alike, "the last level has become singular, or has ceased to be");
        Ok(if precision == Precision::F32 { inverse.rounded() } else { inverse })
    };
    let inverse = numeric(&operator).by_host(&operator, Arc::new(invert))?;
    let is_near_singular = operator.ranks().any(is_near_singular.get() == Some(&true))?;
    Ok((Level::unswept(Relaxation::Inverse(inverse), operator), is_near_singular))
}

/// Inverts `operator`; where it is singular, as with Neumann conditions all round, on its range.
/// Says too whether it is singular or nearly so.
fn inverse(operator: &Matrix, scaling: &[f64], precision: Precision) -> Result<(Matrix, bool)> {
    let rows = operator.rows();
    if rows == 0 {
        return Ok((operator.block_diagonal(), false));
    }
    log::info!("inverting the coarsest level, of {rows} rows");
    let mut dense = operator.to_dense();
    let scale = |matrix: &mut Mat<f64>| {
        for (column, right) in matrix.col_iter_mut().zip(scaling) {
            column.iter_mut().zip(scaling).for_each(|(entry, left)| *entry = *entry * left * right);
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
