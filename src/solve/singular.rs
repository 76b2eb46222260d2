//! Singular systems: the part of `b` that no `x` can give, and the search for null vectors.

use super::system::{System, Vector};
use super::{Goal, Observer, Outcome, Workspace};
use crate::backend::Backend;
use crate::{Result, Status};

/// Under a symmetric matrix, a larger share of `b` in the null space is no error of the null vectors.
const CERTAIN: f64 = 1e-6;

/// A vector with less of the energy of a rough one of its shape is null, whatever a solve makes of it.
const NEGLIGIBLE: f64 = 1e-13;

/// The most null vectors that are looked for: the rigid motions of two bodies.
const MOST_FOUND: usize = 12;

impl<B: Backend> Workspace<B> {
    /// Solves in `self.b` and `self.x`, and says whether that is better than the initial guess.
    /// Where `b` is inconsistent, this is the solution without its part in the null space.
    pub(super) fn run(
        &mut self,
        backend: &B,
        goal: Goal,
        observer: Observer,
    ) -> Result<(Outcome, bool)> {
        let reference = backend.dot([(&self.b, &self.b)])?[0].sqrt();
        if goal.zero_guess {
            backend.combine(0.0, &mut self.x, [])?;
        }
        if reference == 0.0 {
            return Ok((Outcome { status: Some(Status::Converged), history: vec![0.0] }, true));
        }
        let (tol, parts) =
            (goal.tol.max(goal.abs_tol / reference), along(backend, &self.null, &self.b)?);
        let floor = parts.iter().copied().fold(0.0, f64::hypot) / reference;
        let is_certain = self.symmetric && floor > tol.max(CERTAIN);
        if !is_certain && !goal.project {
            return self.iterate(backend, Goal { tol, ..goal }, reference, observer);
        }

        backend.combine(1.0, &mut self.b, parts.iter().map(|own| -own).zip(&self.null))?;
        let rest = if floor < tol { (tol * tol - floor * floor).sqrt() } else { tol };
        let goal = Goal { tol: rest, patience: None, ..goal };
        let (Outcome { status, mut history }, is_new) =
            self.iterate(backend, goal, reference, observer)?;
        let last = history.len() - 1;
        // Otherwise the proof is that the rest of `b` could be reached.
        let is_inconsistent = floor > tol && (is_certain || history[last] < 0.1 * floor);
        history.iter_mut().for_each(|own| *own = own.hypot(floor));
        if is_new || goal.zero_guess {
            backend.combine(1.0, &mut self.b, parts.into_iter().zip(&self.null))?;
            let system = System::new(backend, &mut self.operators);
            history[last] = system.residual(&self.b, &self.x, &mut self.r)? / reference;
        }
        let status = match status {
            _ if history[last] <= tol && is_new => Some(Status::Converged),
            Some(Status::Stopped) => status,
            _ if is_inconsistent => Some(Status::Inconsistent),
            Some(Status::Converged) => Some(Status::Stagnated),
            _ => status,
        };
        Ok((Outcome { status, history }, is_new))
    }

    /// Looks for more null vectors, and says if any are known then.
    ///
    /// A solve with `A z = A w` finds all of a random `w` but for a null vector. What it leaves is one
    /// if a second solve cannot take that away too.
    pub fn find_null_space(
        &mut self,
        backend: &B,
        patience: Option<usize>,
        observer: Observer,
    ) -> Result<bool> {
        'search: while self.null.len() < self.given + MOST_FOUND {
            let mut own = backend.vector(self.rows)?;
            backend.write(&self.seed.branch(self.null.len()).gaussian(self.rows), &mut own)?;
            for (tol, is_first) in [(1e-9, true), (1e-4, false)] {
                remove(backend, &self.null, &mut own)?;
                let before = backend.dot([(&own, &own)])?[0].sqrt();
                backend.combine(0.0, &mut self.x, [])?;
                System::new(backend, &mut self.operators).subtract(&self.x, &own, &mut self.b)?;
                if !is_first && self.symmetric {
                    self.spare_if_negligible(backend, &own)?;
                }
                let size = backend.dot([(&self.b, &self.b)])?[0].sqrt();
                if !size.is_normal() {
                    break 'search;
                }
                backend.combine(size.recip(), &mut self.b, [])?;
                let goal = Goal {
                    tol,
                    abs_tol: 0.0,
                    max_iter: 200,
                    zero_guess: true,
                    project: false,
                    patience,
                };
                let status = self.iterate(backend, goal, 1.0, observer)?.0.status;
                backend.combine(1.0, &mut own, [(size, &self.x)])?;
                remove(backend, &self.null, &mut own)?;
                let after = backend.dot([(&own, &own)])?[0].sqrt();
                // The second right-hand side may be little more than round-off.
                let is_done = match status {
                    Some(Status::Breakdown | Status::Stagnated) => !is_first,
                    _ => status == Some(Status::Converged),
                };
                if !is_done || !after.is_normal() || !is_first && after < 0.1 * before {
                    break 'search;
                }
                backend.combine(after.recip(), &mut own, [])?;
            }
            self.null.push(own);
        }
        Ok(!self.null.is_empty())
    }

    /// With `x = 0`, and `b = -A unit`. Round-off in the matrix leaves a null vector some energy, and CG
    /// would remove it for that. So `b` loses its part along `unit`, and a solve only refines that.
    fn spare_if_negligible(&mut self, backend: &B, unit: &Vector<B>) -> Result<()> {
        let mut entries = vec![0.0; self.rows];
        backend.read(unit, &mut entries)?;
        entries.iter_mut().zip(self.seed.gaussian(self.rows)).for_each(|(own, by)| *own *= by);
        backend.write(&entries, &mut self.best)?;
        System::new(backend, &mut self.operators).subtract(&self.x, &self.best, &mut self.r)?;
        let [energy, rough] = backend.dot([(unit, &self.b), (&self.best, &self.r)])?;
        if energy.abs() < NEGLIGIBLE * rough.abs() {
            backend.combine(1.0, &mut self.b, [(-energy, unit)])?;
        }
        Ok(())
    }

    /// Keeps only the null vectors that the user has given, as for another matrix.
    pub fn forget_found(&mut self) {
        self.null.truncate(self.given);
    }
}

fn along<B: Backend>(backend: &B, basis: &[Vector<B>], x: &Vector<B>) -> Result<Vec<f64>> {
    let mut parts = vec![0.0; basis.len()];
    backend.dots(basis.iter().map(|own| (own, x)), &mut parts).map(|()| parts)
}

/// Takes from `x` its part in the span of an orthonormal basis.
pub(super) fn remove<B: Backend>(
    backend: &B,
    basis: &[Vector<B>],
    x: &mut Vector<B>,
) -> Result<()> {
    if basis.is_empty() {
        return Ok(());
    }
    let parts = along(backend, basis, x)?;
    backend.combine(1.0, x, parts.iter().map(|own| -own).zip(basis))
}
