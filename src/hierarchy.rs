//! What setup hands to a backend: plain host data.

use crate::matrix::Matrix;

/// The levels of a multigrid method, from the finest down.
pub struct Hierarchy {
    /// The levels that are smoothed and have a coarser one.
    pub levels: Vec<Level>,
    /// The last level.
    pub coarsest: Coarsest,
    /// Whether the operators are symmetric.
    pub symmetric: bool,
}

/// A level with its way to the next.
pub struct Level {
    /// `A`.
    pub operator: Matrix,
    /// Its smoother.
    pub smoother: Jacobi,
    /// `P`, with one block in each block row: block-diagonal over the aggregates.
    pub tentative: Matrix,
    /// `T = (I - ωD⁻¹A) P`.
    pub prolongation: Matrix,
    /// `Tᵀ`.
    pub restriction: Matrix,
}

/// Damped block Jacobi: `x ← x + ωD⁻¹(b - Ax)`.
pub struct Jacobi<M = Matrix> {
    /// `D⁻¹`.
    pub inverse: M,
    /// `ω`.
    pub damping: f64,
}

/// The last level.
pub struct Coarsest {
    /// `A`.
    pub operator: Matrix,
    /// How it is solved.
    pub solver: CoarsestSolver,
}

/// How the last level is solved.
pub enum CoarsestSolver {
    /// Exactly, by this dense inverse. One product suits a GPU better than two triangular solves.
    Inverse(Matrix),
    /// Roughly, by these diagonal blocks, which the backend inverts.
    Diagonal(Matrix),
}

impl Hierarchy {
    /// The operator of each level, the coarsest included.
    pub fn operators(&self) -> impl Iterator<Item = &Matrix> {
        self.levels.iter().map(|level| &level.operator).chain([&self.coarsest.operator])
    }

    /// The user's matrix.
    pub fn finest(&self) -> &Matrix {
        self.levels.first().map_or(&self.coarsest.operator, |level| &level.operator)
    }
}
