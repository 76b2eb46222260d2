//! The matrix type of setup and of the hierarchy.

use std::borrow::Cow;
use std::sync::Arc;

use faer::{MatMut, MatRef};

use crate::matrix::{CsrMatrix, Jagged, OffDiagonal, Partition, Pattern, Row};
use crate::memory::or_unwind;
use crate::parallel::{fill_stretches, tabulate, workers, zeros};
use crate::real::{Real, Values};

/// Zeros after the last panel. SIMD kernels read whole registers at the foot of a column, whatever
/// its height, and ignore the lanes beyond it.
pub const PADDING: usize = 32;

/// A sparse matrix of blocks, in either precision. Clones share their data.
///
/// The blocks of a block row stand side by side as one dense, column-major *panel*. Where they are
/// mostly empty, the matrix is stored entry by entry instead. If in addition every unknown is a
/// block of its own, it is a matrix of *points*.
#[derive(Clone, Debug)]
pub struct Matrix {
    pub pattern: Arc<Pattern>,
    /// The columns of each row, if it is stored entry by entry. They ascend, except in the parts of
    /// a [`Splitting`](super::Splitting), which serve for products with vectors alone.
    pub columns: Option<Arc<Jagged<u32>>>,
    /// The entries, or the panels followed by the [`PADDING`].
    pub values: Values,
    /// Of a distributed matrix, the fields above hold this rank's rows in its own columns, and this
    /// holds them in the columns of other ranks. Products, sums and transposes include it.
    pub off_diagonal: Option<Arc<OffDiagonal>>,
}

impl Matrix {
    /// A matrix with these blocks that is stored entry by entry.
    pub fn of_entries(pattern: impl Into<Arc<Pattern>>, entries: CsrMatrix) -> Self {
        let (columns, values) = (Some(entries.columns), Values::Double(entries.values));
        Self { pattern: pattern.into(), columns, values, off_diagonal: None }
    }

    /// The user's matrix in blocks. Its entries are shared, however full the blocks are.
    pub fn from_csr(matrix: &CsrMatrix, partition: &Arc<Partition>) -> Self {
        if partition.max_size() == 1 {
            return Self::of_points(matrix.clone());
        }
        Self::of_entries(Pattern::covering(matrix, partition), matrix.clone())
    }

    /// Whether there are blocks, and they are full enough to be stored whole.
    pub fn suits_panels(&self) -> bool {
        !self.has_points() && self.pattern.suits_panels(self.nonzeros())
    }

    /// The same matrix, in panels if it suits those. A device has made that choice already.
    pub fn densified(self) -> Self {
        if self.suits_panels() && self.remote().is_none() { self.in_panels() } else { self }
    }

    /// The same matrix in panels, however empty they are.
    pub fn in_panels(self) -> Self {
        if self.columns.is_none() {
            return self;
        }
        Self { columns: None, values: f64::wrap(self.expanded()), ..self }
    }

    /// The same matrix entry by entry, without the zeros within its panels.
    pub fn in_entries(self) -> Self {
        let entries = self.to_csr();
        Self::of_entries(self.pattern, entries).with_off_diagonal(self.off_diagonal)
    }

    /// The same matrix in panels of `f32`.
    pub fn rounded(&self) -> Self {
        let round = |scratch: &mut Vec<f64>, row, panel: &mut [f32]| {
            let source = self.padded_panel(row, scratch);
            panel.iter_mut().zip(source).for_each(|(to, &from)| *to = from as f32);
        };
        Self::build_in(self.pattern.clone(), Vec::new, round)
            .with_off_diagonal(self.off_diagonal.clone())
    }

    /// The same matrix in `f64`, for work that reads it many times.
    pub fn widened(&self) -> Self {
        Self { values: Values::Double(f64::share(&self.values)), ..self.clone() }
    }

    /// A matrix in which every unknown is a block of its own.
    pub fn of_points(matrix: CsrMatrix) -> Self {
        Self::of_entries(Pattern::of_points(&matrix), matrix)
    }

    pub fn has_points(&self) -> bool {
        self.columns.is_some() && self.pattern.rows.max_size() == 1
    }

    /// The entries, if it is stored entry by entry.
    pub fn entries(&self) -> Option<CsrMatrix> {
        let (columns, width) = (self.columns.clone()?, self.pattern.columns.unknowns());
        Some(CsrMatrix::from_parts(width, columns, f64::share(&self.values)))
    }

    /// The entries, if it is a matrix of points.
    pub fn points(&self) -> Option<CsrMatrix> {
        self.has_points().then(|| self.to_csr())
    }

    /// The same matrix with every unknown as a block of its own.
    pub fn to_points(&self) -> Self {
        let is_done = self.has_points() || self.rows() == 0;
        let points = if is_done { self.clone() } else { Self::of_points(self.to_csr()) };
        points.with_off_diagonal(self.off_diagonal.clone())
    }

    /// Calls `visit` with the row, the column and the value of each stored entry of a block row,
    /// and with the position of its block in that block row. Within a row, columns ascend.
    #[inline]
    pub fn for_each_entry(
        &self,
        block_row: usize,
        mut visit: impl FnMut(usize, usize, f64, usize),
    ) {
        let Pattern { rows, columns, blocks, .. } = &*self.pattern;
        let (rows, blocks) = (rows.range(block_row), &blocks[block_row]);
        let Some(indices) = &self.columns else {
            let panel = self.stored_panel(block_row);
            let mut panel = panel.chunks_exact(rows.len());
            for (position, &block) in blocks.iter().enumerate() {
                for (column, values) in columns.range(block as usize).zip(&mut panel) {
                    let entries = rows.clone().zip(values);
                    entries.for_each(|(row, &value)| visit(row, column, value, position));
                }
            }
            return;
        };
        for row in rows {
            let mut position = 0;
            for (&column, &value) in indices[row].iter().zip(&*self.values.get(indices.range(row)))
            {
                while column >= columns.starts()[blocks[position] as usize + 1] {
                    position += 1;
                }
                visit(row, column as usize, value, position);
            }
        }
    }

    /// The largest magnitude in each row, within the rank's own columns.
    pub fn row_maxima(&self) -> Vec<f64> {
        let blocks = &self.pattern.rows;
        let fill = |(): &mut (), block, maxima: &mut [f64]| {
            self.for_each_entry(block, |row, _, value, _| {
                let most = &mut maxima[row - blocks.start(block)];
                *most = most.max(value.abs());
            })
        };
        blocks.fill(|| (), fill)
    }

    /// The entries on the diagonal.
    pub fn diagonal(&self) -> Vec<f64> {
        let (partition, entries) = (&self.pattern.rows, self.entries());
        partition.fill(Vec::new, |scratch, block_row, diagonal: &mut [f64]| {
            let (rows, step) = (partition.range(block_row), diagonal.len() + 1);
            if let Some(entries) = &entries {
                rows.zip(diagonal).for_each(|(row, entry)| *entry = entries.get(row, row));
            } else if let Some(block) = self.diagonal_block(block_row, scratch) {
                diagonal
                    .iter_mut()
                    .zip(block.iter().step_by(step))
                    .for_each(|(to, from)| *to = *from);
            }
        })
    }

    /// For each unknown, `1 / √|a_ii|`: the factor that scales its row and column to a diagonal
    /// entry of magnitude one. At this value its basis function has unit energy, so vectors are
    /// measured against it. The row's largest entry takes the place of a zero diagonal.
    pub fn diagonal_scaling(&self) -> Vec<f64> {
        self.scaling_from(&self.diagonal())
    }

    /// The same where the `diagonal` is at hand.
    pub fn scaling_from(&self, diagonal: &[f64]) -> Vec<f64> {
        let maxima = if diagonal.contains(&0.0) { self.row_maxima() } else { Vec::new() };
        tabulate(diagonal.len(), |row| {
            let size = if diagonal[row] == 0.0 { maxima[row] } else { diagonal[row].abs() };
            if size > 0.0 { size.sqrt().recip() } else { 1.0 }
        })
    }

    /// The entries in this rank's own columns, without the zeros within panels.
    pub fn to_csr(&self) -> CsrMatrix {
        if let Some(entries) = self.entries() {
            return entries;
        }
        let (Pattern { rows, columns, .. }, values) =
            (&*self.pattern, f64::share(self.stored_values()));
        let gather = |_: &mut (), row: usize, entries: &mut Row| {
            let block_row = rows.block_of(row as u32);
            for (position, (block, within)) in self.pattern.blocks_in(block_row).enumerate() {
                let first = self.block_start(block_row, position, within.start) + row
                    - rows.start(block_row);
                let all =
                    columns.range(block).zip(values[first..].iter().step_by(rows.size(block_row)));
                entries.extend(
                    all.filter(|entry| *entry.1 != 0.0)
                        .map(|(column, &value)| (column as u32, value)),
                );
            }
        };
        CsrMatrix::build((self.rows(), columns.unknowns()), || (), gather)
    }

    /// Stores a matrix that was built in panels as suits their fill, and counts its nonzeros.
    pub fn compacted(self) -> (Self, usize) {
        let nonzeros = f64::share(&self.values).iter().filter(|value| **value != 0.0).count();
        let nonzeros = if self.columns.is_some() { self.nonzeros() } else { nonzeros };
        match self.pattern.suits_panels(nonzeros) {
            _ if self.pattern.rows.max_size() == 1 => (self.to_points(), nonzeros),
            true => (self, nonzeros),
            false => (self.in_entries(), nonzeros),
        }
    }

    /// The values of all panels, zeros included, followed by the padding.
    pub fn expanded(&self) -> Vec<f64> {
        fill_panels(&self.pattern, || (), |(), row, panel| self.write_panel(row, panel))
    }

    /// The same blocks with other values, laid out as by [`expanded`](Self::expanded).
    pub fn with_values(&self, mut values: Vec<f64>) -> Self {
        let columns = self.columns.clone().filter(|_| self.has_points());
        columns.iter().for_each(|columns| values.truncate(columns.items.len()));
        Self { columns, ..Self::from_padded(self.pattern.clone(), values) }
    }

    /// Builds a matrix on all threads. `fill` writes the panel of a block row, which starts as
    /// zeros, with a workspace that it shares with some of the other block rows.
    pub fn build<W: Send>(
        pattern: impl Into<Arc<Pattern>>,
        workspace: impl Fn() -> W + Sync,
        fill: impl Fn(&mut W, usize, &mut [f64]) + Sync,
    ) -> Self {
        Self::build_in(pattern, workspace, fill)
    }

    /// Like [`build`](Self::build), in either precision.
    pub fn build_in<T: Real, W: Send>(
        pattern: impl Into<Arc<Pattern>>,
        workspace: impl Fn() -> W + Sync,
        fill: impl Fn(&mut W, usize, &mut [T]) + Sync,
    ) -> Self {
        let pattern = pattern.into();
        let values = fill_panels(&pattern, workspace, fill);
        Self::from_padded(pattern, values)
    }

    /// Takes the values of all panels, followed by the padding.
    pub fn from_padded<T: Real>(pattern: Arc<Pattern>, values: Vec<T>) -> Self {
        Self { pattern, columns: None, values: T::wrap(values), off_diagonal: None }
    }

    /// The same for a square matrix, which is one of points if all its blocks are single entries.
    pub fn from_padded_or_points<T: Real>(pattern: Arc<Pattern>, mut values: Vec<T>) -> Self {
        let columns = (pattern.rows.max_size() == 1).then(|| pattern.blocks.clone());
        columns.iter().for_each(|columns| values.truncate(columns.items.len()));
        Self { columns, ..Self::from_padded(pattern, values) }
    }

    /// Takes the values of all panels, without the padding.
    pub fn from_panels(pattern: Pattern, mut values: Vec<f64>) -> Self {
        assert_eq!(values.len(), pattern.entries());
        values.reserve_exact(PADDING);
        values.resize(values.len() + PADDING, 0.0);
        Self::from_padded(pattern.into(), values)
    }

    /// A dense matrix, in block rows low enough that many threads can share its product.
    pub fn from_dense(dense: MatRef<f64>) -> Self {
        const HEIGHT: usize = 8;
        let rows = Arc::new(Partition::regular(dense.nrows(), HEIGHT));
        let columns = Arc::new(Partition::from_sizes([dense.ncols()]));
        let blocks = (0..rows.count()).map(|_| [0]).collect();
        let copy = |_: &mut (), row, panel: &mut [f64]| {
            as_dense_mut(panel, rows.size(row)).copy_from(dense.get(rows.range(row), ..));
        };
        Self::build(Pattern::new(rows.clone(), columns, blocks), || (), copy)
    }

    /// The number of scalar rows.
    pub fn rows(&self) -> usize {
        self.pattern.rows.unknowns()
    }

    /// The number of stored entries in this rank's own columns.
    pub fn nonzeros(&self) -> usize {
        let without_columns = || match &self.values {
            Values::Remote(remote) => remote.entries(),
            Values::Tiled(tiles) => self.pattern.blocks.items.len() * tiles.slot.values,
            _ => self.pattern.entries(),
        };
        self.columns.as_ref().map_or_else(without_columns, |columns| columns.items.len())
    }

    /// The number of stored entries in a block row.
    pub fn entries_in(&self, block_row: usize) -> usize {
        let rows = self.pattern.rows.range(block_row);
        let of_rows =
            |columns: &Arc<Jagged<u32>>| columns.starts[rows.end] - columns.starts[rows.start];
        self.columns.as_ref().map_or(self.pattern.panel_range(block_row).len(), of_rows)
    }

    /// The panel of a block row, followed by at least the padding. Scalar or rounded entries are
    /// expanded into `scratch`.
    #[inline]
    pub fn padded_panel<'a>(&'a self, row: usize, scratch: &'a mut Vec<f64>) -> &'a [f64] {
        let range = self.pattern.panel_range(row);
        if let (None, Some(Values::Double(values))) = (&self.columns, self.values.at_hand()) {
            return &values[range.start..];
        }
        scratch.clear();
        scratch.resize(range.len() + PADDING, 0.0);
        self.write_panel(row, &mut scratch[..range.len()]);
        scratch
    }

    /// The values of a block row, of a matrix that is stored in panels.
    #[inline]
    fn stored_panel(&self, block_row: usize) -> Cow<'_, [f64]> {
        if self.repeats().is_some() {
            let mut panel = vec![0.0; self.pattern.panel_range(block_row).len()];
            self.write_panel(block_row, &mut panel);
            return panel.into();
        }
        match self.remote().filter(|remote| remote.at_hand().is_none()) {
            Some(remote) => or_unwind(remote.panel(block_row)),
            None => self.values.get(self.pattern.panel_range(block_row)),
        }
    }

    /// Writes a block row into a panel of zeros.
    pub fn write_panel(&self, block_row: usize, panel: &mut [f64]) {
        let (pattern, rows) = (&self.pattern, self.pattern.rows.range(block_row));
        if let Some(repeats) = self.repeats() {
            return repeats.write(pattern.blocks.range(block_row), panel);
        }
        let Some(indices) = &self.columns else {
            return panel.copy_from_slice(&self.stored_panel(block_row));
        };
        let (height, first) = (rows.len(), indices.starts[rows.start]);
        let (values, blocks) =
            (self.values.get(first..indices.starts[rows.end]), pattern.stretches(block_row));
        for (i, row) in rows.enumerate() {
            let values = &values[indices.starts[row] - first..];
            for_each_in_panel(&blocks, &indices[row], values, |column, value| {
                panel[column * height + i] = value
            });
        }
    }

    /// The panel of a block row. Scalar entries are expanded into `scratch`.
    pub fn panel<'a>(&'a self, row: usize, scratch: &'a mut Vec<f64>) -> MatRef<'a, f64> {
        let (height, width) = (self.pattern.rows.size(row), self.pattern.width(row));
        let values = &self.padded_panel(row, scratch)[..height * width];
        MatRef::from_column_major_slice(values, height, width)
    }

    /// The diagonal blocks of a square matrix, as panels.
    pub fn block_diagonal(&self) -> Self {
        Self::build(Pattern::diagonal(&self.pattern.rows), Vec::new, |scratch, row, block| {
            self.copy_diagonal_block(row, scratch, block);
        })
    }

    /// Copies the diagonal block of `row` into `block`, which must start as zeros.
    pub(in crate::matrix) fn copy_diagonal_block(
        &self,
        row: usize,
        scratch: &mut Vec<f64>,
        block: &mut [f64],
    ) {
        if let Some(found) = self.diagonal_block(row, scratch) {
            block.copy_from_slice(&found);
        }
    }

    fn diagonal_block<'a>(
        &'a self,
        row: usize,
        scratch: &'a mut Vec<f64>,
    ) -> Option<Cow<'a, [f64]>> {
        if self.repeats().is_some() {
            return self.repeated_diagonal(row);
        }
        let (within, height) = (self.pattern.find(row, row)?, self.pattern.rows.size(row));
        Some(self.padded_panel(row, scratch)[within.start * height..within.end * height].into())
    }

    /// The transpose of this rank's own block, stored in the same way.
    pub(in crate::matrix) fn local_transposed(&self) -> Self {
        if let Some(matrix) = self.points() {
            return Self::of_points(matrix.transposed());
        }
        if let Some(entries) = self.entries() {
            return Self::of_entries(self.pattern.transposed(), entries.transposed());
        }
        let (Pattern { rows, columns, .. }, places) = (&*self.pattern, self.pattern.by_column());
        let items = tabulate(places.items.len(), |at| places.items[at].panel);
        let blocks = Jagged { starts: places.starts.clone(), items };
        let pattern = Pattern::new(columns.clone(), rows.clone(), blocks);
        let values = f64::share(&self.values);
        let gather = |_: &mut (), column, panel: &mut [f64]| {
            let mut targets = panel.chunks_exact_mut(columns.size(column));
            for place in &places[column] {
                let height = rows.size(place.panel as usize);
                let first = self.pattern.panel_starts[place.panel as usize]
                    + place.first_column as usize * height;
                for (i, target) in targets.by_ref().take(height).enumerate() {
                    for (j, entry) in target.iter_mut().enumerate() {
                        *entry = values[first + j * height + i];
                    }
                }
            }
        };
        Self::build(pattern, || (), gather)
    }

    /// All entries, zeros included.
    pub fn to_dense(&self) -> faer::Mat<f64> {
        let Pattern { rows, columns, .. } = &*self.pattern;
        let mut dense = faer::Mat::zeros(rows.unknowns(), columns.unknowns());
        let mut scratch = Vec::new();
        for row in 0..rows.count() {
            let panel = self.panel(row, &mut scratch);
            for (column, within) in self.pattern.blocks_in(row) {
                let block = panel.get(.., within);
                dense.get_mut(rows.range(row), columns.range(column)).copy_from(block);
            }
        }
        dense
    }
}

/// The values of all panels and the padding, as [`Matrix::build`] makes them.
pub fn fill_panels<W: Send, T: Real>(
    pattern: &Pattern,
    workspace: impl Fn() -> W + Sync,
    fill: impl Fn(&mut W, usize, &mut [T]) + Sync,
) -> Vec<T> {
    let mut values = zeros(pattern.entries() + PADDING);
    fill_stretches(&pattern.panel_starts, &mut values, &workers(&workspace, &fill));
    values
}

/// Calls `visit` with the column within the panel and the value of each entry of a scalar row. Its
/// `columns` ascend, and so one walk along the [stretches](Pattern::stretches) of its blocks serves.
#[inline(always)]
pub fn for_each_in_panel(
    stretches: &[[u32; 2]],
    columns: &[u32],
    values: &[f64],
    mut visit: impl FnMut(usize, f64),
) {
    let (mut rest, mut end, mut shift) = (stretches.iter(), 0, 0);
    for (&column, &value) in columns.iter().zip(values) {
        while column >= end {
            let Some(next) = rest.next() else { return };
            [end, shift] = *next;
        }
        visit((column - shift) as usize, value);
    }
}

/// A column-major panel of this height as a matrix.
pub fn as_dense_mut(panel: &mut [f64], height: usize) -> MatMut<'_, f64> {
    MatMut::from_column_major_slice_mut(panel, height, panel.len() / height)
}
