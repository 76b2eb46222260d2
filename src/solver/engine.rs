//! The choice of a backend, and a hierarchy on it.

use crate::backend::cpu::Cpu;
use crate::backend::cuda::Cuda;
use crate::backend::{self, Backend as _, Storage};
use crate::hierarchy::Hierarchy;
use crate::matrix::Matrix;
use crate::solve::{Limits, Outcome, Plan, Workspace};
use crate::{Backend, Config, Error, Progress, Result};

/// The GPU to use, if any, and the reason.
pub fn find_gpu(config: &Config) -> Result<(Option<Cuda>, String)> {
    let open = || Cuda::open(config.device.unwrap_or(0));
    Ok(match config.backend.unwrap_or(Backend::Auto) {
        Backend::Cpu => (None, "as requested".into()),
        Backend::Cuda => (Some(open()?), "as requested".into()),
        Backend::Auto => match open() {
            Ok(gpu) => (Some(gpu), "a GPU was found".into()),
            Err(cause) => (None, format!("no usable GPU: {cause}")),
        },
    })
}

/// A GPU, and the user's matrix if that is on it.
pub type Preloaded = (Cuda, Option<<Cuda as Storage>::Matrix<f64>>);

/// Runs `setup`, and meanwhile uploads the user's matrix, which is most of a solver. Where the rest
/// may not fit beside it, nothing is uploaded.
pub fn preload<R>(
    gpu: Option<Cuda>,
    matrix: &Matrix,
    config: &Config,
    setup: impl FnOnce() -> Result<R>,
) -> Result<(Option<Preloaded>, R)> {
    const ROOM: u64 = 8;
    let Some(gpu) = gpu else { return Ok((None, setup()?)) };
    let available = gpu.free_bytes()?.into_iter().chain(config.memory_limit).min();
    if available < Some(ROOM * Cuda::matrix_bytes::<f64>(&matrix.into()) as u64) {
        return Ok((Some((gpu, None)), setup()?));
    }
    let mut upload = None;
    let built = rayon::in_place_scope(|scope| {
        scope.spawn(|_| upload = Some(gpu.matrix(matrix).map(|own| (gpu, Some(own)))));
        setup()
    })?;
    Ok((upload.transpose()?, built))
}

/// A hierarchy on its backend.
pub struct Placed {
    pub engine: Box<dyn Engine>,
    pub plan: Plan,
    pub memory_bytes: u64,
    pub backend: Backend,
    pub backend_details: String,
}

/// Uploads to the GPU if there is one. Where nobody asked for it and it is too small, the CPU serves.
pub fn place(
    gpu: Option<Preloaded>,
    mut reason: String,
    hierarchy: &Hierarchy,
    config: &Config,
) -> Result<Placed> {
    if let Some((gpu, finest)) = gpu {
        let optional = config.backend != Some(Backend::Cuda) && config.memory_limit.is_none();
        let details = format!("{}; {reason}", gpu.describe());
        match upload((gpu, finest), Backend::Cuda, details, hierarchy, config) {
            Err(cause @ Error::Memory { .. }) if optional => {
                reason = format!("the GPU is too small: {cause}")
            }
            placed => return placed,
        }
    }
    let cpu = Cpu::detect();
    let details = format!("{}; {reason}", cpu.describe());
    upload((cpu, None), Backend::Cpu, details, hierarchy, config)
}

/// A workspace on some backend.
pub trait Engine: Send {
    fn solve(
        &mut self,
        b: &[f64],
        x: &mut [f64],
        limits: Limits,
        observer: &mut dyn FnMut(Progress),
    ) -> Result<Outcome>;
    fn precondition(&mut self, r: &[f64], z: &mut [f64]) -> Result<()>;
}

struct Loaded<B: backend::Backend> {
    workspace: Workspace<B>,
    backend: B,
    plan: Plan,
}

fn upload<B: backend::Backend + 'static>(
    (own, finest): (B, Option<B::Matrix<f64>>),
    backend: Backend,
    backend_details: String,
    hierarchy: &Hierarchy,
    config: &Config,
) -> Result<Placed> {
    let uploaded =
        finest.as_ref().map_or(0, |_| B::matrix_bytes::<f64>(&hierarchy.finest().into()));
    let (plan, memory_bytes) =
        Plan::new(config, hierarchy)?.fit(&own, hierarchy, config, uploaded)?;
    let workspace = Workspace::upload(&own, hierarchy, &plan, finest)?;
    let engine = Box::new(Loaded { workspace, backend: own, plan });
    Ok(Placed { engine, plan, memory_bytes, backend, backend_details })
}

impl<B: backend::Backend> Engine for Loaded<B> {
    fn solve(
        &mut self,
        b: &[f64],
        x: &mut [f64],
        limits: Limits,
        observer: &mut dyn FnMut(Progress),
    ) -> Result<Outcome> {
        self.workspace.solve(&self.backend, &self.plan, b, x, limits, observer)
    }

    fn precondition(&mut self, r: &[f64], z: &mut [f64]) -> Result<()> {
        self.workspace.precondition(&self.backend, r, z)
    }
}
