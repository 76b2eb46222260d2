//! Gives a level its smoother, whichever method coarsened it.

pub mod direct;
mod gauss_seidel;
mod ilu;
pub mod patches;

use std::f64::consts::PI;

pub use self::ilu::least_fill;
use super::fine::Fine;
use crate::hierarchy::{Level, Relaxation, Sweep, Transfer};
use crate::matrix::{Jagged, SingularBlock};
use crate::{Error, Result, Smoother, SweepDirection};

/// Chebyshev's polynomial damps the eigenvalues from the largest down to this share of it.
const CHEBYSHEV_SHARE: f64 = 0.1;

/// Which part of a level its smoother must treat, given what the coarse level covers.
#[derive(Clone)]
pub enum Relaxed {
    All,
    /// All may be smoothed, but the coarse level lacks only the blocks that are marked.
    FinePoints(Vec<bool>),
    /// All is smoothed, and ILU discards the least fill in the order of these runs.
    InOrder(Jagged<u32>),
    /// The coarse level is the same system in other variables.
    Nothing,
}

/// How levels are smoothed.
#[derive(Clone, Copy)]
pub struct Smoothing {
    pub smoother: Smoother,
    pub direction: SweepDirection,
    pub pre: usize,
    pub post: usize,
    /// Whether the finest level is symmetric.
    pub symmetric: bool,
    /// Whether ILU takes the order of minimum discarded fill, and not that of the sweeps.
    pub has_least_fill: bool,
}

impl Smoothing {
    /// Whether the sweeps after the coarse correction go the same way as those before.
    pub fn is_one_sided(&self) -> bool {
        use Smoother::{GaussSeidel, PointGaussSeidel};
        (matches!(self.smoother, GaussSeidel | PointGaussSeidel) || self.smoother.has_patches())
            && matches!(self.direction, SweepDirection::Forward | SweepDirection::Backward)
    }

    /// Finishes a level with its smoother and its transfer.
    pub fn level(&self, fine: Fine, transfer: Option<Transfer>, relaxed: Relaxed) -> Result<Level> {
        if matches!(relaxed, Relaxed::Nothing) {
            return Ok(Level { transfer, ..Level::unswept(Relaxation::None, fine.operator) });
        }
        let (relaxation, [pre, post]) = self.relaxation(&fine, transfer.as_ref(), relaxed)?;
        let operator = match &relaxation {
            Relaxation::Jacobi { inverse, .. } => fine.operator.relaxed_by(inverse),
            _ => fine.operator,
        };
        let smoother = Some(self.smoother);
        Ok(Level { operator, relaxation, pre, post, transfer, coarsening: None, smoother })
    }

    fn relaxation(
        &self,
        fine: &Fine,
        transfer: Option<&Transfer>,
        relaxed: Relaxed,
    ) -> Result<(Relaxation, [Vec<Sweep>; 2])> {
        log::info!("level {}: preparing the smoother", fine.depth);
        let (operator, counts) = (&fine.operator, [self.pre, self.post]);
        let weighted = |weight| counts.map(|count| vec![Sweep::Weighted(weight); count]);
        let jacobi = |rows| fine.inverse().map(|inverse| Relaxation::Jacobi { inverse, rows });
        Ok(match (self.smoother, relaxed) {
            (Smoother::Jacobi, _) => {
                let sweeps = weighted(fine.jacobi()?.damping);
                (jacobi(None)?, sweeps)
            }
            (Smoother::Chebyshev, _) => {
                let largest = fine.jacobi()?.bound();
                let sweeps = |degree| {
                    chebyshev(degree, largest, CHEBYSHEV_SHARE)
                        .into_iter()
                        .map(Sweep::Weighted)
                        .collect()
                };
                (jacobi(None)?, counts.map(sweeps))
            }
            (Smoother::FJacobi, Relaxed::FinePoints(is_fine)) => {
                let inverse = fine.inverse()?;
                let mut values = inverse.expanded();
                for block in (0..is_fine.len()).filter(|&block| !is_fine[block]) {
                    values[inverse.pattern.panel_range(block)].fill(0.0);
                }
                let rows = Some(operator.filtered(|row, _, _| is_fine[row]));
                (Relaxation::Jacobi { inverse: inverse.with_values(values), rows }, weighted(1.0))
            }
            (Smoother::FJacobi, _) => unreachable!("the plan has checked the method"),
            (Smoother::GaussSeidel, _) => {
                (gauss_seidel::relaxation(fine, &fine.splitting_for_sweeps()?)?, self.directed())
            }
            (Smoother::PointGaussSeidel, _) => {
                let split = fine.split(&operator.to_points())?.map_err(|SingularBlock(row)| {
                    Error::Input(format!(
                        "row {row} of level {} has no diagonal entry, which a point smoother needs",
                        fine.depth
                    ))
                })?;
                (gauss_seidel::relaxation(fine, &split)?, self.directed())
            }
            // An overlap would make the cycle nonsymmetric.
            (Smoother::Ilu, _)
                if self.has_least_fill && !self.symmetric && operator.off_diagonal.is_some() =>
            {
                (Relaxation::Ilu(ilu::overlapping(fine)?), weighted(1.0))
            }
            (Smoother::Ilu, relaxed) => {
                let runs = match (self.has_least_fill, relaxed) {
                    (true, Relaxed::InOrder(runs)) => runs,
                    (true, _) => least_fill(operator)?,
                    (false, _) => {
                        fine.settings.order.runs(&operator.pattern.blocks, operator.nonzeros())
                    }
                };
                let (factors, _) = ilu::factorise(operator, &runs, fine.settings.precision)?
                    .map_err(|row| fine.singular_pivot(row))?;
                (Relaxation::Ilu(factors), weighted(1.0))
            }
            (patches, _) => {
                let hats = transfer.map(|transfer| &transfer.prolongation);
                (patches::relaxation(fine, patches, hats, self.symmetric)?, self.directed())
            }
        })
    }

    fn directed(&self) -> [Vec<Sweep>; 2] {
        use Sweep::{Backward, Forward};
        let (before, after): (&[Sweep], &[Sweep]) = match self.direction {
            SweepDirection::Alternating => (&[Forward], &[Backward]),
            SweepDirection::Forward => (&[Forward], &[Forward]),
            SweepDirection::Backward => (&[Backward], &[Backward]),
            SweepDirection::Symmetric => (&[Forward, Backward], &[Forward, Backward]),
        };
        [before.repeat(self.pre), after.repeat(self.post)]
    }
}

/// The polynomial that is least from the `largest` eigenvalue down to a `share` of it. It comes as the
/// weights of one Jacobi sweep for each of its roots, so that it needs no kernel and no vector of its own.
/// In Leja's order, each root far from those before, round-off stays small.
pub fn chebyshev(degree: usize, largest: f64, share: f64) -> Vec<f64> {
    let (centre, radius) = ((1.0 + share) / 2.0, (1.0 - share) / 2.0);
    let root = |k: usize| centre + radius * (PI * (k as f64 + 0.5) / degree as f64).cos();
    // Each root with the logarithm of its distances from those taken.
    let mut left: Vec<(f64, f64)> = (0..degree).rev().map(|k| (root(k), 0.0)).collect();
    let mut sweeps = Vec::new();
    while let Some(best) = (0..left.len()).max_by(|&a, &b| left[a].1.total_cmp(&left[b].1)) {
        let (taken, _) = left.remove(best);
        left.iter_mut().for_each(|(root, distance)| *distance += (*root - taken).abs().ln());
        sweeps.push((taken * largest).recip());
    }
    sweeps
}

#[test]
fn the_sweeps_multiply_to_chebyshevs_polynomial() {
    for degree in [1, 2, 3, 8, 40] {
        let bound = (degree as f64 * (11.0f64 / 9.0).acosh()).cosh().recip();
        let (mut highest, mut on_the_way) = (0.0f64, 0.0f64);
        for eigenvalue in (0..=900).map(|k| 0.2 + 0.002 * f64::from(k)) {
            let product = chebyshev(degree, 2.0, 0.1).iter().fold(1.0, |product: f64, weight| {
                on_the_way = on_the_way.max(product.abs());
                product * (1.0 - weight * eigenvalue)
            });
            highest = highest.max(product.abs());
        }
        assert!(
            (highest / bound - 1.0).abs() < 1e-9 && on_the_way < 10.0,
            "{degree}: {on_the_way}"
        );
    }
}
