//! Threaded loops that allocate nothing and whose results do not depend on the number of threads.
//!
//! Each task is one dynamic call. That costs nothing, and spares compiling the forks for every loop.

mod threads;

use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytemuck::Pod;
use rayon::prelude::*;

pub use self::threads::{Errand, Threads, unspread};
use crate::memory;

type Task<'a> = &'a mut (dyn FnMut() + Send);

/// Runs two closures, at once if a thread is free.
pub fn join<A: Send, B: Send>(
    left: impl FnOnce() -> A + Send,
    right: impl FnOnce() -> B + Send,
) -> (A, B) {
    let (mut left, mut right, mut a, mut b) = (Some(left), Some(right), None, None);
    fork(&mut || a = left.take().map(|work| work()), &mut || b = right.take().map(|work| work()));
    a.zip(b).expect("both tasks have run")
}

#[inline(never)]
fn fork(left: Task, right: Task) {
    rayon::join(left, right);
}

/// Writes the output of the item with a number, in a workspace that it shares with other items.
pub type Worker<'a, Output> = Box<dyn FnMut(usize, &mut Output) + Send + 'a>;

/// Makes workers. A loop that takes them is compiled once, whatever their closures and workspaces.
pub fn workers<'a, W: Send + 'a, Output: ?Sized>(
    workspace: &'a (impl Fn() -> W + Sync),
    fill: &'a (impl Fn(&mut W, usize, &mut Output) + Sync),
) -> impl Fn() -> Worker<'a, Output> + Sync {
    move || {
        let mut workspace = workspace();
        Box::new(move |item, output| fill(&mut workspace, item, output))
    }
}

/// Our mutexes guard scratch space, which a panic leaves as usable as it was.
pub fn lock<T: ?Sized>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Items, such as block rows, that each fill their own stretch of an output.
pub struct Tasks<'a, Start> {
    /// The work before each item, and after the last.
    pub work: &'a [usize],
    /// The most work that is not worth dividing.
    pub grain: usize,
    /// Where an item's stretch of the output starts; also called for one past the last item.
    pub start: Start,
}

impl<Start: Fn(usize) -> usize + Sync> Tasks<'_, Start> {
    /// Calls `fill` on ranges of items, each with its stretch of `output`.
    pub fn run<T: Send>(&self, output: &mut [T], fill: impl Fn(Range<usize>, &mut [T]) + Sync) {
        let items = self.work.len() - 1;
        let tasks = Tasks { work: self.work, grain: self.grain, start: &self.start as Starts };
        tasks.divide(0..items, &mut output[..(self.start)(items)], &fill);
    }
}

type Starts<'a> = &'a (dyn Fn(usize) -> usize + Sync);

impl Tasks<'_, Starts<'_>> {
    fn divide<T: Send>(
        &self,
        items: Range<usize>,
        output: &mut [T],
        fill: &(dyn Fn(Range<usize>, &mut [T]) + Sync),
    ) {
        let (before, after) = (self.work[items.start], self.work[items.end]);
        if items.len() < 2 || after - before <= self.grain {
            return fill(items, output);
        }
        let inner = &self.work[items.start + 1..items.end - 1];
        let middle = items.start + 1 + inner.partition_point(|&w| w < before.midpoint(after));
        let (left, right) = output.split_at_mut((self.start)(middle) - (self.start)(items.start));
        join(
            || self.divide(items.start..middle, left, fill),
            || self.divide(middle..items.end, right, fill),
        );
    }
}

/// Lets workers fill the stretch of `output` of each item, from where each starts and the last ends.
pub fn fill_stretches<'a, T: Send>(
    starts: &[usize],
    output: &mut [T],
    worker: &(dyn Fn() -> Worker<'a, [T]> + Sync),
) {
    let tasks =
        Tasks { work: starts, grain: coarse_grain(output.len()), start: |item| starts[item] };
    tasks.run(output, |items, mut rest| {
        let mut fill = worker();
        for item in items {
            let stretch = rest.split_off_mut(..starts[item + 1] - starts[item]);
            fill(item, stretch.expect("the task has the item"));
        }
    });
}

/// A grain for loops that set up a workspace in each task. At the end of a loop a thread waits for half
/// a task, so each gets a few dozen.
pub fn coarse_grain(total_work: usize) -> usize {
    total_work.div_ceil(32 * rayon::current_num_threads()).max(1)
}

/// What `work` makes of each part of `0..count`, in order. The parts have [`coarse_grain`] items.
pub fn map_ranges<R: Send>(count: usize, work: &(dyn Fn(Range<usize>) -> R + Sync)) -> Vec<R> {
    let grain = coarse_grain(count);
    let mut results: Vec<Option<R>> = (0..count.div_ceil(grain)).map(|_| None).collect();
    for_each(&mut results, &|part, result| {
        memory::claim(0);
        *result = Some(work(part * grain..count.min((part + 1) * grain)))
    });
    results.into_iter().flatten().collect()
}

/// `item` of each number below `count`.
pub fn map<T: Send>(count: usize, item: impl Fn(usize) -> T + Sync) -> Vec<T> {
    memory::claim(count * size_of::<T>());
    let grain = coarse_grain(count);
    (0..count).into_par_iter().with_min_len(grain).with_max_len(2 * grain).map(&item).collect()
}

/// For each number up to `count`, the sum of the `lengths` of those before it.
pub fn running_totals(count: usize, lengths: impl Fn(usize) -> usize + Sync) -> Vec<usize> {
    let (mut totals, grain) = (zeros(count + 1), coarse_grain(count).max(SHORTEST_TASK));
    for_each_chunk(&mut totals[1..], grain, &|first, chunk| {
        let mut total = 0;
        for (entry, number) in chunk.iter_mut().zip(first..) {
            total += lengths(number);
            *entry = total;
        }
    });
    let ends = totals[1..].chunks(grain).map(|chunk| chunk[chunk.len() - 1]);
    let before = Vec::from_iter(ends.scan(0, |all, end| Some(std::mem::replace(all, *all + end))));
    for_each_chunk(&mut totals[1..], grain, &|first, chunk| {
        let before = before[first / grain];
        chunk.iter_mut().for_each(|total| *total += before);
    });
    totals
}

/// The inverse of a permutation: the place of each number in `order`.
pub fn places(order: &[u32]) -> Vec<u32> {
    let numbers = || order.par_iter().with_min_len(SHORTEST_TASK);
    let places: Vec<_> = numbers().map(|_| AtomicU32::new(0)).collect();
    numbers().enumerate().for_each(|(place, &at)| places[at as usize].store(place as u32, Relaxed));
    places.into_iter().map(AtomicU32::into_inner).collect()
}

/// Appends the `parts` to `all`, whose threads share the page faults.
pub fn append<'a, T: Copy + Send + Sync + 'a>(
    all: &mut Vec<T>,
    parts: impl Iterator<Item = &'a [T]>,
) {
    let parts = Vec::from_iter(parts);
    let (start, count) = (all.len(), parts.iter().map(|part| part.len()).sum());
    let Some(&first) = parts.iter().find_map(|part| part.first()) else { return };
    append_copies(all, first, count);
    copy_parts(parts, &mut all[start..]);
}

/// Copies the `parts` into `rest`, one after the other, on all threads. Each is dropped once copied.
fn copy_parts<T: Copy + Send, P: AsRef<[T]> + Default + Send>(parts: Vec<P>, mut rest: &mut [T]) {
    let place = |part: P| (rest.split_off_mut(..part.as_ref().len()).expect("it has room"), part);
    for_each(&mut Vec::from_iter(parts.into_iter().map(place)), &|_, (target, part)| {
        target.copy_from_slice(std::mem::take(part).as_ref())
    });
}

/// So many small items are not worth dividing.
const SHORTEST_TASK: usize = 1 << 12;

/// The same for plain numbers, which are written in place.
pub fn tabulate<T: Pod + Send>(count: usize, item: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let mut table = zeros(count);
    for_each_chunk(&mut table, coarse_grain(count), &|first, chunk| {
        chunk.iter_mut().zip(first..).for_each(|(entry, number)| *entry = item(number));
    });
    table
}

/// The parts one after the other. Large ones are copied on all threads, which share the page faults.
pub fn concatenated<T: Copy + Default + Send>(parts: Vec<Vec<T>>) -> Vec<T> {
    let count = parts.iter().map(Vec::len).sum();
    if count <= STRETCH_BYTES / size_of::<T>() {
        return parts.concat();
    }
    let mut all = filled(T::default(), count);
    copy_parts(parts, &mut all);
    all
}

/// Ranges of items with about a [`coarse_grain`] of work each, from the work before each item and
/// after the last.
pub fn cuts(work: &[usize]) -> Vec<Range<usize>> {
    let (count, mut cuts, mut first) = (work.len() - 1, Vec::new(), 0);
    let grain = coarse_grain(work[count]);
    while first < count {
        let end = work.partition_point(|&before| before <= work[first] + grain).min(count);
        cuts.push(std::mem::replace(&mut first, end)..end);
    }
    cuts
}

/// Zeros, first written on all threads. An allocator that clears memory itself does so on one,
/// which then takes all the page faults.
pub fn zeros<T: Pod>(count: usize) -> Vec<T> {
    let bytes = count * size_of::<T>();
    memory::claim(0);
    match align_of::<T>() {
        4 if bytes > STRETCH_BYTES => bytemuck::cast_vec(filled(0u32, bytes / 4)),
        8 if bytes > STRETCH_BYTES => bytemuck::cast_vec(filled(0u64, bytes / 8)),
        _ => bytemuck::zeroed_vec(count),
    }
}

/// The fresh memory that is worth a task.
const STRETCH_BYTES: usize = 1 << 18;

fn filled<T: Copy + Send>(value: T, count: usize) -> Vec<T> {
    memory::claim(count * size_of::<T>());
    let mut all = Vec::new();
    append_copies(&mut all, value, count);
    all
}

/// Appends `count` copies of a value, on all threads.
#[allow(unsafe_code)]
fn append_copies<T: Copy + Send>(all: &mut Vec<T>, value: T, count: usize) {
    all.reserve_exact(count);
    let (length, room) = (STRETCH_BYTES / size_of::<T>(), &mut all.spare_capacity_mut()[..count]);
    let mut stretches = Vec::from_iter(room.chunks_mut(length).map(|stretch| (stretch, value)));
    for_each(&mut stretches, &|_, (stretch, value)| {
        memory::populate(stretch);
        stretch.fill(std::mem::MaybeUninit::new(*value));
    });
    // SAFETY: the next `count` entries have just been written.
    unsafe { all.set_len(all.len() + count) };
}

/// `item` of each number below `N`, each as a task of its own.
pub fn array<T: Send, const N: usize>(item: impl Fn(usize) -> T + Sync) -> [T; N] {
    let mut items = [const { None }; N];
    for_each(&mut items, &|number, slot| *slot = Some(item(number)));
    items.map(|slot| slot.expect("its task has run"))
}

/// The first result that `search` finds among the numbers below `count`.
pub fn find_first<T: Send>(count: usize, search: impl Fn(usize) -> Option<T> + Sync) -> Option<T> {
    map_ranges(count, &|mut range| range.find_map(&search)).into_iter().flatten().next()
}

/// The least and the largest magnitude among `values`.
pub fn extremes(values: &[f64]) -> (f64, f64) {
    let widen = |all: (f64, f64), one: (f64, f64)| (all.0.min(one.0), all.1.max(one.1));
    let of_part = |range: Range<usize>| {
        values[range].iter().map(|x| (x.abs(), x.abs())).fold((f64::MAX, 0.0), widen)
    };
    map_ranges(values.len(), &of_part).into_iter().fold((f64::MAX, 0.0), widen)
}

/// Calls `visit` on each item with its number, each as a task of its own.
pub fn for_each<T: Send>(items: &mut [T], visit: &(dyn Fn(usize, &mut T) + Sync)) {
    fn halves<T: Send>(first: usize, items: &mut [T], visit: &(dyn Fn(usize, &mut T) + Sync)) {
        if items.len() < 2 {
            return items.iter_mut().for_each(|item| visit(first, item));
        }
        let (left, right) = items.split_at_mut(items.len() / 2);
        let middle = first + left.len();
        join(|| halves(first, left, visit), || halves(middle, right, visit));
    }
    halves(0, items, visit);
}

/// Calls `visit` on chunks of this length, each with the number of its first item.
pub fn for_each_chunk<T: Send>(
    items: &mut [T],
    length: usize,
    visit: &(dyn Fn(usize, &mut [T]) + Sync),
) {
    for_each(&mut Vec::from_iter(items.chunks_mut(length)), &|number, chunk| {
        visit(number * length, chunk)
    });
}

/// Calls `visit` on stretches of `0..length`, each with the same stretch of every output, and adds
/// what it returns over a tree that depends on `length` alone.
pub fn sum_stretches<T: Send, const OUTPUTS: usize, const SUMS: usize>(
    length: usize,
    outputs: [&mut [T]; OUTPUTS],
    visit: impl Fn(Range<usize>, [&mut [T]; OUTPUTS]) -> [f64; SUMS] + Sync,
) -> [f64; SUMS] {
    sum_halves(0..length, outputs, &visit)
}

type Visit<'a, T, const OUTPUTS: usize, const SUMS: usize> =
    dyn Fn(Range<usize>, [&mut [T]; OUTPUTS]) -> [f64; SUMS] + Sync + 'a;

fn sum_halves<T: Send, const OUTPUTS: usize, const SUMS: usize>(
    range: Range<usize>,
    mut outputs: [&mut [T]; OUTPUTS],
    visit: &Visit<T, OUTPUTS, SUMS>,
) -> [f64; SUMS] {
    const STRETCH: usize = 8192;
    if range.len() <= STRETCH {
        return visit(range, outputs);
    }
    let half = (range.len() / 2).next_multiple_of(64);
    let fronts = outputs.each_mut().map(|output| {
        let (front, back) = std::mem::take(output).split_at_mut(half);
        *output = back;
        front
    });
    let (left, right) = join(
        || sum_halves(range.start..range.start + half, fronts, visit),
        || sum_halves(range.start + half..range.end, outputs, visit),
    );
    std::array::from_fn(|k| left[k] + right[k])
}
