//! Finds the parts of a triangular substitution that can run at the same time.

use crate::matrix::{Distinct, Jagged};

/// Takes a triangular matrix with these `blocks`, and its block rows in the order of substitution,
/// cut anywhere into `runs`. Groups the numbers of the runs into stages, so that a run needs only
/// its earlier rows and those of earlier stages.
///
/// # Panics
///
/// If the matrix is not triangular in that order, or a row is missing or repeated. Backends
/// write in parallel on the strength of this.
pub fn stages<'a>(blocks: &Jagged<u32>, runs: impl Iterator<Item = &'a [u32]>) -> Jagged<u32> {
    const PENDING: (u32, u32) = (u32::MAX, u32::MAX);
    let runs = Vec::from_iter(runs);
    // The run of each row, and its place there.
    let mut places = vec![PENDING; blocks.count()];
    for (run, rows) in (0..).zip(&runs) {
        for (place, &row) in (0..).zip(*rows) {
            assert_eq!(std::mem::replace(&mut places[row as usize], (run, place)), PENDING);
        }
    }
    assert!(!places.contains(&PENDING), "every block row is in a run");
    let earlier = |seen: &mut Distinct, run: usize, needed: &mut Vec<u32>| {
        for &row in runs[run] {
            let place = places[row as usize];
            for other in blocks[row as usize].iter().map(|&column| places[column as usize]) {
                assert!(other < place, "block row {row} needs a later one");
                seen.extend((other.0 != place.0).then_some(other.0));
            }
        }
        seen.finish(needed);
    };
    let mut stage_of: Vec<usize> = Vec::with_capacity(runs.len());
    for needed in Jagged::build(runs.len(), || Distinct::new(runs.len()), earlier).iter() {
        stage_of.push(needed.iter().map(|&run| stage_of[run as usize] + 1).max().unwrap_or(0));
    }
    let count = stage_of.iter().max().map_or(0, |last| last + 1);
    Jagged::group(count, stage_of.into_iter().zip(0..))
}
