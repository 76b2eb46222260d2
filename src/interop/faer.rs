//! The sparse matrices and iterative solvers of `faer` 0.24.

use std::sync::Mutex;

use faer::dyn_stack::{MemStack, StackReq};
use faer::matrix_free::{LinOp, Precond};
use faer::sparse::{SparseColMat, SparseColMatRef, SparseRowMat, SparseRowMatRef};
use faer::{ColRef, Index, MatMut, MatRef, Par};

use crate::parallel::lock;
use crate::{CsrMatrix, Error, Result, Solver};

fn convert<I: Index>(
    rows: SparseRowMatRef<I, f64>,
    shape: (usize, usize),
    by_rows: bool,
) -> Result<CsrMatrix> {
    super::convert(shape, by_rows, |row| {
        rows.col_idx_of_row(row).zip(rows.val_of_row(row).iter().copied())
    })
}

impl<I: Index> TryFrom<SparseRowMatRef<'_, I, f64>> for CsrMatrix {
    type Error = Error;

    fn try_from(matrix: SparseRowMatRef<I, f64>) -> Result<Self> {
        convert(matrix, matrix.shape(), true)
    }
}

impl<I: Index> TryFrom<SparseColMatRef<'_, I, f64>> for CsrMatrix {
    type Error = Error;

    fn try_from(matrix: SparseColMatRef<I, f64>) -> Result<Self> {
        convert(matrix.transpose(), matrix.shape(), false)
    }
}

impl<I: Index> TryFrom<&SparseRowMat<I, f64>> for CsrMatrix {
    type Error = Error;

    fn try_from(matrix: &SparseRowMat<I, f64>) -> Result<Self> {
        matrix.as_ref().try_into()
    }
}

impl<I: Index> TryFrom<&SparseColMat<I, f64>> for CsrMatrix {
    type Error = Error;

    fn try_from(matrix: &SparseColMat<I, f64>) -> Result<Self> {
        matrix.as_ref().try_into()
    }
}

/// One cycle of a [`Solver`], for the methods in [`faer::matrix_free`].
///
/// Their interface has no errors. A cycle that fails gives NaN, and [`Preconditioner::finish`]
/// tells why.
#[derive(Debug)]
pub struct Preconditioner<'a> {
    rows: usize,
    state: Mutex<State<'a>>,
}

#[derive(Debug)]
struct State<'a> {
    solver: &'a mut Solver,
    /// Contiguous copies of the input and the output, since faer's columns may be strided.
    vectors: [Vec<f64>; 2],
    outcome: Result<()>,
}

impl Solver {
    /// This solver as a preconditioner for faer.
    pub fn as_preconditioner(&mut self) -> Preconditioner<'_> {
        let rows = self.rows();
        let state = State { solver: self, vectors: [vec![], vec![0.0; rows]], outcome: Ok(()) };
        Preconditioner { rows, state: Mutex::new(state) }
    }
}

impl Preconditioner<'_> {
    /// Releases the solver, and reports whether every cycle has succeeded.
    ///
    /// # Errors
    ///
    /// The error of the first cycle that failed.
    pub fn finish(self) -> Result<()> {
        std::mem::replace(&mut lock(&self.state).outcome, Ok(()))
    }
}

impl LinOp<f64> for Preconditioner<'_> {
    fn apply_scratch(&self, _: usize, _: Par) -> StackReq {
        StackReq::EMPTY
    }

    fn nrows(&self) -> usize {
        self.rows
    }

    fn ncols(&self) -> usize {
        self.rows
    }

    fn apply(&self, out: MatMut<f64>, rhs: MatRef<f64>, _: Par, _: &mut MemStack) {
        let State { solver, vectors: [r, z], outcome } = &mut *lock(&self.state);
        for (mut out, rhs) in out.col_iter_mut().zip(rhs.col_iter()) {
            r.clear();
            r.extend(rhs.iter());
            if outcome.is_ok() {
                *outcome = solver.precondition(r, z);
            }
            match outcome {
                Ok(()) => out.copy_from(ColRef::from_slice(z)),
                Err(_) => out.fill(f64::NAN),
            }
        }
    }

    fn conj_apply(&self, out: MatMut<f64>, rhs: MatRef<f64>, par: Par, stack: &mut MemStack) {
        self.apply(out, rhs, par, stack);
    }
}

impl Precond<f64> for Preconditioner<'_> {}
