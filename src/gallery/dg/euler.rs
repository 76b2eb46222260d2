//! The Jacobian of an implicit time step of the Euler equations, with Roe's flux:
//!
//! ```text
//! U / Δt + ∇·(A U) = f
//! ```
//!
//! `U` is the change of the density, the momentum and the energy. `A` is the Jacobian of their fluxes
//! in a flow of unit density and constant enthalpy. Waves that enter through the boundary are given.

use faer::{Col, Mat};
use glam::DVec3;

use super::space::Samples;
use super::{Field, Space, fields};
use crate::gallery::mesh::Link;
use crate::matrix::Matrix;

/// The ratio of the specific heats of air.
const GAMMA: f64 = 1.4;

/// No wave is damped less than one of this speed.
const ENTROPY_FIX: f64 = 0.05;

/// In this time, the flow crosses a unit box a hundred times.
const TIME_STEP: f64 = 100.0;

/// The step of the differences that give the divergence of `A`, for the source alone.
const DIFFERENCE: f64 = 1e-5;

pub struct Euler<'a> {
    pub space: &'a Space,
    pub velocity: &'a Field<DVec3>,
    /// The Mach number at unit speed.
    pub mach: f64,
    /// The value and the gradient of the exact change of the density. That of each other field is
    /// the same times its [share](Self::shares).
    pub exact: &'a Field<(f64, DVec3)>,
}

impl Euler<'_> {
    fn fields(&self) -> usize {
        self.space.mesh.dimension() + 2
    }

    fn enthalpy(&self) -> f64 {
        1.0 / (self.mach * self.mach * (GAMMA - 1.0)) + 0.5
    }

    /// One for the density, the vector for the momentum, and a number for the energy.
    fn state(&self, density: f64, momentum: DVec3, energy: f64) -> Col<f64> {
        let last = self.fields() - 1;
        Col::from_fn(last + 1, |i| {
            if i == 0 {
                density
            } else if i == last {
                energy
            } else {
                momentum[i - 1]
            }
        })
    }

    fn shares(&self) -> Col<f64> {
        self.state(1.0, DVec3::new(1.0, -1.0, 0.5), self.enthalpy())
    }

    /// The Jacobian of the flux in a direction.
    fn jacobian(&self, point: DVec3, direction: DVec3) -> Mat<f64> {
        let (u, count) = ((self.velocity)(point), self.fields());
        let speed = u.dot(direction);
        let carried =
            self.state(1.0, u, self.enthalpy()) * self.state(-speed, direction, 0.0).transpose();
        let pressure = self.state(0.0, direction, speed)
            * self.state(u.length_squared() / 2.0, -u, 1.0).transpose();
        carried + (GAMMA - 1.0) * pressure + speed * Mat::<f64>::identity(count, count)
    }

    /// The parts of that Jacobian that carry waves out through a face, and in.
    fn split(&self, point: DVec3, normal: DVec3) -> [Mat<f64>; 2] {
        let (u, unit) =
            ((self.velocity)(point), Mat::<f64>::identity(self.fields(), self.fields()));
        let (speed, sound) =
            (u.dot(normal), ((GAMMA - 1.0) * (self.enthalpy() - u.length_squared() / 2.0)).sqrt());
        // The absolute value is the parabola through those of the three eigenvalues.
        let [slow, middle, fast] = [-1.0, 0.0, 1.0].map(|k| (speed + k * sound).hypot(ENTROPY_FIX));
        let whole = self.jacobian(point, normal);
        let shifted = (&whole - speed * &unit) / sound;
        let absolute = middle * unit
            + (fast - slow) / 2.0 * &shifted
            + ((fast + slow) / 2.0 - middle) * (&shifted * &shifted);
        [(&whole + &absolute) / 2.0, (whole - absolute) / 2.0]
    }

    fn source(&self, point: DVec3) -> Col<f64> {
        let (value, gradient) = (self.exact)(point);
        let axes = DVec3::AXES[..self.space.mesh.dimension()].iter();
        let operator = axes.fold(self.jacobian(point, gradient), |sum, &axis| {
            let [ahead, behind] =
                [DIFFERENCE, -DIFFERENCE].map(|step| self.jacobian(point + step * axis, axis));
            sum + value / (2.0 * DIFFERENCE) * (ahead - behind)
        });
        operator * self.shares() + value / TIME_STEP * self.shares()
    }

    pub fn assemble(&self) -> (Matrix, Vec<f64>) {
        let (space, count) = (self.space, self.fields());
        let pairs = || (0..count).flat_map(|test| (0..count).map(move |trial| (test, trial)));
        fields::assemble(&vec![space; count], |row| {
            let (cell, inside) = (row.cell, space.interior(row.cell));
            let load = |row: &mut fields::SystemRow, samples: &Samples, vectors: Vec<Col<f64>>| {
                let of = |field: usize| samples.load(samples.values(), |q| vectors[q][field]);
                (0..count).for_each(|field| row.load(field, of(field).col_as_slice(0)));
            };
            load(row, &inside, inside.points.iter().map(|&point| self.source(point)).collect());
            let mass = inside.integrate(inside.values(), |_| TIME_STEP.recip(), inside.values());
            (0..count).for_each(|field| row.add(field, (cell, field), mass.clone()));
            for &axis in &DVec3::AXES[..space.mesh.dimension()] {
                let jacobians =
                    Vec::from_iter(inside.points.iter().map(|&point| self.jacobian(point, axis)));
                let slopes = inside.derivatives(|_| axis);
                for (i, j) in pairs() {
                    row.add(
                        i,
                        (cell, j),
                        inside.integrate(
                            slopes.as_ref(),
                            |q| -jacobians[q][(i, j)],
                            inside.values(),
                        ),
                    );
                }
            }
            for (number, link) in space.mesh.links[cell].iter().enumerate() {
                let face = space.face(cell, number);
                let parts = Vec::from_iter(
                    face.points.iter().zip(&face.normals).map(|(&point, &n)| self.split(point, n)),
                );
                let mut add = |other: usize, trace: &Samples, side: usize| {
                    for (i, j) in pairs() {
                        row.add(
                            i,
                            (other, j),
                            face.integrate(
                                face.values(),
                                |q| parts[q][side][(i, j)],
                                trace.values(),
                            ),
                        );
                    }
                };
                add(cell, &face, 0);
                if let Link::Neighbour(other) = *link {
                    add(other as usize, &space.trace(other as usize, cell, number), 1);
                } else {
                    let given = face.points.iter().zip(&parts);
                    load(
                        row,
                        &face,
                        given
                            .map(|(&point, [_, inward])| {
                                -(self.exact)(point).0 * inward * self.shares()
                            })
                            .collect(),
                    );
                }
            }
        })
    }
}
