//! The steps of the method on model problems whose meshes are known.

use std::collections::BTreeSet;

use super::*;
use crate::gallery::tests::assembled;
use crate::matrix::Jagged;
use crate::setup::analysis::Sample;
use crate::setup::tests::fine;
use crate::testing::assert_close;

/// Each shape in a nodal and a modal basis, with the name that the analysis must give it.
const CASES: [(&str, &str); 7] = [
    ("--shape tri --cells 12 --degree 1", "triangles in a nodal basis"),
    ("--shape tri --cells 10 --degree 3 --basis orthogonal", "triangles in a modal basis"),
    ("--shape quad --cells 14 --degree 2", "quadrilaterals in a nodal basis"),
    ("--shape quad --cells 14 --degree 2 --flux ldg", "quadrilaterals in a nodal basis"),
    ("--shape tet --cells 4 --degree 2", "tetrahedra in a nodal basis"),
    ("--shape tet --cells 4 --degree 2 --basis orthogonal", "tetrahedra in a modal basis"),
    ("--shape hex --cells 7 --degree 1", "hexahedra in a nodal basis"),
];

/// A model problem, its true vertices, and the level that the method makes of it.
struct Case {
    fine: Fine,
    discretisation: Discretisation,
    true_vertices: Vec<Vec<u32>>,
    hats: Matrix,
    operator: Matrix,
}

fn case(flags: &str, precision: Precision) -> Case {
    let (matrix, true_vertices) = assembled(&format!("poisson {flags}"));
    let fine = fine(&matrix, precision);
    let discretisation =
        Discretisation::of(&Sample::of(&matrix, &fine.scaling).unwrap(), None).unwrap();
    let mut method =
        Vertex { discretisation: Some(discretisation), sweeps: 4, splits_pinches: true };
    let Coarse { transfer, operator, .. } = method.coarsen(&fine).unwrap().unwrap();
    Case { fine, discretisation, true_vertices, hats: transfer.prolongation.widened(), operator }
}

/// The elements around each vertex. This describes a mesh whatever the numbers of its vertices.
fn stars<'a>(elements: impl Iterator<Item = &'a [u32]>) -> Vec<Vec<u32>> {
    let elements: Jagged<u32> = elements.map(<[u32]>::to_vec).collect();
    let count = elements.items.iter().max().unwrap() + 1;
    let mut stars = Vec::from_iter(elements.transposed(count as usize).iter().map(<[u32]>::to_vec));
    stars.sort();
    stars
}

#[test]
fn the_recovered_mesh_is_the_true_one() {
    for (flags, description) in CASES {
        let Case { discretisation, true_vertices, hats, .. } = case(flags, Precision::F32);
        assert_eq!(discretisation.to_string(), description, "{flags}");
        let expected = stars(true_vertices.iter().map(Vec::as_slice));
        assert!(stars(hats.pattern.blocks.iter()) == expected, "{flags}");
    }
}

/// A Dirichlet boundary pulls the sum down, by one layer of elements in each sweep. So these
/// problems have Neumann conditions all round.
#[test]
fn the_hats_add_up_to_the_constant() {
    for (flags, _) in CASES {
        let sides = ["left", "right", "bottom", "top", "back", "front"];
        let count = if flags.contains("tet") || flags.contains("hex") { 6 } else { 4 };
        let neumann: String =
            sides[..count].iter().map(|side| format!(" --neumann {side}")).collect();
        let Case { discretisation, hats, .. } = case(&format!("{flags}{neumann}"), Precision::F64);
        let constant: Vec<f64> = discretisation.layout.constant(0, &hats.pattern.rows);
        for (row, expected) in hats.to_dense().row_iter().zip(constant) {
            assert!((row.sum() - expected).abs() < 1e-10, "{flags}: {}", row.sum());
        }
    }
}

/// On a nodal element of degree 1, a true hat is one at its corner and zero at the others.
#[test]
fn each_hat_peaks_at_its_vertex() {
    for flags in ["--shape tri --cells 12", "--shape hex --cells 7"] {
        let Case { true_vertices, hats, .. } = case(flags, Precision::F64);
        let peak = |row: faer::RowRef<f64>| {
            row.iter().enumerate().max_by(|a, b| a.1.total_cmp(b.1)).unwrap().0
        };
        let dense = hats.to_dense();
        let pairs: BTreeSet<_> =
            true_vertices.iter().flatten().zip(dense.row_iter().map(peak)).collect();
        assert_eq!(pairs.len(), dense.ncols(), "{flags}");
    }
}

#[test]
fn the_coarse_operator_is_the_galerkin_product() {
    for (flags, _) in CASES {
        for (precision, tolerance) in [(Precision::F64, 1e-13), (Precision::F32, 1e-5)] {
            let Case { fine, hats, operator, .. } = case(flags, precision);
            let expected = Coarse::galerkin(&fine.operator, hats).unwrap().operator.to_dense();
            assert_close(operator.to_dense().as_ref(), expected.as_ref(), tolerance, flags);
        }
    }
}
