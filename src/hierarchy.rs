//! What setup hands to a backend. The values of a matrix here may be on that backend already.

use std::sync::Arc;

use crate::matrix::{Arrangement, Grouping, Lu, Matrix, Patches, SparseFactors, Splitting};
use crate::operator::Callback;
use crate::{Cycle, Krylov, Method, Precision, Smoother};

/// The levels of a multigrid method.
pub struct Hierarchy {
    /// From the finest down. The last one, and no other, has no transfer.
    pub levels: Vec<Level>,
    /// Whether the finest level is symmetric, and with it each level that has factors.
    pub symmetric: bool,
    /// Whether the inverse of the last level shows that the matrix is singular, or nearly so.
    pub is_near_singular: bool,
    pub iteration: Iteration,
    /// Choices that the user may not expect, in words.
    pub notes: Vec<String>,
    /// The order and scale in which the cycle works, if those are not the user's. The finest level
    /// then has Gauss-Seidel's splitting, and the cycle does not use its operator.
    pub arrangement: Option<Arc<Arrangement>>,
    /// The caller's product, which a backend calls in place of holding the finest operator. That
    /// level is then relaxed without its entries.
    pub callback: Option<Callback>,
    pub original: Option<Original>,
    /// The diagonal weights of the scaled residual, if the solve is to check that.
    pub row_weights: Option<Matrix>,
    /// The user's order of the unknowns, if that is not the order of all matrices here.
    pub grouping: Option<Grouping>,
    /// Orthonormal vectors that the user's matrix maps to zero.
    pub null_space: Vec<Vec<f64>>,
}

/// How a hierarchy is held and iterated with.
#[derive(Clone, Copy)]
pub struct Iteration {
    /// The Krylov method, which is never `Auto`.
    pub krylov: Krylov,
    pub restart: usize,
    /// The number of recent solutions that initial guesses are made of.
    pub history: usize,
    pub precision: Precision,
    pub cycle: Cycle,
    pub full_multigrid: bool,
    pub matrix_free_levels: usize,
}

/// The user's matrix, where the finest level is a preconditioning matrix that differs from it.
#[derive(Clone)]
pub struct Original {
    pub matrix: Matrix,
    pub symmetric: bool,
    /// How it was reduced to one class of its unknowns, if it is a saddle point.
    pub reduction: Option<Reduction>,
    /// The block-diagonal matrix by which it was then multiplied from the left.
    pub row_scale: Option<Matrix>,
    /// Whether that weights some neighbouring rows very differently.
    pub is_steep: bool,
    /// Whether the finest level differs from it only by round-off: that of `f32`, or of its own assembly.
    pub is_rounded: bool,
}

/// How a cycle `M` on the *kept* unknowns `K` of a saddle point serves the *eliminated* ones `E` too:
///
/// ```text
/// t = W r_E,    z_K = M (r_K - A_KE t),    z_E = t - W A_EK z_K
/// ```
#[derive(Clone)]
pub struct Reduction<M = Matrix> {
    /// The matrices that pick `K` and `E` from all unknowns, and their transposes.
    pub picks: [M; 2],
    pub places: [M; 2],
    /// `W`, which is block-diagonal.
    pub inverse: M,
    /// `A_KE`.
    pub coupling: M,
    /// `W A_EK`. Without it, `z_E = t`.
    pub back: Option<M>,
}

impl Original {
    /// The user's `matrix`, with no difference yet.
    pub fn of(matrix: &Matrix, symmetric: bool) -> Self {
        let (reduction, row_scale, is_steep, is_rounded) = Default::default();
        Self { matrix: matrix.clone(), symmetric, reduction, row_scale, is_steep, is_rounded }
    }
}

/// A level, with its smoother and its transfer to the next.
pub struct Level {
    /// `A`.
    pub operator: Matrix,
    pub relaxation: Relaxation,
    /// The sweeps before the coarse correction.
    pub pre: Vec<Sweep>,
    /// The sweeps after the coarse correction.
    pub post: Vec<Sweep>,
    pub transfer: Option<Transfer>,
    /// The method that made the transfer and the smoother that made the sweeps, for the summary.
    pub coarsening: Option<Method>,
    pub smoother: Option<Smoother>,
}

/// The maps between a level and the next.
#[derive(Clone)]
pub struct Transfer {
    pub prolongation: Matrix,
    /// `None` where the prolongation is applied transposed instead.
    pub restriction: Option<Matrix>,
    /// Present where both maps can be applied without being stored.
    pub factors: Option<Factors>,
}

/// The prolongation as `T = (I - ωD⁻¹A) P`. The restriction is `Tᵀ`, and the next level `TᵀAT`.
#[derive(Clone)]
pub struct Factors {
    /// `P`, with one block in each block row: block-diagonal over the aggregates.
    pub tentative: Matrix,
    /// `ω`.
    pub damping: f64,
}

/// What the sweeps of a level are made with.
pub enum Relaxation {
    /// Nothing: the level only changes variables, and has no sweeps.
    None,
    /// No sweeps, but an exact solve by this dense inverse. One product suits a GPU better than
    /// two triangular solves.
    Inverse(Matrix),
    /// No sweeps, but an exact solve by sparse factors.
    Factorised(SparseFactors),
    /// No sweeps, but an exact solve on the host.
    Lu(Arc<Lu>),
    /// No sweeps, but a rough solve by these diagonal blocks, which the backend inverts.
    Diagonal(Matrix),
    /// `x += ωD⁻¹(b - A x)`. Chebyshev's polynomials are such sweeps with several `ω`.
    Jacobi {
        /// `D⁻¹`.
        inverse: Matrix,
        /// In place of `A`, where only some rows are relaxed: those rows. `inverse` is zero in
        /// the others.
        rows: Option<Matrix>,
    },
    /// With `A = L + D + U`, `x = (D + L)⁻¹(b - U x)` forward and `(D + U)⁻¹(b - L x)` backward.
    /// The interfaces complete those two substitutions with the new values of other ranks.
    GaussSeidel(Splitting, Option<Box<[Interface; 2]>>),
    /// `x += M⁻¹(b - A x)`, where `M` is the product of incomplete factors.
    Ilu(SparseFactors),
    /// Multiplicative Schwarz on the patches within a rank, and then on those at its interface.
    Patches(Box<Patches>, Option<Box<Interface>>),
}

/// The patches that must wait for other ranks. Their owner fetches the residual of their elements,
/// relaxes them as a system of their own, and sends the correction back.
pub struct Interface<M = Matrix, P = Patches> {
    /// `G`, which picks their unknowns from all ranks. Gauss-Seidel has used `b` already.
    pub gather: Option<M>,
    /// `Gᵀ`.
    pub scatter: M,
    /// `G A`; for Gauss-Seidel, only the couplings that its substitution has left out.
    pub rows: M,
    /// `G A Gᵀ`, of which `patches` are the patches.
    pub matrix: M,
    pub patches: P,
}

/// One step of a smoother.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sweep {
    /// All unknowns at once, with this `ω`.
    Weighted(f64),
    Forward,
    Backward,
}

impl Transfer {
    /// Two matrices that are both stored.
    pub fn stored(prolongation: Matrix, restriction: Matrix) -> Self {
        Self { prolongation, restriction: Some(restriction), factors: None }
    }
}

impl Hierarchy {
    /// The user's matrix.
    pub fn system(&self) -> &Matrix {
        self.original.as_ref().map_or(self.finest(), |original| &original.matrix)
    }

    pub fn reduction(&self) -> Option<&Reduction> {
        self.original.as_ref()?.reduction.as_ref()
    }

    pub fn is_system_symmetric(&self) -> bool {
        self.original.as_ref().map_or(self.symmetric, |original| original.symmetric)
    }

    /// The bytes of the factors that stay on the host.
    pub fn host_bytes(&self) -> u64 {
        match self.levels.last().map(|last| &last.relaxation) {
            Some(Relaxation::Lu(factors)) => factors.bytes,
            _ => 0,
        }
    }

    /// Whether all that depends on the values of the matrix has been formed on a device.
    pub fn is_remote(&self) -> bool {
        self.levels.iter().all(|Level { operator, relaxation, .. }| {
            let inverse = match relaxation {
                Relaxation::Inverse(inverse) | Relaxation::Jacobi { inverse, rows: None } => {
                    inverse
                }
                Relaxation::Factorised(sparse) | Relaxation::Ilu(sparse) => &sparse.factors[1],
                Relaxation::GaussSeidel(parts, _) => &parts.inverse,
                Relaxation::Patches(patches, _) => &patches.factors[1],
                _ => return false,
            };
            operator.off_diagonal.is_none() && operator.remote().and(inverse.remote()).is_some()
        })
    }

    pub fn finest(&self) -> &Matrix {
        &self.levels[0].operator
    }

    /// The most coarse levels that can be matrix-free. Each needs a factored transfer above it, and
    /// both levels must be relaxed without their entries. A callback or a distributed matrix cannot
    /// be applied transposed, so it must be symmetric.
    pub fn factored_levels(&self) -> usize {
        if (self.callback.is_some() || self.finest().off_diagonal.is_some()) && !self.symmetric {
            return 0;
        }
        let is_jacobi = |level: &Level| matches!(level.relaxation, Relaxation::Jacobi { .. });
        let pairs = self.levels.iter().zip(&self.levels[1..]);
        let possible = |(fine, coarse): &(&Level, &Level)| {
            fine.factors().is_some() && is_jacobi(fine) && (is_jacobi(coarse) || coarse.is_direct())
        };
        pairs.take_while(possible).count()
    }
}

impl Level {
    /// A level with no sweeps and no transfer.
    pub fn unswept(relaxation: Relaxation, operator: Matrix) -> Self {
        let (pre, post, transfer, coarsening, smoother) = Default::default();
        Self { operator, relaxation, pre, post, transfer, coarsening, smoother }
    }

    /// The factors of the transfer, if it has any.
    pub fn factors(&self) -> Option<&Factors> {
        self.transfer.as_ref()?.factors.as_ref()
    }

    /// Whether the next level is this one on fewer ranks.
    pub fn is_gathered(&self) -> bool {
        self.operator.off_diagonal.is_some() && matches!(self.relaxation, Relaxation::None)
    }

    /// Whether the level is solved without sweeps.
    pub fn is_direct(&self) -> bool {
        matches!(
            self.relaxation,
            Relaxation::Inverse(_)
                | Relaxation::Factorised(_)
                | Relaxation::Lu(_)
                | Relaxation::Diagonal(_)
        )
    }
}
