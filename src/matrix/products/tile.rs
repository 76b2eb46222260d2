//! The register tile that all dense work of setup's sparse products runs on.

use pulp::Simd;

use crate::real::{Real, prefetch};

/// A sum of outer products, `C[m][n] = Σₖ coefficient(k, m) · row(k)[n]`, with SIMD along `n`.
/// The rows may lie anywhere, which lets a sparse product gather them without a copy.
pub trait OuterProducts {
    /// Whether the rows are likely to come from outside the cache.
    const GATHERS: bool = false;

    /// Each term's coefficients from `first` on, of which `M` are asked for, and its row. They
    /// come as a function because an array of them would be copied through the stack.
    fn terms<const M: usize>(
        &self,
        first: usize,
    ) -> impl Iterator<Item = (impl Fn(usize) -> f64, &[f64])>;

    /// Receives `C[m][offset..]`, a whole number of registers.
    fn emit(&mut self, m: usize, offset: usize, sums: &[f64]);
}

/// Computes `C` for `count` coefficients and the first `length` entries of the rows, which is
/// rounded up to whole registers.
#[inline(always)]
pub fn sum_outer_products<S: Simd>(
    simd: S,
    products: &mut impl OuterProducts,
    count: usize,
    length: usize,
) {
    // 6 x 2 sums, their two row registers and a coefficient fit the 16 registers of AVX2. Fewer
    // than 4 x 2 cannot hide the latency of an addition, so short remainders are avoided.
    let mut first = 0;
    while first < count {
        first += match count - first {
            1 => tile_row::<S, 1>(simd, products, first, length),
            2 => tile_row::<S, 2>(simd, products, first, length),
            3 => tile_row::<S, 3>(simd, products, first, length),
            4 | 7 | 8 => tile_row::<S, 4>(simd, products, first, length),
            5 | 9 => tile_row::<S, 5>(simd, products, first, length),
            _ => tile_row::<S, 6>(simd, products, first, length),
        };
    }
}

/// Computes `C[m]` alone, with tiles long enough to hide the latency of a sum.
#[inline(always)]
pub fn single_row<S: Simd>(simd: S, products: &mut impl OuterProducts, m: usize, length: usize) {
    let mut offset = 0;
    while offset < length {
        offset += match (length - offset).div_ceil(S::F64_LANES) {
            1 => tile::<S, _, 1, 1>(simd, products, m, offset),
            2..4 => tile::<S, _, 1, 2>(simd, products, m, offset),
            4..8 => tile::<S, _, 1, 4>(simd, products, m, offset),
            _ => tile::<S, _, 1, 8>(simd, products, m, offset),
        };
    }
}

/// Computes `M` coefficients by the whole length, and returns `M`.
#[inline(always)]
fn tile_row<S: Simd, const M: usize>(
    simd: S,
    products: &mut impl OuterProducts,
    first: usize,
    length: usize,
) -> usize {
    let mut offset = 0;
    while offset + S::F64_LANES < length {
        offset += tile::<S, _, M, 2>(simd, products, first, offset);
    }
    if offset < length {
        tile::<S, _, M, 1>(simd, products, first, offset);
    }
    M
}

/// Computes `M` coefficients by `N` registers, and returns how many entries of a row that covers.
#[inline(always)]
fn tile<S: Simd, P: OuterProducts, const M: usize, const N: usize>(
    simd: S,
    products: &mut P,
    first: usize,
    offset: usize,
) -> usize {
    let mut sums = [[simd.splat_f64s(0.0); N]; M];
    for (coefficients, row) in products.terms::<M>(first) {
        if P::GATHERS {
            // The hardware sees no pattern in gathered rows; ask for the next tile's part.
            prefetch(row.as_ptr().wrapping_add(offset + N * S::F64_LANES), N * S::F64_LANES);
        }
        let row = f64::load::<S, N>(&row[offset..]);
        for (m, sums) in sums.iter_mut().enumerate() {
            let coefficient = simd.splat_f64s(coefficients(m));
            for (sum, part) in sums.iter_mut().zip(row) {
                *sum = simd.mul_add_e_f64s(coefficient, part, *sum);
            }
        }
    }
    for (m, sums) in sums.into_iter().enumerate() {
        products.emit(first + m, offset, bytemuck::cast_slice(&sums));
    }
    N * S::F64_LANES
}
