//! The passes over a matrix: a product, and a sweep of the smoother.

use std::ops::Range;

use pulp::{Arch, Simd, WithSimd};

use super::storage::{BlockRows, CpuMatrix, Panels};
use crate::backend::Addend;
use crate::matrix::MAX_BLOCK_SIZE;
use crate::parallel::Tasks;
use crate::real::Real;

/// The matrix entries of one task: long against a fork, short against a thread's share.
const GRAIN: usize = 1 << 16;

/// An operation that multiplies each block row by `x` and then finishes it.
pub trait Pass<T>: Sync {
    /// `x`.
    fn input(&self) -> &[T];

    /// Makes `y` of the `product` of a block row, which has these `unknowns`.
    fn finish<S: Simd>(
        &self,
        simd: S,
        row: usize,
        unknowns: Range<usize>,
        product: &mut [T],
        y: &mut [T],
    );
}

/// `y = alpha A x + addend`.
pub struct Product<'a, T> {
    pub alpha: T,
    pub x: &'a [T],
    pub addend: Addend<'a, Vec<T>>,
}

impl<T: Real> Pass<T> for Product<'_, T> {
    fn input(&self) -> &[T] {
        self.x
    }

    #[inline(always)]
    fn finish<S: Simd>(
        &self,
        _: S,
        _: usize,
        unknowns: Range<usize>,
        product: &mut [T],
        y: &mut [T],
    ) {
        let entries = y.iter_mut().zip(product.iter().map(|&sum| self.alpha * sum));
        match self.addend {
            Addend::Zero => entries.for_each(|(y, sum)| *y = sum),
            Addend::Output => entries.for_each(|(y, sum)| *y += sum),
            Addend::Vector(z) => entries.zip(&z[unknowns]).for_each(|((y, sum), &z)| *y = sum + z),
        }
    }
}

/// `y = x + ωD⁻¹(b - A x)`.
pub struct Sweep<'a, T> {
    pub inverse: &'a Panels<T>,
    pub damping: T,
    pub b: Option<&'a [T]>,
    pub x: &'a [T],
}

impl<T: Real> Pass<T> for Sweep<'_, T> {
    fn input(&self) -> &[T] {
        self.x
    }

    #[inline(always)]
    fn finish<S: Simd>(
        &self,
        simd: S,
        row: usize,
        unknowns: Range<usize>,
        product: &mut [T],
        y: &mut [T],
    ) {
        if let Some(b) = self.b {
            product.iter_mut().zip(&b[unknowns.clone()]).for_each(|(sum, &b)| *sum = *sum - b);
        }
        self.inverse.multiply_block(simd, row, product, y);
        y.iter_mut().zip(&self.x[unknowns]).for_each(|(y, &x)| *y = x - self.damping * *y);
    }
}

impl<T: Real> CpuMatrix<T> {
    /// Runs a pass on all threads.
    pub fn run(&self, arch: Arch, pass: &impl Pass<T>, y: &mut [T]) {
        match self {
            Self::Panels(matrix) => run(arch, &**matrix, pass, y),
            Self::Transposed(matrix) => run(arch, &**matrix, pass, y),
            Self::Scalar(matrix) => run(arch, &**matrix, pass, y),
        }
    }
}

fn run<T: Real>(arch: Arch, matrix: &impl BlockRows<T>, pass: &impl Pass<T>, y: &mut [T]) {
    let tasks =
        Tasks { work: matrix.work(), grain: GRAIN, start: |row| matrix.partition().start(row) };
    tasks.run(y, |rows, y| arch.dispatch(Task { matrix, pass, rows, y }));
}

struct Task<'a, T, M, P> {
    matrix: &'a M,
    pass: &'a P,
    rows: Range<usize>,
    y: &'a mut [T],
}

impl<T: Real, M: BlockRows<T>, P: Pass<T>> WithSimd for Task<'_, T, M, P> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { matrix, pass, rows, mut y } = self;
        let mut buffer = [T::ZERO; MAX_BLOCK_SIZE];
        for row in rows {
            let unknowns = matrix.partition().range(row);
            let own = y.split_off_mut(..unknowns.len()).expect("the task has the rows' stretch");
            let block_row =
                BlockRow { matrix, pass, row, first: unknowns.start, buffer: &mut buffer, y: own };
            // Short loops cost more than their arithmetic. A constant height unrolls them all.
            match if const { M::DENSE && S::F64_LANES > 1 } { unknowns.len() } else { 0 } {
                2 => block_row.run(simd, 2),
                3 => block_row.run(simd, 3),
                4 => block_row.run(simd, 4),
                5 => block_row.run(simd, 5),
                6 => block_row.run(simd, 6),
                7 => block_row.run(simd, 7),
                8 => block_row.run(simd, 8),
                9 => block_row.run(simd, 9),
                10 => block_row.run(simd, 10),
                _ => block_row.run(simd, unknowns.len()),
            }
        }
    }
}

struct BlockRow<'a, T, M, P> {
    matrix: &'a M,
    pass: &'a P,
    row: usize,
    first: usize,
    buffer: &'a mut [T; MAX_BLOCK_SIZE],
    y: &'a mut [T],
}

impl<T: Real, M: BlockRows<T>, P: Pass<T>> BlockRow<'_, T, M, P> {
    #[inline(always)]
    fn run<S: Simd>(self, simd: S, height: usize) {
        let (product, y) = (&mut self.buffer[..height], &mut self.y[..height]);
        self.matrix.multiply(simd, self.row, self.pass.input(), product);
        self.pass.finish(simd, self.row, self.first..self.first + height, product, y);
    }
}
