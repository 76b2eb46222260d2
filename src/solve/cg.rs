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
//!
//! With rounded products, `r` is replaced by the true residual as it falls, and `p` is kept
//! (Sleijpen and van der Vorst, 1996).

use super::monitor::{Monitor, Pause};
use super::system::{Products, System, Vector};
use crate::Result;
use crate::backend::{Addend, Backend, CgStep};

/// Rounded products are given up if the true `r·r` is this many times the updated one.
const MAX_DRIFT: f64 = 100.0;

/// Improves `x`, whose residual is `r`.
pub fn run<B: Backend>(
    system: &mut System<B>,
    [z, az, p, ap]: &mut [Vector<B>; 4],
    b: &Vector<B>,
    [x, r, best]: [&mut Vector<B>; 3],
    monitor: &mut Monitor,
) -> Result<Pause> {
    let backend = system.backend;
    let mut curvature = None;
    // The largest `r·r` since `r` was last replaced, and the updated `r·r` that was just replaced.
    let (mut largest, mut believed) = (0.0, None);
    loop {
        system.step(r, z, az)?;
        let (pairs, mut sums) = ([(&*z, &*r), (z, az), (z, ap), (r, r)], [0.0; 4]);
        let count = 2 + usize::from(curvature.is_some()) + usize::from(believed.is_some());
        backend.dots(pairs.into_iter().take(count), &mut sums[..count])?;
        let [z_r, z_az, z_ap, r_r] = sums;
        if believed.take().is_some_and(|updated: f64| r_r > MAX_DRIFT * updated) {
            log::debug!("rounded products are too coarse for this matrix");
            system.products = Products::Exact;
            return Ok(Pause::Restart);
        }
        let beta = curvature.map_or(0.0, |previous: f64| -z_ap / previous);
        let p_ap = z_az + beta * z_ap;
        // The step is positive for a definite matrix and preconditioner, of either sign.
        let alpha = z_r / p_ap;
        if !(alpha > 0.0 && alpha.is_finite()) {
            return Ok(Pause::Breakdown);
        }
        curvature = Some(p_ap);
        let squares = backend.cg_step(CgStep { alpha, beta, z, az, p, ap, x, r })?;
        let pause = monitor.record(squares.sqrt());
        if monitor.has_left_its_least() {
            backend.combine(0.0, best, [(1.0, &*x), (-alpha, &*p)])?;
        }
        if let Some(pause) = pause {
            return Ok(pause);
        }
        largest = squares.max(largest);
        if system.has_drifted((squares / largest).sqrt()) {
            system.multiply_nearly(-1.0, x, Addend::Vector(b), r)?;
            (largest, believed) = (squares, Some(squares));
        }
    }
}
