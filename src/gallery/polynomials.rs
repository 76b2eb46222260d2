//! Jacobi polynomials, and the points and quadrature rules that come from them.

use std::f64::consts::PI;

use glam::DVec3;

use super::dual::Dual;
use super::mesh::Shape;

/// `tⁿ Pₙ(x/t)` for the Jacobi polynomial with the weight `(1 - x)^alpha`. In this form the bases
/// of simplices have no singularity at a vertex.
fn jacobi(degree: usize, alpha: usize, x: Dual, t: Dual) -> Dual {
    let alpha = alpha as f64;
    let (mut lower, mut current) = (Dual::ONE, (x * (alpha + 2.0) + t * alpha) * 0.5);
    for n in (2..=degree).map(|n| n as f64) {
        let s = 2.0 * n + alpha;
        let next = (x * (s * (s - 2.0)) + t * (alpha * alpha)) * current * (s - 1.0)
            - t * t * lower * (2.0 * (n + alpha - 1.0) * (n - 1.0) * s);
        (lower, current) = (current, next * (2.0 * n * (n + alpha) * (s - 2.0)).recip());
    }
    if degree == 0 { lower } else { current }
}

/// The orthogonal polynomial with these degrees along the axes: a product of Legendre's on a cube, and
/// Dubiner's on a cube that has collapsed.
pub fn orthogonal(shape: Shape, mode: &[usize; 3], point: DVec3) -> Dual {
    let (x, axes) = (Dual::coordinates(point), || 0..shape.dimension());
    axes().rev().fold(Dual::ONE, |product, axis| {
        let above = axes().rev().filter(|&higher| shape.narrows(axis, higher));
        let length = above.fold(Dual::ONE, |length, higher| length - x[higher]);
        let below = axes().filter(|&lower| shape.narrows(lower, axis));
        let alpha = below.map(|lower| 2 * mode[lower] + 1).sum();
        product * jacobi(mode[axis], alpha, x[axis] * 2.0 - length, length)
    })
}

/// The Legendre polynomial and its derivative.
fn legendre(degree: usize, x: f64) -> (f64, f64) {
    let p = jacobi(degree, 0, Dual::coordinates(DVec3::splat(x))[0], Dual::ONE);
    (p.value, p.gradient.x)
}

/// From the Chebyshev point at `angle`, Newton's method converges within a few steps.
fn newton(angle: f64, step: impl Fn(f64) -> f64) -> f64 {
    (0..10).fold(-angle.cos(), |x, _| x - step(x))
}

/// The Gauss-Lobatto points of a degree on [0, 1], ascending.
pub fn lobatto(degree: usize) -> Vec<f64> {
    // They are the roots of x Pₙ - Pₙ₋₁, whose derivative is (n + 1) Pₙ.
    let step = |x| {
        let (value, lower) = (legendre(degree, x).0, legendre(degree - 1, x).0);
        (x * value - lower) / ((degree + 1) as f64 * value)
    };
    (0..=degree).map(|k| 0.5 * (1.0 + newton(PI * k as f64 / degree as f64, step))).collect()
}

/// The points and weights of a Gauss rule with `count` points along each axis, on a shape or on its
/// face in the first `dimension` axes.
pub fn quadrature(shape: Shape, dimension: usize, count: usize) -> Vec<(DVec3, f64)> {
    let gauss = |k| {
        let x = newton(PI * (k as f64 + 0.75) / (count as f64 + 0.5), |x| {
            legendre(count, x).0 / legendre(count, x).1
        });
        (0.5 * (1.0 + x), ((1.0 - x * x) * legendre(count, x).1.powi(2)).recip())
    };
    let line: Vec<(f64, f64)> = (0..count).map(gauss).collect();
    (0..dimension).fold(vec![(DVec3::ZERO, 1.0)], |rule, axis| {
        let layer = |&(x, weight): &(f64, f64)| {
            let shrink = |lower| if shape.narrows(lower, axis) { 1.0 - x } else { 1.0 };
            let shrink = DVec3::from_array([0, 1, 2].map(shrink));
            let weight = weight * shrink.element_product();
            rule.iter().map(move |&(point, w)| (point * shrink + x * DVec3::AXES[axis], w * weight))
        };
        line.iter().flat_map(layer).collect()
    })
}
