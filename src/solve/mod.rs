//! Cycles and Krylov methods, written once for every backend.

mod batch;
mod bicgstab;
mod cg;
mod cost;
mod cycle;
mod fit;
mod gmres;
mod levels;
mod linear;
mod monitor;
mod recent;
mod reduced;
mod scaled;
mod singular;
mod smoother;
mod sweeps;
mod system;
mod vectors;

pub use batch::FEWEST as FEWEST_IN_BATCH;
pub use cost::cycle_entries;
pub use fit::fit;
pub use monitor::{Goal, Observer};
pub use scaled::{WIDE, row_weights};
pub use smoother::Parts;
pub use vectors::Vectors;

use self::batch::Batch;
use self::cycle::Application;
use self::gmres::Gmres;
use self::monitor::{Monitor, Pause};
use self::recent::Recent;
use self::system::{Operators, Products, System, Vector};
use crate::backend::{Backend, Storage};
use crate::error::require;
use crate::hierarchy::{Hierarchy, Iteration};
use crate::random::Seed;
use crate::{Krylov, Result, Status};

/// At the limit of its iterations, CG's last iterate has the least error in energy, and is kept
/// unless its residual is this many times the least.
const FORBEARANCE: f64 = 1e3;

/// A run that claims convergence has stalled if it leaves more than this share of the residual.
const STALLED_RUN: f64 = 0.5;

/// GMRES has stalled if a run between restarts leaves more than this share of the residual.
const STALLED_GMRES: f64 = 1.0 - 1e-6;

/// After a false claim of convergence, the next run aims at this share of the true residual.
const TIGHTENING: f64 = 0.25;

/// Everything that a backend holds for a solve. Only a batch, and a solve that fails or is refined, allocate more there.
pub struct Workspace<B: Storage> {
    pub operators: Operators<B>,
    /// Whether the user's matrix is symmetric.
    pub symmetric: bool,
    rows: usize,
    method: Method<B>,
    full_multigrid: bool,
    /// The permutation from the user's order of the unknowns, if the solver's differs.
    grouping: Option<B::Permutation>,
    /// Orthonormal null vectors. The first `given` are the user's, and a search found the rest.
    null: Vec<Vector<B>>,
    given: usize,
    /// See [`row_weights`].
    row_weights: Option<B::Matrix<f64>>,
    recent: Option<Recent<B>>,
    /// The vectors for several right-hand sides at once, once they have been needed.
    batch: Option<Batch<B>>,
    /// Seeds the search for null vectors.
    seed: Seed,
    b: Vector<B>,
    x: Vector<B>,
    r: Vector<B>,
    /// The iterate from before the residual last rose from its least.
    best: Vector<B>,
    /// The [largest](Backend::largest) magnitudes of the input and of the solution.
    sizes: [Vector<B>; 2],
}

enum Method<B: Storage> {
    Cg([Vector<B>; 4]),
    Gmres(Gmres<B>),
    Bicgstab([Vector<B>; 6]),
    /// `x += M r`.
    Stationary(Vector<B>),
}

impl<B: Storage> Method<B> {
    fn new(storage: &B, rows: usize, iteration: &Iteration) -> Result<Self> {
        let new = || storage.vector(rows);
        Ok(match iteration.krylov {
            Krylov::Cg => Self::Cg([new()?, new()?, new()?, new()?]),
            Krylov::Gmres | Krylov::Auto => {
                Self::Gmres(Gmres::new(storage, rows, iteration.restart)?)
            }
            Krylov::Bicgstab => Self::Bicgstab([new()?, new()?, new()?, new()?, new()?, new()?]),
            Krylov::None => Self::Stationary(new()?),
        })
    }

    /// The number of vectors that [`Method::new`] allocates.
    fn vectors(iteration: &Iteration) -> usize {
        match iteration.krylov {
            Krylov::Cg => 4,
            Krylov::Gmres | Krylov::Auto => 2 * iteration.restart,
            Krylov::Bicgstab => 6,
            Krylov::None => 1,
        }
    }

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
    /// The relative residual before the first iteration and after each. The last is the true one of
    /// what is returned.
    pub history: Vec<f64>,
    /// The [scaled] residual of a solve that has converged, if that is still far above the tolerance.
    pub large_scaled_residual: Option<f64>,
}

impl Outcome {
    fn new(status: Option<Status>, history: Vec<f64>) -> Self {
        Self { status, history, large_scaled_residual: None }
    }
}

impl<B: Storage> Workspace<B> {
    /// Uploads a hierarchy and allocates all vectors. The user's matrix may be there already.
    pub fn upload(
        storage: &B,
        hierarchy: &Hierarchy,
        iteration: &Iteration,
        matrix: Option<B::Matrix<f64>>,
    ) -> Result<Self> {
        let rows = hierarchy.system().rows();
        let grouping = hierarchy.grouping.as_ref();
        let new = || storage.vector(rows);
        Ok(Self {
            method: Method::new(storage, rows, iteration)?,
            operators: Operators::upload(storage, hierarchy, iteration, matrix)?,
            symmetric: hierarchy.is_system_symmetric(),
            rows,
            full_multigrid: iteration.full_multigrid,
            grouping: grouping.map(|grouping| storage.permutation(&grouping.0)).transpose()?,
            null: hierarchy.null_space.iter().map(|_| new()).collect::<Result<_>>()?,
            given: hierarchy.null_space.len(),
            row_weights: hierarchy
                .row_weights
                .as_ref()
                .map(|host| storage.matrix(host))
                .transpose()?,
            recent: (iteration.history > 0)
                .then(|| Recent::new(storage, rows, iteration.history))
                .transpose()?,
            batch: None,
            seed: hierarchy.finest().ranks().seed(Seed(3)),
            b: new()?,
            x: new()?,
            r: new()?,
            best: new()?,
            sizes: [storage.vector(1)?, storage.vector(1)?],
        })
    }

    /// Goes over to the Krylov method of another iteration.
    pub fn change_method(&mut self, storage: &B, iteration: &Iteration) -> Result<()> {
        self.batch = None;
        Method::new(storage, self.rows, iteration).map(|method| self.method = method)
    }
}

impl<B: Backend> Workspace<B> {
    /// Finishes the upload with the steps that need a whole backend, and not only its storage.
    pub fn prepare(&mut self, backend: &B, hierarchy: &Hierarchy) -> Result<()> {
        for (host, vector) in hierarchy.null_space.iter().zip(&mut self.null) {
            backend.write(host, vector)?;
        }
        self.operators.record(backend)
    }

    /// Improves `self.x`, with residuals relative to `reference`. A failure leaves the best iterate
    /// there. If the initial guess was better than all, it leaves zero and returns `false`.
    fn iterate(
        &mut self,
        backend: &B,
        goal: Goal,
        reference: f64,
        observer: Observer,
    ) -> Result<(Outcome, bool)> {
        let mut monitor = Monitor::new(goal, reference, observer);
        let status = self.restart_until_done(backend, &mut monitor)?;
        let Monitor { mut history, least, .. } = monitor;
        let last = history.len() - 1;
        let allowance = match (status, &self.method) {
            (Some(Status::Converged | Status::Stopped), _) => f64::INFINITY,
            (Some(Status::IterationLimit) | None, Method::Cg(_)) => FORBEARANCE,
            _ => 1.0,
        };
        let beats = |earlier: f64, latest: f64| latest.is_nan() || allowance * earlier < latest;
        if least < history[0] && beats(least, history[last]) {
            let system = System::new(backend, &mut self.operators);
            singular::remove(backend, &self.null, &mut self.best)?;
            let best = system.residual(&self.b, &self.best, &mut self.r)? / reference;
            if beats(best, history[last]) {
                std::mem::swap(&mut self.x, &mut self.best);
                history[last] = best;
            }
        }
        let is_new = !beats(history[0], history[last]);
        if !is_new {
            backend.combine(0.0, &mut self.x, [])?;
            history[last] = history[0];
        }
        Ok((Outcome::new(status, history), is_new))
    }

    /// Runs the method from the true residual again and again, until that says to stop.
    fn restart_until_done(&mut self, backend: &B, monitor: &mut Monitor) -> Result<Option<Status>> {
        let Self { operators, method, null, b, x, r, best, .. } = self;
        let system = &mut System::new(backend, operators);
        let mut norm = match monitor.goal.zero_guess {
            true => {
                backend.combine(0.0, r, [(1.0, &*b)])?;
                backend.dot([(&*r, &*r)])?[0].sqrt()
            }
            false => {
                singular::remove(backend, null, x)?;
                system.residual(b, x, r)?
            }
        };
        require!(norm.is_finite(), "the residual of the initial guess overflows");
        monitor.history.push(norm / monitor.reference);
        let (mut previous, mut pause) = (f64::INFINITY, Pause::Restart);
        if self.full_multigrid && monitor.verdict(norm, pause, false).is_none() {
            let z = method.spare();
            system.operators.apply(backend, Application::FullMultigrid, (r, None), z)?;
            backend.combine(1.0, x, [(1.0, &*z)])?;
            norm = system.residual(b, x, r)?;
            pause = monitor.record(norm).filter(|&pause| pause == Pause::Stopped).unwrap_or(pause);
        }
        loop {
            let stalled = match (pause, &*method) {
                (Pause::Stopped, _) => false,
                // The method believed itself done, yet the true residual has hardly moved.
                (Pause::Reached, _) => norm > STALLED_RUN * previous,
                (_, Method::Gmres(_)) => norm > STALLED_GMRES * previous,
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
            if previous.is_finite() && monitor.is_least(norm / monitor.reference) {
                backend.combine(0.0, best, [(1.0, &*x)])?;
            }
            previous = norm;
            if pause == Pause::Reached {
                monitor.aim = monitor.aim.min(TIGHTENING * norm / monitor.reference);
            }
            pause = match method {
                Method::Cg(vectors) => cg::run(system, vectors, b, [x, r, best], monitor)?,
                Method::Gmres(gmres) => gmres.run(system, x, r, norm, monitor)?,
                Method::Bicgstab(work) => bicgstab::run(system, work, [x, r, best], norm, monitor)?,
                Method::Stationary(z) => loop {
                    system.precondition(r, z)?;
                    backend.combine(1.0, x, [(1.0, &*z)])?;
                    let pause = monitor.record(system.residual(b, x, r)?);
                    if monitor.has_left_its_least() {
                        backend.combine(0.0, best, [(1.0, &*x), (-1.0, &*z)])?;
                    }
                    if let Some(pause) = pause {
                        break pause;
                    }
                },
            };
            singular::remove(backend, null, x)?;
            norm = system.residual(b, x, r)?;
            monitor.correct(norm);
        }
    }
}
