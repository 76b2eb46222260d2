//! A Jacobi sweep on many vectors at once. The matrix is read once for all of them, so it runs at
//! the speed of the arithmetic and not of the memory.

use std::ops::Range;
use std::sync::OnceLock;

use pulp::{Arch, Simd, WithSimd};

use super::tile::{OuterProducts, single_row, sum_outer_products};
use crate::matrix::{CACHE_LINE, CsrMatrix, Matrix, MultiVector};
use crate::parallel::{Tasks, coarse_grain};

/// The most vectors that go through a block row together. The rows of wider ones lie so far apart
/// that they fall into few cache sets, so each band of them is copied together first.
const BAND: usize = 64;

/// The map `x → keep x + step D⁻¹A x`: a smoothing sweep on `A x = 0`, scaled.
pub struct JacobiStep<'a> {
    pub matrix: &'a Matrix,
    /// `D⁻¹`: the inverses of the diagonal blocks of `matrix`.
    pub inverse: &'a Matrix,
    pub keep: f64,
    pub step: f64,
}

impl MultiVector {
    /// Sets `self` to the step applied to `x`. Returns the Frobenius norm of the result with each
    /// row divided by its factor in the diagonal `scaling`.
    pub fn set_jacobi_step(&mut self, step: &JacobiStep, x: &Self, scaling: &[f64]) -> f64 {
        let arch = Arch::new();
        self.set_step_by(step, x, scaling, |rows| arch.dispatch(rows))
    }

    fn set_step_by(
        &mut self,
        step: &JacobiStep,
        x: &Self,
        scaling: &[f64],
        compute: impl Fn(StepRows) + Sync,
    ) -> f64 {
        let (pattern, stride) = (&step.matrix.pattern, self.stride());
        // Rounding would make a sum over the tasks depend on how the rows were divided.
        let squares: Vec<_> = (0..pattern.rows.count()).map(|_| OnceLock::new()).collect();
        let tasks = Tasks {
            work: &pattern.panel_starts,
            grain: coarse_grain(pattern.entries()),
            start: |row| pattern.rows.start(row) * stride,
        };
        tasks.run(self.values_mut(), |rows, output| {
            compute(StepRows { step, x, scaling, rows, output, squares: &squares });
        });
        squares.into_iter().filter_map(OnceLock::into_inner).sum::<f64>().sqrt()
    }
}

struct StepRows<'a> {
    step: &'a JacobiStep<'a>,
    x: &'a MultiVector,
    scaling: &'a [f64],
    rows: Range<usize>,
    output: &'a mut [f64],
    squares: &'a [OnceLock<f64>],
}

impl WithSimd for StepRows<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let JacobiStep { matrix, inverse, keep, step } = *self.step;
        let (pattern, entries) = (&matrix.pattern, matrix.entries());
        let (x, stride, length) = (self.x.values(), self.x.stride(), self.x.columns());
        let band = stride.min(BAND);
        let mut product = vec![0.0; pattern.rows.max_size() * band];
        let row_starts: Vec<usize> = (0..pattern.rows.max_size()).map(|i| i * band).collect();
        let (mut sources, mut packed, mut scratch) = (Vec::new(), Vec::new(), Vec::new());
        let mut output = self.output;

        for block_row in self.rows {
            let rows = pattern.rows.range(block_row);
            let height = rows.len();
            let result = output.split_off_mut(..height * stride).expect("the task has the rows");
            for first in (0..length).step_by(band) {
                let (x, length) = (&x[first..], band.min(length - first));
                let target = Rows { values: &mut product, stride: band };
                if let Some(matrix) = &entries {
                    let mut products =
                        SparseRows { matrix, first_row: rows.start, x, stride, target };
                    for i in 0..height {
                        single_row(simd, &mut products, i, length);
                    }
                } else {
                    sources.clear();
                    for &column in &pattern.blocks[block_row] {
                        sources.extend(pattern.columns.range(column as usize).map(|j| j * stride));
                    }
                    let x =
                        if band < stride { pack(x, &mut sources, length, &mut packed) } else { x };
                    let panel = matrix.padded_panel(block_row, &mut scratch);
                    let mut products = PanelRows { panel, height, sources: &sources, x, target };
                    sum_outer_products(simd, &mut products, height, length);
                }
                let mut products = PanelRows {
                    panel: inverse.padded_panel(block_row, &mut scratch),
                    height,
                    sources: &row_starts[..height],
                    x: &product,
                    target: Rows { values: &mut result[first..], stride },
                };
                sum_outer_products(simd, &mut products, height, length);
            }

            let (keep, step) = (simd.splat_f64s(keep), simd.splat_f64s(step));
            let mut squares = simd.splat_f64s(0.0);
            for (row, result) in rows.zip(result.chunks_exact_mut(stride)) {
                let weight = simd.splat_f64s(self.scaling[row].recip());
                let old = S::as_simd_f64s(&x[row * stride..]).0;
                for (new, &old) in S::as_mut_simd_f64s(result).0.iter_mut().zip(old) {
                    *new = simd.mul_add_e_f64s(keep, old, simd.mul_f64s(step, *new));
                    let weighted = simd.mul_f64s(weight, *new);
                    squares = simd.mul_add_e_f64s(weighted, weighted, squares);
                }
            }
            let sum = simd.reduce_sum_f64s(squares);
            self.squares[block_row].get_or_init(|| sum);
        }
    }
}

/// Copies `length` entries from each of the `sources` together, and points those at the copies.
#[inline(always)]
fn pack<'a>(
    x: &[f64],
    sources: &mut [usize],
    length: usize,
    packed: &'a mut Vec<f64>,
) -> &'a [f64] {
    // An odd number of cache lines apart, the copies fall into all cache sets.
    let (length, pitch) = (length.next_multiple_of(CACHE_LINE), BAND + CACHE_LINE);
    packed.resize(packed.len().max(sources.len() * pitch + CACHE_LINE), 0.0);
    let aligned = packed.as_ptr().align_offset(CACHE_LINE * size_of::<f64>()) % CACHE_LINE;
    for (source, place) in sources.iter_mut().zip((aligned..).step_by(pitch)) {
        packed[place..][..length].copy_from_slice(&x[std::mem::replace(source, place)..][..length]);
    }
    packed
}

struct Rows<'a> {
    values: &'a mut [f64],
    stride: usize,
}

impl Rows<'_> {
    #[inline(always)]
    fn write(&mut self, row: usize, offset: usize, values: &[f64]) {
        self.values[row * self.stride + offset..][..values.len()].copy_from_slice(values);
    }
}

/// A dense panel times the rows of `x` that start at `sources`.
struct PanelRows<'a> {
    panel: &'a [f64],
    height: usize,
    sources: &'a [usize],
    x: &'a [f64],
    target: Rows<'a>,
}

impl OuterProducts for PanelRows<'_> {
    const GATHERS: bool = true;

    #[inline(always)]
    fn terms<const M: usize>(
        &self,
        first: usize,
    ) -> impl Iterator<Item = (impl Fn(usize) -> f64, &[f64])> {
        self.sources.iter().enumerate().map(move |(k, &source)| {
            let coefficients = &self.panel[k * self.height + first..][..M];
            (|m: usize| coefficients[m], &self.x[source..])
        })
    }

    #[inline(always)]
    fn emit(&mut self, m: usize, offset: usize, sums: &[f64]) {
        self.target.write(m, offset, sums);
    }
}

/// Scalar rows times `x`, one at a time since each has its native columns.
struct SparseRows<'a> {
    matrix: &'a CsrMatrix,
    first_row: usize,
    x: &'a [f64],
    stride: usize,
    target: Rows<'a>,
}

impl OuterProducts for SparseRows<'_> {
    #[inline(always)]
    fn terms<const M: usize>(
        &self,
        first: usize,
    ) -> impl Iterator<Item = (impl Fn(usize) -> f64, &[f64])> {
        debug_assert_eq!(M, 1);
        let entries = self.matrix.entries(self.first_row + first);
        entries.map(|(column, value)| (move |_| value, &self.x[column as usize * self.stride..]))
    }

    #[inline(always)]
    fn emit(&mut self, m: usize, offset: usize, sums: &[f64]) {
        self.target.write(m, offset, sums);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::random::Seed;
    use crate::testing::*;

    proptest! {
        #![proptest_config(seeded(40))]

        #[test]
        fn a_step_matches_dense_arithmetic(sizes in prop::collection::vec(1..14usize, 1..9), columns in 1..150usize, seed: u64) {
            let inverse = &random_diagonal(&sizes, Seed(!seed));
            let scaling = vec![0.5; inverse.rows()];
            let x = MultiVector::gaussian(&scaling, columns, Seed(seed));
            for matrix in &[random_blocks(&sizes, &sizes, 3, Seed(seed)), random_scalar(&sizes, 5, Seed(seed))] {
                let step = JacobiStep { matrix, inverse, keep: 2.0, step: -0.25 };
                let expected = 2.0 * x.as_dense() - 0.25 * inverse.to_dense() * matrix.to_dense() * x.as_dense();
                let [mut native, mut narrow, mut wide] = [(); 3].map(|()| MultiVector::zeros(scaling.len(), columns));
                let norms = [
                    native.set_jacobi_step(&step, &x, &scaling),
                    narrow.set_step_by(&step, &x, &scaling, |rows| pulp::Scalar128b.vectorize(rows)),
                    wide.set_step_by(&step, &x, &scaling, |rows| pulp::Scalar512b.vectorize(rows)),
                ];
                for (result, norm) in [native, narrow, wide].iter().zip(norms) {
                    assert_close(result.as_dense(), expected.as_ref(), 1e-14, "step");
                    prop_assert!((0.5 * norm / expected.norm_l2() - 1.0).abs() < 1e-13);
                }
            }
        }
    }
}
