//! The continuous, piecewise linear or multilinear functions on a mesh: their numbering, their
//! embedding in a DG space, and their interpolation from a coarser mesh.

use super::dg::Space;
use super::equation::{Boundary, Condition};
use super::mesh::{Mesh, Parents};
use crate::matrix::{CsrMatrix, Jagged, Row};

/// A coefficient below this is round-off, and would be zero in exact arithmetic.
const ROUND_OFF: f64 = 1e-12;

/// The vertices that carry an unknown.
pub struct Vertices {
    /// The number of each vertex of the mesh, if it has one.
    pub numbers: Vec<Option<u32>>,
    /// The vertex of each unknown.
    pub free: Vec<u32>,
}

impl Vertices {
    /// All vertices of the cells, but for those on the Dirichlet faces among `conditions`.
    pub fn new(mesh: &Mesh, conditions: &[Condition]) -> Self {
        let mut is_free = vec![false; mesh.vertices.len()];
        for &vertex in mesh.cells.iter().flat_map(|cell| &cell.vertices) {
            is_free[vertex as usize] = true;
        }
        for (face, _) in (0..).zip(conditions).filter(|face| face.1.kind == Boundary::Dirichlet) {
            mesh.boundary_vertices(face)
                .iter()
                .for_each(|&vertex| is_free[vertex as usize] = false);
        }
        Self::of(&is_free)
    }

    fn of(is_free: &[bool]) -> Self {
        let free: Vec<u32> = (0..is_free.len() as u32).filter(|&i| is_free[i as usize]).collect();
        let mut numbers = vec![None; is_free.len()];
        free.iter().zip(0..).for_each(|(&vertex, number)| numbers[vertex as usize] = Some(number));
        Self { numbers, free }
    }

    /// The free vertices of the coarser `mesh`, and the prolongation from them. A vertex that was
    /// moved to a curved boundary is interpolated as if it had not been.
    pub fn coarser(&self, mesh: &Mesh, parents: &[Parents]) -> (Self, CsrMatrix) {
        let mut is_free = vec![false; mesh.vertices.len()];
        let parents = |row: usize| parents[self.free[row] as usize];
        for [a, _] in (0..self.free.len()).map(parents).filter(|[a, b]| a == b) {
            is_free[a as usize] = true;
        }
        let coarse = Self::of(&is_free);
        let fill = |_: &mut (), row, entries: &mut Row| {
            let [a, b] = parents(row);
            let shares: &[_] = if a == b { &[(a, 1.0)] } else { &[(a, 0.5), (b, 0.5)] };
            for &(parent, share) in shares {
                entries.extend(coarse.numbers[parent as usize].map(|column| (column, share)));
            }
        };
        let prolongation = CsrMatrix::build((self.free.len(), coarse.free.len()), || (), fill);
        (coarse, prolongation)
    }

    /// The coefficients of each function in a DG space, by columns.
    pub fn embedding(&self, space: &Space) -> CsrMatrix {
        let (cells, blocks) = (&space.mesh.cells, &space.partition);
        let project = |_: &mut (), cell, list: &mut Vec<f64>| {
            list.extend(space.hats(cell).row_iter().flat_map(|row| row.iter().copied()));
        };
        let hats = Jagged::build(cells.len(), || (), project);
        let fill = |_: &mut (), row: usize, entries: &mut Row| {
            let cell = blocks.block_of(row as u32);
            let (vertices, i) = (&cells[cell].vertices, row - blocks.start(cell));
            let values = vertices.iter().zip(&hats[cell][i * vertices.len()..]);
            for (&vertex, &value) in values.filter(|(_, value)| value.abs() > ROUND_OFF) {
                entries.extend(self.numbers[vertex as usize].map(|column| (column, value)));
            }
            entries.sort_unstable_by_key(|entry| entry.0);
        };
        CsrMatrix::build((blocks.unknowns(), self.free.len()), || (), fill)
    }
}
