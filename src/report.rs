//! What a solver tells of its setup and of a solve. The field names are the JSON keys.

use std::fmt;

use bytesize::ByteSize;
use serde::Serialize;

use crate::{Backend, Cycle, Krylov, Method, Precision, Smoother};

/// What setup built. Printing it shows the level table.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// The method in use; never `Auto`.
    pub method: Method,
    /// The Krylov method in use; never `Auto`.
    pub krylov: Krylov,
    /// The cycle in use.
    pub cycle: Cycle,
    /// What was chosen or left aside that you may not expect, and why, in words.
    pub notes: Vec<String>,
    /// The backend in use; never `Auto`.
    pub backend: Backend,
    /// The processor behind it, and why it was chosen, in words.
    pub backend_details: String,
    /// The number of processes that share the solver. The backend and the time are this rank's; the
    /// other fields describe all ranks.
    pub ranks: usize,
    /// The precision of the preconditioner.
    pub precision: Precision,
    /// Whether the matrix is symmetric, up to round-off.
    pub symmetric: bool,
    /// Whether the elements were guessed from the pattern.
    pub blocks_detected: bool,
    /// The dimension of the mesh, given or estimated, if the method needs it.
    pub dim: Option<usize>,
    /// The levels, from the finest down.
    pub levels: Vec<LevelSummary>,
    /// The number of coarse levels that are applied and not stored.
    pub matrix_free_levels: usize,
    /// The entries of all levels over those of the finest.
    pub operator_complexity: f64,
    /// The rows of all levels over those of the finest.
    pub grid_complexity: f64,
    /// The entries that one cycle reads, with no level matrix-free, over those of the finest.
    pub cycle_complexity: f64,
    /// The bytes that the backend holds for the solve, on the rank that holds most.
    pub memory_bytes: u64,
    /// The time from the CSR matrix to a solver that is ready to iterate.
    pub setup_seconds: f64,
}

/// One level of the hierarchy.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct LevelSummary {
    /// Its unknowns.
    pub rows: usize,
    /// The entries of its operator, whether or not that is stored.
    pub nonzeros: usize,
    /// Its elements or aggregates.
    pub blocks: usize,
    /// The unknowns of its smallest block.
    pub min_block_size: usize,
    /// The unknowns of its largest block.
    pub max_block_size: usize,
    /// The ranks that have rows of it.
    pub ranks: usize,
    /// The method that made the next level from it; none on the last.
    pub coarsening: Option<Method>,
    /// Its smoother; none if it is solved directly, or only changes the variables.
    pub smoother: Option<Smoother>,
}

/// How a solve went.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
#[must_use = "the solve may not have converged"]
pub struct Report {
    /// Whether the true residual is within the relative tolerance, or the absolute one.
    pub converged: bool,
    /// Why the iteration ended.
    pub status: Status,
    /// The number of iterations.
    pub iterations: usize,
    /// The true ‖b − Ax‖₂ / ‖b‖₂ of the returned `x`, in `f64` on the user's matrix.
    pub relative_residual: f64,
    /// The relative residual before the first iteration and after each, as the Krylov method
    /// knows it. The first and the last are true residuals.
    pub residual_history: Vec<f64>,
    /// The time of the solve, with the transfer of its vectors.
    pub solve_seconds: f64,
}

/// Why an iteration ended. After a failure, `x` is the iterate with the least residual, which may
/// be the initial guess. CG keeps its last at the limit, since that has the least error in energy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Status {
    /// The true residual is within the tolerance.
    Converged,
    /// The iterations ran out.
    IterationLimit,
    /// The true residual no longer falls.
    Stagnated,
    /// The Krylov method cannot go on, as CG on an indefinite matrix.
    Breakdown,
    /// The residual grew without bound.
    Diverged,
    /// The callback has ended it.
    Stopped,
    /// The matrix is singular, and the right-hand side has a part that no solution can give. `x`
    /// solves the system without that part.
    Inconsistent,
}

/// The state of a running solve.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// The number of the right-hand side, from 0.
    pub right_hand_side: usize,
    /// The iterations so far.
    pub iteration: usize,
    /// The Krylov method's estimate of the relative residual.
    pub relative_residual: f64,
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "backend  {} ({})", self.backend, self.backend_details)?;
        let symmetry = if self.symmetric { "symmetric" } else { "nonsymmetric" };
        write!(f, "matrix   {symmetry}")?;
        if let Some(dim) = self.dim {
            write!(f, ", {dim}D")?;
        }
        if self.blocks_detected {
            let sizes = size_range(self.levels[0].min_block_size, self.levels[0].max_block_size);
            write!(f, ", blocks of {sizes} detected from the pattern")?;
        }
        let Self { method, precision, krylov, .. } = self;
        let cycle = self.cycle.to_string().to_uppercase();
        writeln!(f, "\nmethod   {method} in {precision}, {cycle}-cycle, Krylov method {krylov}")?;
        self.notes.iter().try_for_each(|note| writeln!(f, "note     {note}"))?;

        write!(f, "\nlevel {:>11} {:>13} {:>10}  block size", "rows", "nonzeros", "blocks")?;
        writeln!(f, "{}  coarsening   smoother", if self.ranks > 1 { "  ranks" } else { "" })?;
        for (depth, level) in self.levels.iter().enumerate() {
            let LevelSummary { rows, nonzeros, blocks, coarsening, smoother, .. } = level;
            let sizes = size_range(level.min_block_size, level.max_block_size);
            write!(f, "{depth:>5} {rows:>11} {nonzeros:>13} {blocks:>10}  {sizes:>10}")?;
            if self.ranks > 1 {
                write!(f, "{:>7}", level.ranks)?;
            }
            write!(f, "  {:<11}", coarsening.map_or("-".into(), |method| method.to_string()))?;
            write!(f, "  {}", smoother.map_or("-".into(), |smoother| smoother.to_string()))?;
            let matrix_free = (1..=self.matrix_free_levels).contains(&depth);
            writeln!(f, "{}", if matrix_free { "  (matrix-free)" } else { "" })?;
        }
        writeln!(
            f,
            "\noperator complexity {:.2}, grid complexity {:.2}, cycle complexity {:.2}",
            self.operator_complexity, self.grid_complexity, self.cycle_complexity
        )?;
        write!(f, "memory {}, setup {:.3} s", ByteSize(self.memory_bytes), self.setup_seconds)
    }
}

/// Block sizes as text, such as `8` or `3-9`.
pub(crate) fn size_range(min: usize, max: usize) -> String {
    if min == max { min.to_string() } else { format!("{min}-{max}") }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { iterations, relative_residual, solve_seconds, .. } = self;
        let verdict = if self.converged { "converged in" } else { "not converged after" };
        let plural = if *iterations == 1 { "" } else { "s" };
        write!(
            f,
            "{verdict} {iterations} iteration{plural}, relative residual {relative_residual:.2e}, \
             solve {solve_seconds:.3} s"
        )?;
        if self.converged { Ok(()) } else { write!(f, "\n{}", self.status) }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Converged => "the residual is within the tolerance",
            Self::IterationLimit => "the iteration limit was reached",
            Self::Stagnated => {
                "the residual no longer falls: the tolerance is below the accuracy that round-off allows, the \
                 system has no solution, or GMRES restarts too soon"
            }
            Self::Breakdown => {
                "the Krylov method broke down: the matrix is singular or, under CG, it or the \
                 cycle is indefinite, as with too small a penalty; GMRES can bear that"
            }
            Self::Stopped => "the callback has stopped the solve",
            Self::Diverged => "the iteration diverged, so its best iterate is returned",
            Self::Inconsistent => {
                "the right-hand side is inconsistent: the matrix is singular, and no solution gives \
                 the part that is left as the residual. Sources and boundary fluxes must balance"
            }
        })
    }
}
