//! A Python function as the product of an operator.

use dgmg::{Error, Operator};
use pyo3::prelude::*;
use std::sync::Arc;

use crate::errors::Raised;

pub struct Applied {
    pub rows: usize,
    /// It takes the addresses of `x` and `y`, and the stream.
    pub product: Arc<Py<PyAny>>,
    pub on_device: bool,
    pub diagonal: Option<Vec<f64>>,
}

impl Applied {
    /// The operator of a solver, whose calls end with what the product has `raised`.
    pub fn operator(&self, raised: &Raised) -> Operator {
        let (product, raised) = (self.product.clone(), raised.clone());
        let call = move |addresses: (u64, u64, usize)| match raised
            .stops(|py| product.call1(py, addresses).map(|_| false))
        {
            true => Err(Error::Callback("the product has raised an exception".into())),
            false => Ok(()),
        };
        let operator = match self.on_device {
            true => Operator::on_device(self.rows, move |x, y| {
                call((x.address(), y.address(), y.stream().expose_provenance()))
            }),
            false => Operator::on_host(self.rows, move |x, y| {
                call((
                    x.as_ptr().expose_provenance() as u64,
                    y.as_mut_ptr().expose_provenance() as u64,
                    0,
                ))
            }),
        };
        self.diagonal.clone().into_iter().fold(operator, Operator::diagonal_blocks)
    }
}
