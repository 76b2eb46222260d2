//! What a solver tries when a solve fails: the null space, GMRES, and a stronger hierarchy.

use std::ops::ControlFlow;
use std::time::Instant;

use super::Solver;
use super::built::{Built, Site};
use super::source::Source;
use crate::setup::{Attempt, Problem, System};
use crate::solve::{Goal, Observer, Outcome, Vectors};
use crate::{Error, Krylov, Report, Result, Status, Summary};

/// A solve that runs out of fewer iterations than this has not shown that anything is wrong.
const SUSPECT: usize = 100;

impl Solver {
    /// Solves with one remedy after the other, for as long as it fails. `check` ends the call.
    pub(super) fn solve_one(
        &mut self,
        mut vectors: Vectors,
        mut goal: Goal,
        observer: Observer,
        check: &dyn Fn() -> Result<()>,
    ) -> Result<Report> {
        let (start, mut all, mut has_searched) = (Instant::now(), Vec::new(), false);
        let status = loop {
            let (done, patience) = (all.len(), self.built.attempts.get(1).map(Attempt::cost));
            let rest = Goal { max_iter: goal.max_iter - done, patience, ..goal };
            let mut counting = |iteration, residual| observer(done + iteration, residual);
            let Outcome { status, history } =
                self.engine()?.solve(&mut vectors, rest, &mut counting)?;
            all.extend(history);
            let (iterations, projected) = (all.len() - 1, std::mem::take(&mut goal.project));
            let failed = matches!(status, None | Some(Status::Breakdown | Status::Diverged));
            let may_be_singular = match status {
                None => self.built.is_near_singular,
                Some(Status::IterationLimit) => iterations >= SUSPECT,
                _ => failed || status == Some(Status::Stagnated),
            };
            let may_go_on = failed && iterations < goal.max_iter;
            if may_be_singular
                && !std::mem::replace(&mut has_searched, true)
                && self.has_null_space(patience, check)?
            {
                goal.project = true;
            } else if may_go_on
                && status == Some(Status::Breakdown)
                && self.take_gmres(iterations)?
            {
                goal.project = projected;
            } else if may_go_on && patience.is_some() {
                self.on_threads(|own| own.strengthen(iterations))?;
                has_searched = false;
            } else {
                break status.unwrap_or(Status::IterationLimit);
            }
            // The next run starts with the same residual.
            all.pop();
            goal.zero_guess = false;
        };
        let iterations = all.len() - 1;
        Ok(Report {
            converged: status == Status::Converged,
            status,
            iterations,
            relative_residual: all[iterations],
            residual_history: all,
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
        let found = self.engine()?.find_null_space(patience, &mut |_, _| {
            ended = check();
            if ended.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        ended.and(found)
    }

    /// Replaces CG, if that was our choice and there is room.
    fn take_gmres(&mut self, iterations: usize) -> Result<bool> {
        let (config, is_cg) = (self.config.clone(), self.summary().krylov == Krylov::Cg);
        if !is_cg || config.krylov == Some(Krylov::Cg) {
            return Ok(false);
        }
        if !self.engine()?.take_gmres(&config)? {
            return Ok(false);
        }
        let bytes = self.memory_bytes()?;
        let Built { summary, attempts, .. } = &mut self.built;
        (summary.krylov, summary.memory_bytes) = (Krylov::Gmres, bytes);
        summary.notes.push(format!(
            "CG broke down after {iterations} iterations, and GMRES took over: the matrix or its \
             cycle is indefinite, as under too small a penalty"
        ));
        attempts.iter_mut().for_each(|own| own.config.krylov = Some(Krylov::Gmres));
        Ok(true)
    }

    /// Moves on to the next attempt that can be built. If there is none, the present one stays.
    fn strengthen(&mut self, iterations: usize) -> Result<()> {
        let Built { source: Source::Stored(matrix), attempts, summary, nonzeros, .. } = &self.built
        else {
            unreachable!("an operator has one attempt");
        };
        let ranks = matrix.ranks();
        let mut site = Site { machine: &mut self.machine, engine: &mut self.engine };
        let mut build = |attempts: &[Attempt]| {
            let problem = Problem::new(System::stored(matrix, &self.hints), &attempts[0].config)?;
            site.attempt(&problem, *nonzeros, attempts)
        };
        let (stalled, mut notes, mut rest) = (attempts[0].method(), Vec::new(), &attempts[1..]);
        let mut built = loop {
            let Some(next) = rest.first().map(Attempt::method) else {
                break build(&attempts[..1])?;
            };
            log::info!("{stalled} has stalled; setting up {next}");
            let story = format!("{stalled} stalled after {iterations} iterations, and {next}");
            match ranks.attempt(|| build(rest))? {
                Ok(built) => {
                    notes.push(format!("{story} took over"));
                    break built;
                }
                Err(Error::Interrupted) => return Err(Error::Interrupted),
                Err(cause) => notes.push(format!("{story} could not be used: {cause}")),
            }
            rest = &rest[1..];
        };
        let Summary { setup_seconds, blocks_detected, notes: earlier, .. } = summary.clone();
        let fresh = built.summary.notes.iter().filter(|note| !earlier.contains(note));
        let notes = earlier.iter().chain(&notes).chain(fresh).cloned().collect();
        built.summary = Summary { setup_seconds, blocks_detected, notes, ..built.summary };
        self.built = built;
        Ok(())
    }
}
