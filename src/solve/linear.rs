//! An operator on a backend: stored there, or the caller's.

use std::sync::{Arc, Mutex};

use crate::backend::{Addend, Backend, Passage, Storage};
use crate::operator::Callback;
use crate::parallel::lock;
use crate::real::Real;
use crate::{Precision, Result};

pub enum Linear<B: Storage, T: Real> {
    Stored(B::Matrix<T>),
    Called(Callback, Arc<Mutex<Room<B, T>>>),
}

/// The vectors that the caller's product needs.
pub struct Room<B: Storage, T: Real> {
    result: B::Vector<T>,
    /// Its input and its output, since it works in `f64`; if `T` is not that.
    wide: Option<[B::Vector<f64>; 2]>,
}

impl<B: Storage, T: Real> Linear<B, T> {
    pub fn called(storage: &B, callback: Callback, rows: usize) -> Result<Self> {
        let wide = match T::PRECISION {
            Precision::F32 => Some([storage.vector(rows)?, storage.vector(rows)?]),
            Precision::F64 => None,
        };
        Ok(Self::Called(
            callback,
            Arc::new(Mutex::new(Room { result: storage.vector(rows)?, wide })),
        ))
    }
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
        let (callback, room) = match self {
            Self::Stored(matrix) => return backend.multiply(alpha, matrix, x, addend, y),
            Self::Called(callback, room) => (callback, room),
        };
        let Room { result, wide } = &mut *lock(room);
        if let Addend::Output = addend {
            call(backend, callback, wide, x, result)?;
            return backend.combine(1.0, y, [(alpha, &*result)]);
        }
        call(backend, callback, wide, x, y)?;
        match addend {
            Addend::Vector(z) => backend.combine(alpha, y, [(1.0, z)]),
            _ if alpha == 1.0 => Ok(()),
            _ => backend.combine(alpha, y, []),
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
            Self::Called(callback, room) => {
                let Room { result: residual, wide } = &mut *lock(room);
                call(backend, callback, wide, x, residual)?;
                backend.combine(-1.0, residual, b.map(|b| (1.0, b)))?;
                backend.multiply(weight, inverse, residual, Addend::Vector(x), y)
            }
        }
    }
}

/// `y = A x` by the caller's product.
fn call<B: Backend, T: Real>(
    backend: &B,
    callback: &Callback,
    wide: &mut Option<[B::Vector<f64>; 2]>,
    x: &B::Vector<T>,
    y: &mut B::Vector<T>,
) -> Result<()> {
    let Some([input, output]) = wide else { return backend.call(callback, x, y) };
    let plain = || Passage { order: None, size: None };
    backend.scatter(1.0, plain(), x, input)?;
    backend.call(callback, input, output)?;
    backend.gather(plain(), output, y)
}
