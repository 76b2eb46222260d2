//! A row, a column and a value on each line, counted from 1, as MATLAB's `spconvert` takes them.

use super::content::Stream;
use super::lines::{Fields, Rules, Symmetry};
use super::text::is_data;
use super::{Parsed, Shape, check_filled, fault};
use crate::CsrMatrix;
use crate::matrix::MAX_ROWS;

/// Reads a matrix whose shape is given by its largest row and column indices.
pub(super) fn read_matrix(text: Stream, allowed: Shape) -> Parsed<CsrMatrix> {
    let head = String::from_utf8_lossy(&text.head);
    let first = head.lines().map(str::trim).find(|line| is_data(line)).unwrap_or("1");
    if !first.starts_with(|c: char| c.is_ascii_digit() || c == '+') {
        fault!(
            "this is not Matrix Market, which starts with %%MatrixMarket, nor SciPy's .npz, PETSc's \
             binary format or lines of a row, a column and a value"
        );
    }
    let shape = (MAX_ROWS, MAX_ROWS);
    let rules = Rules { fields: Fields::Both, symmetry: Symmetry::General, shape, count: None };
    let parts = rules.read(text, 0)?;
    let (all, count) = (parts.iter().flatten(), parts.iter().map(Vec::len).sum::<usize>());
    let Some(&first) = all.clone().next() else { fault!("the file holds no numbers") };
    let last = all.fold((0, 0), |(row, column), &(i, j, _)| (i.max(row), j.max(column)));
    if count > 1 && first == (last.0, last.1, (count - 1) as f64) {
        fault!(
            "the first line looks like the sizes of Matrix Market, whose banner is missing; put \
             \"%%MatrixMarket matrix coordinate real general\" or \"… symmetric\" above it"
        );
    }
    let shape = (last.0 as usize + 1, last.1 as usize + 1);
    allowed.check(shape.0, shape.1)?;
    check_filled(shape, count)?;
    Ok(CsrMatrix::assemble(shape, &parts)?)
}
