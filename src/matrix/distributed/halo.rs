//! Which blocks of a vector each rank needs of the others.

use std::sync::Arc;

use bytemuck::{Pod, Zeroable};

use crate::Result;
use crate::matrix::Partition;
use crate::ranks::{Messages, Ranks, Route};

/// A block of any rank. Their order is that of the whole matrix.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
pub struct BlockId {
    pub rank: u32,
    /// Its number there.
    pub number: u32,
    pub size: u32,
}

/// The *ghosts*, which are the blocks of other ranks that this one reads; and its own that they read.
#[derive(Clone, Debug)]
pub struct Halo {
    pub ranks: Ranks,
    /// Ascending.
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
    /// Tells the owners of these blocks, which may be repeated and in any order.
    pub fn new(ranks: &Ranks, mut ghosts: Vec<BlockId>) -> Result<Arc<Self>> {
        ghosts.sort_unstable();
        ghosts.dedup();
        let mut wanted = Messages::default();
        ghosts.iter().for_each(|own| wanted.push(own.rank as usize, [own.number]));
        let columns = Arc::new(Partition::from_sizes(ghosts.iter().map(|own| own.size as usize)));
        Ok(Arc::new(Self { sent: ranks.send(wanted)?, ranks: ranks.clone(), ghosts, columns }))
    }

    /// The block column of a ghost.
    pub fn column(&self, ghost: BlockId) -> u32 {
        self.ghosts.binary_search(&ghost).expect("the halo has the ghost") as u32
    }

    /// The unknowns that each rank reads, of a vector in these blocks.
    pub fn sent_unknowns(&self, own: &Partition) -> Messages<u32> {
        self.sent.flat_map(|&block| own.range(block as usize).map(|unknown| unknown as u32))
    }

    /// Where the ghosts come from, with `width` numbers for each unknown.
    pub fn sources(&self, width: usize) -> Vec<Route> {
        let mut all = Messages::default();
        for own in &self.ghosts {
            all.push(own.rank as usize, std::iter::repeat_n((), own.size as usize * width));
        }
        all.routes
    }

    /// The ghosts of a vector in the blocks `own`, which has `width` numbers for each unknown.
    pub fn fetch(&self, own: &Partition, x: &[f64], width: usize) -> Result<Vec<f64>> {
        let range = |block: usize| own.start(block) * width..own.start(block + 1) * width;
        let messages = self.sent.flat_map(|&block| x[range(block as usize)].iter().copied());
        self.ranks.send_along(messages, self.sources(width))
    }
}
