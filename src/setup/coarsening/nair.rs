//! Neumann approximate ideal restriction (Manteuffel, Münzenmaier, Ruge and Southworth).
//!
//! With `R = [-A_cf A_ff⁻¹, I]` the coarse correction is exact at the coarse points, whatever the
//! prolongation, and relaxing the fine points then finishes the solve. Where `A` is nearly
//! triangular, as under upwind fluxes, a few terms of its Neumann series give `A_ff⁻¹`.
//!
//! The code works on blocks. The scalar variant runs it on a matrix of points.

use super::classical::{self, Split};
use super::{Coarse, Coarsening, Restriction, coarsens};
use crate::hierarchy::Transfer;
use crate::matrix::{CsrMatrix, Matrix, Partition};
use crate::setup::fine::Fine;
use crate::setup::smoothing::Relaxed;
use crate::{Config, Result};

/// The round-off beside the ones of a computed identity block, which is always dropped.
const ROUND_OFF: f64 = 1e-14;

pub struct Nair {
    degree: usize,
    threshold: f64,
    restriction_threshold: f64,
    drop_tolerance: f64,
    blocks: bool,
    scaled: bool,
}

impl Nair {
    pub fn new(config: &Config) -> Self {
        Self {
            degree: config.neumann_degree.unwrap_or(1),
            threshold: config.strength.unwrap_or(classical::STRENGTH),
            restriction_threshold: config.restriction_strength.unwrap_or(0.025),
            drop_tolerance: config.drop_tolerance.unwrap_or(1e-3).max(ROUND_OFF),
            blocks: config.coarsen_blocks.unwrap_or(false),
            scaled: false,
        }
    }

    /// The level `D⁻¹A`. A block-triangular matrix becomes triangular, entry by entry.
    fn scale(&self, fine: &Fine) -> Result<Coarse> {
        log::info!("level {}: scaling by the diagonal blocks", fine.depth);
        let restriction = fine.inverse()?;
        let scaled = restriction.multiply(&fine.operator)?;
        let operator = self.filtered(&if self.blocks { scaled } else { scaled.to_points() });
        let prolongation = Matrix::of_points(CsrMatrix::from_diagonal(vec![1.0; operator.rows()]));
        let transfer = Transfer::stored(prolongation, restriction);
        Ok(Coarse { transfer, operator, relaxed: Relaxed::Nothing })
    }

    fn filtered(&self, operator: &Matrix) -> Matrix {
        let sizes = operator.condensed();
        let diagonal = sizes.diagonal();
        operator.filtered(|row, column, position| {
            row == column
                || sizes.values[position].abs() > self.drop_tolerance * diagonal[row].abs()
        })
    }

    /// `R = E (I + W + … + W^(k+1))`, where `E` picks the coarse points and `W = -N D⁻¹`, with `N`
    /// the strong connections to fine points.
    fn neumann_series(&self, fine: &Fine, sizes: &CsrMatrix, split: &Split) -> Result<Matrix> {
        let strong = classical::strong(sizes, self.restriction_threshold, |_, size| size.abs());
        let to_fine = fine.operator.filtered(|row, column, _| {
            split.number(column).is_none() && strong.position(row, column).is_some()
        });
        let step = to_fine.multiply(&fine.inverse()?)?;
        let coarse_points = Matrix::picking(&fine.operator.pattern.rows, &split.coarse);
        let extend = |sum: Matrix, _| Ok(coarse_points.plus(-1.0, &sum.multiply(&step)?));
        (0..=self.degree).try_fold(coarse_points.clone(), extend)
    }
}

impl Coarsening for Nair {
    fn coarsen(&mut self, fine: &Fine) -> Result<Option<Coarse>> {
        if !std::mem::replace(&mut self.scaled, true) {
            return self.scale(fine).map(Some);
        }
        log::info!("level {}: splitting {} rows", fine.depth, fine.operator.rows());
        let (blocks, sizes) = (&fine.operator.pattern.rows, fine.operator.condensed());
        let strong = classical::strong(&sizes, self.threshold, |_, size| size.abs());
        let split = Split::new(&strong.columns);
        if !coarsens(blocks.count(), split.coarse.len()) {
            return Ok(None);
        }

        log::info!("level {}: forming the coarse operator", fine.depth);
        let restriction = self.neumann_series(fine, &sizes, &split)?;
        // One-point interpolation: a fine point copies its strongest coarse neighbour.
        let source = |point: usize| {
            let coarse =
                |(other, size): (u32, f64)| Some((split.number(other as usize)?, size.abs()));
            let strongest =
                || strong.entries(point).filter_map(coarse).max_by(|a, b| a.1.total_cmp(&b.1));
            split.number(point).or_else(|| Some(strongest()?.0))
        };
        let prolongation = Matrix::selection(blocks, &restriction.pattern.rows, source);
        let operator =
            self.filtered(&restriction.multiply(&fine.operator.multiply(&prolongation)?)?);
        let is_fine = (0..blocks.count()).map(|point| split.number(point).is_none()).collect();
        let transfer = Transfer::stored(prolongation, restriction);
        Ok(Some(Coarse { transfer, operator, relaxed: Relaxed::FinePoints(is_fine) }))
    }

    fn accepts(&self, coarse: &Coarse, _: &Partition) -> bool {
        coarse.transfer.factors.is_none() && !matches!(coarse.relaxed, Relaxed::All)
    }

    fn restriction(&self) -> Restriction {
        Restriction::Independent
    }

    fn has_fine_points(&self) -> bool {
        true
    }
}

/// The series ends on a triangular matrix, and the restriction is then the ideal one.
#[test]
fn a_long_series_leaves_nothing_of_the_fine_columns() {
    use crate::Precision;
    use crate::random::Seed;
    use crate::setup::tests::fine;
    use crate::testing::*;

    let sizes = [2, 3, 1, 2, 3, 2, 1, 2, 2, 3];
    let lower = random_blocks(&sizes, &sizes, 2, Seed(1)).filtered(|row, column, _| column <= row);
    let config = Config::new().neumann_degree(16).restriction_strength(0.0).strength(0.9);
    for blocks in [false, true] {
        let mut nair = Nair::new(&config.clone().coarsen_blocks(blocks).drop_tolerance(0.0));
        let scaled = nair.coarsen(&fine(&lower, Precision::F64)).unwrap().unwrap().operator;
        let coarse = nair.coarsen(&fine(&scaled, Precision::F64)).unwrap().unwrap();
        let Relaxed::FinePoints(is_fine) = coarse.relaxed else { panic!() };
        let product = coarse.transfer.restriction.unwrap().multiply(&scaled).unwrap();
        let left = product.filtered(|_, column, _| is_fine[column]).to_dense().norm_max();
        assert!(left < 1e-12 * product.to_dense().norm_max(), "{left}");
    }
}
