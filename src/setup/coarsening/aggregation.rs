//! Plain aggregation: a constant on each aggregate (Bastian, Blatt and Scheichl, section 3.3).

use super::{Coarse, Coarsening, Space, coarsens};
use crate::matrix::greedy::{self, Limits};
use crate::matrix::{CsrMatrix, Hints, Matrix};
use crate::setup::fine::Fine;
use crate::{Config, Result};

/// Constants on aggregates have about twice the energy of the smooth function that they stand for,
/// so the Galerkin correction is too small by almost that factor.
const OVER_CORRECTION: f64 = 1.8;

/// The smoother alone serves a row whose negative entries add up to less than this share of its
/// diagonal, as on a boundary with a penalty. It would pin any aggregate of others that it joined.
const DOMINATED: f64 = 1.0 / 3.0;

pub struct Aggregation<'a> {
    hints: &'a Hints,
    threshold: f64,
    over_correction: f64,
}

impl<'a> Aggregation<'a> {
    pub fn new(hints: &'a Hints, config: &Config) -> Self {
        let threshold = config.strength.unwrap_or(greedy::STRENGTH);
        let over_correction = config.over_correction.unwrap_or(OVER_CORRECTION);
        Self { hints, threshold, over_correction }
    }

    /// The Galerkin level of the piecewise `constants`, scaled for over-correction.
    fn level(&self, operator: &Matrix, constants: Matrix) -> Result<Coarse> {
        let coarse = Coarse::galerkin(operator, constants)?;
        let scaled = coarse.operator.expanded().iter().map(|x| x / self.over_correction).collect();
        Ok(Coarse { operator: coarse.operator.with_values(scaled), ..coarse })
    }
}

impl Coarsening for Aggregation<'_> {
    fn coarsen(&mut self, fine: &Fine) -> Result<Option<Coarse>> {
        log::info!("level {}: aggregating {} rows", fine.depth, fine.operator.rows());
        let dimension = fine.dimension(|| Ok(fine.graph(self.hints)?.estimate_dimension()))?;
        // The aggregates aim at two vertices a side.
        let (matrix, min_size) = (fine.operator.to_csr(), 1 << dimension);
        let max_size = 3 * min_size / 2;
        let limits = Limits { min_size, max_size, max_diameter: dimension, min_weight: DOMINATED };
        let aggregates =
            greedy::aggregate(&matrix, |entry| (-entry).max(0.0), limits, self.threshold);
        if !coarsens(matrix.rows(), aggregates.count()) {
            return Ok(None);
        }
        let sums = CsrMatrix::from_parts(matrix.rows(), aggregates, vec![1.0; matrix.rows()]);
        self.level(&Matrix::of_points(matrix), Matrix::of_points(sums.transposed())).map(Some)
    }

    fn reform(&self, fine: &Fine, space: &Space) -> Result<Coarse> {
        self.level(&fine.operator, space.basis.clone())
    }
}
