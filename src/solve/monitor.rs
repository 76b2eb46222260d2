//! Counts iterations and decides when they end.

use crate::{Progress, Status};

/// Why a Krylov method handed control back.
#[derive(Clone, Copy, PartialEq)]
pub enum Pause {
    /// Its own estimate of the residual is within the tolerance.
    Reached,
    /// It wants to start again from the true residual, or may not go on.
    Restart,
    /// Its recurrences cannot go on.
    Breakdown,
}

/// Follows one solve.
pub struct Monitor<'a> {
    /// `‖b‖`.
    pub reference: f64,
    pub tol: f64,
    /// What the method's own estimate must reach: less than `tol` once that has proved too hopeful.
    pub aim: f64,
    pub max_iter: usize,
    /// The relative residual before the first iteration and after each.
    pub history: Vec<f64>,
    pub observer: &'a mut dyn FnMut(Progress),
}

impl Monitor<'_> {
    /// The iterations so far.
    fn iterations(&self) -> usize {
        self.history.len() - 1
    }

    /// Whether a residual of this norm is beyond hope.
    fn has_diverged(&self, norm: f64) -> bool {
        !norm.is_finite() || norm / self.reference > 1e12 * self.history[0].max(1.0)
    }

    /// Counts an iteration that left a residual of this norm, and says if the method must pause.
    pub fn record(&mut self, norm: f64) -> Option<Pause> {
        let relative_residual = norm / self.reference;
        self.history.push(relative_residual);
        let iteration = self.iterations();
        (self.observer)(Progress { iteration, relative_residual });
        if relative_residual <= self.aim {
            Some(Pause::Reached)
        } else {
            (iteration >= self.max_iter || self.has_diverged(norm)).then_some(Pause::Restart)
        }
    }

    /// Replaces the method's estimate of the latest residual by its true norm.
    pub fn correct(&mut self, norm: f64) {
        let latest = self.iterations();
        self.history[latest] = norm / self.reference;
    }

    /// Whether the solve is over, now that the true residual has this norm.
    pub fn verdict(&self, norm: f64, pause: Pause, stalled: bool) -> Option<Status> {
        let endings = [
            (norm / self.reference <= self.tol, Status::Converged),
            (self.has_diverged(norm), Status::Diverged),
            (pause == Pause::Breakdown, Status::Breakdown),
            (self.iterations() >= self.max_iter, Status::IterationLimit),
            (stalled, Status::Stagnated),
        ];
        endings.into_iter().find_map(|(holds, status)| holds.then_some(status))
    }
}
