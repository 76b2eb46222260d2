//! The local DG method with minimal dissipation (Cockburn and Dong), with the gradient eliminated:
//!
//! ```text
//! ∫_T G(u)·τ = ∫_T ∇u·τ + ∫_∂T (û - u) τ·n
//! a(u, v) = Σ_T ∫ k G(u)·G(v) + Σ_Dirichlet ∫ γ u v
//! ```
//!
//! A fixed direction chooses the side of each face that gives `û`. Interior faces have no penalty.

use std::ops::Range;

use super::{Beyond, Boundary, Equation, Face, Row, Space, Term, faces, unit_penalty};
use crate::parallel;
use arrayvec::ArrayVec;
use faer::{Mat, MatRef, Side};
use glam::DVec3;

/// `û` comes from the side that this points away from. No face of a regular mesh is parallel to it.
const SWITCH: DVec3 = DVec3::new(1.0, 0.7548776662466927, 0.5698402909980532);
/// Below this cosine between a normal and [`SWITCH`], round-off could choose the side.
const PARALLEL: f64 = 1e-9;
/// Unit normals that differ by less than this are equal but for round-off, so their face is flat.
const FLAT: f64 = 1e-14;
/// Normals whose cosine is below this are at a right angle but for round-off.
const ORTHOGONAL: f64 = 1e-13;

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
    /// Whether two sources are coupled. Faces at a right angle feed different components of `G`,
    /// so Cartesian meshes keep a compact stencil.
    fn meets(&self, other: &Self) -> bool {
        self.normal.zip(other.normal).is_none_or(|(a, b)| a.dot(b).abs() > ORTHOGONAL)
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
        for face @ Face { inner, beyond } in &faces {
            match *beyond {
                Beyond::Cell(other, _) if takes_neighbour(face, cell < other) => {
                    let columns = width..width + space.partition.size(other);
                    let first = inner.normals[0];
                    let flat = inner.normals.iter().all(|normal| normal.abs_diff_eq(first, FLAT));
                    width = columns.end;
                    lifted.push((face, Some(columns.clone())));
                    sources.push(Source { cell: other, columns, normal: flat.then_some(first) });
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
            for (Face { inner, beyond }, columns) in &lifted {
                let (values, normal) = (inner.values(), |q: usize| inner.normals[q][axis]);
                add(0..size, inner.integrate(values, |q| -normal(q), values));
                let block = match *beyond {
                    Beyond::Cell(_, ref trace) => inner.integrate(values, normal, trace.values()),
                    Beyond::Boundary(condition) => {
                        let data = inner.boundary_data(equation, condition);
                        inner.load(values, |q| normal(q) * data(q))
                    }
                };
                add(columns.clone().unwrap_or(width..width + 1), block);
            }
            mass.L().solve_lower_triangular_in_place(component);
        }
        let entries = matrix.col_iter().flat_map(|column| column.iter().copied()).collect();
        Self { sources, rows: matrix.nrows(), entries }
    }

    fn columns(&self, columns: Range<usize>) -> MatRef<'_, f64> {
        let entries = &self.entries[columns.start * self.rows..columns.end * self.rows];
        MatRef::from_column_major_slice(entries, self.rows, columns.len())
    }

    fn data(&self) -> MatRef<'_, f64> {
        let width = self.entries.len() / self.rows;
        self.columns(width - 1..width)
    }
}

/// Whether `û` is the neighbour's `u`. This holds for exactly one of a face's two cells: for the
/// `first` of them, if the face is parallel to [`SWITCH`].
fn takes_neighbour(Face { inner, .. }: &Face, first: bool) -> bool {
    let normal: DVec3 = inner.normals.iter().zip(&inner.weights).map(|(n, w)| *n * *w).sum();
    let alignment = SWITCH.dot(normal.normalize());
    if alignment.abs() < PARALLEL { first } else { alignment < 0.0 }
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
        let neighbours = self.space.mesh.neighbours(cell).map(|other| other as usize);
        neighbours.chain([cell]).filter_map(move |user| {
            let gradient = &self.gradients[user];
            Some((gradient, gradient.sources.iter().find(|source| source.cell == cell)?))
        })
    }
}

impl Term for LocalDg<'_> {
    fn couple(&self, cell: usize, others: &mut Vec<u32>) {
        for (gradient, source) in self.users(cell) {
            let coupled = gradient.sources.iter().filter(|other| other.meets(source));
            others.extend(coupled.map(|other| other.cell as u32));
        }
    }

    fn assemble(&self, row: &mut Row) {
        let cell = row.cell;
        for (gradient, source) in self.users(cell) {
            let test = gradient.columns(source.columns.clone()).transpose();
            for other in gradient.sources.iter().filter(|other| other.meets(source)) {
                row.add(other.cell, test * gradient.columns(other.columns.clone()));
            }
            row.rhs -= test * gradient.data();
        }
        for Face { inner, beyond } in row.faces {
            let Beyond::Boundary(condition) = *beyond else { continue };
            let (values, data) = (inner.values(), inner.boundary_data(self.equation, condition));
            match condition.kind {
                Boundary::Dirichlet => {
                    let penalty = self.alpha
                        * self.diffusion[cell]
                        * unit_penalty(self.space, inner, self.space.volumes[cell]);
                    row.add(cell, inner.integrate(values, |_| penalty, values));
                    row.rhs += inner.load(values, |q| penalty * data(q));
                }
                Boundary::Neumann => row.rhs += inner.load(values, data),
                Boundary::Inflow => {}
            }
        }
    }
}
