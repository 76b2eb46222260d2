//! `PᵀAP` for a few functions on each element. The general product would work on blocks that are
//! only as high as there are fields.

use crate::matrix::{
    Accumulator, Arrangement, CsrMatrix, Distinct, Jagged, Matrix, Pattern, Projector, Row,
};
use crate::parallel::{self, fill_stretches, workers, zeros};
use crate::real::Real;

/// An entry below this share of the largest in its block is round-off. Two functions that both
/// vanish on a face are not coupled through it, and leaving those zeros out halves the stencil.
const NEGLIGIBLE: f64 = 1e-13;

const SLOTS: usize = 1024;

/// Each element first gives a dense strip: its own functions against all that its block row meets.
/// A row of the product is then the sum of one row from each strip on which its function lives.
pub fn product(
    operator: &Matrix,
    arrangement: Option<&Arrangement>,
    prolongation: &Matrix,
) -> Matrix {
    let (Pattern { rows, columns, blocks: corners, .. }, values) =
        (&*prolongation.pattern, &f64::share(&prolongation.values));
    let (fields, count) = (columns.max_size(), corners[0].len() * columns.max_size());
    // The prolongation is arranged, and the operator is not.
    let old = |element: usize| arrangement.map_or(element, |new| new.order[element] as usize);
    let new = |element: usize| arrangement.map_or(element, |new| new.numbers[element] as usize);
    let functions = |element: usize| &values[prolongation.pattern.panel_range(new(element))];

    let gather = |seen: &mut Distinct, element: usize, met: &mut Vec<u32>| {
        for &other in &operator.pattern.blocks[old(element)] {
            seen.extend(corners[new(other as usize)].iter().copied());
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
        let blocks = projector.project(old(element), count, &functions);
        for (block, &other) in blocks.zip(&operator.pattern.blocks[old(element)]) {
            let largest = block
                .iter()
                .fold(0.0, |most, entry| if entry.abs() > most { entry.abs() } else { most });
            let places = corners[new(other as usize)].iter().flat_map(places);
            for (column, place) in block.chunks_exact(count).zip(places) {
                for (sum, &entry) in strip[place..].iter_mut().zip(column) {
                    *sum += if entry.abs() > NEGLIGIBLE * largest { entry } else { 0.0 };
                }
            }
        }
    };
    fill_stretches(&starts, &mut strips, &workers(&workspace, &fill));
    let around = corners.occurrences(columns.count());

    let factor = arrangement.map_or(1.0, |arranged| arranged.factor);
    let add_up = |total: &mut Accumulator, row: usize, entries: &mut Row| {
        for place in &around[row / fields] {
            let (element, function) =
                (place.list() as usize, place.position() * fields + row % fields);
            let strip = strips[starts[element] + function..].iter().step_by(count);
            let all = met[element].iter().flat_map(|&corner| {
                (0..fields as u32).map(move |field| corner * fields as u32 + field)
            });
            total.add_all(
                all.zip(strip)
                    .filter(|entry| *entry.1 != 0.0)
                    .map(|(column, value)| (column, factor * value)),
            );
        }
        total.add(row as u32, 0.0);
        total.finish(entries);
    };
    let size = columns.unknowns();
    Matrix::from_csr(&CsrMatrix::build((size, size), || Accumulator::new(size), add_up), columns)
        .densified()
}
