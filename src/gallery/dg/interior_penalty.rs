//! The weighted interior-penalty methods, as Bastian, Blatt and Scheichl state them:
//!
//! ```text
//! a(u, v) = Σ_T ∫ k∇u·∇v + Σ_F ∫ θ [u]{k ∂v/∂n} - {k ∂u/∂n}[v] + γ [u][v]
//! ```
//!
//! The average weighs each side by the other's `k`, and `γ` has their harmonic mean.

use glam::DVec3;

use super::{Beyond, Boundary, Equation, Face, Row, Space, Term, unit_penalty};

pub struct InteriorPenalty<'a> {
    pub space: &'a Space,
    pub equation: &'a Equation,
    pub diffusion: &'a [f64],
    /// `θ`: -1 for the symmetric method and 1 for the others.
    pub symmetry: f64,
    pub alpha: f64,
}

impl Term for InteriorPenalty<'_> {
    fn couple(&self, cell: usize, others: &mut Vec<u32>) {
        others.extend(self.space.mesh.neighbours(cell));
    }

    fn assemble(&self, row: &mut Row) {
        let (cell, k, volumes) = (row.cell, self.diffusion[row.cell], &self.space.volumes);
        for axis in &DVec3::AXES[..self.space.mesh.dimension()] {
            let slopes = row.interior.derivatives(|_| *axis);
            row.add(cell, row.interior.integrate(slopes.as_ref(), |_| k, slopes.as_ref()));
        }
        for Face { inner, beyond } in row.faces {
            let (values, slopes) = (inner.values(), inner.derivatives(|q| inner.normals[q]));
            // `weight` is the factor of each side's slope in the average, and `penalty` is γ.
            let (weight, penalty) = match *beyond {
                Beyond::Cell(other, _) => {
                    let weight = (k.recip() + self.diffusion[other].recip()).recip();
                    let volume = volumes[cell].min(volumes[other]);
                    (weight, 2.0 * weight * unit_penalty(self.space, inner, volume))
                }
                Beyond::Boundary(_) => (k, k * unit_penalty(self.space, inner, volumes[cell])),
            };
            // The jump of u is tested with θ {k ∂v/∂n} + γ v.
            let jump_test = self.symmetry * weight * &slopes + self.alpha * penalty * values;
            let side = |sign: f64, trial_values, trial_slopes| {
                inner.integrate(jump_test.as_ref(), |_| sign, trial_values)
                    - inner.integrate(values, |_| weight, trial_slopes)
            };
            match *beyond {
                Beyond::Cell(other, ref trace) => {
                    let other_slopes = trace.derivatives(|q| inner.normals[q]);
                    row.add(cell, side(1.0, values, slopes.as_ref()));
                    row.add(other, side(-1.0, trace.values(), other_slopes.as_ref()));
                }
                Beyond::Boundary(condition) => {
                    let data = inner.boundary_data(self.equation, condition);
                    match condition.kind {
                        Boundary::Dirichlet => {
                            row.add(cell, side(1.0, values, slopes.as_ref()));
                            row.rhs += inner.load(jump_test.as_ref(), data);
                        }
                        Boundary::Neumann => row.rhs += inner.load(values, data),
                        Boundary::Inflow => {}
                    }
                }
            }
        }
    }
}
