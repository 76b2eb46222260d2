//! Moving a small level onto fewer ranks. To the cycle that is a change of variables: a level with
//! no sweeps, whose prolongation is the identity between two sets of owners.

use std::sync::Arc;

use super::Coarse;
use crate::Result;
use crate::matrix::{BlockId, Halo, Matrix, MultiVector, OffDiagonal, Partition, Pattern};
use crate::ranks::Messages;
use crate::setup::smoothing::Relaxed;

/// With fewer rows than this on a rank, aggregates would be cramped by its boundary, and messages
/// would outweigh the arithmetic.
const FEW: usize = 400;

/// The rows that each remaining rank gets when a level is gathered.
const ENOUGH: usize = 2000;

/// Moves the level onto fewer ranks, if those that hold it have few rows.
pub fn if_thin(operator: &Matrix) -> Result<Option<Coarse>> {
    onto(operator, |rows, holders| if rows < FEW * holders { rows / ENOUGH } else { holders })
}

/// Moves the level onto one rank, unless it is on one already.
pub fn onto_one(operator: &Matrix) -> Result<Option<Coarse>> {
    onto(operator, |_, _| 1)
}

/// `wanted` gives the number of ranks, from the number of rows and of the ranks that hold any.
/// Ranks with adjacent numbers are joined, since they tend to share a node and a part of the mesh.
fn onto(operator: &Matrix, wanted: fn(usize, usize) -> usize) -> Result<Option<Coarse>> {
    let (ranks, blocks) = (operator.ranks(), &operator.pattern.rows);
    let holds = blocks.count() > 0;
    let holders = ranks.total(holds.into())?;
    let wanted = wanted(ranks.total(operator.rows())?, holders).max(1);
    if wanted >= holders {
        return Ok(None);
    }
    let group = holders.div_ceil(wanted);
    log::info!("gathering a level onto {} of {holders} ranks", holders.div_ceil(group));
    // The first holder of each group leads it. The others learn its rank, and the blocks before it.
    let leads = ranks.total_before(holds.into())?.is_multiple_of(group) && holds;
    let of_leader = |own: usize| {
        ranks.most_before(if leads { own } else { 0 }).map(|lower| if leads { own } else { lower })
    };
    let before = ranks.total_before(blocks.count())?;
    let (leader, first) = (of_leader(ranks.rank())?, before - of_leader(before)?);

    let moved = (0..blocks.count()).map(|block| BlockId {
        rank: leader as u32,
        number: (first + block) as u32,
        size: blocks.size(block) as u32,
    });
    let mut sizes = Messages::default();
    sizes.push(leader, moved.clone().map(|block| block.size as usize));
    let columns = Arc::new(Partition::from_sizes(ranks.send(sizes)?.items));
    let stays = leader == ranks.rank();
    let halo = Halo::new(ranks, moved.filter(|_| !stays).collect())?;
    let off_diagonal = OffDiagonal::new(identity(blocks, &halo.columns, !stays), halo);
    let prolongation = identity(blocks, &columns, stays).with_off_diagonal(Some(off_diagonal));
    let level = Coarse::galerkin(operator, prolongation)?;
    Ok(Some(Coarse { relaxed: Relaxed::Nothing, ..level }))
}

/// Sends vectors of a level to the ranks that the level has been `gathered` onto.
pub fn moved(gathered: &Coarse, vectors: &MultiVector) -> Result<MultiVector> {
    let restriction = gathered.transfer.restriction.as_ref().expect("it is stored");
    let halo = &restriction.off_diagonal.as_ref().expect("it crosses ranks").halo;
    // A leader's own rows come first, and its ghosts follow in their order.
    let ghosts = halo.fetch(&restriction.pattern.columns, vectors.values(), vectors.stride())?;
    let mut all = MultiVector::zeros(restriction.rows(), vectors.columns());
    let rows = vectors.values().iter().chain(&ghosts);
    all.values_mut().iter_mut().zip(rows).for_each(|(to, from)| *to = *from);
    Ok(all)
}

/// Identity blocks in the first block columns if `is_there`, and otherwise no blocks.
fn identity(rows: &Arc<Partition>, columns: &Arc<Partition>, is_there: bool) -> Matrix {
    let blocks = (0..rows.count() as u32).map(|block| is_there.then_some(block)).collect();
    let fill = |(): &mut (), block, panel: &mut [f64]| {
        panel.iter_mut().step_by(rows.size(block) + 1).for_each(|entry| *entry = 1.0);
    };
    Matrix::build(Pattern::new(rows.clone(), columns.clone(), blocks), || (), fill)
}
