//! Matrices as the CPU backend holds them, and the product of one block row with a vector.

use std::sync::Arc;

use pulp::Simd;

use super::panel::{Inputs, multiply_panel};
use crate::matrix::{BlockPlace, Entries, Lists, Matrix, Partition, Pattern};
use crate::real::Real;

/// A matrix in one of its forms. In `f64` it shares the values of the host matrix.
#[derive(Clone)]
pub enum CpuMatrix<T> {
    Panels(Arc<Panels<T>>),
    Transposed(Arc<Transposed<T>>),
    Scalar(Arc<Scalar<T>>),
}

pub struct Panels<T> {
    pattern: Arc<Pattern>,
    runs: Lists<u32>,
    values: Arc<Vec<T>>,
}

pub struct Transposed<T> {
    original: Arc<Panels<T>>,
    places: Lists<BlockPlace>,
    work: Vec<usize>,
}

pub struct Scalar<T> {
    rows: Arc<Partition>,
    columns: Arc<Lists<u32>>,
    values: Arc<Vec<T>>,
    work: Vec<usize>,
}

impl<T: Real> CpuMatrix<T> {
    pub fn new(host: &Matrix) -> Self {
        let pattern = host.pattern.clone();
        match &host.entries {
            Entries::Panels(values) => {
                let (runs, values) = (pattern.runs(), T::share(values));
                Self::Panels(Arc::new(Panels { pattern, runs, values }))
            }
            Entries::Scalar(matrix) => {
                let (rows, columns) = (pattern.rows.clone(), matrix.columns.clone());
                let work = rows.starts().iter().map(|&row| columns.starts[row as usize]).collect();
                Self::Scalar(Arc::new(Scalar {
                    rows,
                    columns,
                    values: T::share(&matrix.values),
                    work,
                }))
            }
        }
    }

    pub fn transpose(&self, host: &Matrix) -> Self {
        let Self::Panels(original) = self else { return Self::new(&host.transposed()) };
        let places = host.pattern.by_column();
        let block_size = host.pattern.entries() / places.items.len();
        let work = places.starts.iter().map(|blocks| blocks * block_size).collect();
        Self::Transposed(Arc::new(Transposed { original: original.clone(), places, work }))
    }

    pub fn panels(&self) -> &Panels<T> {
        match self {
            Self::Panels(panels) => panels,
            _ => unreachable!("block inverses are stored as panels"),
        }
    }

    pub fn bytes(host: &Matrix) -> usize {
        let pattern = &host.pattern;
        let (words, indices) = match host.entries {
            Entries::Panels(_) => {
                (3 * pattern.rows.count(), pattern.blocks.items.len() + pattern.run_count())
            }
            Entries::Scalar(_) => (host.rows() + pattern.rows.count(), host.nonzeros()),
        };
        host.nonzeros() * size_of::<T>() + indices * size_of::<u32>() + words * size_of::<usize>()
    }

    pub fn transpose_bytes(host: &Matrix) -> usize {
        match host.entries {
            Entries::Panels(_) => {
                host.pattern.blocks.items.len() * size_of::<BlockPlace>()
                    + 2 * host.pattern.columns.count() * size_of::<usize>()
            }
            Entries::Scalar(_) => Self::bytes(host),
        }
    }
}

/// A matrix that is multiplied one block row at a time.
pub trait BlockRows<T>: Sync {
    /// Whether the product runs down dense columns, and so gains from knowing their height.
    const DENSE: bool = false;

    /// The block rows.
    fn partition(&self) -> &Partition;

    /// The entries before each block row, and after the last.
    fn work(&self) -> &[usize];

    /// Sets `sums` to a block row times `x`.
    fn multiply<S: Simd>(&self, simd: S, row: usize, x: &[T], sums: &mut [T]);
}

impl<T: Real> BlockRows<T> for Panels<T> {
    const DENSE: bool = true;

    fn partition(&self) -> &Partition {
        &self.pattern.rows
    }

    fn work(&self) -> &[usize] {
        &self.pattern.panel_starts
    }

    #[inline(always)]
    fn multiply<S: Simd>(&self, simd: S, row: usize, x: &[T], sums: &mut [T]) {
        let inputs = Inputs { x, runs: &self.runs[row], run_width: self.pattern.run_width() };
        multiply_panel(simd, self.panel(row), inputs, sums);
    }
}

impl<T: Real> Panels<T> {
    /// Sets `sums` to the one block of a block row times `x`, which is as long as that is wide.
    #[inline(always)]
    pub fn multiply_block<S: Simd>(&self, simd: S, row: usize, x: &[T], sums: &mut [T]) {
        multiply_panel(simd, self.panel(row), Inputs { x, runs: &[0], run_width: x.len() }, sums);
    }

    #[inline(always)]
    fn panel(&self, row: usize) -> &[T] {
        &self.values[self.pattern.panel_starts[row]..]
    }
}

impl<T: Real> BlockRows<T> for Transposed<T> {
    fn partition(&self) -> &Partition {
        &self.original.pattern.columns
    }

    fn work(&self) -> &[usize] {
        &self.work
    }

    #[inline(always)]
    fn multiply<S: Simd>(&self, _: S, row: usize, x: &[T], sums: &mut [T]) {
        sums.fill(T::ZERO);
        for place in &self.places[row] {
            let x = &x[self.original.pattern.rows.range(place.panel as usize)];
            let block =
                &self.original.panel(place.panel as usize)[place.first_column as usize * x.len()..];
            for (sum, column) in sums.iter_mut().zip(block.chunks_exact(x.len())) {
                *sum += sum_of_terms(column, x, |a, x| a * x);
            }
        }
    }
}

impl<T: Real> BlockRows<T> for Scalar<T> {
    fn partition(&self) -> &Partition {
        &self.rows
    }

    fn work(&self) -> &[usize] {
        &self.work
    }

    #[inline(always)]
    fn multiply<S: Simd>(&self, _: S, row: usize, x: &[T], sums: &mut [T]) {
        for (sum, row) in sums.iter_mut().zip(self.rows.range(row)) {
            let values = &self.values[self.columns.range(row)];
            *sum = sum_of_terms(values, &self.columns[row], |a, column| a * x[column as usize]);
        }
    }
}

/// `Σ term(values[k], others[k])`, in four chains so that the additions overlap.
#[inline(always)]
fn sum_of_terms<T: Real, U: Copy>(values: &[T], others: &[U], term: impl Fn(T, U) -> T) -> T {
    let ((values, last_values), (others, last_others)) =
        (values.as_chunks::<4>(), others.as_chunks::<4>());
    let mut sums = [T::ZERO; 4];
    for (values, others) in values.iter().zip(others) {
        for k in 0..4 {
            sums[k] += term(values[k], others[k]);
        }
    }
    for (&value, &other) in last_values.iter().zip(last_others) {
        sums[0] += term(value, other);
    }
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
        for row in 0..sizes.len() {
            matrix.panels().multiply(
                simd,
                row,
                &x.map(T::from_f64),
                &mut y[host.pattern.rows.range(row)],
            );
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
