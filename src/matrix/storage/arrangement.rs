//! Another order of the elements, and another scale.

use std::sync::Arc;

use crate::matrix::{Jagged, Matrix, Partition, Pattern};

const ABSENT: u32 = u32::MAX;

/// Stands for `factor · G A Gᵀ`, where `G` picks some elements of `A`, or all, in a new order.
pub struct Arrangement {
    /// The old number of each element.
    pub order: Vec<u32>,
    /// The new number of each old element.
    pub numbers: Vec<u32>,
    /// A power of two rounds nothing.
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
        let renumber = |(): &mut (), row: usize, list: &mut Vec<u32>| {
            let all = old.blocks[order[row] as usize].iter().map(|&block| numbers[block as usize]);
            list.extend(all.filter(|&number| number != ABSENT));
            list.sort_unstable();
        };
        let ranges = order.iter().map(|&element| old.rows.range(element as usize));
        let rows = Arc::new(Partition::from_sizes(ranges.clone().map(|own| own.len())));
        let blocks = Jagged::build(order.len(), || (), renumber);
        let pattern = Arc::new(Pattern::new(rows.clone(), rows, blocks));
        let mut unknowns = Vec::with_capacity(pattern.rows.unknowns());
        ranges.for_each(|own| unknowns.extend(own.start as u32..own.end as u32));
        Self { order, numbers, factor, pattern, unknowns }
    }

    /// The arranged matrix, in dense panels.
    pub fn apply(&self, matrix: &Matrix) -> Matrix {
        Matrix::build(self.pattern.clone(), Vec::new, |scratch, row, panel| {
            let old = self.order[row] as usize;
            let (source, height) = (matrix.padded_panel(old, scratch), self.pattern.rows.size(row));
            for (column, from) in matrix.pattern.blocks_in(old) {
                if let Some(to) = self.pattern.find(row, self.numbers[column] as usize) {
                    let block = panel[to.start * height..to.end * height].iter_mut();
                    block
                        .zip(&source[from.start * height..])
                        .for_each(|(to, from)| *to = self.factor * from);
                }
            }
        })
    }
}

/// The inverse of a permutation: the place of each number in `order`.
pub fn places(order: &[u32]) -> Vec<u32> {
    let mut places = vec![0; order.len()];
    order.iter().zip(0..).for_each(|(&entry, place)| places[entry as usize] = place);
    places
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
