//! Arithmetic on matrices that are stored entry by entry.

use std::sync::Mutex;

use crate::matrix::{CsrMatrix, Jagged};
use crate::parallel::{self, Worker};

/// A row in the making: its columns, ascending, each with its value.
pub type Row = Vec<(u32, f64)>;

/// Adds up the entries of one row, which may come in any order.
///
/// Columns come in groups, and only a group that the row meets has a page of sums. So the workspace of a
/// thread takes one bit for each column, and only the groups need sorting.
pub struct Accumulator {
    page_of: Vec<u32>,
    pages: Vec<Page>,
    groups: Vec<u32>,
    /// The entries that are still to be added. In a loop of its own, an addition does not wait for the
    /// loads that find the place of the one before it.
    waiting: Row,
}

#[derive(Default)]
struct Page {
    sums: [f64; GROUP],
    /// Whole bytes, so that adding an entry reads back no mark that it has just written.
    seen: [u8; GROUP],
}

const GROUP: usize = 32;
/// So many entries wait at most, but for those of one call.
const WAITING: usize = 512;

impl Accumulator {
    /// For rows of this many columns.
    pub fn new(width: usize) -> Self {
        // Page zero stands for none.
        let (page_of, pages) = (vec![0; width.div_ceil(GROUP)], vec![Page::default()]);
        Self { page_of, pages, groups: Vec::new(), waiting: Row::new() }
    }

    #[inline]
    pub fn add(&mut self, column: u32, value: f64) {
        self.add_all([(column, value)]);
    }

    #[inline(always)]
    pub fn add_all(&mut self, entries: impl IntoIterator<Item = (u32, f64)>) {
        self.waiting.extend(entries);
        if self.waiting.len() >= WAITING {
            self.add_waiting();
        }
    }

    fn add_waiting(&mut self) {
        let Self { page_of, pages, groups, waiting } = self;
        for (column, _) in &mut *waiting {
            let page = &mut page_of[*column as usize / GROUP];
            if *page == 0 {
                groups.push(*column / GROUP as u32);
                *page = groups.len() as u32;
            }
            *column = *page * GROUP as u32 + *column % GROUP as u32;
        }
        if pages.len() <= groups.len() {
            pages.resize_with(groups.len() + 1, Page::default);
        }
        let pages = &mut pages[..];
        for (place, value) in waiting.drain(..) {
            let Page { sums, seen } = &mut pages[place as usize / GROUP];
            sums[place as usize % GROUP] += value;
            seen[place as usize % GROUP] = 1;
        }
    }

    /// Moves the sums into `row`, and is then ready for the next one.
    pub fn finish(&mut self, row: &mut Row) {
        self.add_waiting();
        self.groups.sort_unstable();
        for group in self.groups.drain(..).map(|group| group as usize) {
            let page = &mut self.pages[std::mem::take(&mut self.page_of[group]) as usize];
            let marks = std::mem::take(&mut page.seen);
            // The product moves the low bit of each of eight bytes into the top byte.
            let bits = |bytes: &[u8; 8]| {
                u64::from_le_bytes(*bytes).wrapping_mul(0x0102_0408_1020_4080) >> 56
            };
            let mut bits =
                marks.as_chunks().0.iter().rev().fold(0, |all, bytes| all << 8 | bits(bytes));
            while bits != 0 {
                let within = bits.trailing_zeros() as usize;
                row.push(((GROUP * group + within) as u32, std::mem::take(&mut page.sums[within])));
                bits &= bits - 1;
            }
        }
    }
}

impl CsrMatrix {
    /// Builds a matrix on all threads. `fill` writes a row into an empty vector, with a workspace
    /// that it shares with some of the other rows.
    pub(crate) fn build<W: Send>(
        shape: (usize, usize),
        workspace: impl Fn() -> W + Sync,
        fill: impl Fn(&mut W, usize, &mut Row) + Sync,
    ) -> Self {
        Self::build_by(shape, &parallel::workers(&workspace, &fill))
    }

    fn build_by<'a>(
        (rows, width): (usize, usize),
        worker: &(dyn Fn() -> Worker<'a, Row> + Sync),
    ) -> Self {
        // The threads fill a few small parts at a time, which are then copied to the end. Parts as
        // large as the whole would cost as many page faults again.
        let (count, each) =
            (4 * rayon::current_num_threads(), parallel::coarse_grain(rows).min(512));
        let mut parts: Vec<_> =
            (0..count).map(|_| (Jagged::<u32>::default(), Vec::new())).collect();
        let idle = Mutex::new(Vec::new());
        let lock = || parallel::lock(&idle);
        let (mut columns, mut values) = (Jagged::default(), Vec::new());
        columns.starts.reserve_exact(rows);
        for first in (0..rows).step_by(count * each) {
            parallel::for_each(&mut parts, &|part, (columns, values)| {
                columns.starts.truncate(1);
                columns.items.clear();
                values.clear();
                let spare = lock().pop();
                let (mut fill, mut entries) = spare.unwrap_or_else(|| (worker(), Row::new()));
                for row in (first + part * each..rows).take(each) {
                    fill(row, &mut entries);
                    columns.push(entries.iter().map(|entry| entry.0));
                    values.extend(entries.drain(..).map(|entry| entry.1));
                }
                lock().push((fill, entries));
            });
            let needed = values.len() + parts.iter().map(|part| part.1.len()).sum::<usize>();
            if needed > values.capacity() {
                // Room that is never written costs nothing.
                let share = (count * each + first).min(rows) as f64 / rows as f64;
                let room =
                    if share < 1.0 { (1.5 * needed as f64 / share) as usize } else { needed };
                crate::memory::claim(room * (size_of::<u32>() + size_of::<f64>()));
                columns.items.reserve_exact(room - values.len());
                values.reserve_exact(room - values.len());
            }
            for (part, _) in &parts {
                let before = columns.starts[columns.count()];
                columns.starts.extend(part.starts[1..].iter().map(|end| before + end));
            }
            parallel::append(&mut columns.items, parts.iter().map(|part| &part.0.items[..]));
            parallel::append(&mut values, parts.iter().map(|part| &part.1[..]));
        }
        Self::from_parts(width, columns, values)
    }

    /// The square matrix with this diagonal.
    pub(crate) fn from_diagonal(values: Vec<f64>) -> Self {
        Self::from_parts(values.len(), Jagged::singles(values.len(), |row| row as u32), values)
    }

    /// The matrix that picks these `entries` from a vector of this `length`, each times its `scale`.
    pub(crate) fn picking(
        length: usize,
        entries: &[u32],
        scale: impl Fn(usize) -> f64 + Sync,
    ) -> Self {
        let columns = Jagged::singles(entries.len(), |row| entries[row]);
        Self::from_parts(
            length,
            columns,
            parallel::tabulate(entries.len(), |row| scale(entries[row] as usize)),
        )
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
        parallel::tabulate(self.rows(), |row| self.get(row, row))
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
                sums.add_all(
                    right.entries(inner as usize).map(|(column, value)| (column, factor * value)),
                );
            }
            sums.finish(entries);
        };
        Self::build((self.rows(), right.width()), || Accumulator::new(right.width()), fill)
    }

    pub(crate) fn transposed(&self) -> Self {
        let Jagged { starts, items } = self.columns.occurrences(self.width());
        let position =
            |at: usize| self.columns.starts[items[at].list() as usize] + items[at].position();
        let values = parallel::tabulate(items.len(), |at| self.values[position(at)]);
        let columns =
            Jagged { starts, items: parallel::tabulate(items.len(), |at| items[at].list()) };
        Self::from_parts(self.rows(), columns, values)
    }
}
