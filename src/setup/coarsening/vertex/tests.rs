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

/// The functions are exact, of some degree, or with `None` the approximate hats.
fn case(flags: &str, precision: Precision, degree: Option<usize>) -> Case {
    let (matrix, true_vertices) = assembled(&format!("poisson {flags}"));
    let fine = fine(&matrix, precision);
    let sample = Sample::of(&matrix, &fine.scaling, Sample::sizes(&matrix)[1]).unwrap();
    let mut discretisation = Discretisation::of(&sample, None, None).unwrap();
    assert!(discretisation.basis.is_some() || flags.contains("ldg"), "{flags}");
    discretisation.basis = discretisation.basis.filter(|_| degree.is_some());
    let degree = degree.unwrap_or(1);
    let mut method =
        Vertex { discretisation: Some(discretisation), degree, sweeps: 4, splits_pinches: true };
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
    for ((flags, description), degree) in
        CASES.iter().flat_map(|case| [(*case, None), (*case, Some(1))])
    {
        let Case { discretisation, true_vertices, hats, .. } = case(flags, Precision::F32, degree);
        assert_eq!(discretisation.to_string(), description, "{flags}");
        let expected = stars(true_vertices.iter().map(Vec::as_slice));
        assert!(stars(hats.pattern.blocks.iter()) == expected, "{flags}");
    }
}

/// A Dirichlet boundary pulls approximate hats down, by one layer of elements in each sweep. So
/// these problems have only one such side, and the elements near it are left out.
#[test]
fn the_hats_add_up_to_the_constant() {
    for ((flags, _), degree) in CASES.iter().flat_map(|case| [(*case, None), (*case, Some(1))]) {
        let sides = ["right", "bottom", "top", "back", "front"];
        let count = if flags.contains("tet") || flags.contains("hex") { 5 } else { 3 };
        let neumann: String =
            sides[..count].iter().map(|side| format!(" --neumann {side}")).collect();
        let Case { discretisation, hats, .. } =
            case(&format!("{flags}{neumann}"), Precision::F64, degree);
        let constant: Vec<f64> = discretisation.layout.constant(0, &hats.pattern.rows);
        let dense = hats.to_dense();
        let right = dense.row_iter().zip(constant).filter(|(row, c)| (row.sum() - c).abs() < 1e-10);
        let least = if discretisation.basis.is_some() { hats.rows() } else { hats.rows() / 4 };
        assert!(right.count() >= least, "{flags}");
    }
}

/// No penalty acts on a continuous function that vanishes on the boundary.
#[test]
fn exact_functions_have_no_jumps() {
    let inner = [("--shape tri --cells 10", 19 * 19), ("--shape quad --cells 14", 27 * 27)];
    let inner =
        inner.into_iter().chain([("--shape tet --cells 4", 343), ("--shape hex --cells 5", 729)]);
    for ((mesh, count), basis) in inner.flat_map(|mesh| [(mesh, "nodal"), (mesh, "orthogonal")]) {
        let [low, high] = [3, 300].map(|penalty| {
            let flags = format!("{mesh} --degree 3 --basis {basis} --penalty {penalty}");
            case(&flags, Precision::F64, Some(2)).operator.to_csr().diagonal()
        });
        let same = low.iter().zip(high).filter(|&(low, high)| (high / low - 1.0).abs() < 1e-8);
        assert_eq!(same.count(), count, "{mesh} {basis}");
    }
}

/// On a nodal element of degree 1, a true hat is one at its corner and zero at the others.
#[test]
fn each_hat_peaks_at_its_vertex() {
    for flags in ["--shape tri --cells 12", "--shape hex --cells 7"] {
        let Case { true_vertices, hats, .. } = case(flags, Precision::F64, None);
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
        for (precision, degree) in [(Precision::F32, None), (Precision::F64, Some(2))] {
            let Case { fine, hats, operator, .. } = case(flags, precision, degree);
            let expected = Coarse::galerkin(&fine.operator, hats).unwrap().operator.to_dense();
            assert_close(operator.to_dense().as_ref(), expected.as_ref(), 1e-12, flags);
        }
    }
}
