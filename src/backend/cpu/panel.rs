//! A dense panel times a vector: the loop in which a solve on the CPU spends its time.

use pulp::Simd;

use super::view::View;
use crate::real::{Real, prefetch};

/// The most registers that hold sums.
const BAND: usize = 8;

/// How far ahead of their use values are requested, in bytes. The hardware's own prefetcher stops
/// at every page boundary.
pub const LOOKAHEAD: usize = 2048;

/// The entries of `x` that the columns of a panel stand for.
#[derive(Clone, Copy)]
pub struct Inputs<'a, T> {
    pub x: View<'a, T>,
    /// The first entry of each run of adjacent ones.
    pub runs: &'a [u32],
    pub run_width: usize,
    /// Where the columns of each run start among the values. With none, they follow each other.
    pub places: &'a [u32],
    /// From the values in use to those to request, in bytes.
    pub ahead: isize,
}

impl<T> Inputs<'_, T> {
    #[inline(always)]
    pub fn start(&self, run: usize, height: usize) -> usize {
        self.places.get(run).map_or(run * self.run_width * height, |&place| place as usize)
    }
}

/// `sums = panel · inputs`, reading the column-major panel once from front to back.
///
/// The register at the foot of a column may reach into the next column, or into the padding after
/// the last; those lanes are dropped.
///
/// `HEIGHT` is that of the panel, or zero if it is not known. Choosing by it in constants keeps the
/// other cases from being compiled for every height.
#[inline(always)]
pub fn multiply_panel<S: Simd, T: Real, const HEIGHT: usize>(
    simd: S,
    panel: &[T],
    inputs: Inputs<T>,
    sums: &mut [T],
) {
    match const { (HEIGHT * size_of::<T>()).div_ceil(size_of::<T::Lanes<S>>()) } {
        1 => in_registers::<S, T, 1>(simd, panel, inputs, sums),
        2 => in_registers::<S, T, 2>(simd, panel, inputs, sums),
        3 => in_registers::<S, T, 3>(simd, panel, inputs, sums),
        _ => match sums.len().div_ceil(T::lanes::<S>()) {
            1 => in_registers::<S, T, 1>(simd, panel, inputs, sums),
            2 => in_registers::<S, T, 2>(simd, panel, inputs, sums),
            3 => in_registers::<S, T, 3>(simd, panel, inputs, sums),
            4 => in_registers::<S, T, 4>(simd, panel, inputs, sums),
            5 => in_registers::<S, T, 5>(simd, panel, inputs, sums),
            6 => in_registers::<S, T, 6>(simd, panel, inputs, sums),
            7 => in_registers::<S, T, 7>(simd, panel, inputs, sums),
            BAND => in_registers::<S, T, BAND>(simd, panel, inputs, sums),
            _ => in_cache(simd, panel, inputs, sums),
        },
    }
}

/// For columns that fill `N` registers.
#[inline(always)]
fn in_registers<S: Simd, T: Real, const N: usize>(
    simd: S,
    panel: &[T],
    inputs: Inputs<T>,
    sums: &mut [T],
) {
    let (run_width, height) = (inputs.run_width, sums.len());
    // The first two arms repeat the last with a width that the compiler may know.
    let totals: [_; N] = if const { N <= 3 } && run_width == height {
        sum_runs(simd, panel, height, Inputs { run_width: height, ..inputs })
    } else if run_width == 1 {
        sum_runs(simd, panel, height, Inputs { run_width: 1, ..inputs })
    } else {
        sum_runs(simd, panel, height, inputs)
    };
    sums.copy_from_slice(&bytemuck::cast_slice(&totals)[..height]);
}

#[inline(always)]
fn sum_runs<S: Simd, T: Real, const N: usize>(
    simd: S,
    panel: &[T],
    height: usize,
    inputs: Inputs<T>,
) -> [T::Lanes<S>; N] {
    let Inputs { x, runs, run_width, ahead, .. } = inputs;
    let (zero, one) = (T::splat(simd, T::ZERO), T::splat(simd, T::from_f64(1.0)));
    let mut totals = [zero; N];
    for (run, &first) in runs.iter().enumerate() {
        let weights = x.part(first, run_width);
        let columns =
            &panel[inputs.start(run, height)..][..(run_width - 1) * height + N * T::lanes::<S>()];
        // In few registers, one chain of dependent additions would be slower than the memory.
        let new_chain = N <= 2 && run_width > 1;
        let mut parts = if new_chain { [zero; N] } else { totals };
        for (k, &weight) in weights.iter().enumerate() {
            let (column, weight) = (&columns[k * height..], T::splat(simd, weight));
            if N > 1 || k % 2 == 0 {
                look_ahead(column, ahead, N * T::lanes::<S>());
            }
            for (part, values) in parts.iter_mut().zip(T::load::<S, N>(column)) {
                *part = T::multiply_add(simd, values, weight, *part);
            }
        }
        for (total, part) in totals.iter_mut().zip(parts) {
            *total = if new_chain { T::multiply_add(simd, part, one, *total) } else { part };
        }
    }
    totals
}

/// For taller columns, whose sums stay in the first-level cache.
#[inline(always)]
fn in_cache<S: Simd, T: Real>(simd: S, values: &[T], inputs: Inputs<T>, sums: &mut [T]) {
    let (height, step) = (sums.len(), 2 * T::lanes::<S>());
    let whole = height / step * step;
    sums.fill(T::ZERO);
    let mut foot = [T::splat(simd, T::ZERO); 2];
    for (run, &first) in inputs.runs.iter().enumerate() {
        let mut panel = &values[inputs.start(run, height)..];
        // Several columns at a time spare most of the loads and stores of the sums.
        let (groups, rest) = inputs.x.part(first, inputs.run_width).as_chunks::<4>();
        for weights in groups {
            panel = add_columns(simd, (panel, inputs.ahead), weights, sums, &mut foot);
        }
        for weights in rest.as_chunks::<1>().0 {
            panel = add_columns(simd, (panel, inputs.ahead), weights, sums, &mut foot);
        }
    }
    sums[whole..].copy_from_slice(&bytemuck::cast_slice(&foot)[..height - whole]);
}

/// Adds the first columns of a panel, and returns the rest. The rows that do not fill a pair of registers
/// go to `foot`.
#[inline(always)]
fn add_columns<'a, S: Simd, T: Real, const COUNT: usize>(
    simd: S,
    (panel, ahead): (&'a [T], isize),
    weights: &[T; COUNT],
    sums: &mut [T],
    foot: &mut [T::Lanes<S>; 2],
) -> &'a [T] {
    let (height, step) = (sums.len(), 2 * T::lanes::<S>());
    let columns = &panel[..(COUNT - 1) * height + height.next_multiple_of(step)];
    let mut splats = [T::splat(simd, T::ZERO); COUNT];
    for k in 0..COUNT {
        splats[k] = T::splat(simd, weights[k]);
    }
    for first in (0..height).step_by(step) {
        let target = sums.get_mut(first..first + step);
        let mut totals = match &target {
            Some(sums) => T::load::<S, 2>(sums),
            None => *foot,
        };
        for (k, &weight) in splats.iter().enumerate() {
            let values = &columns[k * height + first..];
            if ahead != 0 {
                look_ahead(values, ahead, step);
            }
            let [upper, lower] = T::load::<S, 2>(values);
            totals = [
                T::multiply_add(simd, upper, weight, totals[0]),
                T::multiply_add(simd, lower, weight, totals[1]),
            ];
        }
        match target {
            Some(sums) => sums.copy_from_slice(bytemuck::cast_slice(&totals)),
            None => *foot = totals,
        }
    }
    &panel[COUNT * height..]
}

/// Requests the `count` entries that lie `ahead` bytes after the start of `values`.
#[inline(always)]
fn look_ahead<T>(values: &[T], ahead: isize, count: usize) {
    prefetch(values.as_ptr().wrapping_byte_offset(ahead), count);
}
