//! The matrices and solvers of other crates, each behind a feature of its name.

#[cfg(feature = "faer")]
pub mod faer;
#[cfg(feature = "sprs")]
mod sprs;

/// Builds a matrix from its rows, or from its columns. Their entries may be unsorted.
#[cfg(any(feature = "faer", feature = "sprs"))]
fn convert<Entries: Iterator<Item = (usize, f64)>>(
    (rows, columns): (usize, usize),
    by_rows: bool,
    entries: impl Fn(usize) -> Entries + Sync,
) -> crate::Result<crate::CsrMatrix> {
    use crate::CsrMatrix;

    CsrMatrix::check_shape(rows, columns)?;
    let entries = |outer| entries(outer).map(|(inner, value)| (inner as u32, value));
    match by_rows {
        true => CsrMatrix::from_rows((rows, columns), entries),
        false => CsrMatrix::merged((columns, rows), entries).transposed().checked(),
    }
}
