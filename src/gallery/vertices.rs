//! The continuous, piecewise linear or multilinear functions on a mesh: their numbering, their place
//! in a DG space, and their interpolation from a coarser mesh.

use super::dg::Space;
use super::equation::{Boundary, Condition};
use super::mesh::{Mesh, Parents};
use crate::matrix::{CsrMatrix, Jagged, Row};

/// What is left of a coefficient that is zero in exact arithmetic.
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
        mesh.cells
            .iter()
            .flat_map(|cell| &cell.vertices)
            .for_each(|&own| is_free[own as usize] = true);
        for (face, _) in (0..).zip(conditions).filter(|face| face.1.kind == Boundary::Dirichlet) {
            mesh.boundary_vertices(face).iter().for_each(|&own| is_free[own as usize] = false);
        }
        Self::of(&is_free)
    }

    fn of(is_free: &[bool]) -> Self {
        let free: Vec<u32> = (0..).zip(is_free).filter(|own| *own.1).map(|own| own.0).collect();
        let mut numbers = vec![None; is_free.len()];
        free.iter().zip(0..).for_each(|(&vertex, number)| numbers[vertex as usize] = Some(number));
        Self { numbers, free }
    }

    /// Those of the mesh that this one was refined from, and the prolongation from them. A vertex
    /// that moved to a curved boundary is interpolated as if it had not.
    pub fn coarser(&self, mesh: &Mesh, parents: &[Parents]) -> (Self, CsrMatrix) {
        let mut is_free = vec![false; mesh.vertices.len()];
        let parents = |row: usize| parents[self.free[row] as usize];
        (0..self.free.len())
            .map(parents)
            .filter(|[a, b]| a == b)
            .for_each(|[a, _]| is_free[a as usize] = true);
        let coarse = Self::of(&is_free);
        let fill = |_: &mut (), row, entries: &mut Row| {
            let [a, b] = parents(row);
            let shares: &[_] = if a == b { &[(a, 1.0)] } else { &[(a, 0.5), (b, 0.5)] };
            entries.extend(
                shares
                    .iter()
                    .filter_map(|&(own, share)| Some((coarse.numbers[own as usize]?, share))),
            );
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
            let own = vertices.iter().zip(&hats[cell][i * vertices.len()..]);
            let own = own.filter(|(_, value)| value.abs() > ROUND_OFF);
            entries.extend(
                own.filter_map(|(&vertex, &value)| Some((self.numbers[vertex as usize]?, value))),
            );
            entries.sort_unstable_by_key(|entry| entry.0);
        };
        CsrMatrix::build((blocks.unknowns(), self.free.len()), || (), fill)
    }
}
