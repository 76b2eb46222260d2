//! The matrix type of setup and of the hierarchy.

use std::ops::Range;
use std::sync::Arc;

use faer::{MatMut, MatRef};

use super::{Border, CsrMatrix, Lists, Partition, Pattern, Row};
use crate::parallel::{Tasks, coarse_grain, zeros};
use crate::real::Real;

/// Zeros after the last panel. SIMD kernels read whole registers at the foot of a column, whatever
/// its height, and ignore the lanes beyond it.
pub const PADDING: usize = 32;

/// Blocks at least this full are stored whole. Their zeros then cost about as many bytes as
/// column indices would, and the products run on dense kernels.
const DENSE_FILL: f64 = 0.5;

/// A sparse matrix of blocks. Clones share their data.
#[derive(Clone, Debug)]
pub struct Matrix {
    /// Its blocks.
    pub pattern: Arc<Pattern>,
    /// Their values.
    pub entries: Entries,
    /// Where the matrix is spread over ranks, the rest is the block of this rank's rows and columns,
    /// and these are its rows in the other columns. Methods that do not say so leave them out.
    pub border: Option<Arc<Border>>,
}

/// The two ways to store the values of a [`Matrix`].
#[derive(Clone, Debug)]
pub enum Entries {
    /// Every panel dense and column-major, followed by some padding.
    Panels(Arc<Vec<f64>>),
    /// Entry by entry, where the blocks are mostly empty.
    Scalar(CsrMatrix),
}

impl Matrix {
    /// One with no border.
    pub fn new(pattern: Arc<Pattern>, entries: Entries) -> Self {
        Self { pattern, entries, border: None }
    }

    /// The user's matrix in blocks. Its entries are shared, however full the blocks are.
    pub fn from_csr(matrix: &CsrMatrix, partition: &Arc<Partition>) -> Self {
        if partition.max_size() == 1 {
            return Self::of_points(matrix.clone());
        }
        let pattern = Arc::new(Pattern::covering(matrix, partition));
        Self::new(pattern, Entries::Scalar(matrix.clone()))
    }

    /// Whether there are blocks, and they are full enough to be stored whole.
    pub fn suits_panels(&self) -> bool {
        self.points().is_none() && suits_panels(&self.pattern, self.nonzeros())
    }

    /// The same matrix with its border, in panels if it suits those.
    pub fn densified(self) -> Self {
        if self.suits_panels() { self.in_panels() } else { self }
    }

    /// The same matrix in panels, however empty they are.
    pub fn in_panels(self) -> Self {
        match self.entries {
            Entries::Panels(_) => self,
            Entries::Scalar(ref own) => {
                let fill =
                    |(): &mut (), row, panel: &mut [f64]| scatter(own, &self.pattern, row, panel);
                Self::build(self.pattern.clone(), || (), fill).with_border(self.border)
            }
        }
    }

    /// A matrix in which every unknown is a block of its own.
    pub fn of_points(matrix: CsrMatrix) -> Self {
        Self::new(Arc::new(Pattern::of_points(&matrix)), Entries::Scalar(matrix))
    }

    /// The entries, if this is a matrix [of points](Self::of_points).
    pub fn points(&self) -> Option<&CsrMatrix> {
        match &self.entries {
            Entries::Scalar(matrix) if self.pattern.rows.max_size() == 1 => Some(matrix),
            _ => None,
        }
    }

    /// The same entries with no blocks.
    pub fn to_points(&self) -> Self {
        let is_done = self.points().is_some() || self.rows() == 0;
        if is_done { self.clone() } else { Self::of_points(self.to_csr()) }
    }

    /// Calls `visit` with the row, the column and the value of each stored entry of a block row,
    /// and with the position of its block in that block row. Within a row, columns ascend.
    #[inline]
    pub fn for_each_entry(
        &self,
        block_row: usize,
        mut visit: impl FnMut(usize, usize, f64, usize),
    ) {
        let Pattern { rows, columns, blocks, panel_starts } = &*self.pattern;
        let (rows, blocks) = (rows.range(block_row), &blocks[block_row]);
        match &self.entries {
            Entries::Panels(values) => {
                let mut values = values[panel_starts[block_row]..].chunks_exact(rows.len());
                for (position, &block) in blocks.iter().enumerate() {
                    for (column, values) in columns.range(block as usize).zip(&mut values) {
                        rows.clone()
                            .zip(values)
                            .for_each(|(row, &value)| visit(row, column, value, position));
                    }
                }
            }
            Entries::Scalar(matrix) => {
                for row in rows {
                    let mut position = 0;
                    for (column, value) in matrix.entries(row) {
                        while column >= columns.starts()[blocks[position] as usize + 1] {
                            position += 1;
                        }
                        visit(row, column as usize, value, position);
                    }
                }
            }
        }
    }

    /// For each unknown, the value at which its basis function has unit energy: the factor that
    /// scales its row and column to a diagonal entry of magnitude one. The row's largest entry
    /// stands in for a zero diagonal.
    pub fn units(&self) -> Vec<f64> {
        let partition = &self.pattern.rows;
        let measure = |scratch: &mut Vec<f64>, block_row, units: &mut Vec<f64>| {
            let rows = partition.range(block_row);
            match &self.entries {
                Entries::Panels(_) => {
                    let panel = self.panel(block_row, scratch);
                    let own = self.pattern.find(block_row, block_row);
                    units.extend((0..rows.len()).map(|i| {
                        let diagonal = own.as_ref().map_or(0.0, |own| panel[(i, own.start + i)]);
                        unit(diagonal, panel.row(i).iter().copied())
                    }));
                }
                Entries::Scalar(matrix) => units.extend(rows.map(|row| {
                    unit(matrix.get(row, row), matrix.entries(row).map(|entry| entry.1))
                })),
            }
        };
        Lists::build(partition.count(), Vec::new, measure).items
    }

    /// The entries, without the zeros within panels.
    pub fn to_csr(&self) -> CsrMatrix {
        let Pattern { rows, columns, blocks, .. } = &*self.pattern;
        let values = match &self.entries {
            Entries::Panels(values) => values,
            Entries::Scalar(matrix) => return matrix.clone(),
        };
        let gather = |_: &mut (), row: usize, entries: &mut Row| {
            let block_row = rows.block_of(row as u32);
            let mut position = self.pattern.panel_starts[block_row] + row - rows.start(block_row);
            let height = rows.size(block_row);
            for &block in &blocks[block_row] {
                for column in columns.range(block as usize) {
                    if values[position] != 0.0 {
                        entries.push((column as u32, values[position]));
                    }
                    position += height;
                }
            }
        };
        CsrMatrix::build((self.rows(), columns.unknowns()), || (), gather)
    }

    /// A matrix that was built in panels, stored as suits their fill, and the number of its entries
    /// that are not zero.
    pub fn compacted(self) -> (Self, usize) {
        let nonzeros = match &self.entries {
            Entries::Panels(values) => values.iter().filter(|value| **value != 0.0).count(),
            Entries::Scalar(matrix) => matrix.nonzeros(),
        };
        match suits_panels(&self.pattern, nonzeros) {
            _ if self.pattern.rows.max_size() == 1 => (self.to_points(), nonzeros),
            true => (self, nonzeros),
            false => (Self { entries: Entries::Scalar(self.to_csr()), ..self }, nonzeros),
        }
    }

    /// The values of all panels, zeros included, followed by the padding.
    pub fn expanded(&self) -> Vec<f64> {
        let copy = |scratch: &mut Vec<f64>, row, panel: &mut [f64]| {
            panel.copy_from_slice(&self.padded_panel(row, scratch)[..panel.len()]);
        };
        fill_panels(&self.pattern, Vec::new, copy)
    }

    /// The same blocks with other values, which are laid out as [`expanded`](Self::expanded) ones.
    pub fn with_values(&self, mut values: Vec<f64>) -> Self {
        let entries = match self.points() {
            Some(own) => {
                values.truncate(own.nonzeros());
                Entries::Scalar(CsrMatrix::from_parts(own.width(), own.columns.clone(), values))
            }
            None => Entries::Panels(Arc::new(values)),
        };
        Self::new(self.pattern.clone(), entries)
    }

    /// Builds a matrix on all threads. `fill` writes the panel of a block row, which starts as
    /// zeros, with a workspace that it shares with some of the other block rows.
    pub fn build<W>(
        pattern: impl Into<Arc<Pattern>>,
        workspace: impl Fn() -> W + Sync,
        fill: impl Fn(&mut W, usize, &mut [f64]) + Sync,
    ) -> Self {
        let pattern = pattern.into();
        let values = fill_panels(&pattern, workspace, fill);
        Self::new(pattern, Entries::Panels(Arc::new(values)))
    }

    /// From the values of all panels, without the padding.
    pub fn from_panels(pattern: Pattern, mut values: Vec<f64>) -> Self {
        assert_eq!(values.len(), pattern.entries());
        values.reserve_exact(PADDING);
        values.resize(values.len() + PADDING, 0.0);
        Self::new(Arc::new(pattern), Entries::Panels(Arc::new(values)))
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

    /// The number of stored entries.
    pub fn nonzeros(&self) -> usize {
        match &self.entries {
            Entries::Panels(_) => self.pattern.entries(),
            Entries::Scalar(matrix) => matrix.nonzeros(),
        }
    }

    /// The panel of a block row, followed by at least the padding. Scalar entries are expanded
    /// into `scratch`.
    #[inline]
    pub fn padded_panel<'a>(&'a self, row: usize, scratch: &'a mut Vec<f64>) -> &'a [f64] {
        let range = self.pattern.panel_range(row);
        match &self.entries {
            Entries::Panels(values) => &values[range.start..],
            Entries::Scalar(matrix) => {
                scratch.clear();
                scratch.resize(range.len() + PADDING, 0.0);
                scatter(matrix, &self.pattern, row, scratch);
                scratch
            }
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

    /// `block` must start as zeros.
    pub(super) fn copy_diagonal_block(
        &self,
        row: usize,
        scratch: &mut Vec<f64>,
        block: &mut [f64],
    ) {
        if let Some(own) = self.pattern.find(row, row) {
            let first = own.start * self.pattern.rows.size(row);
            block.copy_from_slice(&self.padded_panel(row, scratch)[first..][..block.len()]);
        }
    }

    /// The transpose, stored in the same way.
    pub fn transposed(&self) -> Self {
        if let Some(matrix) = self.points() {
            return Self::of_points(matrix.transposed());
        }
        let Pattern { rows, columns, .. } = &*self.pattern;
        let places = self.pattern.by_column();
        let blocks: Lists<u32> = places.iter().map(|list| list.iter().map(|p| p.panel)).collect();
        let pattern = Pattern::new(columns.clone(), rows.clone(), blocks);
        let values = match &self.entries {
            Entries::Panels(values) => values,
            Entries::Scalar(matrix) => {
                return Self::new(pattern.into(), Entries::Scalar(matrix.transposed()));
            }
        };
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
                dense
                    .get_mut(rows.range(row), columns.range(column))
                    .copy_from(panel.get(.., within));
            }
        }
        dense
    }
}

/// The values of all panels, as [`Matrix::build`] makes them.
pub(super) fn fill_panels<W, T: Real>(
    pattern: &Pattern,
    workspace: impl Fn() -> W + Sync,
    fill: impl Fn(&mut W, usize, &mut [T]) + Sync,
) -> Vec<T> {
    let starts = &pattern.panel_starts;
    let mut values = zeros(pattern.entries() + PADDING);
    let tasks = Tasks { work: starts, grain: coarse_grain(values.len()), start: |row| starts[row] };
    tasks.run(&mut values, |rows: Range<usize>, mut panels| {
        let mut workspace = workspace();
        for row in rows {
            let panel;
            (panel, panels) = panels.split_at_mut(pattern.panel_range(row).len());
            fill(&mut workspace, row, panel);
        }
    });
    values
}

fn suits_panels(pattern: &Pattern, nonzeros: usize) -> bool {
    nonzeros as f64 >= DENSE_FILL * pattern.entries() as f64
}

fn unit(diagonal: f64, row: impl Iterator<Item = f64>) -> f64 {
    let size = if diagonal == 0.0 { row.map(f64::abs).fold(0.0, f64::max) } else { diagonal.abs() };
    if size > 0.0 { size.sqrt().recip() } else { 1.0 }
}

/// A column-major panel of this height as a matrix.
pub fn as_dense_mut(panel: &mut [f64], height: usize) -> MatMut<'_, f64> {
    MatMut::from_column_major_slice_mut(panel, height, panel.len() / height)
}

/// Writes the entries of a block row into its panel.
fn scatter(matrix: &CsrMatrix, pattern: &Pattern, block_row: usize, panel: &mut [f64]) {
    let rows = pattern.rows.range(block_row);
    let height = rows.len();
    for (i, row) in rows.enumerate() {
        // Columns and blocks both ascend, so one walk along the blocks serves the whole row.
        let mut blocks = pattern.blocks_in(block_row);
        let (mut unknowns, mut first_column) = (0..0, 0);
        for (column, value) in matrix.entries(row) {
            while column as usize >= unknowns.end {
                let (block, within) = blocks.next().expect("the pattern covers the matrix");
                (unknowns, first_column) = (pattern.columns.range(block), within.start);
            }
            panel[(first_column + column as usize - unknowns.start) * height + i] = value;
        }
    }
}
