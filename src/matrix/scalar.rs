//! Arithmetic on matrices that are stored entry by entry.

use std::ops::Range;

use super::{CsrMatrix, Lists};
use crate::parallel;

/// A row in the making: its columns, ascending, each with its value.
pub type Row = Vec<(u32, f64)>;

/// Adds up the entries of one row, which may come in any order.
pub struct Accumulator {
    sums: Vec<f64>,
    seen: Vec<bool>,
    touched: Vec<u32>,
}

impl Accumulator {
    /// For rows of this many columns.
    pub fn new(width: usize) -> Self {
        Self { sums: vec![0.0; width], seen: vec![false; width], touched: Vec::new() }
    }

    #[inline]
    pub fn add(&mut self, column: u32, value: f64) {
        self.sums[column as usize] += value;
        if !std::mem::replace(&mut self.seen[column as usize], true) {
            self.touched.push(column);
        }
    }

    /// Moves the sums into `row`, and is then ready for the next one.
    pub fn finish(&mut self, row: &mut Row) {
        self.touched.sort_unstable();
        row.extend(self.touched.drain(..).map(|column| {
            self.seen[column as usize] = false;
            (column, std::mem::take(&mut self.sums[column as usize]))
        }));
    }
}

impl CsrMatrix {
    /// Builds a matrix on all threads. `fill` writes a row into an empty vector, with a workspace
    /// that it shares with some of the other rows.
    pub(crate) fn build<W>(
        (rows, width): (usize, usize),
        workspace: impl Fn() -> W + Sync,
        fill: impl Fn(&mut W, usize, &mut Row) + Sync,
    ) -> Self {
        let build_part = |range: Range<usize>| {
            let (mut columns, mut values) = (Lists::default(), Vec::new());
            let (mut workspace, mut entries) = (workspace(), Row::new());
            for row in range {
                fill(&mut workspace, row, &mut entries);
                columns.push(entries.iter().map(|entry| entry.0));
                values.extend(entries.drain(..).map(|entry| entry.1));
            }
            (columns, values)
        };
        Self::joined(width, parallel::map_ranges(rows, &build_part))
    }

    fn joined(width: usize, parts: Vec<(Lists<u32>, Vec<f64>)>) -> Self {
        let (columns, values): (Vec<_>, Vec<Vec<f64>>) = parts.into_iter().unzip();
        let (columns, values) = rayon::join(|| Lists::joined(columns), move || values.concat());
        Self::from_parts(width, columns, values)
    }

    /// The square matrix with this diagonal.
    pub(crate) fn from_diagonal(values: Vec<f64>) -> Self {
        let columns: Lists<u32> = (0..values.len() as u32).map(|row| [row]).collect();
        Self::from_parts(values.len(), columns, values)
    }

    /// Where an entry stands among all, if it is stored.
    #[inline]
    pub(crate) fn position(&self, row: usize, column: usize) -> Option<usize> {
        let within = self.columns[row].binary_search(&(column as u32)).ok()?;
        Some(self.columns.starts[row] + within)
    }

    /// An entry, stored or not.
    #[inline]
    pub(crate) fn get(&self, row: usize, column: usize) -> f64 {
        self.position(row, column).map_or(0.0, |position| self.values[position])
    }

    pub(crate) fn diagonal(&self) -> Vec<f64> {
        parallel::map(self.rows(), |row| self.get(row, row))
    }

    /// The entries for which `change` gives a value, from their row, column and position.
    pub(crate) fn filter_map(
        &self,
        change: impl Fn(usize, usize, usize) -> Option<f64> + Sync,
    ) -> Self {
        let fill = |_: &mut (), row, entries: &mut Row| {
            for (position, &column) in self.columns.range(row).zip(&self.columns[row]) {
                entries.extend(change(row, column as usize, position).map(|new| (column, new)));
            }
        };
        Self::build(self.shape(), || (), fill)
    }

    /// The entries that `keep` accepts, from their row, column and value.
    pub(crate) fn filtered(&self, keep: impl Fn(usize, usize, f64) -> bool + Sync) -> Self {
        self.filter_map(|row, column, position| {
            Some(self.values[position]).filter(|&value| keep(row, column, value))
        })
    }

    /// `self + weight · other`.
    pub(crate) fn plus(&self, weight: f64, other: &Self) -> Self {
        let fill = |sums: &mut Accumulator, row, entries: &mut Row| {
            self.entries(row).for_each(|(column, value)| sums.add(column, value));
            other.entries(row).for_each(|(column, value)| sums.add(column, weight * value));
            sums.finish(entries);
        };
        Self::build(self.shape(), || Accumulator::new(self.width()), fill)
    }

    /// `self · right`, by Gustavson's algorithm.
    pub(crate) fn multiply(&self, right: &Self) -> Self {
        assert_eq!(self.width(), right.rows(), "the inner sizes of a product agree");
        let fill = |sums: &mut Accumulator, row, entries: &mut Row| {
            for (inner, factor) in self.entries(row) {
                for (column, value) in right.entries(inner as usize) {
                    sums.add(column, factor * value);
                }
            }
            sums.finish(entries);
        };
        Self::build((self.rows(), right.width()), || Accumulator::new(right.width()), fill)
    }

    pub(crate) fn transposed(&self) -> Self {
        let values = self.columns.items.iter().map(|&column| column as usize);
        let (columns, values) = rayon::join(
            || self.columns.transposed(self.width()),
            || Lists::group(self.width(), values.zip(self.values.iter().copied())).items,
        );
        Self::from_parts(self.rows(), columns, values)
    }
}
