//! The matrices and solvers of other crates, each behind a feature of its name.

#[cfg(feature = "faer")]
pub mod faer;
#[cfg(feature = "sprs")]
mod sprs;

/// A matrix from its rows, or from its columns. They may be unsorted.
#[cfg(any(feature = "faer", feature = "sprs"))]
fn convert<Line: Iterator<Item = (usize, f64)>>(
    (rows, columns): (usize, usize),
    by_rows: bool,
    line: impl Fn(usize) -> Line + Sync,
) -> crate::Result<crate::CsrMatrix> {
    use crate::CsrMatrix;

    CsrMatrix::check_shape(rows, columns)?;
    let line = |number| line(number).map(|(index, value)| (index as u32, value));
    match by_rows {
        true => CsrMatrix::from_rows((rows, columns), line),
        false => CsrMatrix::merged((columns, rows), line).transposed().checked(),
    }
}
