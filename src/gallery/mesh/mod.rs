//! Conforming meshes with named groups of cells and of boundary faces.

mod boxes;
mod curved;
mod gmsh;
mod kinds;
mod periodic;
mod refine;
mod scanner;
mod shape;

use std::collections::{BTreeMap, HashMap};

use arrayvec::ArrayVec;
use glam::{DMat3, DVec3};
use rayon::prelude::*;

use self::curved::{Curve, Interpolation};
pub use self::refine::Parents;
pub use self::shape::Shape;
use super::dual::Dual;
use super::polynomials::quadrature;
use crate::error::refuse;
use crate::matrix::Jagged;
use crate::parallel;

/// A mesh in two or three dimensions. In two, every `z` is zero.
pub struct Mesh {
    pub vertices: Vec<DVec3>,
    pub cells: Vec<Cell>,
    /// For each cell, what lies beyond each of its faces.
    pub links: Jagged<Link>,
    /// The cell and the face of each boundary face.
    pub boundary: Vec<(u32, u8)>,
    /// One for each type of curved cell.
    pub interpolations: Vec<Interpolation>,
    /// The shift between each pair of periodic faces.
    pub periods: Vec<DVec3>,
    /// For the cell and the face of each periodic face, the vertices of its copy.
    periodic: HashMap<(u32, u8), ArrayVec<u32, 4>>,
    cell_groups: Vec<Group>,
    boundary_groups: Vec<Group>,
}

pub struct Cell {
    pub shape: Shape,
    pub vertices: ArrayVec<u32, 8>,
    /// Only a DG space follows it. All else takes the cell for straight-sided.
    pub curve: Option<Box<Curve>>,
    /// The number by which the user knows it.
    pub tag: u64,
}

#[derive(Clone, Copy)]
pub enum Link {
    Neighbour(u32),
    /// A position in [`Mesh::boundary`].
    Boundary(u32),
}

/// A physical group, with its members as `M`.
struct Group<M = u32> {
    number: u32,
    name: Option<String>,
    members: Vec<M>,
}

/// The vertices of a face, ascending.
type FaceKey = ArrayVec<u32, 4>;

fn face_key(vertices: impl IntoIterator<Item = u32>) -> FaceKey {
    let mut key: FaceKey = vertices.into_iter().collect();
    key.sort_unstable();
    key
}

impl Cell {
    /// The mesh's numbers of the vertices of a face, in the face's order.
    pub fn face_vertices(&self, face: usize) -> impl Iterator<Item = u32> {
        self.shape.faces()[face].iter().map(|&local| self.vertices[local as usize])
    }
}

impl Mesh {
    /// Finds the neighbours. Members of `face_groups` that are not on the boundary are dropped.
    fn new(
        vertices: Vec<DVec3>,
        cells: Vec<Cell>,
        cell_groups: Vec<Group>,
        face_groups: Vec<Group<FaceKey>>,
    ) -> crate::Result<Self> {
        let unset = |cell: &Cell| cell.shape.faces().iter().map(|_| Link::Boundary(0));
        let mut links: Jagged<Link> = cells.iter().map(unset).collect();
        let mut faces: Vec<(FaceKey, u32, u8)> = Vec::with_capacity(links.items.len());
        for (number, cell) in (0..).zip(&cells) {
            let side = |face| (face_key(cell.face_vertices(face)), number, face as u8);
            faces.extend((0..cell.shape.faces().len()).map(side));
        }
        faces.par_sort_unstable();

        let (mut boundary, mut on_boundary) = (Vec::new(), BTreeMap::new());
        let mut set = |cell: u32, face: u8, link| {
            links.items[links.starts[cell as usize] + face as usize] = link
        };
        for sides in faces.chunk_by(|a, b| a.0 == b.0) {
            match *sides {
                [(ref key, cell, face)] => {
                    set(cell, face, Link::Boundary(boundary.len() as u32));
                    on_boundary.insert(key, boundary.len() as u32);
                    boundary.push((cell, face));
                }
                [(_, cell, face), (_, other, other_face)] => {
                    set(cell, face, Link::Neighbour(other));
                    set(other, other_face, Link::Neighbour(cell));
                }
                _ => {
                    let tags: Vec<_> =
                        sides.iter().map(|side| cells[side.1 as usize].tag).collect();
                    refuse!("the elements {tags:?} all share one face");
                }
            }
        }
        let locate = |Group { number, name, members }: Group<FaceKey>| Group {
            number,
            name,
            members: members.iter().filter_map(|key| on_boundary.get(key).copied()).collect(),
        };
        let boundary_groups =
            face_groups.into_iter().map(locate).filter(|group| !group.members.is_empty()).collect();
        let (interpolations, periods, periodic) = Default::default();
        let mesh = Self {
            vertices,
            cells,
            links,
            boundary,
            interpolations,
            periods,
            periodic,
            cell_groups,
            boundary_groups,
        };
        match parallel::find_first(mesh.cells.len(), |cell| {
            Some(&mesh.cells[cell]).filter(|cell| !mesh.is_proper(cell))
        }) {
            Some(cell) => refuse!("element {} is flat, twisted or not convex", cell.tag),
            None => Ok(mesh),
        }
    }

    pub fn dimension(&self) -> usize {
        self.cells[0].shape.dimension()
    }

    /// The lowest and the highest corner of the box around the cells.
    pub fn bounds(&self) -> (DVec3, DVec3) {
        let corners = self.cells.iter().flat_map(|cell| &cell.vertices);
        let points = corners.map(|&vertex| self.vertices[vertex as usize]);
        points.fold((DVec3::INFINITY, DVec3::NEG_INFINITY), |(low, high), point| {
            (low.min(point), high.max(point))
        })
    }

    /// The image of a point of the reference cell, and the Jacobian there, from the values of the
    /// vertices' hat functions at that point.
    pub fn map_by(&self, cell: &Cell, hats: impl IntoIterator<Item = Dual>) -> (DVec3, DMat3) {
        self.interpolate(&cell.vertices, hats)
    }

    /// The same from the values of the functions of any nodes.
    pub fn interpolate(
        &self,
        nodes: &[u32],
        functions: impl IntoIterator<Item = Dual>,
    ) -> (DVec3, DMat3) {
        let (mut point, mut jacobian) = (DVec3::ZERO, DMat3::ZERO);
        // Relative to a vertex, so that a mesh far from the origin loses no digits.
        let origin = self.vertices[nodes[0] as usize];
        for (&vertex, Dual { value, gradient }) in nodes.iter().zip(functions) {
            let vertex = self.vertices[vertex as usize] - origin;
            point += value * vertex;
            jacobian +=
                DMat3::from_cols(gradient.x * vertex, gradient.y * vertex, gradient.z * vertex);
        }
        if self.dimension() == 2 {
            jacobian.z_axis = DVec3::Z;
        }
        (origin + point, jacobian)
    }

    /// The image of a point of the reference cell, and the Jacobian there.
    pub fn map(&self, cell: &Cell, point: DVec3) -> (DVec3, DMat3) {
        self.map_by(cell, cell.shape.hats(point))
    }

    pub fn centre(&self, cell: &Cell) -> DVec3 {
        self.map(cell, cell.shape.centre()).0
    }

    /// The vertices of a boundary face, in the face's order.
    pub fn boundary_vertices(&self, face: u32) -> ArrayVec<u32, 4> {
        let (cell, face) = self.boundary[face as usize];
        self.cells[cell as usize].face_vertices(face as usize).collect()
    }

    /// The middle of a face of a cell, and its outward normal times its area.
    pub fn face_geometry(&self, cell: &Cell, face: usize) -> (DVec3, DVec3) {
        let corners: ArrayVec<DVec3, 4> =
            cell.face_vertices(face).map(|vertex| self.vertices[vertex as usize]).collect();
        let area = match corners[..] {
            [a, b, c, d] => 0.5 * (d - a).cross(c - b),
            [a, b, c] => 0.5 * (b - a).cross(c - a),
            _ => (corners[1] - corners[0]).cross(DVec3::Z),
        };
        let middle = corners.iter().sum::<DVec3>() / corners.len() as f64;
        (middle, area * area.dot(middle - self.centre(cell)).signum())
    }

    /// The cells that share a face with `cell`.
    pub fn neighbours(&self, cell: usize) -> impl Iterator<Item = u32> {
        self.links[cell].iter().filter_map(|link| match *link {
            Link::Neighbour(other) => Some(other),
            Link::Boundary(_) => None,
        })
    }

    /// The pairs of cells that share a face, each in ascending order.
    pub fn faces(&self) -> Vec<(u32, u32)> {
        let pairs = |cell: u32| self.neighbours(cell as usize).map(move |other| (cell, other));
        (0..self.cells.len() as u32).flat_map(pairs).filter(|(cell, other)| cell < other).collect()
    }

    /// The cells of the group with this name or number.
    pub fn cell_group(&self, name: &str) -> crate::Result<&[u32]> {
        find_group(&self.cell_groups, name, "elements")
    }

    /// The boundary faces of the group with this name or number.
    pub fn boundary_group(&self, name: &str) -> crate::Result<&[u32]> {
        find_group(&self.boundary_groups, name, "boundary faces")
    }

    /// Takes the interpolations of the curved cells, and checks that none of those folds over.
    fn bend(&mut self, interpolations: Vec<Interpolation>) -> crate::Result<()> {
        let tabulate = |each: &Interpolation| {
            let points = quadrature(each.shape, each.shape.dimension(), 3);
            Vec::from_iter(points.into_iter().map(|(point, _)| each.at(point)))
        };
        let tables = Vec::from_iter(interpolations.iter().map(tabulate));
        let folded = parallel::find_first(self.cells.len(), |cell| {
            let (cell, curve) = (&self.cells[cell], self.cells[cell].curve.as_ref()?);
            let straight = self.map(cell, cell.shape.centre()).1.determinant();
            let agrees = |functions: &Vec<Dual>| {
                straight * self.interpolate(&curve.nodes, functions.iter().copied()).1.determinant()
                    > 0.0
            };
            (!tables[curve.interpolation].iter().all(agrees)).then_some(cell.tag)
        });
        if let Some(tag) = folded {
            refuse!(
                "the curved element {tag} folds over itself; Gmsh's Mesh.HighOrderOptimize may mend it"
            );
        }
        self.interpolations = interpolations;
        Ok(())
    }

    /// Whether the Jacobian has one sign at all vertices. Either will do: cells may be clockwise.
    fn is_proper(&self, cell: &Cell) -> bool {
        /// A cell is flat if its volume is below this fraction of the product of its edge lengths.
        const FLAT: f64 = 1e-13;
        let sign = |vertex| {
            let jacobian = self.map(cell, cell.shape.vertex(vertex)).1;
            let lengths =
                jacobian.x_axis.length() * jacobian.y_axis.length() * jacobian.z_axis.length();
            let volume = jacobian.determinant();
            (volume.abs() > FLAT * lengths).then_some(volume > 0.0)
        };
        let first = sign(0);
        first.is_some()
            && (cell.shape.is_simplex()
                || (1..cell.vertices.len()).all(|vertex| sign(vertex) == first))
    }
}

fn find_group<'a>(groups: &'a [Group], name: &str, kind: &str) -> crate::Result<&'a [u32]> {
    let by_name = groups.iter().find(|group| group.name.as_deref() == Some(name));
    let by_number = || groups.iter().find(|group| name.parse() == Ok(group.number));
    if let Some(group) = by_name.or_else(by_number) {
        return Ok(&group.members);
    }
    let describe = |group: &Group| match &group.name {
        Some(name) => format!("{name:?} ({})", group.number),
        None => group.number.to_string(),
    };
    let known: Vec<_> = groups.iter().map(describe).collect();
    let known = if known.is_empty() { "none".into() } else { known.join(", ") };
    refuse!("the mesh has no group {name:?} of {kind}; it has {known}")
}
