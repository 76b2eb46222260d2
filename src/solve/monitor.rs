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
    /// It is too slow to be worth going on with.
    Slow,
}

/// How long a solve may go on.
#[derive(Clone, Copy)]
pub struct Limits {
    pub max_iter: usize,
    /// It gives up once its rate predicts more than so many further iterations.
    pub patience: Option<usize>,
}

impl Limits {
    pub const MAX_ITER: usize = 1000;
}

/// Follows one solve.
pub struct Monitor<'a> {
    /// `‖b‖`.
    pub reference: f64,
    pub tol: f64,
    /// What the method's own estimate must reach: less than `tol` once that has proved too hopeful.
    pub aim: f64,
    pub limits: Limits,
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

    /// Judges by the later half of the iterations, since residuals often rise at first. The longer
    /// the patience, the more iterations a judgement takes.
    fn is_slow(&self) -> bool {
        let done = self.iterations();
        let Some(patience) = self.limits.patience.filter(|own| done >= 16.max(own / 8)) else {
            return false;
        };
        let least = |own: &[f64]| own.iter().copied().fold(f64::INFINITY, f64::min);
        let [before, now] = [done / 2, done].map(|end| least(&self.history[end - 3..=end]));
        (now / self.tol).ln() * (done - done / 2) as f64 > (before / now).ln() * patience as f64
    }

    /// Counts an iteration that left a residual of this norm, and says if the method must pause.
    pub fn record(&mut self, norm: f64) -> Option<Pause> {
        let relative_residual = norm / self.reference;
        self.history.push(relative_residual);
        let iteration = self.iterations();
        (self.observer)(Progress { iteration, relative_residual });
        if relative_residual <= self.aim {
            Some(Pause::Reached)
        } else if self.is_slow() {
            Some(Pause::Slow)
        } else {
            (iteration >= self.limits.max_iter || self.has_diverged(norm)).then_some(Pause::Restart)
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
            (self.iterations() >= self.limits.max_iter, Status::IterationLimit),
            (stalled, Status::Stagnated),
        ];
        endings.into_iter().find_map(|(holds, status)| holds.then_some(status))
    }
}
