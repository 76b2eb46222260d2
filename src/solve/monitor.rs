//! Counts iterations and decides when they end.

use std::ops::ControlFlow;

use crate::{Config, Status};

/// A residual that has grown by this factor has lost too many digits to recover.
const DIVERGED: f64 = 1e12;

/// Residuals often rise at first, so a rate is judged only after this many iterations.
const MIN_JUDGED: usize = 16;

/// The more a fallback costs, the later a rate is judged: not before the patience over this.
const PATIENCE_DIVISOR: usize = 8;

/// The history is reserved for at most this many iterations, since `max_iter` may be huge.
const MAX_RESERVED: usize = 1 << 16;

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
    /// The observer has asked to stop.
    Stopped,
}

/// What a solve is to reach, from where, and how long it may go on.
#[derive(Clone, Copy)]
pub struct Goal {
    pub tol: f64,
    pub abs_tol: f64,
    pub max_iter: usize,
    /// Whether to start from zero, whatever `x` holds.
    pub zero_guess: bool,
    /// Whether to leave out the part of `b` along the null vectors, however small it is.
    pub project: bool,
    /// The solve gives up once its rate predicts more than so many further iterations.
    pub patience: Option<usize>,
}

impl Goal {
    pub fn of(config: &Config) -> Self {
        Self {
            tol: config.tol.unwrap_or(1e-8),
            abs_tol: config.abs_tol.unwrap_or(0.0),
            max_iter: config.max_iter.unwrap_or(1000),
            zero_guess: false,
            project: false,
            patience: None,
        }
    }
}

/// Is called after each iteration, with its number and its relative residual.
pub type Observer<'a> = &'a mut dyn FnMut(usize, f64) -> ControlFlow<()>;

/// Follows one solve.
pub struct Monitor<'a> {
    /// `‖b‖`.
    pub reference: f64,
    /// The target of the method's own estimate. It drops below the tolerance after a false claim.
    pub aim: f64,
    pub goal: Goal,
    /// The relative residual before the first iteration and after each.
    pub history: Vec<f64>,
    /// The relative residual of the iterate that is kept as the best.
    pub least: f64,
    observer: Observer<'a>,
}

impl<'a> Monitor<'a> {
    /// The relative tolerance of `goal` must be the larger of its two.
    pub fn new(goal: Goal, reference: f64, observer: Observer<'a>) -> Self {
        let history = Vec::with_capacity(goal.max_iter.min(MAX_RESERVED) + 1);
        Self { reference, aim: goal.tol, goal, history, least: f64::INFINITY, observer }
    }

    /// Whether an iterate with this relative residual is to be kept as the best.
    pub fn is_least(&mut self, residual: f64) -> bool {
        let is_least = residual < self.least.min(self.history[0]);
        self.least = if is_least { residual } else { self.least };
        is_least
    }

    /// Whether the iterate before the latest is to be kept as the best. That is so only once the
    /// residual has risen from there, so a solve whose residual falls copies nothing.
    pub fn has_left_its_least(&mut self) -> bool {
        let &[.., before, latest] = &self.history[..] else { return false };
        latest > before && latest.is_finite() && self.is_least(before)
    }

    fn iterations(&self) -> usize {
        self.history.len() - 1
    }

    /// Whether a residual of this norm is beyond hope.
    fn has_diverged(&self, norm: f64) -> bool {
        !norm.is_finite() || norm / self.reference > DIVERGED * self.history[0].max(1.0)
    }

    /// Whether the rate over the later half of the iterations predicts more than the patience.
    fn is_slow(&self) -> bool {
        let done = self.iterations();
        let can_judge = |patience: &usize| done >= MIN_JUDGED.max(patience / PATIENCE_DIVISOR);
        let Some(patience) = self.goal.patience.filter(can_judge) else { return false };
        let least = |window: &[f64]| window.iter().copied().fold(f64::INFINITY, f64::min);
        let [before, now] = [done / 2, done].map(|end| least(&self.history[end - 3..=end]));
        (now / self.goal.tol).ln() * (done - done / 2) as f64
            > (before / now).ln() * patience as f64
    }

    /// Counts an iteration that left a residual of this norm, and says if the method must pause.
    pub fn record(&mut self, norm: f64) -> Option<Pause> {
        let relative_residual = norm / self.reference;
        self.history.push(relative_residual);
        let iteration = self.iterations();
        if (self.observer)(iteration, relative_residual).is_break() {
            Some(Pause::Stopped)
        } else if relative_residual <= self.aim {
            Some(Pause::Reached)
        } else if self.is_slow() {
            Some(Pause::Slow)
        } else {
            (iteration >= self.goal.max_iter || self.has_diverged(norm)).then_some(Pause::Restart)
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
            (norm / self.reference <= self.goal.tol, Status::Converged),
            (self.has_diverged(norm), Status::Diverged),
            (pause == Pause::Stopped, Status::Stopped),
            (pause == Pause::Breakdown, Status::Breakdown),
            (self.iterations() >= self.goal.max_iter, Status::IterationLimit),
            (stalled, Status::Stagnated),
        ];
        endings.into_iter().find_map(|(holds, status)| holds.then_some(status))
    }
}
