//! The numeric part of setup: every step that reads or writes the values of a level.
//!
//! Setup finds orders, patterns and meshes on the host, and hands each step to the backend that holds
//! the matrix. What comes back is a matrix in the same place, or a few numbers for each row or block.

use std::sync::Arc;

use super::Probed;
use super::cpu::HOST;
use super::cuda::Cuda;
use crate::hierarchy::Transfer;
use crate::matrix::{
    Arrangement, CsrMatrix, Jagged, LocalSystems, Matrix, Pattern, SingularBlock, SparseFactors,
    Splitting,
};
use crate::random::Seed;
use crate::{Precision, Result};

/// The backend that holds the values of `matrix`.
pub fn numeric(matrix: &Matrix) -> &dyn Numeric {
    match (Cuda::holding(matrix), Probed::of(matrix)) {
        (Some(gpu), _) => gpu,
        (_, Some(operator)) => operator,
        _ => &*HOST,
    }
}

/// The outcome of a step that inverts blocks. The outer error is the machine's.
pub type Factorised<T> = Result<std::result::Result<T, SingularBlock>>;

/// The weight of the correction on a patch with these elements.
pub type Damping<'a> = &'a (dyn Fn(&[u32]) -> f64 + Sync);

/// Reduces a small block to two words.
pub type Reader<'a> = &'a (dyn Fn(&[f64]) -> [u32; 2] + Sync);

/// Makes one matrix of another, both on the host.
pub type HostWork = Arc<dyn Fn(&Matrix) -> Result<Matrix> + Send + Sync>;

/// Each operation takes a matrix that this backend holds. On several ranks, those that say so are
/// collective, and the others work on the rank's own columns. A step that a backend does not take
/// is the host's, which must then get the values.
pub trait Numeric: Sync {
    /// See [`Matrix::diagonal_scaling`].
    fn diagonal_scaling(&self, matrix: &Matrix) -> Result<Vec<f64>>;

    /// The diagonal matrix that divides each row by its largest entry, scaled to a largest weight of
    /// one. There is none unless two diagonal entries differ by more than `contrast`. It is collective.
    fn row_weights(&self, matrix: &Matrix, contrast: f64) -> Result<Option<Matrix>>;

    /// `‖A - Aᵀ‖` and `‖A‖`, roughly, once the diagonal is scaled to one. The diagonal `scaling` may be at
    /// hand.
    fn asymmetry(&self, matrix: &Matrix, scaling: Option<&[f64]>) -> Result<[f64; 2]>;

    /// `A x` and `‖|A| |x|‖`, with the rows under the diagonal scaling.
    fn leak(&self, matrix: &Matrix, x: &[f64]) -> Result<(Vec<f64>, f64)>;

    /// A larger square matrix, with `matrix` in its first block rows and columns. `border` has the rest,
    /// and is on the host.
    fn bordered(&self, matrix: &Matrix, border: &Matrix) -> Result<Matrix> {
        HOST.bordered(matrix, border)
    }

    /// [`Matrix::condensed`] of every `step`th block row, up to the signs.
    fn condensed(&self, matrix: &Matrix, step: usize) -> Result<CsrMatrix>;

    /// See [`block_norms`](crate::matrix::block_norms).
    fn block_norms(&self, matrix: &Matrix, scaling: &[f64]) -> Result<Jagged<f32>> {
        HOST.block_norms(matrix, scaling)
    }

    /// See [`relative_norms`](crate::matrix::relative_norms).
    fn relative_norms(&self, matrix: &Matrix) -> Result<Jagged<f32>> {
        HOST.relative_norms(matrix)
    }

    /// What `read` makes of `factor Φᵢᵀ Aᵢⱼ Φⱼ`, for each block below the diagonal, or for all of an
    /// off-diagonal block. `functions` has the columns of `Φ` for each size of element, and their number,
    /// which is at most eight.
    fn project(
        &self,
        matrix: &Matrix,
        functions: (&[Vec<f64>], usize),
        factor: f64,
        read: Reader,
    ) -> Result<Jagged<[u32; 2]>>;

    /// See [`Matrix::rounded`].
    fn rounded(&self, matrix: &Matrix) -> Result<Matrix> {
        HOST.rounded(matrix)
    }

    /// A matrix whose panels are copies of the table for their height. `choices` name, for each block,
    /// the block of the table that it takes; they need blocks of one width.
    fn tabulate(
        &self,
        pattern: Arc<Pattern>,
        tables: &[Vec<f64>],
        choices: Option<&[u8]>,
    ) -> Result<Matrix> {
        HOST.tabulate(pattern, tables, choices)
    }

    /// The transfer of a prolongation `P`, and `PᵀAP`, which may be known to be `symmetric`. It is
    /// collective.
    fn galerkin(
        &self,
        operator: &Matrix,
        prolongation: Matrix,
        symmetric: bool,
    ) -> Result<(Transfer, Matrix)> {
        HOST.galerkin(operator, prolongation, symmetric)
    }

    /// The same for the arranged operator, and for equally many `functions` on each element. If they
    /// are continuous and exact, `on_face` is the number of blocks that live on a face.
    fn galerkin_of_functions(
        &self,
        operator: &Matrix,
        arrangement: Option<&Arrangement>,
        functions: Matrix,
        on_face: Option<usize>,
    ) -> Result<(Transfer, Matrix)>;

    /// See [`Splitting::new`]. Only the host keeps `D`.
    fn split(
        &self,
        matrix: &Matrix,
        arrangement: Option<&Arrangement>,
        runs: Jagged<u32>,
        precision: Precision,
    ) -> Factorised<Splitting> {
        HOST.split(matrix, arrangement, runs, precision)
    }

    /// `D⁻¹`, and the spectral radius of `D⁻¹A` after each of two runs of so many `steps`. It is
    /// collective.
    fn jacobi_inverse(
        &self,
        matrix: &Matrix,
        power: Power,
        steps: [usize; 2],
    ) -> Factorised<(Matrix, [f64; 2])>;

    /// `L`, `D⁻¹` and `U` of ILU(0) on the `arranged` matrix. Each of the `stages` lists where its runs
    /// of block rows start, and where it ends. Its runs do not need each other.
    fn incomplete_factors(
        &self,
        matrix: &Matrix,
        arranged: &Arrangement,
        stages: &[&[usize]],
        precision: Precision,
    ) -> Factorised<[Matrix; 3]> {
        HOST.incomplete_factors(matrix, arranged, stages, precision)
    }

    /// `L`, `D⁻¹` and `U` of all patches. The error names an element of a patch that is singular.
    fn patch_factors(
        &self,
        systems: &LocalSystems,
        damping: Option<Damping>,
        precision: Precision,
    ) -> Factorised<[Matrix; 3]> {
        HOST.patch_factors(systems, damping, precision)
    }

    /// The exact factors of a matrix with this diagonal `scaling`, and whether it is singular or nearly
    /// so. There are none if a pivot fails.
    fn exact_factors(
        &self,
        matrix: &Matrix,
        scaling: &[f64],
        symmetric: bool,
        precision: Precision,
    ) -> Result<Option<(SparseFactors, bool)>> {
        HOST.exact_factors(matrix, scaling, symmetric, precision)
    }

    /// What `work` on the host makes of a small matrix, in the place of that matrix. An update on a
    /// device calls it again.
    fn by_host(&self, matrix: &Matrix, work: HostWork) -> Result<Matrix> {
        HOST.by_host(matrix, work)
    }
}

/// The power method. Its norms use the diagonal scaling, so the result does not depend on how the basis
/// is scaled.
#[derive(Clone, Copy)]
pub struct Power<'a> {
    pub scaling: &'a [f64],
    pub seed: Seed,
}

impl Power<'_> {
    pub fn start(&self) -> Vec<f64> {
        self.seed.gaussian_in(self.scaling)
    }

    /// The estimate after each of several `runs` of steps. `step` applies the operator times a factor, if
    /// it gets one, and returns the norm of the vector.
    pub fn iterate<const N: usize>(
        runs: [usize; N],
        mut step: impl FnMut(Option<f64>) -> Result<f64>,
    ) -> Result<[f64; N]> {
        let (mut norm, mut radii) = (step(None)?, [0.0; N]);
        for (steps, radius) in runs.into_iter().zip(&mut radii) {
            for _ in 0..steps {
                norm = step(Some(norm.recip()))?;
            }
            *radius = norm;
        }
        Ok(radii)
    }
}
