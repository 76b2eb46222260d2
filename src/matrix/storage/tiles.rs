//! Blocks whose entries lie in a few of their columns and a few of their rows.
//!
//! In a nodal basis, a face couples two elements only through the unknowns on it: its block is zero outside
//! the columns of one side's nodes and the rows of the other's. Such a block is stored as two dense *tiles*.
//! The *tall* one has all rows of the full columns, and the *low* one has a few rows of the other columns.
//!
//! In an orthogonal basis on a box, the block of a face is a Kronecker product with two diagonal factors. Its
//! entries then lie on a few diagonals, and those are stored instead. A diagonal wraps around the block.

use std::sync::{Arc, OnceLock};

use crate::matrix::{Matrix, PADDING, Pattern, fill_panels};
use crate::real::{Real, Values};

/// An entry below this share of the diagonal entry of its row is the round-off of a zero.
const NEGLIGIBLE: f64 = 1e-14;

/// The sweep over diagonals keeps two copies of a block's vector on the stack.
pub const LARGEST_BY_DIAGONALS: usize = 256;

/// The room of each block: all have the same.
#[derive(Clone, Copy, Debug)]
pub struct Slot {
    /// The rows and the columns of a block.
    pub size: usize,
    pub values: usize,
}

/// The values of a matrix whose blocks are all of one size, and tiled.
#[derive(Debug)]
pub struct Tiles {
    pub slot: Slot,
    /// For each block of the pattern its slot, if blocks repeat. Otherwise each has its own.
    pub numbers: Option<Vec<u32>>,
    /// The [`Outline`] in each slot.
    pub indices: Arc<Vec<u16>>,
    /// The two tiles in each slot, each column-major; followed by the padding.
    pub values: Values,
    pattern: Arc<Pattern>,
    expanded: OnceLock<Values>,
}

/// Where the tiles of a block stand.
pub struct Outline<'a> {
    pub tall_columns: &'a [u16],
    pub low_columns: &'a [u16],
    pub low_rows: &'a [u16],
    /// For each diagonal, the column of its entry in the first row. There are no tiles if there are any.
    pub diagonals: &'a [u16],
}

impl<'a> Outline<'a> {
    /// Reads the four lengths, and then the four lists.
    #[inline(always)]
    pub fn read(indices: &'a [u16]) -> Self {
        let (&[tall, low, rows, diagonals], lists) =
            indices.split_first_chunk().expect("it has the lengths");
        let (tall_columns, rest) = lists.split_at(tall.into());
        let (low_columns, rest) = rest.split_at(low.into());
        let (low_rows, rest) = rest.split_at(rows.into());
        Self { tall_columns, low_columns, low_rows, diagonals: &rest[..diagonals.into()] }
    }
}

/// Finds the outlines of column-major blocks, and packs their tiles.
#[derive(Default)]
pub struct Tiler {
    bounds: Vec<f64>,
    /// The lists of the last outline, in their order.
    lists: [Vec<u16>; 4],
    marks: Vec<u64>,
}

impl Tiler {
    /// Starts on a block row with these diagonal entries.
    pub fn start<'a>(&mut self, diagonal: impl Iterator<Item = &'a f64>) {
        self.bounds.clear();
        self.bounds.extend(diagonal.map(|entry| NEGLIGIBLE * entry.abs()));
    }

    /// Finds the outline of a block, and returns the number of its values.
    #[inline(always)]
    pub fn outline(&mut self, block: &[f64]) -> usize {
        let (Self { bounds, lists: [tall, low, rows, diagonals], marks }, size) =
            (self, block.len().isqrt());
        [&mut *tall, low, rows, diagonals].into_iter().for_each(Vec::clear);
        marks.clear();
        marks.resize(size, 0);
        for (number, column) in (0..).zip(block.chunks_exact(size)) {
            let entries =
                column.iter().zip(&*bounds).map(|(entry, bound)| u64::from(entry.abs() > *bound));
            match entries.clone().sum::<u64>() as usize {
                0 => {}
                count if 2 * count > size => tall.push(number),
                _ => {
                    low.push(number);
                    marks.iter_mut().zip(entries).for_each(|(mark, is_there)| *mark |= is_there);
                }
            }
        }
        rows.extend((0..size as u16).filter(|&row| marks[usize::from(row)] > 0));
        let in_tiles = size * tall.len() + rows.len() * low.len();
        if !tall.is_empty() || size > LARGEST_BY_DIAGONALS {
            return in_tiles;
        }
        marks.clear();
        marks.resize(2 * size, 0);
        for (number, column) in block.chunks_exact(size).enumerate() {
            let entries = marks[size - number..].iter_mut().zip(column).zip(&*bounds);
            entries.for_each(|((mark, entry), bound)| *mark |= u64::from(entry.abs() > *bound));
        }
        diagonals.extend(
            (0..size)
                .filter(|shift| marks[size - shift] | marks[(2 * size - shift) % (2 * size)] > 0)
                .map(|shift| shift as u16),
        );
        if size * diagonals.len() >= in_tiles {
            diagonals.clear();
            return in_tiles;
        }
        [low, rows].into_iter().for_each(Vec::clear);
        size * diagonals.len()
    }

    /// Writes `factor` times a block into a slot, and says whether it fits.
    #[inline(always)]
    pub fn pack<T: Real>(
        &mut self,
        block: &[f64],
        factor: f64,
        mut indices: &mut [u16],
        mut values: &mut [T],
    ) -> bool {
        if self.outline(block) > values.len() {
            return false;
        }
        let (lists @ [tall, low, rows, diagonals], size) = (&self.lists, self.bounds.len());
        let lengths = lists.each_ref().map(|list| list.len() as u16);
        for list in [&lengths[..], tall, low, rows, diagonals] {
            indices
                .split_off_mut(..list.len())
                .expect("there is room for all")
                .copy_from_slice(list);
        }
        let column = |number: &u16| &block[usize::from(*number) * size..][..size];
        for source in tall.iter().map(column) {
            let target = values.split_off_mut(..size).expect("it was counted");
            target.iter_mut().zip(source).for_each(|(to, from)| *to = T::from_f64(factor * from));
        }
        for source in low.iter().map(column) {
            let target = values.split_off_mut(..rows.len()).expect("it was counted");
            target
                .iter_mut()
                .zip(rows)
                .for_each(|(to, &row)| *to = T::from_f64(factor * source[usize::from(row)]));
        }
        for (target, &shift) in values.chunks_exact_mut(size).zip(diagonals) {
            let columns = (usize::from(shift)..size).chain(0..).enumerate();
            target
                .iter_mut()
                .zip(columns)
                .for_each(|(to, (i, j))| *to = T::from_f64(factor * block[j * size + i]));
        }
        true
    }
}

impl Slot {
    /// The room for an outline.
    pub fn indices(self) -> usize {
        4 + 2 * self.size
    }

    /// Zeros for the indices and for the values of so many slots.
    pub fn allocate<T: Real>(self, count: usize) -> (Vec<u16>, Vec<T>) {
        (vec![0; count * self.indices()], crate::parallel::zeros(count * self.values + PADDING))
    }
}

impl Tiles {
    pub fn matrix(
        pattern: Arc<Pattern>,
        slot: Slot,
        numbers: Option<Vec<u32>>,
        (indices, values): (Arc<Vec<u16>>, Values),
    ) -> Matrix {
        let tiles = Self {
            slot,
            numbers,
            indices,
            values,
            pattern: pattern.clone(),
            expanded: OnceLock::new(),
        };
        Matrix { pattern, columns: None, values: Values::Tiled(tiles.into()), off_diagonal: None }
    }

    /// The number of slots.
    pub fn count(&self) -> usize {
        self.indices.len() / self.slot.indices()
    }

    /// The outline of the block at this place of the pattern, and where its values start.
    #[inline(always)]
    pub fn block(&self, at: usize) -> (Outline<'_>, usize) {
        let number = self.numbers.as_ref().map_or(at, |numbers| numbers[at] as usize);
        (Outline::read(&self.indices[number * self.slot.indices()..]), number * self.slot.values)
    }

    /// The values of all panels. Only the CPU's sweeps read the tiles themselves.
    pub fn expanded(&self) -> &Values {
        let size = self.slot.size;
        let write = |(): &mut (), row, panel: &mut [f64]| {
            for (at, block) in
                self.pattern.blocks.range(row).zip(panel.chunks_exact_mut(size * size))
            {
                let (Outline { tall_columns, low_columns, low_rows, diagonals }, start) =
                    self.block(at);
                let tall = tall_columns.iter().flat_map(|&j| (0..size).map(move |i| (i, j)));
                let low = low_columns
                    .iter()
                    .flat_map(|&j| low_rows.iter().map(move |&i| (usize::from(i), j)));
                let diagonals = diagonals.iter().flat_map(|&shift| {
                    (0..size).map(move |i| (i, ((i + usize::from(shift)) % size) as u16))
                });
                for ((i, j), &value) in tall
                    .chain(low)
                    .chain(diagonals)
                    .zip(&*self.values.get(start..start + self.slot.values))
                {
                    block[usize::from(j) * size + i] = value;
                }
            }
        };
        if self.expanded.get().is_none() {
            _ = self.expanded.set(f64::wrap(fill_panels(&self.pattern, || (), write)));
        }
        self.expanded.wait()
    }
}
