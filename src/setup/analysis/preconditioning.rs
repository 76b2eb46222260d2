//! A better-behaved matrix to build the cycle on. The Krylov method keeps the user's.

use std::collections::VecDeque;

use super::symmetry::is_symmetric;
use crate::hierarchy::Original;
use crate::matrix::{CsrMatrix, Jagged, Matrix};

/// A row or column is dense if it has this many times the mean number of entries, plus the margin.
const DENSE_FACTOR: usize = 16;
const DENSE_MARGIN: usize = 64;

/// Rows are scaled if that changes one against its neighbour by more than this. Less does no harm.
const IMBALANCE: f64 = 100.0;

/// The widest ratio of two factors. Transport too can be scaled into symmetry, but exponentially.
const RANGE: f64 = 1e30;

/// A pair with a scaled `|a_ij a_ji|` above this is strong: its ratio is more than round-off.
const STRONG: f64 = 1e-6;

/// Two paths to a row must give it the same factor within this, or no scaling gives symmetry.
const MISMATCH: f64 = 1e-6;

/// The preconditioning matrix, if one is needed, and the original. `notes` get the differences.
pub fn find(
    matrix: &Matrix,
    scaling: &[f64],
    symmetric: bool,
    notes: &mut Vec<String>,
) -> Option<(Matrix, Original)> {
    let entries = &matrix.entries()?;
    let (mut changed, mut row_scale) = (None, None);
    if let Some(dense) = dense_unknowns(matrix, entries) {
        let (blocks, count) = (&matrix.pattern.rows, dense.iter().filter(|&&is| is).count());
        let together = |i: usize, j: usize| blocks.block_of(i as u32) == blocks.block_of(j as u32);
        changed = Some(entries.filtered(|i, j, _| !(dense[i] || dense[j]) || together(i, j)));
        notes.push(format!("the cycle leaves out the dense rows or columns of {count} unknowns"));
    }
    let present = changed.as_ref().unwrap_or(entries);
    let factors = || balancing(present, scaling).or_else(|| for_fixed_unknowns(present));
    if let Some(factors) = (!symmetric).then(factors).flatten() {
        changed = Some(scaled(present, &factors));
        row_scale = Some(Matrix::of_points(CsrMatrix::from_diagonal(factors)));
        notes.push("the cycle works on rescaled rows, since their scales differ widely".into());
    }
    let original = Original { matrix: matrix.clone(), symmetric, row_scale };
    Some((Matrix::from_csr(&changed?, &matrix.pattern.rows), original))
}

/// One dense row would make every coarse level dense; leaving it out costs an iteration or two.
fn dense_unknowns(matrix: &Matrix, entries: &CsrMatrix) -> Option<Vec<bool>> {
    let outliers = |rows: &Jagged<u32>| -> Option<Vec<bool>> {
        let mut columns = vec![0u32; rows.count()];
        rows.items.iter().for_each(|&column| columns[column as usize] += 1);
        let most = DENSE_FACTOR * rows.items.len() / rows.count() + DENSE_MARGIN;
        let is_dense = |i: usize| rows[i].len().max(columns[i] as usize) > most;
        (0..rows.count()).any(is_dense).then(|| (0..rows.count()).map(is_dense).collect())
    };
    // The blocks are checked first, since they show at little cost that nothing is dense.
    outliers(&matrix.pattern.blocks).and_then(|_| outliers(&entries.columns))
}

/// The factors on the rows that make the matrix symmetric, as after its unknowns or its equations
/// alone have been scaled: `s_i a_ij = s_j a_ji`, along a tree of the strongest pairs.
fn balancing(matrix: &CsrMatrix, scaling: &[f64]) -> Option<Vec<f64>> {
    let (mut factors, mut steepest) = (vec![0.0; matrix.rows()], 1.0f64);
    let (mut queue, mut weak) = (VecDeque::new(), Vec::new());
    let differs = |a: f64, b: f64| (a / b - 1.0).abs() > MISMATCH;
    for root in 0..matrix.rows() {
        queue.push_back((root, 1.0));
        while let Some((row, factor)) = queue.pop_front().or_else(|| weak.pop()) {
            if factors[row] != 0.0 {
                continue;
            }
            factors[row] = factor;
            for (column, value) in matrix.entries(row) {
                let (column, back) = (column as usize, matrix.get(column as usize, row));
                let (size, ratio) = (scaling[row] * scaling[column], value / back);
                let strength = (value * size) * (back * size);
                match factors[column] {
                    0.0 if strength > STRONG => queue.push_back((column, factor * ratio)),
                    0.0 if strength > STRONG.powi(3) => weak.push((column, factor * ratio)),
                    known if strength.abs() > STRONG && differs(factor * ratio, known) => {
                        return None;
                    }
                    _ => {}
                }
                if strength > STRONG {
                    steepest = steepest.max(ratio).max(ratio.recip());
                }
            }
            if !(RANGE.recip()..RANGE).contains(&factor) {
                return None;
            }
        }
    }
    let balanced = (steepest > IMBALANCE).then(|| Matrix::of_points(scaled(matrix, &factors)))?;
    is_symmetric(&balanced, &balanced.diagonal_scaling()).ok()?.then_some(factors)
}

/// A row that only fixes its unknown has a scale of its own, often one. Far below its column, it
/// would pass for a strong flow.
fn for_fixed_unknowns(matrix: &CsrMatrix) -> Option<Vec<f64>> {
    let is_fixed =
        |row: usize| matrix.entries(row).all(|(j, value)| (j as usize == row) == (value != 0.0));
    let fixed: Vec<usize> = (0..matrix.rows()).filter(|&row| is_fixed(row)).collect();
    fixed.first()?;
    let (mut largest, mut factors) = (vec![0.0f64; matrix.rows()], vec![1.0; matrix.rows()]);
    for (&column, value) in matrix.columns.items.iter().zip(&*matrix.values) {
        largest[column as usize] = largest[column as usize].max(value.abs());
    }
    for row in fixed.into_iter().filter(|&row| matrix.get(row, row) != 0.0) {
        factors[row] = largest[row] / matrix.get(row, row).abs();
    }
    factors.iter().any(|&factor| factor > IMBALANCE).then_some(factors)
}

fn scaled(matrix: &CsrMatrix, factors: &[f64]) -> CsrMatrix {
    matrix.filter_map(|row, _, position| Some(factors[row] * matrix.values[position]))
}
