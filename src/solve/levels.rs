//! The operators and transfers of a hierarchy on a backend, stored or matrix-free.
//!
//! A matrix-free transfer keeps `P` alone, and applies
//!
//! ```text
//! T = (I - ωD⁻¹A) P,    Tᵀ = Pᵀ (I - ωAᵀD⁻ᵀ),    A_coarse = Tᵀ A T
//! ```
//!
//! factor by factor. One product on a matrix-free level therefore costs three on the level above.

use crate::Result;
use crate::backend::{Addend, Backend, Storage};
use crate::hierarchy::{Hierarchy, Jacobi};
use crate::matrix::Matrix;
use crate::real::Real;

/// Every level but the coarsest.
pub struct Levels<B: Storage, T: Real>(Vec<Level<B::Matrix<T>>>);

struct Level<M> {
    /// `None` below a matrix-free transfer.
    operator: Option<M>,
    smoother: Jacobi<M>,
    transfer: Transfer<M>,
}

enum Transfer<M> {
    Stored { prolongation: M, restriction: M },
    Factored(Factors<M>),
}

struct Factors<M> {
    tentative: M,
    tentative_transpose: M,
    inverse_transpose: M,
    /// `None` where the operator is matrix-free.
    operator_transpose: Option<M>,
}

/// The vectors that one matrix-free transfer, and the operator below it, work in.
pub struct Scratch<V> {
    fine: [V; 2],
    coarse: V,
}

#[derive(Clone, Copy)]
enum Side {
    Plain,
    Transposed,
}

/// The scratch of every matrix-free transfer, from the finest down.
type Work<B, T> = [Scratch<<B as Storage>::Vector<T>>];

impl<B: Storage, T: Real> Levels<B, T> {
    /// Uploads the levels, the first `matrix_free` of them with factored transfers. `finest` is
    /// the first operator, which the caller may have uploaded for itself already.
    #[expect(clippy::type_complexity)]
    pub fn upload(
        storage: &B,
        hierarchy: &Hierarchy,
        finest: impl Fn() -> Result<B::Matrix<T>>,
        matrix_free: usize,
    ) -> Result<(Self, Vec<Scratch<B::Vector<T>>>)> {
        let transpose_of_square = |host: &Matrix, own: &B::Matrix<T>| match hierarchy.symmetric {
            true => Ok(own.clone()),
            false => storage.transpose(host, own),
        };
        let (mut levels, mut work) = (Vec::new(), Vec::new());
        for (depth, host) in hierarchy.levels.iter().enumerate() {
            let operator = match depth {
                0 => Some(finest()?),
                _ if depth <= matrix_free => None,
                _ => Some(storage.matrix(&host.operator)?),
            };
            let inverse = storage.matrix(&host.smoother.inverse)?;
            let transfer = if depth < matrix_free {
                let (rows, coarse_rows) = (host.operator.rows(), host.restriction.rows());
                let fine = [storage.vector(rows)?, storage.vector(rows)?];
                work.push(Scratch { fine, coarse: storage.vector(coarse_rows)? });
                let tentative = storage.matrix(&host.tentative)?;
                let stored = operator.as_ref();
                Transfer::Factored(Factors {
                    tentative_transpose: storage.transpose(&host.tentative, &tentative)?,
                    tentative,
                    inverse_transpose: transpose_of_square(&host.smoother.inverse, &inverse)?,
                    operator_transpose: stored
                        .map(|own| transpose_of_square(&host.operator, own))
                        .transpose()?,
                })
            } else {
                let prolongation = storage.matrix(&host.prolongation)?;
                Transfer::Stored { prolongation, restriction: storage.matrix(&host.restriction)? }
            };
            let smoother = Jacobi { inverse, damping: host.smoother.damping };
            levels.push(Level { operator, smoother, transfer });
        }
        Ok((Self(levels), work))
    }
}

/// One level, ready to compute.
pub struct OnLevel<'a, B: Backend, T: Real> {
    backend: &'a B,
    levels: &'a [Level<B::Matrix<T>>],
    depth: usize,
}

impl<B: Backend, T: Real> Levels<B, T> {
    /// The level at `depth`, unless that is the coarsest.
    pub fn at<'a>(&'a self, backend: &'a B, depth: usize) -> Option<OnLevel<'a, B, T>> {
        (depth < self.0.len()).then_some(OnLevel { backend, levels: &self.0, depth })
    }
}

impl<B: Backend, T: Real> OnLevel<'_, B, T> {
    /// `y = ωD⁻¹b`: a sweep from zero.
    pub fn first_sweep(&self, b: &B::Vector<T>, y: &mut B::Vector<T>) -> Result<()> {
        let Jacobi { inverse, damping } = &self.level().smoother;
        self.backend.multiply(*damping, inverse, b, Addend::Zero, y)
    }

    /// `y = x + ωD⁻¹(b - A x)`.
    pub fn sweep(
        &self,
        work: &mut Work<B, T>,
        b: Option<&B::Vector<T>>,
        x: &B::Vector<T>,
        y: &mut B::Vector<T>,
    ) -> Result<()> {
        let Level { operator, smoother, .. } = self.level();
        if let Some(operator) = operator {
            return self.backend.jacobi(operator, smoother, b, x, y);
        }
        let finer = self.finer();
        let (above, Scratch { fine, coarse: residual }) = finer.own_scratch(work);
        finer.galerkin((above, fine), Side::Plain, -1.0, x, b.into(), residual)?;
        self.backend.multiply(smoother.damping, &smoother.inverse, residual, Addend::Vector(x), y)
    }

    /// `r = b - A x`.
    pub fn residual(
        &self,
        work: &mut Work<B, T>,
        b: &B::Vector<T>,
        x: &B::Vector<T>,
        r: &mut B::Vector<T>,
    ) -> Result<()> {
        self.multiply(work, Side::Plain, -1.0, x, Addend::Vector(b), r)
    }

    /// `coarse = Tᵀ r`. May overwrite `r`.
    pub fn restrict(
        &self,
        work: &mut Work<B, T>,
        r: &mut B::Vector<T>,
        coarse: &mut B::Vector<T>,
    ) -> Result<()> {
        let last_factor = match &self.level().transfer {
            Transfer::Stored { restriction, .. } => restriction,
            Transfer::Factored(factors) => {
                let (above, Scratch { fine: [spare, _], .. }) = self.own_scratch(work);
                self.transposed_sweep(above, r, spare)?;
                &factors.tentative_transpose
            }
        };
        self.backend.multiply(1.0, last_factor, r, Addend::Zero, coarse)
    }

    /// `x += T coarse`.
    pub fn prolong(
        &self,
        work: &mut Work<B, T>,
        coarse: &B::Vector<T>,
        x: &mut B::Vector<T>,
    ) -> Result<()> {
        match &self.level().transfer {
            Transfer::Stored { prolongation, .. } => {
                self.backend.multiply(1.0, prolongation, coarse, Addend::Output, x)
            }
            Transfer::Factored(factors) => {
                let (above, Scratch { fine: [rough, smooth], .. }) = self.own_scratch(work);
                self.backend.multiply(1.0, &factors.tentative, coarse, Addend::Zero, rough)?;
                self.sweep(above, None, rough, smooth)?;
                self.backend.combine(1.0, x, [(1.0, &*smooth)])
            }
        }
    }

    /// `y = alpha A x + addend`, or the same with `Aᵀ`.
    fn multiply(
        &self,
        work: &mut Work<B, T>,
        side: Side,
        alpha: f64,
        x: &B::Vector<T>,
        addend: Addend<B::Vector<T>>,
        y: &mut B::Vector<T>,
    ) -> Result<()> {
        let stored = match side {
            Side::Plain => &self.level().operator,
            Side::Transposed => &self.factors().operator_transpose,
        };
        if let Some(matrix) = stored {
            return self.backend.multiply(alpha, matrix, x, addend, y);
        }
        let finer = self.finer();
        let (above, Scratch { fine, .. }) = finer.own_scratch(work);
        finer.galerkin((above, fine), side, alpha, x, addend, y)
    }

    /// `y = alpha Tᵀ A T x + addend`, or the same with `Aᵀ`.
    fn galerkin(
        &self,
        (above, [u, v]): (&mut Work<B, T>, &mut [B::Vector<T>; 2]),
        side: Side,
        alpha: f64,
        x: &B::Vector<T>,
        addend: Addend<B::Vector<T>>,
        y: &mut B::Vector<T>,
    ) -> Result<()> {
        self.backend.multiply(1.0, &self.factors().tentative, x, Addend::Zero, u)?;
        self.sweep(above, None, u, v)?;
        self.multiply(above, side, 1.0, v, Addend::Zero, u)?;
        self.transposed_sweep(above, u, v)?;
        self.backend.multiply(alpha, &self.factors().tentative_transpose, u, addend, y)
    }

    /// `r ← (I - ωAᵀD⁻ᵀ) r`.
    fn transposed_sweep(
        &self,
        above: &mut Work<B, T>,
        r: &mut B::Vector<T>,
        spare: &mut B::Vector<T>,
    ) -> Result<()> {
        let damping = self.level().smoother.damping;
        self.backend.multiply(1.0, &self.factors().inverse_transpose, r, Addend::Zero, spare)?;
        self.multiply(above, Side::Transposed, -damping, spare, Addend::Output, r)
    }

    fn level(&self) -> &Level<B::Matrix<T>> {
        &self.levels[self.depth]
    }

    fn finer(&self) -> Self {
        Self { depth: self.depth - 1, ..*self }
    }

    fn factors(&self) -> &Factors<B::Matrix<T>> {
        match &self.level().transfer {
            Transfer::Factored(factors) => factors,
            Transfer::Stored { .. } => {
                unreachable!("all transfers above a matrix-free one are too")
            }
        }
    }

    /// The scratch of the levels above, and of this level's transfer.
    fn own_scratch<'w>(
        &self,
        work: &'w mut Work<B, T>,
    ) -> (&'w mut Work<B, T>, &'w mut Scratch<B::Vector<T>>) {
        let (above, rest) = work.split_at_mut(self.depth);
        (above, &mut rest[0])
    }
}
