//! The operators and transfers of a hierarchy on a backend, stored or matrix-free.
//!
//! A matrix-free transfer keeps `P` alone, and applies
//!
//! ```text
//! T = (I - ωD⁻¹A) P,    Tᵀ = Pᵀ (I - ωAᵀD⁻ᵀ),    A_coarse = Tᵀ A T
//! ```
//!
//! factor by factor. One product on a matrix-free level therefore costs three on the level above.

use super::linear::Linear;
use super::smoother::Smoother;
use crate::backend::{Addend, Backend, Storage};
use crate::hierarchy::{self, Hierarchy, Iteration, Relaxation, Sweep};
use crate::matrix::Matrix;
use crate::real::Real;
use crate::{Cycle, Result};

/// What a backend holds of one level, but for its vectors.
pub struct Level<B: Storage, T: Real> {
    /// `None` where it is matrix-free, or never needed.
    pub operator: Option<Linear<B, T>>,
    pub smoother: Smoother<B, T>,
    pub pre: Vec<Sweep>,
    pub post: Vec<Sweep>,
    transfer: Option<Transfer<B, T>>,
}

enum Transfer<B: Storage, T: Real> {
    Stored { prolongation: B::Matrix<T>, restriction: B::Matrix<T> },
    Factored(Factors<B, T>),
}

struct Factors<B: Storage, T: Real> {
    damping: f64,
    tentative: B::Matrix<T>,
    tentative_transpose: B::Matrix<T>,
    inverse_transpose: B::Matrix<T>,
    /// `None` where the operator is matrix-free.
    operator_transpose: Option<Linear<B, T>>,
}

/// The vectors that one matrix-free transfer, and the operator below it, work in.
pub struct Scratch<V> {
    pub fine: [V; 2],
    pub coarse: V,
}

#[derive(Clone, Copy)]
enum Side {
    Plain,
    Transposed,
}

/// The scratch of every matrix-free transfer, from the finest down.
pub type Work<B, T> = [Scratch<<B as Storage>::Vector<T>>];

impl<B: Storage, T: Real> Level<B, T> {
    /// Uploads the level at `depth`, and allocates the vectors of its smoother. `operator` is called
    /// only if it is needed.
    pub fn upload(
        storage: &B,
        (hierarchy, depth): (&Hierarchy, usize),
        iteration: &Iteration,
        operator: impl FnOnce() -> Result<Linear<B, T>>,
    ) -> Result<(Self, Vec<B::Vector<T>>)> {
        let (host, matrix_free) = (&hierarchy.levels[depth], iteration.matrix_free_levels);
        let stored = !(1..=matrix_free).contains(&depth) && needs_operator(host, iteration);
        let operator = stored.then(operator).transpose()?;
        let (smoother, vectors) = Smoother::upload(storage, host, operator.as_ref())?;
        let transpose_of_square = |host: &Matrix, matrix: &B::Matrix<T>| match hierarchy.symmetric {
            true => Ok(matrix.clone()),
            false => storage.transpose(host, matrix),
        };
        let transfer = match (&host.transfer, host.factors(), &host.relaxation, &smoother) {
            (
                _,
                Some(factors),
                Relaxation::Jacobi { inverse, .. },
                Smoother::Jacobi { inverse: uploaded_inverse, .. },
            ) if depth < matrix_free => {
                let tentative = storage.matrix(&factors.tentative)?;
                let transpose = |operator: &Linear<B, T>| match operator {
                    Linear::Stored(a) => transpose_of_square(&host.operator, a).map(Linear::Stored),
                    Linear::Called(..) => Ok(operator.clone()),
                };
                Some(Transfer::Factored(Factors {
                    damping: factors.damping,
                    tentative_transpose: storage.transpose(&factors.tentative, &tentative)?,
                    tentative,
                    inverse_transpose: transpose_of_square(inverse, uploaded_inverse)?,
                    operator_transpose: operator.as_ref().map(transpose).transpose()?,
                }))
            }
            (Some(host), ..) => {
                let prolongation = storage.matrix(&host.prolongation)?;
                let restriction = match &host.restriction {
                    Some(restriction) => storage.matrix(restriction)?,
                    None => storage.transpose(&host.prolongation, &prolongation)?,
                };
                Some(Transfer::Stored { prolongation, restriction })
            }
            (None, ..) => None,
        };
        let (pre, post) = (host.pre.clone(), host.post.clone());
        Ok((Self { operator, smoother, pre, post, transfer }, vectors))
    }
}

/// Some smoothers bring their own rows, and with no sweep from zero the residual is just `b`.
fn needs_operator(level: &hierarchy::Level, iteration: &Iteration) -> bool {
    let revisited = iteration.cycle != Cycle::V || iteration.full_multigrid;
    let residual = level.transfer.is_some() && (revisited || !level.pre.is_empty());
    match level.relaxation {
        Relaxation::Jacobi { rows: None, .. } | Relaxation::Ilu(_) | Relaxation::Patches(..) => {
            true
        }
        Relaxation::GaussSeidel(..) => residual && level.pre.is_empty(),
        _ => residual,
    }
}

/// One level, ready to compute.
pub struct OnLevel<'a, B: Backend, T: Real> {
    pub backend: &'a B,
    pub levels: &'a [Level<B, T>],
    pub depth: usize,
}

impl<B: Backend, T: Real> OnLevel<'_, B, T> {
    pub fn level(&self) -> &Level<B, T> {
        &self.levels[self.depth]
    }

    pub fn coarser(&self) -> Self {
        Self { depth: self.depth + 1, ..*self }
    }

    /// `y = x + ωD⁻¹(b - A x)`.
    pub fn jacobi(
        &self,
        work: &mut Work<B, T>,
        weight: f64,
        b: Option<&B::Vector<T>>,
        x: &B::Vector<T>,
        y: &mut B::Vector<T>,
    ) -> Result<()> {
        let Level { operator, smoother: Smoother::Jacobi { inverse, .. }, .. } = self.level()
        else {
            unreachable!("the level has Jacobi's smoother");
        };
        if let Some(operator) = operator {
            return operator.jacobi(self.backend, (weight, inverse), b, x, y);
        }
        let finer = self.finer();
        let (above, Scratch { fine, coarse: residual }) = finer.split_scratch(work);
        finer.galerkin((above, fine), Side::Plain, -1.0, x, b.into(), residual)?;
        self.backend.multiply(weight, inverse, residual, Addend::Vector(x), y)
    }

    /// `r = b - A x`.
    pub fn subtract_product(
        &self,
        work: &mut Work<B, T>,
        b: &B::Vector<T>,
        x: &B::Vector<T>,
        r: &mut B::Vector<T>,
    ) -> Result<()> {
        self.multiply(work, Side::Plain, -1.0, x, Addend::Vector(b), r)
    }

    /// `coarse = R r`.
    pub fn restrict(
        &self,
        work: &mut Work<B, T>,
        r: &B::Vector<T>,
        coarse: &mut B::Vector<T>,
    ) -> Result<()> {
        if let Some(Transfer::Stored { restriction, .. }) = &self.level().transfer {
            return self.backend.multiply(1.0, restriction, r, Addend::Zero, coarse);
        }
        let (above, Scratch { fine: [u, v], .. }) = self.split_scratch(work);
        self.backend.combine(0.0, u, [(1.0, r)])?;
        self.transposed_sweep(above, u, v)?;
        self.backend.multiply(1.0, &self.factors().tentative_transpose, u, Addend::Zero, coarse)
    }

    /// `x += T coarse`; from `zero`, `x` is not read.
    pub fn prolong(
        &self,
        work: &mut Work<B, T>,
        coarse: &B::Vector<T>,
        zero: bool,
        x: &mut B::Vector<T>,
    ) -> Result<()> {
        if let Some(Transfer::Stored { prolongation, .. }) = &self.level().transfer {
            let addend = if zero { Addend::Zero } else { Addend::Output };
            return self.backend.multiply(1.0, prolongation, coarse, addend, x);
        }
        let (above, Scratch { fine: [rough, smooth], .. }) = self.split_scratch(work);
        self.backend.multiply(1.0, &self.factors().tentative, coarse, Addend::Zero, rough)?;
        self.jacobi(above, self.factors().damping, None, rough, smooth)?;
        self.backend.combine(if zero { 0.0 } else { 1.0 }, x, [(1.0, &*smooth)])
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
            return matrix.multiply(self.backend, alpha, x, addend, y);
        }
        let finer = self.finer();
        let (above, Scratch { fine, .. }) = finer.split_scratch(work);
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
        self.jacobi(above, self.factors().damping, None, u, v)?;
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
        let Factors { damping, inverse_transpose, .. } = self.factors();
        self.backend.multiply(1.0, inverse_transpose, r, Addend::Zero, spare)?;
        self.multiply(above, Side::Transposed, -damping, spare, Addend::Output, r)
    }

    fn finer(&self) -> Self {
        Self { depth: self.depth - 1, ..*self }
    }

    fn factors(&self) -> &Factors<B, T> {
        match &self.level().transfer {
            Some(Transfer::Factored(factors)) => factors,
            _ => unreachable!("all transfers above a matrix-free one are too"),
        }
    }

    /// The scratch of the levels above, and of this level's transfer.
    fn split_scratch<'w>(
        &self,
        work: &'w mut Work<B, T>,
    ) -> (&'w mut Work<B, T>, &'w mut Scratch<B::Vector<T>>) {
        let (above, rest) = work.split_at_mut(self.depth);
        (above, &mut rest[0])
    }
}
