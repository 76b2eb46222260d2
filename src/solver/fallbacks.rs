//! Runs a solve, and carries out the fallbacks that the plan names when it fails.

use std::ops::ControlFlow;
use std::time::Instant;

use super::{Installed, Machine, Solver};
use crate::setup::plan::Fallback;
use crate::solve::{Goal, Observer, Outcome, Vectors};
use crate::{Error, Krylov, Report, Result, Status, Summary};

impl Solver {
    /// Solves, with one fallback after the other while it fails. `residuals` has those before each iteration
    /// that has been done already. An error of `check` ends the call.
    pub(super) fn solve_one(
        &mut self,
        mut vectors: Vectors,
        (mut goal, mut residuals): (Goal, Vec<f64>),
        observer: Observer,
        check: &dyn Fn() -> Result<()>,
    ) -> Result<Report> {
        let (start, mut has_searched) = (Instant::now(), false);
        goal.zero_guess &= residuals.is_empty();
        let status = 'solve: loop {
            let done = residuals.len();
            let patience = self.installed.fallbacks.patience(goal.max_iter - done);
            let rest = Goal { max_iter: goal.max_iter - done, patience, ..goal };
            let mut counting = |iteration, residual| observer(done + iteration, residual);
            let Outcome { status, history, large_scaled_residual } =
                self.machine.engine()?.solve(&mut vectors, rest, &mut counting)?;
            self.warn_of(large_scaled_residual);
            residuals.extend(history);
            let (iterations, projected) = (residuals.len() - 1, std::mem::take(&mut goal.project));
            let iteration = self.machine.engine()?.iteration();
            let mut fallbacks = self.installed.fallbacks.after_solve(
                (status, &residuals),
                goal.max_iter,
                iteration,
                &self.config,
            );
            let gave_up =
                if iterations < goal.max_iter { Status::Stagnated } else { Status::IterationLimit };
            loop {
                match fallbacks.next() {
                    None => break 'solve status.unwrap_or(gave_up),
                    Some(Fallback::NullSpace)
                        if !std::mem::replace(&mut has_searched, true)
                            && self.has_null_space(patience, check)? =>
                    {
                        goal.project = true
                    }
                    Some(Fallback::Gmres(restart)) if self.take_gmres(restart, iterations)? => {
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

    /// Replaces the note on the scaled residual of an earlier solve.
    fn warn_of(&mut self, scaled_residual: Option<f64>) {
        const START: &str =
            "the solution may be inaccurate: with each row divided by its largest entry,";
        let notes = &mut self.installed.summary.notes;
        notes.retain(|note| !note.starts_with(START));
        if let Some(residual) = scaled_residual {
            notes.push(format!("{START} the relative residual is still {residual:.1e}"));
            log::warn!("{}", notes[notes.len() - 1]);
        }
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

    /// Goes over to GMRES with this `restart`, and says if there was room for that.
    fn take_gmres(&mut self, restart: usize, iterations: usize) -> Result<bool> {
        if !self.machine.engine()?.take_gmres(restart, &self.config)? {
            let (note, notes) = (
                format!("there is no room for GMRES with a restart of {restart}"),
                &mut self.installed.summary.notes,
            );
            notes.extend(Some(note).filter(|note| !notes.contains(note)));
            return Ok(false);
        }
        let (bytes, summary) = (self.memory_bytes()?, &mut self.installed.summary);
        summary.memory_bytes = bytes.max(summary.memory_bytes);
        let before = std::mem::replace(&mut summary.krylov, Krylov::Gmres);
        summary.notes.push(match before {
            Krylov::Gmres => format!("GMRES stalled after {iterations} iterations, and lengthened its restart to {restart}"),
            _ => format!(
                "CG broke down after {iterations} iterations, and GMRES took over: the matrix or its \
                 cycle is indefinite, as under too small a penalty"
            ),
        });
        if before == Krylov::Cg {
            self.installed.fallbacks.after_breakdown();
        }
        Ok(true)
    }

    /// Moves on to the next method that can be built. If there is none, the present one stays.
    fn strengthen(&mut self, iterations: usize) -> Result<()> {
        let Installed { system, fallbacks, summary, .. } = &self.installed;
        let (ranks, config) = (system.matrix.ranks(), &self.config);
        let install = |machine: &mut Machine, position: usize| {
            let scheme = fallbacks.candidates[position].scheme;
            machine.install(system, &fallbacks.config(position, config), (None, scheme))
        };
        let (methods, mut notes, mut position) = (&fallbacks.candidates, summary.notes.clone(), 1);
        let mut installed = loop {
            let Some(next) = methods.get(position) else {
                // A setup that has failed may have freed the present hierarchy.
                if ranks.any(self.machine.engine.is_none())? {
                    install(&mut self.machine, 0)?;
                }
                let Installed { fallbacks, summary, .. } = &mut self.installed;
                fallbacks.candidates.truncate(1);
                (fallbacks.is_exhausted, summary.notes) = (true, notes);
                return Ok(());
            };
            log::info!("{} has stalled; setting up {next}", methods[0]);
            let story = format!("{} stalled after {iterations} iterations, and {next}", methods[0]);
            match ranks.attempt(|| install(&mut self.machine, position))? {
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
        self.count_memory()
    }
}
