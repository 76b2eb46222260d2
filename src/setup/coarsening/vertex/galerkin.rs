//! `PᵀAP` for one function at each vertex. The general product would work on blocks one row high.

use std::mem::replace;

use crate::backend::cpu::Cpu;
use crate::backend::{Addend, Backend, Storage};
use crate::matrix::{
    Accumulator, CsrMatrix, Jagged, Matrix, Pattern, Products, Row, SplitView, add_scaled,
};
use crate::parallel::{self, Tasks, coarse_grain, zeros};
use crate::real::{Real, vectorised};
use crate::setup::analysis::mesh::Mesh;
use crate::setup::fine::Fine;
use crate::{Precision, Result};

/// Each element first gives a dense strip: its own functions against all that its block row meets.
/// A row of the product is then the sum of one row from each strip around its vertex.
pub fn product<T: Real, const WIDTH: usize>(fine: &Fine, prolongation: &Matrix) -> Result<Matrix> {
    let (Pattern { rows, columns, blocks, .. }, values) =
        (&*prolongation.pattern, T::share(&prolongation.values));
    let (corners, vertices) = (blocks[0].len(), blocks.items.clone());
    let mesh = &Mesh { corners, vertices, count: columns.count(), closed: 0, refused: 0 };
    let transpose = |(): &mut (), element: usize, hats: &mut [[T; WIDTH]]| {
        let panel = values[prolongation.pattern.panel_range(element)].chunks(hats.len());
        for (corner, column) in panel.enumerate() {
            hats.iter_mut().zip(column).for_each(|(row, &entry)| row[corner] = entry);
        }
    };
    let (matrix, hats) = (&SplitView::of(fine.splitting()?), &rows.fill(|| (), transpose));
    let serial = || {
        let rounded = fine.settings.precision == Precision::F32;
        let corners = mesh.vertices.iter().map(|&vertex| vertex as usize).zip(0u32..);
        (Jagged::group(mesh.count, corners), rounded.then(|| row_sums(mesh, fine, hats)))
    };
    let ((around, sums), (met, strips)) = parallel::join(serial, || strips(mesh, matrix, hats));
    let sums = sums.transpose()?;
    let add_up = |total: &mut Accumulator, vertex: usize, entries: &mut Row| {
        for &corner in &around[vertex] {
            let (element, corner) = (corner as usize / corners, corner as usize % corners);
            let (columns, strip) = (&met[element], strips[met.range(element)].as_flattened());
            let row = columns.iter().zip(&strip[corner * columns.len()..]);
            total.add_all(row.map(|(&column, &value)| (column, value.to_f64())));
        }
        total.finish(entries);
        if let Some(sums) = &sums {
            let excess = entries.iter().map(|entry| entry.1).sum::<f64>() - sums[vertex];
            if let Ok(diagonal) = entries.binary_search_by_key(&(vertex as u32), |entry| entry.0) {
                entries[diagonal].1 -= excess;
            }
        }
    };
    let count = mesh.count;
    Ok(Matrix::of_points(CsrMatrix::build((count, count), || Accumulator::new(count), add_up)))
}

/// The vertices that each block row meets, and the strips, each stored by rows.
fn strips<T: Real, const WIDTH: usize>(
    mesh: &Mesh,
    matrix: &SplitView<T>,
    hats: &[[T; WIDTH]],
) -> (Jagged<u32>, Vec<[T; WIDTH]>) {
    let pattern = matrix.pattern;
    let gather = |seen_in: &mut Vec<u32>, element: usize, met: &mut Vec<u32>| {
        let all = pattern.blocks[element].iter().flat_map(|&other| mesh.of_element(other as usize));
        let stamp = element as u32;
        let is_new = |&&vertex: &&u32| replace(&mut seen_in[vertex as usize], stamp) != stamp;
        met.extend(all.filter(is_new));
    };
    let met = Jagged::build(pattern.rows.count(), || vec![u32::MAX; mesh.count], gather);

    let mut strips = zeros::<[T; WIDTH]>(met.items.len());
    let grain = coarse_grain(strips.len());
    let tasks = Tasks { work: &met.starts, grain, start: |element| met.starts[element] };
    tasks.run(&mut strips, |elements, mut strips| {
        let (mut products, mut places) = (matrix.products(), vec![0u32; mesh.count]);
        let (arch, mut sums) = (pulp::Arch::new(), Vec::new());
        for element in elements {
            let strip = strips.split_off_mut(..met[element].len()).expect("the task has the strip");
            met[element].iter().zip(0..).for_each(|(&vertex, at)| places[vertex as usize] = at);
            products.multiply(element, hats, |_| true);
            sums.clear();
            sums.resize(strip.len(), [T::ZERO; WIDTH]);
            let (local, others) = (&hats[pattern.rows.range(element)], &pattern.blocks[element]);
            vectorised(
                arch,
                #[inline(always)]
                || add_blocks(mesh, (local, others), &products, &places, &mut sums),
            );
            for (corner, row) in strip.as_flattened_mut().chunks_exact_mut(sums.len()).enumerate() {
                row.iter_mut().zip(&sums).for_each(|(entry, sum)| *entry = sum[corner % WIDTH]);
            }
        }
    });
    (met, strips)
}

/// Adds an element's `local` functions against those of the `others` to the sums of their vertices.
#[inline(always)]
fn add_blocks<T: Real, const WIDTH: usize>(
    mesh: &Mesh,
    (local, others): (&[[T; WIDTH]], &[u32]),
    products: &Products<T, WIDTH>,
    places: &[u32],
    sums: &mut [[T; WIDTH]],
) {
    for (position, &other) in others.iter().enumerate() {
        let vertices = mesh.of_element(other as usize);
        for (first, vertices) in (0..WIDTH).step_by(4).zip(vertices.chunks(4)) {
            let mut tile = [[T::ZERO; WIDTH]; 4];
            for (hats, product) in local.iter().zip(products.at(position)) {
                for (row, &weight) in tile.iter_mut().zip(&product[first..first + 4]) {
                    add_scaled(row, weight, hats);
                }
            }
            for (&vertex, row) in vertices.iter().zip(&tile) {
                add_scaled(&mut sums[places[vertex as usize] as usize], T::from_f64(1.0), row);
            }
        }
    }
}

/// The row sums of the product, from the user's matrix and in `f64`, for setting its diagonal.
///
/// Face terms cancel in the product. What their round-off in `f32` leaves in a row sum acts as a
/// reaction term, and on a fine mesh that outweighs the smoothest modes.
fn row_sums<T: Real, const WIDTH: usize>(
    mesh: &Mesh,
    fine: &Fine,
    hats: &[[T; WIDTH]],
) -> Result<Vec<f64>> {
    let (cpu, arrangement) = (Cpu::detect(), fine.arrangement.as_deref());
    let old = |row: usize| arrangement.map_or(row, |arranged| arranged.unknowns[row] as usize);
    let (mut whole, mut product) = (vec![0.0; hats.len()], vec![0.0; hats.len()]);
    for (row, values) in hats.iter().enumerate() {
        whole[old(row)] = values.iter().map(|value| value.to_f64()).sum();
    }
    let factor = arrangement.map_or(1.0, |arranged| arranged.factor);
    cpu.multiply(factor, &cpu.matrix(&fine.operator)?, &whole, Addend::Zero, &mut product)?;
    let blocks = &arrangement.map_or(&fine.operator.pattern, |arranged| &arranged.pattern).rows;
    let mut sums = vec![0.0; mesh.count];
    for element in 0..blocks.count() {
        let mut parts = [0.0; WIDTH];
        for row in blocks.range(element) {
            add_scaled(&mut parts, product[old(row)], &hats[row].map(T::to_f64));
        }
        for (&vertex, part) in mesh.of_element(element).iter().zip(parts) {
            sums[vertex as usize] += part;
        }
    }
    Ok(sums)
}
