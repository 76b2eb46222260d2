//! The V-cycle.

use std::mem::swap;

use super::Plan;
use super::levels::{Levels, Scratch};
use crate::Result;
use crate::backend::{Addend, Backend, Storage};
use crate::hierarchy::{CoarsestSolver, Hierarchy};
use crate::real::Real;

/// A V-cycle in the precision `T`, with all the vectors that it works in.
pub struct Cycle<B: Storage, T: Real> {
    operators: Operators<B, T>,
    vectors: Vec<Vectors<B::Vector<T>>>,
    work: Vec<Scratch<B::Vector<T>>>,
}

struct Operators<B: Storage, T: Real> {
    levels: Levels<B, T>,
    coarsest_inverse: B::Matrix<T>,
    pre_sweeps: usize,
    post_sweeps: usize,
}

struct Vectors<V> {
    spare: V,
    coarse_b: V,
    coarse_x: V,
}

impl<B: Storage, T: Real> Cycle<B, T> {
    /// Uploads a hierarchy. `finest` gives its first operator.
    pub fn upload(
        storage: &B,
        hierarchy: &Hierarchy,
        finest: impl Fn() -> Result<B::Matrix<T>>,
        plan: &Plan,
    ) -> Result<Self> {
        let (levels, work) = Levels::upload(storage, hierarchy, finest, plan.matrix_free_levels)?;
        let coarsest_inverse = match &hierarchy.coarsest.solver {
            CoarsestSolver::Inverse(inverse) => storage.matrix(inverse)?,
            CoarsestSolver::Diagonal(blocks) => storage.inverse(blocks)?,
        };
        let vectors = hierarchy.levels.iter().map(|level| {
            Ok(Vectors {
                spare: storage.vector(level.operator.rows())?,
                coarse_b: storage.vector(level.restriction.rows())?,
                coarse_x: storage.vector(level.restriction.rows())?,
            })
        });
        let Plan { pre_sweeps, post_sweeps, .. } = *plan;
        let operators = Operators { levels, coarsest_inverse, pre_sweeps, post_sweeps };
        Ok(Self { operators, vectors: vectors.collect::<Result<_>>()?, work })
    }
}

impl<B: Backend, T: Real> Cycle<B, T> {
    /// Sets `x` to one cycle on `A x = b` from zero.
    pub fn apply(&mut self, backend: &B, b: &B::Vector<T>, x: &mut B::Vector<T>) -> Result<()> {
        self.operators.descend(backend, 0, &mut self.vectors, &mut self.work, b, x)
    }
}

impl<B: Backend, T: Real> Operators<B, T> {
    /// Reads `A` once for each sweep but the first, and once for the residual.
    fn descend(
        &self,
        backend: &B,
        depth: usize,
        vectors: &mut [Vectors<B::Vector<T>>],
        work: &mut [Scratch<B::Vector<T>>],
        b: &B::Vector<T>,
        x: &mut B::Vector<T>,
    ) -> Result<()> {
        let (Some(level), [Vectors { spare, coarse_b, coarse_x }, below @ ..]) =
            (self.levels.at(backend, depth), vectors)
        else {
            return backend.multiply(1.0, &self.coarsest_inverse, b, Addend::Zero, x);
        };
        // Sweeps go back and forth between two vectors. Start so that the last one lands in x.
        let swaps = self.pre_sweeps.saturating_sub(1) + self.post_sweeps;
        let (mut x, mut spare) = if swaps.is_multiple_of(2) { (x, spare) } else { (spare, x) };

        match self.pre_sweeps {
            0 => backend.combine(0.0, x, [])?,
            _ => level.first_sweep(b, x)?,
        }
        for _ in 1..self.pre_sweeps {
            level.sweep(work, Some(b), x, spare)?;
            swap(&mut x, &mut spare);
        }
        level.residual(work, b, x, spare)?;
        level.restrict(work, spare, coarse_b)?;
        self.descend(backend, depth + 1, below, work, coarse_b, coarse_x)?;
        level.prolong(work, coarse_x, x)?;
        for _ in 0..self.post_sweeps {
            level.sweep(work, Some(b), x, spare)?;
            swap(&mut x, &mut spare);
        }
        Ok(())
    }
}
