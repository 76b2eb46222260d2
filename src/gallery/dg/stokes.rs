//! Stokes flow, `-Δu + ∇p = f` and `∇·u = 0`, with the velocity given on the whole boundary.
//!
//! Each component of the velocity has the symmetric interior penalty method. The pressure is one degree
//! lower, is fixed only up to a constant, and enters through
//!
//! ```text
//! b(v, q) = -Σ_T ∫ q ∇·v + Σ_F ∫ {q}[v·n]
//! ```

use std::f64::consts::PI;

use glam::DVec3;

use super::space::Samples;
use super::{Equation, Flux, Space, fields};
use crate::gallery::mesh::Link;
use crate::matrix::Matrix;

/// The exact velocity. No component depends on its own coordinate, so it has no divergence.
pub fn velocity(point: DVec3, dimension: usize) -> DVec3 {
    let next = |axis: usize| {
        if axis < dimension { (PI * point[(axis + 1) % dimension]).sin() } else { 0.0 }
    };
    DVec3::from_array([0, 1, 2].map(next))
}

/// The system, for an `equation` of unit diffusion and the penalty `alpha`. The exact pressure is `cos π(x + y)`.
pub fn assemble(
    velocities: &Space,
    pressures: &Space,
    equation: &mut Equation,
    alpha: f64,
) -> (Matrix, Vec<f64>) {
    let (mesh, dimension) = (&velocities.mesh, velocities.mesh.dimension());
    let components = Vec::from_iter((0..dimension).map(|axis| {
        let gradient =
            move |point: DVec3| if axis < 2 { -PI * (PI * (point.x + point.y)).sin() } else { 0.0 };
        equation.boundary_value = Box::new(move |point| velocity(point, dimension)[axis]);
        equation.source =
            Box::new(move |point| PI * PI * velocity(point, dimension)[axis] + gradient(point));
        super::assemble(velocities, equation, Flux::Sipg, alpha)
    }));
    // The error of quadrature must not let anything flow in, or there would be no solution.
    let outflow =
        |face: &Samples, q: usize| velocity(face.points[q], dimension).dot(face.normals[q]);
    let (mut excess, mut area) = (0.0, 0.0);
    for (cell, links) in mesh.links.iter().enumerate() {
        for (number, _) in
            links.iter().enumerate().filter(|link| matches!(link.1, Link::Boundary(_)))
        {
            let face = velocities.face(cell, number);
            excess += face
                .weights
                .iter()
                .enumerate()
                .map(|(q, weight)| weight * outflow(&face, q))
                .sum::<f64>();
            area += face.weights.iter().sum::<f64>();
        }
    }

    let spaces = [vec![velocities; dimension], vec![pressures]].concat();
    fields::assemble(&spaces, |row| {
        let (cell, pressure) = (row.cell, dimension);
        let [u, p] = [velocities, pressures].map(|space| space.interior(cell));
        for (axis, (viscous, rhs)) in components.iter().enumerate() {
            let panel = viscous.panel(cell, &mut Vec::new()).to_owned();
            for (other, within) in viscous.pattern.blocks_in(cell) {
                row.add(axis, (other, axis), panel.get(.., within).to_owned());
            }
            row.load(axis, &rhs[velocities.partition.range(cell)]);
            let block =
                u.integrate(u.derivatives(|_| DVec3::AXES[axis]).as_ref(), |_| -1.0, p.values());
            row.add(pressure, (cell, axis), block.transpose().to_owned());
            row.add(axis, (cell, pressure), block);
        }
        for (face, link) in mesh.links[cell].iter().enumerate() {
            let [u, p] = [velocities, pressures].map(|space| space.face(cell, face));
            let other =
                if let Link::Neighbour(other) = *link { Some(other as usize) } else { None };
            let traces = other
                .map(|other| [velocities, pressures].map(|space| space.trace(other, cell, face)));
            for axis in 0..dimension {
                let normal =
                    |q: usize| u.normals[q][axis] * if other.is_some() { 0.5 } else { 1.0 };
                row.add(axis, (cell, pressure), u.integrate(u.values(), normal, p.values()));
                row.add(pressure, (cell, axis), u.integrate(p.values(), normal, u.values()));
                if let Some((other, [their_u, their_p])) = other.zip(traces.as_ref()) {
                    row.add(
                        axis,
                        (other, pressure),
                        u.integrate(u.values(), normal, their_p.values()),
                    );
                    row.add(
                        pressure,
                        (other, axis),
                        u.integrate(p.values(), |q| -normal(q), their_u.values()),
                    );
                }
            }
            if other.is_none() {
                row.load(
                    pressure,
                    u.load(p.values(), |q| outflow(&u, q) - excess / area).col_as_slice(0),
                );
            }
        }
    })
}
