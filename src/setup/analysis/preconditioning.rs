//! A better-behaved matrix to build the cycle on. The Krylov method keeps the user's.

use super::balancing::{self, Balanced, Balancing, STEEP};
use super::saddle;
use super::symmetry::is_symmetric;
use crate::Result;
use crate::hierarchy::Original;
use crate::matrix::{CsrMatrix, Jagged, Matrix, Survey};

/// A row or column is dense if it has this many times the mean number of entries, plus the margin.
const DENSE_FACTOR: usize = 16;
const DENSE_MARGIN: usize = 64;

/// How far the preconditioning matrix may differ from the user's. Each allows what those before it do.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Preconditioning {
    Unchanged,
    /// Dense rows are left out, and rows of very different scales are [balanced](Balancing::Steep).
    Steep,
    Balanced,
    /// A [saddle point](saddle) is reduced.
    Reduced,
}

/// The preconditioning matrix, whether that is symmetric, and the original; if one is needed.
/// `notes` get the differences.
pub fn find(
    (matrix, [diagonal, scaling], symmetric): (&Matrix, [&[f64]; 2], bool),
    allowed: Preconditioning,
    notes: &mut Vec<String>,
) -> Result<Option<(Matrix, bool, Original)>> {
    let wanted = match allowed {
        Preconditioning::Unchanged => return Ok(None),
        Preconditioning::Steep => Balancing::Steep,
        _ => Balancing::All,
    };
    let mut original = Original::of(matrix, symmetric);
    if allowed == Preconditioning::Reduced
        && let Some((reduced, reduction, note)) = saddle::reduce(matrix, diagonal, symmetric)?
    {
        notes.push(note);
        let diagonal = reduced.diagonal();
        let scaling = reduced.scaling_from(&diagonal);
        let symmetric = symmetric || is_symmetric(&reduced, Some(&scaling))?;
        let further =
            find((&reduced, [&diagonal, &scaling], symmetric), Preconditioning::Balanced, notes)?;
        let (reduced, symmetric, Original { row_scale, is_steep, .. }) =
            further.unwrap_or((reduced, symmetric, original.clone()));
        let original = Original { reduction: Some(reduction), row_scale, is_steep, ..original };
        return Ok(Some((reduced, symmetric, original)));
    }
    // One of several ranks sees too few rows to judge or replace single ones.
    let entries = |of: &Matrix| of.entries().filter(|_| of.off_diagonal.is_none());
    let mut changed = None;
    if let Some(entries) = entries(matrix)
        && let Some(dense) = dense_unknowns(matrix, &entries)
    {
        let (blocks, count) = (&matrix.pattern.rows, dense.iter().filter(|&&is| is).count());
        let together = |i: usize, j: usize| blocks.block_of(i as u32) == blocks.block_of(j as u32);
        let kept = entries.filtered(|i, j, _| !(dense[i] || dense[j]) || together(i, j));
        changed = Some(Matrix::from_csr(&kept, blocks));
        notes.push(format!("the cycle leaves out the dense rows or columns of {count} unknowns"));
    }
    if !symmetric {
        let present = changed.as_ref().unwrap_or(matrix);
        let balanced = balancing::find(present, scaling, wanted)?;
        let is_balanced = balanced.is_some();
        let fixed =
            || Some(Balanced::by_rows(present, for_fixed_unknowns(&entries(present)?)?, true));
        if let Some(Balanced { matrix, factor, is_steep }) = balanced.or_else(fixed) {
            let reason = if is_balanced {
                "which makes it symmetric"
            } else {
                "since their scales differ widely"
            };
            notes.push(format!("the cycle works on rescaled rows of the matrix, {reason}"));
            (original.row_scale, original.is_steep) = (Some(factor), is_steep);
            if is_balanced {
                return Ok(Some((matrix, true, original)));
            }
            changed = Some(matrix);
        }
    }
    let Some(changed) = changed else { return Ok(None) };
    let symmetric = is_symmetric(&changed, None)?;
    Ok(Some((changed, symmetric, original)))
}

/// Why [`find`] may change a matrix on a device, if it may. That is work for the host, so this judges
/// by the `survey`, the pattern and a few block rows.
pub fn suspicion(matrix: &Matrix, survey: Survey, symmetric: bool) -> Option<&'static str> {
    let is_signed =
        || symmetric && survey.has_both_signs || !symmetric && saddle::row_signs(matrix).is_some();
    Some(match () {
        () if survey.has_zero || is_signed() => "the matrix may be a saddle point",
        () if outliers(&matrix.pattern.blocks).is_some() => "the matrix has dense rows or columns",
        () if !symmetric
            && (survey.has_fixed_unknown || balancing::may_be_self_adjoint(matrix)) =>
        {
            "the rows of the matrix may need rescaling"
        }
        () => return None,
    })
}

/// One dense row would make every coarse level dense; leaving it out costs an iteration or two.
fn dense_unknowns(matrix: &Matrix, entries: &CsrMatrix) -> Option<Vec<bool>> {
    // The blocks are checked first, since they show at little cost that nothing is dense.
    outliers(&matrix.pattern.blocks).and_then(|_| outliers(&entries.columns))
}

fn outliers(rows: &Jagged<u32>) -> Option<Vec<bool>> {
    let mut columns = vec![0u32; rows.count()];
    rows.items.iter().for_each(|&column| columns[column as usize] += 1);
    let most = DENSE_FACTOR * rows.items.len() / rows.count() + DENSE_MARGIN;
    let is_dense = |i: usize| rows[i].len().max(columns[i] as usize) > most;
    (0..rows.count()).any(is_dense).then(|| (0..rows.count()).map(is_dense).collect())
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
    factors.iter().any(|&factor| factor > STEEP).then_some(factors)
}
