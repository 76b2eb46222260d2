//! The pass over a matrix for a [batch](crate::backend::LANES) of vectors. Each entry of the matrix is
//! multiplied by a whole register, which holds one unknown of all of them.

use pulp::Arch;

use super::kernels::{Pass, Rows};
use super::storage::{CpuMatrix, Heading, Place};
use super::view::{Shared, View};
use crate::backend::{Addend, LANES};
use crate::matrix::{Outline, add_scaled};
use crate::real::{Real, prefetch, vectorised};

type Lanes<T> = [T; LANES];

/// The sums of so many rows are kept on the stack at once; a higher block row takes the heap.
const ON_STACK: usize = 64;

#[inline(always)]
fn lanes<T>(x: View<'_, T>, first: u32, count: usize) -> &[Lanes<T>] {
    x.range(first as usize * LANES, count * LANES).as_chunks().0
}

impl<T: Real> CpuMatrix<T> {
    /// # Safety
    ///
    /// No other thread may meanwhile use these rows of `y`, or write what they read of `x`.
    pub unsafe fn run_batched(
        &self,
        arch: Arch,
        pass: &Pass<T>,
        (positions, listed): Rows,
        x: View<T>,
        y: &Shared<T>,
    ) {
        let (blocks, zero) = (self.partition(), [T::ZERO; LANES]);
        let (mut small, mut large) = ([zero; 3 * ON_STACK], Vec::new());
        if blocks.max_size() > ON_STACK {
            large.resize(3 * blocks.max_size(), zero);
        }
        let room = if large.is_empty() { &mut small[..] } else { &mut large[..] };
        let descends = listed.is_some_and(|rows| rows.first() > rows.last());
        let heading = if descends { Heading::Up } else { Heading::Down };
        for row in positions.map(|position| listed.map_or(position, |rows| rows[position] as usize))
        {
            let (entries, height) =
                (blocks.start(row) * LANES..blocks.start(row + 1) * LANES, blocks.size(row));
            let (mut sums, spare) = room.split_at_mut(height);
            self.multiply_batch(arch, (row, heading), x, sums, spare);
            if let Some(b) = pass.b {
                sums.as_flattened_mut()
                    .iter_mut()
                    .zip(&b[entries.clone()])
                    .for_each(|(sum, &b)| *sum = *sum - b);
            }
            if let Some(inverse) = pass.inverse {
                inverse.solve_batch(arch, (row, heading), sums, &mut spare[..height]);
                sums = &mut spare[..height];
            }
            // SAFETY: the row is this task's, by the caller's promise; x is no longer read.
            let y = unsafe { y.part(entries.clone()) };
            let both = y.iter_mut().zip(sums.as_flattened().iter().map(|&sum| pass.weight * sum));
            match pass.addend {
                Addend::Zero => both.for_each(|(y, sum)| *y = sum),
                Addend::Output => both.for_each(|(y, sum)| *y += sum),
                Addend::Vector(z) => both.zip(&z[entries]).for_each(|((y, sum), &z)| *y = sum + z),
            }
        }
    }

    /// Sets `sums` to a block row times `x`. `spare` has room for as many.
    fn multiply_batch(
        &self,
        arch: Arch,
        (row, heading): (usize, Heading),
        x: View<T>,
        sums: &mut [Lanes<T>],
        spare: &mut [Lanes<T>],
    ) {
        let height = sums.len();
        vectorised(
            arch,
            #[inline(always)]
            || {
                sums.fill([T::ZERO; LANES]);
                match self {
                    Self::Panels(matrix) => {
                        let (values, inputs) = matrix.inputs(row, heading, x);
                        let run = |(run, &first)| {
                            (
                                &values[inputs.start(run, height)..],
                                lanes(x, first, inputs.run_width),
                            )
                        };
                        add_columns(inputs.runs.iter().enumerate().map(run), inputs.ahead, sums);
                    }
                    Self::Tiled(matrix) => {
                        let blocks = &matrix.pattern.blocks;
                        for at in blocks.range(row) {
                            let (Outline { tall_columns, low_columns, low_rows, diagonals }, start) =
                                matrix.tiles.block(at);
                            let x = lanes(x, blocks.items[at] * height as u32, height);
                            for (values, &shift) in
                                matrix.values[start..].chunks(height).zip(diagonals)
                            {
                                let inputs = x[usize::from(shift)..].iter().chain(x);
                                for ((sum, &value), x) in sums.iter_mut().zip(values).zip(inputs) {
                                    add_scaled(sum, value, x);
                                }
                            }
                            let (tall, low) =
                                matrix.values[start..].split_at(height * tall_columns.len());
                            let parts = &mut spare[..low_rows.len()];
                            parts.fill([T::ZERO; LANES]);
                            for (values, columns, sums) in
                                [(tall, tall_columns, &mut *sums), (low, low_columns, &mut *parts)]
                            {
                                let height = sums.len();
                                let column = |(k, &j): (usize, &u16)| {
                                    (&values[k * height..], &x[usize::from(j)..][..1])
                                };
                                add_columns(columns.iter().enumerate().map(column), 0, sums);
                            }
                            for (&i, part) in low_rows.iter().zip(&*parts) {
                                add_scaled(&mut sums[usize::from(i)], T::from_f64(1.0), part);
                            }
                        }
                    }
                    Self::Transposed(matrix) => {
                        for &Place { first_row, height, start } in &matrix.places[row] {
                            let (x, columns) = (
                                lanes(x, first_row, height as usize),
                                matrix.values()[start..].chunks(height as usize),
                            );
                            for (sum, column) in sums.iter_mut().zip(columns) {
                                *sum = combination(*sum, column.iter().copied().zip(x));
                            }
                        }
                    }
                    Self::Scalar(matrix) => {
                        for (sum, row) in sums.iter_mut().zip(matrix.rows.range(row)) {
                            let inputs =
                                matrix.columns[row].iter().map(|&column| &lanes(x, column, 1)[0]);
                            *sum = combination(
                                *sum,
                                matrix.values[matrix.columns.range(row)]
                                    .iter()
                                    .copied()
                                    .zip(inputs),
                            );
                        }
                    }
                }
            },
        );
    }

    /// Sets `sums` to one block of a block-diagonal matrix times `x`.
    fn solve_batch(
        &self,
        arch: Arch,
        (row, heading): (usize, Heading),
        x: &[Lanes<T>],
        sums: &mut [Lanes<T>],
    ) {
        vectorised(
            arch,
            #[inline(always)]
            || {
                sums.fill([T::ZERO; LANES]);
                match self {
                    Self::Panels(matrix) => add_columns(
                        [(matrix.first_block(row), x)].into_iter(),
                        matrix.ahead(row, heading),
                        sums,
                    ),
                    Self::Scalar(points) => add_scaled(&mut sums[0], points.values[row], &x[0]),
                    _ => unreachable!("a smoother's inverse is in panels or in points"),
                }
            },
        );
    }
}

#[inline(always)]
fn combination<'a, T: Real>(
    mut sum: Lanes<T>,
    terms: impl Iterator<Item = (T, &'a Lanes<T>)>,
) -> Lanes<T> {
    for (weight, x) in terms {
        add_scaled(&mut sum, weight, x);
    }
    sum
}

/// Adds runs of columns that are as high as `sums`, each with the unknowns that it stands for. The values
/// must be followed by the padding. Those `ahead` by so many bytes are requested meanwhile.
#[inline(always)]
fn add_columns<'a, T: Real>(
    runs: impl Iterator<Item = (&'a [T], &'a [Lanes<T>])> + Clone,
    ahead: isize,
    sums: &mut [Lanes<T>],
) {
    let mut first = 0;
    while first < sums.len() {
        // Twelve registers of AVX2 hold sums.
        first += match (sums.len() - first, size_of::<T>()) {
            (..=2, _) => band::<T, 2>(runs.clone(), ahead, first, sums),
            (..=4, _) | (7 | 8, 8) => band::<T, 4>(runs.clone(), ahead, first, sums),
            (..=5, _) | (_, 8) => band::<T, 5>(runs.clone(), ahead, first, sums),
            (9 | 10 | 17..=20 | 25..=30, _) => band::<T, 10>(runs.clone(), ahead, first, sums),
            _ => band::<T, 8>(runs.clone(), ahead, first, sums),
        };
    }
}

#[inline(always)]
fn band<'a, T: Real, const ROWS: usize>(
    runs: impl Iterator<Item = (&'a [T], &'a [Lanes<T>])>,
    ahead: isize,
    first: usize,
    sums: &mut [Lanes<T>],
) -> usize {
    let (height, mut parts) = (sums.len(), [[T::ZERO; LANES]; ROWS]);
    for (values, x) in runs {
        for (k, x) in x.iter().enumerate() {
            let column = &values[k * height + first..][..ROWS];
            prefetch(column.as_ptr().wrapping_byte_offset(ahead), 1);
            for row in 0..ROWS {
                add_scaled(&mut parts[row], column[row], x);
            }
        }
    }
    for (row, part) in parts.into_iter().enumerate() {
        if let Some(sum) = sums.get_mut(first + row) {
            add_scaled(sum, T::from_f64(1.0), &part);
        }
    }
    ROWS
}
