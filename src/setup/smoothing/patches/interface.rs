//! The patches that cross from one rank into others.
//!
//! Each rank finds the patches of its elements and a few layers of ghosts, as one process would. A
//! patch with elements of several ranks belongs to the lowest of those.

use std::sync::Arc;

use super::{exact, sets};
use crate::hierarchy::Interface;
use crate::matrix::{Arrangement, BlockId, Halo, Jagged, Matrix, OffDiagonal, Overlap, Partition};
use crate::setup::fine::Fine;
use crate::{Result, Smoother};

/// This many layers of ghosts complete nearly every ring of elements around an edge or a vertex.
const LAYERS: usize = 3;

pub fn of(fine: &Fine, smoother: Smoother, prolongation: Option<&Matrix>) -> Result<Interface> {
    let (operator, blocks) = (&fine.operator, &fine.operator.pattern.rows);
    let Overlap { matrix, halo, .. } = Overlap::new(operator, LAYERS)?;
    let corners = prolongation.map(|hats| corners(hats, &halo)).transpose()?;
    let (all, rank) = (sets::of(&matrix, smoother, corners.as_ref()), halo.ranks.rank() as u32);
    let ghost =
        |element: u32| (element as usize).checked_sub(blocks.count()).map(|at| halo.ghosts[at]);
    let rank_of = |element: &u32| ghost(*element).map_or(rank, |id| id.rank);
    let crossing =
        all.iter().filter(|set| set.iter().any(|element| rank_of(element) != rank_of(&set[0])));

    // Two ranks must not correct one element at once, so the lower one claims it. That costs the
    // higher one a few patches where three ranks meet.
    let mut claims = vec![u32::MAX; matrix.pattern.rows.count()];
    for set in crossing.clone() {
        let owner = set.iter().map(rank_of).fold(u32::MAX, u32::min);
        set.iter()
            .for_each(|&element| claims[element as usize] = claims[element as usize].min(owner));
    }
    let kept = crossing.filter(|set| set.iter().all(|&element| claims[element as usize] == rank));
    let mut members = Vec::from_iter(kept.clone().flatten().copied());
    members.sort_unstable();
    members.dedup();
    let picked = Arrangement::new(&matrix.pattern, members, 1.0);
    let sets =
        kept.map(|set| set.iter().map(|&element| picked.numbers[element as usize])).collect();
    let matrix = picked.apply(&matrix);

    let (members, rows) = (&picked.order, &picked.pattern.rows);
    let halo =
        Halo::new(&halo.ranks, members.iter().filter_map(|&element| ghost(element)).collect())?;
    let select = |columns: &Arc<Partition>, column: &dyn Fn(u32) -> Option<u32>| {
        Matrix::selection(rows, columns, |row| column(members[row])).in_panels()
    };
    let outer = select(&halo.columns, &|element| ghost(element).map(|id| halo.column(id)));
    let gather = select(blocks, &|element| ghost(element).is_none().then_some(element))
        .with_off_diagonal(Some(OffDiagonal::new(outer, halo)));
    Ok(Interface {
        rows: gather.multiply(operator)?,
        scatter: gather.transposed()?.in_entries(),
        gather: gather.in_entries(),
        patches: exact(fine, &matrix, &sets)?,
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
