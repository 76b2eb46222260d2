//! Operations that take a block as a whole. On a matrix of points they stay entry by entry, so a
//! method that is written in them has its scalar and its block variant at once.

use std::sync::Arc;

use crate::matrix::{CsrMatrix, Jagged, Matrix, Partition, Pattern, Row};

impl Matrix {
    /// Identity blocks, at the one block column or none that `source` names for each block row. A
    /// block that is not square has ones on its main diagonal.
    pub fn selection(
        rows: &Arc<Partition>,
        columns: &Arc<Partition>,
        source: impl Fn(usize) -> Option<u32>,
    ) -> Self {
        let blocks: Jagged<u32> = (0..rows.count()).map(source).collect();
        if rows.max_size() == 1 && columns.max_size() == 1 {
            let ones = vec![1.0; blocks.items.len()];
            return Self::of_points(CsrMatrix::from_parts(columns.count(), blocks, ones));
        }
        let fill = |_: &mut (), row, block: &mut [f64]| {
            let height = rows.size(row);
            block.iter_mut().step_by(height + 1).take(height).for_each(|entry| *entry = 1.0);
        };
        Self::build(Pattern::new(rows.clone(), columns.clone(), blocks), || (), fill)
    }

    /// The matrix that picks these blocks out of a vector, in this order.
    pub fn picking(blocks: &Arc<Partition>, chosen: &[u32]) -> Self {
        Self::selection(&Arc::new(blocks.picked(chosen)), blocks, |row| Some(chosen[row]))
    }

    /// One number for each block, in the order of the pattern: a point's value, and otherwise the
    /// Frobenius norm.
    pub fn condensed(&self) -> CsrMatrix {
        self.points().unwrap_or_else(|| self.norms_in_rows(1))
    }

    /// The Frobenius norms of the blocks in every `step`th block row.
    pub fn norms_in_rows(&self, step: usize) -> CsrMatrix {
        let Pattern { rows, columns, blocks, .. } = &*self.pattern;
        let measure = |_: &mut (), number: usize, norms: &mut Row| {
            let row = number * step;
            norms.extend(blocks[row].iter().map(|&column| (column, 0.0)));
            self.for_each_entry(row, |_, _, value, position| norms[position].1 += value * value);
            norms.iter_mut().for_each(|(_, squares)| *squares = squares.sqrt());
        };
        CsrMatrix::build((rows.count().div_ceil(step), columns.count()), || (), measure)
    }

    /// The blocks that `keep` accepts, from their block row, their block column and their position
    /// in the pattern.
    pub fn filtered(&self, keep: impl Fn(usize, usize, usize) -> bool + Sync) -> Self {
        if let Some(matrix) = self.points() {
            let value = |row, column, at| keep(row, column, at).then(|| matrix.values[at]);
            return Self::of_points(matrix.filter_map(value));
        }
        let Pattern { rows, columns, blocks, .. } = &*self.pattern;
        let choose = |_: &mut (), row, list: &mut Vec<u32>| {
            let all = blocks.range(row).zip(&blocks[row]);
            list.extend(all.filter(|&(at, &column)| keep(row, column as usize, at)).map(|b| *b.1));
        };
        let kept = Jagged::build(rows.count(), || (), choose);
        let pattern = Arc::new(Pattern::new(rows.clone(), columns.clone(), kept));
        let Some(matrix) = self.entries() else {
            return Self::build(pattern.clone(), Vec::new, |scratch, row, panel| {
                self.add_panel(1.0, row, scratch, &pattern, panel);
            });
        };
        let copy = |_: &mut (), row: usize, entries: &mut Row| {
            let kept = &pattern.blocks[rows.block_of(row as u32)];
            let mut kept = kept.iter().map(|&block| columns.range(block as usize)).peekable();
            entries.extend(matrix.entries(row).filter(|&(column, _)| {
                while kept.next_if(|block| block.end <= column as usize).is_some() {}
                kept.peek().is_some_and(|block| block.start <= column as usize)
            }));
        };
        Self::of_entries(pattern.clone(), CsrMatrix::build(matrix.shape(), || (), copy))
    }

    /// `self + weight · other`, which has the same block rows and block columns. Only `other` may
    /// have an off-diagonal block.
    pub fn plus(&self, weight: f64, other: &Self) -> Self {
        assert!(self.off_diagonal.is_none());
        let off_diagonal = other.off_diagonal.as_ref().map(|block| block.scaled(weight));
        if let (Some(left), Some(right)) = (self.points(), other.points()) {
            return Self::of_points(left.plus(weight, &right)).with_off_diagonal(off_diagonal);
        }
        let Pattern { rows, columns, blocks, .. } = &*self.pattern;
        let united = |row: usize| blocks[row].iter().chain(&other.pattern.blocks[row]).copied();
        let pattern = Arc::new(Pattern::from_unsorted(rows, columns, united));
        Self::build(pattern.clone(), Vec::new, |scratch, row, panel| {
            self.add_panel(1.0, row, scratch, &pattern, panel);
            other.add_panel(weight, row, scratch, &pattern, panel);
        })
        .with_off_diagonal(off_diagonal)
    }

    /// Adds the blocks of a block row to those of the same place in a panel of another pattern.
    fn add_panel(
        &self,
        weight: f64,
        row: usize,
        scratch: &mut Vec<f64>,
        pattern: &Pattern,
        panel: &mut [f64],
    ) {
        let (source, height) = (self.padded_panel(row, scratch), pattern.rows.size(row));
        let mut targets = pattern.blocks_in(row).peekable();
        for (column, from) in self.pattern.blocks_in(row) {
            while targets.next_if(|target| target.0 < column).is_some() {}
            if let Some((_, to)) = targets.next_if(|target| target.0 == column) {
                let target = &mut panel[to.start * height..to.end * height];
                let values = target.iter_mut().zip(&source[from.start * height..]);
                values.for_each(|(sum, value)| *sum += weight * value);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use faer::Mat;
    use proptest::prelude::*;

    use crate::random::Seed;
    use crate::testing::*;

    proptest! {
        #![proptest_config(seeded(30))]

        #[test]
        fn blockwise_operations_match_dense_ones(sizes in prop::collection::vec(1..6usize, 1..9), seed: u64) {
            let forms = |seed| {
                let scalar = random_scalar(&sizes, 4, Seed(seed));
                [random_blocks(&sizes, &sizes, 3, Seed(seed)), scalar.to_points(), scalar]
            };
            for (a, b) in forms(seed).iter().zip(&forms(!seed)) {
                let (dense, blocks) = (a.to_dense(), &a.pattern.rows);
                let expected = &dense - 0.5 * b.to_dense();
                assert_close(a.plus(-0.5, b).to_dense().as_ref(), expected.as_ref(), 1e-15, "sum");
                let expected = &dense * b.to_dense();
                assert_close(a.multiply(&b.to_points()).unwrap().to_dense().as_ref(), expected.as_ref(), 1e-14, "product");

                let keep = |row: usize, column: usize| !(row + 2 * column).is_multiple_of(3);
                let kept = |i, j| keep(blocks.block_of(i as u32), blocks.block_of(j as u32));
                let expected = Mat::from_fn(a.rows(), a.rows(), |i, j| if kept(i, j) { dense[(i, j)] } else { 0.0 });
                prop_assert!(a.filtered(|row, column, _| keep(row, column)).to_dense() == expected);

                let (norms, last) = (a.condensed(), blocks.count() - 1);
                let corner = dense.get(blocks.range(last), blocks.range(0));
                prop_assert!((norms.get(last, 0).abs() - corner.norm_l2()).abs() < 1e-13);
                let pick = |block| crate::matrix::Matrix::picking(blocks, &[block as u32]);
                prop_assert!(pick(last).multiply(a).unwrap().multiply(&pick(0).local_transposed()).unwrap().to_dense() == corner);
            }
        }
    }
}
