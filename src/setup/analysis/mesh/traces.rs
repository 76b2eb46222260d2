//! The mesh behind the trace system of hybridised DG, whose blocks are faces.
//!
//! Eliminating the unknowns of an element couples all its faces to each other. So the neighbours of
//! a face fall into two cliques, which are the elements on either side of it. Once those are known,
//! their corners are glued as in any other mesh.

use super::Mesh;
use super::cell::{Cell, MAX_FACES};
use super::faces::{BOUNDARY, Neighbours, dot, opposite_pairs};
use super::orientations::{self, Scores};
use crate::matrix::{Jagged, Products, SplitView};
use crate::parallel;
use crate::real::Real;

/// The block row of a face of simplices has no more blocks than this.
const LANES: usize = 8;

impl Mesh {
    /// The vertices of each face, ascending, if the elements are such cells.
    pub fn of_traces<T: Real>(cell: &Cell, matrix: &SplitView<T>, constant: &[T]) -> Self {
        let blocks = &*matrix.pattern.blocks;
        let (mut faces, owners) = elements(blocks, cell);
        let behind = |element: usize, faces: &Neighbours| {
            let other = |&[a, b]: &[u32; 2]| if a as usize == element { b } else { a };
            faces.map(|face| owners.get(face as usize).map_or(BOUNDARY, other))
        };
        let neighbours =
            |faces: &[Neighbours]| parallel::tabulate(faces.len(), |i| behind(i, &faces[i]));
        let orientations = if cell.is_simplex() {
            let neighbours = neighbours(&faces);
            let score = |work: &mut _, element: usize, slot: usize| {
                let sides = [element, neighbours[element][slot] as usize].map(|side| &faces[side]);
                correlations(work, blocks, (sides[0][slot], sides), (constant, matrix))
            };
            let workspace = || (matrix.products(), matrix.products(), Vec::new());
            orientations::decide(&neighbours, cell, workspace, |_, _| {}, score)
        } else {
            let is_outer =
                |face: &u32| owners.get(*face as usize).is_none_or(|of| of[1] == BOUNDARY);
            faces.iter_mut().for_each(|faces| faces.sort_by_key(is_outer));
            let orders = opposite_pairs(&neighbours(&faces), cell);
            for (faces, order) in faces.iter_mut().zip(orders) {
                *faces = order.map(|slot| faces[usize::from(slot)]);
            }
            orientations::of_boxes(&neighbours(&faces), cell)
        };
        let whole = Self::glue(cell, orientations, &vec![0.0; faces.len()]);

        let mut vertices = Vec::new();
        for (face, &[element, _]) in (0..).zip(&owners) {
            let slot = faces[element as usize].iter().take_while(|&&other| other != face).count();
            let corners = whole.of_element(element as usize).iter().zip(cell.vertices);
            vertices
                .extend(corners.filter(|corner| corner.1 >> slot & 1 == 1).map(|corner| corner.0));
        }
        let count = super::renumber(&mut vertices, vec![0; whole.count]);
        Self { corners: cell.face_corners(), vertices, count, ..whole }.sorted()
    }
}

/// The faces of each element, and the one or two elements of each face.
fn elements(blocks: &Jagged<u32>, cell: &Cell) -> (Vec<Neighbours>, Vec<[u32; 2]>) {
    let sides =
        parallel::tabulate(blocks.count(), |face| sides(blocks, face, cell).unwrap_or([0; 2]));
    // An element is named by its lowest face, and the side of that on which it lies.
    let name = |face: usize, side: usize| {
        let lowest = blocks[face].get(sides[face][side].trailing_zeros() as usize);
        let lowest = lowest.map(|&lowest| lowest as usize).filter(|&lowest| lowest < face);
        let named = lowest.and_then(|lowest| {
            let position = blocks[lowest].binary_search(&(face as u32)).ok()? as u32;
            let has = |mask: &u32| mask.checked_shr(position).is_some_and(|bits| bits & 1 == 1);
            Some(2 * lowest + sides[lowest].iter().position(has)?)
        });
        named.unwrap_or(2 * face + side)
    };
    let all = (0..blocks.count()).flat_map(|face| [(face, 0), (face, 1)]);
    let all = all.filter(|&(face, side)| side == 0 || sides[face][side] != 0);
    let members = Jagged::group(
        2 * blocks.count(),
        all.map(|(face, side)| (name(face, side), [face as u32, side as u32])),
    );
    let (mut faces, mut owners) = (Vec::new(), vec![[BOUNDARY; 2]; blocks.count()]);
    for members in members.iter().flat_map(|members| members.chunks(cell.faces)) {
        for &[face, side] in members {
            owners[face as usize][side as usize] = faces.len() as u32;
        }
        faces.push(std::array::from_fn(|slot| {
            members.get(slot).map_or(BOUNDARY, |member| member[0])
        }));
    }
    (faces, owners)
}

/// Splits the neighbours of a face into two cliques that fit into a cell each, as masks of their
/// positions in its block row. Two faces that are not coupled must lie on different sides.
pub fn sides(blocks: &Jagged<u32>, face: usize, cell: &Cell) -> Option<[u32; 2]> {
    let row = Some(&blocks[face]).filter(|row| row.len() < 2 * cell.faces)?;
    let mask = |has: &dyn Fn(u32) -> bool| {
        (0..).zip(row).map(|(k, &other)| u32::from(has(other)) << k).sum::<u32>()
    };
    let (mut apart, mut left) = ([0; 2 * MAX_FACES], mask(&|other| other as usize != face));
    for (apart, &other) in apart.iter_mut().zip(row) {
        *apart = left & mask(&|third| !blocks[other as usize].contains(&third));
    }
    let mut sides = [0u32; 2];
    while left != 0 {
        // Those that are coupled to all the rest come last, and go where there is room.
        let is_bound = |&k: &usize| left >> k & 1 == 1 && apart[k] != 0;
        let first = (0..row.len()).find(is_bound).unwrap_or(left.trailing_zeros() as usize);
        let (mut parts, mut done) = ([1u32 << first, 0], 0);
        while let k @ ..32 = ((parts[0] | parts[1]) & !done).trailing_zeros() {
            parts[(parts[0] >> k & 1) as usize] |= apart[k as usize];
            done |= 1 << k;
        }
        let fits =
            |sides: &[u32; 2]| sides.iter().all(|side| (side.count_ones() as usize) < cell.faces);
        let ways = [0, 1].map(|k| [sides[0] | parts[k], sides[1] | parts[1 - k]]);
        sides = ways.into_iter().find(fits).filter(|_| parts[0] & parts[1] == 0)?;
        left &= !done;
    }
    Some(sides)
}

/// A face's response to a constant on a neighbouring face is largest at the edge that they share.
/// These are the correlations of its responses to the faces on its two `sides`.
fn correlations<T: Real>(
    (products, solver, loads): &mut (Products<T, 1>, Products<T, LANES>, Vec<[T; LANES]>),
    blocks: &Jagged<u32>,
    (face, sides): (u32, [&Neighbours; 2]),
    (constant, matrix): (&[T], &SplitView<T>),
) -> Scores {
    let (row, mut scores) = (&blocks[face as usize], Scores::default());
    let (c, count) = (&constant[matrix.pattern.rows.range(face as usize)], row.len().min(LANES));
    let position = |other: &u32| row[..count].binary_search(other).ok();
    let Some(diagonal) = position(&face) else { return scores };
    products.multiply(face as usize, constant.as_chunks().0, |_| true);
    loads.clear();
    loads
        .extend((0..c.len()).map(|i| std::array::from_fn(|k| products.at(k.min(count - 1))[i][0])));
    let responses = solver.solve(face as usize, loads);
    let means: [f64; LANES] = std::array::from_fn(|k| dot(c, products.at(k.min(count - 1))));
    let covariance = |a: usize, b: usize| {
        let terms = responses.iter().zip(&*loads).map(|(x, load)| x[a].to_f64() * load[b].to_f64());
        (terms.sum::<f64>() - means[a] / means[diagonal] * means[b]) / means[diagonal]
    };
    let deviations: [f64; LANES] = std::array::from_fn(|k| covariance(k, k).sqrt());
    let [front, back] =
        sides.map(|faces| faces.map(|other| position(&other).filter(|_| other != face)));
    for (scores, a) in scores.iter_mut().zip(front) {
        for (score, b) in scores.iter_mut().zip(back) {
            let found = a.zip(b).map(|(a, b)| covariance(a, b) / (deviations[a] * deviations[b]));
            *score = found.filter(|found| found.is_finite()).unwrap_or(0.0);
        }
    }
    scores
}
