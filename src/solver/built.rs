//! One attempt at a matrix: set up, uploaded, and described.

use super::engine::{Engine, Placed, place, preload};
use crate::backend::cuda::Cuda;
use crate::hierarchy::{Hierarchy, Level};
use crate::matrix::Matrix;
use crate::setup::{Draft, Problem, Setup};
use crate::solve::cycle_entries;
use crate::{Config, LevelSummary, Method, Result, Smoother, Summary};

pub struct Built {
    pub engine: Box<dyn Engine>,
    /// Its time, and whether the blocks were detected, are still to be filled in.
    pub summary: Summary,
    /// For each block of each level that aggregates whole blocks, its block on the next.
    pub aggregates: Vec<Vec<u32>>,
    /// The user's matrix, in the storage that the CPU backend shares.
    pub matrix: Matrix,
}

impl Built {
    /// `nonzeros` are those of the user's matrix, and `gpu` comes with the reason for it.
    pub fn new(
        problem: &Problem,
        nonzeros: usize,
        config: &Config,
        (gpu, reason): (Option<Cuda>, String),
    ) -> Result<Self> {
        let draft = Draft::new(problem, config, gpu.is_some())?;
        let (gpu, Setup { hierarchy, labels, method, dimension, notes }) =
            preload(gpu, &draft.finest().clone(), config, || draft.build())?;
        log::info!("uploading the hierarchy");
        let Placed { engine, plan, memory_bytes, backend, backend_details } =
            place(gpu, reason, &hierarchy, config)?;
        let levels = level_summaries(nonzeros, &hierarchy, &labels);
        let complexity = |size: fn(&LevelSummary) -> usize| {
            levels.iter().map(size).sum::<usize>() as f64 / size(&levels[0]).max(1) as f64
        };
        let summary = Summary {
            method,
            krylov: plan.krylov,
            cycle: plan.cycle,
            notes,
            backend,
            backend_details,
            precision: plan.precision,
            symmetric: hierarchy.symmetric,
            blocks_detected: false,
            dim: dimension,
            operator_complexity: complexity(|level| level.nonzeros),
            grid_complexity: complexity(|level| level.rows),
            cycle_complexity: cycle_entries(&hierarchy.levels, plan.cycle, true)
                / nonzeros.max(1) as f64,
            levels,
            matrix_free_levels: plan.matrix_free_levels,
            memory_bytes,
            setup_seconds: 0.0,
        };
        let (aggregates, matrix) = (aggregates(&hierarchy, method), hierarchy.finest().clone());
        Ok(Self { engine, summary, aggregates, matrix })
    }
}

/// Under `vertex`, functions overlap, and each block is counted to the last that reaches it.
fn aggregates(Hierarchy { levels, arrangement, .. }: &Hierarchy, method: Method) -> Vec<Vec<u32>> {
    let parents = |level: &Level| {
        let overlapping = level.transfer.as_ref().filter(|_| method == Method::Vertex);
        let pattern = level
            .factors()
            .map(|own| &own.tentative.pattern)
            .or(overlapping.map(|own| &own.prolongation.pattern))?;
        Some(pattern.blocks.iter().map(|own| own.last().copied().unwrap_or(0)).collect())
    };
    let mut all: Vec<Vec<u32>> = levels.iter().map_while(parents).collect();
    if let (Some(first), Some(arrangement)) = (all.first_mut(), arrangement) {
        *first = arrangement.numbers.iter().map(|&own| first[own as usize]).collect();
    }
    all
}

fn level_summaries(
    nonzeros: usize,
    hierarchy: &Hierarchy,
    labels: &[(Option<Method>, Option<Smoother>)],
) -> Vec<LevelSummary> {
    let levels = hierarchy.levels.iter().zip(labels).enumerate();
    let levels = levels.map(|(depth, (Level { operator, .. }, &(coarsening, smoother)))| {
        let blocks = &operator.pattern.rows;
        LevelSummary {
            rows: operator.rows(),
            nonzeros: if depth == 0 { nonzeros } else { operator.nonzeros() },
            blocks: blocks.count(),
            min_block_size: blocks.min_size(),
            max_block_size: blocks.max_size(),
            coarsening,
            smoother,
        }
    });
    levels.collect()
}
