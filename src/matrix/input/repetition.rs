//! Finds the blocks of a matrix that are equal, up to the round-off of their assembly.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use pulp::Arch;

use crate::matrix::{Jagged, Matrix, PADDING, Repeats};
use crate::parallel;
use crate::real::vectorised;

/// Two entries are equal if they differ by less than this share of the diagonal entry of their row.
const TOLERANCE: f64 = 1e-12;
/// Blocks that are emptier than this are multiplied faster entry by entry, even from the cache.
const LEAST_FILL: f64 = 0.02;
/// The distinct blocks may have one entry for so many of the matrix.
const LEAST_GAIN: usize = 4;
/// The first look is at one block row in this many, within these bounds on their number.
const FIRST_LOOK: (usize, [usize; 2]) = (32, [12, 256]);
/// The rest is cut into so many parts, whatever the number of threads.
const PARTS: usize = 128;
/// A block is compared with no more than so many others that have nearly its fingerprint.
const MOST_RIVALS: usize = 16;

/// A matrix with one copy of each block.
#[derive(Clone)]
pub struct Compressed {
    pub matrix: Matrix,
    /// Whether every entry is exactly that of the original.
    pub is_exact: bool,
}

/// Some distinct blocks.
#[derive(Default)]
struct Dictionary {
    blocks: Jagged<f64>,
    /// For each row of each block, by how much its entries may be off.
    bounds: Jagged<f64>,
    /// The fingerprint of each block as a number that sorts alike, with the number of the block.
    sorted: BTreeSet<(i64, u32)>,
}

/// A column-major block, and the bounds of its rows.
type Block<'a> = (&'a [f64], &'a [f64]);

impl Dictionary {
    /// Whether a block is exactly the one with this number, if the two are equal at all.
    #[inline(always)]
    fn compare(&self, number: u32, (block, bounds): Block) -> Option<bool> {
        let known = &self.blocks[number as usize];
        if known.len() != block.len() || self.bounds[number as usize].len() != bounds.len() {
            return None;
        }
        if bytemuck::cast_slice::<f64, u8>(known) == bytemuck::cast_slice::<f64, u8>(block) {
            return Some(true);
        }
        let mut is_exact = true;
        for (known, column) in
            known.chunks_exact(bounds.len()).zip(block.chunks_exact(bounds.len()))
        {
            let mut is_near = true;
            for ((a, b), bound) in known.iter().zip(column).zip(bounds) {
                (is_near, is_exact) = (is_near & ((a - b).abs() <= *bound), is_exact & (a == b));
            }
            if !is_near {
                return None;
            }
        }
        Some(is_exact)
    }

    /// The number of an equal block, and whether it is exactly that.
    #[inline(always)]
    fn find(&self, block @ (values, bounds): Block, fingerprint: f64) -> Option<(u32, bool)> {
        let slack = bounds.iter().sum::<f64>() * (values.len() / bounds.len()) as f64;
        let near = (key(fingerprint - slack), 0)..=(key(fingerprint + slack), u32::MAX);
        if near.start() > near.end() {
            return None;
        }
        let mut rivals = self.sorted.range(near).take(MOST_RIVALS).map(|&(_, number)| number);
        rivals.find_map(|number| Some((number, self.compare(number, block)?)))
    }

    /// [`Dictionary::find`], or else adds the block. The bounds that are kept are the least of all that
    /// have entered.
    #[inline(always)]
    fn enter(&mut self, block @ (values, bounds): Block, fingerprint: f64) -> (u32, bool) {
        if let Some(found @ (number, _)) = self.find(block, fingerprint) {
            let range = self.bounds.range(number as usize);
            let kept = self.bounds.items[range].iter_mut().zip(bounds);
            kept.for_each(|(kept, bound)| *kept = kept.min(*bound));
            return found;
        }
        let number = self.count();
        self.sorted.insert((key(fingerprint), number));
        self.blocks.push(values.iter().copied());
        self.bounds.push(bounds.iter().copied());
        (number, true)
    }

    fn count(&self) -> u32 {
        self.blocks.count() as u32
    }
}

/// A sum of the entries with irregular weights below one, so that blocks that are close have close sums.
#[inline(always)]
fn fingerprint(block: &[f64]) -> f64 {
    let weight = |k: usize| {
        f64::from((k as i32).wrapping_mul(k as i32 + 40_503).wrapping_mul(0x2545_f491))
            / 2f64.powi(31)
    };
    let mut sums = [0.0; 8];
    for (first, chunk) in (0..).step_by(8).zip(block.chunks(8)) {
        sums.iter_mut()
            .zip(chunk)
            .zip(first..)
            .for_each(|((sum, entry), k)| *sum += entry * weight(k));
    }
    sums.iter().sum()
}

fn key(fingerprint: f64) -> i64 {
    let bits = (fingerprint + 0.0).to_bits() as i64;
    if bits < 0 { bits ^ i64::MAX } else { bits }
}

/// The numbers of the blocks of some block rows. Those from the count of `known` on are among the `new`.
#[derive(Default)]
struct Part {
    numbers: Vec<u32>,
    new: Dictionary,
    is_inexact: bool,
}

impl Part {
    /// Reads the `rows`, and gives up if there is no more room for new entries after one of them.
    fn of(
        matrix: &Matrix,
        known: &Dictionary,
        rows: impl Iterator<Item = usize>,
        has_room: impl Fn(usize) -> bool,
    ) -> Option<Self> {
        let (pattern, arch) = (&*matrix.pattern, Arch::new());
        let (mut part, mut scratch, mut bounds, mut above) =
            (Self::default(), Vec::new(), Vec::new(), 0..0);
        for row in rows {
            let (height, diagonal) = (pattern.rows.size(row), pattern.find(row, row)?);
            let (panel, entries) =
                (matrix.padded_panel(row, &mut scratch), part.new.blocks.items.len());
            let diagonal = panel[diagonal.start * height..].iter().step_by(height + 1).take(height);
            bounds.clear();
            bounds.extend(diagonal.map(|entry| TOLERANCE * entry.abs()));
            let first = part.numbers.len();
            vectorised(
                arch,
                #[inline(always)]
                || {
                    for (_, within) in pattern.blocks_in(row) {
                        let block =
                            (&panel[within.start * height..within.end * height], &bounds[..]);
                        // The block at this position of the row before is the best guess.
                        let guess = above
                            .next()
                            .map(|at| part.numbers[at])
                            .filter(|&number| number < known.count());
                        let found =
                            guess.and_then(|number| Some((number, known.compare(number, block)?)));
                        let (number, is_exact) = found.unwrap_or_else(|| {
                            let fingerprint = fingerprint(block.0);
                            known.find(block, fingerprint).unwrap_or_else(|| {
                                let (number, is_exact) = part.new.enter(block, fingerprint);
                                (known.count() + number, is_exact)
                            })
                        });
                        part.numbers.push(number);
                        part.is_inexact |= !is_exact;
                    }
                },
            );
            above = first..part.numbers.len();
            if part.new.blocks.items.len() > entries
                && !has_room(part.new.blocks.items.len() - entries)
            {
                return None;
            }
        }
        Some(part)
    }
}

impl Compressed {
    /// There is none unless most blocks of the square `matrix` repeat. It takes one pass over a matrix
    /// whose blocks do, and a look at a few rows of any other.
    pub fn of(matrix: &Matrix) -> Option<Self> {
        let (pattern, count) = (&matrix.pattern, matrix.pattern.rows.count());
        let (one_in, [fewest, most]) = FIRST_LOOK;
        let looked_at = (count / one_in).clamp(fewest, most);
        if count < 4 * looked_at
            || pattern.rows.max_size() == 1
            || (matrix.nonzeros() as f64) < LEAST_FILL * pattern.entries() as f64
        {
            return None;
        }
        // The step is the golden section, which no numbering of a mesh falls in with.
        let spread =
            (0..looked_at).map(|k| ((k as f64 * 0.618_033_988_75).fract() * count as f64) as usize);
        let Part { numbers, new: mut all, .. } =
            Part::of(matrix, &Dictionary::default(), spread, |_| true)?;
        if 2 * all.count() as usize > numbers.len() {
            return None;
        }
        let room = (matrix.nonzeros() / LEAST_GAIN).min(u32::MAX as usize / 2);
        let (taken, length) = (AtomicUsize::new(0), count.div_ceil(PARTS).max(fewest));
        // The parts find many of the same blocks, so together they get more room than the result.
        let has_room = |more: usize| taken.fetch_add(more, Relaxed) + more <= 2 * room;
        let mut parts = Vec::from_iter((0..count).step_by(length).map(|_| None));
        parallel::for_each(&mut parts, &|number, part| {
            let rows = (number * length..count).take(length);
            *part = has_room(0).then(|| Part::of(matrix, &all, rows, has_room)).flatten();
        });

        let (first_new, mut is_exact, mut numbers) = (all.count(), true, Vec::new());
        for part in parts {
            let Part { numbers: mut own, new, is_inexact } = part?;
            let entered = new
                .blocks
                .iter()
                .zip(new.bounds.iter())
                .map(|block| all.enter(block, fingerprint(block.0)));
            let entered = Vec::from_iter(entered);
            is_exact &= !is_inexact && entered.iter().all(|found| found.1);
            for number in own.iter_mut().filter(|number| **number >= first_new) {
                *number = entered[(*number - first_new) as usize].0;
            }
            numbers.push(own);
        }
        if all.blocks.items.len() > room {
            return None;
        }
        log::debug!(
            "{} blocks are distinct, {}",
            all.count(),
            if is_exact { "exactly" } else { "but for round-off" }
        );
        let shapes = all
            .blocks
            .iter()
            .zip(all.bounds.iter())
            .map(|(block, rows)| [rows.len(), block.len() / rows.len()]);
        let shapes = Repeats::pattern_of(shapes);
        all.blocks.items.extend([0.0; PADDING]);
        let distinct = Matrix::from_padded(shapes, all.blocks.items);
        let compressed =
            Repeats::matrix(pattern.clone(), distinct, parallel::concatenated(numbers));
        Some(Self { matrix: compressed.with_off_diagonal(matrix.off_diagonal.clone()), is_exact })
    }
}
