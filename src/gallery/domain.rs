//! The mesh of each model problem, with the coarser ones that it was refined from.

use std::sync::Arc;

use super::mesh::{Mesh, Parents, Shape};
use super::options::{Model, ModelOptions};
use crate::Result;
use crate::error::require;
use crate::random::Seed;

/// Larger meshes are refused before anything is allocated for them.
const MAX_CELLS: usize = 1 << 27;

pub struct Domain {
    pub mesh: Arc<Mesh>,
    /// The coarser meshes, finest first, each with the parents of the next finer mesh's vertices.
    pub coarser: Vec<(Mesh, Vec<Parents>)>,
}

impl Domain {
    pub fn new(options: &ModelOptions, dimension: Option<usize>) -> Result<Self> {
        let (mut mesh, usual_refinements) = match (&options.mesh, options.model) {
            (Some(path), _) => {
                log::info!("reading {}", path.display());
                (Mesh::read(path)?, 0)
            }
            (None, Model::Disc) => (Mesh::disc()?, 3),
            (None, Model::SlottedSphere) => (Mesh::slotted_sphere()?, 2),
            (None, _) => (of_box(options, dimension)?, 0),
        };
        let dim = mesh.dimension();
        require!(dimension.unwrap_or(dim) == dim, "--dim contradicts the mesh, which is {dim}D");
        let refinements = options.refine.map_or(usual_refinements, usize::from);
        let cells = (mesh.cells.len() as u128) << (dim * refinements);
        require!(
            cells <= MAX_CELLS as u128,
            "--refine {refinements} makes {cells} elements; at most {MAX_CELLS} are supported"
        );
        let mut coarser = Vec::new();
        for _ in 0..refinements {
            log::info!("refining {} elements", mesh.cells.len());
            let curved =
                if options.model.is_round() { mesh.boundary_group("curved")? } else { &[] };
            let (finer, parents) = mesh.refined(curved)?;
            coarser.insert(0, (std::mem::replace(&mut mesh, finer), parents));
        }
        Ok(Self { mesh: Arc::new(mesh), coarser })
    }
}

fn of_box(options: &ModelOptions, dimension: Option<usize>) -> Result<Mesh> {
    let shape = options.shape.unwrap_or(Shape::cube(dimension.unwrap_or(3)));
    let usual = match options.model {
        Model::PerturbedCube | Model::StretchedCube | Model::Layered => 60,
        _ if shape.dimension() == 2 => 64,
        _ => 16,
    };
    let count = options.cells.map_or(usual, usize::from);
    let cells = count.pow(shape.dimension() as u32) * shape.tiling(1).count();
    require!(
        cells <= MAX_CELLS,
        "--cells {count} makes {cells} elements; at most {MAX_CELLS} are supported"
    );
    let mut mesh = Mesh::of_box(shape, count, |axis, number| {
        let (plane, count) = (number as f64, count as f64);
        match options.model {
            Model::Poisson | Model::ConvectionDiffusion => 2.0 * plane / count - 1.0,
            // The cells' widths rise evenly from 0.1 to a tenth of the stretch.
            Model::StretchedCube => {
                let stretch = options.stretch.get(axis).copied().unwrap_or([1.0, 5.0, 10.0][axis]);
                let rise = (stretch - 1.0) / (count - 1.0).max(1.0);
                0.1 * plane * (1.0 + 0.5 * rise * (plane - 1.0))
            }
            _ => plane / count,
        }
    })?;
    if options.model == Model::PerturbedCube {
        perturb(&mut mesh, count, Seed(options.field_seed.unwrap_or(0)));
    }
    Ok(mesh)
}

/// Moves each vertex by up to a fifth of a cell along each axis, and then makes the last axis 100
/// times as long (Hu, Siefert and Tuminaro, appendix A).
fn perturb(mesh: &mut Mesh, count: usize, seed: Seed) {
    let dimension = mesh.dimension();
    for (number, vertex) in mesh.vertices.iter_mut().enumerate() {
        for axis in 0..dimension {
            vertex[axis] += 0.2 * seed.branch(number).branch(axis).uniform() / count as f64;
        }
        vertex[dimension - 1] *= 100.0;
    }
}
