//! Curved cells, whose map from the reference cell interpolates more nodes than their vertices.

use faer::Mat;
use faer::linalg::solvers::DenseSolveCore;
use glam::DVec3;

use super::Shape;
use crate::gallery::dual::Dual;
use crate::gallery::polynomials::orthogonal;

/// The nodes of a curved cell.
#[derive(Clone)]
pub struct Curve {
    /// A position in [`Mesh::interpolations`](super::Mesh::interpolations).
    pub interpolation: usize,
    /// Positions in the mesh's vertices.
    pub nodes: Vec<u32>,
}

/// The Lagrange functions of one type of curved cell.
pub struct Interpolation {
    pub shape: Shape,
    terms: Vec<Term>,
    /// Each column expands the function of one node in the terms.
    coefficients: Mat<f64>,
}

enum Term {
    /// The orthogonal polynomial with these degrees. On a pyramid, it is the rational function of Bergot,
    /// Cohen and Duruflé.
    Mode([usize; 3]),
    Hat(usize),
    /// A function that vanishes on all edges but the one between two vertices, where it has this degree.
    Edge([usize; 2], usize),
}

impl Interpolation {
    /// The `nodes` are points of the lattice of this `order`: all, or only those on the edges.
    pub fn new(shape: Shape, order: usize, nodes: &[[usize; 3]]) -> Self {
        let scaled = |node: &[usize; 3]| DVec3::from_array(node.map(|k| k as f64 / order as f64));
        let points: Vec<DVec3> = nodes.iter().map(scaled).collect();
        let mut terms: Vec<Term> = shape.lattice(order).into_iter().map(Term::Mode).collect();
        if nodes.len() < terms.len() {
            let on_edge = |&point: &DVec3| {
                let near = shape.hats(point).enumerate().filter(|(_, hat)| hat.value > 1e-6);
                match Vec::from_iter(near)[..] {
                    [(a, _), (b, hat)] => {
                        Term::Edge([a, b], 1 + (hat.value * order as f64).round() as usize)
                    }
                    ref one => Term::Hat(one[0].0),
                }
            };
            terms = points.iter().map(on_edge).collect();
        }
        let mut all = Self { shape, terms, coefficients: Mat::new() };
        let rows: Vec<_> = points.iter().map(|&point| all.terms_at(point)).collect();
        let vandermonde = Mat::from_fn(rows.len(), rows.len(), |node, term| rows[node][term].value);
        all.coefficients = vandermonde.partial_piv_lu().inverse();
        all
    }

    /// The function of each node at a point.
    pub fn at(&self, point: DVec3) -> Vec<Dual> {
        let terms = self.terms_at(point);
        let of_node = |node| {
            let weights = terms.iter().zip(self.coefficients.col(node).iter());
            weights.map(|(&term, &weight)| term * weight).sum()
        };
        (0..terms.len()).map(of_node).collect()
    }

    fn terms_at(&self, point: DVec3) -> Vec<Dual> {
        let (shape, point) = (self.shape, self.shape.inside(point));
        let hats: Vec<Dual> = shape.hats(point).collect();
        let power =
            |base: Dual, exponent: usize| (0..exponent).fold(Dual::ONE, |all, _| all * base);
        let value = |term: &Term| match *term {
            Term::Mode(mode) if shape == Shape::Pyramid => {
                let side = Dual::ONE - Dual::coordinates(point)[2];
                orthogonal(shape, &mode, point) * power(side.recip(), mode[0].min(mode[1]))
            }
            Term::Mode(mode) => orthogonal(shape, &mode, point),
            Term::Hat(vertex) => hats[vertex],
            Term::Edge([a, b], degree) => {
                // Dividing by the edge's share of all that are parallel keeps the term linear across them.
                let (step, all) = (shape.vertex(b) - shape.vertex(a), || 0..hats.len());
                let is_parallel = |&one: &usize| {
                    let mut steps = all().map(|other| shape.vertex(other) - shape.vertex(one));
                    steps.any(|other| other == step || other == -step)
                };
                let parallel: Dual = all().filter(is_parallel).map(|vertex| hats[vertex]).sum();
                let scale = parallel * (hats[a] + hats[b]).recip();
                hats[a] * hats[b] * scale * power((hats[b] - hats[a]) * scale, degree - 2)
            }
        };
        self.terms.iter().map(value).collect()
    }
}
