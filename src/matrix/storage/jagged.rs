//! Jagged arrays: many short lists in one array.

use std::ops::{Index, Range};
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use crate::parallel::{self, Tasks, Worker, coarse_grain, map_ranges};

/// A list of lists, stored as the rows of a CSR matrix are.
#[derive(Clone, Debug, PartialEq)]
pub struct Jagged<T> {
    /// Where each list starts in `items`, and where the last one ends.
    pub starts: Vec<usize>,
    /// The items of all lists.
    pub items: Vec<T>,
}

/// Fewer items than this are grouped faster by one thread.
const FEWEST_SHARED: usize = 1 << 15;

/// A place in a jagged array.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Occurrence(u64);

impl Occurrence {
    pub fn list(self) -> u32 {
        (self.0 >> 32) as u32
    }

    /// Its position within its list.
    pub fn position(self) -> usize {
        self.0 as u32 as usize
    }
}

impl<T> Default for Jagged<T> {
    fn default() -> Self {
        Self { starts: vec![0], items: Vec::new() }
    }
}

impl<T> Jagged<T> {
    /// The number of lists.
    pub fn count(&self) -> usize {
        self.starts.len() - 1
    }

    /// The positions of one list in `items`.
    #[inline]
    pub fn range(&self, list: usize) -> Range<usize> {
        self.starts[list]..self.starts[list + 1]
    }

    /// Appends a list.
    pub fn push(&mut self, list: impl IntoIterator<Item = T>) {
        self.items.extend(list);
        self.starts.push(self.items.len());
    }

    /// The lists in order.
    pub fn iter(&self) -> impl Iterator<Item = &[T]> + Clone {
        (0..self.count()).map(|list| &self[list])
    }
}

impl<T: Copy + Default + Send> Jagged<T> {
    /// Builds `count` lists on all threads. `fill` writes one into an empty vector, with a
    /// workspace that it shares with some of the other lists.
    pub fn build<W: Send>(
        count: usize,
        workspace: impl Fn() -> W + Sync,
        fill: impl Fn(&mut W, usize, &mut Vec<T>) + Sync,
    ) -> Self {
        Self::build_by(count, &parallel::workers(&workspace, &fill))
    }

    fn build_by<'a>(count: usize, worker: &(dyn Fn() -> Worker<'a, Vec<T>> + Sync)) -> Self {
        Self::joined(map_ranges(count, &|range| {
            let (mut part, mut fill, mut list) = (Self::default(), worker(), Vec::new());
            for index in range {
                fill(index, &mut list);
                part.items.append(&mut list);
                part.starts.push(part.items.len());
            }
            part
        }))
    }

    /// The lists of all parts, one part after the other.
    pub fn joined(parts: Vec<Self>) -> Self {
        let (mut ends, items): (Vec<_>, Vec<_>) =
            parts.into_iter().map(|part| (part.starts, part.items)).unzip();
        let offsets = Vec::from_iter(
            items.iter().scan(0, |all, part| Some(std::mem::replace(all, *all + part.len()))),
        );
        parallel::for_each(&mut ends, &|part, ends| {
            ends.remove(0);
            ends.iter_mut().for_each(|end| *end += offsets[part]);
        });
        ends.insert(0, vec![0]);
        Self { starts: parallel::concatenated(ends), items: parallel::concatenated(items) }
    }

    /// Adds the lists of `other` after these.
    pub fn append(&mut self, other: &Self) {
        let offset = self.items.len();
        self.starts.extend(other.starts[1..].iter().map(|start| offset + start));
        self.items.extend_from_slice(&other.items);
    }

    /// Puts each item into the list with its number, keeping their order.
    pub fn group(count: usize, numbered: impl Iterator<Item = (usize, T)> + Clone) -> Self {
        let mut starts = vec![0; count + 1];
        numbered.clone().for_each(|(list, _)| starts[list + 1] += 1);
        for list in 0..count {
            starts[list + 1] += starts[list];
        }
        let mut items = vec![T::default(); starts[count]];
        let mut next = starts.clone();
        numbered.for_each(|(list, item)| {
            items[next[list]] = item;
            next[list] += 1;
        });
        Self { starts, items }
    }
}

impl Jagged<u32> {
    /// `count` lists of zeros, with these lengths.
    pub fn zeroed(count: usize, length: impl Fn(usize) -> usize + Sync) -> Self {
        let starts = parallel::running_totals(count, length);
        Self { items: parallel::zeros(starts[count]), starts }
    }

    /// `count` lists of one item each.
    pub fn singles(count: usize, item: impl Fn(usize) -> u32 + Sync) -> Self {
        Self {
            starts: parallel::tabulate(count + 1, |list| list),
            items: parallel::tabulate(count, item),
        }
    }

    /// What `item` makes of each list and each place within it, in the order of the places.
    pub fn map<T: bytemuck::Pod + Send>(&self, item: impl Fn(usize, usize) -> T + Sync) -> Vec<T> {
        let mut all = parallel::zeros(self.items.len());
        let tasks = Tasks {
            work: &self.starts,
            grain: coarse_grain(all.len()),
            start: |list| self.starts[list],
        };
        tasks.run(&mut all, |lists, target| {
            let first = self.starts[lists.start];
            lists.for_each(|list| {
                self.range(list).for_each(|at| target[at - first] = item(list, at))
            });
        });
        all
    }

    /// The items that `keep` accepts, from their list and themselves.
    pub fn filtered(&self, keep: impl Fn(usize, u32) -> bool + Sync) -> Self {
        let count = |list| self[list].iter().filter(|&&item| keep(list, item)).count();
        let Self { starts, mut items } = Self::zeroed(self.count(), count);
        let grain = coarse_grain(self.items.len());
        let tasks = Tasks { work: &self.starts, grain, start: |list| starts[list] };
        tasks.run(&mut items, |lists, target| {
            let mut at = 0;
            for list in lists {
                // Writing every item, and moving on after a kept one, needs no branch on `keep`.
                for &item in &self[list] {
                    let Some(slot) = target.get_mut(at) else { return };
                    *slot = item;
                    at += usize::from(keep(list, item));
                }
            }
        });
        Self { starts, items }
    }

    /// The first `most` lists that are reached when each names its neighbours, from `start` and then
    /// from any that is left.
    pub fn breadth_first(&self, start: usize, most: usize) -> Vec<u32> {
        let (most, mut reached) = (most.min(self.count()), vec![false; self.count()]);
        let (mut order, mut seeds) = (Vec::new(), std::iter::once(start).chain(0..));
        for done in 0..most {
            if done == order.len() {
                let seed = seeds.find(|&seed| !reached[seed]).expect("a list is left");
                reached[seed] = true;
                order.push(seed as u32);
            }
            let next = self[order[done] as usize].iter();
            order.extend(
                next.filter(|&&list| !std::mem::replace(&mut reached[list as usize], true)),
            );
        }
        order.truncate(most);
        order
    }

    /// The lists from last to first, each from back to front.
    pub fn reversed(&self) -> Self {
        (0..self.count()).rev().map(|list| self[list].iter().rev().copied()).collect()
    }

    /// The lists, and the same [reversed](Self::reversed).
    pub fn both_ways(self) -> [Self; 2] {
        let reversed = self.reversed();
        [self, reversed]
    }

    /// For each number below `count`, the lists that hold it, ascending.
    pub fn transposed(&self, count: usize) -> Self {
        let Jagged { starts, items } = self.occurrences(count);
        Self { starts, items: parallel::tabulate(items.len(), |at| items[at].list()) }
    }

    /// For each number below `count`, the places where it stands, in their order.
    pub fn occurrences(&self, count: usize) -> Jagged<Occurrence> {
        let places = |lists: Range<usize>| {
            let of_list = |list: usize| self[list].iter().zip((list as u64) << 32..);
            lists.flat_map(of_list).map(|(&item, place)| (item as usize, Occurrence(place)))
        };
        if rayon::current_num_threads() == 1 || self.items.len() < FEWEST_SHARED {
            return Jagged::group(count, places(0..self.count()));
        }
        // The threads claim their slots as they come, and sorting then removes that chance.
        let taken = parallel::map(count, |_| AtomicU32::new(0));
        map_ranges(self.items.len(), &|all| {
            self.items[all].iter().for_each(|&item| _ = taken[item as usize].fetch_add(1, Relaxed))
        });
        let starts = parallel::running_totals(count, |item| taken[item].swap(0, Relaxed) as usize);
        let slots = parallel::map(self.items.len(), |_| AtomicU64::new(0));
        map_ranges(self.count(), &|lists| {
            places(lists).for_each(|(item, place)| {
                slots[starts[item] + taken[item].fetch_add(1, Relaxed) as usize]
                    .store(place.0, Relaxed)
            })
        });
        let mut items = Vec::from_iter(slots.into_iter().map(|slot| Occurrence(slot.into_inner())));
        let sort = |(): &mut (), _, list: &mut [Occurrence]| list.sort_unstable();
        parallel::fill_stretches(&starts, &mut items, &parallel::workers(&|| (), &sort));
        Jagged { starts, items }
    }
}

impl<T> Index<usize> for Jagged<T> {
    type Output = [T];

    #[inline]
    fn index(&self, list: usize) -> &[T] {
        &self.items[self.range(list)]
    }
}

impl<T, List: IntoIterator<Item = T>> FromIterator<List> for Jagged<T> {
    fn from_iter<I: IntoIterator<Item = List>>(source: I) -> Self {
        let mut lists = Self::default();
        source.into_iter().for_each(|list| lists.push(list));
        lists
    }
}
