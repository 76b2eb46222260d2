//! Where a solver runs: its threads, its GPU if it has one, and the hierarchy that is loaded there.

use std::sync::Arc;

use super::engine::{Engine, upload};
use super::replay::Replay;
use crate::backend::cpu::Cpu;
use crate::backend::cuda::Cuda;
use crate::backend::{Backend as _, Budget, Device, Storage};
use crate::error::require;
use crate::hierarchy::Hierarchy;
use crate::matrix::Matrix;
use crate::parallel::Threads;
use crate::{Backend, Config, Error, Ranks, Result};

/// The matrix is uploaded early only if this many times its size is free, so that the rest fits.
pub const PRELOAD_HEADROOM: u64 = 8;

/// The user's matrix on a GPU.
pub type Preloaded = <Cuda as Storage>::Matrix<f64>;

pub struct Machine {
    pub ranks: Ranks,
    pub threads: Threads,
    pub gpu: Option<Cuda>,
    /// Why the GPU was chosen, or why there is none.
    pub reason: String,
    /// Whether the CPU may take over from a GPU that is too small.
    optional: bool,
    /// It is missing before the first upload, and after one that has failed.
    pub engine: Option<Box<dyn Engine>>,
    /// The steps that have formed the engine's hierarchy, if the GPU has taken them all.
    pub replay: Option<Replay>,
}

impl Machine {
    /// Checks the parameters. A missing device is reported here, before the long setup.
    pub fn new(config: &Config, ranks: &Ranks) -> Result<Self> {
        config.check()?;
        let (place, backend) = (ranks.place(), config.backend.unwrap_or(Backend::Auto));
        let threads = Threads::new(config.threads.or(place.map(|place| place.cores)))?;
        let open = || match (config.device, place) {
            (None, Some(place)) => Cuda::open(Cuda::number_for(place.on_node)?),
            (device, _) => Cuda::open(device.unwrap_or(0)),
        };
        let (gpu, reason) = match (backend, config.context) {
            (_, Some(context)) => {
                require!(
                    backend != Backend::Cpu,
                    "a CUDA context is given, but the backend is cpu"
                );
                (Some(Cuda::in_context(context)?), "in the caller's context".into())
            }
            (Backend::Cpu, _) => (None, "as requested".into()),
            (Backend::Cuda, _) => (Some(open()?), "as requested".into()),
            (Backend::Auto, _) => match open() {
                Ok(gpu) => (Some(gpu), "a GPU was found".into()),
                Err(cause) => (None, format!("no usable GPU: {cause}")),
            },
        };
        require!(
            gpu.is_none()
                || config.cuda_aware_mpi != Some(true)
                || ranks.takes_device_memory() != Some(false),
            "cuda-aware-mpi is set, but the MPI library says that it was built without CUDA"
        );
        let optional = backend == Backend::Auto
            && config.context.is_none()
            && config.memory_limit.is_none()
            && ranks.is_alone();
        Ok(Self {
            ranks: ranks.clone(),
            threads,
            gpu,
            reason,
            optional,
            engine: None,
            replay: None,
        })
    }

    /// The backend in use, and in words the processor behind it and why that was chosen.
    pub fn describe(&self) -> (Backend, String) {
        let (backend, processor) = match &self.gpu {
            Some(gpu) => (Backend::Cuda, gpu.describe()),
            None => (Backend::Cpu, Cpu::detect().describe()),
        };
        (backend, format!("{processor}; {}", self.reason))
    }

    /// What setup may use of the GPU, beside an earlier hierarchy.
    pub fn budget(&self, config: &Config) -> Result<Option<Budget>> {
        let Some(gpu) = &self.gpu else { return Ok(None) };
        let held = gpu.held_bytes().unwrap_or(0);
        let limit = config.memory_limit.map(|limit| limit.saturating_sub(held));
        let bytes = gpu.free_bytes()?.into_iter().chain(limit).min().unwrap_or(0);
        Ok(Some(Budget { device: Arc::new(gpu.clone()), bytes }))
    }

    /// Runs `setup`, and meanwhile uploads the user's matrix, which is most of a solver. Nothing is
    /// uploaded if the rest may not fit beside it within so many `bytes`, or if it is there already.
    pub fn preload<R>(
        &self,
        bytes: u64,
        matrix: &Matrix,
        setup: impl FnOnce() -> Result<R>,
    ) -> Result<(Option<Preloaded>, R)> {
        let fits = |gpu: &&Cuda| {
            matrix.rows() > 0
                && matrix.remote().is_none()
                && bytes / PRELOAD_HEADROOM >= gpu.bytes(matrix)
        };
        let Some(gpu) = self.gpu.as_ref().filter(fits) else { return Ok((None, setup()?)) };
        let mut upload = None;
        let built = rayon::in_place_scope(|scope| {
            scope.spawn(|_| upload = Some(gpu.matrix(matrix)));
            setup()
        })?;
        Ok((upload.transpose()?, built))
    }

    /// Replaces the engine. The earlier one goes first, since there may be no room for two. All
    /// later hierarchies go where this one goes, since the caller may count on that.
    pub fn load(
        &mut self,
        finest: Option<Preloaded>,
        hierarchy @ (_, is_placed): (&Hierarchy, bool),
        config: &Config,
    ) -> Result<()> {
        (self.engine, self.replay) = (None, None);
        let on_cpu = || upload(Cpu::on(self.threads.clone()), None, hierarchy, config);
        let on_gpu = self.gpu.clone().map(|gpu| upload(gpu, finest, hierarchy, config));
        self.engine = Some(match on_gpu {
            Some(Err(cause @ Error::Memory { .. })) if self.optional && !is_placed => {
                let engine = on_cpu()?;
                (self.gpu, self.reason) = (None, format!("the GPU is too small: {cause}"));
                engine
            }
            _ => on_gpu.unwrap_or_else(on_cpu)?,
        });
        self.optional = false;
        Ok(())
    }

    pub fn engine(&mut self) -> Result<&mut Box<dyn Engine>> {
        let lost =
            "the hierarchy was lost in an earlier failure; update the solver or build another";
        self.engine.as_mut().ok_or_else(|| Error::Resource(lost.into()))
    }
}
