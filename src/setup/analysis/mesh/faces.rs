//! Which of the elements that the matrix couples share a face.

use super::cell::{Cell, MAX_FACES};
use crate::matrix::{Jagged, Products, SplitView};
use crate::parallel;
use crate::real::Real;

/// Where a face has no neighbour.
pub const BOUNDARY: u32 = u32::MAX;

/// The element behind each face.
pub type Neighbours = [u32; MAX_FACES];

/// The neighbours of each element, in the order of the cell's faces.
///
/// Some fluxes, such as that of LDG, also couple elements two faces apart. Where an element has too
/// many blocks, its faces are those that couple constants most strongly.
pub fn find(blocks: &Jagged<u32>, couplings: &Jagged<f32>, cell: &Cell) -> Vec<Neighbours> {
    let strongest = |(): &mut (), element: usize, chosen: &mut Vec<(f32, u32)>| {
        let all = couplings[element].iter().copied().zip(blocks[element].iter().copied());
        chosen.extend(all.filter(|&(coupling, _)| coupling > 0.0));
        if chosen.len() > cell.faces {
            chosen.sort_by(|a, b| b.0.total_cmp(&a.0));
            chosen.truncate(cell.faces);
        }
    };
    let chosen = Jagged::build(blocks.count(), || (), strongest);
    let others = |element: usize| chosen[element].iter().map(|&(_, other)| other);
    let mutual = |element: usize| {
        let mut neighbours = [BOUNDARY; MAX_FACES];
        let is_mutual = |&other: &u32| others(other as usize).any(|back| back as usize == element);
        let both = others(element).filter(is_mutual);
        neighbours.iter_mut().zip(both).for_each(|(face, other)| *face = other);
        neighbours
    };
    let neighbours = parallel::tabulate(blocks.count(), mutual);
    if cell.is_simplex() {
        return neighbours;
    }
    let orders = opposite_pairs(&neighbours, cell);
    parallel::tabulate(orders.len(), |i| orders[i].map(|face| neighbours[i][usize::from(face)]))
}

/// How strongly each block couples the constants of two elements: `-cᵀ A_ij c`, times the sign of
/// the diagonal block. Transport adds to one direction alone, so the lesser of the two counts.
pub fn couplings<T: Real>(matrix: &SplitView<T>, constant: &[T]) -> Jagged<f32> {
    let pattern = &matrix.pattern;
    let measure = |products: &mut Products<T, 1>, element: usize, couplings: &mut Vec<f32>| {
        products.multiply(element, constant.as_chunks().0, |_| true);
        let (c, blocks) = (&constant[pattern.rows.range(element)], &pattern.blocks[element]);
        let coupling = |position| dot(c, products.at(position));
        let sign = blocks.binary_search(&(element as u32)).map_or(1.0, |at| coupling(at).signum());
        couplings.extend((0..blocks.len()).map(|position| (-sign * coupling(position)) as f32));
    };
    let one_way = Jagged::build(pattern.rows.count(), || matrix.products(), measure);
    let lesser = |(): &mut (), element: usize, couplings: &mut Vec<f32>| {
        let both_ways = |(&other, &there): (&u32, &f32)| {
            let back = pattern.blocks[other as usize].iter().position(|&j| j as usize == element);
            back.map_or(0.0, |back| there.min(one_way[other as usize][back]))
        };
        couplings.extend(pattern.blocks[element].iter().zip(&one_way[element]).map(both_ways));
    };
    Jagged::build(pattern.rows.count(), || (), lesser)
}

/// The inner product of a vector and a block's product with one vector, in `f64`.
pub fn dot<T: Real>(x: &[T], product: &[[T; 1]]) -> f64 {
    x.iter().zip(product).map(|(x, [y])| x.to_f64() * y.to_f64()).sum()
}

/// Whether an element other than `apart` is in both lists.
#[inline]
fn share(a: &Neighbours, b: &Neighbours, apart: u32) -> bool {
    let within = |&other: &u32| (other != BOUNDARY) & (other != apart) & has(b, other);
    a.iter().fold(false, |found, other| found | within(other))
}

/// `contains`, with no branches.
#[inline]
pub fn has(list: &Neighbours, element: u32) -> bool {
    list.iter().fold(false, |found, &other| found | (other == element))
}

/// For each box, the order of its faces that puts opposite ones in pairs. Two faces meet if their
/// neighbours lie on a ring of three or four elements. Faces on the boundary must come last.
pub fn opposite_pairs(neighbours: &[Neighbours], cell: &Cell) -> Vec<[u8; MAX_FACES]> {
    let pairings = cell.pairings();
    parallel::tabulate(neighbours.len(), |element| {
        let (around, mut merits) = (&neighbours[element], [[0; MAX_FACES]; MAX_FACES]);
        for b in (0..cell.faces).filter(|&b| around[b] != BOUNDARY) {
            for (a, merits) in merits.iter_mut().enumerate().take(b) {
                let [of_a, of_b] = [a, b].map(|face| &neighbours[around[face] as usize]);
                let meet = has(of_a, around[b]) | share(of_a, of_b, element as u32);
                merits[b] = if meet { -4 } else { 1 };
            }
        }
        let merit = |order: &&[u8; MAX_FACES]| -> i32 {
            let pairs = order[..cell.faces].as_chunks::<2>().0;
            pairs.iter().map(|&[a, b]| merits[a as usize][b as usize]).sum()
        };
        *pairings.iter().max_by_key(merit).expect("a box has a pairing")
    })
}
