//! `PᵀAP` for a few functions on each element. The general product would work on blocks that are
//! only as high as there are fields.

use std::borrow::Cow;
use std::sync::Arc;

use crate::matrix::{
    Accumulator, Arrangement, CsrMatrix, Distinct, Jagged, Matrix, Pattern, Projector, Repeats,
    Row, Tabulation,
};
use crate::parallel::{self, fill_stretches, workers, zeros};
use crate::real::Real;

/// An entry below this share of the largest in the block of a face is round-off. Two functions that both
/// vanish on a face are not coupled through it, and leaving those zeros out halves the stencil.
const NEGLIGIBLE: f64 = 1e-13;

const SLOTS: usize = 1024;

/// The functions of each element, and the operator that they are to project. Elements have their arranged
/// numbers, which the operator's blocks do not.
struct Functions<'a> {
    operator: &'a Matrix,
    arrangement: Option<&'a Arrangement>,
    pattern: &'a Pattern,
    values: Coefficients,
    /// The block columns of each element, in the order of its functions.
    corners: Cow<'a, Jagged<u32>>,
    fields: usize,
    /// The number of functions on an element.
    count: usize,
}

enum Coefficients {
    Panels(Arc<Vec<f64>>),
    /// All elements of a size share a table.
    Tables(Vec<Vec<f64>>),
}

pub fn product(
    operator: &Matrix,
    arrangement: Option<&Arrangement>,
    prolongation: &Matrix,
) -> Matrix {
    let functions = Functions::new(operator, arrangement, prolongation);
    let product = match (operator.repeats(), &functions.values) {
        (Some(repeats), Coefficients::Tables(tables)) => {
            functions.by_distinct_blocks(repeats, tables)
        }
        _ => functions.by_strips(),
    };
    Matrix::from_csr(&product, &prolongation.pattern.columns).densified()
}

/// A test for the entries of a projected block that are no round-off. All of a diagonal block count, since
/// a penalty for a boundary value may dwarf the rest of it.
fn significance(block: &[f64], is_diagonal: bool) -> impl Fn(f64) -> bool + use<> {
    let largest = || {
        block.iter().fold(0.0, |most, entry| if entry.abs() > most { entry.abs() } else { most })
    };
    let bound = if is_diagonal { 0.0 } else { NEGLIGIBLE * largest() };
    move |entry| entry.abs() > bound
}

impl<'a> Functions<'a> {
    fn new(
        operator: &'a Matrix,
        arrangement: Option<&'a Arrangement>,
        prolongation: &'a Matrix,
    ) -> Self {
        let pattern @ Pattern { columns, blocks, .. } = &*prolongation.pattern;
        let (fields, mut corners) = (columns.max_size(), Cow::Borrowed(&**blocks));
        let values = match prolongation.tabulation() {
            None => Coefficients::Panels(f64::share(&prolongation.values)),
            Some(Tabulation { tables, choices }) => {
                let sort = |(): &mut (), element: usize, list: &mut [u32]| {
                    let pairs = blocks[element].iter().zip(&choices[blocks.range(element)]);
                    pairs.for_each(|(&corner, &choice)| list[usize::from(choice)] = corner);
                };
                let mut items = zeros(blocks.items.len());
                fill_stretches(&blocks.starts, &mut items, &workers(&|| (), &sort));
                corners = Cow::Owned(Jagged { starts: blocks.starts.clone(), items });
                Coefficients::Tables(tables)
            }
        };
        Self {
            operator,
            arrangement,
            pattern,
            values,
            corners,
            fields,
            count: blocks[0].len() * fields,
        }
    }

    fn old(&self, element: usize) -> usize {
        self.arrangement.map_or(element, |new| new.order[element] as usize)
    }

    fn arranged(&self, old: usize) -> usize {
        self.arrangement.map_or(old, |new| new.numbers[old] as usize)
    }

    /// The functions of the element with this `old` number, one after the other.
    fn of(&self, old: usize) -> &[f64] {
        match &self.values {
            Coefficients::Tables(tables) => &tables[self.operator.pattern.rows.size(old)],
            Coefficients::Panels(values) => &values[self.pattern.panel_range(self.arranged(old))],
        }
    }

    /// The product, of whose rows `add` gives the share of one function of one element.
    fn assembled(&self, add: impl Fn(&mut Accumulator, usize, usize) + Sync) -> CsrMatrix {
        let (columns, fields) = (&self.pattern.columns, self.fields);
        let (around, size) = (self.corners.occurrences(columns.count()), columns.unknowns());
        let factor = self.arrangement.map_or(1.0, |arranged| arranged.factor);
        let add_up = |total: &mut Accumulator, row: usize, entries: &mut Row| {
            for place in &around[row / fields] {
                add(total, place.list() as usize, place.position() * fields + row % fields);
            }
            total.add(row as u32, 0.0);
            total.finish(entries);
            entries.iter_mut().for_each(|entry| entry.1 *= factor);
        };
        CsrMatrix::build((size, size), || Accumulator::new(size), add_up)
    }

    /// Projects each distinct block of the operator once.
    fn by_distinct_blocks(
        &self,
        Repeats { distinct, numbers, .. }: &Repeats,
        tables: &[Vec<f64>],
    ) -> CsrMatrix {
        let (&Self { count, fields, .. }, shapes) = (self, &distinct.pattern);
        let (blocks, mut is_diagonal) =
            (&self.operator.pattern.blocks, vec![false; shapes.rows.count()]);
        for at in (0..blocks.count()).filter_map(|row| self.operator.pattern.diagonal_place(row)) {
            is_diagonal[numbers[at] as usize] = true;
        }
        // For each distinct block and each function, the corner, the field and the value of its entries.
        let project = |number: usize| {
            let (own, other) =
                (&tables[shapes.rows.size(number)], &tables[shapes.columns.size(number)][..]);
            let mut projector = Projector::new(distinct);
            let block = projector
                .project_some((number, 1), count, own, &|_| other)
                .next()
                .expect("there is one");
            let is_significant = &significance(block, is_diagonal[number]);
            Jagged::from_iter((0..count).map(|function| {
                let entries = block[function..].iter().step_by(count).enumerate();
                let entries = entries.filter(|entry| is_significant(*entry.1));
                entries.map(|(other, &value)| {
                    ((other / fields) as u32, (other % fields) as u32, value)
                })
            }))
        };
        let projected = Jagged::joined(parallel::map(shapes.rows.count(), project));
        self.assembled(|total, element, function| {
            for at in blocks.range(self.old(element)) {
                let corners = &self.corners[self.arranged(blocks.items[at] as usize)];
                let entries = projected[numbers[at] as usize * count + function].iter();
                total.add_all(entries.map(|&(corner, field, value)| {
                    (corners[corner as usize] * fields as u32 + field, value)
                }));
            }
        })
    }

    /// Each element first gives a dense strip: its own functions against all that its block row meets.
    /// A row of the product is then the sum of one row from each strip on which its function lives.
    fn by_strips(&self) -> CsrMatrix {
        let (
            &Self { operator, pattern: Pattern { rows, columns, .. }, count, fields, .. },
            corners,
        ) = (self, &*self.corners);
        let gather = |seen: &mut Distinct, element: usize, met: &mut Vec<u32>| {
            for &other in &operator.pattern.blocks[self.old(element)] {
                seen.extend(corners[self.arranged(other as usize)].iter().copied());
            }
            seen.finish(met);
        };
        let met = Jagged::build(rows.count(), || Distinct::new(columns.count()), gather);
        let starts =
            parallel::tabulate(met.starts.len(), |element| met.starts[element] * fields * count);
        let mut strips = zeros::<f64>(starts[rows.count()]);
        // Where each vertex stands in the element's list, by its low bits. A search settles a collision.
        let workspace = || (Projector::new(operator), [0; SLOTS]);
        let fill = |(projector, slots): &mut (Projector, [usize; SLOTS]),
                    element: usize,
                    strip: &mut [f64]| {
            let met = &met[element];
            met.iter().enumerate().for_each(|(at, &corner)| slots[corner as usize % SLOTS] = at);
            let places = |corner: &u32| {
                let at = match slots[*corner as usize % SLOTS] {
                    at if met[at] == *corner => at,
                    _ => met.partition_point(|other| other < corner),
                };
                (at * fields..(at + 1) * fields).map(|unknown| unknown * count)
            };
            let blocks = projector.project(self.old(element), count, &|old| self.of(old));
            for (block, &other) in blocks.zip(&operator.pattern.blocks[self.old(element)]) {
                let is_significant = significance(block, other as usize == self.old(element));
                let places = corners[self.arranged(other as usize)].iter().flat_map(places);
                for (column, place) in block.chunks_exact(count).zip(places) {
                    for (sum, &entry) in strip[place..].iter_mut().zip(column) {
                        *sum += if is_significant(entry) { entry } else { 0.0 };
                    }
                }
            }
        };
        fill_stretches(&starts, &mut strips, &workers(&workspace, &fill));
        self.assembled(|total, element, function| {
            let strip = strips[starts[element] + function..].iter().step_by(count).copied();
            let all = met[element].iter().flat_map(|&corner| {
                (0..fields as u32).map(move |field| corner * fields as u32 + field)
            });
            total.add_all(all.zip(strip).filter(|entry| entry.1 != 0.0));
        })
    }
}
