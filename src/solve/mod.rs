//! Cycles and Krylov methods, written once for every backend.

mod bicgstab;
mod cg;
mod cost;
mod cycle;
mod gmres;
mod levels;
mod monitor;
mod plan;
mod smoother;
mod system;

pub use cost::cycle_entries;
pub use monitor::Limits;
pub use plan::Plan;

use self::cycle::Application;
use self::gmres::Gmres;
use self::monitor::{Monitor, Pause};
use self::system::{Operators, Products, System, Vector};
use crate::backend::{Backend, Storage};
use crate::error::require;
use crate::hierarchy::Hierarchy;
use crate::{Krylov, Progress, Result, Status};

/// Everything that a backend holds for a solve. Nothing more is allocated there afterwards.
pub struct Workspace<B: Storage> {
    operators: Operators<B>,
    method: Method<B>,
    b: Vector<B>,
    x: Vector<B>,
    r: Vector<B>,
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
        Ok(Self { operators, method, b: new()?, x: new()?, r: new()? })
    }
}

impl<B: Backend> Workspace<B> {
    /// Sets `z` to one cycle on `r`.
    pub fn precondition(&mut self, backend: &B, r: &[f64], z: &mut [f64]) -> Result<()> {
        let scale = normalising_factor(largest(r));
        backend.write(r, &mut self.r)?;
        backend.combine(scale, &mut self.r, [])?;
        System::new(backend, &mut self.operators).precondition(&self.r, &mut self.x)?;
        backend.combine(scale.recip(), &mut self.x, [])?;
        backend.read(&self.x, z)
    }

    /// Solves `A x = b` from the given `x`, which a solve that diverges leaves as it was.
    pub fn solve(
        &mut self,
        backend: &B,
        plan: &Plan,
        b: &[f64],
        x: &mut [f64],
        limits: Limits,
        observer: &mut dyn FnMut(Progress),
    ) -> Result<Outcome> {
        if largest(b) == 0.0 {
            x.fill(0.0);
            return Ok(Outcome { status: Some(Status::Converged), history: vec![0.0] });
        }
        let scale = normalising_factor(largest(b));
        for (host, own) in [(b, &mut self.b), (x, &mut self.x)] {
            backend.write(host, own)?;
            backend.combine(scale, own, [])?;
        }
        let [squares] = backend.dot([(&self.b, &self.b)])?;
        let tol = plan.tol;
        let history = Vec::with_capacity(limits.max_iter.min(1 << 16) + 1);
        let mut monitor =
            Monitor { reference: squares.sqrt(), tol, aim: tol, limits, history, observer };

        let status = self.iterate(backend, plan, &mut monitor)?;
        let mut history = monitor.history;
        if status == Some(Status::Diverged) {
            let (initial, last) = (history[0], history.len() - 1);
            history[last] = initial;
        } else {
            backend.combine(scale.recip(), &mut self.x, [])?;
            backend.read(&self.x, x)?;
            // The residual is that of the scaled solution, so scaling back must have been exact.
            require!(
                status != Some(Status::Converged)
                    || tol >= 1.0
                    || (1e-290..f64::INFINITY).contains(&largest(x)),
                "the solution is outside the range of f64; rescale the right-hand side"
            );
        }
        Ok(Outcome { status, history })
    }

    /// Runs the method from the true residual again and again, until that says to stop.
    fn iterate(
        &mut self,
        backend: &B,
        plan: &Plan,
        monitor: &mut Monitor,
    ) -> Result<Option<Status>> {
        let Self { operators, method, b, x, r } = self;
        let system = &mut System::new(backend, operators);
        let mut norm = system.residual(b, x, r)?;
        require!(norm.is_finite(), "the residual of the initial guess overflows");
        monitor.history.push(norm / monitor.reference);
        let (mut previous, mut pause) = (f64::INFINITY, Pause::Restart);
        if plan.full_multigrid && monitor.verdict(norm, pause, false).is_none() {
            let z = method.spare();
            system.apply(Application::FullMultigrid, r, z)?;
            backend.combine(1.0, x, [(1.0, &*z)])?;
            norm = system.residual(b, x, r)?;
            monitor.record(norm);
        }
        loop {
            let stalled = match (pause, &*method) {
                // The method believed itself done, yet the true residual has hardly moved.
                (Pause::Reached, _) => norm > 0.5 * previous,
                (_, Method::Gmres(_)) => norm > (1.0 - 1e-6) * previous,
                _ => false,
            };
            // Rounded products may be what has failed.
            let troubled = stalled || pause == Pause::Breakdown;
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

fn largest(vector: &[f64]) -> f64 {
    vector.iter().fold(0.0, |largest, entry| entry.abs().max(largest))
}

/// The power of two that brings `size` near one. It rounds nothing, and keeps squares and `f32`
/// copies within their range.
fn normalising_factor(size: f64) -> f64 {
    (-size.log2().round()).clamp(-1000.0, 1000.0).exp2()
}
