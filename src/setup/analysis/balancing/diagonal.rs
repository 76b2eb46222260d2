//! The factor `s_i` of each row for which `s_i a_ij = s_j a_ji`.

use std::collections::VecDeque;

use crate::Result;
use crate::matrix::{CsrMatrix, Matrix, OffDiagonal};
use crate::parallel;

/// The widest ratio of two factors. Transport too can be scaled into symmetry, but exponentially.
const RANGE: f64 = 1e30;

/// A pair with a scaled `|a_ij a_ji|` above this is strong: its ratio is more than round-off.
const STRONG: f64 = 1e-6;

/// Two paths to a row must give it the same factor within this, or no scaling gives symmetry.
const MISMATCH: f64 = 1e-6;

/// That is checked in one row in this many, so as to give up early. The caller checks the whole.
const CHECKED_ONE_IN: usize = 17;

/// The factors, and the largest ratio of those of a strong pair on this rank.
pub fn find(matrix: &Matrix, scaling: &[f64]) -> Result<Option<(Vec<f64>, f64)>> {
    let entries = &matrix.to_csr();
    let found = along_trees(entries, scaling);
    let has_failed = matrix.ranks().any(found.is_none())?;
    let Some((mut factors, roots)) = found.filter(|_| !has_failed) else { return Ok(None) };
    let between_ranks = join_trees(matrix, scaling, &roots, &mut factors)?;
    let steepest_in = |row: usize| {
        let ratio = |(column, value): (u32, f64)| {
            let (size, ratio) =
                (scaling[row] * scaling[column as usize], factors[row] / factors[column as usize]);
            if (value * size).powi(2) * ratio > STRONG { ratio } else { 1.0 }
        };
        entries.entries(row).map(ratio).fold(1.0, f64::max)
    };
    let steepest =
        parallel::tabulate(entries.rows(), steepest_in).into_iter().fold(between_ranks, f64::max);
    Ok(Some((factors, steepest)))
}

/// Passes the factors along trees of the strongest pairs. Each row also gets the root of its tree,
/// whose factor is one.
fn along_trees(matrix: &CsrMatrix, scaling: &[f64]) -> Option<(Vec<f64>, Vec<u32>)> {
    let (mut factors, mut roots) = (vec![0.0; matrix.rows()], vec![0; matrix.rows()]);
    let (mut queue, mut weak) = (VecDeque::new(), Vec::new());
    for root in 0..matrix.rows() {
        weak.push((root, 1.0));
        while let Some((first, factor)) = weak.pop() {
            if factors[first] == 0.0 {
                factors[first] = factor;
                queue.push_back(first);
            }
            while let Some(row) = queue.pop_front() {
                let (factor, is_checked) = (factors[row], row % CHECKED_ONE_IN == 0);
                if !(RANGE.recip()..RANGE).contains(&factor) {
                    return None;
                }
                roots[row] = root as u32;
                for (column, value) in matrix.entries(row).map(|(j, value)| (j as usize, value)) {
                    let known = factors[column];
                    if known != 0.0 && !is_checked {
                        continue;
                    }
                    let (back, size) = (matrix.get(column, row), scaling[row] * scaling[column]);
                    let (strength, passed) =
                        ((value * size) * (back * size), factor * (value / back));
                    if known == 0.0 && strength > STRONG {
                        factors[column] = passed;
                        queue.push_back(column);
                    } else if known == 0.0 && strength > STRONG.powi(3) {
                        weak.push((column, passed));
                    } else if strength.abs() > STRONG && (passed / known - 1.0).abs() > MISMATCH {
                        return None;
                    }
                }
            }
        }
    }
    Some((factors, roots))
}

/// Rescales each tree to fit those on other ranks: a tree follows any neighbour whose first root
/// comes earlier, until none does. Returns the largest ratio of a strong pair between ranks.
fn join_trees(matrix: &Matrix, scaling: &[f64], roots: &[u32], factors: &mut [f64]) -> Result<f64> {
    if matrix.off_diagonal.is_none() {
        return Ok(1.0);
    }
    let (both, rows) =
        (Matrix::with_one_halo([matrix.clone(), matrix.transposed()?])?, matrix.rows());
    let [there, back] = both
        .each_ref()
        .map(|of| of.off_diagonal.as_ref().expect("it is distributed").matrix.to_csr());
    let (scaling, mut pairs) = (both[0].with_ghosts(scaling.to_vec())?, Vec::new());
    for row in 0..rows {
        for (ghost, value) in there.entries(row).map(|(ghost, value)| (ghost as usize, value)) {
            let (back, size) = (back.get(row, ghost), scaling[row] * scaling[rows + ghost]);
            if (value * size) * (back * size) > STRONG {
                pairs.push((row, rows + ghost, back / value));
            }
        }
    }
    let first = matrix.ranks().total_before(rows)?;
    let mut labels = Vec::from_iter(roots.iter().map(|&root| (first + root as usize) as f64));
    loop {
        let all_labels = both[0].with_ghosts(labels.clone())?;
        let all_factors = both[0].with_ghosts(factors.to_vec())?;
        // The new label of each root, and the change of its factor.
        let mut changes = Vec::from_iter(labels.iter().map(|&label| (label, 1.0)));
        for &(row, ghost, ratio) in &pairs {
            let change = &mut changes[roots[row] as usize];
            if all_labels[ghost] < change.0 {
                *change = (all_labels[ghost], all_factors[ghost] * ratio / factors[row]);
            }
        }
        let has_changed = changes.iter().zip(&labels).any(|(change, &label)| change.0 < label);
        if !matrix.ranks().any(has_changed)? {
            return Ok(pairs.iter().map(|pair| pair.2).fold(1.0, f64::max));
        }
        for ((label, factor), &root) in labels.iter_mut().zip(&mut *factors).zip(roots) {
            (*label, *factor) = (changes[root as usize].0, *factor * changes[root as usize].1);
        }
    }
}

/// The matrix with each row multiplied by its factor.
pub fn scaled(matrix: &Matrix, factors: &[f64]) -> Matrix {
    let off_diagonal = matrix.off_diagonal.as_ref();
    let off_diagonal = off_diagonal
        .map(|block| OffDiagonal::new(scaled(&block.matrix, factors), block.halo.clone()));
    let (pattern, blocks) = (matrix.pattern.clone(), &matrix.pattern.rows);
    let own = match matrix.entries() {
        Some(entries) => {
            let times = |row: usize, _, at: usize| Some(factors[row] * entries.values[at]);
            Matrix::of_entries(pattern, entries.filter_map(times))
        }
        None => Matrix::build(
            pattern,
            || (),
            |(), element, panel| {
                matrix.write_panel(element, panel);
                let entries = panel.iter_mut().zip(factors[blocks.range(element)].iter().cycle());
                entries.for_each(|(entry, factor)| *entry *= factor);
            },
        ),
    };
    own.with_off_diagonal(off_diagonal)
}
