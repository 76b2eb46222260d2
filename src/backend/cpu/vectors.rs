//! Vector updates and inner products. The compiler vectorises these loops for each instruction set.

use std::sync::atomic::{AtomicU64, Ordering};

use pulp::Arch;

use crate::backend::{BATCH, CgStep, LANES, Lane, Pair, stride};
use crate::parallel::sum_stretches;
use crate::real::{Real, vectorised};

/// The largest magnitude. As integers, magnitudes keep their order, and NaN is above all.
pub fn largest(arch: Arch, x: &[f64]) -> f64 {
    let all = AtomicU64::new(0);
    sum_stretches::<f64, 0, 0>(x.len(), [], |range, []| {
        let most = vectorised(
            arch,
            #[inline(always)]
            || x[range].iter().fold(0, |most, entry| (entry.abs().to_bits() as i64).max(most)),
        );
        all.fetch_max(most as u64, Ordering::Relaxed);
        []
    });
    f64::from_bits(all.into_inner())
}

/// `y[i] = alpha x[order[i]] scale`. The product of the two factors might overflow.
pub fn gather<S: Real, T: Real>(
    arch: Arch,
    [alpha, scale]: [f64; 2],
    order: Option<&[u32]>,
    x: &[S],
    y: &mut [T],
) {
    let set = |(y, x): (&mut T, &S)| *y = T::from_f64(alpha * x.to_f64() * scale);
    sum_stretches(y.len(), [y], |range, [y]| {
        vectorised(
            arch,
            #[inline(always)]
            || match order {
                Some(order) if order.len() < x.len() => {
                    let (order, x) = (&order[range.start / LANES..], x.as_chunks::<LANES>().0);
                    for (y, &i) in y.as_chunks_mut::<LANES>().0.iter_mut().zip(order) {
                        y.iter_mut().zip(&x[i as usize]).for_each(set);
                    }
                }
                Some(order) => {
                    y.iter_mut().zip(order[range].iter().map(|&i| &x[i as usize])).for_each(set)
                }
                None => y.iter_mut().zip(&x[range]).for_each(set),
            },
        );
        []
    });
}

pub fn copy_lane(alpha: f64, (x, from): Lane<&[f64]>, (y, to): Lane<&mut [f64]>) {
    sum_stretches(y.len(), [y], |range, [y]| {
        let source = x[range.start / stride(to) * stride(from) + from.unwrap_or(0)..]
            .iter()
            .step_by(stride(from));
        y[to.unwrap_or(0)..]
            .iter_mut()
            .step_by(stride(to))
            .zip(source)
            .for_each(|(y, x)| *y = alpha * x);
        []
    });
}

/// A stretch of `y` stays in the cache while the terms are added to it one by one.
pub fn combine<T: Real>(arch: Arch, keep: f64, y: &mut [T], terms: &[(f64, &Vec<T>)]) {
    sum_stretches(y.len(), [y], |range, [y]| {
        vectorised(
            arch,
            #[inline(always)]
            || {
                scale(keep, y);
                for &(weight, x) in terms {
                    add(T::from_f64(weight), &x[range.clone()], y);
                }
            },
        );
        []
    });
}

pub fn dots<T: Real>(arch: Arch, pairs: &[Pair<Vec<T>>]) -> [f64; BATCH] {
    sum_stretches::<T, 0, BATCH>(pairs[0].0.len(), [], |range, []| {
        let mut sums = [0.0; BATCH];
        for (sum, (x, y)) in sums.iter_mut().zip(pairs) {
            *sum = vectorised(
                arch,
                #[inline(always)]
                || dot(&x[range.clone()], &y[range.clone()]),
            );
        }
        sums
    })
}

pub fn cg_step<T: Real>(arch: Arch, step: CgStep<Vec<T>>) -> f64 {
    let CgStep { alpha, beta, z, az, p, ap, x, r } = step;
    let [squares] =
        sum_stretches(z.len(), [p, ap, x, r].map(Vec::as_mut_slice), |range, [p, ap, x, r]| {
            vectorised(
                arch,
                #[inline(always)]
                || {
                    advance(beta, &z[range.clone()], p, alpha, x);
                    advance(beta, &az[range], ap, -alpha, r);
                    [dot(r, r)]
                },
            )
        });
    squares
}

/// `direction = new + beta direction`, `position += alpha direction`.
#[inline(always)]
fn advance<T: Real>(beta: f64, new: &[T], direction: &mut [T], alpha: f64, position: &mut [T]) {
    if beta == 0.0 {
        direction.fill(T::ZERO);
    }
    let (alpha, beta) = (T::from_f64(alpha), T::from_f64(beta));
    for ((direction, position), &new) in direction.iter_mut().zip(position).zip(new) {
        *direction = new + beta * *direction;
        *position += alpha * *direction;
    }
}

#[inline(always)]
fn scale<T: Real>(factor: f64, y: &mut [T]) {
    if factor == 0.0 {
        y.fill(T::ZERO);
    } else if factor != 1.0 {
        y.iter_mut().for_each(|y| *y = T::from_f64(factor) * *y);
    }
}

#[inline(always)]
fn add<T: Real>(weight: T, x: &[T], y: &mut [T]) {
    y.iter_mut().zip(x).for_each(|(y, &x)| *y += weight * x);
}

#[inline(always)]
fn dot<T: Real>(x: &[T], y: &[T]) -> f64 {
    const CHAINS: usize = 16;
    let ((x, last_x), (y, last_y)) = (x.as_chunks::<CHAINS>(), y.as_chunks::<CHAINS>());
    let mut sums = [0.0; CHAINS];
    for (x, y) in x.iter().zip(y) {
        for k in 0..CHAINS {
            sums[k] += x[k].to_f64() * y[k].to_f64();
        }
    }
    let rest = last_x.iter().zip(last_y).map(|(x, y)| x.to_f64() * y.to_f64());
    sums.into_iter().chain(rest).sum()
}
