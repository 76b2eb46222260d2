//! The system as the caller has given it: stored, or as a product.

use std::sync::Arc;

use super::machine::Machine;
use crate::error::{refuse, require};
use crate::matrix::{Hints, Matrix, Partition};
use crate::operator::Callback;
use crate::setup::probe;
use crate::{Backend, Config, CsrMatrix, Method, Operator, Precision, Result, Smoother};

/// What a setup starts from.
pub struct Input {
    pub matrix: Matrix,
    /// As the user counts them.
    pub nonzeros: usize,
    /// The product that `matrix` was probed from.
    pub callback: Option<Callback>,
}

/// What a solver keeps of it.
pub enum Source {
    /// In the storage that the CPU backend shares.
    Stored(Matrix),
    Called {
        callback: Callback,
        blocks: Arc<Partition>,
    },
}

impl Input {
    pub fn stored(matrix: &CsrMatrix, blocks: &Arc<Partition>, hints: &Hints) -> Self {
        let matrix =
            &hints.grouping.as_ref().map_or_else(|| matrix.clone(), |own| own.matrix(matrix));
        Self {
            matrix: Matrix::from_csr(matrix, blocks),
            nonzeros: matrix.nonzeros(),
            callback: None,
        }
    }

    /// Calls the operator on this thread.
    pub fn probed(
        operator: &Operator,
        blocks: &Arc<Partition>,
        hints: &Hints,
        machine: &Machine,
        config: &Config,
    ) -> Result<Self> {
        let Some(pairs) = &hints.faces else {
            refuse!("an operator needs the graph of the elements that it couples");
        };
        let (callback, diagonal) = (Callback::new(operator), operator.diagonal.as_deref());
        let panels = machine.with_product(&callback, operator.rows, |product| {
            let mut apply =
                |x: &[f64], y: &mut [f64]| config.interrupt.ask().and_then(|()| product(x, y));
            probe(&mut apply, blocks, pairs, diagonal.map(Vec::as_slice))
        })?;
        let (matrix, nonzeros) = machine.threads.run(|| panels.compacted());
        Ok(Self { matrix, nonzeros, callback: Some(callback) })
    }
}

impl Source {
    pub fn blocks(&self) -> &Arc<Partition> {
        match self {
            Self::Stored(matrix) => &matrix.pattern.rows,
            Self::Called { blocks, .. } => blocks,
        }
    }
}

/// The user's parameters, with those that follow from having only a product.
pub fn for_operator(config: &Config, operator: &Operator) -> Result<Config> {
    let (backend, arrays) = match operator.is_on_device() {
        true => (Backend::Cuda, "device"),
        false => (Backend::Cpu, "host"),
    };
    if let Some(other) = config.backend.filter(|&own| own != Backend::Auto && own != backend) {
        refuse!("the operator takes {arrays} arrays, so the backend cannot be {other}");
    }
    require!(
        config.precision != Some(Precision::F32),
        "an operator works in f64, so the precision cannot be f32"
    );
    let smoother = config.smoother.unwrap_or(Smoother::Jacobi);
    require!(
        matches!(smoother, Smoother::Jacobi | Smoother::Chebyshev),
        "the smoother {smoother} needs a stored matrix; an operator takes jacobi or chebyshev"
    );
    let method = config.method.filter(|&own| own != Method::Auto).unwrap_or(Method::Asa);
    Ok(config.clone().backend(backend).method(method).precision(Precision::F64).smoother(smoother))
}
