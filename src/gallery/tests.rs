//! The discretisations against theory. The boxes are small, so that coarse meshes show the order.

use clap::Parser;

use super::mesh::{Mesh, Shape};
use super::*;
use crate::{Backend, Smoother};

#[derive(Parser)]
struct Line {
    #[command(flatten)]
    options: ModelOptions,
}

fn options(line: &str) -> ModelOptions {
    Line::parse_from(format!("model {line}").split_whitespace()).options
}

/// The matrix of a `dgmg model` command line, and the true vertices of each of its elements.
pub fn assembled(line: &str) -> (Matrix, Vec<Vec<u32>>) {
    let Problem { matrix, domain, .. } = Problem::new(&options(line), &Config::new()).unwrap();
    (matrix, domain.mesh.cells.iter().map(|cell| cell.vertices.to_vec()).collect())
}

fn error(line: &str, mesh: Mesh) -> f64 {
    let domain = Domain { mesh: mesh.into(), coarser: Vec::new() };
    let problem = Problem::on(domain, &options(line), Threads::new(None).unwrap()).unwrap();
    // Block Jacobi is no smoother for the Baumann-Oden method.
    let config = Config::new().backend(Backend::Cpu).tol(1e-11).smoother(Smoother::Schwarz);
    let config = config.method(Method::Aggregation).max_levels(1).coarsest_sweeps(1);
    let has_fields = matches!(problem.unknowns, Unknowns::Fields(_));
    let config = if has_fields { Config::new().backend(Backend::Cpu).tol(1e-11) } else { config };
    let mut x = vec![0.0; problem.rhs.len()];
    let driver = MpiDriver::default();
    let report =
        problem.solver(&driver, &config, None).unwrap().solver.solve(&problem.rhs, &mut x).unwrap();
    assert!(report.converged, "{line}: {report}");
    problem.l2_error(&x).unwrap().unwrap()
}

fn small_box(shape: Shape, count: usize) -> Mesh {
    Mesh::of_box(shape, count, |_, plane| 0.1 + 0.2 * plane as f64 / count as f64).unwrap()
}

/// The L2 order is `p + 1`, but may be `p` for the nonsymmetric methods at an even degree.
fn check_orders(shape: Shape, counts: [usize; 2]) {
    for (model, symmetric) in [
        ("poisson --flux sipg", true),
        ("poisson --flux nipg --penalty 0.3", false),
        ("poisson --flux baumann-oden", false),
        ("poisson --flux ldg --dirichlet left", true),
        ("convection-diffusion --peclet inf", true),
        ("convection-diffusion --peclet 5 --flow vortex", true),
        ("convection-diffusion --peclet 50 --flux sipg --neumann right", true),
    ] {
        for degree in if model.contains("baumann") { 2..=3 } else { 1..=3 } {
            let line = format!("{model} --degree {degree}");
            // Degree 1 reaches its order last, and costs least.
            let counts = counts.map(|count| if degree == 1 { 2 * count } else { count });
            let [coarse, fine] = counts.map(|count| error(&line, small_box(shape, count)));
            let order = (coarse / fine).ln() / (counts[1] as f64 / counts[0] as f64).ln();
            let theory = f64::from(if symmetric || degree % 2 == 1 { degree + 1 } else { degree });
            let allowed = theory - 0.3..f64::from(degree) + 1.8;
            assert!(allowed.contains(&order), "{line}: order {order}");
        }
    }
}

#[test]
fn orders_on_triangles() {
    check_orders(Shape::Triangle, [4, 8]);
}

#[test]
fn orders_on_quadrilaterals() {
    check_orders(Shape::Quadrilateral, [4, 8]);
}

#[test]
fn orders_on_tetrahedra() {
    check_orders(Shape::Tetrahedron, [2, 3]);
}

#[test]
fn orders_on_hexahedra() {
    check_orders(Shape::Hexahedron, [3, 5]);
}

#[test]
fn orders_of_the_systems() {
    for (shape, counts) in
        [(Shape::Triangle, [4, 8]), (Shape::Quadrilateral, [4, 8]), (Shape::Tetrahedron, [2, 3])]
    {
        // Upwinding is sure only of half an order less.
        for (line, theory) in [("euler --degree 2 --flow wave", 2.5), ("stokes", 3.0)] {
            let [coarse, fine] = counts.map(|count| error(line, small_box(shape, count)));
            let order = (coarse / fine).ln() / (counts[1] as f64 / counts[0] as f64).ln();
            assert!((theory - 0.3..4.5).contains(&order), "{line} on {shape:?}: order {order}");
        }
    }
}

#[test]
fn orders_on_unstructured_mixed_meshes() {
    for line in
        ["poisson --space tensor", "poisson --space total", "poisson --space total --flux ldg"]
    {
        let [(coarse, few), (fine, many)] = ["0.1", "0.05"].map(|size| {
            let mesh =
                Mesh::read(format!("tests/data/meshes/no-groups-{size}.msh").as_ref()).unwrap();
            assert!(mesh.cells.iter().any(|cell| cell.shape != mesh.cells[0].shape));
            let count = mesh.cells.len() as f64;
            (error(&format!("{line} --degree 2"), mesh), count)
        });
        let order = (coarse / fine).ln() / (many / few).sqrt().ln();
        assert!(order > 2.7, "{line}: order {order}");
    }
}

#[test]
fn both_bases_span_one_space_that_improves_with_each_degree() {
    for (shape, space) in [
        (Shape::Triangle, "total"),
        (Shape::Quadrilateral, "tensor"),
        (Shape::Quadrilateral, "total"),
        (Shape::Tetrahedron, "total"),
        (Shape::Hexahedron, "tensor"),
        (Shape::Hexahedron, "total"),
    ] {
        let mut previous = f64::INFINITY;
        for degree in 1..=8 {
            let with = |basis| {
                error(
                    &format!("poisson --degree {degree} --space {space} --basis {basis}"),
                    small_box(shape, 1),
                )
            };
            let (nodal, orthogonal) = (with("nodal"), with("orthogonal"));
            assert!((nodal / orthogonal - 1.0).abs() < 1e-3, "{shape:?} {space} {degree}");
            assert!(nodal < 0.7 * previous, "{shape:?} {space} {degree}: {nodal} after {previous}");
            previous = nodal;
        }
    }
}

#[test]
fn orders_of_continuous_elements_and_finite_volumes() {
    let continuous = [Shape::Triangle, Shape::Quadrilateral, Shape::Tetrahedron, Shape::Hexahedron];
    let continuous = continuous.map(|shape| (shape, "continuous", 2.0));
    let volumes =
        [Shape::Quadrilateral, Shape::Hexahedron].map(|shape| (shape, "finite-volume", 1.0));
    for (shape, scheme, theory) in continuous.into_iter().chain(volumes) {
        let line = format!("poisson --scheme {scheme} --neumann right");
        let [coarse, fine] = [6, 12].map(|count| error(&line, small_box(shape, count)));
        assert!(
            ((coarse / fine).log2() - theory).abs() < 0.15,
            "{shape:?} {scheme}: {coarse} {fine}"
        );
    }
}

#[test]
fn rediscretised_operators_are_the_galerkin_ones_on_flat_meshes_alone() {
    for (line, flat) in [
        ("lognormal --scheme continuous --mesh tests/data/meshes/triangles.msh --refine 3", true),
        (
            "lognormal --scheme continuous --mesh tests/data/meshes/tetrahedra-4.1.msh --refine 2",
            true,
        ),
        ("stretched-cube --shape tet --cells 3 --reaction 0.01 --refine 2", true),
        ("slotted-sphere --refine 1 --neumann curved", false),
    ] {
        let problem = Problem::new(&options(line), &Config::new()).unwrap();
        let (levels, mut fine) = (problem.geometric_levels(), problem.matrix.to_csr());
        assert_eq!(levels.len(), problem.domain.coarser.len());
        for GivenLevel { prolongation, operator } in levels {
            let galerkin = prolongation.transposed().multiply(&fine).multiply(&prolongation);
            fine = operator.unwrap();
            let (difference, diagonal) = (fine.plus(-1.0, &galerkin), fine.diagonal());
            let off = difference.filtered(|row, _, value| value.abs() > 1e-12 * diagonal[row]);
            assert_eq!(off.nonzeros() == 0, flat, "{line}");
        }
    }
}

/// Straight edges miss a share of the volume that falls with the square of their length.
#[test]
fn refinement_follows_the_curved_boundary() {
    use std::f64::consts::PI;

    // The slot takes half of the slab |x| < 0.2.
    let ball = 4.0 / 3.0 * PI - PI * (0.2 - 0.008 / 3.0);
    for (model, exact) in [("disc", 0.75 * PI), ("slotted-sphere", ball)] {
        let [coarse, fine] = [0, 1].map(|count| {
            let domain = Domain::new(&options(&format!("{model} --refine {count}")), None).unwrap();
            let space = Space::new(domain.mesh, 1, Polynomials::Total, BasisKind::Nodal).unwrap();
            exact - space.volumes.iter().sum::<f64>()
        });
        assert!((3.9..4.1).contains(&(coarse / fine)), "{model}: {coarse} {fine}");
    }
}

#[test]
fn refined_tetrahedra_keep_their_shape() {
    let worst = |count: usize| {
        let line = format!("poisson --mesh tests/data/meshes/tetrahedra-4.1.msh --refine {count}");
        let mesh = Domain::new(&options(&line), None).unwrap().mesh;
        let aspect = |cell: &mesh::Cell| {
            let at = |k: usize| mesh.vertices[cell.vertices[k] as usize];
            let squares: f64 = (0..16).map(|k| at(k / 4).distance_squared(at(k % 4))).sum();
            squares / mesh.map(cell, at(0)).1.determinant().abs().powf(2.0 / 3.0)
        };
        mesh.cells.iter().map(aspect).fold(0.0, f64::max)
    };
    assert!(worst(3) <= worst(1) * (1.0 + 1e-9));
}
