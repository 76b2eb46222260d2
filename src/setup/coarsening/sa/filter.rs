//! The matrix that smooths the prolongation: the strong entries, with the row sums of all.

use crate::matrix::{CsrMatrix, Row};
use crate::parallel;

/// `τ`: by how much lumping may raise a row's off-diagonal entries against its diagonal.
const GROWTH: f64 = 1.1;

/// Weak entries are added to the diagonal, or with `off_diagonal` wherever they do least harm.
pub fn lumped(matrix: &CsrMatrix, strong: &[bool], off_diagonal: bool) -> CsrMatrix {
    let fill = |_: &mut (), row: usize, kept: &mut Row| {
        // The rule is stated for a positive diagonal.
        let (original, mut dropped, mut others) = (matrix.get(row, row), 0.0, 0.0);
        let sign = original.signum();
        let marks = &strong[matrix.columns.range(row)];
        for ((column, value), &strong) in matrix.entries(row).zip(marks) {
            if column as usize != row {
                others += value.abs();
                if strong { kept.push((column, sign * value)) } else { dropped += sign * value }
            }
        }
        let diagonal = match off_diagonal && dropped < 0.0 {
            true => distribute(-dropped, original.abs(), GROWTH * others / original.abs(), kept),
            false => original.abs() + dropped,
        };
        kept.insert(kept.partition_point(|entry| (entry.0 as usize) < row), (row as u32, diagonal));
        kept.iter_mut().for_each(|entry| entry.1 *= sign);
    };
    CsrMatrix::build(matrix.shape(), || (), fill)
}

/// Takes `deficit` from the positive entries, then from the diagonal as far as the entries beside
/// it stay within `limit` times that, and then from the negative ones. Returns the new diagonal.
fn distribute(deficit: f64, diagonal: f64, limit: f64, kept: &mut Row) -> f64 {
    let total = |sign: f64| kept.iter().map(|entry| (sign * entry.1).max(0.0)).sum::<f64>();
    let (positive, negative) = (total(1.0), total(-1.0));
    let rest = deficit - positive;
    let (of_positive, of_diagonal) = match rest > 0.0 && negative > 0.0 {
        // With no negative entry the positive ones take it all; with neither, the sum is given up.
        false => (deficit, 0.0),
        true if negative + rest <= diagonal => (positive, rest),
        true => {
            (positive, ((limit * diagonal - negative - rest) / (limit - 1.0)).max(0.0).min(rest))
        }
    };
    for (_, value) in kept {
        *value *= match *value > 0.0 {
            true => 1.0 - of_positive / positive,
            false => 1.0 + (deficit - of_positive - of_diagonal) / negative,
        };
    }
    diagonal - of_diagonal
}

/// The 1-norm of each row, with the sign of its diagonal; at least twice the row's sum, so that a
/// dominant diagonal does not smooth the prolongation away.
pub fn one_norms(filtered: &CsrMatrix, original: &CsrMatrix) -> Vec<f64> {
    let of_row = |row: usize| {
        let values = &filtered.values[filtered.columns.range(row)];
        let sign = original.get(row, row).signum();
        let norm: f64 = values.iter().map(|value| value.abs()).sum();
        sign * norm.max(2.0 * sign * values.iter().sum::<f64>())
    };
    parallel::tabulate(filtered.rows(), of_row)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(300))]

        #[test]
        fn lumping_keeps_the_sum_and_bounds_the_growth(
            others in prop::collection::vec((-1.0..0.6f64, any::<bool>()), 2..8),
            diagonal in 0.1..4.0f64,
            sign in prop::sample::select(vec![1.0, -1.0]),
        ) {
            let row: Vec<_> = [(diagonal, false)].into_iter().chain(others.clone()).collect();
            let (values, strong): (Vec<f64>, Vec<bool>) = row.iter().map(|entry| (sign * entry.0, entry.1)).unzip();
            prop_assume!(strong.contains(&true));
            let columns = (0..row.len() as u32).collect();
            let matrix = CsrMatrix::rectangular(row.len(), vec![0, row.len()], columns, values).unwrap();
            let sum = |row: &CsrMatrix| row.values.iter().sum::<f64>();
            let ratio = |row: &CsrMatrix| row.values[1..].iter().map(|x| x.abs()).sum::<f64>() / (sign * row.values[0]);
            let careful = lumped(&matrix, &strong, true);
            prop_assert!((sum(&lumped(&matrix, &strong, false)) - sum(&matrix)).abs() < 1e-13);
            prop_assert!((sum(&careful) - sum(&matrix)).abs() < 1e-13);
            prop_assert!((0.0..=GROWTH * ratio(&matrix) + 1e-12).contains(&ratio(&careful)));
        }
    }
}
