//! Geometric adaptive smoothed aggregation (Pan, Lindsey and Persson, 2025).
//!
//! Random vectors are smoothed until only what the smoother cannot remove is left. On each
//! aggregate, their leading singular vectors become the unknowns of the next level.

mod aggregates;
mod candidates;
mod parameters;

#[cfg(feature = "cli")]
pub use self::aggregates::partition;
use self::parameters::Parameters;
use super::fine::Fine;
use super::modes::{self, Cut, Modes};
use super::{Coarse, Coarsening, MAX_DIRECT_ROWS, Room, gathering};
use crate::matrix::{Graph, Hints, Lists, MultiVector, Partition};
use crate::random::Seed;
use crate::{Config, Result};

pub struct Asa<'a> {
    parameters: Parameters,
    /// The levels still to come that stay within the elements.
    h_star_levels: usize,
    /// The aggregates of each level after those. It is `None` once the blocks have moved between ranks.
    tree: Option<std::vec::IntoIter<Lists<u32>>>,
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
        let (parameters, ranks) = (Parameters::new(config, dimension), fine.operator.ranks());
        let seed = ranks.seed(Seed(config.seed.unwrap_or(0)));
        let tree = tree(fine, graph, parameters.split, seed)?;
        let median = || tree.first().map_or(0, |own| median_size(own, &fine.operator.pattern.rows));
        let count = parameters.candidates.map_or_else(|| ranks.most(median()), Ok)?;
        let (h_star_levels, tree) = (parameters.h_star_levels, Some(tree.into_iter()));
        let near_null = &hints.near_null;
        // Whoever asks for matrix-free levels has no memory to spare.
        let room = room.filter(|_| config.matrix_free_levels.unwrap_or(0) == 0);
        Ok(Self { parameters, h_star_levels, tree, count, seed, near_null, room, inherited: None })
    }

    /// The aggregates of the next level and how many modes they keep, unless no rank has any more.
    fn step(&mut self, fine: &Fine) -> Result<Option<(Lists<u32>, Cut)>> {
        let (Parameters { split, delta, n_cut, .. }, Fine { operator, units, .. }) =
            (self.parameters, fine);
        let blocks = 0..operator.pattern.rows.count() as u32;
        if self.h_star_levels > 0 {
            self.h_star_levels -= 1;
            return Ok(Some((blocks.map(|block| [block]).collect(), Cut::Threshold(delta))));
        }
        let tree = match &mut self.tree {
            Some(tree) => tree,
            None => {
                let graph = Graph::of_elements(operator, units, None)?;
                self.tree.insert(tree(fine, &graph, split, self.seed)?.into_iter())
            }
        };
        // A rank with few elements is down to one aggregate before the others.
        let (next, whole) =
            (tree.next(), || Some(blocks).into_iter().filter(|own| !own.is_empty()).collect());
        let goes_on = operator.ranks().any(next.is_some())?;
        Ok(goes_on.then(|| (next.unwrap_or_else(whole), Cut::Ratio(n_cut))))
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
        let start = start
            .unwrap_or_else(|| MultiVector::gaussian(&fine.units, self.count, self.seed.branch(1)));
        let sweeps = self.parameters.candidate_sweeps(first);
        let smooth = candidates::smooth(start, fine, self.room, sweeps, self.parameters.gamma)?;
        match self.near_null {
            [_, ..] if first => {
                smooth.with_vectors(self.near_null, &fine.units, fine.operator.ranks())
            }
            _ => Ok(smooth),
        }
    }
}

impl Coarsening for Asa<'_> {
    fn coarsen(&mut self, fine: &Fine) -> Result<Option<Coarse>> {
        // A level with no more aggregates than one split makes is the last, if it can be inverted.
        let blocks = &fine.operator.pattern.rows;
        let own = [blocks.count(), blocks.unknowns()].map(|own| own as f64);
        let [count, rows] = fine.operator.ranks().sums(own)?.map(|own| own as usize);
        if count <= self.parameters.split && rows <= MAX_DIRECT_ROWS {
            return Ok(None);
        }
        let Some((aggregates, cut)) = self.step(fine)? else { return Ok(None) };
        let candidates = self.candidates(fine)?;
        let Modes { tentative, coarse_candidates } =
            modes::select(candidates, fine, &aggregates, cut)?;
        self.inherited = Some(coarse_candidates);
        fine.smoothed(tentative).map(Some)
    }

    fn follow(&mut self, gathered: &Coarse) -> Result<()> {
        let moved = self.inherited.take().map(|own| gathering::moved(gathered, &own));
        (self.inherited, self.tree) = (moved.transpose()?, None);
        Ok(())
    }
}

fn tree(fine: &Fine, graph: &Graph, split: usize, seed: Seed) -> Result<Vec<Lists<u32>>> {
    let total = fine.operator.ranks().total(graph.count())?;
    log::info!("level {}: aggregating {total} blocks", fine.depth);
    aggregates::aggregate(graph, total, split, seed.branch(0))
}

fn median_size(aggregates: &Lists<u32>, blocks: &Partition) -> usize {
    let size = |members: &[u32]| members.iter().map(|&block| blocks.size(block as usize)).sum();
    let mut sizes: Vec<usize> = aggregates.iter().map(size).collect();
    *sizes.select_nth_unstable(aggregates.count() / 2).1
}
