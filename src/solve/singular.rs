//! Singular systems: the part of `b` that no `x` can give, and the search for null vectors.

use super::system::{System, Vector, norm};
use super::{FORBEARANCE, Goal, Observer, Outcome, Workspace};
use crate::backend::Backend;
use crate::{Result, Status};

/// With a symmetric matrix, a larger share of `b` in the null space proves it inconsistent.
const CERTAIN: f64 = 1e-6;

/// A vector is null if it has less than this share of the energy of a rough one of its shape.
const NEGLIGIBLE: f64 = 1e-13;

/// The most null vectors that are looked for: the rigid motions of two bodies.
const MOST_FOUND: usize = 12;

/// `b` is also inconsistent if the rest of the residual falls below this share of its null part.
const REACHED: f64 = 0.1;

/// The tolerances of the two solves that find a null vector and then confirm it.
const SEARCH_TOLERANCES: [f64; 2] = [1e-9, 1e-4];

/// The most iterations of such a solve, which bounds the cost of a search that finds nothing.
const SEARCH_ITERATIONS: usize = 200;

/// A vector is not null if the second solve leaves less than this share of it.
const SURVIVING: f64 = 0.1;

impl<B: Backend> Workspace<B> {
    /// Solves in `self.b` and `self.x`, and says whether that is better than the initial guess.
    /// Where `b` is inconsistent, this is the solution without its part in the null space.
    pub(super) fn run(
        &mut self,
        backend: &B,
        goal: Goal,
        observer: Observer,
    ) -> Result<(Outcome, bool)> {
        let reference = norm(backend, &self.b)?;
        if goal.zero_guess {
            backend.combine(0.0, &mut self.x, [])?;
        }
        if reference == 0.0 {
            return Ok((Outcome::new(Some(Status::Converged), vec![0.0]), true));
        }
        let (tol, parts) =
            (goal.tol.max(goal.abs_tol / reference), along(backend, &self.null, &self.b)?);
        let floor = parts.iter().copied().fold(0.0, f64::hypot) / reference;
        let is_certain = self.symmetric && floor > tol.max(CERTAIN);
        if !is_certain && !goal.project {
            return self.iterate(backend, Goal { tol, ..goal }, reference, observer);
        }

        let residual = |own: &mut Self| {
            let system = System::new(backend, &mut own.operators);
            system.residual(&own.b, &own.x, &mut own.r).map(|length| length / reference)
        };
        let before = if goal.zero_guess { 1.0 } else { residual(self)? };
        backend.combine(1.0, &mut self.b, parts.iter().map(|part| -part).zip(&self.null))?;
        let rest = if floor < tol { (tol * tol - floor * floor).sqrt() } else { tol };
        let goal = Goal { tol: rest, patience: None, ..goal };
        let (Outcome { status, mut history, .. }, mut is_new) =
            self.iterate(backend, goal, reference, observer)?;
        backend.combine(1.0, &mut self.b, parts.into_iter().zip(&self.null))?;
        let last = history.len() - 1;
        let is_inconsistent = floor > tol && (is_certain || history[last] < REACHED * floor);
        history.iter_mut().for_each(|residual| *residual = residual.hypot(floor));
        history[last] = if is_new { residual(self)? } else { before };
        // A vector that is taken for null, but is not, can make the solution far worse than the guess.
        if history[last] > FORBEARANCE * before {
            backend.combine(0.0, &mut self.x, [])?;
            (history[last], is_new) = (before, false);
        }
        let status = match status {
            _ if history[last] <= tol && is_new => Some(Status::Converged),
            Some(Status::Stopped) => status,
            _ if is_inconsistent => Some(Status::Inconsistent),
            Some(Status::Converged) => Some(Status::Stagnated),
            _ => status,
        };
        Ok((Outcome::new(status, history), is_new))
    }

    /// Looks for more null vectors, and says if any are known then.
    ///
    /// A solve of `A z = A w` recovers all of a random `w` but its part in the null space. What is
    /// left counts as a null vector if a second solve cannot remove it.
    pub fn find_null_space(
        &mut self,
        backend: &B,
        patience: Option<usize>,
        observer: Observer,
    ) -> Result<bool> {
        'search: while self.null.len() < self.given + MOST_FOUND {
            let mut w = backend.vector(self.rows)?;
            backend.write(&self.seed.branch(self.null.len()).gaussian(self.rows), &mut w)?;
            for (tol, is_first) in SEARCH_TOLERANCES.into_iter().zip([true, false]) {
                remove(backend, &self.null, &mut w)?;
                let before = norm(backend, &w)?;
                backend.combine(0.0, &mut self.x, [])?;
                System::new(backend, &mut self.operators).subtract(&self.x, &w, &mut self.b)?;
                if !is_first && self.symmetric {
                    self.spare_if_negligible(backend, &w)?;
                }
                let size = norm(backend, &self.b)?;
                if !size.is_normal() {
                    break 'search;
                }
                backend.combine(size.recip(), &mut self.b, [])?;
                let goal = Goal {
                    tol,
                    abs_tol: 0.0,
                    max_iter: SEARCH_ITERATIONS,
                    zero_guess: true,
                    project: false,
                    patience,
                };
                let status = self.iterate(backend, goal, 1.0, observer)?.0.status;
                backend.combine(1.0, &mut w, [(size, &self.x)])?;
                remove(backend, &self.null, &mut w)?;
                let after = norm(backend, &w)?;
                // The second right-hand side may be little more than round-off.
                let is_done = match status {
                    Some(Status::Breakdown | Status::Stagnated) => !is_first,
                    _ => status == Some(Status::Converged),
                };
                if !is_done || !after.is_normal() || !is_first && after < SURVIVING * before {
                    break 'search;
                }
                backend.combine(after.recip(), &mut w, [])?;
            }
            self.null.push(w);
        }
        Ok(!self.null.is_empty())
    }

    /// Needs `x = 0` and `b = -A unit`. Round-off in the matrix gives a null vector some energy, so
    /// CG would remove it. If that energy is negligible, `b` loses its part along `unit`.
    fn spare_if_negligible(&mut self, backend: &B, unit: &Vector<B>) -> Result<()> {
        let mut entries = vec![0.0; self.rows];
        backend.read(unit, &mut entries)?;
        entries.iter_mut().zip(self.seed.gaussian(self.rows)).for_each(|(x, noise)| *x *= noise);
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
        self.recent.iter_mut().for_each(super::Recent::clear);
        self.null.truncate(self.given);
    }
}

fn along<B: Backend>(backend: &B, basis: &[Vector<B>], x: &Vector<B>) -> Result<Vec<f64>> {
    let mut parts = vec![0.0; basis.len()];
    backend.dots(basis.iter().map(|vector| (vector, x)), &mut parts).map(|()| parts)
}

/// Takes from `x` its part in the span of an orthonormal basis.
pub fn remove<B: Backend>(backend: &B, basis: &[Vector<B>], x: &mut Vector<B>) -> Result<()> {
    if basis.is_empty() {
        return Ok(());
    }
    let parts = along(backend, basis, x)?;
    backend.combine(1.0, x, parts.iter().map(|part| -part).zip(basis))
}
