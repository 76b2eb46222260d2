//! The continuous functions of degree 1 or 2, written down exactly in a basis that is known.
//!
//! They hold every linear function, and with those the rigid motions of elasticity.

use std::sync::Arc;

use super::distributed;
use crate::Result;
use crate::backend::cpu::HOST;
use crate::backend::{Numeric, numeric};
use crate::matrix::{Jagged, MAX_BLOCK_SIZE, Matrix, Partition, Pattern};
use crate::parallel::{coarse_grain, for_each_chunk, tabulate};
use crate::setup::analysis::Discretisation;
use crate::setup::analysis::basis::{self, Monomial};
use crate::setup::analysis::mesh::{Cell, Matcher, Mesh};
use crate::setup::fine::Fine;

/// The prolongation, unless the basis is unknown or the mesh is not conforming. The `degree` is
/// lowered to that of the elements.
pub fn prolongation(
    fine: &Fine,
    found: Discretisation,
    degree: usize,
    splits_pinches: bool,
) -> Result<Option<Matrix>> {
    let (Discretisation { layout, cell, basis, .. }, operator) = (found, &fine.operator);
    let (outer, ranks) = (operator.off_diagonal.as_deref(), operator.ranks());
    // On several ranks, the functions are arranged only once their columns are distributed.
    let arrangement = fine.arrangement.as_deref().filter(|_| outer.is_none());
    let blocks = &arrangement.map_or(&operator.pattern, |new| &new.pattern).rows;
    let with_ghosts =
        outer.map_or(blocks.clone(), |outer| blocks.followed_by(&outer.halo.columns).into());
    let smallest = ranks.least(blocks.min_size().min(MAX_BLOCK_SIZE) as f64)? as usize;
    let written = basis.zip(basis::degree(cell, layout, smallest)).and_then(|(basis, highest)| {
        let shapes = basis::shapes(cell, degree.min(highest));
        let hats = basis.probes(cell, layout, &with_ghosts, &basis::shapes(cell, 1))?;
        Some((hats, basis.tables(cell, layout, blocks, &shapes)?, shapes))
    });
    let has_failed = ranks.any(written.is_none())?;
    let Some((hats, tables, shapes)) = written.filter(|_| !has_failed) else { return Ok(None) };

    log::info!("recovering the mesh");
    // All ranks must measure the couplings in one unit.
    let scale = ranks.largest(fine.scaling.first().map_or(0.0, |scale| scale * scale))?;
    let (matcher, functions) = (Matcher::new(cell), (&hats[..], cell.vertices.len()));
    let read =
        |matrix| numeric(matrix).project(matrix, functions, scale, &|block| matcher.read(block));
    let (own, beyond) = (read(operator)?, outer.map(|outer| read(&outer.matrix)).transpose()?);
    let beyond = outer
        .zip(beyond.as_ref())
        .map(|(outer, faces)| ((&*outer.matrix.pattern.blocks, faces), &*outer.halo));
    let mesh =
        Mesh::matched(cell, (&operator.pattern.blocks, &own), beyond, arrangement, splits_pinches)?;
    let Some((mesh, vertex_names)) = mesh else { return Ok(None) };

    // The blocks of a row must ascend, so each element takes its shapes in the order of their numbers.
    let (numbers, ends) = numbers(&mesh, &shapes);
    let each = shapes.len();
    let mut choices = vec![0; numbers.len()];
    for_each_chunk(&mut choices, each * coarse_grain(blocks.count()), &|first, chunk| {
        for (order, numbers) in chunk.chunks_mut(each).zip(numbers[first..].chunks(each)) {
            order.iter_mut().zip(0..).for_each(|(choice, shape)| *choice = shape);
            order.sort_unstable_by_key(|&shape: &u8| numbers[usize::from(shape)]);
        }
    });
    let sorted = Jagged {
        starts: tabulate(blocks.count() + 1, |element| element * each),
        items: tabulate(numbers.len(), |at| numbers[at - at % each + usize::from(choices[at])]),
    };
    let columns = Arc::new(Partition::regular(ends.len() * layout.fields, layout.fields));
    let pattern = Pattern::new(blocks.clone(), columns, sorted);
    if outer.is_none() {
        return fine.numeric().tabulate(pattern.into(), &tables, Some(&choices)).map(Some);
    }
    let names = Vec::from_iter(
        ends.iter().map(|ends| bytemuck::cast(ends.map(|end| vertex_names[end as usize]))),
    );
    distributed::named(
        fine,
        &HOST.tabulate(pattern.into(), &tables, Some(&choices))?,
        &names,
        layout.fields,
    )
    .map(Some)
}

/// How many blocks of a [`prolongation`] live on one face.
pub fn on_face(cell: &Cell, prolongation: &Matrix) -> usize {
    let is_linear = prolongation.pattern.blocks.iter().all(|all| all.len() <= cell.vertices.len());
    match (is_linear, cell.is_simplex()) {
        (true, _) => cell.face_corners(),
        (false, true) => cell.dimension * (cell.dimension + 1) / 2,
        (false, false) => 3usize.pow(cell.dimension as u32 - 1),
    }
}

/// The number of each shape function of each element, and the two vertices that name each number.
///
/// A bubble belongs to an edge, a face or a cell, which is named by its lowest vertex and the vertex
/// opposite to that. Bubbles are symmetric, so their orientation does not matter.
fn numbers(mesh: &Mesh, shapes: &[Monomial]) -> (Vec<u32>, Vec<[u32; 2]>) {
    if shapes.len() == mesh.corners {
        return (
            tabulate(mesh.vertices.len(), |at| mesh.vertices[at]),
            tabulate(mesh.count, |vertex| [vertex as u32; 2]),
        );
    }
    // The corners of each shape, in an order in which opposite ones lie equally far from the ends.
    let corners = |shape: &Monomial| {
        shape.iter().enumerate().fold(vec![0], |faster, (axis, factors)| {
            Vec::from_iter(factors.iter().flat_map(|a| faster.iter().map(move |b| (a << axis) + b)))
        })
    };
    let corners = Vec::from_iter(shapes.iter().map(corners));
    let names = mesh.vertices.chunks(mesh.corners).flat_map(|vertices| {
        corners.iter().map(move |list| {
            let pairs =
                list.iter().zip(list.iter().rev()).map(|(&a, &b)| [vertices[a], vertices[b]]);
            pairs.min().expect("a shape has a corner")
        })
    });
    let mut known = Jagged::group(
        mesh.count,
        names.clone().map(|[lowest, opposite]| (lowest as usize, opposite)),
    );
    known = Jagged::build(
        mesh.count,
        || (),
        |(), lowest, list| {
            list.extend(&known[lowest]);
            list.sort_unstable();
            list.dedup();
        },
    );
    let number = |[lowest, opposite]: [u32; 2]| {
        known.starts[lowest as usize]
            + known[lowest as usize].partition_point(|&other| other < opposite)
    };
    let ends = (0..)
        .zip(known.iter())
        .flat_map(|(lowest, list)| list.iter().map(move |&opposite| [lowest, opposite]));
    (names.map(|name| number(name) as u32).collect(), ends.collect())
}
