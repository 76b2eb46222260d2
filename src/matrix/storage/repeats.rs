//! Matrices that hold one copy of blocks that are equal.
//!
//! A regular mesh with piecewise constant coefficients has a few dozen different blocks. They stay in the
//! cache, and setup inverts and projects each of them once.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use crate::matrix::{Jagged, Matrix, PADDING, Partition, Pattern, fill_panels};
use crate::real::{Real, Values};

/// The values of a matrix of dense blocks, as a number for each block.
#[derive(Debug)]
pub struct Repeats {
    /// The different blocks, each in a block row and a block column of its own.
    pub distinct: Matrix,
    /// For each block of the pattern, its number among those.
    pub numbers: Vec<u32>,
    pattern: Arc<Pattern>,
    expanded: OnceLock<Values>,
}

impl Repeats {
    /// The matrix with this `pattern`, whose blocks are the `distinct` ones with these `numbers`.
    pub fn matrix(pattern: Arc<Pattern>, distinct: Matrix, numbers: Vec<u32>) -> Matrix {
        assert_eq!(numbers.len(), pattern.blocks.items.len());
        let repeats =
            Self { distinct, numbers, pattern: pattern.clone(), expanded: OnceLock::new() };
        Matrix {
            pattern,
            columns: None,
            values: Values::Repeated(repeats.into()),
            off_diagonal: None,
        }
    }

    /// The pattern of distinct blocks with these heights and widths.
    pub fn pattern_of(shapes: impl Iterator<Item = [usize; 2]> + Clone) -> Arc<Pattern> {
        let [rows, columns] =
            [0, 1].map(|side| Partition::from_sizes(shapes.clone().map(|shape| shape[side])));
        let blocks = Jagged::singles(rows.count(), |block| block as u32);
        Pattern::new(rows.into(), columns.into(), blocks).into()
    }

    /// Where the block at this place of the pattern lies among the distinct values.
    #[inline]
    pub fn range(&self, at: usize) -> Range<usize> {
        self.distinct.pattern.panel_range(self.numbers[at] as usize)
    }

    /// Writes the blocks at these places of the pattern, one after the other.
    pub fn write(&self, places: Range<usize>, mut panel: &mut [f64]) {
        for block in places.map(|at| self.distinct.values.get(self.range(at))) {
            panel.split_off_mut(..block.len()).expect("the panel has room").copy_from_slice(&block);
        }
    }

    /// The values of all panels, for the few steps that need them in one array.
    pub fn expanded(&self) -> &Values {
        // Other threads may be waiting for it, so the loop must not run within the cell.
        if self.expanded.get().is_none() {
            let write = |(): &mut (), row, panel: &mut [f64]| {
                self.write(self.pattern.blocks.range(row), panel)
            };
            _ = self.expanded.set(f64::wrap(fill_panels(&self.pattern, || (), write)));
        }
        self.expanded.wait()
    }
}

/// The arguments of [`Matrix::tabulated`].
pub struct Tabulation {
    pub tables: Vec<Vec<f64>>,
    pub choices: Vec<u8>,
}

impl Matrix {
    pub fn repeats(&self) -> Option<&Repeats> {
        match &self.values {
            Values::Repeated(repeats) => Some(repeats),
            _ => None,
        }
    }

    /// The values that are stored: those of the distinct blocks, if blocks repeat.
    pub fn stored_values(&self) -> &Values {
        self.repeats().map_or(&self.values, |repeats| &repeats.distinct.values)
    }

    /// Where a block of a matrix in panels starts among the [stored values](Self::stored_values), from its
    /// position in its block row and its first column in the panel.
    #[inline]
    pub fn block_start(&self, row: usize, position: usize, first_column: usize) -> usize {
        let pattern = &*self.pattern;
        match self.repeats() {
            Some(repeats) => repeats.range(pattern.blocks.starts[row] + position).start,
            None => pattern.panel_starts[row] + first_column * pattern.rows.size(row),
        }
    }

    /// A diagonal block of a matrix whose blocks repeat, if it has that block.
    pub(super) fn repeated_diagonal(&self, row: usize) -> Option<Cow<'_, [f64]>> {
        let repeats = self.repeats()?;
        Some(repeats.distinct.values.get(repeats.range(self.pattern.diagonal_place(row)?)))
    }

    /// What a prolongation was [tabulated](Self::tabulated) from, if it was.
    pub fn tabulation(&self) -> Option<Tabulation> {
        let (Repeats { distinct, numbers, .. }, Pattern { rows, blocks, .. }) =
            (self.repeats()?, &*self.pattern);
        let (heights, mut tables) = (&distinct.pattern.rows, vec![Vec::new(); rows.max_size() + 1]);
        let mut firsts = vec![0; tables.len()];
        for block in (0..heights.count()).filter(|&block| heights.size(block) <= rows.max_size()) {
            let table = &mut tables[heights.size(block)];
            if table.is_empty() {
                firsts[heights.size(block)] = block as u32;
            }
            table.extend(&*distinct.values.get(distinct.pattern.panel_range(block)));
        }
        let choices = blocks.map(|row, at| (numbers[at] - firsts[rows.size(row)]) as u8);
        Some(Tabulation { tables, choices })
    }

    /// A matrix whose panels are copies of the table for their height. `choices` name, for each block, the
    /// block of the table that it takes. The blocks must have one width.
    pub fn tabulated(pattern: Arc<Pattern>, tables: &[Vec<f64>], choices: &[u8]) -> Self {
        let (width, mut shapes, mut firsts) = (pattern.run_width(), Vec::new(), Vec::new());
        for (height, table) in tables.iter().enumerate() {
            firsts.push(shapes.len() as u32);
            shapes.extend(table.chunks((height * width).max(1)).map(|_| [height, width]));
        }
        let values = [&tables.concat()[..], &[0.0; PADDING]].concat();
        let distinct = Self::from_padded(Repeats::pattern_of(shapes.into_iter()), values);
        let numbers =
            pattern.blocks.map(|row, at| firsts[pattern.rows.size(row)] + u32::from(choices[at]));
        Repeats::matrix(pattern, distinct, numbers)
    }
}
