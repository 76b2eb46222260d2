//! The incomplete block LU factorisation with no fill: `A ≈ (I + L)(D + U)`.

use std::cmp::Ordering;
use std::ops::Range;

use crate::matrix::{Jagged, Matrix, SingularBlock, Splitting, invert, places};

/// Eliminates the block rows in the order of `runs`.
pub fn factorise(matrix: &Matrix, runs: Jagged<u32>) -> Result<Splitting, SingularBlock> {
    let (pattern, ranks) = (&matrix.pattern, places(&runs.items));
    let blocks_of = |row: usize| {
        let (first, height) = (pattern.panel_starts[row], pattern.rows.size(row));
        let entries =
            move |within: Range<usize>| first + within.start * height..first + within.end * height;
        pattern.blocks_in(row).map(move |(column, within)| (column, entries(within)))
    };
    let mut values = matrix.expanded();
    // The inverse of each finished pivot takes that block's place; `pivots` says where.
    let mut pivots = vec![0..0; ranks.len()];
    // Where each block of the current row starts, and the row for which that holds.
    let mut places = vec![(0, usize::MAX); ranks.len()];
    let (mut earlier, mut factor, mut product) = (Vec::new(), Vec::new(), Vec::new());
    for row in runs.items.iter().map(|&row| row as usize) {
        let height = pattern.rows.size(row);
        blocks_of(row).for_each(|(column, entries)| places[column] = (entries.start, row));
        earlier.extend(blocks_of(row).filter(|block| ranks[block.0] < ranks[row]));
        earlier.sort_unstable_by_key(|block| ranks[block.0]);
        for (inner, entries) in earlier.drain(..) {
            multiply(&values[entries.clone()], &values[pivots[inner].clone()], height, &mut factor);
            values[entries].copy_from_slice(&factor);
            for (column, entries) in blocks_of(inner) {
                if let (first, owner) = places[column]
                    && owner == row
                    && ranks[column] > ranks[inner]
                {
                    multiply(&factor, &values[entries], height, &mut product);
                    let target = values[first..].iter_mut();
                    target.zip(&product).for_each(|(value, part)| *value -= part);
                }
            }
        }
        let (first, owner) = places[row];
        pivots[row] = first..first + height * height;
        if owner != row || !invert(&mut values[pivots[row].clone()], height) {
            return Err(SingularBlock(row));
        }
    }
    let factors = matrix.with_values(values);
    let part = |side| factors.filtered(|row, column, _| ranks[column].cmp(&ranks[row]) == side);
    let [lower, inverse, upper] = [Ordering::Less, Ordering::Equal, Ordering::Greater].map(part);
    Ok(Splitting { pattern: pattern.clone(), lower, diagonal: None, upper, inverse, runs })
}

/// Column-major `left · right`, where `left` has this height.
fn multiply(left: &[f64], right: &[f64], height: usize, product: &mut Vec<f64>) {
    let depth = left.len() / height;
    product.clear();
    product.resize(height * (right.len() / depth), 0.0);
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
