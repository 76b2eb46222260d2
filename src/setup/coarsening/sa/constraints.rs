//! Prolongation entries from 0 to 1, as an interpolation has them.

use crate::matrix::{CsrMatrix, Row};

/// Moves each row into the bounds, with its sum and within its pattern. One that cannot be takes
/// that of `tentative`.
pub fn enforce(prolongation: &CsrMatrix, tentative: &CsrMatrix) -> CsrMatrix {
    let fill = |free: &mut Vec<usize>, row: usize, entries: &mut Row| {
        entries.extend(prolongation.entries(row).filter(|entry| entry.1 != 0.0));
        let sum: f64 = entries.iter().map(|entry| entry.1).sum();
        if !(0.0..=entries.len() as f64).contains(&sum) {
            entries.clear();
            return entries.extend(tentative.entries(row));
        }
        free.clear();
        free.extend(0..entries.len());
        free.sort_by(|&a, &b| entries[a].1.total_cmp(&entries[b].1));
        // The worst at each end are pinned, and what they lose is shared. That keeps the order.
        let mut free = &free[..];
        loop {
            let (before, mut excess) = (free.len(), 0.0);
            if let [least, rest @ ..] = free
                && entries[*least].1 < 0.0
            {
                (excess, free) = (std::mem::replace(&mut entries[*least].1, 0.0), rest);
            }
            if let [rest @ .., most] = free
                && entries[*most].1 > 1.0
            {
                (excess, free) =
                    (excess + std::mem::replace(&mut entries[*most].1, 1.0) - 1.0, rest);
            }
            if free.len() == before {
                return entries.retain(|entry| entry.1 != 0.0);
            }
            free.iter().for_each(|&entry| entries[entry].1 += excess / free.len() as f64);
        }
    };
    CsrMatrix::build(prolongation.shape(), Vec::new, fill)
}

#[test]
fn rows_move_into_the_bounds_and_keep_their_sum() {
    let row = |values: &[f64]| {
        let columns = (0..values.len() as u32).collect();
        CsrMatrix::rectangular(4, vec![0, values.len()], columns, values.to_vec()).unwrap()
    };
    for (before, after) in [
        ([0.25, 0.5, 0.25, 0.0], [0.25, 0.5, 0.25, 0.0]),
        ([-0.25, 0.75, 0.5, 0.0], [0.0, 0.625, 0.375, 0.0]),
        ([-0.75, 0.875, 0.125, 0.75], [0.0, 0.5625, 0.0, 0.4375]),
        ([1.5, 0.25, 0.0, 0.0], [1.0, 0.75, 0.0, 0.0]),
        ([-1.0, 0.25, 0.0, 0.0], [1.0, 0.0, 0.0, 0.0]),
    ] {
        let found = enforce(&row(&before), &row(&[1.0]));
        assert_eq!([0, 1, 2, 3].map(|column| found.get(0, column)), after);
    }
}
