//! `A = L + D + U` and `D⁻¹`, arranged and rounded in one pass over `A`.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use crate::matrix::{
    Arrangement, CsrMatrix, Jagged, Matrix, PADDING, Pattern, Repeats, SingularBlock, invert,
};
use crate::parallel::places;
use crate::parallel::{self, zeros};
use crate::real::Real;

/// A square matrix in three parts, by an order of its block rows.
#[derive(Clone)]
pub struct Splitting {
    /// The blocks of all three parts.
    pub pattern: Arc<Pattern>,
    /// `L`: the blocks whose column comes before their row in that order.
    pub lower: Matrix,
    /// `D`. Sweeps do not read it, so a finished level has none.
    pub diagonal: Option<Matrix>,
    /// `U`.
    pub upper: Matrix,
    /// `D⁻¹`.
    pub inverse: Matrix,
    /// The block rows in that order, cut into runs that are each a fair task for a thread.
    pub runs: Jagged<u32>,
}

/// The input that all tasks of [`Splitting::new`] share.
struct Source<'a> {
    matrix: &'a Matrix,
    arrangement: Option<&'a Arrangement>,
    pattern: &'a Pattern,
    positions: &'a [u32],
    patterns: &'a [Arc<Pattern>; 3],
    /// For each old unknown, the position of its block and its new number.
    keys: Vec<[u32; 2]>,
}

/// A range of elements, with its stretch of each output.
struct Task<'a, T> {
    elements: Range<usize>,
    values: [&'a mut [T]; 3],
    columns: [&'a mut [u32]; 3],
    inverse: &'a mut [T],
    singular: Option<usize>,
}

/// The part that a block belongs to, from the positions of its row and its column.
#[inline(always)]
fn part_of(row: u32, column: u32) -> usize {
    match column.cmp(&row) {
        Ordering::Less => 0,
        Ordering::Equal => 1,
        Ordering::Greater => 2,
    }
}

impl Splitting {
    /// Splits the arranged matrix, into panels if it suits those. `runs` hold the new numbers of
    /// the block rows, while the error names a block by its old number.
    pub fn new<T: Real>(
        matrix: &Matrix,
        arrangement: Option<&Arrangement>,
        runs: Jagged<u32>,
    ) -> Result<Self, SingularBlock> {
        let positions = &places(&runs.items);
        let pattern = arrangement.map_or(&matrix.pattern, |new| &new.pattern);
        let (blocks, points) = (&pattern.rows, matrix.has_points());
        let entries = matrix.entries().filter(|_| !matrix.suits_panels());
        let scalar = entries.as_ref();
        // The patterns of a matrix of points are made later, from their columns.
        let empty = || Arc::new(Pattern::new(blocks.clone(), blocks.clone(), Jagged::default()));
        let parts = if points {
            [(); 3].map(|()| empty())
        } else {
            pattern.triangles(|element| positions[element])
        };
        if matrix.repeats().is_some() {
            return Self::of_repeats::<T>(matrix, arrangement, parts, runs);
        }
        let (patterns, keys) = (&parts, Vec::new());
        let mut source = Source { matrix, arrangement, pattern, positions, patterns, keys };
        let (mut columns, diagonal) = parallel::join(
            || scalar.map(|entries| source.count(entries)),
            || Pattern::diagonal(blocks),
        );

        let start = |part: usize, element: usize| match &columns {
            Some(columns) => columns[part].starts[blocks.start(element)],
            None => patterns[part].panel_starts[element],
        };
        let cuts = parallel::cuts(&pattern.panel_starts);
        let lengths_of = |cut: &Range<usize>| {
            [0, 1, 2].map(|part| start(part, cut.end) - start(part, cut.start))
        };
        let lengths: Vec<_> = cuts.iter().map(lengths_of).collect();
        let padding = if scalar.is_some() { 0 } else { PADDING };
        let mut values = [0, 1, 2].map(|part| zeros::<T>(start(part, blocks.count()) + padding));
        let mut inverse = zeros::<T>(diagonal.entries() + if points { 0 } else { PADDING });

        let mut all_values = values.each_mut().map(Vec::as_mut_slice);
        let mut all_columns =
            columns.as_mut().map(|all| all.each_mut().map(|part| &mut part.items[..]));
        let (mut all_inverses, starts) = (&mut inverse[..], &diagonal.panel_starts);
        let task = |(elements, lengths): (Range<usize>, [usize; 3])| Task {
            values: fronts(&mut all_values, lengths),
            columns: all_columns.as_mut().map(|all| fronts(all, lengths)).unwrap_or_default(),
            inverse: front(&mut all_inverses, starts[elements.end] - starts[elements.start]),
            elements,
            singular: None,
        };
        let mut tasks: Vec<_> = cuts.into_iter().zip(lengths).map(task).collect();
        parallel::for_each(&mut tasks, &|_, task| source.fill(scalar, task));
        if let Some(block) = tasks.iter().filter_map(|task| task.singular).min() {
            return Err(SingularBlock(block));
        }

        let mut columns = columns.into_iter().flatten().map(Arc::new);
        let mut parts = parts.into_iter();
        let [lower, middle, upper] = values.map(|values| {
            let (columns, mut pattern) = (columns.next(), parts.next().expect("there are three"));
            if let Some(columns) = columns.as_ref().filter(|_| points) {
                pattern = Arc::new(Pattern::of_columns(blocks, blocks, columns));
            }
            Matrix { columns, ..Matrix::from_padded(pattern, values) }
        });
        let columns = points.then(|| diagonal.blocks.clone());
        let inverse = Matrix { columns, ..Matrix::from_padded(diagonal.into(), inverse) };
        Ok(Self { pattern: pattern.clone(), lower, diagonal: Some(middle), upper, inverse, runs })
    }

    /// The three `parts` share the distinct blocks, and only the numbers of those are sorted.
    fn of_repeats<T: Real>(
        matrix: &Matrix,
        arrangement: Option<&Arrangement>,
        parts: [Arc<Pattern>; 3],
        runs: Jagged<u32>,
    ) -> Result<Self, SingularBlock> {
        let old = |element: usize| arrangement.map_or(element, |new| new.order[element] as usize);
        let factor = arrangement.map_or(1.0, |new| new.factor);
        let rounded = |whole: &Matrix, factor: f64| {
            let distinct = &whole.repeats().expect("its blocks repeat").distinct;
            let values = distinct.expanded().into_iter().map(|value| T::from_f64(factor * value));
            Matrix::from_padded(distinct.pattern.clone(), values.collect())
        };
        let part = |whole: &Matrix, distinct: &Matrix, part: Arc<Pattern>| {
            let (numbers, blocks) =
                (&whole.repeats().expect("its blocks repeat").numbers, &whole.pattern.blocks);
            let numbers = part.blocks.map(|element, at| {
                let (row, column) = (old(element), old(part.blocks.items[at] as usize) as u32);
                numbers[blocks.starts[row]
                    + blocks[row].iter().filter(|&&other| other < column).count()]
            });
            Repeats::matrix(part, distinct.clone(), numbers)
        };
        let (inverse, distinct) = (matrix.inverse_diagonal()?, rounded(matrix, factor));
        let inverse = part(&inverse, &rounded(&inverse, factor.recip()), parts[1].clone());
        let [lower, middle, upper] = parts.map(|pattern| part(matrix, &distinct, pattern));
        let pattern = arrangement.map_or(&matrix.pattern, |new| &new.pattern).clone();
        Ok(Self { pattern, lower, diagonal: Some(middle), upper, inverse, runs })
    }
}

pub(super) fn front<'a, T>(rest: &mut &'a mut [T], length: usize) -> &'a mut [T] {
    rest.split_off_mut(..length).expect("the lengths were counted")
}

pub(super) fn fronts<'a, T, const N: usize>(
    rests: &mut [&'a mut [T]; N],
    lengths: [usize; N],
) -> [&'a mut [T]; N] {
    std::array::from_fn(|part| front(&mut rests[part], lengths[part]))
}

impl Source<'_> {
    fn old_element(&self, element: usize) -> usize {
        self.arrangement.map_or(element, |new| new.order[element] as usize)
    }

    fn old_unknown(&self, unknown: usize) -> usize {
        self.arrangement.map_or(unknown, |new| new.unknowns[unknown] as usize)
    }

    /// Finds the keys, and makes room for the columns of the three parts.
    fn count(&mut self, entries: &CsrMatrix) -> [Jagged<u32>; 3] {
        let blocks = &self.pattern.rows;
        let keys = self.matrix.pattern.rows.fill(
            || (),
            |(), old, keys: &mut [[u32; 2]]| {
                let element = self.arrangement.map_or(old, |new| new.numbers[old] as usize);
                keys.iter_mut()
                    .zip(blocks.range(element))
                    .for_each(|(key, row)| *key = [self.positions[element], row as u32]);
            },
        );
        let count_entries = |(): &mut (), element: usize, counts: &mut [[u32; 3]]| {
            let position = self.positions[element];
            for (row, counts) in blocks.range(element).zip(counts) {
                let columns = &entries.columns[self.old_unknown(row)];
                let (mut before, mut after) = (0, 0);
                for other in columns.iter().map(|&column| keys[column as usize][0]) {
                    before += u32::from(other < position);
                    after += u32::from(other > position);
                }
                *counts = [before, columns.len() as u32 - before - after, after];
            }
        };
        let counts = blocks.fill(|| (), count_entries);
        self.keys = keys;
        parallel::array(|part| Jagged::zeroed(counts.len(), |row| counts[row][part] as usize))
    }

    fn fill<T: Real>(&self, scalar: Option<&CsrMatrix>, task: &mut Task<T>) {
        let (mut scratch, mut diagonal, mut ends) = (Vec::new(), Vec::new(), [0; 3]);
        let factor = self.arrangement.map_or(1.0, |new| new.factor);
        for element in task.elements.clone() {
            let (rows, position) = (self.pattern.rows.range(element), self.positions[element]);
            let height = rows.len();
            diagonal.clear();
            diagonal.resize(height * height, 0.0);
            if let Some(entries) = scalar {
                for (i, row) in rows.clone().enumerate() {
                    for (column, value) in entries.entries(self.old_unknown(row)) {
                        let ([other, column], value) = (self.keys[column as usize], factor * value);
                        let mut push = |part: usize| {
                            task.columns[part][ends[part]] = column;
                            task.values[part][ends[part]] = T::from_f64(value);
                            ends[part] += 1;
                        };
                        match other.cmp(&position) {
                            Ordering::Less => push(0),
                            Ordering::Greater => push(2),
                            Ordering::Equal => {
                                push(1);
                                diagonal[(column as usize - rows.start) * height + i] = value;
                            }
                        }
                    }
                }
            } else {
                let old = self.old_element(element);
                let source = self.matrix.padded_panel(old, &mut scratch);
                let lengths = self.patterns.each_ref().map(|part| part.panel_range(element).len());
                let panels = fronts(&mut task.values, lengths);
                for (column, within) in self.matrix.pattern.blocks_in(old) {
                    let column =
                        self.arrangement.map_or(column, |new| new.numbers[column] as usize);
                    let part = part_of(position, self.positions[column]);
                    let block = &source[within.start * height..within.end * height];
                    let to =
                        self.patterns[part].find(element, column).expect("the part has the block");
                    let target = panels[part][to.start * height..].iter_mut();
                    target.zip(block).for_each(|(to, from)| *to = T::from_f64(factor * from));
                    if part == 1 {
                        diagonal.iter_mut().zip(block).for_each(|(to, from)| *to = factor * from);
                    }
                }
            }
            if !invert(&mut diagonal, height) {
                let old = self.old_element(element);
                task.singular = Some(task.singular.map_or(old, |first| first.min(old)));
            }
            let target = front(&mut task.inverse, diagonal.len()).iter_mut();
            target.zip(&diagonal).for_each(|(to, &from)| *to = T::from_f64(from));
        }
    }
}

#[test]
fn the_parts_add_up_to_the_arranged_matrix() {
    use faer::Mat;

    use crate::random::Seed;
    use crate::testing::*;

    let sizes = [2, 1, 3, 4, 1, 2, 5];
    let sparse = random_scalar(&sizes, 9, Seed(1))
        .to_csr()
        .plus(9.0, &CsrMatrix::from_diagonal(vec![1.0; 18]));
    let in_blocks = |entries: &CsrMatrix| Matrix::from_csr(entries, &partition(&sizes));
    let dense = random_blocks(&sizes, &sizes, 2, Seed(1));
    for matrix in [in_blocks(&sparse), Matrix::of_points(sparse), in_blocks(&dense.to_csr()), dense]
    {
        let count = matrix.pattern.rows.count() as u32;
        let shuffled = |step| (0..count).map(|row| row * step % count).collect::<Vec<_>>();
        let (arrangement, positions) =
            (Arrangement::new(&matrix.pattern, shuffled(5), 4.0), shuffled(11));
        for (arrangement, expected) in
            [(None, matrix.clone()), (Some(&arrangement), arrangement.apply(&matrix))]
        {
            let runs = std::iter::once(places(&positions)).collect();
            let Splitting { lower, diagonal, upper, inverse, .. } =
                Splitting::new::<f64>(&matrix, arrangement, runs).unwrap();
            let parts = [lower, diagonal.unwrap(), upper];
            for (part, found) in parts.iter().enumerate() {
                let wanted = expected
                    .filtered(|row, column, _| part_of(positions[row], positions[column]) == part);
                assert!(unsorted_to_dense(found) == wanted.to_dense(), "part {part}");
            }
            let product = unsorted_to_dense(&inverse) * unsorted_to_dense(&parts[1]);
            assert_close(product.as_ref(), Mat::identity(18, 18).as_ref(), 1e-12, "inverse");
        }
    }
}
