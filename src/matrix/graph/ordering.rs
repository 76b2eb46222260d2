//! Orders of the block rows: for locality, and for sweeps that run in parallel.

use crate::matrix::{Distinct, Jagged};
use crate::parallel::places;

/// The entries of a run: enough to stream from memory, and few enough that a colour has many runs.
/// It is fixed, so that results do not depend on the number of threads.
const RUN_ENTRIES: usize = 1 << 16;

/// About this many block rows are enough to compare the locality of two orders.
const SAMPLED_ROWS: usize = 2048;

/// The order in which Gauss-Seidel and ILU take the block rows.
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
    /// How many of `count` patches are coloured as one, if together they cover so many `entries`.
    pub fn run_length(self, count: usize, entries: usize) -> usize {
        match self {
            Self::ColouredRuns => (RUN_ENTRIES * count).div_ceil(entries.max(1)).max(1),
            Self::Natural | Self::Multicolour => 1,
        }
    }

    /// Orders the block rows of a matrix with these `blocks` and `entries`, cut into runs.
    pub fn runs(self, blocks: &Jagged<u32>, entries: usize) -> Jagged<u32> {
        let length = Self::ColouredRuns.run_length(blocks.count(), entries);
        let all: Vec<u32> = (0..blocks.count() as u32).collect();
        let cut = |rows: &[u32], runs: &mut Jagged<u32>| {
            rows.chunks(length).for_each(|run| runs.push(run.iter().copied()));
        };
        let mut runs = Jagged::default();
        match self {
            Self::Natural => cut(&all, &mut runs),
            Self::Multicolour => colours(blocks, &all).iter().for_each(|rows| cut(rows, &mut runs)),
            Self::ColouredRuns => {
                let plain: Vec<&[u32]> = all.chunks(length).collect();
                let touch = |seen: &mut Distinct, run: usize, list: &mut Vec<u32>| {
                    let columns = plain[run].iter().flat_map(|&row| &blocks[row as usize]);
                    seen.extend(columns.map(|&column| column / length as u32));
                    seen.finish(list);
                };
                let touched = Jagged::build(plain.len(), || Distinct::new(plain.len()), touch);
                colours(&touched, &all[..plain.len()])
                    .items
                    .iter()
                    .for_each(|&run| cut(plain[run as usize], &mut runs));
            }
        }
        runs
    }
}

/// The vertices of each colour, chosen greedily in this `order` so that no edge, either way, joins two
/// alike. Each colour keeps that order.
pub fn colours(neighbours: &Jagged<u32>, order: &[u32]) -> Jagged<u32> {
    const NONE: u32 = u32::MAX;
    let (count, listed_by) = (neighbours.count(), neighbours.transposed(neighbours.count()));
    let (mut colour_of, mut barred_for) = (vec![NONE; count], Vec::new());
    for &vertex in order {
        for &other in neighbours[vertex as usize].iter().chain(&listed_by[vertex as usize]) {
            if let Some(barred) = barred_for.get_mut(colour_of[other as usize] as usize) {
                *barred = vertex;
            }
        }
        let free = barred_for.iter().position(|&barred| barred != vertex);
        colour_of[vertex as usize] = free.unwrap_or(barred_for.len()) as u32;
        if free.is_none() {
            barred_for.push(vertex);
        }
    }
    Jagged::group(
        barred_for.len(),
        order.iter().map(|&vertex| (colour_of[vertex as usize] as usize, vertex)),
    )
}

/// The breadth-first order if it at least halves the distance between coupled elements, or else the
/// natural one. Neighbours then share the cache, and more runs of Gauss-Seidel can go at once.
pub fn local_order(blocks: &Jagged<u32>) -> Vec<u32> {
    let count = blocks.count();
    let total_distance = |place: &dyn Fn(u32) -> u32| -> u64 {
        let sampled = (0..count as u32).step_by(count.div_ceil(SAMPLED_ROWS) | 1);
        let distance = |a: u32, b: u32| u64::from(place(a).abs_diff(place(b)));
        sampled.flat_map(|a| blocks[a as usize].iter().map(move |&b| distance(a, b))).sum()
    };
    let order = blocks.breadth_first(0, count);
    let places = places(&order);
    let gains = 2 * total_distance(&|row| places[row as usize]) < total_distance(&|row| row);
    if gains { order } else { (0..count as u32).collect() }
}
