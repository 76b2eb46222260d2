//! The continuous functions of degree 1 or 2, written down exactly in a basis that is known.
//!
//! They hold every linear function, and with those the rigid motions of elasticity.

use std::sync::Arc;

use crate::Result;
use crate::matrix::{Jagged, Matrix, Partition, Pattern};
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
    let (Discretisation { layout, cell, basis, .. }, arrangement) =
        (found, fine.arrangement.as_deref());
    let blocks = &arrangement.map_or(&fine.operator.pattern, |new| &new.pattern).rows;
    let Some((basis, highest)) = basis.zip(basis::degree(cell, layout, blocks.min_size())) else {
        return Ok(None);
    };
    let shapes = basis::shapes(cell, degree.min(highest));
    let hats = basis.probes(cell, layout, blocks, &basis::shapes(cell, 1));
    let Some((hats, tables)) = hats.zip(basis.tables(cell, layout, blocks, &shapes)) else {
        return Ok(None);
    };

    log::info!("recovering the mesh");
    let (matcher, scale) = (Matcher::new(cell), fine.scaling[0].powi(2));
    let faces =
        fine.numeric().project(&fine.operator, (&hats, cell.vertices.len()), scale, &|block| {
            matcher.read(block)
        })?;
    let mesh =
        Mesh::matched(cell, (&fine.operator.pattern.blocks, &faces), arrangement, splits_pinches);
    let Some(mesh) = mesh else { return Ok(None) };

    // The blocks of a row must ascend, so each element takes its shapes in the order of their numbers.
    let (numbers, count) = numbers(&mesh, &shapes);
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
    let columns = Arc::new(Partition::regular(count * layout.fields, layout.fields));
    let pattern = Pattern::new(blocks.clone(), columns, sorted);
    fine.numeric().tabulate(pattern.into(), &tables, Some(&choices)).map(Some)
}

/// How many blocks of a [`prolongation`] live on one face.
pub fn on_face(cell: &Cell, prolongation: &Matrix) -> usize {
    let is_linear = prolongation.pattern.blocks.iter().all(|all| all.len() == cell.vertices.len());
    match (is_linear, cell.is_simplex()) {
        (true, _) => cell.face_corners(),
        (false, true) => cell.dimension * (cell.dimension + 1) / 2,
        (false, false) => 3usize.pow(cell.dimension as u32 - 1),
    }
}

/// The number of each shape function of each element, and how many there are.
///
/// A bubble belongs to an edge, a face or a cell, which is named by its lowest vertex and the vertex
/// opposite to that. Bubbles are symmetric, so their orientation does not matter.
fn numbers(mesh: &Mesh, shapes: &[Monomial]) -> (Vec<u32>, usize) {
    if shapes.len() == mesh.corners {
        return (mesh.vertices.clone(), mesh.count);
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
    (names.map(|name| number(name) as u32).collect(), known.items.len())
}
