//! The matrix as the user gives it: scalar, square, checked.

use std::sync::Arc;

use rayon::prelude::*;

use super::Lists;
use crate::Result;
use crate::error::{refuse, require};

/// The most rows that a matrix may have. The number of entries has no such limit.
const MAX_ROWS: usize = i32::MAX as usize;

/// A square sparse matrix in compressed sparse row form. Clones share their data.
#[derive(Clone, Debug, PartialEq)]
pub struct CsrMatrix {
    /// The columns of each row, ascending and distinct.
    pub(crate) columns: Arc<Lists<u32>>,
    pub(crate) values: Arc<Vec<f64>>,
}

impl CsrMatrix {
    /// Takes the three zero-based CSR arrays. Row `i` holds the entries from `row_starts[i]` up to
    /// `row_starts[i + 1]`, in any order; repeated columns are added up.
    ///
    /// # Errors
    ///
    /// If the lengths disagree, an index is out of range or a value is not finite.
    pub fn new(row_starts: Vec<usize>, columns: Vec<u32>, values: Vec<f64>) -> Result<Self> {
        let rows = row_starts.len().saturating_sub(1);
        Self::check_rows(rows)?;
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
        let mut matrix = Self::from_parts(Lists { starts: row_starts, items: columns }, values);
        if !(0..rows).into_par_iter().all(|row| matrix.columns[row].is_sorted_by(|a, b| a < b)) {
            matrix = Self::merged(rows, |row| matrix.entries(row));
        }
        matrix.checked()
    }

    /// Assembles a matrix with `rows` rows from zero-based `(row, column, value)` entries, in any
    /// order; repeated positions are added up.
    ///
    /// # Errors
    ///
    /// If an index is out of range or a value is not finite.
    pub fn from_triplets(rows: usize, entries: &[(u32, u32, f64)]) -> Result<Self> {
        Self::check_rows(rows)?;
        if let Some((row, column, _)) = entries.iter().find(|entry| entry.0 as usize >= rows) {
            refuse!("entry ({row}, {column}) is outside the {rows} x {rows} matrix");
        }
        let numbered = entries.iter().map(|&(row, column, value)| (row as usize, (column, value)));
        let by_row = Lists::group(rows, numbered);
        Self::merged(rows, |row| by_row[row].iter().copied()).checked()
    }

    /// The number of rows, and of columns.
    pub fn rows(&self) -> usize {
        self.columns.count()
    }

    /// The number of stored entries.
    pub fn nonzeros(&self) -> usize {
        self.values.len()
    }

    /// The columns and values of a row.
    #[inline]
    pub(crate) fn entries(&self, row: usize) -> impl Iterator<Item = (u32, f64)> + Clone {
        let range = self.columns.range(row);
        self.columns.items[range.clone()].iter().copied().zip(self.values[range].iter().copied())
    }

    pub(crate) fn transposed(&self) -> Self {
        let numbered = (0..self.rows()).flat_map(|row| {
            self.entries(row).map(move |(column, value)| (column as usize, (row as u32, value)))
        });
        Self::from_entries(Lists::group(self.rows(), numbered))
    }

    pub(crate) fn check_rows(rows: usize) -> Result<()> {
        require!(rows > 0, "the matrix has no rows");
        require!(rows <= MAX_ROWS, "the matrix has {rows} rows; at most {MAX_ROWS} are supported");
        Ok(())
    }

    fn from_parts(columns: Lists<u32>, values: Vec<f64>) -> Self {
        Self { columns: Arc::new(columns), values: Arc::new(values) }
    }

    pub(super) fn from_entries(entries: Lists<(u32, f64)>) -> Self {
        let (items, values) = entries.items.into_iter().unzip();
        Self::from_parts(Lists { starts: entries.starts, items }, values)
    }

    /// The matrix with these rows, each sorted and with its repeated columns added up.
    fn merged<Row: Iterator<Item = (u32, f64)>>(
        rows: usize,
        entries: impl Fn(usize) -> Row + Sync,
    ) -> Self {
        let merge = |_: &mut (), row, list: &mut Vec<(u32, f64)>| {
            list.extend(entries(row));
            list.sort_by_key(|&(column, _)| column);
            list.dedup_by(|later, kept| {
                let repeated = later.0 == kept.0;
                if repeated {
                    kept.1 += later.1;
                }
                repeated
            });
        };
        Self::from_entries(Lists::build(rows, || (), merge))
    }

    fn checked(self) -> Result<Self> {
        let rows = self.rows();
        let fault = (0..rows).into_par_iter().find_map_first(|row| {
            let mut entries = self.entries(row);
            let entry =
                entries.find(|&(column, value)| column as usize >= rows || !value.is_finite());
            Some((row, entry?))
        });
        if let Some((row, (column, value))) = fault {
            require!(value.is_finite(), "entry ({row}, {column}) of the matrix is {value}");
            refuse!("entry ({row}, {column}) is outside the {rows} x {rows} matrix");
        }
        Ok(self)
    }
}
