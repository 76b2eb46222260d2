//! The public solver, and its move to a stronger hierarchy where a cheap one fails.

mod built;
mod engine;

use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use self::built::Built;
use self::engine::Engine;
pub(crate) use self::engine::find_gpu;
use crate::error::{refuse, require};
use crate::matrix::{Hints, Matrix};
use crate::parallel::Threads;
use crate::setup::{Attempt, Problem};
use crate::solve::{Limits, Outcome};
use crate::{Config, CsrMatrix, Elements, Error, Progress, Report, Result, Status, Summary};

/// A multigrid solver for one matrix. Build it once, then solve with as many right-hand sides as
/// you like. Printing it shows its level table.
pub struct Solver {
    /// `None` only after a device has failed between two hierarchies.
    engine: Option<Box<dyn Engine>>,
    threads: Threads,
    summary: Summary,
    /// See [`Built::aggregates`].
    aggregates: Vec<Vec<u32>>,
    reserve: Option<Reserve>,
    max_iter: usize,
}

/// What it takes to build a stronger hierarchy.
struct Reserve {
    matrix: Matrix,
    hints: Hints,
    /// The attempt in use, and at least one after it.
    attempts: Vec<Attempt>,
}

impl Solver {
    /// Builds the hierarchy on the CPU and uploads it to the backend.
    ///
    /// # Errors
    ///
    /// If the elements do not fit the matrix, a diagonal block is singular, a parameter is out of
    /// range, the backend that was asked for cannot be used, or the solver does not fit in memory.
    pub fn new(matrix: &CsrMatrix, elements: &Elements, config: &Config) -> Result<Self> {
        let in_blocks = || Ok(Matrix::from_csr(matrix, &Arc::new(elements.partition(matrix)?)));
        let mut solver = Self::from_blocks(in_blocks, matrix.nonzeros(), &elements.hints, config)?;
        solver.summary.blocks_detected = elements.is_detected();
        Ok(solver)
    }

    /// `matrix` is called on the solver's threads, as part of the setup.
    pub(crate) fn from_blocks(
        matrix: impl FnOnce() -> Result<Matrix> + Send,
        nonzeros: usize,
        hints: &Hints,
        config: &Config,
    ) -> Result<Self> {
        let start = Instant::now();
        config.check()?;
        let threads = Threads::new(config.threads)?;
        // A missing device is reported before the setup, which may take long.
        let mut gpu = Some(find_gpu(config)?);
        let (built, attempts) = threads.run(|| -> Result<_> {
            let problem = Problem::new(matrix()?, hints, config)?;
            let mut build = |attempt: &Attempt| {
                Built::new(
                    &problem,
                    nonzeros,
                    &attempt.config,
                    gpu.take().map_or_else(|| find_gpu(config), Ok)?,
                )
            };
            let mut attempts = problem.attempts.clone();
            let (mut built, reason) = match (build(&attempts[0]), attempts.len()) {
                // The last attempt assumes least, and can leave its largest levels matrix-free.
                (Err(cause @ (Error::Memory { .. } | Error::Input(_))), count @ 2..) => {
                    let reason = format!("{} failed: {cause}", attempts[0].method());
                    attempts.drain(..count - 1);
                    (build(&attempts[0]).map_err(|other| least_need(cause, other))?, Some(reason))
                }
                (built, _) => (built?, problem.reason.clone()),
            };
            let note = reason
                .map(|reason| format!("auto chose {}, because {reason}", built.summary.method));
            built.summary.notes.splice(..0, note);
            Ok((built, attempts))
        })?;
        let Built { engine, mut summary, aggregates, matrix } = built;
        let reserve =
            (attempts.len() > 1).then(|| Reserve { matrix, hints: hints.clone(), attempts });
        summary.setup_seconds = start.elapsed().as_secs_f64();
        let max_iter = config.max_iter.unwrap_or(Limits::MAX_ITER);
        Ok(Self { engine: Some(engine), threads, summary, aggregates, reserve, max_iter })
    }

    /// Solves `A x = b`. On entry `x` is the initial guess.
    ///
    /// Under [`Method::Auto`](crate::Method::Auto), a solve that stalls builds a stronger hierarchy
    /// and goes on with that. The solver keeps it, and [`Solver::summary`] tells.
    ///
    /// # Errors
    ///
    /// If a vector has the wrong length or an entry that is not finite, if the solution is
    /// outside the range of `f64`, or if the device fails. A solve that does not converge is no
    /// error: see [`Report::converged`].
    pub fn solve(&mut self, b: &[f64], x: &mut [f64]) -> Result<Report> {
        self.solve_observed(b, x, |_| {})
    }

    /// [`Solver::solve`], with a call of `observer` after each iteration.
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
        let start = Instant::now();
        self.check_input("right-hand side", b)?;
        self.check_input("initial guess", x)?;
        let (status, history) = self.threads.clone().run(|| self.iterate(b, x, &mut observer))?;
        let iterations = history.len() - 1;
        Ok(Report {
            converged: status == Status::Converged,
            status,
            iterations,
            relative_residual: history[iterations],
            residual_history: history,
            solve_seconds: start.elapsed().as_secs_f64(),
        })
    }

    /// Applies the preconditioner: sets `z` to one cycle on `A z = r` from zero. This is linear in
    /// `r`, and symmetric if the matrix is and [`Krylov::Cg`](crate::Krylov::Cg) would be allowed;
    /// both up to the round-off of [`Summary::precision`].
    ///
    /// # Errors
    ///
    /// If a vector has the wrong length, `r` has an entry that is not finite, or the device fails.
    pub fn precondition(&mut self, r: &[f64], z: &mut [f64]) -> Result<()> {
        self.check_input("residual", r)?;
        self.check_length("output", z)?;
        self.threads.run(|| usable(&mut self.engine)?.precondition(r, z))
    }

    /// What setup built.
    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// For each level from the first coarse one on, the aggregate that holds each element. The list
    /// ends at the first level that is not made of whole elements. Under
    /// [`Method::Vertex`](crate::Method::Vertex), an element counts to one of its vertices.
    pub fn aggregates(&self) -> Vec<Vec<u32>> {
        let mut levels: Vec<Vec<u32>> = self.aggregates.iter().take(1).cloned().collect();
        for (finer, parents) in self.aggregates.iter().skip(1).enumerate() {
            levels.push(levels[finer].iter().map(|&block| parents[block as usize]).collect());
        }
        levels
    }

    /// Solves with one hierarchy after the other, for as long as they fail.
    fn iterate(
        &mut self,
        b: &[f64],
        x: &mut [f64],
        observer: &mut dyn FnMut(Progress),
    ) -> Result<(Status, Vec<f64>)> {
        let mut all = Vec::new();
        loop {
            let done = all.len();
            let patience = self.reserve.as_ref().map(|own| own.attempts[1].cost());
            let limits = Limits { max_iter: self.max_iter - done, patience };
            let mut counting =
                |own: Progress| observer(Progress { iteration: done + own.iteration, ..own });
            let Outcome { status, history } =
                usable(&mut self.engine)?.solve(b, x, limits, &mut counting)?;
            all.extend(history);
            let failed = matches!(status, None | Some(Status::Breakdown | Status::Diverged));
            match self.reserve.take_if(|_| failed && all.len() <= self.max_iter) {
                Some(reserve) => self.strengthen(reserve, all.len() - 1)?,
                None => return Ok((status.unwrap_or(Status::IterationLimit), all)),
            }
            // The next run starts with the same residual.
            all.pop();
        }
    }

    /// Moves on to the next attempt that can be built. If there is none, the present one stays.
    fn strengthen(&mut self, mut reserve: Reserve, iterations: usize) -> Result<()> {
        let Reserve { matrix, hints, attempts } = &mut reserve;
        let build = |Attempt { config, .. }: &Attempt| {
            let problem = Problem::new(matrix.clone(), hints, config)?;
            Built::new(&problem, self.summary.levels[0].nonzeros, config, find_gpu(config)?)
        };
        // There may be no room for two.
        self.engine = None;
        let (stalled, mut notes) = (attempts.remove(0), Vec::new());
        let built = loop {
            let Some(next) = attempts.first() else { break build(&stalled)? };
            log::info!("{} has stalled; setting up {}", stalled.method(), next.method());
            let story = format!(
                "{} stalled after {iterations} iterations, and {}",
                stalled.method(),
                next.method()
            );
            match build(next) {
                Ok(built) => {
                    notes.push(format!("{story} took over"));
                    break built;
                }
                Err(cause) => notes.push(format!("{story} could not be used: {cause}")),
            }
            attempts.remove(0);
        };
        let Built { engine, summary, aggregates, matrix } = built;
        let Summary { setup_seconds, blocks_detected, notes: earlier, .. } = self.summary.clone();
        let fresh = summary.notes.iter().filter(|note| !earlier.contains(note));
        let notes = earlier.iter().chain(&notes).chain(fresh).cloned().collect();
        self.summary = Summary { setup_seconds, blocks_detected, notes, ..summary };
        (self.engine, self.aggregates) = (Some(engine), aggregates);
        self.reserve = (reserve.attempts.len() > 1).then_some(Reserve { matrix, ..reserve });
        Ok(())
    }

    fn check_length(&self, name: &str, vector: &[f64]) -> Result<()> {
        let (length, rows) = (vector.len(), self.summary.levels[0].rows);
        require!(length == rows, "the {name} has {length} entries, but the matrix has {rows} rows");
        Ok(())
    }

    fn check_input(&self, name: &str, vector: &[f64]) -> Result<()> {
        self.check_length(name, vector)?;
        if let Some(index) = vector.iter().position(|entry| !entry.is_finite()) {
            refuse!("entry {index} of the {name} is {}", vector[index]);
        }
        Ok(())
    }
}

fn usable(engine: &mut Option<Box<dyn Engine>>) -> Result<&mut Box<dyn Engine>> {
    let lost = || {
        Error::Resource("the hierarchy was lost in an earlier failure; build a new solver".into())
    };
    engine.as_mut().ok_or_else(lost)
}

/// Of two attempts that failed, the first unless the second asks for less memory.
fn least_need(first: Error, second: Error) -> Error {
    match (&first, &second) {
        (Error::Memory { needed: own, .. }, Error::Memory { needed, .. }) if needed < own => second,
        _ => first,
    }
}

impl fmt::Display for Solver {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.summary.fmt(f)
    }
}

impl fmt::Debug for Solver {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Solver").field("summary", &self.summary).finish_non_exhaustive()
    }
}
