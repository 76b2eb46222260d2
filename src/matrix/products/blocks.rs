//! The product of two block matrices, one block row at a time (Gustavson's algorithm).

use std::sync::Arc;

use pulp::{Arch, Simd, WithSimd};

use super::tile::{OuterProducts, sum_outer_products};
use crate::matrix::{Matrix, Pattern, as_dense_mut};

/// Pairs of factors whose products have the same blocks of rows and of columns.
type Terms<'a> = &'a [(&'a Matrix, &'a Matrix)];

/// Adds up the products in panels, in half the arithmetic if the sum is known to be `symmetric`.
pub(in crate::matrix) fn sum_of_products(terms: Terms, symmetric: bool) -> Matrix {
    let arch = Arch::new();
    let sum = multiply(terms, symmetric, |row| arch.dispatch(row));
    if symmetric { mirrored(&sum) } else { sum }
}

/// The symmetric matrix with these panels on and below its diagonal.
fn mirrored(lower: &Matrix) -> Matrix {
    let (Pattern { rows, blocks, .. }, places) = (&*lower.pattern, lower.pattern.by_column());
    let below = |row: usize| places[row].iter().filter(move |place| place.panel as usize > row);
    let united =
        |row: usize| blocks[row].iter().copied().chain(below(row).map(|place| place.panel));
    let pattern = Pattern::from_unsorted(rows, rows, united);
    Matrix::build(pattern, Vec::new, |scratch, row, panel| {
        let (mut panel, height) = (as_dense_mut(panel, rows.size(row)), rows.size(row));
        let mut done = lower.pattern.width(row);
        panel.as_mut().subcols_mut(0, done).copy_from(lower.panel(row, scratch));
        for place in below(row) {
            let other = lower.panel(place.panel as usize, scratch);
            let block = other.subcols(place.first_column as usize, height).transpose();
            panel.as_mut().subcols_mut(done, block.ncols()).copy_from(block);
            done += block.ncols();
        }
    })
}

/// With `lower`, the blocks above the diagonal are left out.
fn multiply(terms: Terms, lower: bool, compute: impl Fn(RowProduct) + Sync) -> Matrix {
    let patterns =
        Vec::from_iter(terms.iter().map(|(left, right)| [&*left.pattern, &*right.pattern]));
    let pattern = &Arc::new(Pattern::of_products(&patterns, lower));
    let workspace =
        || Workspace { first_columns: vec![0; pattern.columns.count()], ..Workspace::default() };
    Matrix::build(pattern.clone(), workspace, |workspace, row, panel| {
        compute(RowProduct { terms, pattern, workspace, row, panel });
    })
}

#[derive(Default)]
struct Workspace {
    /// For each block column of the current block row, its first column in the product's panel.
    first_columns: Vec<usize>,
    /// For each column of a panel of the right factor, its place in `sums`.
    targets: Vec<usize>,
    /// The product's panel, with each column padded to whole registers.
    sums: Vec<f64>,
    left_panel: Vec<f64>,
    right_panel: Vec<f64>,
}

struct RowProduct<'a> {
    terms: Terms<'a>,
    pattern: &'a Pattern,
    workspace: &'a mut Workspace,
    row: usize,
    panel: &'a mut [f64],
}

impl WithSimd for RowProduct<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { terms, pattern, workspace, row, panel } = self;
        let Workspace { first_columns, targets, sums, left_panel, right_panel } = workspace;
        let height = pattern.rows.size(row);
        let stride = height.next_multiple_of(S::F64_LANES);
        sums.clear();
        sums.resize(stride * pattern.width(row), 0.0);
        for (column, within) in pattern.blocks_in(row) {
            first_columns[column] = within.start;
        }

        let last = pattern.blocks[row].last();
        for (left, right) in terms {
            let left_panel = left.padded_panel(row, left_panel);
            for (inner, within) in left.pattern.blocks_in(row) {
                targets.clear();
                let blocks = right.pattern.blocks[inner].iter();
                for &column in blocks.take_while(|&column| Some(column) <= last) {
                    let first = first_columns[column as usize];
                    let columns = first..first + pattern.columns.size(column as usize);
                    targets.extend(columns.map(|column| column * stride));
                }
                let mut products = BlockTimesPanel {
                    block: &left_panel[within.start * height..],
                    height,
                    depth: within.len(),
                    panel: right.padded_panel(inner, right_panel),
                    targets,
                    sums,
                };
                sum_outer_products(simd, &mut products, targets.len(), height);
            }
        }
        for (column, sums) in panel.chunks_exact_mut(height).zip(sums.chunks_exact(stride)) {
            column.copy_from_slice(&sums[..height]);
        }
    }
}

/// A `height` x `depth` block times a panel `depth` high, added to scattered columns.
struct BlockTimesPanel<'a> {
    block: &'a [f64],
    height: usize,
    depth: usize,
    panel: &'a [f64],
    targets: &'a [usize],
    sums: &'a mut [f64],
}

impl OuterProducts for BlockTimesPanel<'_> {
    #[inline(always)]
    fn terms<const M: usize>(
        &self,
        first: usize,
    ) -> impl Iterator<Item = (impl Fn(usize) -> f64, &[f64])> {
        let Self { block, height, depth, panel, .. } = *self;
        let mut columns = [panel; M];
        for (m, column) in columns.iter_mut().enumerate() {
            *column = &panel[(first + m) * depth..][..depth];
        }
        (0..depth).map(move |k| (move |m: usize| columns[m][k], &block[k * height..]))
    }

    #[inline(always)]
    fn emit(&mut self, m: usize, offset: usize, sums: &[f64]) {
        let target = &mut self.sums[self.targets[m] + offset..][..sums.len()];
        target.iter_mut().zip(sums).for_each(|(total, sum)| *total += sum);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::random::Seed;
    use crate::testing::*;

    fn sizes() -> impl Strategy<Value = Vec<usize>> {
        prop::collection::vec(1..30usize, 1..8)
    }

    proptest! {
        #![proptest_config(seeded(40))]

        #[test]
        fn products_and_transposes_match_dense_ones(rows in sizes(), inner in sizes(), columns in sizes(), seed: u64) {
            let right = random_blocks(&inner, &columns, 3, Seed(seed));
            for left in [random_blocks(&rows, &inner, 3, Seed(!seed)), random_scalar(&inner, 9, Seed(!seed))] {
                let expected = left.to_dense() * right.to_dense();
                // The emulated registers are as wide as NEON's and AVX-512's.
                for product in [
                    left.multiply(&right).unwrap(),
                    multiply(&[(&left, &right)], false, |row| pulp::Scalar128b.vectorize(row)),
                    multiply(&[(&left, &right)], false, |row| pulp::Scalar512b.vectorize(row)),
                ] {
                    assert_close(product.to_dense().as_ref(), expected.as_ref(), 1e-14, "product");
                }
                let (square, dense) = (right.local_transposed().multiply_as(&right, true).unwrap(), right.to_dense());
                assert_close(square.to_dense().as_ref(), (dense.transpose() * &dense).as_ref(), 1e-14, "symmetric");
                prop_assert!(left.local_transposed().to_dense() == left.to_dense().transpose());
            }
        }
    }
}
