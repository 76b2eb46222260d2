//! The product of each block with a few vectors, which are held as one short row per unknown.

use std::sync::Arc;

use pulp::Arch;

use crate::matrix::{Matrix, Pattern, Splitting};
use crate::real::{Real, vectorised};

/// The most rows of a register tile. The last tile of a block may reach beyond it.
const TILE: usize = 8;

/// A tile keeps all [`TILE`] rows in registers only if each fits one of this many bytes.
const REGISTER_BYTES: usize = 32;

/// A split matrix in the precision `T`.
pub struct SplitView<'a, T> {
    pub pattern: &'a Pattern,
    parts: Vec<(&'a Matrix, Arc<Vec<T>>)>,
    inverse: (&'a Matrix, Arc<Vec<T>>),
    /// The block of each unknown, if the entries are scalar.
    owners: Vec<u32>,
}

impl<'a, T: Real> SplitView<'a, T> {
    pub fn of(Splitting { pattern, lower, diagonal, upper, inverse, .. }: &'a Splitting) -> Self {
        let parts = [lower].into_iter().chain(diagonal).chain([upper]);
        Self {
            pattern,
            parts: parts.map(|part| (part, T::share(part.stored_values()))).collect(),
            inverse: (inverse, T::share(inverse.stored_values())),
            owners: if lower.columns.is_some() { pattern.columns.owners() } else { Vec::new() },
        }
    }

    /// A workspace for the products of one thread.
    pub fn products<const WIDTH: usize>(&self) -> Products<'_, T, WIDTH> {
        let places = vec![0; if self.owners.is_empty() { 0 } else { self.pattern.columns.count() }];
        Products { blocks: self, arch: Arch::new(), height: 0, results: Vec::new(), places }
    }
}

/// Multiplies one block row at a time, and keeps the products of its blocks apart.
pub struct Products<'a, T, const WIDTH: usize> {
    blocks: &'a SplitView<'a, T>,
    arch: Arch,
    height: usize,
    results: Vec<[T; WIDTH]>,
    /// For each block column of the row, where its product starts.
    places: Vec<u32>,
}

impl<T: Real, const WIDTH: usize> Products<'_, T, WIDTH> {
    /// The product of the block at this position of the last block row, if it was wanted.
    #[inline(always)]
    pub fn at(&self, position: usize) -> &[[T; WIDTH]] {
        &self.results[position * self.height..][..self.height]
    }

    /// Multiplies the blocks of `row` by `x`; at least those whose block column is `wanted`.
    pub fn multiply(&mut self, row: usize, x: &[[T; WIDTH]], wanted: impl Fn(usize) -> bool) {
        let SplitView { pattern, parts, owners, .. } = self.blocks;
        let (all, rows) = (&pattern.blocks[row], pattern.rows.range(row));
        let height = rows.len();
        self.prepare(height, all.len());
        let (results, places) = (&mut self.results[..all.len() * height], &mut self.places[..]);
        let is_wanted =
            |part: &Matrix| part.pattern.blocks[row].iter().any(|&j| wanted(j as usize));
        let parts = parts.iter().filter(|(part, _)| is_wanted(part));
        vectorised(
            self.arch,
            #[inline(always)]
            || {
                if !owners.is_empty() {
                    results.fill([T::ZERO; WIDTH]);
                    let firsts = (0..).step_by(height).zip(all);
                    firsts.for_each(|(first, &block)| places[block as usize] = first);
                }
                for (part, values) in parts {
                    let Some(columns) = &part.columns else {
                        let blocks = part.pattern.blocks_in(row).enumerate();
                        for (own, (column, within)) in blocks.filter(|(_, block)| wanted(block.0)) {
                            let position = all.iter().filter(|&&j| (j as usize) < column).count();
                            let block = &values[part.block_start(row, own, within.start)..];
                            let x = &x[pattern.columns.range(column)];
                            multiply_dense(block, x, &mut results[position * height..][..height]);
                        }
                        continue;
                    };
                    // The entries of a row come block by block.
                    for (i, row) in rows.clone().enumerate() {
                        let (mut block, mut sums) = (None, [T::ZERO; WIDTH]);
                        let mut store = |block: Option<u32>, sums| {
                            if let Some(block) = block {
                                results[places[block as usize] as usize + i] = sums;
                            }
                        };
                        let values = &values[columns.range(row)];
                        for (&column, &value) in columns[row].iter().zip(values) {
                            let owner = Some(owners[column as usize]);
                            if owner != block {
                                store(block, sums);
                                (block, sums) = (owner, [T::ZERO; WIDTH]);
                            }
                            add_scaled(&mut sums, value, &x[column as usize]);
                        }
                        store(block, sums);
                    }
                }
            },
        );
    }

    /// `D⁻¹ x` in one block row.
    pub fn solve(&mut self, row: usize, x: &[[T; WIDTH]]) -> &[[T; WIDTH]] {
        self.prepare(x.len(), 1);
        let (inverse, values) = &self.blocks.inverse;
        let block = &values[inverse.block_start(row, 0, 0)..];
        vectorised(
            self.arch,
            #[inline(always)]
            || multiply_dense(block, x, &mut self.results[..x.len()]),
        );
        self.at(0)
    }

    fn prepare(&mut self, height: usize, blocks: usize) {
        self.height = height;
        if self.results.len() < blocks * height {
            self.results.resize(blocks * height, [T::ZERO; WIDTH]);
        }
    }
}

/// `sums += weight · x`.
#[inline(always)]
pub fn add_scaled<T: Real, const WIDTH: usize>(sums: &mut [T; WIDTH], weight: T, x: &[T; WIDTH]) {
    let (mut total, x) = (*sums, *x);
    for lane in 0..WIDTH {
        total[lane] += weight * x[lane];
    }
    *sums = total;
}

/// A column-major block, with padding after it, times `x`.
#[inline(always)]
fn multiply_dense<T: Real, const WIDTH: usize>(
    block: &[T],
    x: &[[T; WIDTH]],
    product: &mut [[T; WIDTH]],
) {
    let (height, mut first) = (product.len(), 0);
    while first < height {
        let (block, product) = (&block[first..], &mut product[first..]);
        first += match size_of::<[T; WIDTH]>() <= REGISTER_BYTES && height - first > TILE / 2 {
            true => tile::<T, WIDTH, TILE>(block, height, x, product),
            false => tile::<T, WIDTH, { TILE / 2 }>(block, height, x, product),
        };
    }
}

#[inline(always)]
fn tile<T: Real, const WIDTH: usize, const ROWS: usize>(
    block: &[T],
    height: usize,
    x: &[[T; WIDTH]],
    product: &mut [[T; WIDTH]],
) -> usize {
    let mut sums = [[T::ZERO; WIDTH]; ROWS];
    for (k, x_row) in x.iter().enumerate() {
        let column = &block[k * height..][..ROWS];
        for row in 0..ROWS {
            add_scaled(&mut sums[row], column[row], x_row);
        }
    }
    for (row, sums) in sums.into_iter().enumerate() {
        if let Some(target) = product.get_mut(row) {
            *target = sums;
        }
    }
    ROWS
}

#[cfg(test)]
mod tests {
    use faer::Mat;
    use proptest::prelude::*;

    use super::*;
    use crate::matrix::{CsrMatrix, Matrix};
    use crate::random::Seed;
    use crate::testing::*;

    fn check<T: Real, const WIDTH: usize>(matrix: &Matrix, seed: Seed) {
        let (dense, x) = (matrix.to_dense(), random_dense(matrix.rows(), WIDTH, seed));
        let x_rows: Vec<[T; WIDTH]> =
            (0..matrix.rows()).map(|i| std::array::from_fn(|j| T::from_f64(x[(i, j)]))).collect();
        let sizes = &matrix.pattern.rows;
        let split = Splitting::new::<T>(
            matrix,
            None,
            std::iter::once((0..sizes.count() as u32).rev()).collect(),
        )
        .unwrap();
        let blocks = SplitView::of(&split);
        let mut products = blocks.products();
        for row in 0..sizes.count() {
            products.multiply(row, &x_rows, |column| column != 1);
            let columns = matrix.pattern.blocks[row].iter().map(|&column| column as usize);
            for (position, column) in columns.enumerate().filter(|block| block.1 != 1) {
                let (rows, columns) = (sizes.range(row), sizes.range(column));
                let found =
                    Mat::from_fn(rows.len(), WIDTH, |i, j| products.at(position)[i][j].to_f64());
                let expected = dense.get(rows, columns.clone()) * x.get(columns, ..);
                assert_close(found.as_ref(), expected.as_ref(), 1e-4, (row, column));
            }
        }
    }

    proptest! {
        #![proptest_config(seeded(20))]

        #[test]
        fn block_products_match_dense_ones(sizes in prop::collection::vec(2..20usize, 1..7), seed: u64) {
            let sparse = random_scalar(&sizes, 4, Seed(seed)).to_csr();
            let sparse = sparse.plus(9.0, &CsrMatrix::from_diagonal(vec![1.0; sparse.rows()]));
            for matrix in [random_blocks(&sizes, &sizes, 2, Seed(seed)), Matrix::from_csr(&sparse, &partition(&sizes))] {
                check::<f64, 1>(&matrix, Seed(!seed));
                check::<f64, 8>(&matrix, Seed(!seed));
                check::<f32, 4>(&matrix, Seed(!seed));
                check::<f32, 8>(&matrix, Seed(!seed));
            }
        }
    }
}
