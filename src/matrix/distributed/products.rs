//! Products and transposes. They are collective where a matrix has an off-diagonal block: all ranks
//! must call them. On one rank they send nothing and cannot fail.

use std::sync::Arc;

use bytemuck::{Pod, Zeroable};

use crate::Result;
use crate::matrix::products::sum_of_products;
use crate::matrix::{
    Accumulator, BlockId, CsrMatrix, Halo, Jagged, Matrix, OffDiagonal, Partition, Pattern, Row,
};
use crate::ranks::{Messages, Ranks};

impl Matrix {
    /// `self · right`. It is formed entry by entry where the blocks of the factors do not match.
    pub fn multiply(&self, right: &Self) -> Result<Self> {
        self.multiply_as(right, false)
    }

    /// `self · right`, in half the arithmetic if the product is known to be `symmetric`.
    pub fn multiply_as(&self, right: &Self, symmetric: bool) -> Result<Self> {
        let Some(OffDiagonal { matrix: outer, halo: inner, .. }) = self.off_diagonal.as_deref()
        else {
            let product = |block: &Arc<OffDiagonal>| {
                let matrix = sum_of_products(&[(self, &block.matrix)], false);
                OffDiagonal::new(matrix, block.halo.clone())
            };
            let local = match right.has_points() || self.pattern.columns != right.pattern.rows {
                true => Self::of_points(self.to_csr().multiply(&right.to_csr())),
                false => sum_of_products(&[(self, right)], symmetric),
            };
            return Ok(local.with_off_diagonal(right.off_diagonal.as_ref().map(product)));
        };
        let (ranks, columns) = (&inner.ranks, &right.pattern.columns);
        let rows = right.rows_for(inner)?;
        let is_own = |block: BlockId| block.rank as usize == ranks.rank();
        let known = right.off_diagonal.iter().flat_map(|block| &block.halo.ghosts).copied();
        let named = rows.places.iter().map(|place| place.column).filter(|&id| !is_own(id));
        let halo = Halo::new(ranks, known.chain(named).collect())?;

        let near = rows.matrix([&inner.columns, columns], |Place { row, column }| {
            is_own(column).then(|| [inner.column(row), column.number])
        });
        let far = rows.matrix([&inner.columns, &halo.columns], |Place { row, column }| {
            (!is_own(column)).then(|| [inner.column(row), halo.column(column)])
        });
        drop(rows);
        let beyond = right.off_diagonal.as_ref().map(|block| block.within(&halo));
        let terms: Vec<_> =
            beyond.iter().map(|block| (self, block)).chain([(outer, &far)]).collect();
        let off_diagonal = OffDiagonal::new(sum(&terms, false).in_panels(), halo);
        Ok(sum(&[(self, right), (outer, &near)], symmetric).with_off_diagonal(Some(off_diagonal)))
    }

    pub fn transposed(&self) -> Result<Self> {
        let Some(OffDiagonal { matrix, halo, .. }) = self.off_diagonal.as_deref() else {
            return Ok(self.local_transposed());
        };
        let (ranks, Pattern { rows, columns, .. }) = (&halo.ranks, &*self.pattern);
        let mut outgoing = OutgoingBlocks::default();
        let theirs = matrix.local_transposed();
        for (number, &ghost) in halo.ghosts.iter().enumerate() {
            let name = |row| BlockId::own(ranks, rows, row);
            outgoing.add(ghost.rank as usize, ghost, (&theirs, number), name);
        }
        let blocks = outgoing.send(ranks)?;
        let halo = Halo::new(ranks, blocks.places.iter().map(|place| place.column).collect())?;
        let outer = blocks.matrix([columns, &halo.columns], |Place { row, column }| {
            Some([row.number, halo.column(column)])
        });
        Ok(self.local_transposed().with_off_diagonal(Some(OffDiagonal::new(outer, halo))))
    }

    /// The sum over the ranks of their square matrices `self`, plus a distributed one. The blocks of `self`
    /// are the rank's own and then the ghosts of `halo`.
    pub fn assembled(&self, more: Self, Halo { ranks, ghosts, .. }: &Halo) -> Result<Self> {
        let (blocks, count) = (&more.pattern.rows, more.pattern.rows.count());
        let name = |block: usize| {
            block
                .checked_sub(count)
                .map_or_else(|| BlockId::own(ranks, blocks, block), |at| ghosts[at])
        };
        // The rows that have to do with a ghost go by messages, the rank's own among them.
        let is_inner = |row: usize| {
            self.pattern.blocks[row].last().is_none_or(|&last| (last as usize) < count)
                && row < count
        };
        let mut rows = Vec::from_iter((0..self.pattern.rows.count()).filter(|&row| !is_inner(row)));
        rows.sort_by_key(|&row| name(row).rank);
        let mut outgoing = OutgoingBlocks::default();
        rows.into_iter()
            .for_each(|row| outgoing.add(name(row).rank as usize, name(row), (self, row), name));
        let received = outgoing.send(ranks)?;

        let is_own = |block: BlockId| block.rank as usize == ranks.rank();
        let outer = more.off_diagonal.as_deref().expect("it is distributed");
        let named = received.places.iter().map(|place| place.column).filter(|&id| !is_own(id));
        let halo = Halo::new(ranks, outer.halo.ghosts.iter().copied().chain(named).collect())?;
        let near = received.matrix([blocks, blocks], |Place { row, column }| {
            is_own(column).then_some([row.number, column.number])
        });
        let far = received.matrix([blocks, &halo.columns], |Place { row, column }| {
            (!is_own(column)).then(|| [row.number, halo.column(column)])
        });
        let outer = OffDiagonal::new(far.plus(1.0, &outer.within(&halo)), halo);
        let edge = near.plus(1.0, &more.clone().with_off_diagonal(None));

        let own = if let Some(points) = self.points() {
            let edge = edge.to_csr();
            let fill = |sums: &mut Accumulator, row: usize, entries: &mut Row| match (
                is_inner(row),
                edge.columns[row].is_empty(),
            ) {
                (true, true) => entries.extend(points.entries(row)),
                (is_inner, _) => {
                    sums.add_all(edge.entries(row).chain(points.entries(row).filter(|_| is_inner)));
                    sums.finish(entries);
                }
            };
            Self::of_points(CsrMatrix::build((count, count), || Accumulator::new(count), fill))
        } else {
            let inner = self.filtered(|row, _, _| is_inner(row)).in_panels();
            let Jagged { starts, items } = &*inner.pattern.blocks;
            let lists = Jagged { starts: starts[..=count].to_vec(), items: items.clone() };
            Self { pattern: Pattern::new(blocks.clone(), blocks.clone(), lists).into(), ..inner }
                .plus(1.0, &edge)
        };
        Ok(own.with_off_diagonal(Some(outer)))
    }

    /// Fetches the block rows that are the ghosts of `halo`.
    pub(super) fn rows_for(&self, Halo { ranks, sent, .. }: &Halo) -> Result<ReceivedBlocks> {
        let (Pattern { rows, columns, .. }, mut outgoing) =
            (&*self.pattern, OutgoingBlocks::default());
        for (rank, &row) in sent.iter() {
            let (name, row) = (BlockId::own(ranks, rows, row as usize), row as usize);
            outgoing.add(rank, name, (self, row), |column| BlockId::own(ranks, columns, column));
            if let Some(OffDiagonal { matrix, halo, .. }) = self.off_diagonal.as_deref() {
                outgoing.add(rank, name, (matrix, row), |ghost| halo.ghosts[ghost]);
            }
        }
        outgoing.send(ranks)
    }
}

/// A sum of products, entry by entry where there are no blocks.
fn sum(terms: &[(&Matrix, &Matrix)], symmetric: bool) -> Matrix {
    let has_points = |Matrix { pattern, .. }: &Matrix| {
        pattern.rows.max_size().max(pattern.columns.max_size()) <= 1
    };
    if !terms.iter().all(|(left, right)| has_points(left) && has_points(right)) {
        return sum_of_products(terms, symmetric);
    }
    let products = terms.iter().map(|(left, right)| left.to_csr().multiply(&right.to_csr()));
    Matrix::of_points(products.reduce(|sum, term| sum.plus(1.0, &term)).expect("there is a term"))
}

impl OffDiagonal {
    /// Its matrix in the columns of a halo that has more ghosts. The panels are shared.
    pub(super) fn within(&self, wider: &Halo) -> Matrix {
        let Pattern { rows, blocks, .. } = &*self.matrix.pattern;
        let items = blocks.items.iter().map(|&j| wider.column(self.halo.ghosts[j as usize]));
        let blocks = Jagged { starts: blocks.starts.clone(), items: items.collect() };
        let pattern = Pattern::new(rows.clone(), wider.columns.clone(), blocks);
        Matrix { pattern: pattern.into(), ..self.matrix.clone() }
    }
}

/// Where a block stands in the whole matrix.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Place {
    pub row: BlockId,
    pub column: BlockId,
}

/// Blocks on their way to other ranks.
#[derive(Default)]
struct OutgoingBlocks {
    places: Messages<Place>,
    values: Messages<f64>,
}

/// Blocks that have arrived.
pub(super) struct ReceivedBlocks {
    places: Vec<Place>,
    /// The values of each block, column by column.
    values: Jagged<f64>,
}

impl OutgoingBlocks {
    /// Adds a block row of a matrix under another `name`, with a name for each block column.
    fn add(
        &mut self,
        rank: usize,
        name: BlockId,
        (matrix, row): (&Matrix, usize),
        column: impl Fn(usize) -> BlockId,
    ) {
        let blocks = matrix.pattern.blocks[row].iter();
        self.places.push(rank, blocks.map(|&j| Place { row: name, column: column(j as usize) }));
        let (length, mut scratch) = (matrix.pattern.panel_range(row).len(), Vec::new());
        self.values.push(rank, matrix.padded_panel(row, &mut scratch)[..length].iter().copied());
    }

    fn send(self, ranks: &Ranks) -> Result<ReceivedBlocks> {
        let (places, items) = (ranks.send(self.places)?.items, ranks.send(self.values)?.items);
        let mut starts = vec![0];
        for (number, Place { row, column }) in places.iter().enumerate() {
            starts.push(starts[number] + row.size as usize * column.size as usize);
        }
        Ok(ReceivedBlocks { places, values: Jagged { starts, items } })
    }
}

impl ReceivedBlocks {
    /// The matrix of the blocks that `locate` gives a block row and a block column. Those that fall
    /// together are added up.
    pub fn matrix(
        &self,
        [rows, columns]: [&Arc<Partition>; 2],
        locate: impl Fn(Place) -> Option<[u32; 2]>,
    ) -> Matrix {
        let located =
            self.places.iter().zip(0..).filter_map(|(&place, at)| Some((locate(place)?, at)));
        let mut located: Vec<([u32; 2], usize)> = located.collect();
        located.sort_unstable();
        let sums = located.chunk_by(|a, b| a.0 == b.0);
        let blocks = sums.clone().map(|same| (same[0].0[0] as usize, same[0].0[1]));
        let pattern =
            Pattern::new(rows.clone(), columns.clone(), Jagged::group(rows.count(), blocks));
        let mut values = Vec::with_capacity(pattern.entries() + crate::matrix::PADDING);
        for same in sums {
            let first = values.len();
            values.extend_from_slice(&self.values[same[0].1]);
            for &(_, at) in &same[1..] {
                values[first..]
                    .iter_mut()
                    .zip(&self.values[at])
                    .for_each(|(sum, term)| *sum += term);
            }
        }
        Matrix::from_panels(pattern, values)
    }
}
