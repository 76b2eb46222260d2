//! The V-, W- and F-cycles, and full multigrid.

use std::mem::take;

use super::levels::{Level, OnLevel, Scratch, Work};
use super::linear::Linear;
use super::smoother::Smoother;
use super::sweeps::Iterate;
use crate::backend::{Addend, Backend, Storage};
use crate::hierarchy::{Hierarchy, Iteration, Sweep};
use crate::real::Real;
use crate::{Cycle, Result};

/// A hierarchy in the precision `T`, with all the vectors that its cycles work in.
pub struct Multigrid<B: Storage, T: Real> {
    levels: Vec<Level<B, T>>,
    vectors: Vec<Vectors<B::Vector<T>>>,
    work: Vec<Scratch<B::Vector<T>>>,
    cycle: Cycle,
}

struct Vectors<V> {
    spare: V,
    smoother: Vec<V>,
    /// The right-hand side and the solution of the next level, if there is one.
    coarse: Option<[V; 2]>,
}

/// What is applied to a residual.
#[derive(Clone, Copy)]
pub enum Application {
    Cycle,
    FullMultigrid,
}

impl Cycle {
    /// The cycle that follows this one on the next level, if any does.
    pub(super) fn second_visit(self) -> Option<Self> {
        match self {
            Self::V => None,
            Self::W => Some(Self::W),
            Self::F => Some(Self::V),
        }
    }
}

impl<B: Storage, T: Real> Multigrid<B, T> {
    /// Uploads a hierarchy. `finest` gives its first operator, which the caller may hold already.
    pub fn upload(
        storage: &B,
        hierarchy: &Hierarchy,
        finest: impl Fn() -> Result<Linear<B, T>>,
        iteration: &Iteration,
    ) -> Result<Self> {
        let (mut levels, mut vectors, mut work) = (Vec::new(), Vec::new(), Vec::new());
        for (depth, host) in hierarchy.levels.iter().enumerate() {
            let operator = || match depth {
                0 => finest(),
                _ => storage.matrix(&host.operator).map(Linear::Stored),
            };
            let (level, for_smoother) =
                Level::upload(storage, (hierarchy, depth), iteration, operator)?;
            levels.push(level);

            let (rows, mut coarse) = (host.operator.rows(), None);
            if let Some(next) = hierarchy.levels.get(depth + 1).map(|next| next.operator.rows()) {
                coarse = Some([storage.vector(next)?, storage.vector(next)?]);
                if depth < iteration.matrix_free_levels {
                    let fine = [storage.vector(rows)?, storage.vector(rows)?];
                    work.push(Scratch { fine, coarse: storage.vector(next)? });
                }
            }
            let spare = storage.vector(if host.is_direct() { 0 } else { rows })?;
            vectors.push(Vectors { spare, smoother: for_smoother, coarse });
        }
        Ok(Self { levels, vectors, work, cycle: iteration.cycle })
    }

    pub fn damp_finest(&mut self, factor: f64) {
        let Level { pre, post, .. } = &mut self.levels[0];
        for sweep in pre.iter_mut().chain(post) {
            if let Sweep::Weighted(weight) = sweep {
                *weight *= factor;
            }
        }
    }
}

impl<B: Backend, T: Real> Multigrid<B, T> {
    /// Sets `x` to an approximate solution of `A x = b`, from zero.
    pub fn apply(
        &mut self,
        backend: &B,
        application: Application,
        b: &B::Vector<T>,
        x: &mut B::Vector<T>,
    ) -> Result<()> {
        let finest = OnLevel { backend, levels: &self.levels, depth: 0 };
        let (cycle, vectors, work) = (self.cycle, &mut self.vectors, &mut self.work);
        match application {
            Application::Cycle => finest.cycle(cycle, true, vectors, work, b, x),
            Application::FullMultigrid => finest.full_multigrid(cycle, vectors, work, b, x),
        }
    }

    /// All its vectors, if a cycle can run on batches in their place.
    pub fn batchable_vectors(&mut self) -> Option<impl Iterator<Item = &mut B::Vector<T>>> {
        let suits = |level: &Level<B, T>| match &level.smoother {
            Smoother::Lu(..) | Smoother::Patches(..) => false,
            Smoother::GaussSeidel(parts, _)
            | Smoother::Ilu(parts, _)
            | Smoother::Factorised(parts, _) => {
                B::suits_batches(&parts.lower) && B::suits_batches(&parts.upper)
            }
            _ => true,
        };
        (self.work.is_empty() && self.levels.iter().all(suits)).then(|| {
            self.vectors.iter_mut().flat_map(|Vectors { spare, smoother, coarse }| {
                smoother.iter_mut().chain([spare]).chain(coarse.iter_mut().flatten())
            })
        })
    }

    /// Whether a cycle waits for the host, and so cannot be recorded.
    pub fn visits_host(&self) -> bool {
        self.levels.iter().any(|level| matches!(level.smoother, Smoother::Lu(..)))
    }

    /// Whether [`Multigrid::product`] may follow a cycle, which may be `arranged`.
    pub fn has_product(&self, arranged: bool) -> bool {
        let Level { smoother, pre, post, .. } = &self.levels[0];
        let ends_in_a_sweep = !post.is_empty() || self.levels.len() == 1 && !pre.is_empty();
        matches!(smoother, Smoother::Ilu(..))
            || matches!(smoother, Smoother::GaussSeidel(..)) && arranged && ends_in_a_sweep
    }

    /// Turns the `b` of the last cycle into `A x`. A last sweep of Gauss-Seidel has solved
    /// `(D + U) x = s`, or the same with `L`, so only the other triangle is read.
    pub fn product(&self, backend: &B, x: &B::Vector<T>, b: &mut B::Vector<T>) -> Result<()> {
        let Level { operator, smoother, pre, post, .. } = &self.levels[0];
        let Smoother::GaussSeidel(parts, _) = smoother else {
            return operator.as_ref().expect("ILU needs it").multiply(
                backend,
                1.0,
                x,
                Addend::Zero,
                b,
            );
        };
        let last = *post.last().or(pre.last()).expect("a cycle has a sweep");
        let from_zero = self.levels.len() == 1 && pre.len() + post.len() == 1;
        let solved =
            if from_zero { Addend::Output } else { Addend::Vector(&self.vectors[0].spare) };
        backend.multiply(1.0, parts.halves(last)[1].matrix(), x, solved, b)
    }
}

impl<B: Backend, T: Real> OnLevel<'_, B, T> {
    /// Improves `x` by one cycle. With `zero`, it starts from zero and does not read `x`.
    fn cycle(
        &self,
        cycle: Cycle,
        zero: bool,
        vectors: &mut [Vectors<B::Vector<T>>],
        work: &mut Work<B, T>,
        b: &B::Vector<T>,
        x: &mut B::Vector<T>,
    ) -> Result<()> {
        let smoother = &self.level().smoother;
        let [Vectors { spare, smoother: extra, coarse }, below @ ..] = vectors else {
            unreachable!("each level has its vectors");
        };
        match smoother {
            Smoother::Direct(_) | Smoother::Factorised(..) | Smoother::Lu(..) if !zero => {
                return Ok(());
            }
            Smoother::Direct(inverse) => {
                return self.backend.multiply(1.0, inverse, b, Addend::Zero, x);
            }
            Smoother::Factorised(parts, reordering) => {
                return parts.solve_exactly(self.backend, reordering, b, [x, &mut extra[0]]);
            }
            Smoother::Lu(factors, host) => {
                let (vector, workspace) = &mut *crate::parallel::lock(host);
                self.backend.read(b, vector)?;
                factors.solve(vector, workspace);
                return self.backend.write(vector, x);
            }
            _ => {}
        }
        let mut iterate = Iterate::new(x, spare, extra, zero);
        self.presmooth(work, b, &mut iterate)?;
        if let Some([coarse_b, coarse_x]) = coarse {
            let residual = self.residual(work, b, &mut iterate)?;
            self.restrict(work, residual, coarse_b)?;
            self.coarser().cycle(cycle, true, below, work, coarse_b, coarse_x)?;
            // Below a change of variables lies the same level again, not a coarser one.
            let again = cycle.second_visit().filter(|_| !matches!(smoother, Smoother::None));
            if let Some(again) = again {
                self.coarser().cycle(again, false, below, work, coarse_b, coarse_x)?;
            }
            self.prolong(work, coarse_x, take(&mut iterate.zero), iterate.x)?;
        }
        self.postsmooth(work, b, iterate)
    }

    /// Solves on the coarsest level first, and starts each level's cycle from the one below.
    fn full_multigrid(
        &self,
        cycle: Cycle,
        vectors: &mut [Vectors<B::Vector<T>>],
        work: &mut Work<B, T>,
        b: &B::Vector<T>,
        x: &mut B::Vector<T>,
    ) -> Result<()> {
        let [Vectors { coarse: Some([coarse_b, coarse_x]), .. }, below @ ..] = vectors else {
            return self.cycle(cycle, true, vectors, work, b, x);
        };
        self.restrict(work, b, coarse_b)?;
        self.coarser().full_multigrid(cycle, below, work, coarse_b, coarse_x)?;
        self.prolong(work, coarse_x, true, x)?;
        match self.level().smoother {
            Smoother::None => Ok(()),
            _ => self.cycle(cycle, false, vectors, work, b, x),
        }
    }
}
