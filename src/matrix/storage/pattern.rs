//! Which blocks a block matrix holds, and the indices that its products need.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use bytemuck::{Pod, Zeroable};
use smallvec::SmallVec;

use crate::matrix::{CsrMatrix, Distinct, Jagged, Partition};
use crate::parallel;

/// Blocks at least this full are stored whole. Their zeros then cost about as many bytes as
/// column indices would, and the products run on dense kernels.
const DENSE_FILL: f64 = 0.5;

/// The blocks of a matrix. Those of one block row stand side by side, in the order of their
/// columns, and form its *panel*.
#[derive(Debug)]
pub struct Pattern {
    pub rows: Arc<Partition>,
    pub columns: Arc<Partition>,
    /// The block columns of each block row, ascending.
    pub blocks: Arc<Jagged<u32>>,
    /// The number of entries in the panels before each block row, and in all of them.
    pub panel_starts: Vec<usize>,
}

/// Where a block stands.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct BlockPlace {
    /// Its block row.
    pub panel: u32,
    /// Its first column within the panel.
    pub first_column: u32,
}

impl Pattern {
    /// A pattern with these block columns in each block row.
    pub fn new(rows: Arc<Partition>, columns: Arc<Partition>, blocks: Jagged<u32>) -> Self {
        let panel_starts = parallel::running_totals(blocks.count(), |row| {
            let width = match columns.uniform_size() {
                Some(size) => size * blocks[row].len(),
                None => columns.ranges(&blocks[row]).map(|range| range.len()).sum(),
            };
            rows.size(row) * width
        });
        Self { rows, columns, blocks: Arc::new(blocks), panel_starts }
    }

    /// A pattern whose block columns come in any order, and may be repeated.
    pub fn from_unsorted<Blocks: Iterator<Item = u32>>(
        rows: &Arc<Partition>,
        columns: &Arc<Partition>,
        blocks: impl Fn(usize) -> Blocks + Sync,
    ) -> Self {
        let sort = |(): &mut (), row, list: &mut Vec<u32>| {
            list.extend(blocks(row));
            list.sort_unstable();
            list.dedup();
        };
        Self::new(rows.clone(), columns.clone(), Jagged::build(rows.count(), || (), sort))
    }

    /// Each entry of `matrix` as a block of its own. The indices are shared.
    pub fn of_points(matrix: &CsrMatrix) -> Self {
        let points = |count| Arc::new(Partition::regular(count, 1));
        let rows = points(matrix.rows());
        let columns =
            if matrix.width() == matrix.rows() { rows.clone() } else { points(matrix.width()) };
        Self::of_columns(&rows, &columns, &matrix.columns)
    }

    /// A pattern of points that shares the column `indices` of its rows.
    pub fn of_columns(
        rows: &Arc<Partition>,
        columns: &Arc<Partition>,
        indices: &Arc<Jagged<u32>>,
    ) -> Self {
        let (rows, columns) = (rows.clone(), columns.clone());
        Self {
            rows,
            columns,
            panel_starts: parallel::tabulate(indices.starts.len(), |row| indices.starts[row]),
            blocks: indices.clone(),
        }
    }

    /// The diagonal blocks alone.
    pub fn diagonal(partition: &Arc<Partition>) -> Self {
        let blocks = Jagged::singles(partition.count(), |block| block as u32);
        Self::new(partition.clone(), partition.clone(), blocks)
    }

    /// The blocks in which `matrix` has an entry, and all diagonal blocks.
    pub fn covering(matrix: &CsrMatrix, partition: &Arc<Partition>) -> Self {
        let owners = partition.owners();
        let find_blocks = |seen: &mut Distinct, element: usize, list: &mut Vec<u32>| {
            let mut above = &[][..];
            seen.extend([element as u32]);
            for columns in partition.range(element).map(|row| &matrix.columns[row]) {
                if std::mem::replace(&mut above, columns) != columns {
                    seen.extend(columns.iter().map(|&column| owners[column as usize]));
                }
            }
            seen.finish(list);
        };
        let count = partition.count();
        let blocks = Jagged::build(count, || Distinct::new(count), find_blocks);
        Self::new(partition.clone(), partition.clone(), blocks)
    }

    /// The blocks of a sum of products, each of a left and a right factor. With `lower`, those above
    /// the diagonal are left out.
    pub fn of_products(terms: &[[&Self; 2]], lower: bool) -> Self {
        let (rows, columns) = (&terms[0][0].rows, &terms[0][1].columns);
        let find_blocks = |seen: &mut Distinct, row: usize, list: &mut Vec<u32>| {
            let end = if lower { row as u32 + 1 } else { u32::MAX };
            for [left, right] in terms {
                for all in left.blocks[row].iter().map(|&block| &right.blocks[block as usize]) {
                    seen.extend(all.iter().copied().take_while(|&column| column < end));
                }
            }
            seen.finish(list);
        };
        let blocks = Jagged::build(rows.count(), || Distinct::new(columns.count()), find_blocks);
        Self::new(rows.clone(), columns.clone(), blocks)
    }

    pub fn transposed(&self) -> Self {
        Self::new(
            self.columns.clone(),
            self.rows.clone(),
            self.blocks.transposed(self.columns.count()),
        )
    }

    /// The blocks before the diagonal, on it and after it, if each element has this `position`.
    pub fn triangles(&self, position: impl Fn(usize) -> u32 + Sync) -> [Arc<Self>; 3] {
        parallel::array(|part| {
            let side = [Ordering::Less, Ordering::Equal, Ordering::Greater][part];
            let kept = self
                .blocks
                .filtered(|row, column| position(column as usize).cmp(&position(row)) == side);
            Arc::new(Self::new(self.rows.clone(), self.rows.clone(), kept))
        })
    }

    /// Whether every block is a single entry.
    pub fn has_points(&self) -> bool {
        self.rows.max_size() == 1 && self.columns.max_size() == 1
    }

    /// Whether so many `nonzeros` fill the blocks well enough for those to be stored whole.
    pub fn suits_panels(&self, nonzeros: usize) -> bool {
        nonzeros as f64 >= DENSE_FILL * self.entries() as f64
    }

    /// The number of entries in all blocks.
    pub fn entries(&self) -> usize {
        self.panel_starts[self.rows.count()]
    }

    /// The positions of a block row's panel among all entries.
    #[inline]
    pub fn panel_range(&self, row: usize) -> Range<usize> {
        self.panel_starts[row]..self.panel_starts[row + 1]
    }

    /// The number of columns in a block row's panel.
    pub fn width(&self, row: usize) -> usize {
        self.panel_range(row).len() / self.rows.size(row)
    }

    /// The blocks of a block row: the block column of each, and its columns within the panel.
    #[inline]
    pub fn blocks_in(&self, row: usize) -> impl Iterator<Item = (usize, Range<usize>)> + Clone {
        self.blocks[row].iter().scan(0, |end, &column| {
            let first = *end;
            *end += self.columns.size(column as usize);
            Some((column as usize, first..*end))
        })
    }

    /// For each block of a block row, the end of its unknowns, and by how much those exceed its columns in
    /// the panel.
    #[inline]
    pub fn stretches(&self, row: usize) -> SmallVec<[[u32; 2]; 16]> {
        let stretch = |(block, within): (usize, Range<usize>)| {
            let end = self.columns.starts()[block + 1];
            [end, end - within.end as u32]
        };
        self.blocks_in(row).map(stretch).collect()
    }

    /// The columns of a block within its panel, if it is in the pattern.
    pub fn find(&self, row: usize, column: usize) -> Option<Range<usize>> {
        self.blocks_in(row).find(|(block, _)| *block == column).map(|(_, within)| within)
    }

    /// The place of a row's diagonal block among all blocks, if it has that block.
    pub fn diagonal_place(&self, row: usize) -> Option<usize> {
        self.blocks.range(row).find(|&at| self.blocks.items[at] as usize == row)
    }

    /// The first column within its panel of the block at this position of a block row.
    #[inline]
    pub fn first_column(&self, row: usize, position: usize) -> usize {
        match self.columns.uniform_size() {
            Some(size) => size * position,
            None => {
                self.columns.ranges(&self.blocks[row][..position]).map(|range| range.len()).sum()
            }
        }
    }

    /// The blocks of each block column, from the top.
    pub fn by_column(&self) -> Jagged<BlockPlace> {
        let Jagged { starts, items } = self.blocks.occurrences(self.columns.count());
        let place = |at: usize| {
            let (panel, position) = (items[at].list(), items[at].position());
            BlockPlace { panel, first_column: self.first_column(panel as usize, position) as u32 }
        };
        Jagged { starts, items: parallel::tabulate(items.len(), place) }
    }

    /// The length of the [`runs`](Self::runs): whole blocks where all are equally wide, and
    /// single columns otherwise. Products then need no branch on the width of a block.
    pub fn run_width(&self) -> usize {
        self.columns.uniform_size().unwrap_or(1)
    }

    /// For each panel, the first unknown of each run of adjacent columns.
    pub fn runs(&self) -> Jagged<u32> {
        let step = self.run_width();
        let expand = |_: &mut (), row, list: &mut Vec<u32>| {
            for &column in &self.blocks[row] {
                list.extend(self.columns.range(column as usize).step_by(step).map(|j| j as u32));
            }
        };
        Jagged::build(self.rows.count(), || (), expand)
    }

    /// The number of [`runs`](Self::runs) in all panels.
    pub fn run_count(&self) -> usize {
        match self.columns.uniform_size() {
            Some(_) => self.blocks.items.len(),
            None => (0..self.rows.count()).map(|row| self.width(row)).sum(),
        }
    }
}
