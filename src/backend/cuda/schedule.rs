//! The order in which the device substitutes a triangular matrix.

use super::gpu::Cuda;
use super::launch::{BUSY_WARPS, Rows};
use super::memory::{Address, Buffer};
use crate::Result;
use crate::matrix::{Jagged, Pattern};

/// Up to this many stages of a substitution, such as colours, get a launch each.
const FEW_STAGES: usize = 12;

/// The block rows of a triangular matrix, in stages whose rows do not need each other.
pub struct Schedule {
    /// The rows, and after them the counter of the tickets of substitute.cu.
    rows: Buffer<u32>,
    pub stages: Vec<Rows>,
}

impl Schedule {
    /// # Panics
    ///
    /// If the matrix is not triangular in this `order`, or a row is missing or repeated.
    pub fn new(gpu: &Cuda, pattern: &Pattern, order: &[u32]) -> Result<Self> {
        let Pattern { rows, columns, blocks, .. } = pattern;
        // For each block column, the unknowns that are still to be solved, and the stage after the last.
        let mut pending =
            Vec::from_iter((0..columns.count()).map(|block| (columns.size(block), 0)));
        let mut stage_of = vec![usize::MAX; rows.count()];
        for row in order.iter().map(|&row| row as usize) {
            let needed = blocks[row].iter().map(|&column| pending[column as usize]);
            let (left, stage) = needed.fold((0, 0), |all, one| (all.0 + one.0, all.1.max(one.1)));
            assert!(left == 0 && stage_of[row] == usize::MAX, "block row {row} is out of turn");
            stage_of[row] = stage;
            let mut unknowns = rows.range(row);
            while !unknowns.is_empty() {
                let column = columns.block_of(unknowns.start as u32);
                let end = unknowns.end.min(columns.start(column + 1));
                let (left, after) = &mut pending[column];
                (*left, *after) = (*left - (end - unknowns.start), (stage + 1).max(*after));
                unknowns.start = end;
            }
        }
        assert_eq!(order.len(), rows.count(), "every block row is in the order");
        let count = stage_of.iter().max().map_or(0, |last| last + 1);
        let mut stages = Jagged::group(count, stage_of.into_iter().zip(0u32..));
        stages.items.push(0);
        let rows = gpu.upload_numbers(&stages.items)?;
        let stages = (0..count).map(|stage| Rows::listed(&rows, &stages, stage)).collect();
        Ok(Self { rows, stages })
    }

    /// The addresses of all rows and of the counter of tickets, if the stages are too many and too
    /// narrow for a launch each.
    pub fn chained(&self) -> Option<[Address; 2]> {
        let (stages, rows) = (self.stages.len(), self.rows.len() - 1);
        (stages > FEW_STAGES && rows < BUSY_WARPS * stages)
            .then_some([self.rows.address(), self.rows.address_at(rows)])
    }
}
