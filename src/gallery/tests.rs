//! The discretisations against theory. The boxes are small, so that coarse meshes already show the order.

use clap::Parser;

use super::*;
use crate::{Backend, Krylov};

#[derive(Parser)]
struct Line {
    #[command(flatten)]
    options: ModelOptions,
}

fn error(line: &str, mesh: Mesh) -> f64 {
    let options = Line::parse_from(format!("model {line}").split_whitespace()).options;
    let problem = Problem::on_mesh(&options, mesh, Threads::new(None).unwrap()).unwrap();
    // Block Jacobi is no smoother for the Baumann-Oden method, which therefore needs the long restart.
    let config = Config::new().backend(Backend::Cpu).krylov(Krylov::Gmres).restart(1000).tol(1e-11);
    let mut x = vec![0.0; problem.rhs.len()];
    let report = problem.solver(&config).unwrap().solve(&problem.rhs, &mut x).unwrap();
    assert!(report.converged, "{line}: {report}");
    problem.l2_error(&x).unwrap()
}

fn small_box(shape: Shape, count: usize) -> Mesh {
    Mesh::of_box(shape, count, (0.1, 0.3)).unwrap()
}

/// The L2 order is `p + 1`, but `p` for the nonsymmetric methods at an even degree.
fn check_orders(shape: Shape, counts: [usize; 2]) {
    for (model, symmetric) in [
        ("poisson --flux sipg", true),
        ("poisson --flux nipg --penalty 0.3", false),
        ("poisson --flux baumann-oden", false),
        ("poisson --flux ldg --dirichlet left", true),
        ("convection-diffusion --peclet inf", true),
        ("convection-diffusion --peclet 50 --flux sipg --neumann right", true),
    ] {
        for degree in if model.contains("baumann") { 2..=3 } else { 1..=3 } {
            let line = format!("{model} --degree {degree}");
            let [coarse, fine] = counts.map(|count| error(&line, small_box(shape, count)));
            let order = (coarse / fine).ln() / (counts[1] as f64 / counts[0] as f64).ln();
            let theory = f64::from(if symmetric || degree % 2 == 1 { degree + 1 } else { degree });
            println!("{shape:?} {line}: {order:.2}");
            assert!((theory - 0.3..theory + 0.8).contains(&order), "{line}: order {order}");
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
    check_orders(Shape::Hexahedron, [2, 4]);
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
        for degree in 1..=6 {
            let with = |basis| {
                error(
                    &format!("poisson --degree {degree} --space {space} --basis {basis}"),
                    small_box(shape, 1),
                )
            };
            let (nodal, orthogonal) = (with("nodal"), with("orthogonal"));
            assert!((nodal / orthogonal - 1.0).abs() < 1e-3, "{shape:?} {space} {degree}");
            assert!(nodal < 0.5 * previous, "{shape:?} {space} {degree}: {nodal} after {previous}");
            previous = nodal;
        }
    }
}
