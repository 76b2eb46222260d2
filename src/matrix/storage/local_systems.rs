//! The pattern of the systems of all patches.

use std::sync::Arc;

use crate::matrix::{Jagged, MAX_BLOCK_SIZE, Matrix, Partition, Pattern};

/// Exact factors are replaced by one dense inverse unless that has more than this many times their
/// entries. One product is faster than a chain of small ones.
const DENSE_EXCESS: usize = 2;

/// Which blocks the factors of a patch keep.
#[derive(Clone, Copy, PartialEq)]
pub enum Fill {
    /// Those of the matrix, as in ILU(0).
    None,
    Complete,
}

/// The principal submatrices of all patches, as one block-diagonal matrix.
pub struct LocalSystems<'a> {
    pub matrix: &'a Matrix,
    pub patches: &'a Jagged<u32>,
    pub pattern: Arc<Pattern>,
    pub first_blocks: Vec<u32>,
}

impl<'a> LocalSystems<'a> {
    pub fn new(matrix: &'a Matrix, patches: &'a Jagged<u32>, fill: &dyn Fn(usize) -> Fill) -> Self {
        let Pattern { rows, blocks, .. } = &*matrix.pattern;
        let (mut sizes, mut columns, mut first_blocks) = (Vec::new(), Jagged::default(), vec![0]);
        let (mut places, mut reach) = (vec![None; blocks.count()], Vec::new());
        for (patch, members) in patches.iter().enumerate() {
            (0..).zip(members).for_each(|(k, &element)| places[element as usize] = Some(k));
            let coupled = |k: u32| {
                blocks[members[k as usize] as usize].iter().filter_map(|&j| places[j as usize])
            };
            // Elimination fills each row and each column back to its first block, and no further.
            let (count, first) = (members.len() as u32, sizes.len() as u32);
            reach.clear();
            reach.extend(0..count);
            for (k, l) in (0..count).flat_map(|k| coupled(k).map(move |l| (k, l))) {
                reach[k.max(l) as usize] = reach[k.max(l) as usize].min(k.min(l));
            }
            let banded: u32 = (0..count).map(|k| 1 + 2 * (k - reach[k as usize])).sum();
            let heights = members.iter().map(|&element| rows.size(element as usize));
            let (size, is_complete) = (heights.clone().sum(), fill(patch) == Fill::Complete);
            if is_complete
                && size <= MAX_BLOCK_SIZE
                && members.len().pow(2) <= DENSE_EXCESS * banded as usize
            {
                sizes.push(size);
                columns.push([first]);
            } else {
                sizes.extend(heights);
                let band = (0..count).map(|k| k - reach[k as usize]).max().unwrap_or(0);
                for k in 0..count {
                    let near = k.saturating_sub(band)..count.min(k + band + 1);
                    let kept = near.filter(|&l| match is_complete {
                        true => reach[k.max(l) as usize] <= k.min(l),
                        false => coupled(k).any(|other| other == l),
                    });
                    columns.push(kept.map(|l| first + l));
                }
            }
            first_blocks.push(sizes.len() as u32);
            members.iter().for_each(|&element| places[element as usize] = None);
        }
        let local = Arc::new(Partition::from_sizes(sizes));
        let pattern = Arc::new(Pattern::new(local.clone(), local, columns));
        Self { matrix, patches, pattern, first_blocks }
    }
}
