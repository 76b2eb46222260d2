//! The patches that must wait for other ranks.
//!
//! Each rank finds the patches of its elements and a few layers of ghosts, as one process would. An
//! element is *late* if it is coupled to a lower rank. A patch with a late element is relaxed after
//! all others, by the highest rank that has a part of it.

use super::{exact, sets};
use crate::hierarchy::Interface;
use crate::matrix::{Arrangement, BlockId, Halo, Jagged, Matrix, Overlap};
use crate::setup::fine::Fine;
use crate::{Result, Smoother};

/// This many layers of ghosts complete nearly every ring of elements around an edge or a vertex.
const LAYERS: usize = 3;

/// Where three ranks meet, two of them relax overlapping or coupled patches at once. Each then takes
/// this share of its correction, which keeps the sum of even three below two.
const SHARED: f64 = 0.65;

/// Takes the patches that it replaces out of `inner`.
pub fn of(
    fine: &Fine,
    smoother: Smoother,
    prolongation: Option<&Matrix>,
    inner: &mut Jagged<u32>,
) -> Result<Interface> {
    let (operator, blocks) = (&fine.operator, &fine.operator.pattern.rows);
    let overlap @ Overlap { matrix, halo, .. } = &fine.overlap(LAYERS)?;
    let corners = prolongation.map(|hats| corners(hats, halo)).transpose()?;
    let (all, rank) = (sets::of(matrix, smoother, corners.as_ref())?, halo.ranks.rank() as u32);
    let ghost =
        |element: u32| (element as usize).checked_sub(blocks.count()).map(|at| halo.ghosts[at]);
    let rank_of = |element: &u32| ghost(*element).map_or(rank, |id| id.rank);
    let coupled = |&element: &u32| &matrix.pattern.blocks[element as usize];
    let is_late =
        |element: &u32| coupled(element).iter().any(|other| rank_of(other) < rank_of(element));
    let late = all.iter().filter(|set| set.iter().any(is_late));
    let (kept, theirs): (Vec<_>, Vec<_>) =
        late.partition(|set| set.iter().map(rank_of).max() == Some(rank));
    let mut is_theirs = vec![false; matrix.pattern.rows.count()];
    theirs.into_iter().flatten().for_each(|&element| is_theirs[element as usize] = true);
    let mut members = kept.concat();
    members.sort_unstable();
    members.dedup();
    let picked = Arrangement::new(&matrix.pattern, members, 1.0);
    let is_replaced = |set: &[u32]| {
        set.iter().any(is_late) && set.iter().all(|&element| picked.has(element as usize))
    };
    *inner = inner.iter().filter(|set| !is_replaced(set)).map(|set| set.iter().copied()).collect();
    let sets = kept
        .iter()
        .map(|set| set.iter().map(|&element| picked.numbers[element as usize]))
        .collect();
    let is_shared = |element: &u32| coupled(element).iter().any(|&other| is_theirs[other as usize]);
    let is_shared = Vec::from_iter(picked.order.iter().map(is_shared));
    let damping = |set: &[u32]| {
        if set.iter().any(|&member| is_shared[member as usize]) { SHARED } else { 1.0 }
    };
    let matrix = picked.apply(matrix);

    let gather = overlap.gather(blocks, &picked)?;
    Ok(Interface {
        rows: gather.multiply(operator)?,
        scatter: gather.transposed()?.in_entries(),
        gather: Some(gather.in_entries()),
        patches: exact(fine, &matrix, &sets, Some(&damping))?,
        matrix,
    })
}

/// The coarse functions on each element and then on each ghost of `halo`, in a numbering of this
/// rank's.
fn corners(hats: &Matrix, halo: &Halo) -> Result<Jagged<u32>> {
    let beyond = hats.off_diagonal.as_ref().expect("the level is distributed");
    let names = |element: usize| {
        let own = hats.pattern.blocks[element].iter();
        let others = beyond.matrix.pattern.blocks[element].iter();
        own.map(|&hat| BlockId::own(&halo.ranks, &hats.pattern.columns, hat as usize))
            .chain(others.map(|&ghost| beyond.halo.ghosts[ghost as usize]))
    };
    let counts =
        halo.ranks.send(halo.sent.flat_map(|&element| [names(element as usize).count()]))?;
    let mut theirs =
        halo.ranks.send(halo.sent.flat_map(|&element| names(element as usize)))?.items.into_iter();
    let mut all: Jagged<BlockId> = (0..hats.pattern.rows.count()).map(names).collect();
    counts.items.iter().for_each(|&count| all.push(theirs.by_ref().take(count)));
    let mut known = all.items.clone();
    known.sort_unstable();
    known.dedup();
    let items =
        all.items.iter().map(|name| known.partition_point(|other| other < name) as u32).collect();
    Ok(Jagged { starts: all.starts, items })
}
