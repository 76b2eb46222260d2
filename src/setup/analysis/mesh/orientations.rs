//! How two elements that share a face are turned against each other.
//!
//! Each edge of that face belongs to one more face of either element. The evidence is a score for
//! every such pair of faces, and the symmetry of the cell with the highest sum wins.

use super::cell::{Cell, MAX_FACES, Symmetry};
use super::faces::{BOUNDARY, Neighbours, dot, has};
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
    /// By how much the score of that symmetry beat the second best.
    pub margin: f32,
    /// The coupling through the face, if it is weak for just one of the two; otherwise infinite.
    pub coupling: f32,
}

pub type Scores = [[f64; MAX_FACES]; MAX_FACES];

/// A row of [`responses`] has a lane for each face of a simplex, and then one for the constant.
const LANES: usize = 8;
const CONSTANT: usize = 4;

/// A response that needs a larger scale than this is hardly felt, and has no shape to speak of.
const LARGEST_SCALE: f64 = 1e15;

/// The orientations of boxes, from rings of three or four elements.
pub fn of_boxes(neighbours: &[Neighbours], cell: &Cell) -> Vec<Orientation> {
    let score = |(): &mut (), element: usize, face: usize| {
        let (around, mut scores) = (&neighbours[element], Scores::default());
        let behind = &neighbours[around[face] as usize];
        for a in (0..cell.faces).filter(|&a| around[a] != BOUNDARY && a / 2 != face / 2) {
            let beside = &neighbours[around[a] as usize];
            for b in 0..cell.faces {
                let meet =
                    (behind[b] != BOUNDARY) & ((behind[b] == around[a]) | has(beside, behind[b]));
                scores[a][b] = f64::from(meet);
            }
        }
        scores
    };
    decide(neighbours, cell, || (), |(), _| {}, score)
}

/// The orientations of simplices, whose rings are too long to tell much.
///
/// An element's response to a constant behind one face, `-D⁻¹ A_ij c`, is largest on that face.
/// Responses of two neighbours are therefore correlated if their faces share an edge.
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
        let position = pattern.blocks[element].partition_point(|&j| j < neighbours[element][face]);
        let mut sums = [[T::ZERO; LANES]; CONSTANT + 1];
        let rows = &responses[pattern.rows.range(element)];
        for (row, product) in rows.iter().zip(products.at(position)) {
            sums.iter_mut().zip(row).for_each(|(sums, &weight)| add_scaled(sums, weight, product));
        }
        let sums = sums.map(|row| row.map(T::to_f64));
        // Subtract the means over the face, and divide by its whole coupling.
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

/// The response to each face, scaled to the energy of the constant, and then the constant itself.
fn responses<T: Real>(
    neighbours: &[Neighbours],
    matrix: &SplitView<T>,
    constant: &[T],
) -> Vec<[T; LANES]> {
    let pattern = &matrix.pattern;
    let workspace = || (matrix.products::<1>(), matrix.products::<CONSTANT>(), Vec::new());
    pattern.rows.fill(workspace, |(products, solver, loads), element, rows: &mut [[T; LANES]]| {
        let (blocks, c) = (&pattern.blocks[element], &constant[pattern.rows.range(element)]);
        products.multiply(element, constant.as_chunks().0, |_| true);
        loads.clear();
        loads.resize(rows.len(), [T::ZERO; CONSTANT]);
        for (face, other) in neighbours[element].iter().enumerate().take(CONSTANT) {
            if let Ok(position) = blocks.binary_search(other) {
                let sums = loads.iter_mut().zip(products.at(position));
                sums.for_each(|(load, sum)| load[face] = T::ZERO - sum[0]);
            }
        }
        let diagonal = blocks.binary_search(&(element as u32));
        let whole = diagonal.map_or(1.0, |position| dot(c, products.at(position)));
        let solved = solver.solve(element, loads);
        let scales: [T; CONSTANT] = std::array::from_fn(|face| {
            let terms = solved.iter().zip(&*loads);
            let energy: f64 = terms.map(|(x, load)| x[face].to_f64() * load[face].to_f64()).sum();
            let scale = (whole / energy).abs().sqrt();
            T::from_f64(if scale < LARGEST_SCALE { scale } else { 0.0 })
        });
        for ((row, solved), &c) in rows.iter_mut().zip(solved).zip(c) {
            (0..CONSTANT).for_each(|face| row[face] = scales[face] * solved[face]);
            row[CONSTANT] = c;
        }
    })
}

/// The numbers of the symmetries that take the face `a` to `b`, at `a * MAX_FACES + b`.
pub fn fitting(cell: &Cell, symmetries: &[Symmetry]) -> Jagged<u8> {
    let moves = (0..).zip(symmetries).flat_map(|(number, Symmetry { faces, .. })| {
        (0..cell.faces).map(move |face| (face * MAX_FACES + faces[face] as usize, number))
    });
    Jagged::group(MAX_FACES * MAX_FACES, moves)
}

/// The best symmetry of every shared face. `prepare` runs on each element before `score`.
pub fn decide<W: Send>(
    neighbours: &[Neighbours],
    cell: &Cell,
    workspace: impl Fn() -> W + Sync,
    prepare: impl Fn(&mut W, usize) + Sync,
    score: impl Fn(&mut W, usize, usize) -> Scores + Sync,
) -> Vec<Orientation> {
    let symmetries = cell.symmetries();
    let fitting = fitting(cell, &symmetries);
    let of_element = |workspace: &mut W, element: usize, orientations: &mut Vec<Orientation>| {
        prepare(workspace, element);
        for (face, &other) in neighbours[element].iter().enumerate() {
            if other as usize >= element {
                continue;
            }
            let back = neighbours[other as usize].iter().position(|&i| i as usize == element);
            let back = back.expect("neighbours are mutual");
            let scores = score(workspace, element, face);
            let sum = |Symmetry { faces, .. }: &Symmetry| -> f64 {
                let sides = (0..cell.faces).filter(|&side| side != face);
                sides.map(|side| scores[side][faces[side] as usize]).sum()
            };
            let choices = &fitting[face * MAX_FACES + back];
            let (mut symmetry, mut best, mut second) = (choices[0], f64::MIN, f64::MIN);
            for &number in choices {
                let total = sum(&symmetries[number as usize]);
                second = second.max(total.min(best));
                if total > best {
                    (symmetry, best) = (number, total);
                }
            }
            let (element, face) = (element as u32, face as u8);
            let (coupling, margin) = (f32::INFINITY, (best - second) as f32);
            orientations.push(Orientation { element, other, face, symmetry, coupling, margin });
        }
    };
    Jagged::build(neighbours.len(), workspace, of_element).items
}
