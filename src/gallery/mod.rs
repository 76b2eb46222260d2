//! Model problems, from a mesh to a linear system. This serves the `dgmg model` command and is not
//! part of the library's interface. The solver never imports it.

mod continuous;
mod dg;
mod domain;
mod dual;
mod equation;
mod export;
mod finite_volume;
mod mesh;
mod models;
mod options;
mod polynomials;
mod random_field;
#[cfg(test)]
pub(crate) mod tests;
mod vertices;
mod vtu;

use std::fmt;
use std::time::Instant;

use self::dg::{BasisKind, Euler, Flux, Polynomials, Space, stokes};
use self::domain::Domain;
use self::equation::{Equation, Field};
pub use self::mesh::Mesh;
use self::mesh::Shape;
pub use self::options::ModelOptions;
use self::options::{ConformingBoundary, Model, Scheme};
use self::vertices::Vertices;
use crate::error::require;
use crate::matrix::{CsrMatrix, GivenLevel, Hints, Matrix, System};
use crate::mpi_driver::{MpiDriver, WholeSolver};
use crate::parallel::{self, Threads};
use crate::setup::plan;
use crate::{Config, Method, Result};

/// An assembled model problem.
pub struct Problem {
    model: Model,
    domain: Domain,
    unknowns: Unknowns,
    /// The continuous functions: the unknowns themselves, or the conforming space of a DG problem.
    vertices: Vertices,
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

enum Unknowns {
    Dg(Space),
    /// Several DG fields, of which the first has this space.
    Fields(Space),
    /// Continuous elements. The vector holds `u` at the Dirichlet vertices, which have no unknown.
    Vertices(Vec<f64>),
    Cells,
}

impl Problem {
    /// Makes or reads the mesh, and assembles on the threads that `config` asks for.
    pub fn new(options: &ModelOptions, config: &Config) -> Result<Self> {
        let start = Instant::now();
        options.check()?;
        config.check()?;
        let threads = Threads::new(config.threads)?;
        let assemble = || Self::on(Domain::new(options, config.dim)?, options, threads.clone());
        let problem = threads.run(assemble)?;
        Ok(Self { assembly_seconds: start.elapsed().as_secs_f64(), ..problem })
    }

    fn on(domain: Domain, options: &ModelOptions, threads: Threads) -> Result<Self> {
        let (mesh, model) = (&domain.mesh, options.model);
        log::info!("assembling on {} elements", mesh.cells.len());
        require!(
            mesh.periods.is_empty() || options.scheme() == Scheme::Dg,
            "a periodic mesh needs --scheme dg"
        );
        require!(
            options.scheme() == Scheme::Dg
                || mesh.cells.iter().all(|cell| cell.shape != Shape::Pyramid),
            "a mesh with pyramids needs --scheme dg"
        );
        let (mut equation, solution) = models::equation(options, mesh)?;
        let flux = options.flux.unwrap_or(match model {
            Model::ConvectionDiffusion => Flux::Ldg,
            _ => Flux::Sipg,
        });
        let weak = match options.conforming_boundary {
            Some(boundary) => boundary == ConformingBoundary::Weak,
            None => options.scheme() == Scheme::Dg && flux != Flux::BaumannOden,
        };
        let vertices = Vertices::new(mesh, if weak { &[] } else { &equation.conditions });

        let (unknowns, matrix, rhs) = match options.scheme() {
            Scheme::Dg => {
                let basis = options.basis.unwrap_or(BasisKind::Nodal);
                let space = Space::new(
                    mesh.clone(),
                    options.degree.map_or(if model == Model::Stokes { 2 } else { 1 }, usize::from),
                    options.space.unwrap_or(Polynomials::Tensor),
                    basis,
                )?;
                let alpha = options.penalty.unwrap_or(if flux == Flux::Ldg { 0.5 } else { 2.0 });
                let dimension = mesh.dimension();
                let exact: Field<_> = Box::new(move |point| {
                    let (value, gradient, _) = models::manufactured(point, dimension);
                    (value, gradient)
                });
                let (kind, (matrix, rhs)): (fn(_) -> _, _) = match (model, &equation.velocity) {
                    (Model::Euler, Some(velocity)) => {
                        let mach = options.mach.unwrap_or(0.3);
                        (
                            Unknowns::Fields,
                            Euler { space: &space, velocity, mach, exact: &exact }.assemble(),
                        )
                    }
                    (Model::Stokes, _) => (
                        Unknowns::Fields,
                        stokes::assemble(&space, &space.lowered(basis)?, &mut equation, alpha),
                    ),
                    _ => (Unknowns::Dg, dg::assemble(&space, &equation, flux, alpha)),
                };
                (kind(space), matrix, rhs)
            }
            Scheme::Continuous => {
                require!(!vertices.free.is_empty(), "every vertex is on the Dirichlet boundary");
                let known = continuous::boundary_values(mesh, &equation);
                let (matrix, mut rhs) = continuous::assemble(mesh, &equation, &vertices, &known);
                continuous::add_fluxes(mesh, &equation, &vertices, &mut rhs);
                (Unknowns::Vertices(known), Matrix::of_points(matrix), rhs)
            }
            Scheme::FiniteVolume => {
                let (matrix, rhs) = finite_volume::assemble(mesh, &equation);
                (Unknowns::Cells, Matrix::of_points(matrix), rhs)
            }
        };
        let ((matrix, nonzeros), assembly_seconds) = (matrix.compacted(), 0.0);
        Ok(Self {
            model,
            domain,
            unknowns,
            vertices,
            equation,
            solution,
            matrix,
            nonzeros,
            rhs,
            assembly_seconds,
            threads,
        })
    }

    /// Builds a solver for the matrix, with whatever hints from the meshes its methods can use.
    /// The setup is loaded from the file `saved`, if one is given.
    pub fn solver<'a>(
        &self,
        driver: &'a MpiDriver,
        config: &Config,
        saved: Option<&std::path::Path>,
    ) -> Result<WholeSolver<'a>> {
        // Under `auto`, only the method of the coarse levels can need a hint.
        let first = config.method.filter(|&method| method != Method::Auto).unwrap_or(Method::Asa);
        let methods = plan::stack(first, config)?;
        let hints = self.threads.run(|| self.hints(&methods)).into();
        let config = config.clone().dim(self.domain.mesh.dimension());
        let (matrix, nonzeros) = (self.matrix.clone(), self.nonzeros);
        driver.solver_of(
            System { matrix, nonzeros, hints, callback: None, is_placed: false },
            &config,
            saved,
        )
    }

    /// The matrix, and the size of each of its blocks.
    pub(crate) fn entries(&self) -> (CsrMatrix, Vec<usize>) {
        let blocks = &self.matrix.pattern.rows;
        let sizes = (0..blocks.count()).map(|block| blocks.size(block)).collect();
        (self.threads.run(|| self.matrix.to_csr()), sizes)
    }

    fn hints(&self, methods: &[Method]) -> Hints {
        let (mesh, uses) = (&self.domain.mesh, |method| methods.contains(&method));
        let mut hints = Hints::default();
        if uses(Method::Hyga) && matches!(self.unknowns, Unknowns::Dg(_) | Unknowns::Vertices(_)) {
            hints.levels = self.geometric_levels();
        }
        match &self.unknowns {
            Unknowns::Dg(space) => {
                hints.faces = Some(mesh.faces());
                let embedding = || self.vertices.embedding(space);
                let embedded = || GivenLevel { prolongation: embedding(), operator: None };
                match methods[0] {
                    _ if self.vertices.free.is_empty() => {}
                    Method::Conforming => hints.embedding = Some(embedding()),
                    Method::Hyga => hints.levels.insert(0, embedded()),
                    _ => hints.levels.clear(),
                }
            }
            // On long cells the entries no longer tell which neighbours are near.
            Unknowns::Vertices(_)
                if methods[0] == Method::Sa
                    && matches!(self.model, Model::PerturbedCube | Model::StretchedCube) =>
            {
                let points =
                    self.vertices.free.iter().map(|&vertex| mesh.vertices[vertex as usize]);
                let along = |axis| points.clone().map(|point| point[axis]).collect();
                hints.coordinates = (0..mesh.dimension()).map(along).collect();
            }
            _ => {}
        }
        hints
    }

    /// The vertex spaces of the coarser meshes. Continuous elements are discretised on each again.
    fn geometric_levels(&self) -> Vec<GivenLevel> {
        let (mut levels, mut finer) = (Vec::new(), None);
        for (mesh, parents) in &self.domain.coarser {
            let (vertices, prolongation) =
                finer.as_ref().unwrap_or(&self.vertices).coarser(mesh, parents);
            if vertices.free.is_empty() {
                break;
            }
            let assemble = || continuous::assemble(mesh, &self.equation, &vertices, &[]).0;
            let operator = matches!(self.unknowns, Unknowns::Vertices(_)).then(assemble);
            levels.push(GivenLevel { prolongation, operator });
            finer = Some(vertices);
        }
        levels
    }

    /// Calls `visit` with `x` as a function in a DG space, which can hold any scheme's solution.
    /// Of several fields, it gets the first.
    fn with_field<R>(&self, x: &[f64], visit: impl FnOnce(&Space, &[f64]) -> R) -> Result<R> {
        let mesh = &self.domain.mesh;
        let corners = mesh.cells.iter().enumerate().flat_map(|(number, cell)| {
            cell.vertices.iter().map(move |&vertex| (number, vertex as usize))
        });
        let values: Vec<f64> = match &self.unknowns {
            Unknowns::Dg(space) => return Ok(visit(space, x)),
            Unknowns::Fields(space) => {
                let first =
                    |cell| &x[self.matrix.pattern.rows.start(cell)..][..space.partition.size(cell)];
                return Ok(visit(
                    space,
                    &Vec::from_iter((0..mesh.cells.len()).flat_map(first).copied()),
                ));
            }
            Unknowns::Vertices(known) => {
                let at = |vertex: usize| {
                    self.vertices.numbers[vertex].map_or(known[vertex], |row| x[row as usize])
                };
                corners.map(|(_, vertex)| at(vertex)).collect()
            }
            Unknowns::Cells => corners.map(|(cell, _)| x[cell]).collect(),
        };
        let linear = || Space::new(mesh.clone(), 1, Polynomials::Tensor, BasisKind::Nodal);
        Ok(visit(&self.threads.run(linear)?, &values))
    }

    /// The L2 norm of the error of `x`, if the exact solution is known.
    pub fn l2_error(&self, x: &[f64]) -> Result<Option<f64>> {
        let Some(exact) = &self.solution else { return Ok(None) };
        self.with_field(x, |space, x| {
            let of_cell = |cell| {
                let samples = space.interior(cell);
                let values = samples.evaluate(&x[space.partition.range(cell)]);
                let errors = values.zip(&samples.points).map(|(u, &point)| u - exact(point));
                errors.zip(&samples.weights).map(|(error, weight)| weight * error.powi(2)).sum()
            };
            let squares: Vec<f64> =
                self.threads.run(|| parallel::map(space.mesh.cells.len(), of_cell));
            Some(squares.iter().sum::<f64>().sqrt())
        })
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "model    {} ", self.domain.mesh.cells.len())?;
        match &self.unknowns {
            Unknowns::Dg(space) | Unknowns::Fields(space) => {
                write!(f, "DG elements of degree {}", space.degree)
            }
            Unknowns::Vertices(_) => write!(f, "continuous elements"),
            Unknowns::Cells => write!(f, "finite volumes"),
        }?;
        write!(f, ", assembled in {:.3} s", self.assembly_seconds)
    }
}
