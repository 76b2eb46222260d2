//! The *scaled residual*, in which each row is divided by its largest entry.
//!
//! Rows of a huge scale, as a penalty on the boundary makes, swamp `‖b‖`. The plain residual is then
//! small long before the other rows are solved. The scaled one does not depend on the rows' scales.

use super::system::{System, Vector, norm};
use super::{Goal, Observer, Outcome, Workspace, singular};
use crate::backend::{Addend, Backend, numeric};
use crate::matrix::Matrix;
use crate::{Result, Status};

/// The solve goes on if the scaled residual is this many times the tolerance.
pub const WIDE: f64 = 300.0;

/// One correction reduces the plain residual by no more than this.
const DEEPEST: f64 = 1e-10;

/// A correction must leave less than this share of the scaled residual for another to follow.
const PROGRESS: f64 = 0.5;

/// A correction may take this many times the iterations so far, plus the second number.
const EFFORT: (usize, usize) = (3, 50);

/// The weight of each row, of which the largest is one. There are none if the rows are so alike that
/// the two residuals cannot differ widely.
pub fn row_weights(matrix: &Matrix) -> Result<Option<Matrix>> {
    numeric(matrix).row_weights(matrix, WIDE)
}

impl<B: Backend> Workspace<B> {
    /// Improves a solution that has converged until its scaled residual is small too, or else leaves
    /// that residual in the `outcome`. `self.r` must be the true residual.
    ///
    /// Round-off in the heavy rows hides any further progress of the plain residual. So this is
    /// iterative refinement: each correction solves for the present residual as its right-hand side.
    pub(super) fn refine(
        &mut self,
        backend: &B,
        goal: Goal,
        outcome: &mut Outcome,
        observer: Observer,
    ) -> Result<()> {
        let Some(weights) = self.row_weights.clone() else { return Ok(()) };
        let history = &mut outcome.history;
        let mut plain = history[history.len() - 1];
        if outcome.status != Some(Status::Converged) || plain == 0.0 {
            return Ok(());
        }
        let weighted = |vector: &Vector<B>, spare: &mut Vector<B>| {
            backend.multiply(1.0, &weights, vector, Addend::Zero, spare)?;
            norm(backend, spare)
        };
        let (reference, size) = (norm(backend, &self.b)?, weighted(&self.b, &mut self.best)?);
        let tol = goal.tol.max(goal.abs_tol / reference);
        let mut scaled = weighted(&self.r, &mut self.best)? / size;
        log::debug!("the scaled residual is {scaled:.1e}");
        if scaled <= WIDE * tol || !scaled.is_finite() {
            return Ok(());
        }

        let mut b = std::mem::replace(&mut self.b, backend.vector(self.rows)?);
        let mut x = std::mem::replace(&mut self.x, backend.vector(self.rows)?);
        while scaled > tol && plain > 0.0 && history.len() <= goal.max_iter {
            let (done, length) = (history.len() - 1, plain * reference);
            backend.combine(0.0, &mut self.b, [(length.recip(), &self.r)])?;
            singular::remove(backend, &self.null, &mut self.b)?;
            backend.combine(0.0, &mut self.x, [])?;
            // No weight exceeds one, so a plain residual of `tol * size` is sure to be enough.
            let correction = Goal {
                tol: (tol * size / length).max(DEEPEST),
                max_iter: (goal.max_iter - done).min(EFFORT.0 * done + EFFORT.1),
                zero_guess: true,
                patience: None,
                ..goal
            };
            let mut counting = |iteration, residual| observer(done + iteration, plain * residual);
            let inner = self.iterate(backend, correction, 1.0, &mut counting)?.0;
            history.extend(inner.history[1..].iter().map(|residual| plain * residual));

            backend.combine(length, &mut self.x, [(1.0, &x)])?;
            let system = System::new(backend, &mut self.operators);
            let new_plain = system.residual(&b, &self.x, &mut self.r)? / reference;
            let (before, new_scaled) = (scaled, weighted(&self.r, &mut self.best)? / size);
            if new_plain <= tol && new_scaled < scaled {
                std::mem::swap(&mut self.x, &mut x);
                (plain, scaled) = (new_plain, new_scaled);
            }
            if scaled > PROGRESS * before || inner.status == Some(Status::Stopped) {
                break;
            }
        }
        std::mem::swap(&mut self.b, &mut b);
        std::mem::swap(&mut self.x, &mut x);
        *history.last_mut().expect("there is a first residual") = plain;
        outcome.large_scaled_residual = Some(scaled).filter(|&scaled| scaled > WIDE * tol);
        Ok(())
    }
}
