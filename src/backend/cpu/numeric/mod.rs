//! The numeric part of setup on the host.

mod cholesky;
mod elimination;
mod functions;
mod ilu;
mod measure;
mod multifrontal;
mod patches;

use std::sync::{Arc, LazyLock};

pub use self::measure::{probed_asymmetry, radius, weights_of_rows};
pub use self::multifrontal::NEARLY_SINGULAR;
use super::Cpu;
use crate::backend::{Damping, Factorised, HostWork, Numeric, Power, Reader};
use crate::hierarchy::Transfer;
use crate::matrix::{
    self, Arrangement, CsrMatrix, Jagged, LocalSystems, Matrix, Pattern, Projector, Repeats,
    SparseFactors, Splitting,
};
use crate::{Precision, Result, parallel};

/// The CPU backend on the threads of whoever calls it.
pub static HOST: LazyLock<Cpu> = LazyLock::new(Cpu::detect);

impl Numeric for Cpu {
    fn diagonal_scaling(&self, matrix: &Matrix) -> Result<Vec<f64>> {
        Ok(matrix.diagonal_scaling())
    }

    fn row_weights(&self, matrix: &Matrix, contrast: f64) -> Result<Option<Matrix>> {
        weights_of_rows(matrix.ranks(), &matrix.diagonal(), contrast, &|| matrix.row_maxima())
    }

    fn asymmetry(&self, matrix: &Matrix, scaling: Option<&[f64]>) -> Result<[f64; 2]> {
        let own = &matrix.clone().with_off_diagonal(None);
        match scaling {
            Some(scaling) => probed_asymmetry(own, scaling),
            None => probed_asymmetry(own, &matrix.diagonal_scaling()),
        }
    }

    fn leak(&self, matrix: &Matrix, x: &[f64]) -> Result<(Vec<f64>, f64)> {
        Ok(measure::leak(matrix, x))
    }

    fn bordered(&self, matrix: &Matrix, border: &Matrix) -> Result<Matrix> {
        Ok(matrix.bordered(border))
    }

    fn condensed(&self, matrix: &Matrix, step: usize) -> Result<CsrMatrix> {
        Ok(if step == 1 { matrix.condensed() } else { matrix.norms_in_rows(step) })
    }

    fn block_norms(&self, matrix: &Matrix, scaling: &[f64]) -> Result<Jagged<f32>> {
        Ok(matrix::block_norms(matrix, scaling))
    }

    fn relative_norms(&self, matrix: &Matrix) -> Result<Jagged<f32>> {
        Ok(matrix::relative_norms(matrix))
    }

    fn project(
        &self,
        matrix: &Matrix,
        (tables, count): (&[Vec<f64>], usize),
        factor: f64,
        read: Reader,
    ) -> Result<Jagged<[u32; 2]>> {
        let Pattern { rows, columns, blocks, .. } = &*matrix.pattern;
        let is_square = Arc::ptr_eq(rows, columns);
        let earlier = |row: usize| {
            blocks[row].partition_point(|&column| (column as usize) < row || !is_square)
        };
        if let Some(Repeats { distinct, numbers, .. }) = matrix.repeats() {
            let readings = self.project(distinct, (tables, count), factor, read)?.items;
            let list = |(): &mut (), row: usize, list: &mut Vec<[u32; 2]>| {
                list.extend(
                    numbers[blocks.range(row)][..earlier(row)]
                        .iter()
                        .map(|&number| readings[number as usize]),
                );
            };
            return Ok(Jagged::build(rows.count(), || (), list));
        }
        let scaled = Vec::from_iter(
            tables.iter().map(|table| Vec::from_iter(table.iter().map(|x| factor * x))),
        );
        let list = |projector: &mut Projector, row: usize, list: &mut Vec<[u32; 2]>| {
            let (own, others) = (&scaled[rows.size(row)], |other| &tables[columns.size(other)][..]);
            list.extend(projector.project_some((row, earlier(row)), count, own, &others).map(read));
        };
        Ok(Jagged::build(rows.count(), || Projector::new(matrix), list))
    }

    fn rounded(&self, matrix: &Matrix) -> Result<Matrix> {
        Ok(matrix.rounded())
    }

    fn tabulate(
        &self,
        pattern: Arc<Pattern>,
        tables: &[Vec<f64>],
        choices: Option<&[u8]>,
    ) -> Result<Matrix> {
        let copy = |(): &mut (), row, panel: &mut [f64]| {
            panel.copy_from_slice(&tables[pattern.rows.size(row)])
        };
        Ok(match choices {
            Some(choices) => Matrix::tabulated(pattern, tables, choices),
            None => Matrix::build(pattern.clone(), || (), copy),
        })
    }

    fn galerkin(
        &self,
        operator: &Matrix,
        prolongation: Matrix,
        symmetric: bool,
    ) -> Result<(Transfer, Matrix)> {
        // For scalar entries, `RA` has fewer rows to sort and to store than `AP`. All ranks must
        // multiply in the same order.
        let is_scalar = prolongation.has_points() || prolongation.rows() == 0;
        if !operator.ranks().any(!is_scalar)? {
            let restriction = prolongation.transposed()?;
            let coarse = restriction.multiply(operator)?.multiply(&prolongation)?;
            return Ok((Transfer::stored(prolongation, restriction), coarse));
        }
        let ap = || operator.multiply(&prolongation);
        // Messages must go in the same order on all ranks.
        let (ap, restriction) = match operator.ranks().is_alone() {
            true => parallel::join(ap, || prolongation.transposed()),
            false => (Ok(ap()?), prolongation.transposed()),
        };
        let restriction = restriction?;
        let coarse = restriction.multiply_as(&ap?, symmetric)?;
        Ok((Transfer::stored(prolongation, restriction), coarse))
    }

    fn galerkin_of_functions(
        &self,
        operator: &Matrix,
        arrangement: Option<&Arrangement>,
        functions: Matrix,
        _: Option<usize>,
    ) -> Result<(Transfer, Matrix)> {
        let coarse = functions::product(operator, arrangement, &functions);
        Ok((Transfer { prolongation: functions, restriction: None, factors: None }, coarse))
    }

    fn split(
        &self,
        matrix: &Matrix,
        arrangement: Option<&Arrangement>,
        runs: Jagged<u32>,
        precision: Precision,
    ) -> Factorised<Splitting> {
        Ok(match precision {
            Precision::F32 => Splitting::new::<f32>(matrix, arrangement, runs),
            Precision::F64 => Splitting::new::<f64>(matrix, arrangement, runs),
        })
    }

    fn jacobi_inverse(
        &self,
        matrix: &Matrix,
        power: Power,
        steps: [usize; 2],
    ) -> Factorised<(Matrix, [f64; 2])> {
        match matrix.inverse_diagonal() {
            Ok(inverse) => {
                radius([matrix, &inverse], power, steps).map(|radii| Ok((inverse, radii)))
            }
            Err(block) => Ok(Err(block)),
        }
    }

    fn incomplete_factors(
        &self,
        matrix: &Matrix,
        arranged: &Arrangement,
        stages: &[&[usize]],
        precision: Precision,
    ) -> Factorised<[Matrix; 3]> {
        Ok(match precision {
            Precision::F32 => ilu::factors::<f32>(matrix, arranged, stages),
            Precision::F64 => ilu::factors::<f64>(matrix, arranged, stages),
        })
    }

    fn patch_factors(
        &self,
        systems: &LocalSystems,
        damping: Option<Damping>,
        precision: Precision,
    ) -> Factorised<[Matrix; 3]> {
        Ok(match precision {
            Precision::F32 => systems.factors::<f32>(damping),
            Precision::F64 => systems.factors::<f64>(damping),
        })
    }

    fn exact_factors(
        &self,
        matrix: &Matrix,
        scaling: &[f64],
        symmetric: bool,
        precision: Precision,
    ) -> Result<Option<(SparseFactors, bool)>> {
        let definite = symmetric.then(|| cholesky::factorise(matrix, scaling, precision)).flatten();
        Ok(definite.or_else(|| multifrontal::factorise(matrix, scaling, precision)))
    }

    fn by_host(&self, matrix: &Matrix, work: HostWork) -> Result<Matrix> {
        work(matrix)
    }
}
