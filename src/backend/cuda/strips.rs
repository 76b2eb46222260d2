//! Writes a block matrix in the device's layout, which kernels/strips.cuh describes.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use crate::matrix::{Jagged, Pattern};
use crate::parallel::{Tasks, coarse_grain, zeros};
use crate::real::Real;

/// The bytes that the device fetches as one.
const SECTOR: usize = 32;

/// `Panel` of strips.cuh.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Panel {
    pub first_value: u64,
    pub first_run: u64,
    first_row: u32,
    height: u32,
    width: u32,
    padding: u32,
}

/// Where each panel's values start, and where the last one's end.
pub fn value_starts<T>(pattern: &Pattern) -> Vec<usize> {
    let mut starts = vec![0];
    for row in 0..pattern.rows.count() {
        let width = pattern.width(row);
        let length: usize =
            strips(pattern.rows.size(row)).map(|rows| padded::<T>(rows.len() * width)).sum();
        starts.push(starts[row] + length);
    }
    starts
}

/// The descriptors of the panels, and their values.
pub fn pack<T: Real>(pattern: &Pattern, runs: &Jagged<u32>, values: &[T]) -> (Vec<Panel>, Vec<T>) {
    let starts = value_starts::<T>(pattern);
    let describe = |row| Panel {
        first_value: starts[row] as u64,
        first_run: runs.starts[row] as u64,
        first_row: pattern.rows.start(row) as u32,
        height: pattern.rows.size(row) as u32,
        width: pattern.width(row) as u32,
        padding: 0,
    };
    let mut packed = zeros(starts[pattern.rows.count()]);
    let tasks =
        Tasks { work: &starts, grain: coarse_grain(packed.len()), start: |row| starts[row] };
    tasks.run(&mut packed, |rows, mut rest| {
        for row in rows {
            let (panel, height) = (&values[pattern.panel_range(row)], pattern.rows.size(row));
            for rows in strips(height) {
                let strip;
                (strip, rest) = rest.split_at_mut(padded::<T>(rows.len() * pattern.width(row)));
                for (target, column) in strip.chunks_mut(rows.len()).zip(panel.chunks(height)) {
                    target.copy_from_slice(&column[rows.clone()]);
                }
            }
        }
    });
    ((0..pattern.rows.count()).map(describe).collect(), packed)
}

/// The rows of each strip of a panel: the largest power of two that is left, up to a warp.
fn strips(height: usize) -> impl Iterator<Item = Range<usize>> {
    let from =
        move |first: usize| Some(first..first + (1 << (height - first).min(32).checked_ilog2()?));
    std::iter::successors(from(0), move |rows| from(rows.end))
}

fn padded<T>(entries: usize) -> usize {
    entries.next_multiple_of(SECTOR / size_of::<T>())
}
