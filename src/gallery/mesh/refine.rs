//! Uniform refinement of triangles and tetrahedra, which follows the unit circle or sphere.

use std::collections::HashMap;

use super::{Cell, FaceKey, Group, Mesh, face_key};
use crate::Result;
use crate::error::require;
use arrayvec::ArrayVec;
use glam::DVec3;

/// The two coarse vertices between which a fine one lies, ascending; equal for an old vertex.
pub type Parents = [u32; 2];

/// A piece of a simplex. Each of its corners is the midpoint of two corners of the simplex.
type Piece = &'static [[usize; 2]];

const HALVES: &[Piece] = &[&[[0, 0], [0, 1]], &[[0, 1], [1, 1]]];

const QUARTERS: &[Piece] = &[
    &[[0, 0], [0, 1], [0, 2]],
    &[[0, 1], [1, 2], [0, 2]],
    &[[0, 1], [1, 1], [1, 2]],
    &[[0, 2], [1, 2], [2, 2]],
];

/// The four corners, and the octahedron between them around its diagonal from edge 01 to edge 23.
const EIGHTHS: &[Piece] = &[
    &[[0, 0], [0, 1], [0, 2], [0, 3]],
    &[[0, 1], [1, 1], [1, 2], [1, 3]],
    &[[0, 1], [2, 3], [0, 2], [0, 3]],
    &[[0, 1], [2, 3], [0, 3], [1, 3]],
    &[[0, 1], [2, 3], [1, 3], [1, 2]],
    &[[0, 1], [2, 3], [1, 2], [0, 2]],
    &[[0, 2], [1, 2], [2, 2], [2, 3]],
    &[[0, 3], [1, 3], [2, 3], [3, 3]],
];

impl Mesh {
    /// The mesh with each edge halved, and the parents of its vertices. The pieces of a cell are
    /// adjacent, in the order of the cells. New vertices on the boundary faces `curved` move to
    /// the distance one from the origin.
    pub fn refined(&self, curved: &[u32]) -> Result<(Self, Vec<Parents>)> {
        require!(
            self.cells.iter().all(|cell| cell.shape.is_simplex() && cell.curve.is_none())
                && self.periods.is_empty(),
            "--refine needs a mesh of triangles or tetrahedra that is neither curved nor periodic"
        );
        let (pieces, of_face) =
            if self.dimension() == 2 { (QUARTERS, HALVES) } else { (EIGHTHS, QUARTERS) };
        // Vertices are numbered as the cells meet them, so neighbours stay near each other.
        let (mut numbers, mut parents) = (HashMap::<Parents, u32>::new(), Vec::new());
        let mut number = |corners: &[u32], [a, b]: [usize; 2]| {
            *numbers.entry(edge(corners[a], corners[b])).or_insert_with_key(|&key| {
                parents.push(key);
                parents.len() as u32 - 1
            })
        };
        let mut cells = Vec::with_capacity(self.cells.len() * pieces.len());
        for cell in &self.cells {
            let corners = self.with_shortest_diagonal(cell);
            cells.extend(pieces.iter().map(|piece| Cell {
                vertices: piece.iter().map(|&pair| number(&corners, pair)).collect(),
                curve: None,
                ..*cell
            }));
        }

        let count = pieces.len() as u32;
        let of_cells = |cell: &u32| count * cell..count * (cell + 1);
        let cell_groups = self.cell_groups.iter().map(|group| group.map(of_cells)).collect();
        let mut of_faces = |&face: &u32| -> Vec<FaceKey> {
            let corners = self.boundary_vertices(face);
            let key = |piece: &Piece| face_key(piece.iter().map(|&pair| number(&corners, pair)));
            of_face.iter().map(key).collect()
        };
        let face_groups =
            self.boundary_groups.iter().map(|group| group.map(&mut of_faces)).collect();

        let at = |vertex: u32| self.vertices[vertex as usize];
        let mut vertices: Vec<DVec3> =
            parents.iter().map(|&[a, b]| at(a).midpoint(at(b))).collect();
        for (key, centre) in self.arcs(curved) {
            let vertex = &mut vertices[numbers[&key] as usize];
            *vertex =
                centre + (*vertex - centre).normalize() * (1.0 - centre.length_squared()).sqrt();
        }
        Ok((Self::new(vertices, cells, cell_groups, face_groups)?, parents))
    }

    /// Orders the corners so that 01 and 23 are the opposite edges whose midpoints are nearest.
    fn with_shortest_diagonal(&self, cell: &Cell) -> ArrayVec<u32, 8> {
        let [a, b, c, d] = cell.vertices[..] else { return cell.vertices.clone() };
        let length = |corners: &[u32; 4]| {
            let [a, b, c, d] = corners.map(|vertex| self.vertices[vertex as usize]);
            (a + b - c - d).length_squared()
        };
        let orders = [[a, b, c, d], [a, c, d, b], [a, d, b, c]].into_iter();
        orders.min_by(|x, y| length(x).total_cmp(&length(y))).into_iter().flatten().collect()
    }

    /// The edges of the faces `curved`, each with the centre of its arc. That is the origin, but an
    /// edge that a flat face shares stays in that face's plane.
    fn arcs(&self, curved: &[u32]) -> HashMap<Parents, DVec3> {
        let edges = |face: u32| {
            let corners = self.boundary_vertices(face);
            let count = if corners.len() == 2 { 1 } else { 3 };
            (0..count).map(move |k| edge(corners[k], corners[(k + 1) % corners.len()]))
        };
        let mut arcs: HashMap<_, _> =
            curved.iter().flat_map(|&face| edges(face)).map(|key| (key, DVec3::ZERO)).collect();
        let mut flat = vec![self.dimension() == 3; self.boundary.len()];
        curved.iter().for_each(|&face| flat[face as usize] = false);
        for face in (0..flat.len() as u32).filter(|&face| flat[face as usize]) {
            let corners = self.boundary_vertices(face);
            let [a, b, c] = [0, 1, 2].map(|k| self.vertices[corners[k] as usize]);
            for key in edges(face) {
                arcs.entry(key).and_modify(|centre| *centre = a.project_onto((b - a).cross(c - a)));
            }
        }
        arcs
    }
}

fn edge(a: u32, b: u32) -> Parents {
    [a.min(b), a.max(b)]
}

impl Group {
    fn map<I: IntoIterator>(&self, pieces: impl FnMut(&u32) -> I) -> Group<I::Item> {
        let members = self.members.iter().flat_map(pieces).collect();
        Group { number: self.number, name: self.name.clone(), members }
    }
}
