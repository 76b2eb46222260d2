//! Triangular matrices, and what of their substitution can run at once.

use super::{Lists, Packed};

/// A block matrix in which each block row needs only those that come before it in some order.
pub struct Triangle {
    /// The blocks. None is on the diagonal.
    pub matrix: Packed,
    /// All block rows in that order, cut into runs that are each a fair task for a thread.
    pub runs: Lists<u32>,
}

impl Triangle {
    /// Groups the numbers of `runs` into stages, so that a run needs only its own earlier rows and
    /// those of earlier stages. The runs may be any cuts of the order.
    ///
    /// # Panics
    ///
    /// If the matrix is not triangular in that order, or a row is missing or repeated. Backends
    /// write in parallel on the strength of this.
    pub fn stages<'a>(&self, runs: impl Iterator<Item = &'a [u32]>) -> Lists<u32> {
        const PENDING: u32 = u32::MAX;
        let blocks = &self.matrix.pattern.blocks;
        let (mut run_of, mut stage_of) = (vec![PENDING; blocks.count()], Vec::new());
        for (run, rows) in (0..).zip(runs) {
            let mut stage = 0;
            for &row in rows {
                for &column in &blocks[row as usize] {
                    match run_of[column as usize] {
                        PENDING => panic!("block row {row} needs the later one {column}"),
                        other if other == run => {}
                        other => stage = stage.max(stage_of[other as usize] + 1),
                    }
                }
                assert_eq!(std::mem::replace(&mut run_of[row as usize], run), PENDING);
            }
            stage_of.push(stage);
        }
        assert!(!run_of.contains(&PENDING), "every block row is in a run");
        let count = stage_of.iter().max().map_or(0, |last| last + 1);
        Lists::group(count, stage_of.into_iter().zip(0..))
    }
}
