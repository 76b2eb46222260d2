//! The part of a rank's rows that lies in the columns of other ranks.

use std::ops::Range;
use std::sync::Arc;

use crate::Result;
use crate::matrix::products::sum_of_products;
use crate::matrix::{Arrangement, CsrMatrix, Halo, Jagged, Matrix, Partition, Pattern, Row};
use crate::ranks::Ranks;

/// See [`Matrix::off_diagonal`].
#[derive(Clone, Debug)]
pub struct OffDiagonal {
    /// In panels, with a block column for each ghost. Most block rows are empty.
    pub matrix: Matrix,
    pub halo: Arc<Halo>,
    /// `D⁻¹` times `matrix`, where the level has Jacobi's smoother.
    pub relaxed: Option<Matrix>,
    /// The transpose of the whole matrix without its own block, where that is applied from the storage of
    /// the matrix.
    pub transposed: Option<Matrix>,
}

impl OffDiagonal {
    pub fn new(matrix: Matrix, halo: Arc<Halo>) -> Arc<Self> {
        Arc::new(Self { matrix, halo, relaxed: None, transposed: None })
    }

    pub fn scaled(&self, factor: f64) -> Arc<Self> {
        Self::new(self.matrix.scaled(factor), self.halo.clone())
    }

    /// The off-diagonal block of the arranged matrix. Its ghosts keep their old numbers, so it
    /// serves for products with vectors alone.
    pub fn arranged(&self, Arrangement { order, numbers, factor, .. }: &Arrangement) -> Arc<Self> {
        let sent = self.halo.sent.flat_map(|&block| [numbers[block as usize]]);
        let halo = Halo { sent, ..Halo::clone(&self.halo) };
        Self::new(self.matrix.with_rows(order).scaled(*factor), Arc::new(halo))
    }
}

impl Matrix {
    /// The ranks that share the matrix.
    pub fn ranks(&self) -> &Ranks {
        self.off_diagonal.as_ref().map_or(Ranks::alone(), |block| &block.halo.ranks)
    }

    pub fn with_off_diagonal(self, off_diagonal: Option<Arc<OffDiagonal>>) -> Self {
        Self { off_diagonal, ..self }
    }

    /// The matrix with nothing in the rank's own columns.
    pub fn off_diagonal_alone(&self) -> Self {
        let Pattern { rows, columns, .. } = &*self.pattern;
        let nothing =
            Jagged { starts: crate::parallel::zeros(rows.count() + 1), items: Vec::new() };
        Self::from_panels(Pattern::new(rows.clone(), columns.clone(), nothing), Vec::new())
            .with_off_diagonal(self.off_diagonal.clone())
    }

    /// Prepares the off-diagonal block for products with the transpose. It is collective.
    pub fn transposable(self) -> Result<Self> {
        let Some(block) = self.off_diagonal.as_deref() else { return Ok(self) };
        let transposed = Some(self.off_diagonal_alone().transposed()?);
        let block = Arc::new(OffDiagonal { transposed, ..block.clone() });
        Ok(self.with_off_diagonal(Some(block)))
    }

    /// Prepares the off-diagonal block for Jacobi's smoother, whose `D⁻¹` is `inverse`.
    pub fn relaxed_by(self, inverse: &Self) -> Self {
        let relaxed = |block: &Arc<OffDiagonal>| {
            let relaxed = Some(sum_of_products(&[(inverse, &block.matrix)], false));
            Arc::new(OffDiagonal { relaxed, ..OffDiagonal::clone(block) })
        };
        Self { off_diagonal: self.off_diagonal.as_ref().map(relaxed), ..self }
    }

    /// `factor` times the matrix and its off-diagonal block.
    pub fn scaled(&self, factor: f64) -> Self {
        if factor == 1.0 {
            return self.clone();
        }
        let values = self.expanded().into_iter().map(|value| factor * value).collect();
        let off_diagonal = self.off_diagonal.as_ref().map(|block| block.scaled(factor));
        self.with_values(values).with_off_diagonal(off_diagonal)
    }

    /// These block rows of the matrix and its off-diagonal block, in this order.
    pub fn with_rows(&self, order: &[u32]) -> Self {
        let (Pattern { rows, columns, blocks, .. }, old) =
            (&*self.pattern, order.iter().map(|&row| row as usize));
        let rows = Arc::new(rows.picked(order));
        let blocks = old.map(|row| blocks[row].iter().copied()).collect();
        let copy = |(): &mut (), row: usize, panel: &mut [f64]| {
            self.write_panel(order[row] as usize, panel)
        };
        let off_diagonal = self
            .off_diagonal
            .as_ref()
            .map(|block| OffDiagonal::new(block.matrix.with_rows(order), block.halo.clone()));
        Self::build(Pattern::new(rows, columns.clone(), blocks), || (), copy)
            .with_off_diagonal(off_diagonal)
    }

    /// A vector with an entry for each column, followed by the entries of the ghosts.
    pub fn with_ghosts(&self, mut x: Vec<f64>) -> Result<Vec<f64>> {
        if let Some(off_diagonal) = &self.off_diagonal {
            x.extend(off_diagonal.halo.fetch(&self.pattern.columns, &x, 1)?);
        }
        Ok(x)
    }

    /// The matrix of points that has the columns and the ghosts of this one, and these
    /// [whole rows](Self::whole_rows).
    pub fn with_whole_rows(&self, rows: CsrMatrix) -> Self {
        let Some(off_diagonal) = &self.off_diagonal else { return Self::of_points(rows) };
        let part = |range: Range<usize>| {
            let fill = |(): &mut (), row: usize, entries: &mut Row| {
                let within = rows.entries(row).filter(|&(j, _)| range.contains(&(j as usize)));
                entries.extend(within.map(|(column, value)| (column - range.start as u32, value)));
            };
            Self::of_points(CsrMatrix::build((rows.rows(), range.len()), || (), fill))
        };
        let own = self.pattern.columns.unknowns();
        let outer = part(own..rows.width()).in_panels();
        part(0..own).with_off_diagonal(Some(OffDiagonal::new(outer, off_diagonal.halo.clone())))
    }

    /// Gives two matrices one halo, which has the ghosts of both.
    pub fn with_one_halo(both: [Self; 2]) -> Result<[Self; 2]> {
        let [Some(first), Some(second)] = [&both[0].off_diagonal, &both[1].off_diagonal] else {
            return Ok(both);
        };
        let halo =
            Halo::new(&first.halo.ranks, [&first.halo.ghosts[..], &second.halo.ghosts].concat())?;
        let widened =
            [first, second].map(|block| OffDiagonal::new(block.within(&halo), halo.clone()));
        let ([a, b], [first, second]) = (both, widened.map(Some));
        Ok([a.with_off_diagonal(first), b.with_off_diagonal(second)])
    }

    /// `self - other`, which has the same block rows and block columns.
    pub fn minus(&self, other: &Self) -> Result<Self> {
        let mut both = Self::with_one_halo([self.clone(), other.clone()])?;
        let [left, right] = both.each_mut().map(|matrix| matrix.off_diagonal.take());
        let outer = left.zip(right).map(|(left, right)| {
            OffDiagonal::new(left.matrix.plus(-1.0, &right.matrix), left.halo.clone())
        });
        Ok(both[0].plus(-1.0, &both[1]).with_off_diagonal(outer))
    }

    /// The number of entries in this rank's rows, with those of the off-diagonal block.
    pub fn row_entries(&self) -> usize {
        self.nonzeros() + self.off_diagonal.as_ref().map_or(0, |block| block.matrix.nonzeros())
    }

    /// Adds the off-diagonal block's share of the product with `N` vectors to `y`.
    pub fn add_off_diagonal_product<const N: usize>(
        &self,
        alpha: f64,
        x: &[[f64; N]],
        y: &mut [[f64; N]],
    ) -> Result<()> {
        let Some(OffDiagonal { matrix, halo, .. }) = self.off_diagonal.as_deref() else {
            return Ok(());
        };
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
        let Some(OffDiagonal { matrix: outer, .. }) = self.off_diagonal.as_deref() else {
            return self.clone();
        };
        let (Pattern { rows, columns, .. }, beyond) = (&*self.pattern, &*outer.pattern);
        let items =
            beyond.blocks.items.iter().map(|ghost| ghost + columns.count() as u32).collect();
        let blocks = Jagged { starts: beyond.blocks.starts.clone(), items };
        let pattern =
            Pattern::new(rows.clone(), columns.followed_by(&beyond.columns).into(), blocks);
        self.bordered(&Self { pattern: pattern.into(), ..outer.clone() })
    }

    /// Drops the empty block rows, and lists the rows that are left. The panels are shared.
    pub fn without_empty_rows(&self) -> (Self, Vec<u32>) {
        let Pattern { rows, columns, blocks, .. } = &*self.pattern;
        let kept = || (0..rows.count()).filter(|&row| !blocks[row].is_empty());
        let pattern = Pattern::new(
            Arc::new(Partition::from_sizes(kept().map(|row| rows.size(row)))),
            columns.clone(),
            kept().map(|row| blocks[row].iter().copied()).collect(),
        );
        let unknowns = kept().flat_map(|row| rows.range(row)).map(|row| row as u32).collect();
        (Self { pattern: pattern.into(), ..self.clone() }, unknowns)
    }
}
