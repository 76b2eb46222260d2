//! Geometric adaptive smoothed aggregation (Pan, Lindsey and Persson, 2025).
//!
//! Random vectors are smoothed until only what the smoother cannot remove is left. On each
//! aggregate, their leading singular vectors become the unknowns of the next level.

mod aggregates;
mod candidates;
mod parameters;

use self::parameters::Parameters;
use super::fine::Fine;
use super::modes::{self, Cut, Modes};
use super::{Coarse, Coarsening, MAX_DIRECT_ROWS, Room};
use crate::matrix::{Graph, Hints, Lists, MultiVector, Partition};
use crate::random::Seed;
use crate::{Config, Result};

pub struct Asa<'a> {
    parameters: Parameters,
    /// The aggregates of each level that is still to come, and how many modes they keep.
    steps: std::vec::IntoIter<(Lists<u32>, Cut)>,
    count: usize,
    seed: Seed,
    near_null: &'a [Vec<f64>],
    room: Option<Room<'a>>,
    /// The candidates of the level above, in the unknowns of this one.
    inherited: Option<MultiVector>,
}

impl<'a> Asa<'a> {
    /// Aggregates the blocks of `fine` for all levels, from their `graph`.
    pub fn new(
        fine: &Fine,
        graph: &Graph,
        dimension: usize,
        hints: &'a Hints,
        room: Option<Room<'a>>,
        config: &Config,
    ) -> Result<Self> {
        fine.check_near_null(&hints.near_null)?;
        let (parameters, seed) =
            (Parameters::new(config, dimension), Seed(config.seed.unwrap_or(0)));
        log::info!("aggregating {} elements", graph.count());
        let tree = aggregates::aggregate(graph, parameters.split, seed.branch(0))?;
        let count = parameters
            .candidates
            .unwrap_or_else(|| median_size(&tree[0], &fine.operator.pattern.rows));

        let singletons = || (0..graph.count() as u32).map(|element| [element]).collect();
        let within_elements = |_| (singletons(), Cut::Threshold(parameters.delta));
        let across = tree.into_iter().map(|aggregates| (aggregates, Cut::Ratio(parameters.n_cut)));
        let steps: Vec<_> =
            (0..parameters.h_star_levels).map(within_elements).chain(across).collect();
        let (steps, seed, near_null) = (steps.into_iter(), seed.branch(1), &hints.near_null);
        // Whoever asks for matrix-free levels has no memory to spare.
        let room = room.filter(|_| config.matrix_free_levels.unwrap_or(0) == 0);
        Ok(Self { parameters, steps, count, seed, near_null, room, inherited: None })
    }

    fn candidates(&mut self, fine: &Fine) -> Result<MultiVector> {
        log::info!(
            "level {}: smoothing {} candidates of {} rows",
            fine.depth,
            self.count,
            fine.operator.rows()
        );
        let first = self.inherited.is_none();
        let start = self.inherited.take();
        let start =
            start.unwrap_or_else(|| MultiVector::gaussian(&fine.units, self.count, self.seed));
        let sweeps = self.parameters.candidate_sweeps(first);
        let smooth = candidates::smooth(start, fine, self.room, sweeps, self.parameters.gamma)?;
        Ok(match self.near_null {
            [_, ..] if first => smooth.with_vectors(self.near_null, &fine.units),
            _ => smooth,
        })
    }
}

impl Coarsening for Asa<'_> {
    fn coarsen(&mut self, fine: &Fine) -> Result<Option<Coarse>> {
        // A level with no more aggregates than one split makes is the last, if it can be inverted.
        let blocks = &fine.operator.pattern.rows;
        let few = blocks.count() <= self.parameters.split && blocks.unknowns() <= MAX_DIRECT_ROWS;
        let Some((aggregates, cut)) = self.steps.next().filter(|_| !few) else { return Ok(None) };
        let candidates = self.candidates(fine)?;
        let Modes { tentative, coarse_candidates } =
            modes::select(candidates, fine, &aggregates, cut)?;
        self.inherited = Some(coarse_candidates);
        fine.smoothed(tentative).map(Some)
    }
}

fn median_size(aggregates: &Lists<u32>, blocks: &Partition) -> usize {
    let size = |members: &[u32]| members.iter().map(|&block| blocks.size(block as usize)).sum();
    let mut sizes: Vec<usize> = aggregates.iter().map(size).collect();
    *sizes.select_nth_unstable(aggregates.count() / 2).1
}
