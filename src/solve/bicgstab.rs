//! BiCGStab (van der Vorst, 1992), preconditioned on the right.
//!
//! ```text
//! v = A M p,   α = ρ / r̂·v,   s = r - αv
//! t = A M s,   ω = t·s / t·t,   x += αMp + ωMs,   r = s - ωt
//! ρ' = r̂·r,    p ← r + (ρ'/ρ)(α/ω)(p - ωv)
//! ```
//!
//! `ρ'` and `‖r‖` follow from inner products with `s` and `t`, so a step, which applies the cycle
//! and `A` twice, needs two reductions.

use super::monitor::{Monitor, Pause};
use super::system::{System, Vector};
use crate::Result;
use crate::backend::Backend;

/// Improves `x`, whose residual `r` has this `norm`.
pub fn run<B: Backend>(
    system: &mut System<B>,
    [shadow, p, mp, v, ms, t]: &mut [Vector<B>; 6],
    [x, r, best]: [&mut Vector<B>; 3],
    norm: f64,
    monitor: &mut Monitor,
) -> Result<Pause> {
    let backend = system.backend;
    backend.combine(0.0, shadow, [(1.0, &*r)])?;
    backend.combine(0.0, p, [(1.0, &*r)])?;
    let (mut rho, mut trouble) = (norm * norm, Pause::Breakdown);
    loop {
        system.step(p, mp, v)?;
        let [shadow_v] = backend.dot([(&*shadow, &*v)])?;
        let alpha = rho / shadow_v;
        if !alpha.is_normal() {
            return Ok(trouble);
        }
        let s = &mut *r;
        backend.combine(1.0, s, [(-alpha, &*v)])?;
        system.step(s, ms, t)?;
        let [t_s, t_t, s_s, shadow_s, shadow_t] =
            backend.dot([(&*t, &*s), (t, t), (s, s), (shadow, s), (shadow, t)])?;
        let omega = if t_t > 0.0 { t_s / t_t } else { 0.0 };
        backend.combine(1.0, x, [(alpha, &*mp), (omega, &*ms)])?;
        backend.combine(1.0, r, [(-omega, &*t)])?;
        let estimate = (s_s - omega * t_s).abs().sqrt();
        let drifted = system.has_drifted(estimate / norm);
        let pause = monitor.record(estimate);
        if monitor.has_left_its_least() {
            backend.combine(0.0, best, [(1.0, &*x), (-alpha, &*mp), (-omega, &*ms)])?;
        }
        if let Some(pause) = pause.or(drifted.then_some(Pause::Restart)) {
            return Ok(pause);
        }
        // After a step, a new shadow vector is the cure for a breakdown.
        trouble = Pause::Restart;
        let next_rho = shadow_s - omega * shadow_t;
        let beta = (next_rho / rho) * (alpha / omega);
        if !beta.is_normal() {
            return Ok(trouble);
        }
        backend.combine(beta, p, [(1.0, &*r), (-beta * omega, &*v)])?;
        rho = next_rho;
    }
}
