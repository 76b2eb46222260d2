//! A matrix as a backend takes it: in either precision, and ready to be shared.

use std::sync::Arc;

use super::{Border, CsrMatrix, Entries, Lists, Matrix, Pattern};
use crate::real::{Real, Values};

/// A matrix that setup has finished with. It is laid out as a [`Matrix`] is, but may be rounded
/// already, and the columns of a scalar row may come in any order.
#[derive(Clone)]
pub struct Packed {
    /// Its blocks.
    pub pattern: Arc<Pattern>,
    /// The columns of each row, if it is stored entry by entry.
    pub columns: Option<Arc<Lists<u32>>>,
    /// Its entries.
    pub values: Values,
    /// See [`Matrix::border`].
    pub border: Option<Arc<Border>>,
}

impl From<&Matrix> for Packed {
    fn from(Matrix { pattern, entries, border }: &Matrix) -> Self {
        let (columns, values) = match entries {
            Entries::Panels(values) => (None, values),
            Entries::Scalar(matrix) => (Some(matrix.columns.clone()), &matrix.values),
        };
        let values = Values::Double(values.clone());
        Self { pattern: pattern.clone(), columns, values, border: border.clone() }
    }
}

impl From<Matrix> for Packed {
    fn from(matrix: Matrix) -> Self {
        Self::from(&matrix)
    }
}

impl From<&Self> for Packed {
    fn from(packed: &Self) -> Self {
        packed.clone()
    }
}

impl Packed {
    /// Dense panels, as [`Matrix::build`] makes them.
    pub fn build<T: Real>(pattern: Pattern, fill: impl Fn(usize, &mut [T]) + Sync) -> Self {
        let values =
            super::blocked::fill_panels(&pattern, || (), |(), row, panel| fill(row, panel));
        Self { pattern: Arc::new(pattern), columns: None, values: T::wrap(values), border: None }
    }

    /// The number of scalar rows.
    pub fn rows(&self) -> usize {
        self.pattern.rows.unknowns()
    }

    /// The number of stored entries.
    pub fn nonzeros(&self) -> usize {
        self.columns.as_ref().map_or(self.pattern.entries(), |columns| columns.items.len())
    }

    /// The same with those of its border.
    pub fn row_entries(&self) -> usize {
        self.nonzeros() + self.border.as_ref().map_or(0, |own| own.matrix.nonzeros())
    }

    /// Whether it is stored entry by entry, and every unknown is a block of its own.
    pub fn has_points(&self) -> bool {
        self.columns.is_some() && self.pattern.rows.max_size() == 1
    }

    /// The same in `f64`. Scalar rows must be in order.
    pub fn unpacked(&self) -> Matrix {
        let (pattern, values) = (self.pattern.clone(), f64::share(&self.values));
        let entries = match &self.columns {
            None => Entries::Panels(values),
            Some(own) => Entries::Scalar(CsrMatrix::from_parts(
                pattern.columns.unknowns(),
                own.clone(),
                values,
            )),
        };
        Matrix { pattern, entries, border: self.border.clone() }
    }
}
