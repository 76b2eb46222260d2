//! The public solver: setup, the choice of a backend, and the upload.

use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use crate::backend;
use crate::backend::cpu::Cpu;
use crate::backend::cuda::Cuda;
use crate::error::{refuse, require};
use crate::hierarchy::{Hierarchy, Level};
use crate::matrix::{Hints, Matrix};
use crate::parallel::Threads;
use crate::setup::Setup;
use crate::solve::{Outcome, Plan, Workspace, cycle_entries};
use crate::{
    Backend, Config, CsrMatrix, Elements, Error, LevelSummary, Method, Progress, Report, Result,
    Smoother, Status, Summary, setup,
};

/// A multigrid solver for one matrix. Build it once, then solve with as many right-hand sides as
/// you like. Printing it shows its level table.
pub struct Solver {
    engine: Box<dyn Engine>,
    threads: Threads,
    summary: Summary,
    /// For each block of each level that aggregates whole blocks, its block on the next.
    aggregates: Vec<Vec<u32>>,
}

impl Solver {
    /// Builds the hierarchy on the CPU and uploads it to the backend.
    ///
    /// # Errors
    ///
    /// If the elements do not fit the matrix, a diagonal block is singular, a parameter is out of
    /// range, the backend that was asked for cannot be used, or the solver does not fit in memory.
    pub fn new(matrix: &CsrMatrix, elements: &Elements, config: &Config) -> Result<Self> {
        let in_blocks = || Ok(Matrix::from_csr(matrix, &Arc::new(elements.partition(matrix)?)));
        let mut solver = Self::from_blocks(in_blocks, matrix.nonzeros(), &elements.hints, config)?;
        solver.summary.blocks_detected = elements.is_detected();
        Ok(solver)
    }

    /// `matrix` is called on the solver's threads, as part of the setup.
    pub(crate) fn from_blocks(
        matrix: impl FnOnce() -> Result<Matrix> + Send,
        nonzeros: usize,
        hints: &Hints,
        config: &Config,
    ) -> Result<Self> {
        let start = Instant::now();
        config.check()?;
        let threads = Threads::new(config.threads)?;
        // A missing device is reported before the setup, which may take long.
        let (gpu, reason) = find_gpu(config)?;

        let (engine, mut summary, aggregates) = threads.run(|| -> Result<_> {
            let Setup { hierarchy, labels, method, dimension, notes } =
                setup::build(matrix()?, hints, config, gpu.is_some())?;
            log::info!("uploading the hierarchy");
            let Placed { engine, plan, memory_bytes, backend, backend_details } =
                place(gpu, reason, &hierarchy, config)?;
            let levels = level_summaries(nonzeros, &hierarchy, &labels);
            let complexity = |size: fn(&LevelSummary) -> usize| {
                levels.iter().map(size).sum::<usize>() as f64 / size(&levels[0]).max(1) as f64
            };
            let summary = Summary {
                method,
                krylov: plan.krylov,
                cycle: plan.cycle,
                notes,
                backend,
                backend_details,
                precision: plan.precision,
                symmetric: hierarchy.symmetric,
                blocks_detected: false,
                dim: dimension,
                operator_complexity: complexity(|level| level.nonzeros),
                grid_complexity: complexity(|level| level.rows),
                cycle_complexity: cycle_entries(&hierarchy.levels, plan.cycle, true)
                    / nonzeros.max(1) as f64,
                levels,
                matrix_free_levels: plan.matrix_free_levels,
                memory_bytes,
                setup_seconds: 0.0,
            };
            let factors = hierarchy.levels.iter().map_while(|level| level.factors());
            let aggregates = factors.map(|factors| factors.tentative.pattern.blocks.items.clone());
            Ok((engine, summary, aggregates.collect()))
        })?;
        summary.setup_seconds = start.elapsed().as_secs_f64();
        Ok(Self { engine, threads, summary, aggregates })
    }

    /// Solves `A x = b`. On entry `x` is the initial guess.
    ///
    /// # Errors
    ///
    /// If a vector has the wrong length or an entry that is not finite, if the solution is
    /// outside the range of `f64`, or if the device fails. A solve that does not converge is no
    /// error: see [`Report::converged`].
    pub fn solve(&mut self, b: &[f64], x: &mut [f64]) -> Result<Report> {
        self.solve_observed(b, x, |_| {})
    }

    /// [`Solver::solve`], with a call of `observer` after each iteration.
    ///
    /// # Errors
    ///
    /// As for [`Solver::solve`].
    pub fn solve_observed(
        &mut self,
        b: &[f64],
        x: &mut [f64],
        mut observer: impl FnMut(Progress) + Send,
    ) -> Result<Report> {
        let start = Instant::now();
        self.check_input("right-hand side", b)?;
        self.check_input("initial guess", x)?;
        let Outcome { status, history } =
            self.threads.run(|| self.engine.solve(b, x, &mut observer))?;
        let iterations = history.len() - 1;
        Ok(Report {
            converged: status == Status::Converged,
            status,
            iterations,
            relative_residual: history[iterations],
            residual_history: history,
            solve_seconds: start.elapsed().as_secs_f64(),
        })
    }

    /// Applies the preconditioner: sets `z` to one cycle on `A z = r` from zero. This is linear in
    /// `r`, and symmetric if the matrix is and [`Krylov::Cg`](crate::Krylov::Cg) would be allowed.
    ///
    /// # Errors
    ///
    /// If a vector has the wrong length, `r` has an entry that is not finite, or the device fails.
    pub fn precondition(&mut self, r: &[f64], z: &mut [f64]) -> Result<()> {
        self.check_input("residual", r)?;
        self.check_length("output", z)?;
        self.threads.run(|| self.engine.precondition(r, z))
    }

    /// What setup built.
    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// For each level from the first coarse one on, the aggregate that holds each element. The list
    /// ends at the first level that is not made of whole elements.
    pub fn aggregates(&self) -> Vec<Vec<u32>> {
        let mut levels: Vec<Vec<u32>> = self.aggregates.iter().take(1).cloned().collect();
        for (finer, parents) in self.aggregates.iter().skip(1).enumerate() {
            levels.push(levels[finer].iter().map(|&block| parents[block as usize]).collect());
        }
        levels
    }

    fn check_length(&self, name: &str, vector: &[f64]) -> Result<()> {
        let (length, rows) = (vector.len(), self.summary.levels[0].rows);
        require!(length == rows, "the {name} has {length} entries, but the matrix has {rows} rows");
        Ok(())
    }

    fn check_input(&self, name: &str, vector: &[f64]) -> Result<()> {
        self.check_length(name, vector)?;
        if let Some(index) = vector.iter().position(|entry| !entry.is_finite()) {
            refuse!("entry {index} of the {name} is {}", vector[index]);
        }
        Ok(())
    }
}

impl fmt::Display for Solver {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.summary.fmt(f)
    }
}

impl fmt::Debug for Solver {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Solver").field("summary", &self.summary).finish_non_exhaustive()
    }
}

/// The GPU to use, if any, and the reason.
fn find_gpu(config: &Config) -> Result<(Option<Cuda>, String)> {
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

/// A hierarchy on its backend.
struct Placed {
    engine: Box<dyn Engine>,
    plan: Plan,
    memory_bytes: u64,
    backend: Backend,
    backend_details: String,
}

/// Uploads to the GPU if there is one. Where nobody asked for it and it is too small, the CPU serves.
fn place(
    gpu: Option<Cuda>,
    mut reason: String,
    hierarchy: &Hierarchy,
    config: &Config,
) -> Result<Placed> {
    if let Some(gpu) = gpu {
        let optional = config.backend != Some(Backend::Cuda) && config.memory_limit.is_none();
        let details = format!("{}; {reason}", gpu.describe());
        match upload(gpu, Backend::Cuda, details, hierarchy, config) {
            Err(cause @ Error::Memory { .. }) if optional => {
                reason = format!("the GPU is too small: {cause}")
            }
            placed => return placed,
        }
    }
    let cpu = Cpu::detect();
    let details = format!("{}; {reason}", cpu.describe());
    upload(cpu, Backend::Cpu, details, hierarchy, config)
}

fn level_summaries(
    nonzeros: usize,
    hierarchy: &Hierarchy,
    labels: &[(Option<Method>, Option<Smoother>)],
) -> Vec<LevelSummary> {
    let levels = hierarchy.levels.iter().zip(labels).enumerate();
    let levels = levels.map(|(depth, (Level { operator, .. }, &(coarsening, smoother)))| {
        let blocks = &operator.pattern.rows;
        LevelSummary {
            rows: operator.rows(),
            nonzeros: if depth == 0 { nonzeros } else { operator.nonzeros() },
            blocks: blocks.count(),
            min_block_size: blocks.min_size(),
            max_block_size: blocks.max_size(),
            coarsening,
            smoother,
        }
    });
    levels.collect()
}

/// A workspace on some backend.
trait Engine: Send {
    fn solve(
        &mut self,
        b: &[f64],
        x: &mut [f64],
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
    own: B,
    backend: Backend,
    backend_details: String,
    hierarchy: &Hierarchy,
    config: &Config,
) -> Result<Placed> {
    let (plan, memory_bytes) = Plan::new(config, hierarchy)?.fit(&own, hierarchy, config)?;
    let workspace = Workspace::upload(&own, hierarchy, &plan)?;
    let engine = Box::new(Loaded { workspace, backend: own, plan });
    Ok(Placed { engine, plan, memory_bytes, backend, backend_details })
}

impl<B: backend::Backend> Engine for Loaded<B> {
    fn solve(
        &mut self,
        b: &[f64],
        x: &mut [f64],
        observer: &mut dyn FnMut(Progress),
    ) -> Result<Outcome> {
        self.workspace.solve(&self.backend, &self.plan, b, x, observer)
    }

    fn precondition(&mut self, r: &[f64], z: &mut [f64]) -> Result<()> {
        self.workspace.precondition(&self.backend, r, z)
    }
}
