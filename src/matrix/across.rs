//! Products and transposes of matrices whose rows are spread over ranks. All ranks call these, and on
//! a matrix with no border they are the plain ones.

use std::sync::Arc;

use bytemuck::{Pod, Zeroable};

use super::product::sum_of_products;
use super::{BlockId, Border, Halo, Lists, Matrix, Partition, Pattern};
use crate::Result;
use crate::ranks::{Mail, Ranks};

impl Matrix {
    /// `self · right`, in half the arithmetic if that is known to be `symmetric`.
    pub fn multiply_across(&self, right: &Self, symmetric: bool) -> Result<Self> {
        let Some(Border { matrix: outer, halo: inner, .. }) = self.border.as_deref() else {
            let product = |own: &Arc<Border>| {
                Border::new(sum_of_products(&[(self, &own.matrix)], false), own.halo.clone())
            };
            let own = if symmetric { self.multiply_symmetric(right) } else { self.multiply(right) };
            return Ok(own.with_border(right.border.as_ref().map(product)));
        };
        let (ranks, columns) = (&inner.ranks, &right.pattern.columns);
        let rows = right.rows_for(inner)?;
        let is_own = |block: BlockId| block.rank as usize == ranks.rank();
        let known = right.border.iter().flat_map(|own| own.halo.ghosts.iter().copied());
        let named = rows.places.iter().map(|own| own.column).filter(|&own| !is_own(own));
        let halo = Halo::new(ranks, known.chain(named).collect())?;

        let near = rows.matrix([&inner.columns, columns], |Place { row, column }| {
            is_own(column).then(|| [inner.column(row), column.number])
        });
        let far = rows.matrix([&inner.columns, &halo.columns], |Place { row, column }| {
            (!is_own(column)).then(|| [inner.column(row), halo.column(column)])
        });
        drop(rows);
        let beyond = right.border.as_ref().map(|own| own.within(&halo));
        let terms: Vec<_> = beyond.iter().map(|own| (self, own)).chain([(outer, &far)]).collect();
        let border = Border::new(sum(&terms, false).in_panels(), halo);
        Ok(sum(&[(self, right), (outer, &near)], symmetric).with_border(Some(border)))
    }

    pub fn transposed_across(&self) -> Result<Self> {
        let Some(Border { matrix, halo, .. }) = self.border.as_deref() else {
            return Ok(self.transposed());
        };
        let (ranks, Pattern { rows, columns, .. }) = (&halo.ranks, &*self.pattern);
        let mut parcel = Parcel::default();
        let theirs = matrix.transposed();
        for (number, &ghost) in halo.ghosts.iter().enumerate() {
            parcel.add(ghost.rank as usize, ghost, (&theirs, number), |own| {
                BlockId::own(ranks, rows, own)
            });
        }
        let blocks = parcel.send(ranks)?;
        let halo = Halo::new(ranks, blocks.places.iter().map(|own| own.column).collect())?;
        let outer = blocks.matrix([columns, &halo.columns], |Place { row, column }| {
            Some([row.number, halo.column(column)])
        });
        Ok(self.transposed().with_border(Some(Border::new(outer, halo))))
    }

    /// The block rows that are the ghosts of `halo`.
    pub(super) fn rows_for(&self, Halo { ranks, sent, .. }: &Halo) -> Result<Delivery> {
        let (Pattern { rows, columns, .. }, mut parcel) = (&*self.pattern, Parcel::default());
        for (rank, &row) in sent.iter() {
            let (name, row) = (BlockId::own(ranks, rows, row as usize), row as usize);
            parcel.add(rank, name, (self, row), |own| BlockId::own(ranks, columns, own));
            if let Some(Border { matrix, halo, .. }) = self.border.as_deref() {
                parcel.add(rank, name, (matrix, row), |own| halo.ghosts[own]);
            }
        }
        parcel.send(ranks)
    }
}

/// A sum of products, entry by entry where there are no blocks.
fn sum(terms: &[(&Matrix, &Matrix)], symmetric: bool) -> Matrix {
    let has_points =
        |own: &Matrix| own.pattern.rows.max_size().max(own.pattern.columns.max_size()) <= 1;
    if !terms.iter().all(|own| has_points(own.0) && has_points(own.1)) {
        return sum_of_products(terms, symmetric);
    }
    let products = terms.iter().map(|own| own.0.to_csr().multiply(&own.1.to_csr()));
    Matrix::of_points(products.reduce(|sum, own| sum.plus(1.0, &own)).expect("there is a term"))
}

impl Border {
    /// Its matrix in the columns of a halo that has more ghosts. The panels are shared.
    pub(super) fn within(&self, wider: &Halo) -> Matrix {
        let Pattern { rows, blocks, .. } = &*self.matrix.pattern;
        let items = blocks.items.iter().map(|&own| wider.column(self.halo.ghosts[own as usize]));
        let blocks = Lists { starts: blocks.starts.clone(), items: items.collect() };
        let pattern = Pattern::new(rows.clone(), wider.columns.clone(), blocks);
        Matrix::new(pattern.into(), self.matrix.entries.clone())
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
struct Parcel {
    places: Mail<Place>,
    values: Mail<f64>,
}

/// Blocks that have arrived.
pub(super) struct Delivery {
    places: Vec<Place>,
    /// Those of each, column by column.
    values: Lists<f64>,
}

impl Parcel {
    /// Adds a block row of a matrix under another `name`, with a name for each block column.
    fn add(
        &mut self,
        rank: usize,
        name: BlockId,
        (matrix, row): (&Matrix, usize),
        column: impl Fn(usize) -> BlockId,
    ) {
        let blocks = matrix.pattern.blocks[row].iter();
        self.places
            .push(rank, blocks.map(|&own| Place { row: name, column: column(own as usize) }));
        let (length, mut scratch) = (matrix.pattern.panel_range(row).len(), Vec::new());
        self.values.push(rank, matrix.padded_panel(row, &mut scratch)[..length].iter().copied());
    }

    fn send(self, ranks: &Ranks) -> Result<Delivery> {
        let (places, items) = (ranks.send(self.places)?.items, ranks.send(self.values)?.items);
        let mut starts = vec![0];
        for (number, Place { row, column }) in places.iter().enumerate() {
            starts.push(starts[number] + row.size as usize * column.size as usize);
        }
        Ok(Delivery { places, values: Lists { starts, items } })
    }
}

impl Delivery {
    /// The matrix of the blocks that `locate` gives a block row and a block column.
    pub fn matrix(
        &self,
        [rows, columns]: [&Arc<Partition>; 2],
        locate: impl Fn(Place) -> Option<[u32; 2]>,
    ) -> Matrix {
        let located = self.places.iter().zip(0..).filter_map(|(&own, at)| Some((locate(own)?, at)));
        let mut located: Vec<([u32; 2], usize)> = located.collect();
        located.sort_unstable();
        let blocks = located.iter().map(|&([row, column], _)| (row as usize, column));
        let pattern =
            Pattern::new(rows.clone(), columns.clone(), Lists::group(rows.count(), blocks));
        let mut values = Vec::with_capacity(pattern.entries() + super::PADDING);
        located.iter().for_each(|own| values.extend_from_slice(&self.values[own.1]));
        Matrix::from_panels(pattern, values)
    }
}
