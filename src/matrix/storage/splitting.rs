//! `A = L + D + U` and `D⁻¹`, arranged and rounded in one pass over `A`.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use crate::matrix::{
    Arrangement, CsrMatrix, Jagged, Matrix, PADDING, Pattern, SingularBlock, invert, places,
};
use crate::parallel::{self, zeros};
use crate::real::Real;

/// A square matrix in three parts, by an order of its block rows; or its incomplete factors.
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

/// What a task reads.
struct Source<'a> {
    matrix: &'a Matrix,
    arrangement: Option<&'a Arrangement>,
    pattern: &'a Pattern,
    positions: &'a [u32],
    patterns: &'a [Arc<Pattern>; 3],
    /// For each old unknown, the position of its block and its own new number.
    keys: Vec<[u32; 2]>,
}

/// What it writes.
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
    /// The runs of a backward sweep.
    pub fn backward_runs(&self) -> Jagged<u32> {
        (0..self.runs.count()).rev().map(|run| self.runs[run].iter().rev().copied()).collect()
    }

    /// Splits the arranged matrix, into panels if it suits those. `runs` have the new numbers of the
    /// block rows, and the error has an old one.
    pub fn new<T: Real>(
        matrix: &Matrix,
        arrangement: Option<&Arrangement>,
        runs: Jagged<u32>,
    ) -> Result<Self, SingularBlock> {
        let positions = &places(&runs.items);
        let pattern = arrangement.map_or(&matrix.pattern, |own| &own.pattern);
        let (blocks, points) = (&pattern.rows, matrix.has_points());
        let entries = matrix.entries().filter(|_| !matrix.suits_panels());
        let scalar = entries.as_ref();
        let patterns = parallel::array(|part| {
            let keep = |row: usize, column: u32| {
                part_of(positions[row], positions[column as usize]) == part
            };
            // Points get theirs from the columns.
            let kept = if points { Jagged::default() } else { pattern.blocks.filtered(keep) };
            Arc::new(Pattern::new(blocks.clone(), blocks.clone(), kept))
        });
        let mut source = Source {
            matrix,
            arrangement,
            pattern,
            positions,
            patterns: &patterns,
            keys: Vec::new(),
        };
        let (mut columns, diagonal) = parallel::join(
            || scalar.map(|entries| source.count(entries)),
            || Pattern::diagonal(blocks),
        );

        let start = |part: usize, element: usize| match &columns {
            Some(columns) => columns[part].starts[blocks.start(element)],
            None => patterns[part].panel_starts[element],
        };
        let cuts = parallel::cuts(&pattern.panel_starts);
        let lengths: Vec<[usize; 3]> = cuts
            .iter()
            .map(|own| [0, 1, 2].map(|part| start(part, own.end) - start(part, own.start)))
            .collect();
        let padding = if scalar.is_some() { 0 } else { PADDING };
        let mut values = [0, 1, 2].map(|part| zeros::<T>(start(part, blocks.count()) + padding));
        let mut inverse = zeros::<T>(diagonal.entries() + if points { 0 } else { PADDING });

        let (mut all_values, mut all_inverses) =
            (values.each_mut().map(Vec::as_mut_slice), &mut inverse[..]);
        let mut all_columns =
            columns.as_mut().map(|own| own.each_mut().map(|own| &mut own.items[..]));
        let task = |(elements, lengths): (Range<usize>, [usize; 3])| Task {
            values: fronts(&mut all_values, lengths),
            columns: all_columns.as_mut().map(|all| fronts(all, lengths)).unwrap_or_default(),
            inverse: front(
                &mut all_inverses,
                diagonal.panel_starts[elements.end] - diagonal.panel_starts[elements.start],
            ),
            elements,
            singular: None,
        };
        let mut tasks: Vec<_> = cuts.into_iter().zip(lengths).map(task).collect();
        parallel::for_each(&mut tasks, &|_, task| source.fill(scalar, task));
        if let Some(block) = tasks.iter().filter_map(|task| task.singular).min() {
            return Err(SingularBlock(block));
        }

        let mut columns = columns.into_iter().flatten().map(Arc::new);
        let mut patterns = patterns.into_iter();
        let [lower, middle, upper] = values.map(|values| {
            let (columns, mut pattern) =
                (columns.next(), patterns.next().expect("there are three"));
            if let Some(columns) = columns.as_ref().filter(|_| points) {
                pattern = Arc::new(Pattern::of_columns(blocks, blocks, columns));
            }
            Matrix { columns, ..Matrix::from_padded(pattern, values) }
        });
        let columns = points.then(|| diagonal.blocks.clone());
        let inverse = Matrix { columns, ..Matrix::from_padded(diagonal.into(), inverse) };
        Ok(Self { pattern: pattern.clone(), lower, diagonal: Some(middle), upper, inverse, runs })
    }
}

fn front<'a, T>(rest: &mut &'a mut [T], length: usize) -> &'a mut [T] {
    rest.split_off_mut(..length).expect("the lengths were counted")
}

fn fronts<'a, T>(rests: &mut [&'a mut [T]; 3], lengths: [usize; 3]) -> [&'a mut [T]; 3] {
    std::array::from_fn(|part| front(&mut rests[part], lengths[part]))
}

impl Source<'_> {
    fn old_element(&self, element: usize) -> usize {
        self.arrangement.map_or(element, |own| own.order[element] as usize)
    }

    fn old_unknown(&self, unknown: usize) -> usize {
        self.arrangement.map_or(unknown, |own| own.unknowns[unknown] as usize)
    }

    /// Finds the keys, and makes room for the columns of the three parts.
    fn count(&mut self, entries: &CsrMatrix) -> [Jagged<u32>; 3] {
        let blocks = &self.pattern.rows;
        let mut keys = vec![[0; 2]; blocks.unknowns()];
        for (element, &position) in self.positions.iter().enumerate() {
            blocks
                .range(element)
                .for_each(|own| keys[self.old_unknown(own)] = [position, own as u32]);
        }
        let counts = blocks.fill(
            || (),
            |(), element, counts: &mut [[u32; 3]]| {
                let position = self.positions[element];
                for (row, counts) in blocks.range(element).zip(counts) {
                    let (columns, mut before, mut after) =
                        (&entries.columns[self.old_unknown(row)], 0, 0);
                    for other in columns.iter().map(|&column| keys[column as usize][0]) {
                        (before, after) = (
                            before + u32::from(other < position),
                            after + u32::from(other > position),
                        );
                    }
                    *counts = [before, columns.len() as u32 - before - after, after];
                }
            },
        );
        self.keys = keys;
        parallel::array(|part| Jagged::zeroed(counts.iter().map(|own| own[part] as usize)))
    }

    fn fill<T: Real>(&self, scalar: Option<&CsrMatrix>, task: &mut Task<T>) {
        let (mut scratch, mut diagonal, mut ends) = (Vec::new(), Vec::new(), [0; 3]);
        let factor = self.arrangement.map_or(1.0, |own| own.factor);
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
                let panels = fronts(
                    &mut task.values,
                    self.patterns.each_ref().map(|own| own.panel_range(element).len()),
                );
                for (column, within) in self.matrix.pattern.blocks_in(old) {
                    let column =
                        self.arrangement.map_or(column, |own| own.numbers[column] as usize);
                    let (part, block) = (
                        part_of(position, self.positions[column]),
                        &source[within.start * height..within.end * height],
                    );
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
    let in_blocks = |own: &CsrMatrix| Matrix::from_csr(own, &partition(&sizes));
    let dense = random_blocks(&sizes, &sizes, 2, Seed(1));
    for matrix in [in_blocks(&sparse), Matrix::of_points(sparse), in_blocks(&dense.to_csr()), dense]
    {
        let count = matrix.pattern.rows.count() as u32;
        let shuffled = |step| (0..count).map(|own| own * step % count).collect::<Vec<_>>();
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
                let own = expected
                    .filtered(|row, column, _| part_of(positions[row], positions[column]) == part);
                assert!(unsorted_to_dense(found) == own.to_dense(), "part {part}");
            }
            let product = unsorted_to_dense(&inverse) * unsorted_to_dense(&parts[1]);
            assert_close(product.as_ref(), Mat::identity(18, 18).as_ref(), 1e-12, "inverse");
        }
    }
}
