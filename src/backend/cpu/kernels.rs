//! The pass over a matrix that serves as a product, a sweep of the smoother, and a substitution.

use std::ops::Range;

use super::storage::{BlockRows, CpuMatrix, Heading};
use super::view::{Shared, View};
use crate::backend::Addend;
use crate::matrix::{Jagged, MAX_BLOCK_SIZE, Matrix, stages};
use crate::parallel::{Tasks, for_each};
use crate::real::{Real, vectorised_for};
use pulp::{Arch, Simd, WithSimd};

/// The matrix entries of one task: long against a fork, short against a thread's share.
const GRAIN: usize = 1 << 16;

/// `y = addend + weight D⁻¹(A x - b)`. A missing `b` is zero, and a missing inverse the identity.
pub struct Pass<'a, T> {
    pub addend: Addend<'a, Vec<T>>,
    pub weight: T,
    pub inverse: Option<&'a CpuMatrix<T>>,
    pub b: Option<&'a [T]>,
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
    pub fn run(&self, arch: Arch, pass: &Pass<T>, x: &[T], y: &mut [T]) {
        let (x, y) = (View::of(x), &Shared::of(y));
        let tasks = Tasks { work: self.work(), grain: GRAIN, start: |_| 0 };
        // SAFETY: each block row is in one task, and x and y are different vectors.
        tasks.run::<()>(&mut [], |all, _| unsafe { self.run_rows(arch, pass, (all, None), x, y) });
    }

    /// Runs a pass whose input is its own output.
    ///
    /// # Safety
    ///
    /// The schedule must be that of this matrix.
    pub unsafe fn substitute(&self, arch: Arch, pass: &Pass<T>, schedule: &Schedule, x: &mut [T]) {
        let x = &Shared::of(x);
        for stage in schedule.stages.iter() {
            // A vector of nothing takes no memory.
            for_each(&mut vec![(); stage.len()], &|position, ()| {
                let run = &schedule.runs[stage[position] as usize];
                // SAFETY: each block row is in one run. It reads only the unknowns of earlier stages
                // and of the earlier rows of its run, as `stages` has checked.
                unsafe { self.run_rows(arch, pass, (0..run.len(), Some(run)), x.view(), x) }
            });
        }
    }

    /// # Safety
    ///
    /// No other thread may meanwhile use these rows of `y`, or write what they read of `x`.
    unsafe fn run_rows(&self, arch: Arch, pass: &Pass<T>, rows: Rows, x: View<T>, y: &Shared<T>) {
        if y.length() > self.partition().unknowns() {
            // SAFETY: by the caller's promise.
            return unsafe { self.run_batched(arch, pass, rows, x, y) };
        }
        match self {
            Self::Tiled(matrix) => arch.dispatch(Task { matrix: &**matrix, pass, rows, x, y }),
            Self::Panels(matrix) => arch.dispatch(Task { matrix: &**matrix, pass, rows, x, y }),
            Self::Transposed(matrix) => arch.dispatch(Task { matrix: &**matrix, pass, rows, x, y }),
            Self::Scalar(matrix) => arch.dispatch(Task { matrix: &**matrix, pass, rows, x, y }),
        }
    }
}

/// Some block rows: these, or those at these positions of a list.
pub type Rows<'a> = (Range<usize>, Option<&'a [u32]>);

/// Made by [`CpuMatrix::run_rows`] alone.
struct Task<'a, T, M> {
    matrix: &'a M,
    pass: &'a Pass<'a, T>,
    rows: Rows<'a>,
    x: View<'a, T>,
    y: &'a Shared<'a, T>,
}

impl<T: Real, M: BlockRows<T>> WithSimd for Task<'_, T, M> {
    type Output = ();

    fn with_simd<S: Simd>(mut self, simd: S) {
        let buffer = &mut [T::ZERO; MAX_BLOCK_SIZE];
        while let Some(row) = self.next_row() {
            let height = self.matrix.partition().size(row);
            // Short loops cost more than their arithmetic. A constant height unrolls them all.
            if const { M::DENSE && S::F64_LANES > 1 } {
                match height {
                    2 => self.stretch::<S, 2>(simd, buffer),
                    3 => self.stretch::<S, 3>(simd, buffer),
                    4 => self.stretch::<S, 4>(simd, buffer),
                    5 => self.stretch::<S, 5>(simd, buffer),
                    6 => self.stretch::<S, 6>(simd, buffer),
                    7 => self.stretch::<S, 7>(simd, buffer),
                    8 => self.stretch::<S, 8>(simd, buffer),
                    9 => self.stretch::<S, 9>(simd, buffer),
                    10 => self.stretch::<S, 10>(simd, buffer),
                    _ => self.stretch::<S, 0>(simd, buffer),
                }
            } else if height == 1 {
                self.stretch::<S, 1>(simd, buffer);
            } else {
                self.stretch::<S, 0>(simd, buffer);
            }
        }
    }
}

impl<T: Real, M: BlockRows<T>> Task<'_, T, M> {
    #[inline(always)]
    fn next_row(&self) -> Option<usize> {
        let (positions, listed) = &self.rows;
        let position = positions.clone().next()?;
        Some(listed.map_or(position, |rows| rows[position] as usize))
    }

    /// Does the next block rows for as long as they have one height, which is `HEIGHT` unless that is
    /// zero. Each height has a function of its own, since one for all takes far longer to compile.
    #[inline(never)]
    fn stretch<S: Simd, const HEIGHT: usize>(&mut self, simd: S, buffer: &mut [T; MAX_BLOCK_SIZE]) {
        vectorised_for(
            simd,
            #[inline(always)]
            || {
                let Self { matrix, x, y, rows: (_, listed), .. } = *self;
                let mut height = None;
                let Pass { addend, weight, inverse, b } = *self.pass;
                let descends = listed.is_some_and(|rows| rows.first() > rows.last());
                let heading = if descends { Heading::Up } else { Heading::Down };
                while let Some(row) = self.next_row() {
                    let unknowns = matrix.partition().range(row);
                    let length =
                        if HEIGHT > 0 { HEIGHT } else { *height.get_or_insert(unknowns.len()) };
                    if unknowns.len() != length {
                        return;
                    }
                    self.rows.0.start += 1;
                    // A local array can stay in registers.
                    let (first, mut local) = (unknowns.start, [T::ZERO; HEIGHT]);
                    let sums = if HEIGHT > 0 { &mut local } else { &mut buffer[..length] };
                    matrix.multiply::<S, HEIGHT>(simd, row, heading, x, sums);
                    // SAFETY: the row is this task's, by the promise made to `run_rows`; x is no longer read.
                    let y = unsafe { &mut y.part(unknowns)[..length] };
                    if let Some(b) = b {
                        sums.iter_mut()
                            .zip(&b[first..][..length])
                            .for_each(|(sum, &b)| *sum = *sum - b);
                    }
                    if const { M::SWEEPS }
                        && let Some(inverse) = inverse
                    {
                        inverse.multiply_diagonal::<S, HEIGHT>(simd, row, heading, sums, y);
                        // A pass with an inverse never adds to its output.
                        match addend {
                            Addend::Vector(z) => y
                                .iter_mut()
                                .zip(&z[first..][..length])
                                .for_each(|(y, &z)| *y = z + weight * *y),
                            _ => y.iter_mut().for_each(|y| *y = weight * *y),
                        }
                        continue;
                    }
                    let entries = y.iter_mut().zip(sums.iter().map(|&sum| weight * sum));
                    match addend {
                        Addend::Zero => entries.for_each(|(y, sum)| *y = sum),
                        Addend::Output => entries.for_each(|(y, sum)| *y += sum),
                        Addend::Vector(z) => {
                            entries
                                .zip(&z[first..][..length])
                                .for_each(|((y, sum), &z)| *y = sum + z);
                        }
                    }
                }
            },
        );
    }
}
