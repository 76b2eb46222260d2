//! Finite volumes with two-point fluxes for `-∇·(k∇u) + c u = f`, as reservoir simulators use them.
//! They converge only where the line between two centres is normal to the face, as on a box.

use super::equation::{Boundary, Equation};
use super::mesh::{Link, Mesh};
use crate::matrix::{CsrMatrix, Jagged, Row};

/// The matrix, with one unknown for each cell, and the right-hand side.
pub fn assemble(mesh: &Mesh, equation: &Equation) -> (CsrMatrix, Vec<f64>) {
    let coefficient =
        |values: &Option<Vec<f64>>, cell: usize| values.as_ref().map_or(0.0, |all| all[cell]);
    // Writes a cell's row, and returns its right-hand side.
    let balance = |cell: usize, entries: &mut Row| {
        let (centre, mut diagonal, mut rhs) = (mesh.centre(&mesh.cells[cell]), 0.0, 0.0);
        let mut volume = 0.0;
        for (face, link) in mesh.links[cell].iter().enumerate() {
            let (middle, area) = mesh.face_geometry(&mesh.cells[cell], face);
            volume += area.dot(middle - centre) / mesh.dimension() as f64;
            // The resistance between the centre of the cell `side` and this face.
            let resistance = |side: usize| {
                let way = middle - mesh.centre(&mesh.cells[side]);
                way.length_squared()
                    / (coefficient(&equation.diffusion, side) * area.dot(way).abs())
            };
            match *link {
                Link::Neighbour(other) => {
                    let conductance = (resistance(cell) + resistance(other as usize)).recip();
                    entries.push((other, -conductance));
                    diagonal += conductance;
                }
                Link::Boundary(number) => {
                    let condition = equation.conditions[number as usize];
                    let data = equation.data(condition, middle, area.normalize());
                    if condition.kind == Boundary::Neumann {
                        rhs += data * area.length();
                    } else {
                        diagonal += resistance(cell).recip();
                        rhs += data / resistance(cell);
                    }
                }
            }
        }
        entries.push((cell as u32, diagonal + volume * coefficient(&equation.absorption, cell)));
        entries.sort_unstable_by_key(|entry| entry.0);
        rhs + volume * (equation.source)(centre)
    };
    let count = mesh.cells.len();
    let matrix =
        CsrMatrix::build((count, count), || (), |(), cell, entries| _ = balance(cell, entries));
    let load = |row: &mut Row, cell, list: &mut Vec<f64>| {
        row.clear();
        list.push(balance(cell, row));
    };
    (matrix, Jagged::build(count, Row::new, load).items)
}
