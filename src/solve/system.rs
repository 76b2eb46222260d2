//! What a Krylov method sees: the matrix and its preconditioner, on `f64` vectors.

use super::Plan;
use super::cycle::{Application, Multigrid};
use crate::backend::{Addend, Backend, Storage};
use crate::hierarchy::Hierarchy;
use crate::{Precision, Result};

/// A vector of the Krylov methods.
pub type Vector<B> = <B as Storage>::Vector<f64>;

/// The user's matrix, exactly, and the cycle.
pub struct Operators<B: Storage> {
    matrix: B::Matrix<f64>,
    preconditioner: Preconditioner<B>,
}

enum Preconditioner<B: Storage> {
    Double(Multigrid<B, f64>),
    Single { cycle: Multigrid<B, f32>, b: B::Vector<f32>, x: B::Vector<f32> },
}

impl<B: Storage> Operators<B> {
    /// Uploads a hierarchy.
    pub fn upload(storage: &B, hierarchy: &Hierarchy, plan: &Plan) -> Result<Self> {
        let host = hierarchy.finest();
        let matrix = storage.matrix(host)?;
        let preconditioner = match plan.precision {
            Precision::F64 => Preconditioner::Double(Multigrid::upload(
                storage,
                hierarchy,
                || Ok(matrix.clone()),
                plan,
            )?),
            Precision::F32 => Preconditioner::Single {
                cycle: Multigrid::upload(storage, hierarchy, || storage.matrix(host), plan)?,
                b: storage.vector(host.rows())?,
                x: storage.vector(host.rows())?,
            },
        };
        Ok(Self { matrix, preconditioner })
    }
}

/// The operators with the backend that holds them.
pub struct System<'a, B: Backend> {
    /// Where the vectors are.
    pub backend: &'a B,
    /// `A` and `M`.
    pub operators: &'a mut Operators<B>,
}

impl<B: Backend> System<'_, B> {
    /// `y = A x`.
    pub fn multiply(&self, x: &Vector<B>, y: &mut Vector<B>) -> Result<()> {
        self.backend.multiply(1.0, &self.operators.matrix, x, Addend::Zero, y)
    }

    /// Sets `r = b - A x`, and returns its norm.
    pub fn residual(&self, b: &Vector<B>, x: &Vector<B>, r: &mut Vector<B>) -> Result<f64> {
        self.backend.multiply(-1.0, &self.operators.matrix, x, Addend::Vector(b), r)?;
        let [squares] = self.backend.dot([(&*r, &*r)])?;
        Ok(squares.sqrt())
    }

    /// `z = M r`.
    pub fn precondition(&mut self, r: &Vector<B>, z: &mut Vector<B>) -> Result<()> {
        self.apply(Application::Cycle, r, z)
    }

    /// Sets `z` to an approximate solution of `A z = r`.
    pub fn apply(&mut self, what: Application, r: &Vector<B>, z: &mut Vector<B>) -> Result<()> {
        match &mut self.operators.preconditioner {
            Preconditioner::Double(cycle) => cycle.apply(self.backend, what, r, z),
            Preconditioner::Single { cycle, b, x } => {
                self.backend.convert::<f64, f32>(r, b)?;
                cycle.apply(self.backend, what, b, x)?;
                self.backend.convert::<f32, f64>(x, z)
            }
        }
    }
}
