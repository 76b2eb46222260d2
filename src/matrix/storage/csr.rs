//! The matrix as the user gives it: scalar and checked.

use std::sync::Arc;

use crate::Result;
use crate::error::{refuse, require};
use crate::matrix::Jagged;
use crate::{memory, parallel};

/// The most rows or columns that a matrix may have.
pub const MAX_ROWS: usize = i32::MAX as usize;

/// A sparse matrix in compressed sparse row form. Clones share their data.
#[derive(Clone, Debug, PartialEq)]
pub struct CsrMatrix {
    /// The columns of each row, ascending and distinct.
    pub(crate) columns: Arc<Jagged<u32>>,
    pub(crate) values: Arc<Vec<f64>>,
    width: usize,
}

impl CsrMatrix {
    /// A square matrix from the three zero-based CSR arrays. Row `i` holds the entries from
    /// `row_starts[i]` up to `row_starts[i + 1]`, in any order; repeated columns are added up.
    ///
    /// # Errors
    ///
    /// If the lengths disagree, an index is out of range or a value is not finite.
    pub fn new(row_starts: Vec<usize>, columns: Vec<u32>, values: Vec<f64>) -> Result<Self> {
        Self::rectangular(row_starts.len().saturating_sub(1), row_starts, columns, values)
    }

    /// Like [`CsrMatrix::new`], but with `width` columns, as for a prolongation.
    ///
    /// # Errors
    ///
    /// As for [`CsrMatrix::new`].
    pub fn rectangular(
        width: usize,
        row_starts: Vec<usize>,
        columns: Vec<u32>,
        values: Vec<f64>,
    ) -> Result<Self> {
        let rows = row_starts.len().saturating_sub(1);
        Self::check_shape(rows, width)?;
        require!(
            columns.len() == values.len(),
            "the matrix has {} column indices but {} values",
            columns.len(),
            values.len()
        );
        require!(
            row_starts[0] == 0 && row_starts[rows] == values.len(),
            "the row starts run from {} to {}, but must run from 0 to the number of entries, {}",
            row_starts[0],
            row_starts[rows],
            values.len()
        );
        if let Some(row) = row_starts.windows(2).position(|pair| pair[0] > pair[1]) {
            refuse!("row {row} ends before it starts: the row starts must not decrease");
        }
        let columns = Jagged { starts: row_starts, items: columns };
        let mut matrix = Self::from_parts(width, columns, values);
        Self::creating(matrix.nonzeros(), || {
            let unsorted = |row| (!matrix.columns[row].is_sorted_by(|a, b| a < b)).then_some(());
            if parallel::find_first(rows, unsorted).is_some() {
                matrix = Self::merged((rows, width), |row| matrix.entries(row));
            }
            matrix.checked()
        })
    }

    /// Runs the work of a public constructor, for a matrix of so many `entries`.
    pub(crate) fn creating<T: Send>(
        entries: usize,
        work: impl FnOnce() -> Result<T> + Send,
    ) -> Result<T> {
        parallel::unspread(|| memory::guarded(entries, work))
    }

    /// The matrix with these rows, in any order of their columns.
    pub(crate) fn from_rows<Row: Iterator<Item = (u32, f64)>>(
        shape: (usize, usize),
        entries: impl Fn(usize) -> Row + Sync,
    ) -> Result<Self> {
        Self::merged(shape, entries).checked()
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.columns.count()
    }

    /// The number of columns.
    pub fn width(&self) -> usize {
        self.width
    }

    /// The number of stored entries.
    pub fn nonzeros(&self) -> usize {
        self.values.len()
    }

    pub(crate) fn shape(&self) -> (usize, usize) {
        (self.rows(), self.width)
    }

    /// The columns and values of a row.
    #[inline]
    pub(crate) fn entries(
        &self,
        row: usize,
    ) -> impl DoubleEndedIterator<Item = (u32, f64)> + Clone {
        let range = self.columns.range(row);
        self.columns.items[range.clone()].iter().copied().zip(self.values[range].iter().copied())
    }

    pub(crate) fn check_shape(rows: usize, width: usize) -> Result<()> {
        for (count, name) in [(rows, "rows"), (width, "columns")] {
            require!(count > 0, "the matrix has no {name}");
            require!(
                count <= MAX_ROWS,
                "the matrix has {count} {name}; at most {MAX_ROWS} are supported"
            );
        }
        Ok(())
    }

    pub(crate) fn check_square((rows, width): (usize, usize)) -> Result<()> {
        require!(rows == width, "the matrix is {rows} x {width}, but must be square");
        Ok(())
    }

    pub(crate) fn from_parts(
        width: usize,
        columns: impl Into<Arc<Jagged<u32>>>,
        values: impl Into<Arc<Vec<f64>>>,
    ) -> Self {
        Self { columns: columns.into(), values: values.into(), width }
    }

    /// The matrix with these rows, each sorted and with its repeated columns added up.
    pub(crate) fn merged<Row: Iterator<Item = (u32, f64)>>(
        shape: (usize, usize),
        entries: impl Fn(usize) -> Row + Sync,
    ) -> Self {
        let merge = |_: &mut (), row, list: &mut Vec<(u32, f64)>| {
            // Nested iterators are several times faster when they drive the loop.
            entries(row).for_each(|entry| list.push(entry));
            list.sort_by_key(|&(column, _)| column);
            list.dedup_by(|later, kept| {
                let repeated = later.0 == kept.0;
                if repeated {
                    kept.1 += later.1;
                }
                repeated
            });
        };
        Self::build(shape, || (), merge)
    }

    pub(crate) fn checked(self) -> Result<Self> {
        let (rows, width) = self.shape();
        let is_bad = |&(column, value): &(u32, f64)| column as usize >= width || !value.is_finite();
        let fault = parallel::find_first(rows, |row| Some((row, self.entries(row).find(is_bad)?)));
        if let Some((row, (column, value))) = fault {
            require!(value.is_finite(), "entry ({row}, {column}) of the matrix is {value}");
            refuse!("entry ({row}, {column}) is outside the {rows} x {width} matrix");
        }
        Ok(self)
    }
}
