//! Which elements form the patches.

use super::lines;
use crate::backend::numeric;
use crate::matrix::{Jagged, Matrix, local_order};
use crate::parallel::places;
use crate::{Result, Smoother};

/// The patches of a smoother, in an order that keeps neighbours close. Stretched elements are
/// joined into lines whatever the smoother, and every element is in some patch. `corners` are the
/// coarse functions on each element.
pub fn of(
    matrix: &Matrix,
    smoother: Smoother,
    corners: Option<&Jagged<u32>>,
) -> Result<Jagged<u32>> {
    let blocks = &*matrix.pattern.blocks;
    let mut sets = lines::find(&numeric(matrix).condensed(matrix, 1)?);
    sets.append(&match (smoother, corners) {
        (Smoother::FacePatches, _) => faces(blocks),
        (Smoother::EdgePatches, Some(corners)) => edges(corners),
        (Smoother::VertexPatches, Some(corners)) => supports(corners),
        _ => Jagged::default(),
    });
    let (sets, positions) = (maximal(&sets, blocks.count()), places(&local_order(blocks)));
    let mut order = Vec::from_iter(sets.iter());
    order.sort_by_cached_key(|set| set.iter().map(|&element| positions[element as usize]).min());
    Ok(order.into_iter().map(|set| set.iter().copied()).collect())
}

/// Each pair of elements that the matrix couples.
fn faces(blocks: &Jagged<u32>) -> Jagged<u32> {
    let pairs = (0..).zip(blocks.iter()).flat_map(|(i, list)| list.iter().map(move |&j| [i, j]));
    pairs.filter(|&[i, j]| i < j || !blocks[j as usize].contains(&i)).collect()
}

/// The elements on which each coarse function lives. The largest such sets surround the vertices.
fn supports(corners: &Jagged<u32>) -> Jagged<u32> {
    corners.transposed(corners.items.iter().max().map_or(0, |&last| last as usize + 1))
}

/// The elements that each two coarse functions share. The largest such sets surround the edges.
fn edges(corners: &Jagged<u32>) -> Jagged<u32> {
    let (vertices, mut edges, mut pairs) = (supports(corners), Jagged::default(), Vec::new());
    for (vertex, around) in (0..).zip(vertices.iter()) {
        pairs.clear();
        for &element in around {
            let later = corners[element as usize].iter().filter(|&&other| other > vertex);
            pairs.extend(later.map(|&other| (other, element)));
        }
        pairs.sort_unstable();
        for edge in pairs.chunk_by(|a, b| a.0 == b.0).filter(|edge| edge.len() > 1) {
            edges.push(edge.iter().map(|&(_, element)| element));
        }
    }
    edges
}

/// The sets that lie within no other. Of equal ones, the first stays.
fn maximal(sets: &Jagged<u32>, elements: usize) -> Jagged<u32> {
    let holders = sets.transposed(elements);
    let is_covered = |number: usize, set: &[u32]| {
        let Some((&first, rest)) = set.split_first() else { return true };
        holders[first as usize].iter().any(|&other| {
            (sets[other as usize].len(), number) > (set.len(), other as usize)
                && rest.iter().all(|&element| holders[element as usize].contains(&other))
        })
    };
    let kept = sets.iter().enumerate().filter(|&(number, set)| !is_covered(number, set));
    kept.map(|(_, set)| set.iter().copied()).collect()
}

#[test]
fn the_patches_of_a_block_of_cubes_are_those_of_its_inner_vertices_and_edges() {
    let index = |[x, y, z]: [u32; 3], side: u32| x + side * (y + side * z);
    let point =
        |number: u32, side: u32| [number % side, number / side % side, number / side / side];
    let corner = |cube, k| index([0, 1, 2].map(|d| point(cube, 3)[d] + point(k, 2)[d]), 4);
    let corners: Jagged<u32> = (0..27).map(|cube| (0..8).map(move |k| corner(cube, k))).collect();
    let sizes = |sets: &Jagged<u32>| Vec::from_iter(sets.iter().map(<[u32]>::len));
    assert_eq!(sizes(&maximal(&supports(&corners), 27)), [8; 8]);
    assert_eq!(sizes(&maximal(&edges(&corners), 27)), [4; 36]);
}
