//! The matrices of a smoother on a backend.

use std::sync::{Arc, Mutex};

use super::linear::Linear;
use crate::Result;
use crate::backend::{Addend, Backend, Storage, Triangular};
use crate::hierarchy::{Interface, Level, Relaxation, Sweep};
use crate::matrix::{Jagged, Lu, LuWorkspace, Matrix, SparseFactors, Splitting};
use crate::real::Real;

/// A [`Relaxation`] on a backend.
pub enum Smoother<B: Storage, T: Real> {
    None,
    Direct(B::Matrix<T>),
    /// With the two matrices of the reordering, as for ILU.
    Factorised(Parts<B, T>, [B::Matrix<T>; 2]),
    /// With a vector on the host.
    Lu(Arc<Lu>, Mutex<(Vec<T>, LuWorkspace)>),
    Jacobi {
        inverse: B::Matrix<T>,
        rows: Option<B::Matrix<T>>,
    },
    GaussSeidel(Parts<B, T>, Option<Box<[UploadedInterface<B, T>; 2]>>),
    Ilu(Parts<B, T>, [B::Matrix<T>; 2]),
    Patches(B::Patches<T>, Option<UploadedInterface<B, T>>),
}

pub type UploadedInterface<B, T> = Interface<<B as Storage>::Matrix<T>, <B as Storage>::Patches<T>>;

/// Two triangles and an inverse diagonal on a backend.
pub struct Parts<B: Storage, T: Real> {
    pub lower: Triangular<B, T>,
    pub inverse: B::Matrix<T>,
    pub upper: Triangular<B, T>,
}

impl<B: Storage, T: Real> Smoother<B, T> {
    /// The smoother of a level, and the vectors that it needs beside those of an [`Iterate`]. The
    /// level's `operator` is on the backend already, if the cycle needs it.
    pub fn upload(
        storage: &B,
        level: &Level,
        operator: Option<&Linear<B, T>>,
    ) -> Result<(Self, Vec<B::Vector<T>>)> {
        let parts = |host: &Splitting| Parts::upload(storage, host);
        let mut vectors = Vec::new();
        let smoother = match &level.relaxation {
            Relaxation::None => Self::None,
            Relaxation::Inverse(inverse) => Self::Direct(storage.matrix(inverse)?),
            Relaxation::Factorised(host) | Relaxation::Ilu(host) => {
                let SparseFactors { reordering: [gather, scatter], factors, runs } = host;
                // The level's spare vector is too short for factors that overlap other ranks.
                for _ in 0..=usize::from(gather.rows() > level.operator.rows()) {
                    vectors.push(storage.vector(gather.rows())?);
                }
                let reordering = [storage.matrix(gather)?, storage.matrix(scatter)?];
                let kind = if level.is_direct() { Self::Factorised } else { Self::Ilu };
                kind(Parts::of(storage, factors.each_ref(), runs.each_ref())?, reordering)
            }
            Relaxation::Lu(factors) => Self::Lu(
                factors.clone(),
                Mutex::new((vec![T::ZERO; level.operator.rows()], factors.workspace())),
            ),
            Relaxation::Diagonal(blocks) => Self::Direct(storage.inverse(blocks)?),
            Relaxation::Jacobi { inverse, rows } => Self::Jacobi {
                inverse: storage.matrix(inverse)?,
                rows: rows.as_ref().map(|rows| storage.matrix(rows)).transpose()?,
            },
            Relaxation::GaussSeidel(host, None) => Self::GaussSeidel(parts(host)?, None),
            Relaxation::GaussSeidel(host, Some(both)) => {
                let [forward, backward] =
                    both.each_ref().map(|host| host.upload(storage, &mut vectors));
                Self::GaussSeidel(parts(host)?, Some(Box::new([forward?, backward?])))
            }
            Relaxation::Patches(patches, interface) => {
                let Some(Linear::Stored(operator)) = operator else {
                    unreachable!("the plan gives patches only to a stored matrix");
                };
                let interface = interface
                    .as_ref()
                    .map(|host| host.upload(storage, &mut vectors))
                    .transpose()?;
                Self::Patches(storage.patches(patches, &level.operator, operator)?, interface)
            }
        };
        Ok((smoother, vectors))
    }
}

impl Interface {
    /// Also adds the two `vectors` that it works in.
    fn upload<B: Storage, T: Real>(
        &self,
        storage: &B,
        vectors: &mut Vec<B::Vector<T>>,
    ) -> Result<UploadedInterface<B, T>> {
        let (rows, matrix) = (self.matrix.rows(), storage.matrix(&self.matrix)?);
        vectors.extend([storage.vector(rows)?, storage.vector(rows)?]);
        Ok(Interface {
            gather: self.gather.as_ref().map(|gather| storage.matrix(gather)).transpose()?,
            scatter: storage.matrix(&self.scatter)?,
            rows: storage.matrix(&self.rows)?,
            patches: storage.patches(&self.patches, &self.matrix, &matrix)?,
            matrix,
        })
    }
}

impl<B: Storage, T: Real> Parts<B, T> {
    pub fn upload(storage: &B, host: &Splitting) -> Result<Self> {
        Self::of(
            storage,
            [&host.lower, &host.inverse, &host.upper],
            [&host.runs, &host.runs.reversed()],
        )
    }

    /// `runs` give the orders of the two substitutions.
    pub fn of(
        storage: &B,
        [lower, inverse, upper]: [&Matrix; 3],
        runs: [&Jagged<u32>; 2],
    ) -> Result<Self> {
        Ok(Self {
            lower: Triangular::upload(storage, lower, runs[0])?,
            inverse: storage.matrix(inverse)?,
            upper: Triangular::upload(storage, upper, runs[1])?,
        })
    }

    /// The triangle that a sweep substitutes, and the one that it multiplies by.
    pub fn halves(&self, sweep: Sweep) -> [&Triangular<B, T>; 2] {
        match sweep {
            Sweep::Backward => [&self.upper, &self.lower],
            _ => [&self.lower, &self.upper],
        }
    }
}

impl<B: Backend, T: Real> Parts<B, T> {
    /// `r ← (D + U)⁻¹(I + L)⁻¹ r`.
    pub fn solve(&self, backend: &B, r: &mut B::Vector<T>, spare: &mut B::Vector<T>) -> Result<()> {
        backend.substitute(&self.lower, None, r, spare)?;
        backend.substitute(&self.upper, Some(&self.inverse), spare, r)
    }

    /// `x = Gᵀ (I + U)⁻¹ D⁻¹ (I + L)⁻¹ G b`.
    pub fn solve_exactly(
        &self,
        backend: &B,
        [gather, scatter]: &[B::Matrix<T>; 2],
        b: &B::Vector<T>,
        [x, spare]: [&mut B::Vector<T>; 2],
    ) -> Result<()> {
        backend.multiply(1.0, gather, b, Addend::Zero, x)?;
        backend.substitute(&self.lower, None, x, spare)?;
        backend.multiply(1.0, &self.inverse, spare, Addend::Zero, x)?;
        backend.substitute(&self.upper, None, x, spare)?;
        backend.multiply(1.0, scatter, spare, Addend::Zero, x)
    }
}
