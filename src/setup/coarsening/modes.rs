//! The coarse space: on each aggregate, the leading singular vectors of the candidates.

use std::sync::Arc;

use crate::matrix::{
    Jagged, MAX_BLOCK_SIZE, Matrix, MultiVector, Partition, Pattern, as_dense_mut,
};
use crate::parallel;
use crate::setup::fine::Fine;
use crate::{Error, Result};
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::svd::{ComputeSvdVectors, svd, svd_scratch};
use faer::{Col, Mat, MatRef, Par};

/// Singular values this far below the largest are round-off.
const RANK_TOLERANCE: f64 = 1e-13;

/// How many modes an aggregate keeps.
#[derive(Clone, Copy)]
pub enum Cut {
    /// One for this many unknowns, rounded up.
    Ratio(f64),
    /// Those whose singular value exceeds this fraction of the largest.
    Threshold(f64),
}

/// The coarse space of a level.
pub struct Modes {
    /// The modes as the columns of a matrix that is block-diagonal over the aggregates.
    pub tentative: Matrix,
    /// The candidates' coefficients in those modes.
    pub coarse_candidates: MultiVector,
}

/// Finds the modes of every aggregate. They are orthonormal under the diagonal scaling, which makes
/// them independent of how the basis is scaled and of jumps in a coefficient.
pub fn select(
    candidates: MultiVector,
    fine: &Fine,
    aggregates: &Jagged<u32>,
    cut: Cut,
) -> Result<Modes> {
    log::info!("level {}: finding the modes of {} aggregates", fine.depth, aggregates.count());
    let (blocks, scaling) = (&fine.operator.pattern.rows, &fine.scaling);
    let of_aggregate = |aggregate: usize| {
        let members = &aggregates[aggregate];
        let rows: Vec<usize> =
            members.iter().flat_map(|&block| blocks.range(block as usize)).collect();
        let all = candidates.as_dense();
        let local =
            Mat::from_fn(rows.len(), all.ncols(), |i, j| all[(rows[i], j)] / scaling[rows[i]]);
        let mut basis = leading_vectors(local.as_ref(), cut).ok_or_else(|| {
            Error::Input(format!("the candidates of aggregate {aggregate} have no SVD; the smoother diverges on this matrix"))
        })?;
        let coefficients = basis.transpose() * &local;
        for column in basis.col_iter_mut() {
            column.iter_mut().zip(&rows).for_each(|(entry, &row)| *entry *= scaling[row]);
        }
        Ok((basis, coefficients))
    };
    let modes: Vec<(Mat<f64>, Mat<f64>)> =
        parallel::map(aggregates.count(), of_aggregate).into_iter().collect::<Result<_>>()?;

    let coarse = Arc::new(Partition::from_sizes(modes.iter().map(|(basis, _)| basis.ncols())));
    let mut coarse_candidates = MultiVector::zeros(coarse.unknowns(), candidates.columns());
    // For each block, its aggregate and its first row there.
    let mut places = vec![(0, 0); blocks.count()];
    for (aggregate, (_, coefficients)) in modes.iter().enumerate() {
        let rows = coarse.range(aggregate);
        coarse_candidates.as_dense_mut().get_mut(rows, ..).copy_from(coefficients);
        let mut first_row = 0;
        for &block in &aggregates[aggregate] {
            places[block as usize] = (aggregate, first_row);
            first_row += blocks.size(block as usize);
        }
    }
    let columns = places.iter().map(|&(aggregate, _)| [aggregate as u32]).collect();
    let copy = |_: &mut (), block, panel: &mut [f64]| {
        let ((aggregate, first_row), height) = (places[block], blocks.size(block));
        let basis: &Mat<f64> = &modes[aggregate].0;
        as_dense_mut(panel, height).copy_from(basis.subrows(first_row, height));
    };
    let tentative = Matrix::build(Pattern::new(blocks.clone(), coarse, columns), || (), copy);
    Ok(Modes { tentative, coarse_candidates })
}

/// The left singular vectors that `cut` keeps: at least one, and otherwise no more than the rank.
fn leading_vectors(matrix: MatRef<f64>, cut: Cut) -> Option<Mat<f64>> {
    let (rows, columns) = matrix.shape();
    let size = rows.min(columns);
    let (mut values, mut vectors) = (Col::zeros(size), Mat::zeros(rows, size));
    let (left, right) = (ComputeSvdVectors::Thin, ComputeSvdVectors::No);
    let scratch = svd_scratch::<f64>(rows, columns, left, right, Par::Seq, Default::default());
    svd(
        matrix,
        values.as_diagonal_mut(),
        Some(vectors.as_mut()),
        None,
        Par::Seq,
        MemStack::new(&mut MemBuffer::new(scratch)),
        Default::default(),
    )
    .ok()?;
    let above =
        |fraction: f64| values.iter().filter(|&&value| value > fraction * values[0]).count();
    let wanted = match cut {
        Cut::Ratio(unknowns) => (rows as f64 / unknowns).ceil() as usize,
        Cut::Threshold(fraction) => above(fraction),
    };
    let kept = wanted.min(above(RANK_TOLERANCE)).clamp(1, MAX_BLOCK_SIZE);
    Some(vectors.subcols(0, kept).to_owned())
}
