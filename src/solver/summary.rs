//! The description of a hierarchy, over all ranks.

use super::machine::Machine;
use crate::hierarchy::{Hierarchy, Level, Relaxation};
use crate::matrix::MAX_BLOCK_SIZE;
use crate::setup::Spaces;
use crate::solve::cycle_entries;
use crate::{Backend, LevelSummary, Result, Summary};

/// `nonzeros` are those of this rank's rows, as the user counts them.
pub fn summary(
    hierarchy: &Hierarchy,
    spaces: &Spaces,
    machine: &mut Machine,
    nonzeros: usize,
) -> Result<Summary> {
    let ((backend, backend_details), engine) = (machine.describe(), machine.engine()?);
    let (ranks, iteration) = (hierarchy.finest().ranks(), engine.iteration());
    let mut notes = hierarchy.notes.clone();
    // A level that only moves to other ranks is listed once, where it arrives.
    let levels = hierarchy.levels.iter().filter(|level| !level.is_gathered());
    let mut levels = levels.map(level).collect::<Result<Vec<_>>>()?;
    if hierarchy.reduction().is_some() {
        levels.insert(0, level(&Level::unswept(Relaxation::None, hierarchy.system().clone()))?);
    }
    levels[0].nonzeros = ranks.total(nonzeros)?;
    let complexity = |size: fn(&LevelSummary) -> usize| {
        levels.iter().map(size).sum::<usize>() as f64 / size(&levels[0]).max(1) as f64
    };
    let [entries] = ranks.sums([cycle_entries(&hierarchy.levels, iteration.cycle, true)])?;
    let on_cpu = ranks.total((backend == Backend::Cpu).into())?;
    if (1..ranks.size()).contains(&on_cpu) {
        notes.push(format!("{on_cpu} of the ranks have no GPU, and the others wait for them"));
    }
    let on_host = if backend == Backend::Cpu { hierarchy.host_bytes() } else { 0 };
    Ok(Summary {
        method: spaces.method,
        krylov: iteration.krylov,
        cycle: iteration.cycle,
        notes,
        backend,
        backend_details,
        ranks: ranks.size(),
        precision: iteration.precision,
        symmetric: hierarchy.is_system_symmetric(),
        blocks_detected: false,
        dim: spaces.dimension,
        operator_complexity: complexity(|level| level.nonzeros),
        grid_complexity: complexity(|level| level.rows),
        cycle_complexity: entries / levels[0].nonzeros.max(1) as f64,
        levels,
        matrix_free_levels: iteration.matrix_free_levels,
        memory_bytes: ranks.most((engine.bytes() + on_host) as usize)? as u64,
        setup_seconds: 0.0,
    })
}

fn level(&Level { ref operator, coarsening, smoother, .. }: &Level) -> Result<LevelSummary> {
    let (ranks, blocks) = (operator.ranks(), &operator.pattern.rows);
    let own = [operator.rows(), operator.row_entries(), blocks.count(), operator.rows().min(1)];
    let [rows, nonzeros, count, holders] =
        ranks.sums(own.map(|count| count as f64))?.map(|sum| sum as usize);
    Ok(LevelSummary {
        rows,
        nonzeros,
        blocks: count,
        min_block_size: ranks.least(blocks.min_size().min(MAX_BLOCK_SIZE) as f64)? as usize,
        max_block_size: ranks.most(blocks.max_size())?,
        ranks: holders,
        coarsening,
        smoother,
    })
}

/// For each block of each level that aggregates whole blocks, its block on the next.
pub fn aggregates(hierarchy @ Hierarchy { levels, arrangement, .. }: &Hierarchy) -> Vec<Vec<u32>> {
    if hierarchy.finest().pattern.rows.count() != hierarchy.system().pattern.rows.count() {
        return Vec::new();
    }
    // Where the first coarse functions overlap on whole elements, as hats do, the blocks of all
    // levels count to the last function that reaches them.
    let first = levels[0].transfer.as_ref().filter(|_| !levels[0].is_gathered());
    let overlap =
        first.is_some_and(|first| first.factors.is_none() && first.prolongation.columns.is_none());
    let parents = |level: &Level| {
        let prolongation = level.transfer.as_ref().map(|transfer| &transfer.prolongation);
        let tentative = level.factors().map(|factors| &factors.tentative);
        let basis = tentative.or(prolongation.filter(|_| overlap))?;
        Some(basis.pattern.blocks.iter().map(|list| list.last().copied().unwrap_or(0)).collect())
    };
    // On several ranks, the functions on an element may all be another rank's.
    let most = if overlap && levels[0].operator.off_diagonal.is_some() { 1 } else { levels.len() };
    let mut all: Vec<Vec<u32>> = levels.iter().take(most).map_while(parents).collect();
    if let (Some(first), Some(arrangement)) = (all.first_mut(), arrangement) {
        *first = arrangement.numbers.iter().map(|&number| first[number as usize]).collect();
    }
    all
}
