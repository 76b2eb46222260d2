//! The part of a rank's rows that lies in the columns of other ranks.

use std::ops::Range;
use std::sync::Arc;

use super::product::sum_of_products;
use super::{
    Arrangement, CsrMatrix, Entries, Halo, Lists, Matrix, Packed, Partition, Pattern, Row,
};
use crate::Result;
use crate::ranks::Ranks;

/// See [`Matrix::border`].
#[derive(Clone, Debug)]
pub struct Border {
    /// In panels, with a block column for each ghost. Most block rows are empty.
    pub matrix: Matrix,
    pub halo: Arc<Halo>,
    /// `D⁻¹` times that, where the level has Jacobi's smoother.
    pub relaxed: Option<Matrix>,
}

impl Border {
    pub fn new(matrix: Matrix, halo: Arc<Halo>) -> Arc<Self> {
        Arc::new(Self { matrix, halo, relaxed: None })
    }

    pub fn scaled(&self, factor: f64) -> Arc<Self> {
        Self::new(self.matrix.scaled(factor), self.halo.clone())
    }

    /// That of the arranged matrix. Its ghosts keep their old numbers, so it serves for products with
    /// vectors alone.
    pub fn arranged(&self, Arrangement { order, numbers, factor, .. }: &Arrangement) -> Arc<Self> {
        let sent = self.halo.sent.flat_map(|&own| [numbers[own as usize]]);
        let halo = Halo { sent, ..Halo::clone(&self.halo) };
        Self::new(self.matrix.with_rows(order).scaled(*factor), Arc::new(halo))
    }
}

impl Matrix {
    /// Those that share the matrix.
    pub fn ranks(&self) -> &Ranks {
        self.border.as_ref().map_or(Ranks::alone(), |own| &own.halo.ranks)
    }

    pub fn with_border(self, border: Option<Arc<Border>>) -> Self {
        Self { border, ..self }
    }

    /// The same, ready for Jacobi's smoother with this `D⁻¹`.
    pub fn relaxed_by(self, inverse: &Self) -> Self {
        let relaxed = |own: &Arc<Border>| {
            Arc::new(Border {
                relaxed: Some(sum_of_products(&[(inverse, &own.matrix)], false)),
                ..Border::clone(own)
            })
        };
        Self { border: self.border.as_ref().map(relaxed), ..self }
    }

    /// `factor` times the matrix and its border.
    pub fn scaled(&self, factor: f64) -> Self {
        if factor == 1.0 {
            return self.clone();
        }
        let values = self.expanded().into_iter().map(|value| factor * value).collect();
        self.with_values(values).with_border(self.border.as_ref().map(|own| own.scaled(factor)))
    }

    /// These block rows of the matrix and its border, in this order.
    pub fn with_rows(&self, order: &[u32]) -> Self {
        let (Pattern { rows, columns, blocks, .. }, old) =
            (&*self.pattern, order.iter().map(|&own| own as usize));
        let rows = Arc::new(Partition::from_sizes(old.clone().map(|own| rows.size(own))));
        let blocks = old.map(|own| blocks[own].iter().copied()).collect();
        let copy = |scratch: &mut Vec<f64>, row: usize, panel: &mut [f64]| {
            panel.copy_from_slice(&self.padded_panel(order[row] as usize, scratch)[..panel.len()]);
        };
        let border = self
            .border
            .as_ref()
            .map(|own| Border::new(own.matrix.with_rows(order), own.halo.clone()));
        Self::build(Pattern::new(rows, columns.clone(), blocks), Vec::new, copy).with_border(border)
    }

    /// A vector with an entry for each column, followed by the entries of the ghosts.
    pub fn with_ghosts(&self, mut x: Vec<f64>) -> Result<Vec<f64>> {
        if let Some(border) = &self.border {
            x.extend(border.halo.fetch(&self.pattern.columns, &x, 1)?);
        }
        Ok(x)
    }

    /// The matrix of points that has the columns and the ghosts of this one, and these
    /// [whole rows](Self::whole_rows).
    pub fn with_whole_rows(&self, rows: CsrMatrix) -> Self {
        let Some(border) = &self.border else { return Self::of_points(rows) };
        let part = |range: Range<usize>| {
            let fill = |(): &mut (), row: usize, entries: &mut Row| {
                let within = rows.entries(row).filter(|own| range.contains(&(own.0 as usize)));
                entries.extend(within.map(|(column, value)| (column - range.start as u32, value)));
            };
            Self::of_points(CsrMatrix::build((rows.rows(), range.len()), || (), fill))
        };
        let own = self.pattern.columns.unknowns();
        let outer = part(own..rows.width()).in_panels();
        part(0..own).with_border(Some(Border::new(outer, border.halo.clone())))
    }

    /// Two matrices with the ghosts of both.
    pub fn with_one_halo(both: [Self; 2]) -> Result<[Self; 2]> {
        let [Some(first), Some(second)] = both.each_ref().map(|own| own.border.clone()) else {
            return Ok(both);
        };
        let halo =
            Halo::new(&first.halo.ranks, [&first.halo.ghosts[..], &second.halo.ghosts].concat())?;
        let widened = |own: &Arc<Border>| Border::new(own.within(&halo), halo.clone());
        Ok(both.map(|own| Self { border: own.border.as_ref().map(widened), ..own }))
    }

    /// The entries of this rank's rows.
    pub fn row_entries(&self) -> usize {
        Packed::from(self).row_entries()
    }

    /// Adds the border's share of the product with `N` vectors to `y`.
    pub fn add_border_product<const N: usize>(
        &self,
        alpha: f64,
        x: &[[f64; N]],
        y: &mut [[f64; N]],
    ) -> Result<()> {
        let Some(Border { matrix, halo, .. }) = self.border.as_deref() else { return Ok(()) };
        let ghosts = halo.fetch(&self.pattern.columns, x.as_flattened(), N)?;
        for block in 0..matrix.pattern.rows.count() {
            matrix.for_each_entry(block, |row, column, value, _| {
                let terms = y[row].iter_mut().zip(&ghosts[column * N..]);
                terms.for_each(|(sum, ghost)| *sum += alpha * value * ghost);
            });
        }
        Ok(())
    }

    /// This rank's rows as one matrix, with the columns of the ghosts after its own.
    pub fn whole_rows(&self) -> Self {
        let Some(Border { matrix: outer, .. }) = self.border.as_deref() else {
            return self.clone();
        };
        let (Pattern { rows, columns, blocks, .. }, beyond) = (&*self.pattern, &*outer.pattern);
        let join = |(): &mut (), row: usize, list: &mut Vec<u32>| {
            list.extend(&blocks[row]);
            list.extend(beyond.blocks[row].iter().map(|ghost| ghost + columns.count() as u32));
        };
        let (all, lists) =
            (columns.followed_by(&beyond.columns), Lists::build(rows.count(), || (), join));
        let pattern = Arc::new(Pattern::new(rows.clone(), Arc::new(all), lists));
        let Entries::Scalar(own) = &self.entries else {
            return Self::build(pattern, Vec::new, |scratch, row, panel| {
                let (front, back) = panel.split_at_mut(self.pattern.panel_range(row).len());
                front.copy_from_slice(&self.padded_panel(row, scratch)[..front.len()]);
                back.copy_from_slice(&outer.padded_panel(row, scratch)[..back.len()]);
            });
        };
        let (outer, first) = (outer.to_csr(), columns.unknowns() as u32);
        let join = |(): &mut (), row: usize, entries: &mut Row| {
            entries.extend(own.entries(row));
            entries.extend(outer.entries(row).map(|(ghost, value)| (first + ghost, value)));
        };
        let entries = CsrMatrix::build((self.rows(), pattern.columns.unknowns()), || (), join);
        Self::new(pattern, Entries::Scalar(entries))
    }

    /// Without the block rows that are empty, and the rows that are left. The panels are shared.
    pub fn without_empty_rows(&self) -> (Self, Vec<u32>) {
        let Pattern { rows, columns, blocks, .. } = &*self.pattern;
        let kept = || (0..rows.count()).filter(|&row| !blocks[row].is_empty());
        let pattern = Pattern::new(
            Arc::new(Partition::from_sizes(kept().map(|row| rows.size(row)))),
            columns.clone(),
            kept().map(|row| blocks[row].iter().copied()).collect(),
        );
        let unknowns = kept().flat_map(|row| rows.range(row)).map(|row| row as u32).collect();
        (Self::new(pattern.into(), self.entries.clone()), unknowns)
    }
}
