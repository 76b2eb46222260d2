//! What a Krylov method sees: the matrix and its preconditioner, on `f64` vectors.

use super::Plan;
use super::cycle::{Application, Multigrid};
use crate::backend::{Addend, Backend, Storage};
use crate::hierarchy::Hierarchy;
use crate::real::Real;
use crate::{Precision, Result};

/// A vector of the Krylov methods.
pub type Vector<B> = <B as Storage>::Vector<f64>;

/// The user's matrix, exactly, and the cycle.
pub struct Operators<B: Storage> {
    matrix: B::Matrix<f64>,
    preconditioner: Preconditioner<B>,
}

enum Preconditioner<B: Storage> {
    Double(Apart<B, f64>),
    Single(Apart<B, f32>),
}

/// A cycle with vectors of its own. They may have another precision, order and scale, and they are
/// the same every time, so that the cycle can be replayed.
struct Apart<B: Storage, T: Real> {
    recording: B::Recording,
    cycle: Multigrid<B, T>,
    b: B::Vector<T>,
    x: B::Vector<T>,
    order: Option<B::Permutation>,
    /// That on the cycle's matrix.
    factor: f64,
}

impl<B: Storage> Operators<B> {
    /// Uploads a hierarchy, whose finest operator may be there already.
    pub fn upload(
        storage: &B,
        hierarchy: &Hierarchy,
        plan: &Plan,
        finest: Option<B::Matrix<f64>>,
    ) -> Result<Self> {
        let host = hierarchy.finest();
        let matrix = finest.map_or_else(|| storage.matrix(host), Ok)?;
        let preconditioner = match plan.precision {
            Precision::F32 => Preconditioner::Single(Apart::upload(
                storage,
                hierarchy,
                || storage.matrix(host),
                plan,
            )?),
            Precision::F64 => Preconditioner::Double(Apart::upload(
                storage,
                hierarchy,
                || Ok(matrix.clone()),
                plan,
            )?),
        };
        Ok(Self { matrix, preconditioner })
    }
}

impl<B: Storage, T: Real> Apart<B, T> {
    fn upload(
        storage: &B,
        hierarchy: &Hierarchy,
        finest: impl Fn() -> Result<B::Matrix<T>>,
        plan: &Plan,
    ) -> Result<Self> {
        let (host, arrangement) = (hierarchy.finest(), hierarchy.arrangement.as_ref());
        Ok(Self {
            recording: B::Recording::default(),
            cycle: Multigrid::upload(storage, hierarchy, finest, plan)?,
            b: storage.vector(host.rows())?,
            x: storage.vector(host.rows())?,
            order: arrangement.map(|own| storage.permutation(&own.unknowns)).transpose()?,
            factor: arrangement.map_or(1.0, |own| own.factor),
        })
    }
}

impl<B: Backend, T: Real> Apart<B, T> {
    fn apply(
        &mut self,
        backend: &B,
        what: Application,
        r: &Vector<B>,
        z: &mut Vector<B>,
    ) -> Result<()> {
        backend.gather(self.order.as_ref(), r, &mut self.b)?;
        let mut work = || self.cycle.apply(backend, what, &self.b, &mut self.x);
        match what {
            Application::Cycle => backend.repeat(&mut self.recording, work)?,
            Application::FullMultigrid => work()?,
        }
        backend.scatter(self.factor, self.order.as_ref(), &self.x, z)
    }
}

/// The operators with the backend that holds them.
pub struct System<'a, B: Backend> {
    /// Where the vectors are.
    pub backend: &'a B,
    /// `A` and `M`.
    pub operators: &'a mut Operators<B>,
    pub products: Products,
}

/// Where [`System::step`] takes its product from. A cycle that ends in a sweep of Gauss-Seidel can
/// give it for a sixth of the bytes, but with the round-off of `f32`.
#[derive(Clone, Copy, PartialEq)]
pub enum Products {
    Exact,
    /// The next step makes both, and compares them.
    Untried,
    /// A residual that is updated with them drifts. It must be replaced by the true one after it
    /// has fallen by this factor.
    Rounded {
        trusted: f64,
    },
}

/// The largest relative error of a product that costs no iterations.
const MOST_ERROR: f64 = 2e-3;

/// The least that a residual may be, against its drift.
const MARGIN: f64 = 60.0;

impl<'a, B: Backend> System<'a, B> {
    pub fn new(backend: &'a B, operators: &'a mut Operators<B>) -> Self {
        let products = match &operators.preconditioner {
            Preconditioner::Single(own) if own.order.is_some() && own.cycle.has_product() => {
                Products::Untried
            }
            _ => Products::Exact,
        };
        Self { backend, operators, products }
    }

    /// `z = M r` and `product = A z`.
    pub fn step(
        &mut self,
        r: &Vector<B>,
        z: &mut Vector<B>,
        product: &mut Vector<B>,
    ) -> Result<()> {
        self.precondition(r, z)?;
        let (backend, Operators { matrix, preconditioner }) = (self.backend, &mut *self.operators);
        if !matches!(self.products, Products::Rounded { .. }) {
            backend.multiply(1.0, matrix, z, Addend::Zero, product)?;
        }
        let (Preconditioner::Single(own), false) =
            (preconditioner, self.products == Products::Exact)
        else {
            return Ok(());
        };
        own.cycle.product(backend, &own.x, &mut own.b)?;
        if self.products != Products::Untried {
            return backend.scatter(1.0, own.order.as_ref(), &own.b, product);
        }
        // The first step is the smoothest, so it cancels most and has the largest error.
        backend.gather(own.order.as_ref(), product, &mut own.x)?;
        backend.combine(1.0, &mut own.b, [(-1.0, &own.x)])?;
        let [wrong, whole] = backend.dot([(&own.b, &own.b), (&own.x, &own.x)])?;
        let error = (wrong / whole).sqrt();
        log::debug!("a product from the cycle is off by {error:.1e}");
        self.products = match error <= MOST_ERROR {
            true => Products::Rounded { trusted: MARGIN * error },
            false => Products::Exact,
        };
        Ok(())
    }

    /// Whether a residual that has fallen by this factor since it was last true must be replaced.
    pub fn has_drifted(&self, fall: f64) -> bool {
        matches!(self.products, Products::Rounded { trusted } if fall < trusted)
    }

    /// `r = b - A x`.
    pub fn subtract(&self, b: &Vector<B>, x: &Vector<B>, r: &mut Vector<B>) -> Result<()> {
        self.backend.multiply(-1.0, &self.operators.matrix, x, Addend::Vector(b), r)
    }

    /// Sets `r = b - A x`, and returns its norm.
    pub fn residual(&self, b: &Vector<B>, x: &Vector<B>, r: &mut Vector<B>) -> Result<f64> {
        self.subtract(b, x, r)?;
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
            Preconditioner::Single(cycle) => cycle.apply(self.backend, what, r, z),
        }
    }
}
