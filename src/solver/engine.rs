//! A hierarchy on a backend, whichever that is.

use crate::backend::{Backend, Distributed, Exchange, Storage};
use crate::hierarchy::{Hierarchy, Iteration, Level};
use crate::matrix::Matrix;
use crate::solve::{Goal, Observer, Outcome, Vectors, Workspace, fit};
use crate::{Config, Error, Krylov, Result, memory};

/// The residuals of a batch on a higher block would not fit the shared memory of a GPU.
const HIGHEST_IN_BATCH: usize = 768;

/// Chebyshev's sweeps diverge once their matrix has grown by a fifth. With their weights times this, they
/// allow a half, as Jacobi's do.
const ROOM_FOR_GROWTH: f64 = 0.8;

/// A workspace on some backend.
pub trait Engine: Send {
    fn solve(&mut self, vectors: &mut Vectors, goal: Goal, observer: Observer) -> Result<Outcome>;

    /// See [`Workspace::improve_together`]. It returns nothing if the hierarchy takes no batches, or if
    /// there is no room for one.
    fn improve_together(
        &mut self,
        all: (&mut Vectors, usize),
        goal: Goal,
        config: &Config,
        observer: Observer,
    ) -> Result<Vec<Vec<f64>>>;
    fn precondition(&mut self, vectors: Vectors) -> Result<()>;

    /// Solves with another matrix from now on, and keeps the cycle. After an error, nothing has
    /// changed.
    fn replace_matrix(&mut self, matrix: &Matrix, symmetric: bool, config: &Config) -> Result<()>;

    /// Solves with the `matrix` that the cycle has just been brought up to date with.
    fn follow(&mut self, matrix: &Matrix, symmetric: bool) -> Result<()>;

    /// Replaces CG or GMRES by GMRES with this `restart`, and says if there was room for that.
    fn take_gmres(&mut self, restart: usize, config: &Config) -> Result<bool>;

    /// See [`Workspace::find_null_space`].
    fn find_null_space(&mut self, patience: Option<usize>, observer: Observer) -> Result<bool>;

    /// See [`Workspace::forget_found`].
    fn forget_found(&mut self);

    /// Damps Chebyshev's sweeps on the finest level, so that they stay stable on an operator that has grown.
    fn make_room_for_growth(&mut self);

    fn iteration(&self) -> Iteration;

    /// The memory that the solver holds on the backend.
    fn bytes(&self) -> u64;
}

struct Loaded<B: Exchange> {
    workspace: Workspace<Distributed<B>>,
    backend: Distributed<B>,
    iteration: Iteration,
    /// What it holds, for a backend that does not count.
    bytes: u64,
    /// The part of `bytes` that the user's matrix takes.
    matrix_bytes: u64,
    /// The part that the vectors of a batch take.
    batch_bytes: u64,
    vector_bytes: u64,
    takes_batches: bool,
    is_damped: bool,
}

/// `finest` is this rank's own block of the user's matrix, if that is on the backend already. If
/// the hierarchy `is_placed` there, each allocation is checked against the limit, and none is predicted.
pub fn upload<B: Exchange + 'static>(
    local: B,
    finest: Option<B::Matrix<f64>>,
    (hierarchy, is_placed): (&Hierarchy, bool),
    config: &Config,
) -> Result<Box<dyn Engine>> {
    let (system, direct) = (hierarchy.system(), config.cuda_aware_mpi == Some(true));
    let backend = Distributed { local, ranks: system.ranks().clone(), direct };
    let matrix_bytes = Distributed::<B>::matrix_bytes::<f64>(system) as u64;
    let uploaded = finest.as_ref().map_or(0, |_| B::matrix_bytes::<f64>(system));
    let (iteration, bytes) = match is_placed {
        true => (hierarchy.iteration, 0),
        false => fit(&backend, hierarchy, config, uploaded)?,
    };
    let finest = finest.map(|own| backend.around(Some(own), system)).transpose()?;
    let mut workspace = Workspace::upload(&backend, hierarchy, &iteration, finest)?;
    workspace.prepare(&backend, hierarchy)?;
    let vector_bytes = (hierarchy.system().rows() * size_of::<f64>()) as u64;
    let is_low = |level: &Level| level.operator.pattern.rows.max_size() <= HIGHEST_IN_BATCH;
    let takes_batches = backend.ranks.is_alone() && hierarchy.levels.iter().all(is_low);
    Ok(Box::new(Loaded {
        takes_batches,
        batch_bytes: 0,
        is_damped: false,
        vector_bytes,
        workspace,
        backend,
        iteration,
        bytes,
        matrix_bytes,
    }))
}

impl<B: Exchange> Loaded<B> {
    fn require_room(&self, more: u64, config: &Config) -> Result<()> {
        let free = self.backend.free_bytes()?.map(|free| free + self.bytes());
        let (needed, matrix_free_levels) = (self.bytes() + more, self.iteration.matrix_free_levels);
        match free.into_iter().chain(config.memory_limit).min() {
            Some(available) if needed > available => {
                Err(Error::Memory { needed, available, matrix_free_levels })
            }
            _ => Ok(()),
        }
    }
}

impl<B: Exchange> Engine for Loaded<B> {
    fn solve(&mut self, vectors: &mut Vectors, goal: Goal, observer: Observer) -> Result<Outcome> {
        self.workspace.solve(&self.backend, vectors, goal, observer)
    }

    fn improve_together(
        &mut self,
        all: (&mut Vectors, usize),
        goal: Goal,
        config: &Config,
        observer: Observer,
    ) -> Result<Vec<Vec<f64>>> {
        let more = self.workspace.batch_bytes(&self.iteration).filter(|_| self.takes_batches);
        let fits = |more: &u64| {
            let on_host = self.backend.held_bytes().map_or(*more, |_| 0);
            *more == 0
                || self
                    .require_room(*more, config)
                    .and(memory::require(on_host, String::new))
                    .is_ok()
        };
        let Some(more) = more.filter(fits) else { return Ok(Vec::new()) };
        (self.bytes, self.batch_bytes) = (self.bytes + more, self.batch_bytes + more);
        self.workspace.improve_together(&self.backend, all, (goal, &self.iteration), observer)
    }

    fn precondition(&mut self, vectors: Vectors) -> Result<()> {
        self.workspace.precondition(&self.backend, vectors)
    }

    fn replace_matrix(&mut self, matrix: &Matrix, symmetric: bool, config: &Config) -> Result<()> {
        let more = Distributed::<B>::matrix_bytes::<f64>(matrix) as u64;
        if matrix.remote().is_none() {
            self.require_room(more, config)?;
        }
        let matrix = self.backend.matrix(matrix)?;
        self.backend.ranks.check()?;
        let freed = self.workspace.operators.replace(matrix);
        let old = std::mem::replace(&mut self.matrix_bytes, more);
        self.bytes = (self.bytes + more).saturating_sub(if freed { old } else { 0 });
        self.workspace.symmetric = symmetric;
        self.forget_found();
        Ok(())
    }

    fn follow(&mut self, matrix: &Matrix, symmetric: bool) -> Result<()> {
        self.workspace.operators.follow(self.backend.matrix(matrix)?);
        self.workspace.symmetric = symmetric;
        self.forget_found();
        Ok(())
    }

    fn take_gmres(&mut self, restart: usize, config: &Config) -> Result<bool> {
        let iteration = Iteration { krylov: Krylov::Gmres, restart, ..self.iteration };
        let more = 2 * iteration.restart as u64 * self.vector_bytes;
        if self.backend.ranks.any(self.require_room(more, config).is_err())? {
            return Ok(false);
        }
        self.workspace.change_method(&self.backend, &iteration)?;
        let freed =
            if self.iteration.krylov == Krylov::Cg { 4 } else { 2 * self.iteration.restart as u64 };
        let freed = freed * self.vector_bytes + std::mem::take(&mut self.batch_bytes);
        (self.iteration, self.bytes) = (iteration, (self.bytes + more).saturating_sub(freed));
        Ok(true)
    }

    fn find_null_space(&mut self, patience: Option<usize>, observer: Observer) -> Result<bool> {
        self.workspace.find_null_space(&self.backend, patience, observer)
    }

    fn forget_found(&mut self) {
        self.workspace.forget_found();
    }

    fn make_room_for_growth(&mut self) {
        if !std::mem::replace(&mut self.is_damped, true) {
            self.workspace.operators.damp_finest(ROOM_FOR_GROWTH);
        }
    }

    fn iteration(&self) -> Iteration {
        self.iteration
    }

    fn bytes(&self) -> u64 {
        self.backend.held_bytes().unwrap_or(self.bytes)
    }
}
