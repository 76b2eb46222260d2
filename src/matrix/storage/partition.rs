//! The division of unknowns into consecutive blocks.

use std::ops::Range;

use bytemuck::Pod;

use crate::parallel::{fill_stretches, tabulate, workers, zeros};

/// The most unknowns that a block may have: the kernels keep a block's vectors on the stack or in
/// shared memory.
pub const MAX_BLOCK_SIZE: usize = 2048;

/// Consecutive, non-empty blocks of unknowns.
#[derive(Debug, PartialEq)]
pub struct Partition {
    starts: Vec<u32>,
    min_size: usize,
    max_size: usize,
}

impl Partition {
    /// Blocks of these sizes, in order. There must be at least one.
    pub fn from_sizes(sizes: impl IntoIterator<Item = usize>) -> Self {
        let mut partition = Self { starts: vec![0], min_size: usize::MAX, max_size: 0 };
        for size in sizes {
            partition.starts.push((partition.unknowns() + size) as u32);
            partition.min_size = partition.min_size.min(size);
            partition.max_size = partition.max_size.max(size);
        }
        partition
    }

    /// Blocks of `size`, but for a smaller last one where that does not divide `unknowns`.
    pub fn regular(unknowns: usize, size: usize) -> Self {
        let (count, rest) = (unknowns.div_ceil(size), unknowns % size);
        let starts = tabulate(count + 1, |block| unknowns.min(block * size) as u32);
        let min_size = if rest > 0 {
            rest
        } else if count > 0 {
            size
        } else {
            usize::MAX
        };
        Self { starts, min_size, max_size: size.min(unknowns) }
    }

    /// Some of the blocks, in this order.
    pub fn picked(&self, blocks: &[u32]) -> Self {
        match self.uniform_size() {
            Some(size) => Self::regular(size * blocks.len(), size),
            None => Self::from_sizes(self.ranges(blocks).map(|range| range.len())),
        }
    }

    /// These blocks, and then the others.
    pub fn followed_by(&self, others: &Self) -> Self {
        let both = [self, others].into_iter();
        Self::from_sizes(both.flat_map(|part| (0..part.count()).map(|block| part.size(block))))
    }

    /// The number of blocks.
    pub fn count(&self) -> usize {
        self.starts.len() - 1
    }

    /// The number of unknowns in all blocks.
    pub fn unknowns(&self) -> usize {
        self.start(self.count())
    }

    /// The first unknown of each block, and the number of unknowns.
    pub fn starts(&self) -> &[u32] {
        &self.starts
    }

    /// The first unknown of a block.
    #[inline]
    pub fn start(&self, block: usize) -> usize {
        self.starts[block] as usize
    }

    /// The unknowns of a block.
    #[inline]
    pub fn range(&self, block: usize) -> Range<usize> {
        self.start(block)..self.start(block + 1)
    }

    /// The unknowns of each of some blocks.
    pub fn ranges(&self, blocks: &[u32]) -> impl ExactSizeIterator<Item = Range<usize>> + Clone {
        blocks.iter().map(|&block| self.range(block as usize))
    }

    /// The unknowns of some blocks, one block after the other.
    pub fn unknowns_of(&self, blocks: &[u32]) -> Vec<u32> {
        let fill = |(): &mut (), position: usize, unknowns: &mut [u32]| {
            unknowns
                .iter_mut()
                .zip(self.starts[blocks[position] as usize]..)
                .for_each(|(entry, unknown)| *entry = unknown)
        };
        self.picked(blocks).fill(|| (), fill)
    }

    /// The number of unknowns in a block.
    #[inline]
    pub fn size(&self, block: usize) -> usize {
        self.start(block + 1) - self.start(block)
    }

    /// The size of the smallest block.
    pub fn min_size(&self) -> usize {
        self.min_size
    }

    /// The size of the largest block.
    pub fn max_size(&self) -> usize {
        self.max_size
    }

    /// The size of every block, if they are equal.
    pub fn uniform_size(&self) -> Option<usize> {
        (self.min_size == self.max_size).then_some(self.max_size)
    }

    /// An entry for each unknown. `fill` writes those of a block, which start as zeros, with a
    /// workspace that it shares with some of the other blocks.
    pub fn fill<T: Pod + Send, W: Send>(
        &self,
        workspace: impl Fn() -> W + Sync,
        fill: impl Fn(&mut W, usize, &mut [T]) + Sync,
    ) -> Vec<T> {
        let mut entries = zeros(self.unknowns());
        self.overwrite(&mut entries, workspace, fill);
        entries
    }

    /// The same into entries that exist.
    pub fn overwrite<T: Send, W: Send>(
        &self,
        entries: &mut [T],
        workspace: impl Fn() -> W + Sync,
        fill: impl Fn(&mut W, usize, &mut [T]) + Sync,
    ) {
        let starts = tabulate(self.starts.len(), |block| self.start(block));
        fill_stretches(&starts, entries, &workers(&workspace, &fill));
    }

    /// The block of every unknown.
    pub fn owners(&self) -> Vec<u32> {
        self.fill(|| (), |(), block, owners| owners.fill(block as u32))
    }

    /// The block that holds an unknown.
    #[inline]
    pub fn block_of(&self, unknown: u32) -> usize {
        match self.uniform_size() {
            Some(size) => (unknown / size as u32) as usize,
            None => self.starts.partition_point(|&start| start <= unknown) - 1,
        }
    }
}
