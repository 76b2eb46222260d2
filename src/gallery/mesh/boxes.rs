//! Cartesian meshes of a square or a cube, and their divisions into simplices.

use glam::DVec3;

use super::{Cell, Group, Mesh, Shape};
use crate::Result;

/// The sides at the low and at the high end of each axis.
const SIDES: [&str; 6] = ["left", "right", "bottom", "top", "back", "front"];

impl Mesh {
    /// A box with `count` cubes a side, whose planes lie where `plane` says, from the axis and their
    /// number along it.
    pub fn of_box(shape: Shape, count: usize, plane: impl Fn(usize, usize) -> f64) -> Result<Self> {
        let dimension = shape.dimension();
        let cube = if dimension == 2 { Shape::Quadrilateral } else { Shape::Hexahedron };
        let lattice = cube.lattice(count);
        let coordinate = |point: &[usize; 3], axis| match axis < dimension {
            true => plane(axis, point[axis]),
            false => 0.0,
        };
        let vertices = lattice
            .iter()
            .map(|point| DVec3::from_array([0, 1, 2].map(|axis| coordinate(point, axis))));
        let number = |&[i, j, k]: &[usize; 3]| (i + (count + 1) * (j + (count + 1) * k)) as u32;
        let cell = |(tag, corners): (u64, Vec<_>)| Cell {
            shape,
            vertices: corners.iter().map(number).collect(),
            tag,
        };
        let cells = (0..).zip(shape.tiling(count)).map(cell).collect();
        let mut mesh = Self::new(vertices.collect(), cells, Vec::new(), Vec::new())?;

        for (side, name) in SIDES[..2 * dimension].iter().enumerate() {
            let on_side = |&(cell, face): &(u32, u8)| {
                let mut vertices = mesh.cells[cell as usize].face_vertices(face as usize);
                vertices.all(|vertex| lattice[vertex as usize][side / 2] == side % 2 * count)
            };
            let members = (0..)
                .zip(&mesh.boundary)
                .filter(|face| on_side(face.1))
                .map(|face| face.0)
                .collect();
            mesh.boundary_groups.push(Group {
                number: side as u32 + 1,
                name: Some((*name).into()),
                members,
            });
        }
        Ok(mesh)
    }
}
