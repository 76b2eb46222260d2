//! The caller's vectors, on the host or on a device, and their way into a workspace and out of it.

use std::ops::Range;

use super::cycle::Application;
use super::system::{System, Vector};
use super::{Goal, Observer, Outcome, Workspace};
use crate::backend::{Backend, Passage};
use crate::error::{refuse, require};
use crate::real::magnitude;
use crate::{DeviceSlice, Result, Status};

/// Below this size, the smaller entries of a solution would underflow when it is scaled back.
const MIN_SOLUTION: f64 = 1e-290;

/// An input and an output.
pub enum Vectors<'a> {
    Host(&'a [f64], &'a mut [f64]),
    Device(DeviceSlice<f64>, DeviceSlice<f64>),
}

impl Vectors<'_> {
    pub fn lengths(&self) -> [usize; 2] {
        match self {
            Self::Host(input, output) => [input.len(), output.len()],
            Self::Device(input, output) => [input.len(), output.len()],
        }
    }

    /// Cuts both arrays into pieces of this length, and returns the pair with this number.
    pub fn piece(&mut self, number: usize, length: usize) -> Vectors<'_> {
        self.part(number * length..(number + 1) * length)
    }

    /// The same entries of both arrays.
    pub fn part(&mut self, range: Range<usize>) -> Vectors<'_> {
        match self {
            Self::Host(input, output) => Vectors::Host(&input[range.clone()], &mut output[range]),
            Self::Device(input, output) => {
                Vectors::Device(input.part(range.clone()), output.part(range))
            }
        }
    }

    /// Runs `work` on them as a right-hand side and a solution.
    pub(super) fn at<B: Backend, R>(
        &mut self,
        backend: &B,
        work: impl FnOnce(Input<B>, Output<B>) -> Result<R>,
    ) -> Result<R> {
        match self {
            Self::Host(b, x) => work(Place::Host(b), Place::Host(x)),
            Self::Device(b, x) => backend
                .borrow([(*b, "right-hand side"), (*x, "solution")], |b, x| {
                    work(Place::Device(b), Place::Device(x))
                }),
        }
    }
}

/// Where one of the caller's vectors is. Host vectors are copied through the residual vector.
pub(super) enum Place<H, O> {
    Host(H),
    Device(O),
}

type Input<'a, B> = Place<&'a [f64], &'a Vector<B>>;
type Output<'a, B> = Place<&'a mut [f64], &'a mut Vector<B>>;

impl<B: Backend> Workspace<B> {
    /// Sets the output to one cycle on the input. On device arrays, nothing waits or is copied.
    pub fn precondition(&mut self, backend: &B, vectors: Vectors) -> Result<()> {
        let Self { operators, grouping, sizes: [size, _], b, x, r: staged, best, .. } = self;
        let mut apply = |r: &Vector<B>, z: &mut Vector<B>| {
            backend.largest(r, size)?;
            let Some(order) = grouping else {
                return operators.apply(backend, Application::Cycle, (r, Some(size)), z);
            };
            let passage = || Passage { order: Some(&*order), size: Some(&*size) };
            backend.gather(passage(), r, b)?;
            operators.apply(backend, Application::Cycle, (b, None), x)?;
            backend.scatter(1.0, passage(), x, z)
        };
        match vectors {
            Vectors::Device(r, z) => backend.borrow([(r, "residual"), (z, "output")], apply),
            Vectors::Host(r, z) => {
                check_finite("residual", r)?;
                backend.write(r, staged)?;
                apply(staged, best)?;
                backend.read(best, z)
            }
        }
    }

    /// Solves `A x = b`. A solve that finds nothing better leaves the initial guess.
    pub fn solve(
        &mut self,
        backend: &B,
        vectors: &mut Vectors,
        goal: Goal,
        observer: Observer,
    ) -> Result<Outcome> {
        vectors.at(backend, |b, x| self.solve_at(backend, b, x, goal, observer))
    }

    /// Solves in the workspace's vectors, scaled so that `b` is near one.
    fn solve_at(
        &mut self,
        backend: &B,
        b: Input<B>,
        x: Output<B>,
        mut goal: Goal,
        observer: Observer,
    ) -> Result<Outcome> {
        let size;
        (size, goal.zero_guess) = self.admit_both(backend, b, &x, goal.zero_guess)?;
        goal.abs_tol /= magnitude(size);
        let is_combined = size > 0.0 && self.combine_recent(backend, goal.zero_guess)?;
        goal.zero_guess &= !is_combined;
        let (mut outcome, is_new) = self.run(backend, goal, observer)?;
        match (&mut self.recent, is_new) {
            (Some(recent), false) if is_combined => recent.guess(backend, &self.b, &mut self.x)?,
            (_, false) if !goal.zero_guess => return Ok(outcome),
            (Some(recent), true) if size > 0.0 && outcome.status == Some(Status::Converged) => {
                backend.combine(0.0, &mut self.best, [(1.0, &self.r)])?;
                recent.add(backend, [&self.x, &self.b], &mut self.best)?;
            }
            _ => {}
        }
        self.refine(backend, goal, &mut outcome, observer)?;
        self.check_range(backend, size)?;
        self.deliver(backend, x).map(|()| outcome)
    }

    /// The residual is that of the scaled solution, so scaling it back to a `b` of this `size` must be exact.
    pub(super) fn check_range(&mut self, backend: &B, size: f64) -> Result<()> {
        let solution = largest(backend, &self.x, &mut self.sizes[1])?;
        require!(
            solution == 0.0
                || (MIN_SOLUTION..f64::INFINITY).contains(&(solution * magnitude(size))),
            "the solution is outside the range of f64; rescale the right-hand side"
        );
        Ok(())
    }

    /// Replaces the initial guess, which `is_zero` or counts among the recent solutions, by their best
    /// combination. Says whether there are any.
    fn combine_recent(&mut self, backend: &B, is_zero: bool) -> Result<bool> {
        let Some(recent) = self.recent.as_mut().filter(|recent| !recent.is_empty()) else {
            return Ok(false);
        };
        if !is_zero {
            let length = System::new(backend, &mut self.operators).residual(
                &self.b,
                &self.x,
                &mut self.r,
            )?;
            require!(length.is_finite(), "the residual of the initial guess overflows");
            recent.add(backend, [&self.x, &self.b], &mut self.r)?;
        }
        recent.guess(backend, &self.b, &mut self.x).map(|()| true)
    }

    /// Copies in `b` and, unless it is to be taken as zero, `x`. Returns the largest magnitude in `b`, and
    /// whether the solve starts from zero.
    pub(super) fn admit_both(
        &mut self,
        backend: &B,
        b: Input<B>,
        x: &Output<B>,
        zero_guess: bool,
    ) -> Result<(f64, bool)> {
        let size = self.admit(backend, b, 0)?;
        let guess = match x {
            Place::Host(x) => Place::Host(&**x),
            Place::Device(x) => Place::Device(&**x),
        };
        Ok((size, zero_guess || self.admit(backend, guess, 1)? == 0.0 || size == 0.0))
    }

    /// Copies `self.x` out, in the scale of the caller's `b`.
    pub(super) fn deliver(&mut self, backend: &B, x: Output<B>) -> Result<()> {
        let passage = Passage { order: self.grouping.as_ref(), size: Some(&self.sizes[0]) };
        match x {
            Place::Device(x) => backend.scatter(1.0, passage, &self.x, x),
            Place::Host(x) => {
                backend.scatter(1.0, passage, &self.x, &mut self.r)?;
                backend.read(&self.r, x)
            }
        }
    }

    /// Copies in `b` (`number` 0) or, after it, `x` (1). Returns the largest magnitude.
    fn admit(&mut self, backend: &B, source: Input<B>, number: usize) -> Result<f64> {
        let source = match source {
            Place::Device(vector) => vector,
            Place::Host(vector) => backend.write(vector, &mut self.r).map(|()| &self.r)?,
        };
        let size = largest(backend, source, &mut self.sizes[number])?;
        if !size.is_finite() {
            let mut entries = vec![0.0; self.rows];
            backend.read(source, &mut entries)?;
            check_finite(["right-hand side", "initial guess"][number], &entries)?;
        }
        let passage = Passage { order: self.grouping.as_ref(), size: Some(&self.sizes[0]) };
        let target = if number == 0 { &mut self.b } else { &mut self.x };
        backend.gather(passage, source, target).map(|()| size)
    }
}

/// [`Backend::largest`], on the host.
fn largest<B: Backend>(backend: &B, x: &Vector<B>, size: &mut Vector<B>) -> Result<f64> {
    let mut host = [0.0];
    backend.largest(x, size)?;
    backend.read(size, &mut host).map(|()| host[0])
}

fn check_finite(name: &str, vector: &[f64]) -> Result<()> {
    match vector.iter().position(|entry| !entry.is_finite()) {
        Some(index) => refuse!("entry {index} of the {name} is {}", vector[index]),
        None => Ok(()),
    }
}
