//! Continuous linear and multilinear finite elements for `-∇·(k∇u) + c u = f`. The vertices on the
//! Dirichlet boundary are eliminated.

use std::collections::HashMap;

use arrayvec::ArrayVec;
use glam::DVec3;

use super::dual::Dual;
use super::equation::{Boundary, Equation};
use super::mesh::{Mesh, Shape};
use super::polynomials::quadrature;
use super::vertices::Vertices;
use crate::matrix::{Accumulator, CsrMatrix, Jagged, Row};

/// The weight of each point of a rule, and the hat functions there.
type Rule = Vec<(f64, ArrayVec<Dual, 8>)>;

/// Assembles the operator on `mesh`, and the right-hand side. The equation's coefficients may
/// belong to a refinement of the mesh; each cell then takes the mean of its pieces.
///
/// `boundary` holds `u` at the vertices that have no unknown, or is empty for zero.
pub fn assemble(
    mesh: &Mesh,
    equation: &Equation,
    vertices: &Vertices,
    boundary: &[f64],
) -> (CsrMatrix, Vec<f64>) {
    let mut rules = HashMap::new();
    for cell in &mesh.cells {
        rules.entry(cell.shape).or_insert_with(|| rule(cell.shape));
    }
    let mean = |values: &Option<Vec<f64>>, cell: usize| {
        values.as_ref().map_or(0.0, |values| {
            let pieces = values.len() / mesh.cells.len();
            values[cell * pieces..][..pieces].iter().sum::<f64>() / pieces as f64
        })
    };
    // Each vertex of a cell gets its row of the element matrix, followed by its load.
    let integrate = |_: &mut (), number: usize, local: &mut Vec<f64>| {
        let (k, c) = (mean(&equation.diffusion, number), mean(&equation.absorption, number));
        let (cell, size) = (&mesh.cells[number], mesh.cells[number].vertices.len());
        local.resize(size * (size + 1), 0.0);
        for (weight, hats) in &rules[&cell.shape] {
            let (point, jacobian) = mesh.map_by(cell, hats.iter().copied());
            let weight = weight * jacobian.determinant().abs();
            let inverse = jacobian.inverse().transpose();
            let slopes: ArrayVec<DVec3, 8> =
                hats.iter().map(|hat| inverse * hat.gradient).collect();
            let source = (equation.source)(point);
            for (i, row) in local.chunks_exact_mut(size + 1).enumerate() {
                for j in 0..size {
                    row[j] += weight
                        * (k * slopes[i].dot(slopes[j]) + c * (hats[i].value * hats[j].value));
                }
                row[size] += weight * source * hats[i].value;
            }
        }
    };
    let locals = Jagged::build(mesh.cells.len(), || (), integrate);
    let corners: Jagged<u32> = mesh.cells.iter().map(|cell| cell.vertices.clone()).collect();
    let around = corners.transposed(mesh.vertices.len());
    let rows_of = |row: usize| {
        let (vertex, corners, locals) = (vertices.free[row], &corners, &locals);
        around[vertex as usize].iter().map(move |&cell| {
            let nodes = &corners[cell as usize];
            let i =
                nodes.iter().position(|&other| other == vertex).expect("the cell has the vertex");
            (nodes, &locals[cell as usize][i * (nodes.len() + 1)..][..=nodes.len()])
        })
    };

    let count = vertices.free.len();
    let fill = |sums: &mut Accumulator, row, entries: &mut Row| {
        for (&other, &value) in rows_of(row).flat_map(|(nodes, values)| nodes.iter().zip(values)) {
            vertices.numbers[other as usize].into_iter().for_each(|column| sums.add(column, value));
        }
        sums.finish(entries);
    };
    let load = |_: &mut (), row, list: &mut Vec<f64>| {
        let known =
            |(&other, value): (&u32, &f64)| value * boundary.get(other as usize).unwrap_or(&0.0);
        let of_cell = |(nodes, values): (&[u32], &[f64])| {
            values[nodes.len()] - nodes.iter().zip(values).map(known).sum::<f64>()
        };
        list.push(rows_of(row).map(of_cell).sum());
    };
    let matrix = CsrMatrix::build((count, count), || Accumulator::new(count), fill);
    (matrix, Jagged::build(count, || (), load).items)
}

/// `u` at the vertices of the Dirichlet faces, and zero at the others.
pub fn boundary_values(mesh: &Mesh, equation: &Equation) -> Vec<f64> {
    let mut values = vec![0.0; mesh.vertices.len()];
    let faces = (0..).zip(&equation.conditions);
    for (face, &condition) in faces.filter(|face| face.1.kind == Boundary::Dirichlet) {
        for vertex in mesh.boundary_vertices(face).into_iter().map(|vertex| vertex as usize) {
            values[vertex] = equation.data(condition, mesh.vertices[vertex], DVec3::ZERO);
        }
    }
    values
}

/// Adds the flux through the Neumann faces, by the rule whose points are their vertices.
pub fn add_fluxes(mesh: &Mesh, equation: &Equation, vertices: &Vertices, rhs: &mut [f64]) {
    for (&(cell, face), &condition) in mesh.boundary.iter().zip(&equation.conditions) {
        let (cell, face) = (&mesh.cells[cell as usize], face as usize);
        let (normal, area) = mesh.face_geometry(cell, face).1.normalize_and_length();
        let share = area / cell.face_vertices(face).count() as f64;
        for vertex in cell.face_vertices(face).map(|vertex| vertex as usize) {
            if let (Boundary::Neumann, Some(row)) = (condition.kind, vertices.numbers[vertex]) {
                rhs[row as usize] +=
                    share * equation.data(condition, mesh.vertices[vertex], normal);
            }
        }
    }
}

/// A quadrature rule that is exact for the product of two hat functions on an affine cell.
fn rule(shape: Shape) -> Rule {
    let (dimension, count) = (shape.dimension(), shape.vertex_count());
    // On a simplex, the rule has one point between the centre and each vertex.
    let reach = ((dimension + 2) as f64).sqrt().recip();
    let weight = 1.0 / (1..=count).product::<usize>() as f64;
    let towards = |vertex| (shape.centre().lerp(shape.vertex(vertex), reach), weight);
    let points = match shape.is_simplex() {
        true => (0..count).map(towards).collect(),
        false => quadrature(shape, dimension, 2),
    };
    points.into_iter().map(|(point, weight)| (weight, shape.hats(point).collect())).collect()
}
