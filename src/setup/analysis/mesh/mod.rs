//! The vertices of the mesh, as the sets of corners that its face orientations glue together.

mod cell;
mod faces;
mod gluing;
mod matching;
mod orientations;
mod traces;

use std::cmp::Reverse;

use rayon::prelude::*;

pub use self::cell::{CELLS, Cell};
pub use self::faces::couplings;
pub use self::matching::Matcher;
use self::orientations::Orientation;
pub use self::traces::sides;
use crate::matrix::{Jagged, SplitView};
use crate::parallel::{self, coarse_grain, for_each_chunk};
use crate::real::Real;

/// An element does not follow a softer neighbour coupled by less than this share of its strongest.
/// Stiff regions that touch only through soft ones move apart at little cost.
pub const WEAK: f32 = 0.03;

/// Which elements meet at which vertex. It need not be exact: a vertex that is split or misplaced
/// costs a little convergence nearby.
pub struct Mesh {
    /// The number of vertices of an element.
    pub corners: usize,
    /// The vertices of each element, which are distinct.
    pub vertices: Vec<u32>,
    pub count: usize,
    /// The joins that agreed with earlier ones, by closing a ring of elements.
    pub closed: usize,
    /// The joins that contradicted earlier ones, by putting two corners of an element together.
    pub refused: usize,
}

impl Mesh {
    /// The mesh of these cells that fits `matrix` best, from its constant and the
    /// [`couplings`] of that. With `part`, a vertex is split among stiff regions that meet there.
    /// The vertices of each element ascend.
    pub fn recover<T: Real>(
        cell: &Cell,
        matrix: &SplitView<T>,
        (constant, couplings): (&[T], &Jagged<f32>),
        part: bool,
    ) -> Self {
        let blocks = &*matrix.pattern.blocks;
        let neighbours = faces::find(blocks, couplings, cell);
        let orientations = match cell.is_simplex() {
            true => orientations::of_simplices(&neighbours, cell, matrix, constant),
            false => orientations::of_boxes(&neighbours, cell),
        };
        Self::of_faces(cell, orientations, (blocks, couplings), part).sorted()
    }

    fn sorted(mut self) -> Self {
        let (corners, grain) = (self.corners, coarse_grain(self.vertices.len() / self.corners));
        for_each_chunk(&mut self.vertices, corners * grain, &|_, chunk| {
            chunk.chunks_mut(corners).for_each(<[u32]>::sort_unstable)
        });
        self
    }

    /// Glues the corners of the elements along their faces. The `blocks` have these `couplings`.
    fn of_faces(
        cell: &Cell,
        mut orientations: Vec<Orientation>,
        (blocks, couplings): (&Jagged<u32>, &Jagged<f32>),
        part: bool,
    ) -> Self {
        let weak = if part { WEAK } else { 0.0 };
        let least = |row: usize| weak * couplings[row].iter().copied().fold(0.0, f32::max);
        let least = parallel::tabulate(blocks.count(), least);
        let weigh = |Orientation { element, other, coupling, .. }: &mut Orientation| {
            let (element, other) = (*element as usize, *other as usize);
            let position = blocks[element].partition_point(|&block| (block as usize) < other);
            let strength = couplings[element][position];
            let is_one_sided = (strength < least[element]) != (strength < least[other]);
            *coupling = if is_one_sided { strength } else { f32::INFINITY };
        };
        let grain = coarse_grain(orientations.len());
        for_each_chunk(&mut orientations, grain, &|_, faces| faces.iter_mut().for_each(weigh));
        Self::glue(cell, orientations, &least)
    }

    #[inline]
    pub fn of_element(&self, element: usize) -> &[u32] {
        &self.vertices[element * self.corners..][..self.corners]
    }

    /// The vertices of an element, followed by numbers that no vertex has.
    #[inline]
    pub fn padded<const WIDTH: usize>(&self, element: usize) -> [u32; WIDTH] {
        let vertices = self.of_element(element);
        std::array::from_fn(|corner| vertices.get(corner).copied().unwrap_or(u32::MAX))
    }

    /// `least` is the weakest coupling that each element follows.
    fn glue(cell: &Cell, mut orientations: Vec<Orientation>, least: &[f32]) -> Self {
        // The surest go first, so that it is the doubtful ones that are refused. Only the exponent
        // of a margin counts, which keeps long runs in the order of the elements.
        orientations.par_sort_by_key(|face| {
            Reverse((face.coupling.to_bits(), face.margin.max(0.0).to_bits() >> 23))
        });
        let (symmetries, corners) = (cell.symmetries(), cell.vertices.len());
        let mut sets = Sets::new(least, corners);
        let (mut closed, mut refused) = (0, 0);
        for Orientation { element, other, face, symmetry, coupling, .. } in orientations {
            let images = cell.vertices.iter().zip(symmetries[symmetry as usize].vertices);
            let on_face = images.enumerate().filter(|(_, (mask, _))| *mask >> face & 1 == 1);
            for (corner, (_, image)) in on_face {
                let a = element as usize * corners + corner;
                let b = other as usize * corners + image as usize;
                if sets.labels[a] == sets.labels[b] {
                    closed += 1;
                } else if sets.follows(a, coupling) | sets.follows(b, coupling) && !sets.join(a, b)
                {
                    refused += 1;
                }
            }
        }

        let count = renumber(&mut sets.labels, sets.sizes);
        Self { corners, vertices: sets.labels, count, closed, refused }
    }
}

/// Numbers the `vertices` in the order of their first use, and counts them. `numbers` is a workspace
/// with an entry for each old number.
fn renumber(vertices: &mut [u32], mut numbers: Vec<u32>) -> usize {
    let mut count = 0;
    numbers.fill(u32::MAX);
    for vertex in vertices {
        let number = &mut numbers[*vertex as usize];
        if *number == u32::MAX {
            (*number, count) = (count, count + 1);
        }
        *vertex = *number;
    }
    count as usize
}

/// Disjoint sets of corners, each a circular list under the label of one member.
struct Sets {
    corners: usize,
    labels: Vec<u32>,
    next: Vec<u32>,
    sizes: Vec<u32>,
    /// The weakest coupling that all elements of a set follow.
    least: Vec<f32>,
}

impl Sets {
    fn new(least: &[f32], corners: usize) -> Self {
        let labels: Vec<u32> = (0..(least.len() * corners) as u32).collect();
        let least = least.iter().flat_map(|&bound| std::iter::repeat_n(bound, corners)).collect();
        Self { corners, least, next: labels.clone(), sizes: vec![1; labels.len()], labels }
    }

    fn follows(&self, corner: usize, coupling: f32) -> bool {
        coupling == f32::INFINITY || coupling >= self.least[self.labels[corner] as usize]
    }

    /// Unites the sets of two corners, unless an element has a corner in each.
    fn join(&mut self, a: usize, b: usize) -> bool {
        let [a, b] = [a, b].map(|corner| self.labels[corner] as usize);
        let (small, large) = if self.sizes[a] <= self.sizes[b] { (a, b) } else { (b, a) };
        let members = std::iter::successors(Some(small), |&at| Some(self.next[at] as usize));
        let members = members.take(self.sizes[small] as usize);
        let siblings = |at: usize| &self.labels[at - at % self.corners..][..self.corners];
        if members.clone().any(|corner| siblings(corner).contains(&(large as u32))) {
            return false;
        }
        members.for_each(|corner| self.labels[corner] = large as u32);
        self.sizes[large] += self.sizes[small];
        self.least[large] = self.least[large].max(self.least[small]);
        self.next.swap(small, large);
        true
    }
}
