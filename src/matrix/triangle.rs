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
        const PENDING: [u32; 2] = [u32::MAX; 2];
        let (blocks, runs) = (&self.matrix.pattern.blocks, Vec::from_iter(runs));
        // The run of each row, and its place there.
        let mut places = vec![PENDING; blocks.count()];
        for (run, rows) in (0..).zip(&runs) {
            for (place, &row) in (0..).zip(*rows) {
                assert_eq!(std::mem::replace(&mut places[row as usize], [run, place]), PENDING);
            }
        }
        assert!(!places.contains(&PENDING), "every block row is in a run");
        let earlier = |seen_in: &mut Vec<u32>, run: usize, needed: &mut Vec<u32>| {
            seen_in[run] = run as u32;
            for &row in runs[run] {
                let own = places[row as usize];
                for other in blocks[row as usize].iter().map(|&column| places[column as usize]) {
                    assert!(
                        (other[0], other[1]) < (own[0], own[1]),
                        "block row {row} needs a later one"
                    );
                    if seen_in[other[0] as usize] != own[0] {
                        seen_in[other[0] as usize] = own[0];
                        needed.push(other[0]);
                    }
                }
            }
        };
        let mut stage_of: Vec<usize> = Vec::with_capacity(runs.len());
        for needed in Lists::build(runs.len(), || vec![u32::MAX; runs.len()], earlier).iter() {
            stage_of.push(needed.iter().map(|&run| stage_of[run as usize] + 1).max().unwrap_or(0));
        }
        let count = stage_of.iter().max().map_or(0, |last| last + 1);
        Lists::group(count, stage_of.into_iter().zip(0..))
    }
}
