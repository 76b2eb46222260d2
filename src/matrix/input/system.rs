//! A linear system as the caller has given it.

use std::sync::Arc;

use crate::Result;
use crate::matrix::{CsrMatrix, Hints, Matrix, Partition};
use crate::operator::Callback;

/// A matrix in the blocks of its elements, with all else that is known. Clones share their data.
#[derive(Clone)]
pub struct System {
    pub matrix: Matrix,
    /// The entries of this rank's rows, as the user counts them.
    pub nonzeros: usize,
    pub hints: Arc<Hints>,
    /// The caller's product, if `matrix` was probed from that.
    pub callback: Option<Callback>,
    /// Whether the matrix is on a device, on every rank that has rows.
    pub is_placed: bool,
}

impl System {
    pub fn stored(matrix: &CsrMatrix, blocks: &Arc<Partition>, hints: Arc<Hints>) -> Self {
        let grouped = hints.grouping.as_ref().map(|grouping| grouping.matrix(matrix));
        let (nonzeros, entries) = (matrix.nonzeros(), grouped.as_ref().unwrap_or(matrix));
        Self {
            matrix: Matrix::from_csr(entries, blocks),
            nonzeros,
            hints,
            callback: None,
            is_placed: false,
        }
    }

    /// The system of a `matrix` on a device.
    pub fn placed(matrix: Matrix, nonzeros: usize, hints: Arc<Hints>) -> Self {
        Self { matrix, nonzeros, hints, callback: None, is_placed: true }
    }

    /// The same system on the host alone, entry by entry if it comes from a device or was compressed.
    pub fn on_host(&self) -> Result<Self> {
        let mut matrix = self.matrix.on_host()?;
        if (self.matrix.remote().is_some() || matrix.repeats().is_some())
            && matrix.columns.is_none()
        {
            matrix = matrix.in_entries();
        }
        Ok(Self { matrix, is_placed: false, ..self.clone() })
    }

    /// The unknowns of each element.
    pub fn blocks(&self) -> &Arc<Partition> {
        &self.matrix.pattern.rows
    }
}
