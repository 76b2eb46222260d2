//! Which blocks of a vector each rank needs of the others.

use std::sync::Arc;

use bytemuck::{Pod, Zeroable};

use crate::Result;
use crate::matrix::Partition;
use crate::ranks::{Messages, Ranks, Route};

/// Names a block of any rank. Names sort in the order of the whole matrix.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
pub struct BlockId {
    pub rank: u32,
    /// The number of the block within its rank.
    pub number: u32,
    pub size: u32,
}

/// The *ghosts*, which are the blocks that this rank reads from others, and the blocks it sends.
#[derive(Clone, Debug)]
pub struct Halo {
    pub ranks: Ranks,
    /// The ghosts, in ascending order.
    pub ghosts: Vec<BlockId>,
    /// Their unknowns, one ghost after the other.
    pub columns: Arc<Partition>,
    pub sent: Messages<u32>,
}

impl BlockId {
    pub fn own(ranks: &Ranks, blocks: &Partition, number: usize) -> Self {
        Self { rank: ranks.rank() as u32, number: number as u32, size: blocks.size(number) as u32 }
    }
}

impl Halo {
    /// Tells each owner which of its blocks are `ghosts` here. They may repeat, in any order.
    pub fn new(ranks: &Ranks, mut ghosts: Vec<BlockId>) -> Result<Arc<Self>> {
        ghosts.sort_unstable();
        ghosts.dedup();
        let mut wanted = Messages::default();
        ghosts.iter().for_each(|id| wanted.push(id.rank as usize, [id.number]));
        let columns = Arc::new(Partition::from_sizes(ghosts.iter().map(|id| id.size as usize)));
        Ok(Arc::new(Self { sent: ranks.send(wanted)?, ranks: ranks.clone(), ghosts, columns }))
    }

    /// The block column of a ghost.
    pub fn column(&self, ghost: BlockId) -> u32 {
        self.ghosts.binary_search(&ghost).expect("the halo has the ghost") as u32
    }

    /// The unknowns that each rank reads, of a vector in these blocks.
    pub fn sent_unknowns(&self, blocks: &Partition) -> Messages<u32> {
        self.sent.flat_map(|&block| blocks.range(block as usize).map(|unknown| unknown as u32))
    }

    /// Where the ghosts come from, with `width` numbers for each unknown.
    pub fn sources(&self, width: usize) -> Vec<Route> {
        let mut all = Messages::default();
        for ghost in &self.ghosts {
            all.push(ghost.rank as usize, std::iter::repeat_n((), ghost.size as usize * width));
        }
        all.routes
    }

    /// The ghosts of a vector in these `blocks`, which has `width` numbers for each unknown.
    pub fn fetch(&self, blocks: &Partition, x: &[f64], width: usize) -> Result<Vec<f64>> {
        let range = |block: usize| blocks.start(block) * width..blocks.start(block + 1) * width;
        let messages = self.sent.flat_map(|&block| x[range(block as usize)].iter().copied());
        self.ranks.send_along(messages, self.sources(width))
    }
}
