//! Where a solver runs: its threads, and its GPU if it has one.

use super::engine::{Engine, upload};
use crate::backend::cpu::Cpu;
use crate::backend::cuda::Cuda;
use crate::backend::{self, Backend as _, Storage};
use crate::error::require;
use crate::hierarchy::Hierarchy;
use crate::matrix::Matrix;
use crate::operator::Callback;
use crate::parallel::Threads;
use crate::setup::{Apply, Room};
use crate::{Backend, Config, Error, Ranks, Result};

/// The user's matrix on a GPU.
pub type Preloaded = <Cuda as Storage>::Matrix<f64>;

#[derive(Clone)]
pub struct Machine {
    pub ranks: Ranks,
    pub threads: Threads,
    pub gpu: Option<Cuda>,
    /// Why that was chosen, or why there is none.
    pub reason: String,
    /// Whether the CPU may take over from a GPU that is too small.
    optional: bool,
}

/// A hierarchy on its backend.
pub struct Placed {
    pub engine: Box<dyn Engine>,
    pub backend: Backend,
    pub details: String,
}

impl Machine {
    pub fn new(config: &Config, ranks: &Ranks) -> Result<Self> {
        let (place, backend) = (ranks.place(), config.backend.unwrap_or(Backend::Auto));
        let threads = Threads::new(config.threads.or(place.map(|own| own.cores)))?;
        let open = || match (config.device, place) {
            (None, Some(own)) => Cuda::open_for(own.on_node),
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
        Ok(Self { ranks: ranks.clone(), threads, gpu, reason, optional })
    }

    /// From now on hierarchies go where this one went, since the caller may count on that.
    pub fn settle(&mut self, placed: &Placed) {
        self.optional = false;
        if placed.backend == Backend::Cpu
            && let Some((_, reason)) = self.gpu.take().and(placed.details.split_once("; "))
        {
            self.reason = reason.into();
        }
    }

    /// The GPU, with the bytes that setup may use there while the backend holds `held` of an
    /// earlier hierarchy.
    pub fn room(&self, config: &Config, held: u64) -> Result<Option<Room<'_>>> {
        let Some(gpu) = &self.gpu else { return Ok(None) };
        let limit = config.memory_limit.map(|limit| limit.saturating_sub(held));
        let bytes = gpu.free_bytes()?.into_iter().chain(limit).min().unwrap_or(0);
        Ok(Some(Room { gpu, bytes }))
    }

    /// Uploads to the GPU if there is one.
    pub fn place(
        &self,
        finest: Option<Preloaded>,
        hierarchy: &Hierarchy,
        config: &Config,
    ) -> Result<Placed> {
        let mut reason = self.reason.clone();
        if let Some(gpu) = &self.gpu {
            let details = format!("{}; {reason}", gpu.describe());
            match upload(gpu.clone(), finest, hierarchy, config) {
                Err(cause @ Error::Memory { .. }) if self.optional => {
                    reason = format!("the GPU is too small: {cause}");
                }
                engine => return Ok(Placed { engine: engine?, backend: Backend::Cuda, details }),
            }
        }
        let cpu = Cpu::on(self.threads.clone());
        let details = format!("{}; {reason}", cpu.describe());
        Ok(Placed { engine: upload(cpu, None, hierarchy, config)?, backend: Backend::Cpu, details })
    }

    /// Gives `work` the caller's product on host vectors of this length.
    pub fn with_product<R>(
        &self,
        callback: &Callback,
        rows: usize,
        work: impl FnOnce(Apply) -> Result<R>,
    ) -> Result<R> {
        let Some(gpu) = &self.gpu else { return work(&mut |x, y| callback.on_host(x, y)) };
        let (mut own_x, mut own_y) = (gpu.vector(rows)?, gpu.vector(rows)?);
        work(&mut |x, y| {
            gpu.write(x, &mut own_x)?;
            gpu.combine(0.0, &mut own_y, [(f64::NAN, &own_x)])?;
            backend::Backend::call(gpu, callback, &own_x, &mut own_y)?;
            gpu.read(&own_y, y)
        })
    }
}

/// Runs `setup`, and meanwhile uploads the user's matrix, which is most of a solver. Where the rest
/// may not fit beside it, nothing is uploaded.
pub fn preload<R>(
    room: Option<Room>,
    matrix: &Matrix,
    setup: impl FnOnce() -> Result<R>,
) -> Result<(Option<Preloaded>, R)> {
    const SHARE: u64 = 8;
    let fits = |own: &Room| {
        matrix.rows() > 0 && own.bytes / SHARE >= Cuda::matrix_bytes::<f64>(&matrix.into()) as u64
    };
    let Some(Room { gpu, .. }) = room.filter(fits) else { return Ok((None, setup()?)) };
    let mut upload = None;
    let built = rayon::in_place_scope(|scope| {
        scope.spawn(|_| upload = Some(gpu.matrix(matrix)));
        setup()
    })?;
    Ok((upload.transpose()?, built))
}
