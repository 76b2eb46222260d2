//! The product of a block row that is stored in tiles.

use std::sync::Arc;

use pulp::Simd;

use super::panel::LOOKAHEAD;
use super::storage::{BlockRows, Heading};
use super::view::View;
use crate::matrix::{LARGEST_BY_DIAGONALS, Outline, PADDING, Partition, Pattern, Tiles};
use crate::real::{Real, prefetch};

pub struct Tiled<T> {
    pub pattern: Arc<Pattern>,
    pub tiles: Arc<Tiles>,
    pub values: Arc<Vec<T>>,
}

/// A column-major tile, and the entries of a block's `x` that its `columns` stand for.
#[derive(Clone, Copy)]
struct Tile<'a, T> {
    values: &'a [T],
    height: usize,
    columns: &'a [u16],
    x: &'a [T],
    /// From the values in use to those to request, in bytes; zero if they are in the cache.
    ahead: isize,
}

impl<T: Real> BlockRows<T> for Tiled<T> {
    fn partition(&self) -> &Partition {
        &self.pattern.rows
    }

    #[inline(always)]
    fn multiply<S: Simd, const HEIGHT: usize>(
        &self,
        simd: S,
        row: usize,
        heading: Heading,
        x: View<T>,
        sums: &mut [T],
    ) {
        let (blocks, slot) = (&self.pattern.blocks, self.tiles.slot);
        let ahead = match heading {
            _ if self.tiles.numbers.is_some() => 0,
            Heading::Down => LOOKAHEAD as isize,
            Heading::Up => {
                -(LOOKAHEAD.max(blocks[row].len() * slot.values * size_of::<T>()) as isize)
            }
        };
        sums.fill(T::ZERO);
        for at in blocks.range(row) {
            let (Outline { tall_columns, low_columns, low_rows, diagonals }, start) =
                self.tiles.block(at);
            let (x, values) =
                (x.part(blocks.items[at] * slot.size as u32, slot.size), &self.values[start..]);
            if !diagonals.is_empty() {
                add_diagonals(simd, (values, ahead), diagonals, x, sums);
                continue;
            }
            Tile { values, height: slot.size, columns: tall_columns, x, ahead }.multiply(
                simd,
                #[inline(always)]
                |first, parts| {
                    sums[first..].iter_mut().zip(parts).for_each(|(sum, &part)| *sum += part)
                },
            );
            let values = &values[slot.size * tall_columns.len()..];
            Tile { values, height: low_rows.len(), columns: low_columns, x, ahead }.multiply(
                simd,
                #[inline(always)]
                |first, parts| {
                    low_rows[first..]
                        .iter()
                        .zip(parts)
                        .for_each(|(&i, &part)| sums[usize::from(i)] += part)
                },
            );
        }
    }
}

/// Adds the product of a block that is stored by its diagonals.
#[inline(always)]
fn add_diagonals<S: Simd, T: Real>(
    simd: S,
    (values, ahead): (&[T], isize),
    diagonals: &[u16],
    x: &[T],
    sums: &mut [T],
) {
    // With `x` written out twice, no diagonal needs to wrap around.
    let (size, step, mut twice) =
        (x.len(), 2 * T::lanes::<S>(), [T::ZERO; 2 * LARGEST_BY_DIAGONALS + PADDING]);
    twice[..size].copy_from_slice(x);
    twice[size..2 * size].copy_from_slice(x);
    if ahead != 0 {
        prefetch(values.as_ptr().wrapping_byte_offset(ahead), size * diagonals.len());
    }
    for first in (0..size).step_by(step) {
        let mut parts = [T::splat(simd, T::ZERO); 2];
        for (k, &shift) in diagonals.iter().enumerate() {
            let (entries, x) = (
                T::load::<S, 2>(&values[k * size + first..]),
                T::load::<S, 2>(&twice[first + usize::from(shift)..]),
            );
            parts = [
                T::multiply_add(simd, entries[0], x[0], parts[0]),
                T::multiply_add(simd, entries[1], x[1], parts[1]),
            ];
        }
        sums[first..]
            .iter_mut()
            .zip(bytemuck::cast_slice(&parts))
            .for_each(|(sum, &part)| *sum += part);
    }
}

impl<T: Real> Tile<'_, T> {
    /// Calls `emit` with the first row and the sums of one band of rows after the other. The last band may
    /// reach beyond the tile, and those sums mean nothing.
    #[inline(always)]
    fn multiply<S: Simd>(self, simd: S, mut emit: impl FnMut(usize, &[T])) {
        let mut first = 0;
        while first < self.height {
            first += match (self.height - first).div_ceil(T::lanes::<S>()) {
                1 => self.band::<S, 1>(simd, first, &mut emit),
                2 => self.band::<S, 2>(simd, first, &mut emit),
                3 => self.band::<S, 3>(simd, first, &mut emit),
                4..8 => self.band::<S, 4>(simd, first, &mut emit),
                _ => self.band::<S, 8>(simd, first, &mut emit),
            };
        }
    }

    /// Sums the rows that fill `N` registers, and returns their number.
    #[inline(always)]
    fn band<S: Simd, const N: usize>(
        self,
        simd: S,
        first: usize,
        emit: &mut impl FnMut(usize, &[T]),
    ) -> usize {
        let Self { values, height, columns, x, ahead } = self;
        let (zero, rows) = (T::splat(simd, T::ZERO), N * T::lanes::<S>());
        // Two chains of additions hide their latency in few registers.
        let (mut sums, mut others) = ([zero; N], [zero; N]);
        let add = inlined(
            #[inline(always)]
            |sums: &mut [T::Lanes<S>; N], k: usize| {
                let (values, weight) =
                    (&values[k * height + first..], T::splat(simd, x[usize::from(columns[k])]));
                if ahead != 0 {
                    prefetch(values.as_ptr().wrapping_byte_offset(ahead), rows);
                }
                for (sum, values) in sums.iter_mut().zip(T::load::<S, N>(values)) {
                    *sum = T::multiply_add(simd, values, weight, *sum);
                }
            },
        );
        let pairs = if N <= 4 { columns.len() / 2 } else { 0 };
        for pair in 0..pairs {
            add(&mut sums, 2 * pair);
            add(&mut others, 2 * pair + 1);
        }
        for k in 2 * pairs..columns.len() {
            add(&mut sums, k);
        }
        if N <= 4 {
            let one = T::splat(simd, T::from_f64(1.0));
            sums.iter_mut()
                .zip(others)
                .for_each(|(sum, other)| *sum = T::multiply_add(simd, other, one, *sum));
        }
        emit(first, bytemuck::cast_slice(&sums));
        rows
    }
}

/// Only a closure that is an argument can be marked as inlined.
#[inline(always)]
fn inlined<F>(closure: F) -> F {
    closure
}
