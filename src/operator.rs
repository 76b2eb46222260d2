//! A matrix that the caller applies, and does not store.

use std::fmt;
use std::sync::{Arc, Mutex};

use crate::error::refuse;
use crate::parallel::lock;
use crate::{Backend, DeviceSlice, Result};

type OnHost = dyn FnMut(&[f64], &mut [f64]) -> Result<()> + Send;
type OnDevice = dyn FnMut(DeviceSlice<f64>, DeviceSlice<f64>) -> Result<()> + Send;

/// A square matrix that is known by its product `y = A x`, for
/// [`Solver::from_operator`](crate::Solver::from_operator). Clones share the product.
///
/// The product is called on the thread that calls the solver. It must set all of `y`. An error
/// that it returns, such as [`Error::Callback`](crate::Error::Callback), ends the solver's call.
#[derive(Clone)]
#[must_use]
pub struct Operator {
    pub(crate) rows: usize,
    pub(crate) product: Product,
    pub(crate) diagonal: Option<Arc<Vec<f64>>>,
}

#[derive(Clone)]
pub enum Product {
    Host(Arc<Mutex<OnHost>>),
    Device(Arc<Mutex<OnDevice>>),
}

impl Operator {
    /// A product on host arrays. The solver then runs on the CPU.
    pub fn on_host(
        rows: usize,
        product: impl FnMut(&[f64], &mut [f64]) -> Result<()> + Send + 'static,
    ) -> Self {
        Self { rows, product: Product::Host(Arc::new(Mutex::new(product))), diagonal: None }
    }

    /// A product on device arrays, of `x` and then `y`. The solver then runs on the GPU.
    ///
    /// It is called with the solver's context current. It must put its work on the stream that both
    /// arrays name, need not wait for it, and may not keep the arrays.
    pub fn on_device(
        rows: usize,
        product: impl FnMut(DeviceSlice<f64>, DeviceSlice<f64>) -> Result<()> + Send + 'static,
    ) -> Self {
        Self { rows, product: Product::Device(Arc::new(Mutex::new(product))), diagonal: None }
    }

    /// Adds the diagonal blocks, element by element and each row by row. Setup then needs fewer
    /// products.
    pub fn diagonal_blocks(self, values: Vec<f64>) -> Self {
        Self { diagonal: Some(Arc::new(values)), ..self }
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The backend whose arrays the product takes.
    pub(crate) fn backend(&self) -> Backend {
        if matches!(self.product, Product::Device(_)) { Backend::Cuda } else { Backend::Cpu }
    }
}

impl fmt::Debug for Operator {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Operator").field("rows", &self.rows).finish_non_exhaustive()
    }
}

/// The product as one solver holds it: in several places, which all see a replacement.
#[derive(Clone)]
pub struct Callback(Arc<Mutex<Product>>);

impl Callback {
    pub fn new(operator: &Operator) -> Self {
        Self(Arc::new(Mutex::new(operator.product.clone())))
    }

    pub fn replace(&self, operator: &Operator) {
        *lock(&self.0) = operator.product.clone();
    }

    pub fn on_host(&self, x: &[f64], y: &mut [f64]) -> Result<()> {
        match &*lock(&self.0) {
            Product::Host(product) => lock(product)(x, y),
            Product::Device(_) => refuse!("the operator takes device arrays, but runs on the CPU"),
        }
    }

    pub fn on_device(&self, x: DeviceSlice<f64>, y: DeviceSlice<f64>) -> Result<()> {
        match &*lock(&self.0) {
            Product::Device(product) => lock(product)(x, y),
            Product::Host(_) => refuse!("the operator takes host arrays, but runs on a GPU"),
        }
    }
}
