//! The order of a sequential smoother, and the triangles into which it splits a matrix.

use crate::matrix::{Lists, Packed, Triangle};

/// The entries of a run: enough to stream from memory, and few enough that a colour has many runs.
/// It is fixed, so that results do not depend on the number of threads.
const RUN_ENTRIES: usize = 1 << 16;

#[derive(Clone, Copy)]
pub enum Order {
    Natural,
    /// Runs of the natural order, coloured so that those of one colour can go at once. Within a
    /// run this smooths and reuses the cache as the natural order does.
    ColouredRuns,
    /// Single blocks, coloured likewise, for the many threads of a GPU.
    Multicolour,
}

impl Order {
    /// The block rows of a matrix with these blocks and so many entries, in this order, cut into runs.
    pub fn runs(self, blocks: &Lists<u32>, entries: usize) -> Lists<u32> {
        let length = (RUN_ENTRIES * blocks.count()).div_ceil(entries.max(1)).max(1);
        let all: Vec<u32> = (0..blocks.count() as u32).collect();
        let cut = |rows: &[u32], runs: &mut Lists<u32>| {
            rows.chunks(length).for_each(|run| runs.push(run.iter().copied()));
        };
        let mut runs = Lists::default();
        match self {
            Self::Natural => cut(&all, &mut runs),
            Self::Multicolour => colours(blocks).iter().for_each(|rows| cut(rows, &mut runs)),
            Self::ColouredRuns => {
                let plain: Vec<&[u32]> = all.chunks(length).collect();
                let run_of: Vec<u32> = all.iter().map(|&row| row / length as u32).collect();
                let touch = |seen_in: &mut Vec<usize>, run: usize, list: &mut Vec<u32>| {
                    for &column in plain[run].iter().flat_map(|&row| &blocks[row as usize]) {
                        let other = run_of[column as usize];
                        if seen_in[other as usize] != run {
                            seen_in[other as usize] = run;
                            list.push(other);
                        }
                    }
                };
                let touched = Lists::build(plain.len(), || vec![usize::MAX; plain.len()], touch);
                colours(&touched).items.iter().for_each(|&run| cut(plain[run as usize], &mut runs));
            }
        }
        runs
    }
}

/// The vertices of each colour, greedily: none has the colour of one that it lists or that lists it.
pub fn colours(neighbours: &Lists<u32>) -> Lists<u32> {
    let (count, listed_by) = (neighbours.count(), neighbours.transposed(neighbours.count()));
    let (mut colour_of, mut barred_for) = (Vec::<usize>::with_capacity(count), Vec::new());
    for vertex in 0..count {
        for &other in neighbours[vertex].iter().chain(&listed_by[vertex]) {
            if let Some(&colour) = colour_of.get(other as usize) {
                barred_for[colour] = vertex;
            }
        }
        colour_of.push(barred_for.iter().position(|&barred| barred != vertex).unwrap_or_else(
            || {
                barred_for.push(vertex);
                barred_for.len() - 1
            },
        ));
    }
    Lists::group(barred_for.len(), colour_of.into_iter().zip(0..))
}

/// The blocks before the diagonal in the order of `runs` and those after it, each with its own order.
pub fn triangles([lower, upper]: [Packed; 2], runs: Lists<u32>) -> [Triangle; 2] {
    let backward = (0..runs.count()).rev().map(|run| runs[run].iter().rev().copied()).collect();
    [Triangle { matrix: lower, runs }, Triangle { matrix: upper, runs: backward }]
}
