//! Guesses the elements from the pattern of a matrix.
//!
//! An element couples to few others. A block that is only part of an element, or that straddles
//! two, has more neighbours; one that unites several elements has about as many and is larger. So
//! the elements are the blocks with the fewest neighbours, with a mild charge for size. This does
//! not need the blocks to be dense, which in modal bases they are not.

use crate::matrix::{CsrMatrix, MAX_BLOCK_SIZE, Partition};
use crate::parallel;

/// Twice the size must save a fifth of the neighbours. Uniting a whole line of a structured mesh
/// saves less than its size costs, and halving an element adds more than that.
const SIZE_EXPONENT: f64 = 0.3;

/// Each guess is judged on blocks that hold about this many rows in all.
const SAMPLED_ROWS: usize = 4096;

/// A guess must leave at least this many blocks: with only a handful, few neighbours prove nothing.
const FEWEST_BLOCKS: usize = 16;

/// Rows are similar if they share more than this percentage of the shorter one's columns. The rest
/// allows for entries that vanish by accident.
const SIMILAR_PERCENT: usize = 90;

/// The likeliest blocks: all of one size, or the runs of rows that have much the same columns.
pub fn detect_blocks(matrix: &CsrMatrix) -> Partition {
    let rows = matrix.rows();
    let largest = (rows / FEWEST_BLOCKS).clamp(1, MAX_BLOCK_SIZE);
    let sizes: Vec<usize> = (1..=largest).filter(|&size| rows.is_multiple_of(size)).collect();
    let rate = |number: usize| {
        let regular = sizes.get(number).map(|&size| Partition::regular(rows, size));
        let guess = regular.unwrap_or_else(|| similar_rows(matrix));
        (cost(matrix, &guess), guess)
    };
    let rated = parallel::map(sizes.len() + 1, rate).into_iter();
    rated.min_by(|a, b| a.0.total_cmp(&b.0)).expect("there is a guess").1
}

/// Runs of rows in which each is similar to the longest row of the run so far.
fn similar_rows(matrix: &CsrMatrix) -> Partition {
    let (mut sizes, mut longest) = (vec![1], &matrix.columns[0]);
    for columns in matrix.columns.iter().skip(1) {
        let size = sizes.last_mut().expect("there is a first run");
        let shorter = columns.len().min(longest.len());
        let is_similar = || 100 * count_common(columns, longest) > SIMILAR_PERCENT * shorter;
        if *size < MAX_BLOCK_SIZE && is_similar() {
            *size += 1;
            longest = std::cmp::max_by_key(longest, columns, |list| list.len());
        } else {
            sizes.push(1);
            longest = columns;
        }
    }
    Partition::from_sizes(sizes)
}

/// The size of the intersection of two ascending lists.
fn count_common(a: &[u32], b: &[u32]) -> usize {
    if a == b {
        return a.len();
    }
    let (mut i, mut j, mut common) = (0, 0, 0);
    while let (Some(x), Some(y)) = (a.get(i), b.get(j)) {
        common += usize::from(x == y);
        (i, j) = (i + usize::from(x <= y), j + usize::from(y <= x));
    }
    common
}

fn cost(matrix: &CsrMatrix, guess: &Partition) -> f64 {
    // Every guess is judged at the same rows, which the golden ratio spreads without a period.
    let golden = (5f64.sqrt() - 1.0) / 2.0;
    let mut neighbours = Vec::new();
    let samples = (SAMPLED_ROWS * guess.count() / matrix.rows()).clamp(4, 256);
    let costs = (0..samples).map(|sample| {
        let row = (sample as f64 * golden).fract() * matrix.rows() as f64;
        let block = guess.block_of(row as u32);
        neighbours.clear();
        neighbours.push(block);
        for row in guess.range(block) {
            // The columns ascend, so each block is looked up once.
            let mut rest = &matrix.columns[row];
            while let Some(&column) = rest.first() {
                let neighbour = guess.block_of(column);
                let end = guess.range(neighbour).end;
                neighbours.push(neighbour);
                rest = &rest[rest.iter().take_while(|&&column| (column as usize) < end).count()..];
            }
        }
        neighbours.sort_unstable();
        neighbours.dedup();
        neighbours.len() as f64 * (guess.size(block) as f64).powf(SIZE_EXPONENT)
    });
    costs.sum::<f64>() / samples as f64
}
