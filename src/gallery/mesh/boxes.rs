//! Cartesian meshes of a square or a cube, and their divisions into simplices.

use glam::DVec3;

use super::{Cell, Group, Mesh, Shape};
use crate::Result;

/// The sides at the low and at the high end of each axis.
const SIDES: [&str; 6] = ["left", "right", "bottom", "top", "back", "front"];

impl Mesh {
    /// A box with `count` cubes a side. `plane(axis, k)` is the coordinate of the `k`th grid plane
    /// along an axis.
    pub fn of_box(shape: Shape, count: usize, plane: impl Fn(usize, usize) -> f64) -> Result<Self> {
        let dimension = shape.dimension();
        let lattice = Shape::cube(dimension).lattice(count);
        let position = |point: &[usize; 3]| {
            let coordinate = |axis| if axis < dimension { plane(axis, point[axis]) } else { 0.0 };
            DVec3::from_array([0, 1, 2].map(coordinate))
        };
        let vertices = lattice.iter().map(position).collect();
        let number = |&[i, j, k]: &[usize; 3]| (i + (count + 1) * (j + (count + 1) * k)) as u32;
        let cell = |(tag, corners): (u64, Vec<_>)| {
            let vertices = corners.iter().map(number).collect();
            Cell { shape, vertices, curve: None, tag }
        };
        let cells = (0..).zip(shape.tiling(count)).map(cell).collect();
        let mut mesh = Self::new(vertices, cells, Vec::new(), Vec::new())?;

        for (side, name) in SIDES[..2 * dimension].iter().enumerate() {
            let on_side = |&vertex: &u32| lattice[vertex as usize][side / 2] == side % 2 * count;
            let faces = 0..mesh.boundary.len() as u32;
            let members =
                faces.filter(|&face| mesh.boundary_vertices(face).iter().all(on_side)).collect();
            let name = Some(name.to_string());
            mesh.boundary_groups.push(Group { number: side as u32 + 1, name, members });
        }
        Ok(mesh)
    }
}
