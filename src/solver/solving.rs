//! Solves and single cycles.

use std::fmt;
use std::ops::ControlFlow;
use std::time::Instant;

use super::Solver;
use crate::backend::LANES;
use crate::error::require;
use crate::interrupt::Interrupt;
use crate::solve::{FEWEST_IN_BATCH, Goal, Vectors};
use crate::{Config, DeviceSlice, Error, Progress, Report, Result};

type Callback<'a> = Box<dyn FnMut(Progress) -> ControlFlow<()> + Send + 'a>;

/// What may differ from one solve to the next. What is not set comes from the [`Config`].
#[derive(Default)]
#[must_use]
pub struct SolveOptions<'a> {
    limits: Config,
    zero_guess: bool,
    callback: Option<Callback<'a>>,
    /// Whether the callback may end a solve, in which case the ranks must agree at each iteration.
    may_stop: bool,
}

impl<'a> SolveOptions<'a> {
    /// Nothing set.
    pub fn new() -> Self {
        Self::default()
    }

    /// The relative residual ‖b − Ax‖₂ / ‖b‖₂ to reach.
    pub fn tol(self, tol: f64) -> Self {
        Self { limits: self.limits.tol(tol), ..self }
    }

    /// A residual ‖b − Ax‖₂ that is small enough too.
    pub fn abs_tol(self, abs_tol: f64) -> Self {
        Self { limits: self.limits.abs_tol(abs_tol), ..self }
    }

    /// The most iterations for each right-hand side.
    pub fn max_iter(self, max_iter: usize) -> Self {
        Self { limits: self.limits.max_iter(max_iter), ..self }
    }

    /// Start from zero, and do not read `x`.
    pub fn zero_guess(self) -> Self {
        Self { zero_guess: true, ..self }
    }

    /// Call this after each iteration, on the calling thread. `Break` ends the solve of that
    /// right-hand side with its latest iterate, and [`Stopped`](crate::Status::Stopped) unless that
    /// has converged. On one of several ranks, it ends the solve on all.
    pub fn callback(self, callback: impl FnMut(Progress) -> ControlFlow<()> + Send + 'a) -> Self {
        Self { callback: Some(Box::new(callback)), may_stop: true, ..self }
    }
}

impl fmt::Debug for SolveOptions<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Config { tol, abs_tol, max_iter, .. } = &self.limits;
        let mut debug = f.debug_struct("SolveOptions");
        debug.field("tol", tol).field("abs_tol", abs_tol).field("max_iter", max_iter);
        debug.field("zero_guess", &self.zero_guess).finish_non_exhaustive()
    }
}

impl Solver {
    /// Solves `A x = b`. On entry `x` is the initial guess.
    ///
    /// Under [`Method::Auto`](crate::Method::Auto), a solve that stalls builds a stronger hierarchy
    /// and goes on with that. The solver keeps it, and [`Solver::summary`] tells.
    ///
    /// # Errors
    ///
    /// If a vector has the wrong length or an entry that is not finite, if the solution is
    /// outside the range of `f64`, or if the device fails. A solve that does not converge is no
    /// error: see [`Report::converged`]. `x` is then its best iterate.
    pub fn solve(&mut self, b: &[f64], x: &mut [f64]) -> Result<Report> {
        self.solve_observed(b, x, |_| {})
    }

    /// [`Solver::solve`], with a call of `observer` after each iteration, on any thread.
    ///
    /// # Errors
    ///
    /// As for [`Solver::solve`].
    pub fn solve_observed(
        &mut self,
        b: &[f64],
        x: &mut [f64],
        mut observer: impl FnMut(Progress) + Send,
    ) -> Result<Report> {
        let names = ["right-hand side", "initial guess"];
        let options = SolveOptions::new().callback(|progress| {
            observer(progress);
            ControlFlow::Continue(())
        });
        let options = SolveOptions { may_stop: false, ..options };
        let mut reports = self.together(|solver| {
            solver.check_lengths(names, [b.len(), x.len()])?;
            solver.solve_all(Vectors::Host(b, x), options, false)
        })?;
        Ok(reports.remove(0))
    }

    /// Solves for each of the right-hand sides that lie one after the other in `b`. `x` holds as many
    /// initial guesses. Four or more are solved in batches, which read the matrices once for up to eight;
    /// with a callback, all are solved in turn.
    ///
    /// # Errors
    ///
    /// As for [`Solver::solve`], and if an option is out of range.
    pub fn solve_with(
        &mut self,
        b: &[f64],
        x: &mut [f64],
        options: SolveOptions,
    ) -> Result<Vec<Report>> {
        let stay = options.callback.is_some();
        self.together(|solver| solver.solve_all(Vectors::Host(b, x), options, stay))
    }

    /// [`Solver::solve_with`] on device arrays, and on the stream of `x`. Only inner products reach
    /// the host. The last copy into `x` may still be on the stream when this returns.
    ///
    /// # Errors
    ///
    /// As for [`Solver::solve_with`]; and if the solver runs on the CPU, or the arrays overlap or
    /// are not within the memory of its GPU.
    pub fn solve_on_device(
        &mut self,
        b: DeviceSlice<f64>,
        x: DeviceSlice<f64>,
        options: SolveOptions,
    ) -> Result<Vec<Report>> {
        self.together(|solver| {
            require!(
                b.address() == 0 || !b.overlaps(&x),
                "the right-hand side and the solution overlap"
            );
            solver.solve_all(Vectors::Device(b, x), options, true)
        })
    }

    /// Applies the preconditioner: sets `z` to one cycle on `A z = r` from zero. This is linear in
    /// `r`, and symmetric if the matrix is and [`Krylov::Cg`](crate::Krylov::Cg) would be allowed;
    /// both up to the round-off of [its precision](crate::Summary::precision).
    ///
    /// # Errors
    ///
    /// If a vector has the wrong length, `r` has an entry that is not finite, or the device fails.
    pub fn precondition(&mut self, r: &[f64], z: &mut [f64]) -> Result<()> {
        self.together(|solver| {
            solver.check_lengths(["residual", "output"], [r.len(), z.len()])?;
            let (stay, threads) = (solver.is_bound_to_caller(), solver.machine.threads.clone());
            let mut cycle = || solver.machine.engine()?.precondition(Vectors::Host(r, z));
            if stay { cycle() } else { threads.run(cycle) }
        })
    }

    /// [`Solver::precondition`] on device arrays, which may be one array. It only puts work on the
    /// stream of `z`: nothing is allocated, copied to or from the host, or waited for. So `r` is
    /// not checked, and an entry that is not finite gives such entries in `z`. On several ranks it
    /// must wait for each halo.
    ///
    /// # Errors
    ///
    /// If the solver runs on the CPU, or an array has the wrong length or is not within the memory
    /// of its GPU.
    pub fn precondition_on_device(
        &mut self,
        r: DeviceSlice<f64>,
        z: DeviceSlice<f64>,
    ) -> Result<()> {
        self.together(|solver| {
            solver.check_lengths(["residual", "output"], [r.len(), z.len()])?;
            solver.machine.engine()?.precondition(Vectors::Device(r, z))
        })
    }

    /// With `stay`, all that is not arithmetic stays on the calling thread, as callbacks and
    /// streams need it. Otherwise the solve moves to the solver's threads, which is a bit faster.
    fn solve_all(
        &mut self,
        mut all: Vectors,
        options: SolveOptions,
        stay: bool,
    ) -> Result<Vec<Report>> {
        let (rows, [length, other]) = (self.rows(), all.lengths());
        require!(
            (length > 0 || rows == 0) && length.is_multiple_of(rows),
            "the right-hand sides have {length} entries, but the matrix has {rows} rows"
        );
        require!(other == length, "the solutions have {other} entries, but must have {length}");
        let SolveOptions { limits, zero_guess, mut callback, may_stop } = options;
        let config = limits.or(&self.config);
        config.check()?;
        let goal = Goal { zero_guess, ..Goal::of(&config) };
        // A rank with no rows learns the number of right-hand sides from the others.
        let (ranks, own_count) = (self.ranks().clone(), length.checked_div(rows));
        let own = [own_count.unwrap_or(0), own_count.iter().len(), may_stop.into()];
        let [counts, holders, stoppers] = ranks.sums(own.map(|count| count as f64))?;
        let count = own_count.unwrap_or((counts / holders) as usize);
        let facts = (count, goal.tol, goal.abs_tol, goal.max_iter, zero_guess);
        ranks.require_same("the options and the number of right-hand sides", facts)?;

        let mut each = |solver: &mut Self, check: fn(&Interrupt) -> Result<()>| {
            let ask = || ranks.defer(|| check(&config.interrupt));
            // What a batch has done for each of the next right-hand sides, and its time for each.
            let (mut earlier, mut seconds) = (Vec::new().into_iter(), 0.0);
            let solve = |right_hand_side: usize| {
                let together = (count - right_hand_side).min(LANES);
                if earlier.len() == 0
                    && together >= FEWEST_IN_BATCH
                    && callback.is_none()
                    && ranks.is_alone()
                {
                    let (start, part) = (
                        Instant::now(),
                        right_hand_side * rows..(right_hand_side + together) * rows,
                    );
                    earlier = solver
                        .improve_together((all.part(part), together), goal, &ask)?
                        .into_iter();
                    seconds = start.elapsed().as_secs_f64() / together as f64;
                }
                let (shared, residuals) =
                    earlier.next().map_or((0.0, Vec::new()), |residuals| (seconds, residuals));
                let mut interrupted = Ok(());
                let mut observer = |iteration, relative_residual| {
                    let progress = Progress { right_hand_side, iteration, relative_residual };
                    let mut stops = false;
                    let heard = ranks.defer(|| {
                        check(&config.interrupt)?;
                        stops = callback.as_mut().is_some_and(|call| call(progress).is_break());
                        Ok(())
                    });
                    let stops = heard.and_then(|()| Ok(stoppers > 0.0 && ranks.any(stops)?));
                    let stops = stops.unwrap_or_else(|cause| {
                        interrupted = Err(cause);
                        true
                    });
                    if stops { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
                };
                let report = solver.solve_one(
                    all.piece(right_hand_side, rows),
                    (goal, residuals),
                    &mut observer,
                    &ask,
                );
                let report =
                    report.map(|own| Report { solve_seconds: own.solve_seconds + shared, ..own });
                interrupted.and(report).map_err(|cause| match cause {
                    Error::Input(text) if count > 1 => {
                        Error::Input(format!("right-hand side {right_hand_side}: {text}"))
                    }
                    other => other,
                })
            };
            (0..count).map(solve).collect()
        };
        match stay || self.is_bound_to_caller() {
            true => each(self, Interrupt::ask),
            false => self.on_threads(|solver| each(solver, Interrupt::check)),
        }
    }

    /// Improves the guesses of so many right-hand sides as a batch, and returns the residuals that each has
    /// had. Bad input is left for the solves that follow, which name its place.
    fn improve_together(
        &mut self,
        (mut all, count): (Vectors, usize),
        goal: Goal,
        check: &dyn Fn() -> Result<()>,
    ) -> Result<Vec<Vec<f64>>> {
        let (goal, mut ended) =
            (Goal { patience: self.installed.fallbacks.patience(goal.max_iter), ..goal }, Ok(()));
        let histories = self.machine.engine()?.improve_together(
            (&mut all, count),
            goal,
            &self.config,
            &mut |_, _| {
                ended = check();
                if ended.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            },
        );
        let mut histories = match ended.and(histories) {
            Err(Error::Input(_)) => Vec::new(),
            outcome => outcome?,
        };
        histories.resize(count, Vec::new());
        let summary = &mut self.installed.summary;
        summary.memory_bytes = summary.memory_bytes.max(self.machine.engine()?.bytes());
        Ok(histories)
    }

    /// Whether a cycle calls the user's product, or an MPI that allows no other thread.
    fn is_bound_to_caller(&self) -> bool {
        self.installed.system.callback.is_some() || self.ranks().is_funnelled()
    }

    fn check_lengths(&self, names: [&str; 2], lengths: [usize; 2]) -> Result<()> {
        let rows = self.rows();
        for (name, length) in names.into_iter().zip(lengths) {
            require!(
                length == rows,
                "the {name} has {length} entries, but the matrix has {rows} rows"
            );
        }
        Ok(())
    }
}
