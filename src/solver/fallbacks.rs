//! Runs a solve, and carries out the fallbacks that the plan names when it fails.

use std::ops::ControlFlow;
use std::time::Instant;

use super::{Installed, Solver};
use crate::setup::plan::Fallback;
use crate::solve::{Goal, Observer, Outcome, Vectors};
use crate::{Error, Krylov, Report, Result, Status, Summary};

impl Solver {
    /// Solves, with one fallback after the other while it fails. An error of `check` ends the call.
    pub(super) fn solve_one(
        &mut self,
        mut vectors: Vectors,
        mut goal: Goal,
        observer: Observer,
        check: &dyn Fn() -> Result<()>,
    ) -> Result<Report> {
        let (start, mut residuals, mut has_searched) = (Instant::now(), Vec::new(), false);
        let status = 'solve: loop {
            let (done, patience) = (residuals.len(), self.installed.fallbacks.patience());
            let rest = Goal { max_iter: goal.max_iter - done, patience, ..goal };
            let mut counting = |iteration, residual| observer(done + iteration, residual);
            let Outcome { status, history } =
                self.machine.engine()?.solve(&mut vectors, rest, &mut counting)?;
            residuals.extend(history);
            let (iterations, projected) = (residuals.len() - 1, std::mem::take(&mut goal.project));
            let (counts, krylov) = ([iterations, goal.max_iter], self.summary().krylov);
            let mut fallbacks =
                self.installed.fallbacks.after_solve(status, counts, krylov, &self.config);
            loop {
                match fallbacks.next() {
                    None => break 'solve status.unwrap_or(Status::IterationLimit),
                    Some(Fallback::NullSpace)
                        if !std::mem::replace(&mut has_searched, true)
                            && self.has_null_space(patience, check)? =>
                    {
                        goal.project = true
                    }
                    Some(Fallback::Gmres) if self.take_gmres(iterations)? => {
                        goal.project = projected
                    }
                    Some(Fallback::NextMethod) => {
                        self.on_threads(|solver| solver.strengthen(iterations))?;
                        has_searched = false;
                    }
                    Some(_) => continue,
                }
                break;
            }
            // The next run starts with the same residual.
            residuals.pop();
            goal.zero_guess = false;
        };
        let iterations = residuals.len() - 1;
        Ok(Report {
            converged: status == Status::Converged,
            status,
            iterations,
            relative_residual: residuals[iterations],
            residual_history: residuals,
            solve_seconds: start.elapsed().as_secs_f64(),
        })
    }

    fn has_null_space(
        &mut self,
        patience: Option<usize>,
        check: &dyn Fn() -> Result<()>,
    ) -> Result<bool> {
        log::info!("looking for a null space");
        let mut ended = Ok(());
        let found = self.machine.engine()?.find_null_space(patience, &mut |_, _| {
            ended = check();
            if ended.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        ended.and(found)
    }

    /// Replaces CG by GMRES, and says if there was room for that.
    fn take_gmres(&mut self, iterations: usize) -> Result<bool> {
        if !self.machine.engine()?.take_gmres(&self.config)? {
            return Ok(false);
        }
        let (bytes, summary) = (self.memory_bytes()?, &mut self.installed.summary);
        (summary.krylov, summary.memory_bytes) = (Krylov::Gmres, bytes);
        summary.notes.push(format!(
            "CG broke down after {iterations} iterations, and GMRES took over: the matrix or its \
             cycle is indefinite, as under too small a penalty"
        ));
        self.installed.fallbacks.keeps_gmres = true;
        Ok(true)
    }

    /// Moves on to the next method that can be built. If there is none, the present one stays.
    fn strengthen(&mut self, iterations: usize) -> Result<()> {
        let Installed { system, fallbacks, summary, .. } = &self.installed;
        let mut install = |position: usize| {
            let scheme = fallbacks.candidates[position].scheme;
            self.machine.install(system, &fallbacks.config(position, &self.config), (None, scheme))
        };
        let (methods, mut notes, mut position) = (&fallbacks.candidates, summary.notes.clone(), 1);
        let mut installed = loop {
            let Some(next) = methods.get(position) else { break install(0)? };
            log::info!("{} has stalled; setting up {next}", methods[0]);
            let story = format!("{} stalled after {iterations} iterations, and {next}", methods[0]);
            match system.matrix.ranks().attempt(|| install(position))? {
                Ok(mut installed) => {
                    notes.push(format!("{story} took over"));
                    installed.fallbacks.candidates.extend(&methods[position + 1..]);
                    break installed;
                }
                Err(Error::Interrupted) => return Err(Error::Interrupted),
                Err(cause) => notes.push(format!("{story} could not be used: {cause}")),
            }
            position += 1;
        };
        let Summary { setup_seconds, blocks_detected, .. } = *summary;
        let added = installed.summary.notes.drain(..);
        notes.extend(added.filter(|note| !summary.notes.contains(note)));
        installed.summary = Summary { setup_seconds, blocks_detected, notes, ..installed.summary };
        installed.fallbacks.keeps_gmres = fallbacks.keeps_gmres;
        self.installed = installed;
        Ok(())
    }
}
