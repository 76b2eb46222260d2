//! The mesh of a matrix whose basis is known.
//!
//! Between the true hats of two neighbours, their block is nearly the mass matrix of the face, times
//! the penalty. Its large entries show which corners lie on the face, and which of them meet.

use super::Mesh;
use super::cell::{Cell, MAX_FACES, MAX_VERTICES, Symmetry};
use super::orientations::{Orientation, fitting};
use crate::matrix::{Arrangement, Jagged, Matrix, Projector};
use crate::parallel;

/// An entry below this share of the largest in its block is zero, even if it was assembled in `f32`.
const ZERO: f64 = 2e-6;

/// Reads faces from blocks.
pub struct Matcher {
    cell: &'static Cell,
    symmetries: Vec<Symmetry>,
    fitting: Jagged<u8>,
}

/// How two elements meet.
pub struct Face {
    /// Its number in the element of the row, and in that of the column.
    pub front: usize,
    pub back: usize,
    symmetry: u8,
    largest: f64,
}

impl Face {
    pub fn is_zero(&self, entry: f64) -> bool {
        entry.abs() <= ZERO * self.largest
    }
}

impl Matcher {
    pub fn new(cell: &'static Cell) -> Self {
        let symmetries = cell.symmetries();
        Self { cell, fitting: fitting(cell, &symmetries), symmetries }
    }

    /// The face behind a block between the hats of two elements, given by its columns. There is none
    /// unless the hats that vanish on it are uncoupled.
    pub fn find<'a>(&self, column: &impl Fn(usize) -> &'a [f64]) -> Option<Face> {
        let Cell { faces, vertices: masks, .. } = *self.cell;
        let (mut sums, mut largest) = ([[0.0; MAX_VERTICES]; 2], 0.0);
        for b in 0..masks.len() {
            for (a, &entry) in column(b).iter().enumerate() {
                (sums[0][a], sums[1][b]) = (sums[0][a] + entry, sums[1][b] + entry);
                largest = if entry.abs() > largest { entry.abs() } else { largest };
            }
        }
        let sign = sums[0].iter().sum::<f64>().signum();
        let corners = |face: usize, is_on: bool| {
            (0..masks.len()).filter(move |&a| (masks[a] >> face & 1 == 1) == is_on)
        };
        let weight = |side: usize, face: usize| {
            sign * corners(face, true).map(|a| sums[side][a]).sum::<f64>()
        };
        let is_face = |&[front, back]: &[usize; 2]| {
            corners(back, false)
                .all(|b| corners(front, false).all(|a| column(b)[a].abs() <= ZERO * largest))
        };
        // The heaviest pair of faces is nearly always the right one, but anisotropy can mislead.
        let heaviest = [0, 1].map(|side| best(0..faces, |&face| weight(side, face)).unwrap_or(0));
        let pairs = (0..faces).flat_map(|front| (0..faces).map(move |back| [front, back]));
        let [front, back] = Some(heaviest).filter(is_face).or_else(|| {
            best(pairs.filter(is_face), |&[front, back]| weight(0, front) + weight(1, back))
        })?;
        let overlap = |&number: &u8| {
            let images = &self.symmetries[usize::from(number)].vertices;
            sign * corners(front, true).map(|a| column(images[a].into())[a]).sum::<f64>()
        };
        let symmetry = best(self.fitting[front * MAX_FACES + back].iter().copied(), overlap)?;
        (largest > 0.0).then_some(Face { front, back, symmetry, largest })
    }
}

fn best<T>(items: impl Iterator<Item = T>, merit: impl Fn(&T) -> f64) -> Option<T> {
    items.map(|item| (merit(&item), item)).max_by(|a, b| a.0.total_cmp(&b.0)).map(|best| best.1)
}

impl Mesh {
    /// The mesh of the arranged `matrix`, with the vertices of each element in the order of its
    /// corners. `hats` has their coefficients for each size of block. There is none unless every
    /// block is a whole face of both its elements, which hanging nodes and wide stencils rule out.
    pub fn matched(
        cell: &'static Cell,
        (matrix, arrangement): (&Matrix, Option<&Arrangement>),
        hats: &[Vec<f64>],
        splits_pinches: bool,
    ) -> Option<Self> {
        let (matcher, corners) = (Matcher::new(cell), cell.vertices.len());
        let blocks = &*arrangement.map_or(&matrix.pattern, |new| &new.pattern).blocks;
        let parts = parallel::map_ranges(blocks.count(), &|elements| {
            let (mut projector, mut orientations) = (Projector::new(matrix), Vec::new());
            let (mut couplings, mut backs) = (Jagged::default(), Vec::new());
            for element in elements {
                let old = arrangement.map_or(element, |new| new.order[element] as usize);
                let projected = projector
                    .project(old, corners, &|other| &hats[matrix.pattern.rows.size(other)]);
                couplings.push(blocks[element].iter().map(|_| 0.0));
                let (first, mut whole) = (couplings.starts[couplings.count() - 1], 0.0);
                for (block, &other) in projected.zip(&matrix.pattern.blocks[old]) {
                    let other = arrangement.map_or(other, |new| new.numbers[other as usize]);
                    let sum = block.iter().sum::<f64>() * arrangement.map_or(1.0, |new| new.factor);
                    couplings.items[first + blocks[element].partition_point(|&j| j < other)] =
                        sum as f32;
                    whole = if other as usize == element { sum as f32 } else { whole };
                    if (other as usize) < element {
                        let Face { front, back, symmetry, .. } =
                            matcher.find(&|b| &block[b * corners..][..corners])?;
                        let (element, face) = (element as u32, front as u8);
                        orientations.push(Orientation {
                            element,
                            other,
                            face,
                            symmetry,
                            ..Default::default()
                        });
                        backs.push(back as u8);
                    }
                }
                couplings.items[first..]
                    .iter_mut()
                    .for_each(|coupling| *coupling *= -whole.signum());
            }
            Some((couplings, (orientations, backs)))
        });
        let (couplings, faces): (Vec<_>, Vec<_>) = parts.into_iter().collect::<Option<_>>()?;
        let (orientations, backs): (Vec<_>, Vec<_>) = faces.into_iter().unzip();
        let (orientations, mut used) =
            (parallel::concatenated(orientations), vec![false; blocks.count() * MAX_FACES]);
        let mut is_free = |element: u32, face: u8| {
            !std::mem::replace(&mut used[element as usize * MAX_FACES + usize::from(face)], true)
        };
        let is_conforming = blocks.items.len() == blocks.count() + 2 * orientations.len()
            && orientations
                .iter()
                .zip(backs.concat())
                .all(|(of, back)| is_free(of.element, of.face) && is_free(of.other, back));
        let glue = || {
            Self::of_faces(cell, orientations, (blocks, &Jagged::joined(couplings)), splits_pinches)
        };
        is_conforming.then(glue).filter(|mesh| mesh.refused == 0)
    }
}
