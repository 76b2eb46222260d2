//! How two elements that share a face are turned against each other.
//!
//! Each edge of that face belongs to one more face of either element. The evidence is a score for
//! every such pair of faces, and the symmetry of the cell with the highest sum wins.

use super::cell::{Cell, MAX_FACES, Symmetry};
use super::faces::{BOUNDARY, Neighbours, has};
use crate::matrix::{Jagged, Products, SplitView, add_scaled};
use crate::real::Real;

/// A shared face, seen from the later element.
#[derive(Clone, Copy, Default)]
pub struct Orientation {
    pub element: u32,
    pub other: u32,
    pub face: u8,
    /// The number of the symmetry that takes the element's vertices to its neighbour's.
    pub symmetry: u8,
    /// By how much that beat the second best.
    pub margin: f32,
    /// Its tie, where that is weak for just one of the two; otherwise infinite.
    pub coupling: f32,
}

type Scores = [[f64; MAX_FACES]; MAX_FACES];

/// The faces of a simplex, and the constant after them.
const LANES: usize = 8;
const CONSTANT: usize = 4;

/// The joints of boxes, from rings of three or four elements.
pub fn of_boxes(neighbours: &[Neighbours], cell: &Cell) -> Vec<Orientation> {
    let score = |(): &mut (), element: usize, face: usize| {
        let (own, mut scores) = (&neighbours[element], Scores::default());
        let behind = &neighbours[own[face] as usize];
        for a in (0..cell.faces).filter(|&a| own[a] != BOUNDARY && a / 2 != face / 2) {
            let beside = &neighbours[own[a] as usize];
            for b in 0..cell.faces {
                let meet =
                    (behind[b] != BOUNDARY) & ((behind[b] == own[a]) | has(beside, behind[b]));
                scores[a][b] = f64::from(u8::from(meet));
            }
        }
        scores
    };
    decide(neighbours, cell, || (), |(), _| {}, score)
}

/// The joints of simplices, whose rings are too long to tell much.
///
/// The response of an element to a constant behind one face, `-D⁻¹ A_ij c`, is largest on that face.
/// Across a joint, two responses are therefore correlated if their faces share an edge.
pub fn of_simplices<T: Real>(
    neighbours: &[Neighbours],
    cell: &Cell,
    matrix: &SplitView<T>,
    constant: &[T],
) -> Vec<Orientation> {
    let (pattern, responses) = (&matrix.pattern, responses(neighbours, matrix, constant));
    let prepare = |products: &mut Products<T, LANES>, element: usize| {
        let wanted = |other: usize| other < element && has(&neighbours[element], other as u32);
        products.multiply(element, &responses, wanted);
    };
    let score = |products: &mut Products<T, LANES>, element: usize, face: usize| {
        let position =
            pattern.blocks[element].partition_point(|&own| own < neighbours[element][face]);
        let mut sums = [[T::ZERO; LANES]; CONSTANT + 1];
        for (own, product) in
            responses[pattern.rows.range(element)].iter().zip(products.at(position))
        {
            sums.iter_mut().zip(own).for_each(|(sums, &weight)| add_scaled(sums, weight, product));
        }
        let sums = sums.map(|row_| row_.map(T::to_f64));
        // Less the means over the face, and against its whole tie.
        let (whole, mut scores) = (sums[CONSTANT][CONSTANT], Scores::default());
        for (a, scores) in scores.iter_mut().enumerate().take(cell.faces) {
            for (b, score) in scores.iter_mut().enumerate().take(cell.faces) {
                *score = (sums[a][b] - sums[a][CONSTANT] / whole * sums[CONSTANT][b]) / whole;
            }
        }
        scores
    };
    decide(neighbours, cell, || matrix.products(), prepare, score)
}

/// The response to each face, with the energy of the constant, and then the constant itself.
fn responses<T: Real>(
    neighbours: &[Neighbours],
    matrix: &SplitView<T>,
    constant: &[T],
) -> Vec<[T; LANES]> {
    let pattern = &matrix.pattern;
    let workspace = || (matrix.products::<1>(), matrix.products::<CONSTANT>(), Vec::new());
    pattern.rows.fill(workspace, |(products, solver, loads), element, rows_: &mut [[T; LANES]]| {
        let (blocks, own) = (&pattern.blocks[element], &constant[pattern.rows.range(element)]);
        products.multiply(element, constant.as_chunks().0, |_| true);
        loads.clear();
        loads.resize(rows_.len(), [T::ZERO; CONSTANT]);
        for (face, other) in neighbours[element].iter().enumerate().take(CONSTANT) {
            if let Ok(position) = blocks.binary_search(other) {
                loads
                    .iter_mut()
                    .zip(products.at(position))
                    .for_each(|(load, sum)| load[face] = T::ZERO - sum[0]);
            }
        }
        let whole: f64 = blocks.binary_search(&(element as u32)).map_or(1.0, |position| {
            own.iter().zip(products.at(position)).map(|(c, sum)| c.to_f64() * sum[0].to_f64()).sum()
        });
        let solved = solver.solve(element, loads);
        let scales: [T; CONSTANT] = std::array::from_fn(|face| {
            let energy: f64 = solved
                .iter()
                .zip(&*loads)
                .map(|(x, load)| x[face].to_f64() * load[face].to_f64())
                .sum();
            // A face that is hardly felt has no shape to speak of.
            T::from_f64(
                Some((whole / energy).abs().sqrt()).filter(|&scale| scale < 1e15).unwrap_or(0.0),
            )
        });
        for ((row_, solved), &own) in rows_.iter_mut().zip(solved).zip(own) {
            (0..CONSTANT).for_each(|face| row_[face] = scales[face] * solved[face]);
            row_[CONSTANT] = own;
        }
    })
}

/// The best symmetry of every joint. `prepare` is called on each element before its faces are scored.
fn decide<W>(
    neighbours: &[Neighbours],
    cell: &Cell,
    workspace: impl Fn() -> W + Sync,
    prepare: impl Fn(&mut W, usize) + Sync,
    score: impl Fn(&mut W, usize, usize) -> Scores + Sync,
) -> Vec<Orientation> {
    let symmetries = cell.symmetries();
    let moves = (0..).zip(&symmetries).flat_map(|(number, own)| {
        (0..cell.faces).map(move |face| (face * MAX_FACES + own.faces[face] as usize, number))
    });
    let fitting: Jagged<u8> = Jagged::group(MAX_FACES * MAX_FACES, moves);
    let of_element = |workspace: &mut W, element: usize, orientations: &mut Vec<Orientation>| {
        prepare(workspace, element);
        for (face, &other) in neighbours[element].iter().enumerate() {
            if other as usize >= element {
                continue;
            }
            let back = neighbours[other as usize].iter().position(|&own| own as usize == element);
            let back = back.expect("neighbours are mutual");
            let scores = score(workspace, element, face);
            let sum = |Symmetry { faces, .. }: &Symmetry| -> f64 {
                let sides = (0..cell.faces).filter(|&side| side != face);
                sides.map(|side| scores[side][faces[side] as usize]).sum()
            };
            let choices = &fitting[face * MAX_FACES + back];
            let (mut symmetry, mut best, mut second) = (choices[0], f64::MIN, f64::MIN);
            for &number in choices {
                let own = sum(&symmetries[number as usize]);
                second = second.max(own.min(best));
                if own > best {
                    (symmetry, best) = (number, own);
                }
            }
            let (element, face) = (element as u32, face as u8);
            orientations.push(Orientation {
                element,
                other,
                face,
                symmetry,
                coupling: f32::INFINITY,
                margin: (best - second) as f32,
            });
        }
    };
    Jagged::build(neighbours.len(), workspace, of_element).items
}
