//! Several right-hand sides at once, so that each matrix is read once for all of them.
//!
//! Their residuals are scaled to one length and interleaved. The Krylov method takes them for one long
//! vector, and so solves for all with one polynomial (the *global* method of Jbilou, Messaoudi and Sadok,
//! 1999). A batch only improves the initial guesses. Each right-hand side is then solved as if alone, which
//! checks its true residual and as a rule needs no iteration. A batch that does not converge is dropped, so
//! that one hard right-hand side cannot use up the iterations of the others.

use std::mem::swap;

use super::system::{Buffers, System, Vector, norm};
use super::{Goal, Method, Observer, Vectors, Workspace};
use crate::backend::{Backend, LANES, Storage};
use crate::hierarchy::Iteration;
use crate::real::magnitude;
use crate::{Result, Status};

/// Fewer right-hand sides than this are solved faster in turn.
pub const FEWEST: usize = 4;

/// A batch aims at this share of the tolerance, since it sees only the mean of its residuals.
const MARGIN: f64 = 0.5;

/// All vectors of a workspace again, with [`LANES`] entries for each of theirs.
pub struct Batch<B: Storage> {
    method: Method<B>,
    /// `b`, `x`, `r` and `best`.
    vectors: [Vector<B>; 4],
    cycle: Buffers<B>,
}

impl<B: Backend> Workspace<B> {
    /// The bytes that a batch would add, if this hierarchy can take batches at all.
    pub fn batch_bytes(&mut self, iteration: &Iteration) -> Option<u64> {
        let cycle = self
            .operators
            .batch_bytes()
            .filter(|_| self.null.is_empty() && self.recent.is_none())?;
        let vectors = LANES * (4 + Method::<B>::vectors(iteration)) * self.rows * size_of::<f64>();
        Some(if self.batch.is_some() { 0 } else { (cycle + vectors) as u64 })
    }

    /// Improves the guesses of up to [`LANES`] right-hand sides. For each it returns the relative residuals
    /// before each iteration that it took part in: its own first one, times the fall of the whole batch.
    pub fn improve_together(
        &mut self,
        backend: &B,
        (all, count): (&mut Vectors, usize),
        (goal, iteration): (Goal, &Iteration),
        observer: Observer,
    ) -> Result<Vec<Vec<f64>>> {
        let mut batch = match self.batch.take() {
            Some(batch) => batch,
            None => {
                let (length, cycle) = (LANES * self.rows, self.operators.batch_buffers(backend)?);
                let new = || backend.vector(length);
                Batch {
                    method: Method::new(backend, length, iteration)?,
                    vectors: [new()?, new()?, new()?, new()?],
                    cycle,
                }
            }
        };
        let histories = self.improve_in(backend, &mut batch, (all, count), goal, observer);
        self.batch = Some(batch);
        histories
    }

    fn improve_in(
        &mut self,
        backend: &B,
        batch: &mut Batch<B>,
        (all, count): (&mut Vectors, usize),
        goal: Goal,
        observer: Observer,
    ) -> Result<Vec<Vec<f64>>> {
        // For each lane in use: its number, the norm of its residual, and that relative to `b`.
        let (mut members, mut tol) = (Vec::new(), 1.0f64);
        backend.combine(0.0, &mut batch.vectors[0], [])?;
        for lane in 0..count {
            let (size, is_zero) = all
                .piece(lane, self.rows)
                .at(backend, |b, x| self.admit_both(backend, b, &x, goal.zero_guess))?;
            let reference = norm(backend, &self.b)?;
            let length = match is_zero {
                true => reference,
                false => System::new(backend, &mut self.operators).residual(
                    &self.b,
                    &self.x,
                    &mut self.r,
                )?,
            };
            let enough = (goal.tol * reference).max(goal.abs_tol / magnitude(size));
            if length > enough && length.is_normal() {
                backend.copy_lane(
                    length.recip(),
                    (if is_zero { &self.b } else { &self.r }, None),
                    (&mut batch.vectors[0], Some(lane)),
                )?;
                members.push((lane, length, length / reference));
                tol = tol.min(MARGIN * enough / length);
            }
        }
        let mut histories = vec![Vec::new(); count];
        if members.len() < FEWEST {
            return Ok(histories);
        }
        backend.combine(0.0, &mut batch.vectors[1], [])?;
        self.exchange(batch);
        let outcome = self.iterate(
            backend,
            Goal { tol, zero_guess: true, ..goal },
            (members.len() as f64).sqrt(),
            observer,
        );
        self.exchange(batch);
        let (outcome, _) = outcome?;
        if outcome.status != Some(Status::Converged) {
            return Ok(histories);
        }
        for (lane, length, first) in members {
            all.piece(lane, self.rows).at(backend, |b, x| {
                let (size, is_zero) = self.admit_both(backend, b, &x, goal.zero_guess)?;
                backend.copy_lane(length, (&batch.vectors[1], Some(lane)), (&mut self.r, None))?;
                backend.combine(if is_zero { 0.0 } else { 1.0 }, &mut self.x, [(1.0, &self.r)])?;
                self.check_range(backend, size)?;
                self.deliver(backend, x)
            })?;
            histories[lane] = outcome.history[..outcome.history.len() - 1]
                .iter()
                .map(|fall| first * fall)
                .collect();
        }
        Ok(histories)
    }

    /// Swaps all vectors for those of the batch, or back.
    fn exchange(&mut self, Batch { method, vectors, cycle }: &mut Batch<B>) {
        swap(&mut self.method, method);
        [&mut self.b, &mut self.x, &mut self.r, &mut self.best]
            .into_iter()
            .zip(vectors)
            .for_each(|(own, other)| swap(own, other));
        self.operators.exchange(cycle);
    }
}
