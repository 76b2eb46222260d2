//! Threaded loops that allocate nothing and whose results do not depend on the number of threads.

use std::ops::Range;
use std::sync::Arc;

use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::{Error, Result};

/// The threads that a solver computes on.
#[derive(Clone)]
pub struct Threads(Option<Arc<ThreadPool>>);

impl Threads {
    /// A pool of `count` threads, or with `None` the caller's rayon pool.
    pub fn new(count: Option<usize>) -> Result<Self> {
        let pool =
            count.map(|count| {
                ThreadPoolBuilder::new().num_threads(count).build().map(Arc::new).map_err(|cause| {
                    Error::Resource(format!("cannot start {count} threads: {cause}"))
                })
            });
        pool.transpose().map(Self)
    }

    /// Runs `work` on one of the threads, where forking costs least.
    pub fn run<R: Send>(&self, work: impl FnOnce() -> R + Send) -> R {
        match &self.0 {
            Some(pool) => pool.install(work),
            None => rayon::scope(|_| work()),
        }
    }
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
        self.divide(0..items, &mut output[..(self.start)(items)], &fill);
    }

    fn divide<T: Send>(
        &self,
        items: Range<usize>,
        output: &mut [T],
        fill: &(impl Fn(Range<usize>, &mut [T]) + Sync),
    ) {
        let (before, after) = (self.work[items.start], self.work[items.end]);
        if items.len() < 2 || after - before <= self.grain {
            return fill(items, output);
        }
        let inner = &self.work[items.start + 1..items.end - 1];
        let middle = items.start + 1 + inner.partition_point(|&w| w < before.midpoint(after));
        let (left, right) = output.split_at_mut((self.start)(middle) - (self.start)(items.start));
        rayon::join(
            || self.divide(items.start..middle, left, fill),
            || self.divide(middle..items.end, right, fill),
        );
    }
}

/// A grain that gives each thread a few tasks, for loops that set up a workspace in each task.
pub fn coarse_grain(total_work: usize) -> usize {
    total_work.div_ceil(8 * rayon::current_num_threads()).max(1)
}

/// `0..count` in ranges of [`coarse_grain`] items.
pub fn coarse_ranges(count: usize) -> Vec<Range<usize>> {
    let grain = coarse_grain(count);
    (0..count).step_by(grain).map(|first| first..count.min(first + grain)).collect()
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

fn sum_halves<T: Send, const OUTPUTS: usize, const SUMS: usize>(
    range: Range<usize>,
    mut outputs: [&mut [T]; OUTPUTS],
    visit: &(impl Fn(Range<usize>, [&mut [T]; OUTPUTS]) -> [f64; SUMS] + Sync),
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
    let (left, right) = rayon::join(
        || sum_halves(range.start..range.start + half, fronts, visit),
        || sum_halves(range.start + half..range.end, outputs, visit),
    );
    std::array::from_fn(|k| left[k] + right[k])
}
