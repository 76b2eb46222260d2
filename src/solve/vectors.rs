//! The caller's vectors, on the host or on a device, and their way into a workspace and out of it.

use super::cycle::Application;
use super::system::Vector;
use super::{Goal, Observer, Outcome, Workspace};
use crate::backend::{Backend, Passage};
use crate::error::{refuse, require};
use crate::real::magnitude;
use crate::{DeviceSlice, Result};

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
        match self {
            Self::Host(input, output) => {
                let range = number * length..(number + 1) * length;
                Vectors::Host(&input[range.clone()], &mut output[range])
            }
            Self::Device(input, output) => {
                Vectors::Device(input.piece(number, length), output.piece(number, length))
            }
        }
    }
}

/// Where one of the caller's vectors is. Host vectors are copied through the residual vector.
enum Place<H, O> {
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
        match vectors {
            Vectors::Host(b, x) => {
                self.solve_at(backend, Place::Host(b), Place::Host(x), goal, observer)
            }
            Vectors::Device(b, x) => backend
                .borrow([(*b, "right-hand side"), (*x, "solution")], |b, x| {
                    self.solve_at(backend, Place::Device(b), Place::Device(x), goal, observer)
                }),
        }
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
        let size = self.admit(backend, b, 0)?;
        let guess = match &x {
            Place::Host(x) => Place::Host(&**x),
            Place::Device(x) => Place::Device(&**x),
        };
        let is_read = !goal.zero_guess;
        goal.zero_guess = !is_read || self.admit(backend, guess, 1)? == 0.0 || size == 0.0;
        goal.abs_tol /= magnitude(size);
        let (mut outcome, is_new) = self.run(backend, goal, observer)?;
        if !is_new && !goal.zero_guess {
            return Ok(outcome);
        }
        self.refine(backend, goal, &mut outcome, observer)?;
        // The residual is that of the scaled solution, so scaling back must be exact.
        let solution = largest(backend, &self.x, &mut self.sizes[1])?;
        require!(
            solution == 0.0
                || (MIN_SOLUTION..f64::INFINITY).contains(&(solution * magnitude(size))),
            "the solution is outside the range of f64; rescale the right-hand side"
        );
        let passage = Passage { order: self.grouping.as_ref(), size: Some(&self.sizes[0]) };
        match x {
            Place::Device(x) => backend.scatter(1.0, passage, &self.x, x)?,
            Place::Host(x) => {
                backend.scatter(1.0, passage, &self.x, &mut self.r)?;
                backend.read(&self.r, x)?;
            }
        }
        Ok(outcome)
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
