//! The passes over a matrix: a product, a sweep of the smoother, and a substitution.

use std::ops::Range;

use super::storage::{BlockRows, CpuMatrix, Heading};
use super::view::{Shared, View};
use crate::backend::Addend;
use crate::matrix::{Jagged, MAX_BLOCK_SIZE, Matrix, stages};
use crate::parallel::{Tasks, for_each};
use crate::real::Real;
use pulp::{Arch, Simd, WithSimd};

/// The matrix entries of one task: long against a fork, short against a thread's share.
const GRAIN: usize = 1 << 16;

/// A block row whose product with `x` is known.
pub struct Multiplied<'a, T> {
    row: usize,
    heading: Heading,
    unknowns: Range<usize>,
    product: &'a mut [T],
}

/// What an operation makes of the product of each block row with `x`.
pub trait Pass<T>: Sync {
    /// Sets the block row's part of `y`.
    fn finish<S: Simd, const HEIGHT: usize>(&self, simd: S, row: Multiplied<T>, y: &mut [T]);
}

/// `y = alpha A x + addend`.
pub struct Product<'a, T> {
    pub alpha: T,
    pub addend: Addend<'a, Vec<T>>,
}

impl<T: Real> Pass<T> for Product<'_, T> {
    #[inline(always)]
    fn finish<S: Simd, const HEIGHT: usize>(&self, _: S, row: Multiplied<T>, y: &mut [T]) {
        let entries = y.iter_mut().zip(row.product.iter().map(|&sum| self.alpha * sum));
        match self.addend {
            Addend::Zero => entries.for_each(|(y, sum)| *y = sum),
            Addend::Output => entries.for_each(|(y, sum)| *y += sum),
            Addend::Vector(z) => {
                entries.zip(&z[row.unknowns]).for_each(|((y, sum), &z)| *y = sum + z);
            }
        }
    }
}

/// `y = start + ωD⁻¹(b - A x)`. A missing vector is zero, and a missing inverse the identity.
pub struct Sweep<'a, T> {
    pub start: Option<&'a [T]>,
    pub weight: T,
    pub inverse: Option<&'a CpuMatrix<T>>,
    pub b: Option<&'a [T]>,
}

impl<T: Real> Pass<T> for Sweep<'_, T> {
    #[inline(always)]
    fn finish<S: Simd, const HEIGHT: usize>(&self, simd: S, row: Multiplied<T>, y: &mut [T]) {
        let Multiplied { row, heading, unknowns, product } = row;
        if let Some(b) = self.b {
            product.iter_mut().zip(&b[unknowns.clone()]).for_each(|(sum, &b)| *sum = *sum - b);
        }
        match self.inverse {
            Some(inverse) => inverse.multiply_diagonal::<S, HEIGHT>(simd, row, heading, product, y),
            None => y.copy_from_slice(product),
        }
        match self.start {
            Some(x) => y.iter_mut().zip(&x[unknowns]).for_each(|(y, &x)| *y = x - self.weight * *y),
            None => y.iter_mut().for_each(|y| *y = T::ZERO - self.weight * *y),
        }
    }
}

/// The runs of a triangular matrix, and the stages in which they can go at once.
pub struct Schedule {
    runs: Jagged<u32>,
    stages: Jagged<u32>,
}

impl Schedule {
    pub fn new(host: &Matrix, runs: &Jagged<u32>) -> Self {
        Self { runs: runs.clone(), stages: stages(&host.pattern.blocks, runs.iter()) }
    }
}

impl<T: Real> CpuMatrix<T> {
    /// Runs a pass on all threads.
    pub fn run(&self, arch: Arch, pass: &impl Pass<T>, x: &[T], y: &mut [T]) {
        let (x, y) = (View::of(x), &Shared::of(y));
        let tasks = Tasks { work: self.work(), grain: GRAIN, start: |_| 0 };
        // SAFETY: each block row is in one task, and x and y are different vectors.
        tasks.run::<()>(&mut [], |all, _| unsafe {
            self.run_rows(arch, pass, Rows::All(all), x, y)
        });
    }

    /// Runs a pass whose input is its own output.
    ///
    /// # Safety
    ///
    /// The schedule must be that of this matrix.
    pub unsafe fn substitute(&self, arch: Arch, pass: &Sweep<T>, schedule: &Schedule, x: &mut [T]) {
        let x = &Shared::of(x);
        for stage in schedule.stages.iter() {
            // A vector of nothing takes no memory.
            for_each(&mut vec![(); stage.len()], &|position, ()| {
                let rows = Rows::Listed(&schedule.runs[stage[position] as usize]);
                // SAFETY: each block row is in one run. It reads only the unknowns of earlier stages
                // and of the earlier rows of its run, as `stages` has checked.
                unsafe { self.run_rows(arch, pass, rows, x.view(), x) }
            });
        }
    }

    /// # Safety
    ///
    /// No other thread may meanwhile use these rows of `y`, or write what they read of `x`.
    unsafe fn run_rows(
        &self,
        arch: Arch,
        pass: &impl Pass<T>,
        rows: Rows,
        x: View<T>,
        y: &Shared<T>,
    ) {
        match self {
            Self::Panels(own) => arch.dispatch(Task { matrix: &**own, pass, rows, x, y }),
            Self::Transposed(own) => arch.dispatch(Task { matrix: &**own, pass, rows, x, y }),
            Self::Scalar(own) => arch.dispatch(Task { matrix: &**own, pass, rows, x, y }),
        }
    }
}

enum Rows<'a> {
    All(Range<usize>),
    Listed(&'a [u32]),
}

/// Made by [`CpuMatrix::run_rows`] alone.
struct Task<'a, T, M, P> {
    matrix: &'a M,
    pass: &'a P,
    rows: Rows<'a>,
    x: View<'a, T>,
    y: &'a Shared<'a, T>,
}

impl<T: Real, M: BlockRows<T>, P: Pass<T>> WithSimd for Task<'_, T, M, P> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let (positions, listed) = match self.rows {
            Rows::All(ref range) => (range.clone(), None),
            Rows::Listed(rows) => (0..rows.len(), Some(rows)),
        };
        let descends = listed.is_some_and(|rows| rows.first() > rows.last());
        let heading = if descends { Heading::Up } else { Heading::Down };
        let mut buffer = [T::ZERO; MAX_BLOCK_SIZE];
        for position in positions {
            let row = listed.map_or(position, |rows| rows[position] as usize);
            let unknowns = self.matrix.partition().range(row);
            let own = (row, unknowns.start, heading);
            // Short loops cost more than their arithmetic. A constant height unrolls them all.
            if const { M::DENSE && S::F64_LANES > 1 } {
                match unknowns.len() {
                    2 => self.block_row::<S, 2>(simd, own, &mut buffer[..2]),
                    3 => self.block_row::<S, 3>(simd, own, &mut buffer[..3]),
                    4 => self.block_row::<S, 4>(simd, own, &mut buffer[..4]),
                    5 => self.block_row::<S, 5>(simd, own, &mut buffer[..5]),
                    6 => self.block_row::<S, 6>(simd, own, &mut buffer[..6]),
                    7 => self.block_row::<S, 7>(simd, own, &mut buffer[..7]),
                    8 => self.block_row::<S, 8>(simd, own, &mut buffer[..8]),
                    9 => self.block_row::<S, 9>(simd, own, &mut buffer[..9]),
                    10 => self.block_row::<S, 10>(simd, own, &mut buffer[..10]),
                    height => self.block_row::<S, 0>(simd, own, &mut buffer[..height]),
                }
            } else if unknowns.len() == 1 {
                self.block_row::<S, 1>(simd, own, &mut buffer[..1]);
            } else {
                self.block_row::<S, 0>(simd, own, &mut buffer[..unknowns.len()]);
            }
        }
    }
}

impl<T: Real, M: BlockRows<T>, P: Pass<T>> Task<'_, T, M, P> {
    /// `product` is as long as the block row is high, and so is `HEIGHT` unless it is zero.
    #[inline(always)]
    fn block_row<S: Simd, const HEIGHT: usize>(
        &self,
        simd: S,
        (row, first, heading): (usize, usize, Heading),
        product: &mut [T],
    ) {
        let unknowns = first..first + product.len();
        self.matrix.multiply::<S, HEIGHT>(simd, row, heading, self.x, product);
        // SAFETY: the row is this task's, by the promise made to `run_rows`; x is no longer read.
        let y = unsafe { &mut self.y.part(unknowns.clone())[..product.len()] };
        self.pass.finish::<S, HEIGHT>(simd, Multiplied { row, heading, unknowns, product }, y);
    }
}
