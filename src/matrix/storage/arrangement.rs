//! A reordering of the elements, combined with a scaling of the matrix.

use std::sync::Arc;

use crate::matrix::{CsrMatrix, Matrix, Pattern, Row};

const ABSENT: u32 = u32::MAX;

/// Stands for `factor · G A Gᵀ`, where `G` picks some elements of `A`, or all, in a new order.
pub struct Arrangement {
    /// The old number of each element.
    pub order: Vec<u32>,
    /// The new number of each old element.
    pub numbers: Vec<u32>,
    /// If this is a power of two, the scaling adds no round-off.
    pub factor: f64,
    /// The blocks, under their new numbers.
    pub pattern: Arc<Pattern>,
    /// The old number of each unknown.
    pub unknowns: Vec<u32>,
}

impl Arrangement {
    pub fn new(old: &Pattern, order: Vec<u32>, factor: f64) -> Self {
        let mut numbers = vec![ABSENT; old.rows.count()];
        order.iter().zip(0..).for_each(|(&element, number)| numbers[element as usize] = number);
        let renumbered = |row: usize| {
            let all = old.blocks[order[row] as usize].iter().map(|&block| numbers[block as usize]);
            all.filter(|&number| number != ABSENT)
        };
        let rows = Arc::new(old.rows.picked(&order));
        let pattern = Arc::new(Pattern::from_unsorted(&rows, &rows, renumbered));
        let unknowns = old.rows.unknowns_of(&order);
        Self { order, numbers, factor, pattern, unknowns }
    }

    /// Whether it picks this element.
    pub fn has(&self, element: usize) -> bool {
        self.numbers[element] != ABSENT
    }

    /// The arranged matrix, in dense panels if it suits those.
    pub fn apply(&self, matrix: &Matrix) -> Matrix {
        if let Some(entries) = matrix.entries().filter(|_| !matrix.suits_panels()) {
            let (old_rows, rows) = (&matrix.pattern.rows, &self.pattern.rows);
            let copy = |(): &mut (), row: usize, new: &mut Row| {
                let old = self.unknowns[row] as usize;
                let (columns, values) =
                    (&entries.columns[old], &entries.values[entries.columns.range(old)]);
                for &block in &self.pattern.blocks[rows.block_of(row as u32)] {
                    let from = old_rows.range(self.order[block as usize] as usize);
                    let [first, end] = [from.start, from.end]
                        .map(|bound| columns.partition_point(|&j| (j as usize) < bound));
                    let moved = |j: u32| j - from.start as u32 + rows.starts()[block as usize];
                    new.extend(
                        (first..end).map(|at| (moved(columns[at]), self.factor * values[at])),
                    );
                }
            };
            let entries = CsrMatrix::build((rows.unknowns(), rows.unknowns()), || (), copy);
            return Matrix::of_entries(self.pattern.clone(), entries);
        }
        let write =
            |scratch: &mut _, row, panel: &mut [f64]| self.write_panel(matrix, row, scratch, panel);
        Matrix::build(self.pattern.clone(), Vec::new, write)
    }

    /// Writes a block row of the arranged matrix into a panel of zeros.
    pub fn write_panel(
        &self,
        matrix: &Matrix,
        row: usize,
        scratch: &mut Vec<f64>,
        panel: &mut [f64],
    ) {
        let old = self.order[row] as usize;
        let (source, height) = (matrix.padded_panel(old, scratch), self.pattern.rows.size(row));
        for (column, from) in matrix.pattern.blocks_in(old) {
            if let Some(to) = self.pattern.find(row, self.numbers[column] as usize) {
                let block = &source[from.start * height..from.end * height];
                let target = panel[to.start * height..].iter_mut();
                target.zip(block).for_each(|(to, from)| *to = self.factor * from);
            }
        }
    }
}

#[test]
fn an_arranged_matrix_has_the_chosen_rows_and_columns() {
    use crate::random::Seed;
    use crate::testing::*;

    let sizes = [2, 1, 3, 4, 1, 2, 5];
    for matrix in [random_blocks(&sizes, &sizes, 2, Seed(1)), random_scalar(&sizes, 9, Seed(1))] {
        for elements in [vec![6, 2, 0, 5, 1, 4, 3], vec![3, 0, 6], vec![4]] {
            let pick = Matrix::picking(&matrix.pattern.rows, &elements).to_dense();
            let expected = -2.0 * &pick * matrix.to_dense() * pick.transpose();
            assert!(
                Arrangement::new(&matrix.pattern, elements, -2.0).apply(&matrix).to_dense()
                    == expected
            );
        }
    }
}
