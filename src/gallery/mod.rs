//! Model problems, from a mesh to a linear system. This serves the `dgmg model` command and is not
//! part of the library's interface. The solver never imports it.

mod dg;
mod dual;
mod mesh;
mod models;
mod options;
mod random_field;
#[cfg(test)]
mod tests;
mod vtu;

use std::fmt;
use std::io::Write;
use std::path::Path;
use std::time::Instant;

use rayon::prelude::*;

use self::dg::{Equation, Field, Flux, Space};
use self::mesh::{Mesh, Shape};
use self::options::Model;
pub use self::options::ModelOptions;
use self::vtu::ElementData;
use crate::error::require;
use crate::io::{OutputFile, npy, npz};
use crate::matrix::Matrix;
use crate::parallel::Threads;
use crate::{Config, Error, Result, Solver};

/// An assembled model problem.
pub struct Problem {
    space: Space,
    equation: Equation,
    solution: Option<Field>,
    matrix: Matrix,
    nonzeros: usize,
    /// The right-hand side.
    pub rhs: Vec<f64>,
    /// The time of the assembly, the mesh included.
    pub assembly_seconds: f64,
    threads: Threads,
}

impl Problem {
    /// Makes or reads the mesh, and assembles on the threads that `config` asks for.
    pub fn new(options: &ModelOptions, config: &Config) -> Result<Self> {
        let start = Instant::now();
        options.check()?;
        config.check()?;
        let threads = Threads::new(config.threads)?;
        let assemble = || Self::on_mesh(options, mesh(options, config.dim)?, threads.clone());
        let problem = threads.run(assemble)?;
        Ok(Self { assembly_seconds: start.elapsed().as_secs_f64(), ..problem })
    }

    fn on_mesh(options: &ModelOptions, mesh: Mesh, threads: Threads) -> Result<Self> {
        log::info!("assembling on {} elements", mesh.cells.len());
        let (equation, solution) = models::equation(options, &mesh)?;
        let space = Space::new(mesh, options.degree.into(), options.space, options.basis)?;
        let usual =
            if options.model == Model::ConvectionDiffusion { Flux::Ldg } else { Flux::Sipg };
        let flux = options.flux.unwrap_or(usual);
        let alpha = options.penalty.unwrap_or(if flux == Flux::Ldg { 0.5 } else { 2.0 });
        let (matrix, rhs) = dg::assemble(&space, &equation, flux, alpha);
        let (matrix, nonzeros) = matrix.compacted();
        Ok(Self {
            space,
            equation,
            solution,
            matrix,
            nonzeros,
            rhs,
            assembly_seconds: 0.0,
            threads,
        })
    }

    /// A solver for the matrix, which knows the mesh's faces and dimension.
    pub fn solver(&self, config: &Config) -> Result<Solver> {
        let (mesh, config) = (&self.space.mesh, config.clone().dim(self.space.mesh.dimension()));
        Solver::from_blocks(|| Ok(self.matrix.clone()), self.nonzeros, Some(&mesh.faces()), &config)
    }

    /// The L2 norm of the error of `x`, if the exact solution is known.
    pub fn l2_error(&self, x: &[f64]) -> Option<f64> {
        let exact = self.solution.as_ref()?;
        let of_cell = |cell| {
            let samples = self.space.interior(cell);
            let values = samples.evaluate(&x[self.space.partition.range(cell)]).enumerate();
            values
                .map(|(q, value)| samples.weights[q] * (value - exact(samples.points[q])).powi(2))
                .sum()
        };
        let squares: Vec<f64> = self
            .threads
            .run(|| (0..self.space.mesh.cells.len()).into_par_iter().map(of_cell).collect());
        Some(squares.iter().sum::<f64>().sqrt())
    }

    /// Writes `A.npz`, `b.npy`, `blocks.npy` and `graph.npy` into a folder, which it creates.
    pub fn export(&self, folder: &Path) -> Result<()> {
        std::fs::create_dir_all(folder).map_err(|cause| Error::File {
            path: folder.into(),
            cause: format!("cannot be created: {cause}"),
        })?;
        let files = ["A.npz", "b.npy", "blocks.npy", "graph.npy"]
            .map(|name| OutputFile::new(folder.join(name)));
        let [matrix, rhs, blocks, graph] = files;
        let (matrix, rhs, blocks, graph) = (matrix?, rhs?, blocks?, graph?);
        let (partition, faces) = (&self.space.partition, self.space.mesh.faces());
        let csr = self.threads.run(|| self.matrix.to_csr());
        matrix.write(|file| npz::write_matrix(file, &csr))?;
        rhs.write(|file| npy::write(file, &[self.rhs.len()], self.rhs.iter().copied()))?;
        blocks.write(|file| {
            npy::write(
                file,
                &[partition.count()],
                (0..partition.count()).map(|cell| partition.size(cell) as i32),
            )
        })?;
        graph.write(|file| {
            npy::write(
                file,
                &[faces.len(), 2],
                faces.iter().flat_map(|&(a, b)| [a as i32, b as i32]),
            )
        })
    }

    /// Writes the solution `x`, the coefficients and the solver's aggregates for ParaView.
    pub fn write_vtu(
        &self,
        file: &mut dyn Write,
        x: &[f64],
        solver: &Solver,
    ) -> std::io::Result<()> {
        let mut data = vec![ElementData::Whole(
            "element".into(),
            (0..self.space.mesh.cells.len() as u32).collect(),
        )];
        data.extend(
            self.equation.diffusion.as_deref().map(|values| ElementData::Real("diffusion", values)),
        );
        data.extend(
            self.equation
                .absorption
                .as_deref()
                .map(|values| ElementData::Real("absorption", values)),
        );
        data.extend(
            (1..)
                .zip(solver.aggregates())
                .map(|(level, own)| ElementData::Whole(format!("aggregate_{level}"), own)),
        );
        vtu::write(file, &self.space, x, &data)
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Space { mesh, degree, .. } = &self.space;
        write!(
            f,
            "model    {} elements of degree {degree}, assembled in {:.3} s",
            mesh.cells.len(),
            self.assembly_seconds
        )
    }
}

fn mesh(options: &ModelOptions, dimension: Option<usize>) -> Result<Mesh> {
    let mesh = if let Some(path) = &options.mesh {
        log::info!("reading {}", path.display());
        Mesh::read(path)?
    } else {
        let shape = options.shape.unwrap_or(if dimension == Some(2) {
            Shape::Quadrilateral
        } else {
            Shape::Hexahedron
        });
        let count = options.cells.map_or(if shape.dimension() == 2 { 64 } else { 16 }, usize::from);
        let cells = count.pow(shape.dimension() as u32) * shape.tiling(1).count();
        require!(
            cells <= 1 << 27,
            "--cells {count} makes {cells} elements; at most {} are supported",
            1 << 27
        );
        Mesh::of_box(shape, count, models::extent(options.model))?
    };
    let own = mesh.dimension();
    require!(
        dimension.is_none_or(|given| given == own),
        "--dim contradicts the mesh, which is {own}D"
    );
    Ok(mesh)
}
