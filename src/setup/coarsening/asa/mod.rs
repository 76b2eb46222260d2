//! Geometric adaptive smoothed aggregation (Pan, Lindsey and Persson, 2025).
//!
//! Random vectors are smoothed until only what the smoother cannot remove is left. On each
//! aggregate, their leading singular vectors become the unknowns of the next level.

mod candidates;
mod parameters;

use self::parameters::Parameters;
use super::modes::{self, Cut, Modes};
use super::{Coarse, Coarsening, gathering};
use crate::matrix::{Graph, Hints, Jagged, MultiVector, Partition, partitioning};
use crate::random::Seed;
use crate::setup::MAX_DIRECT_ROWS;
use crate::setup::fine::Fine;
use crate::{Config, Result, parallel};

pub struct Asa<'a> {
    hints: &'a Hints,
    config: &'a Config,
    /// Made on the first level, whose graph gives the aggregates of all levels.
    descent: Option<Descent<'a>>,
}

impl<'a> Asa<'a> {
    pub fn new(hints: &'a Hints, config: &'a Config) -> Self {
        Self { hints, config, descent: None }
    }
}

/// What is carried from a level to the next.
struct Descent<'a> {
    parameters: Parameters,
    /// The levels still to come that stay within the elements.
    h_star_levels: usize,
    /// The aggregates of each level after those, or `None` once blocks have moved between ranks.
    tree: Option<std::vec::IntoIter<Jagged<u32>>>,
    /// The number of h levels so far.
    h_levels: usize,
    count: usize,
    seed: Seed,
    near_null: &'a [Vec<f64>],
    /// The candidates of the level above, in the unknowns of this one.
    inherited: Option<MultiVector>,
}

impl<'a> Descent<'a> {
    fn new(fine: &Fine, hints: &'a Hints, config: &Config) -> Result<Self> {
        let (graph, ranks) = (&fine.graph(hints)?, fine.operator.ranks());
        let dimension = fine.dimension(|| ranks.most(graph.estimate_dimension()))?;
        fine.check_near_null(&hints.near_null)?;
        let (parameters, seed) =
            (Parameters::new(config, dimension, fine.symmetric), ranks.seed(fine.settings.seed));
        let tree = || tree(fine, graph, parameters.split, seed);
        // METIS is serial, so the other threads prepare the smoother meanwhile. An error shows again later.
        let tree =
            if ranks.is_alone() { parallel::join(tree, || _ = fine.jacobi()).0 } else { tree() }?;
        let blocks = &fine.operator.pattern.rows;
        let median = tree.first().map_or(0, |aggregates| median_size(aggregates, blocks));
        let count = parameters.candidates(ranks.most(median)?);
        let (h_star_levels, tree) = (parameters.h_star_levels, Some(tree.into_iter()));
        let near_null = &hints.near_null;
        Ok(Self {
            parameters,
            h_star_levels,
            tree,
            count,
            seed,
            near_null,
            inherited: None,
            h_levels: 0,
        })
    }

    /// The aggregates of the next level and how many modes they keep, unless no rank has any more.
    fn step(&mut self, fine: &Fine) -> Result<Option<(Jagged<u32>, Cut)>> {
        let (Parameters { split, delta, n_cut, .. }, Fine { operator, scaling, .. }) =
            (self.parameters, fine);
        let blocks = 0..operator.pattern.rows.count() as u32;
        if self.h_star_levels > 0 {
            self.h_star_levels -= 1;
            return Ok(Some((blocks.map(|block| [block]).collect(), Cut::Threshold(delta))));
        }
        let tree = match &mut self.tree {
            Some(tree) => tree,
            None => {
                let graph = Graph::of_elements(operator, scaling, None)?;
                self.tree.insert(tree(fine, &graph, split, self.seed)?.into_iter())
            }
        };
        // A rank with few elements is down to one aggregate before the others.
        let next = tree.next();
        let whole = || Some(blocks).into_iter().filter(|blocks| !blocks.is_empty()).collect();
        let goes_on = operator.ranks().any(next.is_some())?;
        Ok(goes_on.then(|| (next.unwrap_or_else(whole), Cut::Ratio(n_cut))))
    }

    fn candidates(&mut self, fine: &Fine, cut: Cut) -> Result<MultiVector> {
        let (Fine { operator, scaling, depth, .. }, count) = (fine, self.count);
        log::info!("level {depth}: smoothing {count} candidates of {} rows", operator.rows());
        let first = self.inherited.is_none();
        let random = || MultiVector::gaussian(scaling, count, self.seed.branch(1));
        let start = self.inherited.take().unwrap_or_else(random);
        let smooth = candidates::smooth(start, fine, self.parameters.ending(first, cut))?;
        match self.near_null {
            [_, ..] if first => smooth.with_vectors(self.near_null, scaling, operator.ranks()),
            _ => Ok(smooth),
        }
    }
}

impl Coarsening for Asa<'_> {
    fn coarsen(&mut self, fine: &Fine) -> Result<Option<Coarse>> {
        let descent = self.descent.take();
        let descent = descent.map_or_else(|| Descent::new(fine, self.hints, self.config), Ok)?;
        let descent = self.descent.insert(descent);
        // A level with no more aggregates than one split makes is the last, if it can be inverted.
        let blocks = &fine.operator.pattern.rows;
        let outer = fine
            .operator
            .off_diagonal
            .as_ref()
            .map_or(0, |outer| outer.matrix.pattern.blocks.items.len());
        let local =
            [blocks.count(), blocks.unknowns(), fine.operator.pattern.blocks.items.len() + outer];
        let [count, rows, coupled] =
            fine.operator.ranks().sums(local.map(|own| own as f64))?.map(|sum| sum as usize);
        if count <= descent.parameters.split && rows <= MAX_DIRECT_ROWS {
            return Ok(None);
        }
        let Some((aggregates, cut)) = descent.step(fine)? else { return Ok(None) };
        let candidates = descent.candidates(fine, cut)?;
        let Modes { tentative, coarse_candidates } =
            modes::select(candidates, fine, &aggregates, cut)?;
        descent.inherited = Some(coarse_candidates);
        let is_h_level = matches!(cut, Cut::Ratio(_));
        let smooths =
            is_h_level && descent.parameters.smooths(descent.h_levels == 0, coupled / count);
        descent.h_levels += usize::from(is_h_level);
        if smooths {
            Coarse::smoothed(fine, tentative)
        } else {
            Coarse::unsmoothed(fine, tentative)
        }
        .map(Some)
    }

    fn follow(&mut self, gathered: &Coarse) -> Result<()> {
        let Some(descent) = &mut self.descent else { return Ok(()) };
        let moved = descent.inherited.take().map(|vectors| gathering::moved(gathered, &vectors));
        (descent.inherited, descent.tree) = (moved.transpose()?, None);
        Ok(())
    }

    fn accepts(&self, coarse: &Coarse, fine: &Partition) -> bool {
        coarse.is_smoothed(fine)
    }
}

fn tree(fine: &Fine, graph: &Graph, split: usize, seed: Seed) -> Result<Vec<Jagged<u32>>> {
    let total = fine.operator.ranks().total(graph.count())?;
    log::info!("level {}: aggregating {total} blocks", fine.depth);
    Ok(partitioning::aggregate(graph, total, split, seed.branch(0)))
}

fn median_size(aggregates: &Jagged<u32>, blocks: &Partition) -> usize {
    let size = |members: &[u32]| members.iter().map(|&block| blocks.size(block as usize)).sum();
    let mut sizes: Vec<usize> = aggregates.iter().map(size).collect();
    *sizes.select_nth_unstable(aggregates.count() / 2).1
}
