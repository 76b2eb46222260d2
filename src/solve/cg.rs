//! Conjugate gradients, in the flexible form that a cycle in `f32` needs (Notay, 2000).
//!
//! ```text
//! z = M r                     β = -z·Ap / p·Ap
//! p ← z + βp                  p·Ap ← z·Az + β z·Ap
//! α = z·r / p·Ap              x += αp,  r -= αAp
//! ```
//!
//! Forming `Az` and not `Ap` puts all inner products of a step into one reduction; `‖r‖` is the
//! second. A step reads `A` once, and makes two passes over the vectors.

use super::monitor::{Monitor, Pause};
use super::system::{System, Vector};
use crate::Result;
use crate::backend::{Backend, CgStep};

/// Improves `x`, whose residual is `r`.
pub fn run<B: Backend>(
    system: &mut System<B>,
    [z, az, p, ap]: &mut [Vector<B>; 4],
    x: &mut Vector<B>,
    r: &mut Vector<B>,
    monitor: &mut Monitor,
) -> Result<Pause> {
    let backend = system.backend;
    let mut curvature = None;
    loop {
        system.precondition(r, z)?;
        system.multiply(z, az)?;
        let (z_r, beta, p_ap) = match curvature {
            None => backend.dot([(&*z, &*r), (z, az)]).map(|[z_r, z_az]| (z_r, 0.0, z_az))?,
            Some(previous) => {
                let [z_r, z_az, z_ap] = backend.dot([(&*z, &*r), (z, az), (z, ap)])?;
                let beta: f64 = -z_ap / previous;
                (z_r, beta, z_az + beta * z_ap)
            }
        };
        // The step is positive for a definite matrix and preconditioner, of either sign.
        let alpha = z_r / p_ap;
        if !(alpha > 0.0 && alpha.is_finite()) {
            return Ok(Pause::Breakdown);
        }
        curvature = Some(p_ap);
        let squares = backend.cg_step(CgStep { alpha, beta, z, az, p, ap, x, r })?;
        if let Some(pause) = monitor.record(squares.sqrt()) {
            return Ok(pause);
        }
    }
}
