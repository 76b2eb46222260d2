//! Convection with the upwind (Godunov) flux: `-∫ u b·∇v + Σ_F ∫ (b·n) u_upwind [v]`.

use super::space::Samples;
use super::{Beyond, Boundary, Equation, Face, Field, Row, Space, Term};
use crate::gallery::mesh::Link;

pub struct Upwind<'a> {
    pub space: &'a Space,
    pub equation: &'a Equation,
    pub velocity: &'a Field<glam::DVec3>,
}

impl Upwind<'_> {
    /// `b·n` at each point of a face.
    fn outflow(&self, face: &Samples) -> Vec<f64> {
        let points = face.points.iter().zip(&face.normals);
        points.map(|(&point, &normal)| (self.velocity)(point).dot(normal)).collect()
    }
}

fn enters(outflow: &[f64]) -> bool {
    outflow.iter().any(|&speed| speed < 0.0)
}

impl Term for Upwind<'_> {
    fn couple(&self, cell: usize, others: &mut Vec<u32>) {
        for (face, link) in self.space.mesh.links[cell].iter().enumerate() {
            if let Link::Neighbour(other) = *link
                && enters(&self.outflow(&self.space.face(cell, face)))
            {
                others.push(other);
            }
        }
    }

    fn assemble(&self, row: &mut Row) {
        let (cell, interior) = (row.cell, row.interior);
        let along_flow = interior.derivatives(|q| (self.velocity)(interior.points[q]));
        row.add(cell, interior.integrate(along_flow.as_ref(), |_| -1.0, interior.values()));
        for Face { inner, beyond } in row.faces {
            let (values, outflow) = (inner.values(), self.outflow(inner));
            let inflow = |q: usize| outflow[q].min(0.0);
            row.add(cell, inner.integrate(values, |q| outflow[q].max(0.0), values));
            match *beyond {
                _ if !enters(&outflow) => {}
                Beyond::Cell(other, ref trace) => {
                    row.add(other, inner.integrate(values, inflow, trace.values()))
                }
                // No value is given here, so the flow carries in the cell's own value.
                Beyond::Boundary(condition) if condition.kind == Boundary::Neumann => {
                    row.add(cell, inner.integrate(values, inflow, values));
                }
                Beyond::Boundary(condition) => {
                    let data = inner.boundary_data(self.equation, condition);
                    row.rhs -= inner.load(values, |q| inflow(q) * data(q));
                }
            }
        }
    }
}
