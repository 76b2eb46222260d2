//! The description of a hierarchy, over all ranks.

use super::machine::Placed;
use crate::hierarchy::Level;
use crate::matrix::MAX_BLOCK_SIZE;
use crate::setup::Setup;
use crate::solve::cycle_entries;
use crate::{Backend, LevelSummary, Method, Result, Smoother, Summary};

/// `nonzeros` are those of this rank's rows, as the user counts them.
pub fn summary(setup: &Setup, placed: &Placed, nonzeros: usize) -> Result<Summary> {
    let (Setup { hierarchy, labels, spaces, notes, .. }, plan) = (setup, placed.engine.plan());
    let (ranks, mut notes) = (hierarchy.finest().ranks(), notes.clone());
    // A level that only moves to other ranks is told of once, where it arrives.
    let levels = hierarchy.levels.iter().zip(labels).filter(|own| !own.0.is_gathered());
    let mut levels = levels.map(|(own, &label)| level(own, label)).collect::<Result<Vec<_>>>()?;
    levels[0].nonzeros = ranks.total(nonzeros)?;
    let complexity = |size: fn(&LevelSummary) -> usize| {
        levels.iter().map(size).sum::<usize>() as f64 / size(&levels[0]).max(1) as f64
    };
    let [entries] = ranks.sums([cycle_entries(&hierarchy.levels, plan.cycle, true)])?;
    let on_cpu = ranks.total((placed.backend == Backend::Cpu).into())?;
    if (1..ranks.size()).contains(&on_cpu) {
        notes.push(format!("{on_cpu} of the ranks have no GPU, and the others wait for them"));
    }
    Ok(Summary {
        method: spaces.method,
        krylov: plan.krylov,
        cycle: plan.cycle,
        notes,
        backend: placed.backend,
        backend_details: placed.details.clone(),
        ranks: ranks.size(),
        precision: plan.precision,
        symmetric: hierarchy.is_system_symmetric(),
        blocks_detected: false,
        dim: spaces.dimension,
        operator_complexity: complexity(|level| level.nonzeros),
        grid_complexity: complexity(|level| level.rows),
        cycle_complexity: entries / levels[0].nonzeros.max(1) as f64,
        levels,
        matrix_free_levels: plan.matrix_free_levels,
        memory_bytes: ranks.most(placed.engine.bytes() as usize)? as u64,
        setup_seconds: 0.0,
    })
}

fn level(
    Level { operator, .. }: &Level,
    (coarsening, smoother): (Option<Method>, Option<Smoother>),
) -> Result<LevelSummary> {
    let (ranks, blocks) = (operator.ranks(), &operator.pattern.rows);
    let own = [operator.rows(), operator.row_entries(), blocks.count(), operator.rows().min(1)];
    let [rows, nonzeros, count, holders] =
        ranks.sums(own.map(|own| own as f64))?.map(|own| own as usize);
    Ok(LevelSummary {
        rows,
        nonzeros,
        blocks: count,
        min_block_size: ranks.each(blocks.min_size())?.into_iter().fold(MAX_BLOCK_SIZE, usize::min),
        max_block_size: ranks.most(blocks.max_size())?,
        ranks: holders,
        coarsening,
        smoother,
    })
}
