//! The order of *minimum discarded fill* for ILU(0) (Persson and Peraire, 2008).
//!
//! Eliminating an element couples its remaining neighbours to each other, and ILU(0) discards those
//! couplings. The order always takes the element whose fill weighs least. Under pure transport that
//! follows the flow, and under diffusion it follows the lines of strong coupling.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::matrix::{Jagged, Pattern};
use crate::parallel::places;

/// Chains of elements that wait for each other are cut at this many times the square root of the
/// number of elements. Along closed streamlines, one chain would wind through the whole mesh.
const LONGEST_CHAIN: f64 = 8.0;

/// The entries of a run: few, since a wavefront is narrow, but enough to repay a fork.
const RUN_ENTRIES: usize = 1 << 13;

/// A neighbour, with the squared weights of its block in the element's row and of the reverse.
#[derive(Clone, Copy, Default)]
struct Link {
    other: u32,
    squares: [f64; 2],
}

/// The block rows in that order, in runs. `weights` has `‖A_ii⁻¹ A_ij‖` for each block.
pub fn least_fill_runs(pattern: &Pattern, weights: &Jagged<f32>) -> Jagged<u32> {
    let links = links(&pattern.blocks, weights);
    let (order, count) = (greedy_order(&links), links.count());
    let (depths, longest) =
        (depths_in(&links, &order), (LONGEST_CHAIN * (count as f64).sqrt()) as usize);
    let folded = order.iter().map(|&row| (depths[row as usize] % longest, row));
    let order = Jagged::group(longest, folded).items;
    let depths = depths_in(&links, &order);
    let numbered = (0..count).map(|row| (depths[row], row as u32));
    let wavefronts = Jagged::group(depths.iter().max().map_or(0, |last| last + 1), numbered);

    // A wide wavefront is shared among threads, and narrow ones in a row make one run.
    let (mut runs, mut is_open) = (Jagged::default(), false);
    for rows in wavefronts.iter() {
        let entries: usize = rows.iter().map(|&row| pattern.panel_range(row as usize).len()).sum();
        let pieces = (entries / RUN_ENTRIES).max(1);
        if std::mem::replace(&mut is_open, pieces == 1) && pieces == 1 {
            runs.starts.pop();
        }
        rows.chunks(rows.len().div_ceil(pieces)).for_each(|run| runs.push(run.iter().copied()));
    }
    runs
}

fn links(blocks: &Jagged<u32>, weights: &Jagged<f32>) -> Jagged<Link> {
    let listed_by = blocks.transposed(blocks.count());
    let square = |row: u32, column: u32| {
        let position = blocks[row as usize].binary_search(&column);
        position.map_or(0.0, |at| f64::from(weights[row as usize][at]).powi(2))
    };
    let list = |(): &mut (), element: usize, links: &mut Vec<Link>| {
        let (this, own) = (element as u32, &blocks[element]);
        let further = listed_by[element].iter().filter(|other| own.binary_search(other).is_err());
        let others = own.iter().chain(further).filter(|&&other| other != this);
        links.extend(
            others
                .map(|&other| Link { other, squares: [square(this, other), square(other, this)] }),
        );
    };
    Jagged::build(blocks.count(), || (), list)
}

fn greedy_order(links: &Jagged<Link>) -> Vec<u32> {
    let (mut is_done, mut order) = (vec![false; links.count()], Vec::with_capacity(links.count()));
    // The sum of (w_ik w_kj)² over the pairs i ≠ j. Floats that are not negative sort as their bits do.
    let fill = |element: u32, is_done: &[bool]| {
        let left = links[element as usize].iter().filter(|link| !is_done[link.other as usize]);
        let add = |(fill, [ahead, behind]): (f64, [f64; 2]), &Link { squares: [to, from], .. }| {
            (fill + ahead * from + behind * to, [ahead + to, behind + from])
        };
        left.fold((0.0, [0.0; 2]), add).0.to_bits()
    };
    let mut fills =
        Vec::from_iter((0..links.count() as u32).map(|element| fill(element, &is_done)));
    let mut queue = BinaryHeap::from_iter(fills.iter().copied().zip(0u32..).map(Reverse));
    while let Some(Reverse((queued, element))) = queue.pop() {
        if queued != fills[element as usize]
            || std::mem::replace(&mut is_done[element as usize], true)
        {
            continue;
        }
        order.push(element);
        for &Link { other, .. } in
            links[element as usize].iter().filter(|link| !is_done[link.other as usize])
        {
            fills[other as usize] = fill(other, &is_done);
            queue.push(Reverse((fills[other as usize], other)));
        }
    }
    order
}

/// For each element, the length of the longest chain of neighbours that come before it.
fn depths_in(links: &Jagged<Link>, order: &[u32]) -> Vec<usize> {
    let (places, mut depths) = (places(order), vec![0; order.len()]);
    for element in order.iter().map(|&element| element as usize) {
        let others = links[element].iter().map(|link| link.other as usize);
        let earlier = others.filter(|&other| places[other] < places[element]);
        depths[element] = earlier.map(|other| depths[other] + 1).max().unwrap_or(0);
    }
    depths
}

#[test]
fn no_fill_is_discarded_under_pure_transport() {
    // The cells of a grid are numbered at random, and each needs those to its left and below it.
    let (side, number) = (12u32, |cell: u32| cell * 55 % 144);
    let mut blocks = vec![Vec::new(); 144];
    for cell in 0..side * side {
        let upwind = [(cell % side > 0).then(|| cell - 1), cell.checked_sub(side), Some(cell)];
        blocks[number(cell) as usize].extend(upwind.into_iter().flatten().map(number));
    }
    let points = std::sync::Arc::new(crate::matrix::Partition::regular(144, 1));
    let pattern = Pattern::from_unsorted(&points, &points, |row| blocks[row].iter().copied());
    let weights = pattern.blocks.iter().map(|list| list.iter().map(|_| 1.0)).collect();
    let (blocks, places) = (&pattern.blocks, places(&least_fill_runs(&pattern, &weights).items));
    for (row, inner) in (0..144).flat_map(|i| blocks[i].iter().map(move |&k| (i, k as usize))) {
        let has_later = blocks[inner].iter().any(|&j| places[j as usize] > places[inner]);
        assert!(places[inner] >= places[row] || !has_later);
    }
}
