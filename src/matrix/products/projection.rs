//! A block row between a few functions on each element: `Φᵢᵀ Aᵢⱼ Φⱼ` for each of its blocks.

use pulp::Arch;

use crate::matrix::{Matrix, add_scaled};
use crate::real::{Values, vectorised};

/// The workspace of one thread. All arithmetic is in `f64`, since the large face terms of a penalty
/// method cancel between continuous functions.
pub struct Projector<'a> {
    matrix: &'a Matrix,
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
        Self { matrix, arch: Arch::new(), left, sums, blocks }
    }

    /// The projected blocks of `row`, in the order of the pattern and each column-major. `functions`
    /// gives the coefficients of the `count` functions of an element, one function after the other.
    pub fn project<'f>(
        &mut self,
        row: usize,
        count: usize,
        functions: &dyn Fn(usize) -> &'f [f64],
    ) -> std::slice::ChunksExact<'_, f64> {
        self.blocks.resize(self.matrix.pattern.blocks[row].len() * count * count, 0.0);
        for first in (0..count).step_by(8) {
            vectorised(
                self.arch,
                #[inline(always)]
                || match count - first {
                    ..=4 => self.some_rows::<4>(row, [first, count], functions),
                    _ => self.some_rows::<8>(row, [first, count], functions),
                },
            );
        }
        self.blocks.chunks_exact(count * count)
    }

    /// Computes up to `WIDTH` rows of each projected block, from the `first` on.
    #[inline(always)]
    fn some_rows<'f, const WIDTH: usize>(
        &mut self,
        row: usize,
        [first, count]: [usize; 2],
        functions: &dyn Fn(usize) -> &'f [f64],
    ) {
        let Matrix { pattern, columns, values: Values::Double(values), .. } = self.matrix else {
            unreachable!("the user's matrix is in f64");
        };
        let (rows, lanes) = (pattern.rows.range(row), WIDTH.min(count - first));
        self.left.clear();
        self.left.resize(rows.len() * WIDTH, 0.0);
        self.sums.clear();
        self.sums.resize(pattern.width(row) * WIDTH, 0.0);
        let (left, sums) = (self.left.as_chunks_mut::<WIDTH>().0, self.sums.as_chunks_mut().0);
        for (lane, function) in
            functions(row).chunks(rows.len()).skip(first).take(lanes).enumerate()
        {
            left.iter_mut().zip(function).for_each(|(row, &entry)| row[lane] = entry);
        }
        if let Some(columns) = columns {
            for (i, left) in rows.zip(&*left).filter(|(_, left)| **left != [0.0; WIDTH]) {
                // Columns and blocks both ascend, so one walk along the blocks serves the whole row.
                let (mut blocks, mut end, mut shift) = (pattern.blocks_in(row), 0, 0);
                for (&column, &value) in columns[i].iter().zip(&values[columns.range(i)]) {
                    while column as usize >= end {
                        let (block, within) = blocks.next().expect("the pattern covers the matrix");
                        end = pattern.columns.start(block + 1);
                        shift = end - within.end;
                    }
                    add_scaled(&mut sums[column as usize - shift], value, left);
                }
            }
        } else {
            let panel = values[pattern.panel_range(row)].chunks_exact(rows.len());
            for (sum, column) in sums.iter_mut().zip(panel) {
                *sum = combination(column, left);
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
