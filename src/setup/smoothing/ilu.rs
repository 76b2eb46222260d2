//! The incomplete block LU factorisation with no fill: `A ≈ (I + L)(D + U)`.

use std::cmp::Ordering;
use std::ops::Range;

use faer::linalg::matmul::matmul;
use faer::{Accum, MatRef, Par};

use crate::matrix::{
    Jagged, Matrix, Pattern, SingularBlock, Splitting, as_dense_mut, invert, places,
};

/// Below this height, plain loops are done before a general product has chosen its kernel.
const SMALL: usize = 6;

/// Eliminates the block rows in the order of `runs`.
pub fn factorise(matrix: &Matrix, runs: Jagged<u32>) -> Result<Splitting, SingularBlock> {
    let (pattern, ranks) = (&matrix.pattern, places(&runs.items));
    let mut values = matrix.expanded();
    let rows = runs.items.iter().map(|&row| row as usize);
    Elimination::new(pattern).run(rows, |row| ranks[row], &mut values, 0)?;
    let factors = matrix.with_values(values);
    let part = |side| factors.filtered(|row, column, _| ranks[column].cmp(&ranks[row]) == side);
    let [lower, inverse, upper] = [Ordering::Less, Ordering::Equal, Ordering::Greater].map(part);
    Ok(Splitting { pattern: pattern.clone(), lower, diagonal: None, upper, inverse, runs })
}

/// Gaussian elimination that keeps to a pattern. It is exact if the pattern has room for the fill.
pub struct Elimination<'a> {
    pattern: &'a Pattern,
    /// Where each block of the current row starts, and the row for which that holds.
    places: Vec<(usize, usize)>,
    factor: Vec<f64>,
    product: Vec<f64>,
}

impl<'a> Elimination<'a> {
    pub fn new(pattern: &'a Pattern) -> Self {
        let places = vec![(0, usize::MAX); pattern.rows.count()];
        Self { pattern, places, factor: Vec::new(), product: Vec::new() }
    }

    /// Turns the panels of `rows` into `L`, `D⁻¹` and `U` in place. `rank` gives the position of a
    /// row in the order of elimination, and `values` start at the entry `offset` of the pattern.
    pub fn run(
        &mut self,
        rows: impl Iterator<Item = usize>,
        rank: impl Fn(usize) -> u32,
        values: &mut [f64],
        offset: usize,
    ) -> Result<(), SingularBlock> {
        let Self { pattern, places, factor, product } = self;
        let blocks_of = |row: usize| {
            let (first, height) = (pattern.panel_starts[row] - offset, pattern.rows.size(row));
            let entries = move |within: Range<usize>| {
                first + within.start * height..first + within.end * height
            };
            pattern.blocks_in(row).map(move |(column, within)| (column, entries(within)))
        };
        let pivot = |row| blocks_of(row).find(|block| block.0 == row).ok_or(SingularBlock(row));
        let mut earlier = Vec::new();
        for row in rows {
            let height = pattern.rows.size(row);
            blocks_of(row).for_each(|(column, entries)| places[column] = (entries.start, row));
            earlier.extend(blocks_of(row).filter(|block| rank(block.0) < rank(row)));
            earlier.sort_unstable_by_key(|block| rank(block.0));
            for (inner, entries) in earlier.drain(..) {
                multiply(&values[entries.clone()], &values[pivot(inner)?.1], height, factor);
                values[entries].copy_from_slice(factor);
                for (column, entries) in blocks_of(inner) {
                    if let (first, owner) = places[column]
                        && owner == row
                        && rank(column) > rank(inner)
                    {
                        multiply(factor, &values[entries], height, product);
                        let target = values[first..].iter_mut();
                        target.zip(&*product).for_each(|(value, part)| *value -= part);
                    }
                }
            }
            if !invert(&mut values[pivot(row)?.1], height) {
                return Err(SingularBlock(row));
            }
        }
        Ok(())
    }
}

/// Column-major `left · right`, where `left` has this height.
fn multiply(left: &[f64], right: &[f64], height: usize, product: &mut Vec<f64>) {
    let depth = left.len() / height;
    product.clear();
    product.resize(height * (right.len() / depth), 0.0);
    if height >= SMALL {
        let left = MatRef::from_column_major_slice(left, height, depth);
        let right = MatRef::from_column_major_slice(right, depth, right.len() / depth);
        return matmul(as_dense_mut(product, height), Accum::Replace, left, right, 1.0, Par::Seq);
    }
    for (sums, weights) in product.chunks_exact_mut(height).zip(right.chunks_exact(depth)) {
        for (column, weight) in left.chunks_exact(height).zip(weights) {
            sums.iter_mut().zip(column).for_each(|(sum, entry)| *sum += weight * entry);
        }
    }
}

#[test]
fn the_factors_multiply_to_the_matrix_on_its_pattern() {
    use faer::Mat;
    use faer::linalg::solvers::DenseSolveCore;

    use crate::matrix::Order;
    use crate::random::Seed;
    use crate::testing::*;

    let sizes = [2, 1, 3, 4, 1, 2, 5, 3, 2];
    let scalar = random_scalar(&sizes, 9, Seed(1));
    for plain in [random_blocks(&sizes, &sizes, 3, Seed(1)), scalar.to_points(), scalar] {
        let blocks = &plain.pattern.rows;
        let matrix = plain.plus(9.0, &Matrix::selection(blocks, blocks, |row| Some(row as u32)));
        for order in [Order::Natural, Order::Multicolour] {
            let Splitting { lower, inverse, upper, .. } =
                factorise(&matrix, order.runs(&matrix.pattern.blocks, matrix.nonzeros())).unwrap();
            let product = (Mat::<f64>::identity(matrix.rows(), matrix.rows()) + lower.to_dense())
                * (inverse.to_dense().partial_piv_lu().inverse() + upper.to_dense());
            assert!((&product - matrix.to_dense()).norm_max() > 1e-3, "the case has no fill");
            for row in 0..blocks.count() {
                matrix.for_each_entry(row, |i, j, value, _| {
                    assert!((product[(i, j)] - value).abs() < 1e-13)
                });
            }
        }
    }
}
