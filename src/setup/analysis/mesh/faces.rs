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
/// many blocks, its faces are those that tie constants most strongly.
pub fn find(blocks: &Jagged<u32>, couplings: &Jagged<f32>, cell: &Cell) -> Vec<Neighbours> {
    let strongest = |(): &mut (), element: usize, chosen: &mut Vec<(f32, u32)>| {
        let all = couplings[element].iter().copied().zip(blocks[element].iter().copied());
        chosen.extend(all.filter(|own| own.0 > 0.0));
        if chosen.len() > cell.faces {
            chosen.sort_by(|a, b| b.0.total_cmp(&a.0));
            chosen.truncate(cell.faces);
        }
    };
    let chosen = Jagged::build(blocks.count(), || (), strongest);
    let mutual = |element: usize| {
        let mut neighbours = [BOUNDARY; MAX_FACES];
        let both = chosen[element]
            .iter()
            .filter(|own| chosen[own.1 as usize].iter().any(|back| back.1 as usize == element));
        neighbours.iter_mut().zip(both).for_each(|(face, own)| *face = own.1);
        neighbours
    };
    let neighbours = parallel::map(blocks.count(), mutual);
    if cell.is_simplex() { neighbours } else { in_opposite_pairs(&neighbours, cell) }
}

/// How strongly each block ties the constants of two elements: `-cᵀ A_ij c`, against the sign of
/// the diagonal block. Transport adds to one direction alone, so the lesser of the two counts.
pub fn couplings<T: Real>(matrix: &SplitView<T>, constant: &[T]) -> Jagged<f32> {
    let pattern = &matrix.pattern;
    let measure = |products: &mut Products<T, 1>, element: usize, couplings: &mut Vec<f32>| {
        products.multiply(element, constant.as_chunks().0, |_| true);
        let (own, blocks) = (&constant[pattern.rows.range(element)], &pattern.blocks[element]);
        let coupling = |position| {
            own.iter()
                .zip(products.at(position))
                .map(|(c, sum)| c.to_f64() * sum[0].to_f64())
                .sum::<f64>()
        };
        let sign =
            blocks.binary_search(&(element as u32)).map_or(1.0, |own| coupling(own).signum());
        couplings.extend((0..blocks.len()).map(|position| (-sign * coupling(position)) as f32));
    };
    let one_way = Jagged::build(pattern.rows.count(), || matrix.products(), measure);
    let lesser = |(): &mut (), element: usize, couplings: &mut Vec<f32>| {
        couplings.extend(pattern.blocks[element].iter().zip(&one_way[element]).map(
            |(&other, &own)| {
                let back =
                    pattern.blocks[other as usize].iter().position(|&own| own as usize == element);
                back.map_or(0.0, |back| own.min(one_way[other as usize][back]))
            },
        ));
    };
    Jagged::build(pattern.rows.count(), || (), lesser)
}

/// Whether an element other than `apart` is in both lists.
#[inline]
fn share(a: &Neighbours, b: &Neighbours, apart: u32) -> bool {
    let within = |&own: &u32| (own != BOUNDARY) & (own != apart) & has(b, own);
    a.iter().fold(false, |found, own| found | within(own))
}

/// `contains`, with no branches.
#[inline]
pub fn has(list: &Neighbours, element: u32) -> bool {
    list.iter().fold(false, |found, &own| found | (own == element))
}

/// Two faces of a box meet if their neighbours lie on a ring of three or four elements.
fn in_opposite_pairs(neighbours: &[Neighbours], cell: &Cell) -> Vec<Neighbours> {
    let pairings = cell.pairings();
    parallel::map(neighbours.len(), |element| {
        let (own, mut merits) = (&neighbours[element], [[0; MAX_FACES]; MAX_FACES]);
        for b in (0..cell.faces).filter(|&b| own[b] != BOUNDARY) {
            for (a, merits) in merits.iter_mut().enumerate().take(b) {
                let [of_a, of_b] = [a, b].map(|face| &neighbours[own[face] as usize]);
                let meet = has(of_a, own[b]) | share(of_a, of_b, element as u32);
                merits[b] = if meet { -4 } else { 1 };
            }
        }
        let merit = |order: &&[u8; MAX_FACES]| -> i32 {
            let pairs = order[..cell.faces].as_chunks::<2>().0;
            pairs.iter().map(|&[a, b]| merits[a as usize][b as usize]).sum()
        };
        pairings.iter().max_by_key(merit).map_or(*own, |order| order.map(|face| own[face as usize]))
    })
}
