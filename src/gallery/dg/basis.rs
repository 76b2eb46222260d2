//! Polynomial bases on the reference cells.

use faer::Mat;
use faer::linalg::solvers::DenseSolveCore;
use glam::DVec3;

use crate::gallery::dual::Dual;
use crate::gallery::mesh::Shape;
use crate::gallery::polynomials::{lobatto, orthogonal, quadrature};

/// The polynomials on quadrilaterals, hexahedra and prisms. Other shapes always take the total degree.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Polynomials {
    /// Up to the degree in each coordinate
    Tensor,
    /// Up to the degree in all coordinates together
    Total,
}

impl Polynomials {
    /// Those that a shape takes if these are asked for.
    pub(super) fn on(self, shape: Shape) -> Self {
        if shape == Shape::Pyramid { Self::Total } else { self }
    }
}

/// The basis of each element.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum BasisKind {
    /// Lagrange polynomials at Gauss-Lobatto points
    Nodal,
    /// Legendre or Dubiner polynomials
    Orthogonal,
}

/// The values of all basis functions at some points, and their derivatives along each axis of the
/// reference cell: a row for each point.
#[derive(Clone)]
pub struct Tabulation {
    pub values: Mat<f64>,
    pub derivatives: Vec<Mat<f64>>,
}

pub struct Basis {
    shape: Shape,
    /// The degree of each orthogonal polynomial along each axis.
    modes: Vec<[usize; 3]>,
    /// Each column expands one basis function in the orthogonal polynomials.
    coefficients: Mat<f64>,
}

impl Basis {
    pub fn new(shape: Shape, degree: usize, polynomials: Polynomials, kind: BasisKind) -> Self {
        let (mut modes, polynomials) = (shape.lattice(degree), polynomials.on(shape));
        modes.retain(|mode| {
            polynomials == Polynomials::Tensor || mode.iter().sum::<usize>() <= degree
        });
        let size = modes.len();
        let mut basis = Self { shape, modes, coefficients: Mat::identity(size, size) };
        basis.coefficients = match kind {
            BasisKind::Nodal => {
                basis.tabulate(&basis.nodes(degree, polynomials)).values.partial_piv_lu().inverse()
            }
            BasisKind::Orthogonal => {
                let rule = quadrature(shape, shape.dimension(), degree + 2);
                let (points, weights): (Vec<_>, Vec<_>) = rule.into_iter().unzip();
                let (values, volume) =
                    (basis.tabulate(&points).values, weights.iter().sum::<f64>());
                let mean_square = |j| {
                    values.col(j).iter().zip(&weights).map(|(v, w)| w * v * v).sum::<f64>() / volume
                };
                let scaling = |i, j| if i == j { mean_square(j).sqrt().recip() } else { 0.0 };
                Mat::from_fn(size, size, scaling)
            }
        };
        basis
    }

    pub fn size(&self) -> usize {
        self.modes.len()
    }

    pub fn tabulate(&self, points: &[DVec3]) -> Tabulation {
        let all: Vec<Dual> = points
            .iter()
            .flat_map(|&point| {
                self.modes.iter().map(move |mode| orthogonal(self.shape, mode, point))
            })
            .collect();
        let table = |part: &dyn Fn(Dual) -> f64| {
            Mat::from_fn(points.len(), self.size(), |point, mode| {
                part(all[point * self.size() + mode])
            }) * &self.coefficients
        };
        let derivatives =
            (0..self.shape.dimension()).map(|axis| table(&|dual| dual.gradient[axis]));
        Tabulation { values: table(&|dual| dual.value), derivatives: derivatives.collect() }
    }

    /// The interpolation points of the nodal basis, one for each mode.
    fn nodes(&self, degree: usize, polynomials: Polynomials) -> Vec<DVec3> {
        let mut line = lobatto(degree);
        if self.shape != Shape::cube(self.shape.dimension()) {
            // Barycentric coordinates come from the Lobatto points, so each edge has those points. A total
            // degree takes the nodes of the simplex, which lies within every shape.
            let on_simplex = |mode: [usize; 3]| {
                let point = DVec3::from_array(mode.map(|k| line[k]));
                point / (point.element_sum() + line[degree - mode.iter().sum::<usize>()])
            };
            let node = |&[i, j, k]: &[usize; 3]| match (self.shape, polynomials) {
                (Shape::Prism, Polynomials::Tensor) => on_simplex([i, j, 0]).with_z(line[k]),
                _ => on_simplex([i, j, k]),
            };
            return self.modes.iter().map(node).collect();
        }
        if polynomials == Polynomials::Total {
            // Any order is unisolvent. Leja's, each point far from the earlier, conditions well.
            for k in 1..degree {
                let distance =
                    |x: f64| line[..k].iter().map(|earlier| (x - earlier).abs()).product::<f64>();
                let best =
                    (k..=degree).max_by(|&a, &b| distance(line[a]).total_cmp(&distance(line[b])));
                line.swap(k, best.expect("there are points left"));
            }
        }
        self.modes.iter().map(|mode| DVec3::from_array(mode.map(|k| line[k]))).collect()
    }
}
