//! Converts between the host's panels and the device's, which kernels/panels.cuh describes.

use bytemuck::{Pod, Zeroable};

use crate::matrix::Pattern;
use crate::parallel::{fill_stretches, workers, zeros};
use crate::real::Real;

/// A panel starts at a multiple of so many entries, which is a sector of 32 bytes in `f32`. Both
/// precisions can then share their descriptors.
pub const ALIGNMENT: usize = 8;

/// The bytes that a lane loads at once.
pub const PACK_BYTES: usize = 16;

/// `Panel` of panels.cuh.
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
pub fn value_starts(pattern: &Pattern) -> Vec<usize> {
    let lengths = (0..pattern.rows.count()).map(|row| pattern.panel_range(row).len());
    let ends = lengths.scan(0, |end, length| {
        *end += length.next_multiple_of(ALIGNMENT);
        Some(*end)
    });
    [0].into_iter().chain(ends).collect()
}

/// The descriptors of the panels.
pub fn describe(pattern: &Pattern, value_starts: &[usize]) -> Vec<Panel> {
    let (mut runs, run_width) = (0, pattern.run_width() as u32);
    let describe = |row| {
        let width = pattern.width(row) as u32;
        runs += u64::from(width / run_width);
        Panel {
            first_value: value_starts[row] as u64,
            first_run: runs - u64::from(width / run_width),
            first_row: pattern.rows.start(row) as u32,
            height: pattern.rows.size(row) as u32,
            width,
            padding: 0,
        }
    };
    (0..pattern.rows.count()).map(describe).collect()
}

/// The values of all panels, as the device holds them.
pub fn pack<T: Real>(pattern: &Pattern, values: &[T]) -> Vec<T> {
    let starts = value_starts(pattern);
    let mut packed = zeros(starts[pattern.rows.count()]);
    let fill = |(): &mut (), row: usize, target: &mut [T]| {
        let panel = &values[pattern.panel_range(row)];
        for_each_position::<T>(pattern.rows.size(row), panel.len(), |host, device| {
            target[device] = panel[host]
        });
    };
    fill_stretches(&starts, &mut packed, &workers(&|| (), &fill));
    packed
}

/// Writes a panel of this `height` from the device's order into the host's.
pub fn unpack<T: Real>(height: usize, packed: &[T], panel: &mut [f64]) {
    for_each_position::<T>(height, panel.len(), |host, device| {
        panel[host] = packed[device].to_f64()
    });
}

/// Calls `visit` with the position of each entry of a panel on the host and on the device.
#[inline(always)]
fn for_each_position<T>(height: usize, length: usize, mut visit: impl FnMut(usize, usize)) {
    let pack = PACK_BYTES / size_of::<T>();
    let packed = length - length % (pack * height);
    for first in (0..packed).step_by(pack * height) {
        for row in 0..height {
            (0..pack).for_each(|k| visit(first + k * height + row, first + row * pack + k));
        }
    }
    (packed..length).for_each(|position| visit(position, position));
}
