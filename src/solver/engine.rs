//! A hierarchy on a backend, whichever that is.

use crate::backend::{self, Storage};
use crate::hierarchy::Hierarchy;
use crate::matrix::Matrix;
use crate::solve::{Goal, Observer, Outcome, Plan, Vectors, Workspace};
use crate::{Config, Error, Result};

/// A workspace on some backend.
pub trait Engine: Send {
    fn solve(&mut self, vectors: &mut Vectors, goal: Goal, observer: Observer) -> Result<Outcome>;

    fn precondition(&mut self, vectors: Vectors) -> Result<()>;

    /// Solves with another matrix from now on, and keeps the cycle. After an error, nothing has
    /// changed.
    fn replace_matrix(&mut self, matrix: &Matrix, config: &Config) -> Result<()>;

    fn plan(&self) -> Plan;

    /// What the backend holds.
    fn bytes(&self) -> u64;
}

struct Loaded<B: backend::Backend> {
    workspace: Workspace<B>,
    backend: B,
    plan: Plan,
    bytes: u64,
    /// Those of the user's matrix.
    matrix_bytes: u64,
}

/// `finest` is the user's matrix, if that is on the backend already.
pub fn upload<B: backend::Backend + 'static>(
    backend: B,
    finest: Option<B::Matrix<f64>>,
    hierarchy: &Hierarchy,
    config: &Config,
) -> Result<Box<dyn Engine>> {
    let matrix_bytes = B::matrix_bytes::<f64>(&hierarchy.finest().into());
    let uploaded = finest.as_ref().map_or(0, |_| matrix_bytes);
    let (plan, bytes) = Plan::new(config, hierarchy)?.fit(&backend, hierarchy, config, uploaded)?;
    let mut workspace = Workspace::upload(&backend, hierarchy, &plan, finest)?;
    workspace.operators.record(&backend)?;
    Ok(Box::new(Loaded { workspace, backend, plan, bytes, matrix_bytes: matrix_bytes as u64 }))
}

impl<B: backend::Backend> Engine for Loaded<B> {
    fn solve(&mut self, vectors: &mut Vectors, goal: Goal, observer: Observer) -> Result<Outcome> {
        self.workspace.solve(&self.backend, &self.plan, vectors, goal, observer)
    }

    fn precondition(&mut self, vectors: Vectors) -> Result<()> {
        self.workspace.precondition(&self.backend, vectors)
    }

    fn replace_matrix(&mut self, matrix: &Matrix, config: &Config) -> Result<()> {
        let more = B::matrix_bytes::<f64>(&matrix.into()) as u64;
        let free = self.backend.free_bytes()?.map(|free| free + self.bytes);
        let needed = self.bytes + more;
        if let Some(available) = free.into_iter().chain(config.memory_limit).min()
            && needed > available
        {
            let matrix_free_levels = self.plan.matrix_free_levels;
            return Err(Error::Memory { needed, available, matrix_free_levels });
        }
        let freed = self.workspace.operators.replace(Storage::matrix(&self.backend, matrix)?);
        let old = std::mem::replace(&mut self.matrix_bytes, more);
        self.bytes = needed - if freed { old } else { 0 };
        Ok(())
    }

    fn plan(&self) -> Plan {
        self.plan
    }

    fn bytes(&self) -> u64 {
        self.bytes
    }
}
