//! The boundary-value problem `-∇·(k∇u) + b·∇u + c u = f`.

use glam::DVec3;

/// A function of the position.
pub type Field<T = f64> = Box<dyn Fn(DVec3) -> T + Sync + Send>;

pub struct Equation {
    /// `k` in each cell, positive; `None` for no diffusion.
    pub diffusion: Option<Vec<f64>>,
    /// `b`, free of divergence.
    pub velocity: Option<Field<DVec3>>,
    /// `c` in each cell.
    pub absorption: Option<Vec<f64>>,
    /// `f`.
    pub source: Field,
    /// `u` on the boundary, where a condition has no value of its own.
    pub boundary_value: Field,
    /// `k∇u` on the boundary, where a Neumann condition has no value of its own.
    pub boundary_flux: Field<DVec3>,
    /// The condition on each boundary face.
    pub conditions: Vec<Condition>,
}

#[derive(Clone, Copy)]
pub struct Condition {
    pub kind: Boundary,
    pub value: Option<f64>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Boundary {
    /// `u` is given.
    Dirichlet,
    /// `k ∂u/∂n` is given, with the outward normal.
    Neumann,
    /// The flow carries a given `u` in, and nothing else crosses the face against it.
    Inflow,
}

impl Equation {
    /// What a condition prescribes at a point.
    pub fn data(&self, condition: Condition, point: DVec3, normal: DVec3) -> f64 {
        condition.value.unwrap_or_else(|| match condition.kind {
            Boundary::Neumann => (self.boundary_flux)(point).dot(normal),
            _ => (self.boundary_value)(point),
        })
    }
}
