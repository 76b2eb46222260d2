//! A rank's part of a matrix with some layers of its neighbours' blocks around it, on which a
//! method for one process can then run.

use std::sync::Arc;

use super::products::Place;
use crate::Result;
use crate::matrix::{
    Arrangement, BlockId, CsrMatrix, Halo, Jagged, Matrix, OffDiagonal, Partition, Pattern, Row,
};

/// A principal submatrix: the rank's own blocks, and then the ghosts.
pub struct Overlap {
    pub matrix: Matrix,
    pub halo: Arc<Halo>,
    /// How many couplings away each ghost is, from 1.
    pub layers: Vec<usize>,
}

impl Overlap {
    /// The overlap on the host. `depth` is the number of layers.
    pub fn new(matrix: &Matrix, depth: usize) -> Result<Self> {
        Self::by(matrix, depth, |border| Ok(matrix.on_host()?.bordered(border)))
    }

    /// The overlap that is made by `bordered`, as by [`Matrix::bordered`].
    pub fn by(
        matrix: &Matrix,
        depth: usize,
        bordered: impl FnOnce(&Matrix) -> Result<Matrix>,
    ) -> Result<Self> {
        let off_diagonal = matrix.off_diagonal.as_ref().expect("the matrix is distributed");
        let (ranks, blocks) = (matrix.ranks(), &matrix.pattern.rows);
        let mut halos = vec![off_diagonal.halo.clone()];
        for inner in 0..depth - 1 {
            let neighbours = halos[inner].sent.flat_map(|&row| {
                let own = matrix.pattern.blocks[row as usize].iter();
                let beyond = off_diagonal.matrix.pattern.blocks[row as usize].iter();
                own.map(|&block| BlockId::own(ranks, blocks, block as usize))
                    .chain(beyond.map(|&ghost| off_diagonal.halo.ghosts[ghost as usize]))
            });
            let mut ghosts = ranks.send(neighbours)?.items;
            ghosts.retain(|ghost| ghost.rank as usize != ranks.rank());
            ghosts.extend(&halos[inner].ghosts);
            halos.push(Halo::new(ranks, ghosts)?);
        }
        let halo = halos[depth - 1].clone();
        let outside =
            |ghost| halos.iter().filter(|halo| halo.ghosts.binary_search(ghost).is_err()).count();
        let layers = halo.ghosts.iter().map(|ghost| 1 + outside(ghost)).collect();

        let all = Arc::new(blocks.followed_by(&halo.columns));
        let column = |block: BlockId| match block.rank as usize == ranks.rank() {
            true => Some(block.number),
            false => Some((blocks.count() + halo.ghosts.binary_search(&block).ok()?) as u32),
        };
        let locate = |place: Place| Some([halo.column(place.row), column(place.column)?]);
        let theirs = matrix.rows_for(&halo)?.matrix([&halo.columns, &all], locate);
        let (outer, count) = (off_diagonal.within(&halo), blocks.count());
        let list = |(): &mut (), row: usize, list: &mut Vec<u32>| match row.checked_sub(count) {
            Some(ghost) => list.extend(&theirs.pattern.blocks[ghost]),
            None => list.extend(outer.pattern.blocks[row].iter().map(|ghost| count as u32 + ghost)),
        };
        let copy = |(): &mut (), row: usize, panel: &mut [f64]| match row.checked_sub(count) {
            Some(ghost) => theirs.write_panel(ghost, panel),
            None => outer.write_panel(row, panel),
        };
        let pattern =
            Pattern::new(all.clone(), all.clone(), Jagged::build(all.count(), || (), list));
        Ok(Self { matrix: bordered(&Matrix::build(pattern, || (), copy))?, halo, layers })
    }

    /// The matrix that fetches some `picked` blocks of the overlap from a distributed vector, whose
    /// own part has these `blocks`.
    pub fn gather(&self, blocks: &Arc<Partition>, picked: &Arrangement) -> Result<Matrix> {
        let ghost = |block: u32| {
            (block as usize).checked_sub(blocks.count()).map(|at| self.halo.ghosts[at])
        };
        let (members, rows) = (&picked.order, &picked.pattern.rows);
        let halo = Halo::new(
            &self.halo.ranks,
            members.iter().filter_map(|&block| ghost(block)).collect(),
        )?;
        let select = |columns: &Arc<Partition>, column: &dyn Fn(u32) -> Option<u32>| {
            Matrix::selection(rows, columns, |row| column(members[row])).in_panels()
        };
        let outer = select(&halo.columns, &|block| ghost(block).map(|id| halo.column(id)));
        Ok(select(blocks, &|block| ghost(block).is_none().then_some(block))
            .with_off_diagonal(Some(OffDiagonal::new(outer, halo))))
    }
}

impl Pattern {
    /// The pattern of [`Matrix::bordered`].
    pub fn bordered(&self, border: &Self) -> Self {
        let join = |(): &mut (), row: usize, list: &mut Vec<u32>| {
            if row < self.rows.count() {
                list.extend(&self.blocks[row]);
            }
            list.extend(&border.blocks[row]);
        };
        Self::new(
            border.rows.clone(),
            border.columns.clone(),
            Jagged::build(border.rows.count(), || (), join),
        )
    }
}

impl Matrix {
    /// A larger matrix, with the rank's own block in its first block rows and columns. `border` has the
    /// rest, in panels.
    pub fn bordered(&self, border: &Self) -> Self {
        let (pattern, count) = (self.pattern.bordered(&border.pattern), self.pattern.rows.count());
        let Some(own) = self.entries() else {
            let copy = |(): &mut (), row: usize, panel: &mut [f64]| {
                let (front, back) =
                    panel.split_at_mut(panel.len() - border.pattern.panel_range(row).len());
                if row < count {
                    self.write_panel(row, front);
                }
                border.write_panel(row, back);
            };
            return Self::build(pattern, || (), copy);
        };
        let outer = border.to_csr();
        let join = |(): &mut (), row: usize, entries: &mut Row| {
            if row < own.rows() {
                entries.extend(own.entries(row));
            }
            entries.extend(outer.entries(row));
        };
        let entries = CsrMatrix::build(outer.shape(), || (), join);
        if pattern.has_points() {
            Self::of_points(entries)
        } else {
            Self::of_entries(pattern, entries)
        }
    }
}
