//! Matrices as the CPU backend holds them, and the product of one block row with a vector.

use std::sync::Arc;

use bytemuck::{Pod, Zeroable};
use pulp::Simd;

use super::panel::{Inputs, LOOKAHEAD, multiply_panel};
use super::tiled::Tiled;
use super::view::View;
use crate::matrix::{Jagged, Matrix, Partition, Pattern};
use crate::parallel::tabulate;
use crate::real::{Real, Values, prefetch};

/// A matrix in one of its forms. In `f64` it shares the values of the host matrix.
#[derive(Clone)]
pub enum CpuMatrix<T> {
    Panels(Arc<Panels<T>>),
    Tiled(Arc<Tiled<T>>),
    Transposed(Arc<Transposed<T>>),
    Scalar(Arc<Scalar<T>>),
}

pub struct Panels<T> {
    pattern: Arc<Pattern>,
    runs: Jagged<u32>,
    /// Where blocks repeat, the start of each run's columns among the values.
    places: Option<Vec<u32>>,
    values: Arc<Vec<T>>,
}

pub struct Transposed<T> {
    original: Arc<Panels<T>>,
    pub places: Jagged<Place>,
    work: Vec<usize>,
}

/// The rows of a block, and where its values start.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Place {
    pub first_row: u32,
    pub height: u32,
    pub start: usize,
}

pub struct Scalar<T> {
    pub rows: Arc<Partition>,
    pub columns: Arc<Jagged<u32>>,
    pub values: Arc<Vec<T>>,
    /// The entries before each block row, unless those are points.
    work: Option<Vec<usize>>,
}

/// The way that a task goes through the block rows.
#[derive(Clone, Copy)]
pub enum Heading {
    Down,
    Up,
}

impl<T: Real> CpuMatrix<T> {
    pub fn new(host: &Matrix) -> Self {
        if let Values::Tiled(tiles) = &host.values {
            let (pattern, values) = (host.pattern.clone(), T::share(&tiles.values));
            return Self::Tiled(Arc::new(Tiled { pattern, tiles: tiles.clone(), values }));
        }
        let Some(columns) = host.columns.clone() else {
            return Self::Panels(Arc::new(Panels::new(host)));
        };
        let (rows, values) = (host.pattern.rows.clone(), T::share(&host.values));
        let starts = rows.starts().iter().map(|&row| columns.starts[row as usize]);
        let work = (!host.has_points()).then(|| starts.collect());
        Self::Scalar(Arc::new(Scalar { rows, columns, values, work }))
    }

    pub fn transpose(&self, host: &Matrix) -> crate::Result<Self> {
        let Self::Panels(original) = self else {
            return Ok(Self::new(&host.transposed()?));
        };
        let (pattern, Jagged { starts, items }) =
            (&*host.pattern, host.pattern.blocks.occurrences(host.pattern.columns.count()));
        let place = |at: usize| {
            let (row, position) = (items[at].list() as usize, items[at].position());
            let start = host.block_start(row, position, pattern.first_column(row, position));
            Place {
                first_row: pattern.rows.starts()[row],
                height: pattern.rows.size(row) as u32,
                start,
            }
        };
        let places = Jagged { starts, items: tabulate(items.len(), place) };
        let block_size = host.pattern.entries() / places.items.len().max(1);
        let work = places.starts.iter().map(|blocks| blocks * block_size).collect();
        Ok(Self::Transposed(Arc::new(Transposed { original: original.clone(), places, work })))
    }

    pub fn partition(&self) -> &Partition {
        match self {
            Self::Panels(matrix) => matrix.partition(),
            Self::Tiled(matrix) => matrix.partition(),
            Self::Transposed(matrix) => matrix.partition(),
            Self::Scalar(matrix) => matrix.partition(),
        }
    }

    /// The entries before each block row, and after the last.
    pub fn work(&self) -> &[usize] {
        match self {
            Self::Panels(matrix) => &matrix.pattern.panel_starts,
            Self::Tiled(matrix) => &matrix.pattern.panel_starts,
            Self::Transposed(matrix) => &matrix.work,
            Self::Scalar(matrix) => matrix.work.as_ref().unwrap_or(&matrix.columns.starts),
        }
    }

    /// Sets `sums` to one block of a block-diagonal matrix times `x`, which is as long.
    #[inline(always)]
    pub fn multiply_diagonal<S: Simd, const HEIGHT: usize>(
        &self,
        simd: S,
        row: usize,
        heading: Heading,
        x: &[T],
        sums: &mut [T],
    ) {
        match self {
            Self::Panels(matrix) => {
                let (run_width, ahead) = (x.len(), matrix.ahead(row, heading));
                let inputs = Inputs { x: View::of(x), runs: &[0], run_width, places: &[], ahead };
                multiply_panel::<S, T, HEIGHT>(simd, matrix.first_block(row), inputs, sums);
            }
            Self::Scalar(points) => sums[0] = points.values[row] * x[0],
            _ => unreachable!("a smoother's inverse is in panels or in points"),
        }
    }

    pub fn bytes(host: &Matrix) -> usize {
        let pattern = &host.pattern;
        if let Values::Tiled(tiles) = &host.values {
            let indices = pattern.blocks.items.len() + tiles.numbers.as_ref().map_or(0, Vec::len);
            return tiles.count() * tiles.slot.values * size_of::<T>()
                + size_of_val(&tiles.indices[..])
                + indices * size_of::<u32>()
                + 2 * pattern.rows.count() * size_of::<usize>();
        }
        let (words, indices) = match host.columns {
            None => (3 * pattern.rows.count(), pattern.blocks.items.len() + pattern.run_count()),
            Some(_) if host.has_points() => (host.rows(), host.rows() + host.nonzeros()),
            Some(_) => (host.rows() + pattern.rows.count(), host.nonzeros()),
        };
        let (values, indices) = match host.repeats() {
            Some(repeats) => {
                (repeats.distinct.nonzeros(), indices + repeats.numbers.len() + pattern.run_count())
            }
            None => (host.nonzeros(), indices),
        };
        values * size_of::<T>() + indices * size_of::<u32>() + words * size_of::<usize>()
    }

    pub fn transpose_bytes(host: &Matrix) -> usize {
        match host.columns {
            None => {
                host.pattern.blocks.items.len() * size_of::<Place>()
                    + 2 * host.pattern.columns.count() * size_of::<usize>()
            }
            Some(_) => Self::bytes(host),
        }
    }
}

/// A matrix that is multiplied one block row at a time.
pub trait BlockRows<T>: Sync {
    /// Whether the product runs down dense columns, and so gains from knowing their height.
    const DENSE: bool = false;

    /// Whether a pass over it may have an inverse.
    const SWEEPS: bool = true;

    /// The block rows.
    fn partition(&self) -> &Partition;

    /// Sets `sums` to a block row times `x`. `HEIGHT` is that of the block row, or zero.
    fn multiply<S: Simd, const HEIGHT: usize>(
        &self,
        simd: S,
        row: usize,
        heading: Heading,
        x: View<T>,
        sums: &mut [T],
    );
}

impl<T: Real> BlockRows<T> for Panels<T> {
    const DENSE: bool = true;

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
        let (values, inputs) = self.inputs(row, heading, x);
        multiply_panel::<S, T, HEIGHT>(simd, values, inputs, sums);
    }
}

impl<T: Real> Panels<T> {
    pub fn new(host @ Matrix { pattern, .. }: &Matrix) -> Self {
        let places = host.repeats().map(|repeats| {
            let list = |(): &mut (), row: usize, list: &mut Vec<u32>| {
                let step = pattern.run_width() * pattern.rows.size(row);
                for at in pattern.blocks.range(row) {
                    list.extend(repeats.range(at).step_by(step).map(|start| start as u32));
                }
            };
            Jagged::build(pattern.rows.count(), || (), list).items
        });
        Self {
            runs: pattern.runs(),
            places,
            pattern: pattern.clone(),
            values: T::share(host.stored_values()),
        }
    }

    /// The values from the panel of a block row on, or all if blocks repeat; and what its columns stand for.
    #[inline(always)]
    pub fn inputs<'a, X>(
        &'a self,
        row: usize,
        heading: Heading,
        x: View<'a, X>,
    ) -> (&'a [T], Inputs<'a, X>) {
        let (run_width, runs, ahead) =
            (self.pattern.run_width(), self.runs.range(row), self.ahead(row, heading));
        let (values, places) = match &self.places {
            Some(places) => (&self.values[..], &places[runs.clone()]),
            None => (&self.values[self.pattern.panel_starts[row]..], &[][..]),
        };
        (values, Inputs { x, runs: &self.runs.items[runs], run_width, places, ahead })
    }

    #[inline]
    pub fn has_blocks(&self, row: usize) -> bool {
        !self.runs.range(row).is_empty()
    }

    /// A panel is read from its front either way, so on the way up all of it must be skipped.
    #[inline(always)]
    pub fn ahead(&self, row: usize, heading: Heading) -> isize {
        match heading {
            _ if self.places.is_some() => 0,
            Heading::Down => LOOKAHEAD as isize,
            Heading::Up => {
                -(LOOKAHEAD.max(self.pattern.panel_range(row).len() * size_of::<T>()) as isize)
            }
        }
    }

    #[inline(always)]
    pub fn first_block(&self, row: usize) -> &[T] {
        let start = match &self.places {
            Some(places) => places[self.runs.starts[row]] as usize,
            None => self.pattern.panel_starts[row],
        };
        &self.values[start..]
    }
}

impl<T> Transposed<T> {
    pub fn values(&self) -> &[T] {
        &self.original.values
    }
}

impl<T: Real> BlockRows<T> for Transposed<T> {
    const SWEEPS: bool = false;

    fn partition(&self) -> &Partition {
        &self.original.pattern.columns
    }

    #[inline(always)]
    fn multiply<S: Simd, const HEIGHT: usize>(
        &self,
        simd: S,
        row: usize,
        _: Heading,
        x: View<T>,
        sums: &mut [T],
    ) {
        const AHEAD: usize = 24;
        let Panels { values, places, .. } = &*self.original;
        if places.is_none() {
            // The blocks of a column lie far apart, in no pattern that the hardware could follow.
            for place in self
                .places
                .items
                .iter()
                .skip(self.places.starts[row] + AHEAD)
                .take(self.places[row].len())
            {
                prefetch(values.as_ptr().wrapping_add(place.start), place.height as usize);
            }
        }
        for (column, sum) in sums.iter_mut().enumerate() {
            let (mut lanes, mut parts) = (T::splat(simd, T::ZERO), [T::ZERO; 4]);
            for &Place { first_row, height, start } in &self.places[row] {
                let (height, step) = (height as usize, T::lanes::<S>());
                let (entries, x) =
                    (&values[start + column * height..][..height], x.part(first_row, height));
                let (entries, x) = (entries.chunks_exact(step), x.chunks_exact(step));
                add_terms(&mut parts, entries.remainder(), x.remainder());
                for (entries, x) in entries.zip(x) {
                    lanes = T::multiply_add(
                        simd,
                        T::load::<S, 1>(entries)[0],
                        T::load::<S, 1>(x)[0],
                        lanes,
                    );
                }
            }
            *sum = bytemuck::cast_slice(&[lanes])
                .iter()
                .fold(total(parts), |sum, &lane: &T| sum + lane);
        }
    }
}

impl<T: Real> BlockRows<T> for Scalar<T> {
    fn partition(&self) -> &Partition {
        &self.rows
    }

    #[inline(always)]
    fn multiply<S: Simd, const HEIGHT: usize>(
        &self,
        _: S,
        row: usize,
        heading: Heading,
        x: View<T>,
        sums: &mut [T],
    ) {
        let starts = &self.columns.starts[self.rows.start(row)..][..=sums.len()];
        let all = starts[0]..starts[sums.len()];
        let (mut values, mut columns) = (&self.values[all.clone()], &self.columns.items[all]);
        let ahead = match heading {
            Heading::Down => ENTRIES_AHEAD as isize,
            Heading::Up => -(ENTRIES_AHEAD.max(values.len()) as isize),
        };
        for (sum, ends) in sums.iter_mut().zip(starts.windows(2)) {
            let (row_values, row_columns);
            ((row_values, values), (row_columns, columns)) =
                (values.split_at(ends[1] - ends[0]), columns.split_at(ends[1] - ends[0]));
            let mut parts = [T::ZERO; 4];
            let term = |a: T, column: u32| a * x.entry(column);
            let ((chunks, rest), (chunk_columns, rest_columns)) =
                (row_values.as_chunks::<8>(), row_columns.as_chunks::<8>());
            for (chunk, columns) in chunks.iter().zip(chunk_columns) {
                prefetch(chunk.as_ptr().wrapping_offset(ahead), 1);
                prefetch(columns.as_ptr().wrapping_offset(ahead), 1);
                (0..8).for_each(|k| parts[k % 4] += term(chunk[k], columns[k]));
            }
            prefetch(rest.as_ptr().wrapping_offset(ahead), 1);
            prefetch(rest_columns.as_ptr().wrapping_offset(ahead), 1);
            *sum = rest
                .iter()
                .zip(rest_columns)
                .fold(total(parts), |sum, (&a, &column)| sum + term(a, column));
        }
    }
}

/// How far ahead of their use scalar entries are requested.
const ENTRIES_AHEAD: usize = 256;

/// Adds `values[k] · others[k]` to four chains, so that the additions overlap.
#[inline(always)]
fn add_terms<T: Real>(sums: &mut [T; 4], values: &[T], others: &[T]) {
    let ((values, last_values), (others, last_others)) =
        (values.as_chunks::<4>(), others.as_chunks::<4>());
    for (values, others) in values.iter().zip(others) {
        for k in 0..4 {
            sums[k] += values[k] * others[k];
        }
    }
    for (&value, &other) in last_values.iter().zip(last_others) {
        sums[0] += value * other;
    }
}

#[inline(always)]
fn total<T: Real>(sums: [T; 4]) -> T {
    (sums[0] + sums[2]) + (sums[1] + sums[3])
}

#[cfg(test)]
mod tests {
    use faer::Mat;

    use super::*;
    use crate::random::Seed;
    use crate::testing::*;

    fn check<T: Real>(simd: impl Simd) {
        let sizes: Vec<usize> = (1..=140).rev().step_by(3).chain([1]).collect();
        let host = random_blocks(&sizes, &[3, 1, 2], 2, Seed(1));
        let x = [1.0, -2.0, 0.5, 3.0, 4.0, -1.0];
        let (matrix, mut y) = (CpuMatrix::<T>::new(&host), vec![T::ZERO; host.rows()]);
        let (CpuMatrix::Panels(matrix), own_x) = (matrix, x.map(T::from_f64)) else { panic!() };
        for row in 0..sizes.len() {
            let sums = &mut y[host.pattern.rows.range(row)];
            matrix.multiply::<_, 0>(simd, row, Heading::Down, View::of(&own_x), sums);
        }
        let expected = host.to_dense() * Mat::from_fn(6, 1, |i, _| x[i]);
        assert_close(
            Mat::from_fn(y.len(), 1, |i, _| y[i].to_f64()).as_ref(),
            expected.as_ref(),
            1e-6,
            simd,
        );
    }

    /// Emulated registers as wide as NEON's and AVX-512's, and the fallback without SIMD.
    #[test]
    fn panels_multiply_at_every_register_width() {
        check::<f64>(pulp::Scalar);
        check::<f64>(pulp::Scalar128b);
        check::<f32>(pulp::Scalar128b);
        check::<f64>(pulp::Scalar512b);
        check::<f32>(pulp::Scalar512b);
    }
}
