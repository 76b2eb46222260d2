//! The continuous functions of degree 1 or 2, written down exactly in a basis that is known.
//!
//! They hold every linear function, and with those the rigid motions of elasticity.

use std::sync::Arc;

use crate::matrix::{Jagged, Matrix, Partition, Pattern};
use crate::setup::analysis::Discretisation;
use crate::setup::analysis::basis::{self, Monomial};
use crate::setup::analysis::mesh::Mesh;
use crate::setup::fine::Fine;

/// The prolongation, unless the basis is unknown or the mesh is not conforming. The `degree` is
/// lowered to that of the elements.
pub fn prolongation(
    fine: &Fine,
    found: Discretisation,
    degree: usize,
    splits_pinches: bool,
) -> Option<Matrix> {
    let (Discretisation { layout, cell, basis, .. }, arrangement) =
        (found, fine.arrangement.as_deref());
    let (basis, blocks) =
        (basis?, &arrangement.map_or(&fine.operator.pattern, |new| &new.pattern).rows);
    log::info!("recovering the mesh");
    let hats = basis.probes(cell, layout, blocks, &basis::shapes(cell, 1))?;
    let mesh = Mesh::matched(cell, (&fine.operator, arrangement), &hats, splits_pinches)?;

    let shapes = basis::shapes(cell, degree.min(basis::degree(cell, layout, blocks.min_size())?));
    let tables = basis.tables(cell, layout, blocks, &shapes)?;
    let (numbers, count) = numbers(&mesh, &shapes);
    let of_element = |element: usize| &numbers[element * shapes.len()..][..shapes.len()];
    let sorted = |(): &mut (), element: usize, list: &mut Vec<u32>| {
        list.extend(of_element(element));
        list.sort_unstable();
    };
    let columns = Arc::new(Partition::regular(count * layout.fields, layout.fields));
    let pattern = Arc::new(Pattern::new(
        blocks.clone(),
        columns,
        Jagged::build(blocks.count(), || (), sorted),
    ));
    Some(Matrix::build(
        pattern.clone(),
        || (),
        |(), element, panel| {
            let length = blocks.size(element) * layout.fields;
            for (number, shape) in
                of_element(element).iter().zip(tables[blocks.size(element)].chunks(length))
            {
                let position = pattern.blocks[element].partition_point(|other| other < number);
                panel[position * length..][..length].copy_from_slice(shape);
            }
        },
    ))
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
