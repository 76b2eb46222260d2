//! Jagged arrays: many short lists in one array.

use std::ops::{Index, Range};

use crate::parallel::{self, Tasks, Worker, coarse_grain, map_ranges};

/// A list of lists, stored as the rows of a CSR matrix are.
#[derive(Clone, Debug, PartialEq)]
pub struct Jagged<T> {
    /// Where each list starts in `items`, and where the last one ends.
    pub starts: Vec<usize>,
    /// The items of all lists.
    pub items: Vec<T>,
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
        let mut starts = Vec::with_capacity(parts.iter().map(Self::count).sum::<usize>() + 1);
        starts.push(0);
        let (ends, items): (Vec<_>, _) =
            parts.into_iter().map(|part| (part.starts, part.items)).unzip();
        let offset = || {
            for part in ends {
                let offset = starts[starts.len() - 1];
                starts.extend(part[1..].iter().map(|end| offset + end));
            }
        };
        let items = parallel::join(offset, || parallel::concatenated(items)).1;
        Self { starts, items }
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
    /// Jagged of zeros, with these lengths.
    pub fn zeroed(lengths: impl ExactSizeIterator<Item = usize>) -> Self {
        let (mut starts, mut end) = (Vec::with_capacity(lengths.len() + 1), 0);
        starts.extend(lengths.map(|length| {
            end += length;
            end - length
        }));
        starts.push(end);
        Self { starts, items: parallel::zeros(end) }
    }

    /// The items that `keep` accepts, from their list and themselves.
    pub fn filtered(&self, keep: impl Fn(usize, u32) -> bool + Sync) -> Self {
        let count = |list| self[list].iter().filter(|&&item| keep(list, item)).count();
        let Self { starts, mut items } =
            Self::zeroed(parallel::tabulate(self.count(), count).into_iter());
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
        let pairs = (0..self.count())
            .flat_map(|list| self[list].iter().map(move |&item| (item as usize, list as u32)));
        Self::group(count, pairs)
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
