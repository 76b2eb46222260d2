//! The local DG method with minimal dissipation (Cockburn and Dong), with the gradient eliminated:
//!
//! ```text
//! ∫_T G(u)·τ = ∫_T ∇u·τ + ∫_∂T (û - u) τ·n,        a(u, v) = Σ_T ∫ k G(u)·G(v) + Σ_Dirichlet ∫ γ u v
//! ```
//!
//! `û` is taken from one side of each face, chosen by a fixed direction. Interior faces have no penalty.

use std::ops::Range;

use super::{Beyond, Boundary, Equation, Face, Row, Space, Term, faces, unit_penalty};
use crate::gallery::mesh::Link;
use crate::parallel;
use arrayvec::ArrayVec;
use faer::{Mat, MatRef, Side};
use glam::DVec3;

/// `û` comes from the side that this points away from. No face of a regular mesh is parallel to it.
const SWITCH: DVec3 = DVec3::new(1.0, 0.7548776662466927, 0.5698402909980532);

pub struct LocalDg<'a> {
    space: &'a Space,
    equation: &'a Equation,
    diffusion: &'a [f64],
    alpha: f64,
    gradients: Vec<Gradient>,
}

/// `√k G` on one cell, in an orthonormal basis there, so that the cell's share of the matrix is
/// this times its transpose. A last column holds what the Dirichlet data add to `G`.
struct Gradient {
    /// The cell itself, then the neighbours whose `u` it takes.
    sources: Vec<Source>,
    rows: usize,
    entries: Vec<f64>,
}

struct Source {
    cell: usize,
    columns: Range<usize>,
    /// The normal of the neighbour's face, if that is flat.
    normal: Option<DVec3>,
}

impl Source {
    /// Faces at a right angle feed different components of `G`; Cartesian meshes keep a compact stencil.
    fn meets(&self, other: &Self) -> bool {
        self.normal.zip(other.normal).is_none_or(|(a, b)| a.dot(b).abs() > 1e-13)
    }
}

impl Gradient {
    fn new(space: &Space, equation: &Equation, k: f64, cell: usize) -> Self {
        let (interior, faces) = (space.interior(cell), faces(space, equation, cell));
        let (size, dimension) = (space.partition.size(cell), space.mesh.dimension());
        let mut sources = vec![Source { cell, columns: 0..size, normal: None }];
        // The faces where û is not the cell's own u, each with the columns of its û.
        let mut lifted: ArrayVec<(&Face, Option<Range<usize>>), 6> = ArrayVec::new();
        let mut width = size;
        for face @ Face { own, beyond } in &faces {
            match *beyond {
                Beyond::Cell(other, _) if takes_neighbour(face, cell < other) => {
                    let columns = width..width + space.partition.size(other);
                    let flat =
                        own.normals.iter().all(|normal| normal.abs_diff_eq(own.normals[0], 1e-14));
                    width = columns.end;
                    lifted.push((face, Some(columns.clone())));
                    sources.push(Source {
                        cell: other,
                        columns,
                        normal: flat.then_some(own.normals[0]),
                    });
                }
                Beyond::Boundary(condition) if condition.kind == Boundary::Dirichlet => {
                    lifted.push((face, None))
                }
                _ => {}
            }
        }

        let mass = interior.integrate(interior.values(), |_| k.recip(), interior.values());
        let mass = mass.llt(Side::Lower).expect("the mass matrix of a proper cell is definite");
        let mut matrix = Mat::zeros(dimension * size, width + 1);
        for axis in 0..dimension {
            let mut component = matrix.get_mut(axis * size..(axis + 1) * size, ..);
            let mut add = |columns: Range<usize>, block: Mat<f64>| {
                let mut target = component.as_mut().get_mut(.., columns);
                target += block;
            };
            let slopes = interior.derivatives(|_| DVec3::AXES[axis]);
            add(0..size, interior.integrate(interior.values(), |_| 1.0, slopes.as_ref()));
            for (Face { own, beyond }, columns) in &lifted {
                let (values, normal) = (own.values(), |q: usize| own.normals[q][axis]);
                add(0..size, own.integrate(values, |q| -normal(q), values));
                let block = match *beyond {
                    Beyond::Cell(_, ref trace) => own.integrate(values, normal, trace.values()),
                    Beyond::Boundary(condition) => own.load(values, |q| {
                        normal(q) * equation.data(condition, own.points[q], own.normals[q])
                    }),
                };
                add(columns.clone().unwrap_or(width..width + 1), block);
            }
            mass.L().solve_lower_triangular_in_place(component);
        }
        let entries = matrix.col_iter().flat_map(|column| column.iter().copied()).collect();
        Self { sources, rows: matrix.nrows(), entries }
    }

    fn columns(&self, columns: Range<usize>) -> MatRef<'_, f64> {
        MatRef::from_column_major_slice(
            &self.entries[columns.start * self.rows..columns.end * self.rows],
            self.rows,
            columns.len(),
        )
    }

    fn data(&self) -> MatRef<'_, f64> {
        let width = self.entries.len() / self.rows;
        self.columns(width - 1..width)
    }
}

/// Exactly one of a face's two cells gets `true`; the `first` of them if the switch cannot tell.
fn takes_neighbour(face: &Face, first: bool) -> bool {
    let normal: DVec3 = face
        .own
        .normals
        .iter()
        .zip(&face.own.weights)
        .map(|(normal, weight)| *normal * *weight)
        .sum();
    let alignment = SWITCH.dot(normal.normalize());
    if alignment.abs() < 1e-9 { first } else { alignment < 0.0 }
}

impl<'a> LocalDg<'a> {
    pub fn new(space: &'a Space, equation: &'a Equation, diffusion: &'a [f64], alpha: f64) -> Self {
        let gradients = parallel::map(diffusion.len(), |cell| {
            Gradient::new(space, equation, diffusion[cell], cell)
        });
        Self { space, equation, diffusion, alpha, gradients }
    }

    /// The gradients that depend on a cell's unknowns, each with that cell as its source.
    fn users(&self, cell: usize) -> impl Iterator<Item = (&Gradient, &Source)> {
        let neighbours = self.space.mesh.links[cell].iter().filter_map(|link| match *link {
            Link::Neighbour(other) => Some(other as usize),
            Link::Boundary(_) => None,
        });
        neighbours.chain([cell]).filter_map(move |user| {
            let gradient = &self.gradients[user];
            Some((gradient, gradient.sources.iter().find(|source| source.cell == cell)?))
        })
    }
}

impl Term for LocalDg<'_> {
    fn couple(&self, cell: usize, others: &mut Vec<u32>) {
        for (gradient, own) in self.users(cell) {
            others.extend(
                gradient
                    .sources
                    .iter()
                    .filter(|source| source.meets(own))
                    .map(|source| source.cell as u32),
            );
        }
    }

    fn assemble(&self, row: &mut Row) {
        let cell = row.cell;
        for (gradient, own) in self.users(cell) {
            let test = gradient.columns(own.columns.clone()).transpose();
            for source in gradient.sources.iter().filter(|source| source.meets(own)) {
                row.add(source.cell, test * gradient.columns(source.columns.clone()));
            }
            row.rhs -= test * gradient.data();
        }
        for Face { own, beyond } in row.faces {
            let Beyond::Boundary(condition) = *beyond else { continue };
            let (values, data) = (own.values(), |q: usize| {
                self.equation.data(condition, own.points[q], own.normals[q])
            });
            match condition.kind {
                Boundary::Dirichlet => {
                    let penalty = self.alpha
                        * self.diffusion[cell]
                        * unit_penalty(self.space, own, self.space.volumes[cell]);
                    row.add(cell, own.integrate(values, |_| penalty, values));
                    row.rhs += own.load(values, |q| penalty * data(q));
                }
                Boundary::Neumann => row.rhs += own.load(values, data),
                Boundary::Inflow => {}
            }
        }
    }
}
