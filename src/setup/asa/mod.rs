//! Geometric adaptive smoothed aggregation (Pan, Lindsey and Persson, 2025).
//!
//! Random vectors are smoothed until only what the smoother cannot remove is left. On each
//! aggregate, their leading singular vectors become the unknowns of the next level.

mod aggregates;
mod modes;
mod parameters;

use std::ops::RangeInclusive;

pub use parameters::Parameters;

use self::modes::{Cut, Modes};
use super::jacobi;
use crate::hierarchy::{Jacobi, Level};
use crate::matrix::{Graph, JacobiStep, Lists, Matrix, MultiVector, Partition, SingularBlock};
use crate::random::Seed;
use crate::{Error, Result};

/// A level with no more aggregates than one split makes is the last, unless it has more rows.
const MAX_DIRECT_ROWS: usize = 4096;

/// The levels from `operator` down, and the operator that is left for a direct solve.
pub fn coarsen(
    mut operator: Matrix,
    graph: &Graph,
    parameters: &Parameters,
    seed: Seed,
) -> Result<(Vec<Level>, Matrix)> {
    let [partition_seed, candidate_seed, damping_seed] = [0, 1, 2].map(|use_| seed.branch(use_));
    log::info!("aggregating {} elements", graph.count());
    let tree = aggregates::aggregate(graph, parameters.split, partition_seed)?;
    let count =
        parameters.candidates.unwrap_or_else(|| median_size(&tree[0], &operator.pattern.rows));

    let singletons: Lists<u32> = (0..graph.count() as u32).map(|element| [element]).collect();
    let within_elements = (&singletons, Cut::Threshold(parameters.delta));
    let steps = std::iter::repeat_n(within_elements, parameters.h_star_levels)
        .chain(tree.iter().map(|aggregates| (aggregates, Cut::Ratio(parameters.n_cut))));

    let (mut levels, mut inherited) = (Vec::new(), None);
    for (depth, (aggregates, cut)) in steps.enumerate() {
        let few = operator.pattern.rows.count() <= parameters.split;
        if operator.rows() <= parameters.coarsest_rows || few && operator.rows() <= MAX_DIRECT_ROWS
        {
            break;
        }
        log::info!("level {depth}: smoothing {count} candidates of {} rows", operator.rows());
        let diagonal = operator.block_diagonal();
        let units = operator.units();
        let inverse = diagonal.inverted_blocks().map_err(|block| singular(depth, block))?;
        let (factor, iterations) = (parameters.damping, parameters.power_iterations);
        let damping = jacobi::damping(
            &operator,
            &inverse,
            &units,
            factor,
            iterations,
            damping_seed.branch(depth),
        )?;
        let smoother = Jacobi { inverse, damping };
        let start =
            inherited.unwrap_or_else(|| MultiVector::gaussian(&units, count, candidate_seed));
        let sweeps = parameters.candidate_sweeps(depth);
        let candidates = smooth(start, &operator, &smoother, &units, sweeps, parameters.gamma);

        log::info!("level {depth}: finding the modes of {} aggregates", aggregates.count());
        let Modes { tentative, coarse_candidates } =
            modes::select(&candidates, &operator.pattern.rows, &units, aggregates, cut)?;
        drop(candidates);

        log::info!("level {depth}: forming the coarse operator");
        let prolongation = smoothed(&tentative, &operator, &smoother);
        let restriction = prolongation.transposed();
        let coarse = restriction.multiply(&operator.multiply(&prolongation));
        levels.push(Level { operator, smoother, tentative, prolongation, restriction });
        (operator, inherited) = (coarse, Some(coarse_candidates));
    }
    Ok((levels, operator))
}

/// Smooths `A x = 0` from `x` until a sweep shrinks the vectors by a factor below `1 + gamma`, with
/// a number of sweeps within the bounds.
fn smooth(
    mut x: MultiVector,
    matrix: &Matrix,
    Jacobi { inverse, damping }: &Jacobi,
    units: &[f64],
    sweeps: RangeInclusive<usize>,
    gamma: f64,
) -> MultiVector {
    let mut next = MultiVector::zeros(matrix.rows(), x.columns());
    let mut scale = 1.0;
    for sweep in 1..=*sweeps.end() {
        // All sweeps but the first start from norm one: nothing underflows, and `scale` is the factor.
        let step = JacobiStep { matrix, inverse, keep: scale, step: -damping * scale };
        let norm = next.set_jacobi_step(&step, &x, units);
        if !norm.is_normal() {
            break;
        }
        std::mem::swap(&mut x, &mut next);
        scale = norm.recip();
        if sweep > 1 && sweep >= *sweeps.start() && scale < 1.0 + gamma {
            log::debug!("the candidates stagnated after {sweep} sweeps");
            break;
        }
    }
    x
}

/// `(I - ωD⁻¹A) P`.
fn smoothed(tentative: &Matrix, operator: &Matrix, smoother: &Jacobi) -> Matrix {
    let change = smoother.inverse.multiply(&operator.multiply(tentative));
    Matrix::build(change.pattern.clone(), Vec::new, |scratch, row, panel| {
        for (entry, change) in panel.iter_mut().zip(change.padded_panel(row, scratch)) {
            *entry = -smoother.damping * change;
        }
        let height = change.pattern.rows.size(row);
        let own = change.pattern.locate(row, tentative.pattern.blocks[row][0] as usize);
        let own = &mut panel[own.start * height..own.end * height];
        own.iter_mut().zip(tentative.padded_panel(row, scratch)).for_each(|(entry, p)| *entry += p);
    })
}

fn median_size(aggregates: &Lists<u32>, blocks: &Partition) -> usize {
    let size = |members: &[u32]| members.iter().map(|&block| blocks.size(block as usize)).sum();
    let mut sizes: Vec<usize> = aggregates.iter().map(size).collect();
    *sizes.select_nth_unstable(aggregates.count() / 2).1
}

fn singular(depth: usize, SingularBlock(block): SingularBlock) -> Error {
    match depth {
        0 => Error::singular_block(block),
        _ => Error::Input(format!(
            "the diagonal block of aggregate {block} on level {depth} is singular; the matrix is \
             singular there, or indefinite"
        )),
    }
}
