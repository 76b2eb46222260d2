//! A matrix from the arrays that other codes hold: CSR or block CSR, with any index type and base.

use crate::error::{refuse, require};
use crate::matrix::{CsrMatrix, MAX_BLOCK_SIZE};
use crate::{Result, parallel};

/// How the arrays of [`CsrMatrix::from_arrays`] are meant.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Layout {
    pub(crate) block_size: usize,
    pub(crate) base: usize,
    column_major: bool,
}

impl Layout {
    /// Scalar CSR, with indices from 0.
    pub fn csr() -> Self {
        Self::block_csr(1)
    }

    /// Block CSR: the indices count blocks of `size` x `size` values, each stored row by row.
    pub fn block_csr(size: usize) -> Self {
        Self { block_size: size, base: 0, column_major: false }
    }

    /// The row starts and the columns count from 1.
    pub fn one_based(self) -> Self {
        Self { base: 1, ..self }
    }

    /// Each block is stored column by column, as in Fortran and PETSc.
    pub fn column_major(self) -> Self {
        Self { column_major: true, ..self }
    }
}

/// A type of index: `i32`, `u32`, `i64`, `u64` or `usize`.
pub trait Index: sealed::Index {}

mod sealed {
    pub trait Index: bytemuck::Pod + Sync + std::fmt::Display + TryInto<usize> {}
}

macro_rules! indices {
    ($($type:ty),+) => {$(
        impl sealed::Index for $type {}
        impl Index for $type {}
    )+};
}

indices!(i32, u32, i64, u64, usize);

impl CsrMatrix {
    /// Copies a square matrix from three arrays. Columns may come in any order, and repeated ones
    /// are added up.
    ///
    /// ```
    /// use dgmg::{CsrMatrix, Layout};
    ///
    /// let layout = Layout::block_csr(2).one_based().column_major();
    /// let matrix = CsrMatrix::from_arrays(layout, &[1i64, 2], &[1i32], &[4.0, -1.0, -2.0, 3.0])?;
    /// let values = vec![4.0, -2.0, -1.0, 3.0];
    /// assert_eq!(matrix, CsrMatrix::new(vec![0, 2, 4], vec![0, 1, 0, 1], values)?);
    /// # Ok::<(), dgmg::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the lengths disagree, an index is out of range or a value is not finite.
    pub fn from_arrays(
        layout: Layout,
        row_starts: &[impl Index],
        columns: &[impl Index],
        values: &[f64],
    ) -> Result<Self> {
        let rows = layout.rows(row_starts.len())?;
        Self::check_shape(rows, rows)?;
        Self::creating(values.len(), || {
            let starts = layout.check(row_starts, columns, values, rows)?;
            if layout.block_size == 1 {
                let columns =
                    parallel::tabulate(columns.len(), |at| offset(columns[at], layout.base) as u32);
                return Self::new(
                    starts,
                    columns,
                    parallel::tabulate(values.len(), |at| values[at]),
                );
            }
            Self::from_rows((rows, rows), |row| {
                layout.entries(&starts, columns, values, row).map(|(j, value)| (j as u32, value))
            })
        })
    }
}

impl Layout {
    /// The number of scalar rows, from the number of row starts.
    pub(crate) fn rows(self, row_starts: usize) -> Result<usize> {
        check_block_size(self.block_size)?;
        require!(row_starts > 0, "the matrix has no rows, and no row starts");
        let rows = (row_starts - 1).saturating_mul(self.block_size);
        CsrMatrix::check_shape(rows.max(1), 1).map(|()| rows)
    }

    /// How far apart the rows of a block are stored, and how far its columns.
    pub(crate) fn steps(self) -> [usize; 2] {
        if self.column_major { [1, self.block_size] } else { [self.block_size, 1] }
    }

    /// Checks rows of a matrix with `width` scalar columns, and returns their starts from 0.
    pub(crate) fn check(
        self,
        row_starts: &[impl Index],
        columns: &[impl Index],
        values: &[f64],
        width: usize,
    ) -> Result<Vec<usize>> {
        let (Self { block_size: size, base, .. }, count) = (self, columns.len());
        let (block_rows, block_columns) = (row_starts.len() - 1, width / size);
        require!(
            values.len() == count * size * size,
            "the matrix has {count} column indices, which need {} values, but it has {}",
            count * size * size,
            values.len()
        );
        let starts: Vec<usize> = row_starts.iter().map(|&start| offset(start, base)).collect();
        require!(
            starts[0] == 0 && starts[block_rows] == count,
            "the row starts run from {} to {}, but with {count} column indices that count from \
             {base} must run from {base} to {}",
            row_starts[0],
            row_starts[block_rows],
            count + base
        );
        if let Some(row) = starts.windows(2).position(|pair| pair[0] > pair[1]) {
            refuse!("row {row} ends before it starts: the row starts must not decrease");
        }
        let stray = |at: usize| (offset(columns[at], base) >= block_columns).then_some(at);
        if let Some(at) = parallel::find_first(count, stray) {
            refuse!(
                "column index {at}, in row {}, is {}, but must be from {base} to {}",
                starts.partition_point(|&start| start <= at) - 1,
                columns[at],
                (block_columns + base).saturating_sub(1)
            );
        }
        Ok(starts)
    }

    /// The columns and values of a scalar row, once the arrays have passed [`Layout::check`].
    pub(crate) fn entries(
        self,
        starts: &[usize],
        columns: &[impl Index],
        values: &[f64],
        row: usize,
    ) -> impl Iterator<Item = (usize, f64)> {
        let (Self { block_size: size, base, .. }, [row_step, column_step]) = (self, self.steps());
        (starts[row / size]..starts[row / size + 1]).flat_map(move |at| {
            let column = offset(columns[at], base) * size;
            let values = &values[at * size * size + row % size * row_step..];
            (0..size).map(move |j| (column + j, values[j * column_step]))
        })
    }
}

pub(super) fn check_block_size(size: usize) -> Result<()> {
    require!(
        (1..=MAX_BLOCK_SIZE).contains(&size),
        "the block size is {size}, but must be from 1 to {MAX_BLOCK_SIZE}"
    );
    Ok(())
}

/// The index counted from 0, or `usize::MAX` if it is below the base, so that range checks fail.
fn offset(index: impl Index, base: usize) -> usize {
    index.try_into().ok().and_then(|index: usize| index.checked_sub(base)).unwrap_or(usize::MAX)
}
