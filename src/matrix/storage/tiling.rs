//! A splitting whose triangles are stored in [tiles](super::tiles).

use std::sync::Arc;

use pulp::Arch;

use super::splitting::{front, fronts};
use super::tiles::{Slot, Tiler, Tiles};
use crate::matrix::{Arrangement, Jagged, Matrix, PADDING, Pattern, Repeats, Splitting, invert};
use crate::parallel::{self, places, zeros};
use crate::real::{Real, vectorised};

/// The tiles may have this share of the entries of their block: if they come from memory, and if blocks
/// repeat and so come from the cache.
const MOST_SHARE: [f64; 2] = [0.65, 0.5];
/// The tiles of smaller blocks are too short to fill the registers.
const LEAST_SIZE: usize = 24;
/// The size of a slot is the largest in so many block rows.
const SAMPLED_ROWS: usize = 8;

/// Calls `visit` with each block of a row but the diagonal one, and its block column. Returns the diagonal one.
#[inline(always)]
fn for_each_face<'a>(
    (matrix, row): (&'a Matrix, usize),
    (tiler, scratch): (&mut Tiler, &'a mut Vec<f64>),
    mut visit: impl FnMut(&mut Tiler, &[f64], usize) -> bool,
) -> Option<&'a [f64]> {
    let (columns, size) = (&matrix.pattern.blocks[row], matrix.pattern.rows.size(row));
    let blocks = matrix.padded_panel(row, scratch).chunks_exact(size * size).zip(columns);
    let diagonal = blocks.clone().find(|block| *block.1 as usize == row)?.0;
    tiler.start(diagonal.iter().step_by(size + 1));
    for (block, &column) in blocks.filter(|block| *block.1 as usize != row) {
        visit(tiler, block, column as usize).then_some(())?;
    }
    Some(diagonal)
}

/// The slot that some block rows need, if it is small enough.
fn slot(matrix: &Matrix) -> Option<Slot> {
    let rows = &matrix.pattern.rows;
    let size = rows.uniform_size().filter(|&size| size >= LEAST_SIZE)?;
    let share = MOST_SHARE[usize::from(matrix.repeats().is_some())];
    // An entry with its index takes the room of two, and the time of more.
    let fill = matrix.nonzeros() as f64 / matrix.pattern.entries() as f64;
    let most = (share.min(4.0 * fill) * (size * size) as f64) as usize;
    let (mut tiler, mut scratch, mut values) = (Tiler::default(), Vec::new(), 0);
    for row in (0..rows.count()).step_by(rows.count().div_ceil(SAMPLED_ROWS)) {
        for_each_face((matrix, row), (&mut tiler, &mut scratch), |tiler, block, _| {
            values = values.max(tiler.outline(block));
            values <= most
        })?;
    }
    (values > 0).then_some(Slot { size, values })
}

impl Splitting {
    /// [`Splitting::new`] with tiled triangles, and no `D`. There is none unless all blocks fit their slots
    /// and no diagonal one is singular.
    pub fn tiled<T: Real>(
        matrix: &Matrix,
        arrangement: Option<&Arrangement>,
        runs: &dyn Fn() -> Jagged<u32>,
    ) -> Option<Self> {
        let (slot, runs) = (slot(matrix)?, runs());
        match matrix.repeats() {
            Some(repeats) => {
                let tiles = of_distinct::<T>(
                    matrix,
                    repeats,
                    slot,
                    arrangement.map_or(1.0, |new| new.factor),
                )?;
                let (indices, values) = (Arc::new(tiles.0), T::wrap(tiles.1));
                let plain = Self::new::<T>(matrix, arrangement, runs).ok()?;
                let [lower, upper] = [&plain.lower, &plain.upper].map(|part| {
                    let numbers = part.repeats().map(|repeats| repeats.numbers.clone());
                    Tiles::matrix(
                        part.pattern.clone(),
                        slot,
                        numbers,
                        (indices.clone(), values.clone()),
                    )
                });
                Some(Self { lower, upper, diagonal: None, ..plain })
            }
            None => of_all::<T>(matrix, arrangement, slot, runs),
        }
    }
}

/// The slots of the distinct blocks. Those of the diagonal ones stay empty.
fn of_distinct<T: Real>(
    matrix: &Matrix,
    repeats: &Repeats,
    slot: Slot,
    factor: f64,
) -> Option<(Vec<u16>, Vec<T>)> {
    let (count, blocks) = (repeats.distinct.pattern.rows.count(), &matrix.pattern.blocks);
    // For each block of a face, the least diagonal entries of the rows that hold it, and the number of the
    // latest of their diagonal blocks.
    let (mut least, mut latest) = (vec![Vec::new(); count], vec![None; count]);
    for row in 0..blocks.count() {
        let own = matrix.pattern.diagonal_place(row)?;
        for at in blocks.range(row).filter(|&at| at != own) {
            let (number, owner) = (repeats.numbers[at] as usize, Some(repeats.numbers[own]));
            if std::mem::replace(&mut latest[number], owner) != owner {
                let diagonal = repeats.distinct.values.get(repeats.range(own));
                least[number].resize(slot.size, f64::INFINITY);
                let entries = least[number].iter_mut().zip(diagonal.iter().step_by(slot.size + 1));
                entries.for_each(|(least, entry)| *least = least.min(entry.abs()));
            }
        }
    }
    let ((mut indices, mut values), mut tiler) = (slot.allocate(count), Tiler::default());
    for (number, least) in least.iter().enumerate().filter(|(_, least)| !least.is_empty()) {
        tiler.start(least.iter());
        let block = repeats.distinct.values.get(repeats.distinct.pattern.panel_range(number));
        let values = &mut values[number * slot.values..][..slot.values];
        tiler.pack(&block, factor, &mut indices[number * slot.indices()..], values).then_some(())?;
    }
    Some((indices, values))
}

/// Some elements, with their stretch of the two triangles and of the inverse.
struct Task<'a, T> {
    elements: std::ops::Range<usize>,
    indices: [&'a mut [u16]; 2],
    values: [&'a mut [T]; 2],
    inverse: &'a mut [T],
    is_done: bool,
}

fn of_all<T: Real>(
    matrix: &Matrix,
    arrangement: Option<&Arrangement>,
    slot: Slot,
    runs: Jagged<u32>,
) -> Option<Splitting> {
    let (pattern, positions) =
        (arrangement.map_or(&matrix.pattern, |new| &new.pattern), places(&runs.items));
    let [lower, diagonal, upper] = pattern.triangles(|element| positions[element]);
    let (parts, area): ([Arc<Pattern>; 2], _) = ([lower, upper], slot.size * slot.size);
    let [mut lower, mut upper] =
        parts.each_ref().map(|part| slot.allocate::<T>(part.blocks.items.len()));
    let mut inverse = zeros::<T>(area * pattern.rows.count() + PADDING);
    let (mut indices, mut values) =
        ([&mut lower.0[..], &mut upper.0[..]], [&mut lower.1[..], &mut upper.1[..]]);
    let mut inverses = &mut inverse[..];
    let mut tasks =
        Vec::from_iter(parallel::cuts(&pattern.panel_starts).into_iter().map(|elements| {
            let counts = parts
                .each_ref()
                .map(|part| part.blocks.starts[elements.end] - part.blocks.starts[elements.start]);
            Task {
                indices: fronts(&mut indices, counts.map(|count| count * slot.indices())),
                values: fronts(&mut values, counts.map(|count| count * slot.values)),
                inverse: front(&mut inverses, area * elements.len()),
                elements,
                is_done: false,
            }
        }));
    let (factor, arch) = (arrangement.map_or(1.0, |new| new.factor), Arch::new());
    parallel::for_each(&mut tasks, &|_, Task { elements, indices, values, inverse, is_done }| {
        let (mut tiler, mut scratch, mut block, first) =
            (Tiler::default(), Vec::new(), Vec::new(), elements.start);
        *is_done =
            elements.clone().zip(inverse.chunks_exact_mut(area)).all(|(element, inverse)| {
                let old = arrangement.map_or(element, |new| new.order[element] as usize);
                let pack = |tiler: &mut Tiler, block: &[f64], column: usize| {
                    let column = arrangement.map_or(column as u32, |new| new.numbers[column]);
                    let part = usize::from(positions[column as usize] > positions[element]);
                    let blocks = &parts[part].blocks;
                    let at = blocks.starts[element] - blocks.starts[first]
                        + blocks[element].partition_point(|&other| other < column);
                    let values = &mut values[part][at * slot.values..][..slot.values];
                    vectorised(
                        arch,
                        #[inline(always)]
                        || {
                            tiler.pack(
                                block,
                                factor,
                                &mut indices[part][at * slot.indices()..],
                                values,
                            )
                        },
                    )
                };
                let Some(diagonal) = for_each_face((matrix, old), (&mut tiler, &mut scratch), pack)
                else {
                    return false;
                };
                block.clear();
                block.extend(diagonal.iter().map(|entry| factor * entry));
                let is_regular = invert(&mut block, slot.size);
                inverse.iter_mut().zip(&block).for_each(|(to, &from)| *to = T::from_f64(from));
                is_regular
            });
    });
    tasks.iter().all(|task| task.is_done).then_some(())?;
    let triangle = |part: usize, (indices, values): (Vec<u16>, Vec<T>)| {
        Tiles::matrix(parts[part].clone(), slot, None, (indices.into(), T::wrap(values)))
    };
    Some(Splitting {
        pattern: pattern.clone(),
        lower: triangle(0, lower),
        diagonal: None,
        upper: triangle(1, upper),
        inverse: Matrix::from_padded(diagonal, inverse),
        runs,
    })
}
