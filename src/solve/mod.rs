//! Cycles and Krylov methods, written once for every backend.

mod bicgstab;
mod cg;
mod cost;
mod cycle;
mod gmres;
mod levels;
mod linear;
mod monitor;
mod plan;
mod smoother;
mod system;
mod vectors;

pub use cost::cycle_entries;
pub use monitor::{Goal, Observer};
pub use plan::Plan;
pub use vectors::Vectors;

use self::cycle::Application;
use self::gmres::Gmres;
use self::monitor::{Monitor, Pause};
use self::system::{Operators, Products, System, Vector};
use crate::backend::{Backend, Storage};
use crate::error::{refuse, require};
use crate::hierarchy::Hierarchy;
use crate::real::magnitude;
use crate::{Krylov, Result, Status};

/// Everything that a backend holds for a solve. Nothing more is allocated there afterwards.
pub struct Workspace<B: Storage> {
    pub operators: Operators<B>,
    rows: usize,
    method: Method<B>,
    b: Vector<B>,
    x: Vector<B>,
    r: Vector<B>,
    /// See [`Backend::largest`].
    size: Vector<B>,
}

enum Method<B: Storage> {
    Cg([Vector<B>; 4]),
    Gmres(Gmres<B>),
    Bicgstab([Vector<B>; 6]),
    /// `x += M r`.
    Stationary(Vector<B>),
}

impl<B: Storage> Method<B> {
    /// A vector that holds nothing between runs.
    fn spare(&mut self) -> &mut Vector<B> {
        match self {
            Self::Cg([first, ..]) | Self::Bicgstab([first, ..]) | Self::Stationary(first) => first,
            Self::Gmres(gmres) => gmres.spare(),
        }
    }
}

/// How a solve ended.
pub struct Outcome {
    /// `None` if it ran out of patience.
    pub status: Option<Status>,
    /// The relative residual before the first iteration and after each; the last is the true one.
    pub history: Vec<f64>,
}

impl<B: Storage> Workspace<B> {
    /// Uploads a hierarchy and allocates all vectors. The finest operator may be there already.
    pub fn upload(
        storage: &B,
        hierarchy: &Hierarchy,
        plan: &Plan,
        finest: Option<B::Matrix<f64>>,
    ) -> Result<Self> {
        let rows = hierarchy.finest().rows();
        let new = || storage.vector(rows);
        let method = match plan.krylov {
            Krylov::Cg => Method::Cg([new()?, new()?, new()?, new()?]),
            Krylov::Gmres | Krylov::Auto => Method::Gmres(Gmres::new(storage, rows, plan.restart)?),
            Krylov::Bicgstab => Method::Bicgstab([new()?, new()?, new()?, new()?, new()?, new()?]),
            Krylov::None => Method::Stationary(new()?),
        };
        let operators = Operators::upload(storage, hierarchy, plan, finest)?;
        let size = storage.vector(1)?;
        Ok(Self { operators, rows, method, b: new()?, x: new()?, r: new()?, size })
    }
}

impl<B: Backend> Workspace<B> {
    /// Sets the output to one cycle on the input. On device arrays, nothing waits or is copied.
    pub fn precondition(&mut self, backend: &B, vectors: Vectors) -> Result<()> {
        let Self { operators, size, .. } = self;
        let mut apply = |r: &Vector<B>, z: &mut Vector<B>| {
            backend.largest(r, size)?;
            operators.apply(backend, Application::Cycle, (r, Some(size)), z)
        };
        match vectors {
            Vectors::Device(r, z) => backend.borrow([(r, "residual"), (z, "output")], apply),
            Vectors::Host(r, z) => {
                check_finite("residual", r)?;
                backend.write(r, &mut self.r)?;
                apply(&self.r, &mut self.x)?;
                backend.read(&self.x, z)
            }
        }
    }

    /// Solves `A x = b`. A solve that diverges returns the initial guess.
    pub fn solve(
        &mut self,
        backend: &B,
        plan: &Plan,
        vectors: &mut Vectors,
        goal: Goal,
        observer: Observer,
    ) -> Result<Outcome> {
        let has_guess = !goal.zero_guess;
        let is_new = |own: &Outcome| goal.zero_guess || own.status != Some(Status::Diverged);
        match vectors {
            Vectors::Host(b, x) => {
                backend.write(b, &mut self.b)?;
                if has_guess {
                    backend.write(x, &mut self.x)?;
                }
                let outcome = self.solve_own(backend, plan, goal, observer)?;
                if is_new(&outcome) {
                    backend.read(&self.x, x)?;
                }
                Ok(outcome)
            }
            Vectors::Device(b, x) => {
                backend.borrow([(*b, "right-hand side"), (*x, "solution")], |b, x| {
                    backend.combine(0.0, &mut self.b, [(1.0, b)])?;
                    backend.combine(0.0, &mut self.x, has_guess.then_some((1.0, &*x)))?;
                    let outcome = self.solve_own(backend, plan, goal, observer)?;
                    if is_new(&outcome) {
                        backend.combine(0.0, x, [(1.0, &self.x)])?;
                    }
                    Ok(outcome)
                })
            }
        }
    }

    /// Solves in `self.b` and `self.x`, scaled so that `b` is near one.
    fn solve_own(
        &mut self,
        backend: &B,
        plan: &Plan,
        goal: Goal,
        observer: Observer,
    ) -> Result<Outcome> {
        let mut checked = |name: &str, vector: &Vector<B>| -> Result<f64> {
            let size = largest(backend, vector, &mut self.size)?;
            if !size.is_finite() {
                let mut entries = vec![0.0; self.rows];
                backend.read(vector, &mut entries).and_then(|()| check_finite(name, &entries))?;
            }
            Ok(size)
        };
        let size = checked("right-hand side", &self.b)?;
        let from_zero = goal.zero_guess || checked("initial guess", &self.x)? == 0.0;
        let scale = magnitude(size);
        backend.combine(
            if from_zero || size == 0.0 { 0.0 } else { 1.0 / scale },
            &mut self.x,
            [],
        )?;
        if size == 0.0 {
            return Ok(Outcome { status: Some(Status::Converged), history: vec![0.0] });
        }
        backend.combine(1.0 / scale, &mut self.b, [])?;
        let reference = backend.dot([(&self.b, &self.b)])?[0].sqrt();
        let tol = goal.tol.max(goal.abs_tol / scale / reference);
        let history = Vec::with_capacity(goal.max_iter.min(1 << 16) + 1);
        let mut monitor = Monitor { reference, tol, aim: tol, goal, history, observer };

        let status = self.iterate(backend, plan, from_zero, &mut monitor)?;
        let (mut history, diverged) = (monitor.history, status == Some(Status::Diverged));
        if diverged {
            let (initial, last) = (history[0], history.len() - 1);
            history[last] = initial;
        }
        backend.combine(if diverged { 0.0 } else { scale }, &mut self.x, [])?;
        // The residual is that of the scaled solution, so scaling back must have been exact.
        require!(
            status != Some(Status::Converged)
                || tol >= 1.0
                || (1e-290..f64::INFINITY).contains(&largest(backend, &self.x, &mut self.size)?),
            "the solution is outside the range of f64; rescale the right-hand side"
        );
        Ok(Outcome { status, history })
    }

    /// Runs the method from the true residual again and again, until that says to stop.
    fn iterate(
        &mut self,
        backend: &B,
        plan: &Plan,
        from_zero: bool,
        monitor: &mut Monitor,
    ) -> Result<Option<Status>> {
        let Self { operators, method, b, x, r, .. } = self;
        let system = &mut System::new(backend, operators);
        let mut norm = match from_zero {
            true => backend.combine(0.0, r, [(1.0, &*b)]).map(|()| monitor.reference)?,
            false => system.residual(b, x, r)?,
        };
        require!(norm.is_finite(), "the residual of the initial guess overflows");
        monitor.history.push(norm / monitor.reference);
        let (mut previous, mut pause) = (f64::INFINITY, Pause::Restart);
        if plan.full_multigrid && monitor.verdict(norm, pause, false).is_none() {
            let z = method.spare();
            system.operators.apply(backend, Application::FullMultigrid, (r, None), z)?;
            backend.combine(1.0, x, [(1.0, &*z)])?;
            norm = system.residual(b, x, r)?;
            pause = monitor.record(norm).filter(|&own| own == Pause::Stopped).unwrap_or(pause);
        }
        loop {
            let stalled = match (pause, &*method) {
                // The method believed itself done, yet the true residual has hardly moved.
                (Pause::Reached, _) => norm > 0.5 * previous,
                (_, Method::Gmres(_)) => norm > (1.0 - 1e-6) * previous,
                _ => false,
            };
            // Rounded products may be what has failed.
            let troubled = stalled && pause != Pause::Stopped || pause == Pause::Breakdown;
            let excused = troubled
                && std::mem::replace(&mut system.products, Products::Exact) != Products::Exact;
            let status = if excused {
                monitor.verdict(norm, Pause::Restart, false)
            } else {
                monitor.verdict(norm, pause, stalled)
            };
            if status.is_some() || pause == Pause::Slow {
                return Ok(status);
            }
            previous = norm;
            if pause == Pause::Reached {
                monitor.aim = monitor.aim.min(0.25 * norm / monitor.reference);
            }
            pause = match method {
                Method::Cg(vectors) => cg::run(system, vectors, b, x, r, monitor)?,
                Method::Gmres(gmres) => gmres.run(system, x, r, norm, monitor)?,
                Method::Bicgstab(vectors) => bicgstab::run(system, vectors, x, r, norm, monitor)?,
                Method::Stationary(z) => loop {
                    system.precondition(r, z)?;
                    backend.combine(1.0, x, [(1.0, &*z)])?;
                    if let Some(pause) = monitor.record(system.residual(b, x, r)?) {
                        break pause;
                    }
                },
            };
            norm = system.residual(b, x, r)?;
            monitor.correct(norm);
        }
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
