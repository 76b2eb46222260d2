//! Discontinuous Galerkin discretisations. Each cell assembles its own block row, straight into its
//! panel, so no two threads write to the same entries.

mod basis;
mod euler;
mod fields;
mod interior_penalty;
mod local;
mod space;
pub mod stokes;
mod upwind;

use std::sync::{Arc, Mutex};

use faer::{Mat, MatMut};

pub use self::basis::{BasisKind, Polynomials};
pub use self::euler::Euler;
use self::interior_penalty::InteriorPenalty;
use self::local::LocalDg;
use self::space::Samples;
pub use self::space::Space;
use self::upwind::Upwind;
use super::equation::{Boundary, Condition, Equation, Field};
use super::mesh::Link;
use crate::matrix::{Jagged, Matrix, Pattern, as_dense_mut};

/// The numerical flux of the diffusion.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Flux {
    /// Symmetric interior penalty
    Sipg,
    /// Nonsymmetric interior penalty
    Nipg,
    /// Nonsymmetric with no penalty; stable from degree 2
    BaumannOden,
    /// Local DG with minimal dissipation
    Ldg,
}

/// One term of the equation.
trait Term: Sync {
    /// Adds the cells, other than itself, whose unknowns a cell's equations involve.
    fn couple(&self, cell: usize, others: &mut Vec<u32>);

    /// Adds the term to a cell's equations.
    fn assemble(&self, row: &mut Row);
}

/// The equations of one cell, with its basis in the cell and on each face.
struct Row<'a> {
    cell: usize,
    interior: &'a Samples<'a>,
    faces: &'a [Face<'a>],
    pattern: &'a Pattern,
    panel: MatMut<'a, f64>,
    rhs: Mat<f64>,
}

struct Face<'a> {
    /// The basis of the cell itself, at the face's quadrature points.
    inner: Samples<'a>,
    beyond: Beyond<'a>,
}

enum Beyond<'a> {
    /// A neighbour, and its basis at the same points.
    Cell(usize, Samples<'a>),
    Boundary(Condition),
}

impl Row<'_> {
    fn add(&mut self, cell: usize, block: Mat<f64>) {
        let columns = self.pattern.find(self.cell, cell).expect("the term couples the cells");
        let mut target = self.panel.as_mut().get_mut(.., columns);
        target += block;
    }
}

fn faces<'a>(space: &'a Space, equation: &Equation, cell: usize) -> Vec<Face<'a>> {
    let sample = |(face, link): (usize, &Link)| Face {
        inner: space.face(cell, face),
        beyond: match *link {
            Link::Neighbour(other) => {
                Beyond::Cell(other as usize, space.trace(other as usize, cell, face))
            }
            Link::Boundary(number) => Beyond::Boundary(equation.conditions[number as usize]),
        },
    };
    space.mesh.links[cell].iter().enumerate().map(sample).collect()
}

/// The penalty of Bastian, Blatt and Scheichl, for `alpha = k = 1`: `p(p + d - 1) |F| / |T|`.
fn unit_penalty(space: &Space, face: &Samples, volume: f64) -> f64 {
    let area: f64 = face.weights.iter().sum();
    (space.degree * (space.degree + space.mesh.dimension() - 1)) as f64 * area / volume
}

/// The matrix and the right-hand side. `alpha` scales the penalty.
pub fn assemble(space: &Space, equation: &Equation, flux: Flux, alpha: f64) -> (Matrix, Vec<f64>) {
    let mut terms: Vec<Box<dyn Term>> = Vec::new();
    if let Some(diffusion) = &equation.diffusion {
        let penalised = |symmetry, alpha| {
            Box::new(InteriorPenalty { space, equation, diffusion, symmetry, alpha })
        };
        terms.push(match flux {
            Flux::Sipg => penalised(-1.0, alpha),
            Flux::Nipg => penalised(1.0, alpha),
            Flux::BaumannOden => penalised(1.0, 0.0),
            Flux::Ldg => Box::new(LocalDg::new(space, equation, diffusion, alpha)),
        });
    }
    if let Some(velocity) = &equation.velocity {
        terms.push(Box::new(Upwind { space, equation, velocity }));
    }

    let couple = |_: &mut (), cell, list: &mut Vec<u32>| {
        list.push(cell as u32);
        terms.iter().for_each(|term| term.couple(cell, list));
        list.sort_unstable();
        list.dedup();
    };
    let blocks = Jagged::build(space.mesh.cells.len(), || (), couple);
    let partition = &space.partition;
    let pattern = Arc::new(Pattern::new(partition.clone(), partition.clone(), blocks));
    let rhs = Mutex::new(vec![0.0; partition.unknowns()]);
    let fill = |_: &mut (), cell, entries: &mut [f64]| {
        let (interior, faces) = (&space.interior(cell), &faces(space, equation, cell));
        let (values, size) = (interior.values(), partition.size(cell));
        let source = interior.load(values, |q| (equation.source)(interior.points[q]));
        let panel = as_dense_mut(entries, size);
        let mut row = Row { cell, interior, faces, pattern: &pattern, panel, rhs: source };
        if let Some(absorption) = &equation.absorption {
            row.add(cell, interior.integrate(values, |_| absorption[cell], values));
        }
        terms.iter().for_each(|term| term.assemble(&mut row));
        rhs.lock().expect("no holder panics")[partition.range(cell)]
            .copy_from_slice(row.rhs.col_as_slice(0));
        for (_, columns) in pattern.blocks_in(cell) {
            drop_round_off(&mut entries[columns.start * size..columns.end * size]);
        }
    };
    let matrix = Matrix::build(pattern.clone(), || (), fill);
    (matrix, rhs.into_inner().expect("no holder panics"))
}

/// Orthogonality and nodes on the faces make many entries zero, but for round-off.
fn drop_round_off(block: &mut [f64]) {
    /// An entry below this fraction of the largest in its block is round-off.
    const ROUND_OFF: f64 = 1e-14;
    let noise = ROUND_OFF * block.iter().fold(0.0, |largest, entry| entry.abs().max(largest));
    block.iter_mut().filter(|entry| entry.abs() < noise).for_each(|entry| *entry = 0.0);
}
