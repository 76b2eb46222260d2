//! A row, a column and a value on each line, below any headings. The indices count from 1, as MATLAB's
//! `spconvert` takes them, unless some are 0.

use std::io::Read;

use super::content::Stream;
use super::lines::{Entry, Fields, Rules, Symmetry};
use super::table::is_heading;
use super::text::is_data;
use super::{Parsed, Part, Shape, check_filled, fault};
use crate::matrix::MAX_ROWS;
use crate::{CsrMatrix, parallel};

/// Reads a matrix whose shape is given by its largest row and column indices.
pub(super) fn read_matrix(text: Stream, allowed: Shape) -> Parsed<CsrMatrix> {
    let lines = Vec::from_iter(text.head.split(|&byte| byte == b'\n').map(String::from_utf8_lossy));
    let first = lines.iter().position(|line| is_data(line.trim()) && !is_heading(line.trim()));
    let is_entry =
        |line: &str| line.starts_with(|c: char| c.is_ascii_digit() || "+(\"".contains(c));
    if first.map_or(lines.iter().any(|line| is_data(line.trim())), |at| !is_entry(lines[at].trim()))
    {
        fault!(
            "this is not Matrix Market, which starts with %%MatrixMarket, nor SciPy's .npz, a binary \
             file of PETSc or MATLAB, or lines of a row, a column and a value"
        );
    }
    let mut parts = entries(text, first.unwrap_or(0))?;
    let (all, count) = (parts.iter().flatten(), parts.iter().map(Vec::len).sum::<usize>());
    let Some(&first) = all.clone().next() else { fault!("the file holds no numbers") };
    let widen = |[least, most]: [u32; 2], index: u32| [least.min(index), most.max(index)];
    let [rows, columns] = all.fold([[u32::MAX, 0]; 2], |[rows, columns], &(i, j, _)| {
        [widen(rows, i), widen(columns, j)]
    });
    if count > 1 && first == (rows[1], columns[1], (count - 1) as f64) {
        fault!(
            "the first line looks like the sizes of Matrix Market, whose banner is missing; put \
             \"%%MatrixMarket matrix coordinate real general\" or \"… symmetric\" above it"
        );
    }
    if (rows[0] == 0) != (columns[0] == 0) {
        let name = if rows[0] == 0 { "row" } else { "column" };
        fault!("there is a {name} 0, but the other indices count from 1");
    }
    assemble(&mut parts, rows[0].min(1), [rows[1], columns[1]], allowed)
}

/// The entries after so many `skipped` lines, which lie in the head. The indices are as written.
pub(super) fn entries(mut text: Stream, skipped: usize) -> Parsed<Vec<Vec<Entry>>> {
    let lines = text.head.split_inclusive(|&byte| byte == b'\n').take(skipped);
    let mut headings = vec![0; lines.map(<[u8]>::len).sum()];
    text.read_exact(&mut headings)?;
    let (fields, symmetry, shape) = (Fields::Both, Symmetry::General, (MAX_ROWS + 1, MAX_ROWS + 1));
    Rules { fields, part: Part::Only, symmetry, shape, base: 0, count: None }.read(text, skipped)
}

/// The matrix of entries whose indices run from `base` to the `last` row and column.
pub(super) fn assemble(
    parts: &mut [Vec<Entry>],
    base: u32,
    last: [u32; 2],
    allowed: Shape,
) -> Parsed<CsrMatrix> {
    let [rows, columns] = last.map(|last| (last as usize + 1).saturating_sub(base as usize));
    allowed.check(rows, columns)?;
    check_filled((rows, columns), parts.iter().map(Vec::len).sum())?;
    parallel::for_each(parts, &|_, part| {
        part.iter_mut().for_each(|(i, j, _)| (*i, *j) = (*i - base, *j - base));
    });
    Ok(CsrMatrix::assemble((rows, columns), parts)?)
}
