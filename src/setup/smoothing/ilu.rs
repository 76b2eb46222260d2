//! The incomplete block LU factorisation with no fill, ILU(0), on all threads.

use std::ops::Range;

use super::elimination::{self, Elimination};
use crate::Precision;
use crate::hierarchy::SparseFactors;
use crate::matrix::{
    Arrangement, Jagged, Matrix, Overlap, PADDING, SingularBlock, least_fill_runs, relative_norms,
    stages,
};
use crate::parallel::{self, zeros};
use crate::real::Real;
use crate::setup::fine::Fine;

/// The layers of other ranks' elements that [`overlapping`] factors include.
const LAYERS: usize = 2;

/// The factors of a rank's elements and a few layers around them, in the order of minimum discarded
/// fill. Each rank keeps only its own part of a correction, which is restricted additive Schwarz.
pub fn overlapping(fine: &Fine) -> crate::Result<SparseFactors> {
    let (overlap, blocks) = (Overlap::new(&fine.operator, LAYERS)?, &fine.operator.pattern.rows);
    let matrix = &overlap.matrix;
    let runs = least_fill_runs(&matrix.pattern, &relative_norms(matrix));
    let (factors, arranged) = factorise(matrix, &runs, fine.settings.precision)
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
) -> Result<(SparseFactors, Arrangement), SingularBlock> {
    // Runs that do not wait for each other are put side by side, which changes no result.
    let places = crate::matrix::places(&runs.items);
    let lower = matrix.pattern.blocks.filtered(|row, column| places[column as usize] < places[row]);
    let stages = stages(&lower, runs.iter());
    let sorted = stages.items.iter().map(|&run| runs[run as usize].iter().copied());
    let Jagged { starts, items: order } = sorted.collect();
    let (count, arranged) = (order.len() as u32, Arrangement::new(&matrix.pattern, order, 1.0));
    let stages = Vec::from_iter(stages.starts.windows(2).map(|ends| &starts[ends[0]..=ends[1]]));
    let factors = match precision {
        Precision::F32 => factors::<f32>(matrix, &arranged, &stages),
        Precision::F64 => factors::<f64>(matrix, &arranged, &stages),
    };
    let factors = factors.map_err(|row| SingularBlock(arranged.order[row.0] as usize))?;
    let runs = Jagged { starts, items: (0..count).collect() };
    let reordering = SparseFactors::reordering(&arranged.unknowns, |_| 1.0);
    Ok((SparseFactors { reordering, factors, runs }, arranged))
}

/// `L`, `D⁻¹` and `U` of the `arranged` matrix. A stage lists where its runs start, and where it ends.
fn factors<T: Real>(
    matrix: &Matrix,
    arranged: &Arrangement,
    stages: &[&[usize]],
) -> Result<[Matrix; 3], SingularBlock> {
    let (pattern, parts) = (&*arranged.pattern, elimination::parts(&arranged.pattern));
    let mut outputs = parts.each_ref().map(|part| zeros::<T>(part.entries() + PADDING));
    let start = |side: usize, row: usize| parts[side].panel_starts[row];
    for stage in stages {
        let mut done: [&[T]; 3] = Default::default();
        let mut rests: [&mut [T]; 3] = Default::default();
        for (side, output) in outputs.iter_mut().enumerate() {
            let (before, rest) = output.split_at_mut(start(side, stage[0]));
            (done[side], rests[side]) = (before, rest);
        }
        let task = |ends: &[usize]| {
            (ends[0]..ends[1], elimination::take(&mut rests, &parts, ends[0]..ends[1]), Ok(()))
        };
        let mut tasks = Vec::from_iter(stage.windows(2).map(task));
        parallel::for_each(&mut tasks, &|_, (rows, own, outcome)| {
            let (mut elimination, mut scratch, mut panel) = <(Elimination, _, Vec<f64>)>::default();
            let within = |side: usize, row: usize| start(side, row) - start(side, rows.start);
            *outcome = rows.clone().try_for_each(|row| {
                panel.clear();
                panel.resize(pattern.panel_range(row).len(), 0.0);
                arranged.write_panel(matrix, row, &mut scratch, &mut panel);
                let finished = |inner: usize, entries: Range<usize>, copy: &mut Vec<f64>| {
                    let [lower, pivot] = [0, 1].map(|side| parts[side].panel_range(inner).len());
                    let (side, first) = if entries.start == lower {
                        (1, 0)
                    } else {
                        (2, entries.start - lower - pivot)
                    };
                    let source = match inner < rows.start {
                        true => &done[side][start(side, inner)..],
                        false => &own[side][within(side, inner)..],
                    };
                    copy.clear();
                    copy.extend(
                        source[first..][..entries.len()].iter().map(|entry| entry.to_f64()),
                    );
                };
                elimination.row((pattern, row), &mut panel, &finished)?;
                let [lower, pivot, upper] = own;
                let mut rests = [(0, lower), (1, pivot), (2, upper)]
                    .map(|(side, of)| &mut of[within(side, row)..]);
                elimination::store(&panel, elimination::take(&mut rests, &parts, row..row + 1));
                Ok(())
            });
        });
        tasks.into_iter().try_for_each(|task| task.2)?;
    }
    let mut parts = parts.into_iter();
    Ok(outputs.map(|values| {
        Matrix::from_padded_or_points(parts.next().expect("there are three"), values)
    }))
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
                factorise(&matrix, &runs, Precision::F64).unwrap().0;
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
