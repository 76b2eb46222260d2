//! The faces of a matrix whose basis is known.
//!
//! Between the true hats of two neighbours, their block is nearly the mass matrix of the face, times
//! the penalty. Its large entries show which corners lie on the face, and which of them meet.

use bytemuck::{Pod, Zeroable};

use super::cell::{Cell, MAX_FACES, MAX_VERTICES, Symmetry};
use super::orientations::fitting;
use crate::matrix::Jagged;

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

/// A block as gluing needs it, in two words.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Reading {
    /// How strongly it couples the constants of its elements.
    pub coupling: f32,
    /// The number of the face in the element of the row, and in that of the column.
    pub faces: [u8; 2],
    /// The number of the symmetry that takes the corners of the first to those of the second.
    pub symmetry: u8,
    /// Zero if the block is not a whole face of both.
    pub is_face: u8,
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

    /// The [`Reading`] of a column-major block between the hats of two elements.
    pub fn read(&self, block: &[f64]) -> [u32; 2] {
        let (corners, coupling) =
            (self.cell.vertices.len(), block.iter().sum::<f64>().abs() as f32);
        let reading = |Face { front, back, symmetry, .. }| Reading {
            coupling,
            faces: [front as u8, back as u8],
            symmetry,
            is_face: 1,
        };
        self.find(&|b| &block[b * corners..][..corners]).map(reading).map_or([0; 2], bytemuck::cast)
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
