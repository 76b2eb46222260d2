//! An operator on a backend: stored there, or the caller's.

use std::sync::{Arc, Mutex};

use crate::Result;
use crate::backend::{Addend, Backend, Storage};
use crate::operator::Callback;
use crate::parallel::lock;
use crate::real::Real;

pub enum Linear<B: Storage, T: Real> {
    Stored(B::Matrix<T>),
    /// The caller's product, with a vector for its results. It exists in `f64` alone.
    Called(Callback, Arc<Mutex<B::Vector<T>>>),
}

impl<B: Storage, T: Real> Clone for Linear<B, T> {
    fn clone(&self) -> Self {
        match self {
            Self::Stored(matrix) => Self::Stored(matrix.clone()),
            Self::Called(callback, product) => Self::Called(callback.clone(), product.clone()),
        }
    }
}

impl<B: Backend, T: Real> Linear<B, T> {
    /// `y = alpha A x + addend`.
    pub fn multiply(
        &self,
        backend: &B,
        alpha: f64,
        x: &B::Vector<T>,
        addend: Addend<B::Vector<T>>,
        y: &mut B::Vector<T>,
    ) -> Result<()> {
        match (self, addend) {
            (Self::Stored(matrix), addend) => backend.multiply(alpha, matrix, x, addend, y),
            (Self::Called(callback, product), Addend::Output) => {
                let product = &mut *lock(product);
                backend.call(callback, x, product)?;
                backend.combine(1.0, y, [(alpha, &*product)])
            }
            (Self::Called(callback, _), addend) => {
                backend.call(callback, x, y)?;
                match addend {
                    Addend::Vector(z) => backend.combine(alpha, y, [(1.0, z)]),
                    _ if alpha == 1.0 => Ok(()),
                    _ => backend.combine(alpha, y, []),
                }
            }
        }
    }

    /// As [`Backend::jacobi`].
    pub fn jacobi(
        &self,
        backend: &B,
        (weight, inverse): (f64, &B::Matrix<T>),
        b: Option<&B::Vector<T>>,
        x: &B::Vector<T>,
        y: &mut B::Vector<T>,
    ) -> Result<()> {
        match self {
            Self::Stored(matrix) => backend.jacobi(matrix, (weight, inverse), b, x, y),
            Self::Called(_, residual) => {
                let residual = &mut *lock(residual);
                self.multiply(backend, -1.0, x, b.into(), residual)?;
                backend.multiply(weight, inverse, residual, Addend::Vector(x), y)
            }
        }
    }
}
