//! The matrices of `sprs` 0.11.

use std::ops::Deref;

use sprs::{CsMatBase, SpIndex};

use crate::{CsrMatrix, Error, Result};

/// Copies a matrix in CSR or CSC form.
impl<I, Iptr, Starts, Indices, Values> TryFrom<&CsMatBase<f64, I, Starts, Indices, Values, Iptr>>
    for CsrMatrix
where
    I: SpIndex,
    Iptr: SpIndex,
    Starts: Deref<Target = [Iptr]>,
    Indices: Deref<Target = [I]>,
    Values: Deref<Target = [f64]>,
{
    type Error = Error;

    fn try_from(matrix: &CsMatBase<f64, I, Starts, Indices, Values, Iptr>) -> Result<Self> {
        let view = matrix.view();
        let (starts, indices, values) = (view.proper_indptr(), view.indices(), view.data());
        super::convert(view.shape(), view.is_csr(), |outer| {
            (starts[outer].index()..starts[outer + 1].index())
                .map(|at| (indices[at].index(), values[at]))
        })
    }
}
