//! Plain aggregation: a constant on each aggregate (Bastian, Blatt and Scheichl, section 3.3).

use super::fine::Fine;
use super::greedy::{self, Limits};
use super::{Coarse, Coarsening, coarsens};
use crate::matrix::{CsrMatrix, Matrix};
use crate::{Config, Result};

/// Constants on aggregates have about twice the energy of the smooth function that they stand for,
/// so the Galerkin correction is too small by almost that factor.
const OVER_CORRECTION: f64 = 1.8;

/// The smoother alone serves a row whose negative entries add up to less than this share of its
/// diagonal, as on a boundary with a penalty. It would pin any aggregate of others that it joined.
const DOMINATED: f64 = 1.0 / 3.0;

pub struct Aggregation<'a> {
    limits: Limits,
    threshold: f64,
    config: &'a Config,
}

impl<'a> Aggregation<'a> {
    /// The aggregates aim at two vertices a side.
    pub fn new(dimension: usize, config: &'a Config) -> Self {
        let min_size = 1 << dimension;
        Self {
            limits: Limits {
                min_size,
                max_size: 3 * min_size / 2,
                max_diameter: dimension,
                min_weight: DOMINATED,
            },
            threshold: config.strength.unwrap_or(greedy::STRENGTH),
            config,
        }
    }
}

impl Coarsening for Aggregation<'_> {
    fn coarsen(&mut self, fine: &Fine) -> Result<Option<Coarse>> {
        log::info!("level {}: aggregating {} rows", fine.depth, fine.operator.rows());
        let matrix = fine.operator.to_csr();
        let aggregates =
            greedy::aggregate(&matrix, |entry| (-entry).max(0.0), self.limits, self.threshold);
        if !coarsens(matrix.rows(), aggregates.count()) {
            return Ok(None);
        }
        let ones = vec![1.0; matrix.rows()];
        let sums = CsrMatrix::from_parts(matrix.rows(), aggregates, ones);
        let constants = Matrix::of_points(sums.transposed());
        level(&Matrix::of_points(matrix), constants, self.config).map(Some)
    }
}

/// The level of these constants.
pub(super) fn level(operator: &Matrix, constants: Matrix, config: &Config) -> Result<Coarse> {
    let coarse = Coarse::galerkin(operator, constants)?;
    let factor = config.over_correction.unwrap_or(OVER_CORRECTION);
    let scaled = coarse.operator.expanded().iter().map(|x| x / factor).collect();
    Ok(Coarse { operator: coarse.operator.with_values(scaled), ..coarse })
}
