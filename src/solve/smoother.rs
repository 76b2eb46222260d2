//! The matrices of a smoother on a backend.

use crate::Result;
use crate::backend::{Backend, Storage, Triangular};
use crate::hierarchy::{Colour, Relaxation, Sweep};
use crate::matrix::Splitting;
use crate::real::Real;

/// A [`Relaxation`] on a backend.
pub enum Smoother<B: Storage, T: Real> {
    None,
    Direct(B::Matrix<T>),
    Jacobi { inverse: B::Matrix<T>, rows: Option<B::Matrix<T>> },
    GaussSeidel(Parts<B, T>),
    Ilu(Parts<B, T>),
    Schwarz(Vec<Colour<B::Matrix<T>, Parts<B, T>>>),
}

/// A [`Splitting`] on a backend.
pub struct Parts<B: Storage, T: Real> {
    pub lower: Triangular<B, T>,
    pub inverse: B::Matrix<T>,
    pub upper: Triangular<B, T>,
}

impl<B: Storage, T: Real> Smoother<B, T> {
    /// The smoother, and the vectors that it needs beside those of an [`Iterate`].
    pub fn upload(storage: &B, host: &Relaxation) -> Result<(Self, Vec<B::Vector<T>>)> {
        let parts = |host: &Splitting| Parts::upload(storage, host);
        let mut vectors = Vec::new();
        let smoother = match host {
            Relaxation::None => Self::None,
            Relaxation::Inverse(inverse) => Self::Direct(storage.matrix(inverse)?),
            Relaxation::Diagonal(blocks) => Self::Direct(storage.inverse(blocks)?),
            Relaxation::Jacobi { inverse, rows } => Self::Jacobi {
                inverse: storage.matrix(inverse)?,
                rows: rows.as_ref().map(|rows| storage.matrix(rows)).transpose()?,
            },
            Relaxation::GaussSeidel(host) => Self::GaussSeidel(parts(host)?),
            Relaxation::Ilu(host) => {
                vectors.push(storage.vector(host.inverse.rows())?);
                Self::Ilu(parts(host)?)
            }
            Relaxation::Schwarz(colours) => {
                let upload = |host: &Colour| {
                    let rows = host.gather.rows();
                    vectors.extend([storage.vector(rows)?, storage.vector(rows)?]);
                    Ok(Colour {
                        gather: storage.matrix(&host.gather)?,
                        scatter: storage.matrix(&host.scatter)?,
                        rows: storage.matrix(&host.rows)?,
                        factors: parts(&host.factors)?,
                    })
                };
                Self::Schwarz(colours.iter().map(upload).collect::<Result<_>>()?)
            }
        };
        Ok((smoother, vectors))
    }
}

impl<B: Storage, T: Real> Parts<B, T> {
    pub fn upload(storage: &B, host: &Splitting) -> Result<Self> {
        Ok(Self {
            lower: Triangular::upload(storage, &host.lower, &host.runs)?,
            inverse: storage.matrix(&host.inverse)?,
            upper: Triangular::upload(storage, &host.upper, &host.backward_runs())?,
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
}
