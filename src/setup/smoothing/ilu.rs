//! The incomplete block LU factorisation with no fill, ILU(0).

use crate::backend::{Factorised, numeric};
use crate::matrix::{
    Arrangement, Jagged, Matrix, SingularBlock, SparseFactors, least_fill_runs, stages,
};
use crate::setup::fine::Fine;
use crate::{Precision, Result};

/// The layers of other ranks' elements that [`overlapping`] factors include.
const LAYERS: usize = 2;

/// The factors of a rank's elements and a few layers around them, in the order of minimum discarded
/// fill. Each rank keeps only its own part of a correction, which is restricted additive Schwarz.
pub fn overlapping(fine: &Fine) -> Result<SparseFactors> {
    let (overlap, blocks) = (fine.overlap(LAYERS)?, &fine.operator.pattern.rows);
    let matrix = &overlap.matrix;
    let runs = least_fill(matrix)?;
    let (factors, arranged) = factorise(matrix, &runs, fine.settings.precision)?
        .map_err(|row| fine.singular_pivot(row))?;
    let gather = overlap.gather(blocks, &arranged)?.in_entries();
    let scatter = gather.clone().with_off_diagonal(None).transposed()?;
    Ok(SparseFactors { reordering: [gather, scatter], ..factors })
}

/// Eliminates the block rows in the order of `runs`. The factors are stored in that order, which is
/// returned with them, so that a substitution streams through them.
pub fn factorise(
    matrix: &Matrix,
    runs: &Jagged<u32>,
    precision: Precision,
) -> Factorised<(SparseFactors, Arrangement)> {
    // Runs that do not wait for each other are put side by side, which changes no result.
    let places = crate::parallel::places(&runs.items);
    let lower = matrix.pattern.blocks.filtered(|row, column| places[column as usize] < places[row]);
    let stages = stages(&lower, runs.iter());
    let sorted = stages.items.iter().map(|&run| runs[run as usize].iter().copied());
    let Jagged { starts, items: order } = sorted.collect();
    let (count, arranged) = (order.len() as u32, Arrangement::new(&matrix.pattern, order, 1.0));
    let stages = Vec::from_iter(stages.starts.windows(2).map(|ends| &starts[ends[0]..=ends[1]]));
    Ok(match numeric(matrix).incomplete_factors(matrix, &arranged, &stages, precision)? {
        Err(SingularBlock(row)) => Err(SingularBlock(arranged.order[row] as usize)),
        Ok(factors) => {
            let runs = Jagged { starts, items: (0..count).collect() }.both_ways();
            let reordering = SparseFactors::reordering(&arranged.unknowns, |_| 1.0);
            Ok((SparseFactors { reordering, factors, runs }, arranged))
        }
    })
}

/// The block rows in the order of minimum discarded fill.
pub fn least_fill(matrix: &Matrix) -> Result<Jagged<u32>> {
    Ok(least_fill_runs(&matrix.pattern, &numeric(matrix).relative_norms(matrix)?))
}

#[test]
fn the_factors_multiply_to_the_matrix_on_its_pattern() {
    use faer::Mat;
    use faer::linalg::solvers::DenseSolveCore;

    use crate::matrix::Order;
    use crate::random::Seed;
    use crate::testing::*;

    let sizes = [2, 1, 3, 4, 1, 2, 5, 3, 2];
    let scalar = random_scalar(&sizes, 9, Seed(1));
    for plain in [random_blocks(&sizes, &sizes, 3, Seed(1)), scalar.to_points(), scalar] {
        let blocks = &plain.pattern.rows;
        let matrix = plain.plus(9.0, &Matrix::selection(blocks, blocks, |row| Some(row as u32)));
        for order in [Order::Natural, Order::Multicolour] {
            let runs = order.runs(&matrix.pattern.blocks, matrix.nonzeros() << 14);
            let SparseFactors { reordering, factors, .. } =
                factorise(&matrix, &runs, Precision::F64).unwrap().unwrap().0;
            let ([gather, scatter], [lower, inverse, upper]) =
                (reordering.map(|part| part.to_dense()), factors.map(|part| part.to_dense()));
            let product = scatter
                * (Mat::<f64>::identity(matrix.rows(), matrix.rows()) + lower)
                * (inverse.partial_piv_lu().inverse() + upper)
                * gather;
            assert!((&product - matrix.to_dense()).norm_max() > 1e-3, "the case has no fill");
            for row in 0..blocks.count() {
                matrix.for_each_entry(row, |i, j, value, _| {
                    assert!((product[(i, j)] - value).abs() < 1e-13)
                });
            }
        }
    }
}
