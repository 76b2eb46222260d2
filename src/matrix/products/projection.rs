//! A block row between a few functions on each element: `Φᵢᵀ Aᵢⱼ Φⱼ` for each of its blocks.

use std::sync::Arc;

use pulp::Arch;

use crate::matrix::{Matrix, add_scaled, for_each_in_panel};
use crate::real::{Real, vectorised};

/// The workspace of one thread. All arithmetic is in `f64`, since the large face terms of a penalty
/// method cancel between continuous functions.
pub struct Projector<'a> {
    matrix: &'a Matrix,
    values: Arc<Vec<f64>>,
    arch: Arch,
    /// Some of the functions of the row's element, by rows.
    left: Vec<f64>,
    /// Their products with each column of the panel.
    sums: Vec<f64>,
    blocks: Vec<f64>,
}

impl<'a> Projector<'a> {
    /// The matrix must be in `f64`.
    pub fn new(matrix: &'a Matrix) -> Self {
        let (left, sums, blocks) = Default::default();
        Self {
            matrix,
            values: f64::share(matrix.stored_values()),
            arch: Arch::new(),
            left,
            sums,
            blocks,
        }
    }

    /// The projected blocks of `row`, in the order of the pattern and each column-major. `functions`
    /// gives the coefficients of the `count` functions of an element, one function after the other.
    pub fn project<'f>(
        &mut self,
        row: usize,
        count: usize,
        functions: &dyn Fn(usize) -> &'f [f64],
    ) -> std::slice::ChunksExact<'_, f64> {
        let blocks = self.matrix.pattern.blocks[row].len();
        self.project_some((row, blocks), count, functions(row), functions)
    }

    /// The same for the first so many `blocks` of the row, whose own functions are given apart.
    pub fn project_some<'f>(
        &mut self,
        (row, blocks): (usize, usize),
        count: usize,
        own: &[f64],
        functions: &dyn Fn(usize) -> &'f [f64],
    ) -> std::slice::ChunksExact<'_, f64> {
        self.blocks.resize(blocks * count * count, 0.0);
        for first in (0..count).step_by(8).filter(|_| blocks > 0) {
            vectorised(
                self.arch,
                #[inline(always)]
                || match count - first {
                    ..=4 => self.some_rows::<4>((row, blocks), [first, count], own, functions),
                    _ => self.some_rows::<8>((row, blocks), [first, count], own, functions),
                },
            );
        }
        self.blocks.chunks_exact(count * count)
    }

    /// Computes up to `WIDTH` rows of each projected block, from the `first` on.
    #[inline(always)]
    fn some_rows<'f, const WIDTH: usize>(
        &mut self,
        (row, wanted): (usize, usize),
        [first, count]: [usize; 2],
        own: &[f64],
        functions: &dyn Fn(usize) -> &'f [f64],
    ) {
        let (Matrix { pattern, columns, .. }, values) = (self.matrix, &self.values[..]);
        let (_, within) = pattern.blocks_in(row).nth(wanted - 1).expect("the row has so many");
        let (rows, lanes) = (pattern.rows.range(row), WIDTH.min(count - first));
        self.left.clear();
        self.left.resize(rows.len() * WIDTH, 0.0);
        self.sums.clear();
        self.sums.resize(within.end * WIDTH, 0.0);
        let (left, sums) = (self.left.as_chunks_mut::<WIDTH>().0, self.sums.as_chunks_mut().0);
        for (lane, function) in own.chunks(rows.len()).skip(first).take(lanes).enumerate() {
            left.iter_mut().zip(function).for_each(|(row, &entry)| row[lane] = entry);
        }
        if let Some(columns) = columns {
            let stretches = &pattern.stretches(row)[..wanted];
            for (i, left) in rows.zip(&*left).filter(|(_, left)| **left != [0.0; WIDTH]) {
                for_each_in_panel(
                    stretches,
                    &columns[i],
                    &values[columns.starts[i]..],
                    |column, value| add_scaled(&mut sums[column], value, left),
                );
            }
        } else {
            for (position, (_, within)) in pattern.blocks_in(row).take(wanted).enumerate() {
                let block = values[self.matrix.block_start(row, position, within.start)..]
                    .chunks_exact(rows.len());
                sums[within]
                    .iter_mut()
                    .zip(block)
                    .for_each(|(sum, column)| *sum = combination(column, left));
            }
        }
        for ((column, within), block) in
            pattern.blocks_in(row).zip(self.blocks.chunks_exact_mut(count * count))
        {
            for (function, target) in
                functions(column).chunks(within.len()).zip(block.chunks_exact_mut(count))
            {
                let sum = combination(function, &sums[within.clone()]);
                match target[first..].first_chunk_mut() {
                    Some(whole) => *whole = sum,
                    None => target[first..].iter_mut().zip(sum).for_each(|(to, from)| *to = from),
                }
            }
        }
    }
}

#[inline(always)]
fn combination<const WIDTH: usize>(weights: &[f64], rows: &[[f64; WIDTH]]) -> [f64; WIDTH] {
    let mut sum = [0.0; WIDTH];
    for (&weight, row) in weights.iter().zip(rows) {
        add_scaled(&mut sum, weight, row);
    }
    sum
}

#[test]
fn projected_blocks_match_dense_ones() {
    use crate::random::Seed;
    use crate::testing::*;

    let sizes = [3, 11, 1, 6];
    for matrix in [random_blocks(&sizes, &sizes, 2, Seed(1)), random_scalar(&sizes, 5, Seed(1))] {
        let (blocks, dense) = (&matrix.pattern.rows, matrix.to_dense());
        for count in [3, 8, 13] {
            let values = sizes.map(|size| Seed(size as u64).gaussian(size * count));
            let functions =
                |i: usize| faer::MatRef::from_column_major_slice(&values[i], sizes[i], count);
            for row in 0..sizes.len() {
                let mut projector = Projector::new(&matrix);
                let found = projector.project(row, count, &|i| &values[i]);
                for (found, (column, _)) in found.zip(matrix.pattern.blocks_in(row)) {
                    let block = dense.get(blocks.range(row), blocks.range(column));
                    let expected = functions(row).transpose() * block * functions(column);
                    let found = faer::MatRef::from_column_major_slice(found, count, count);
                    assert_close(found, expected.as_ref(), 1e-13, (row, column));
                }
            }
        }
    }
}
