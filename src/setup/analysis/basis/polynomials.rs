//! The polynomial bases that DG codes use on a simplex, and how each writes a polynomial of degree
//! at most two. An interval is the simplex of one dimension.

use faer::Mat;
use faer::linalg::solvers::DenseSolveCore;

/// A basis, up to the numbering of the vertices and one common factor.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Family {
    /// Lagrange polynomials in lexicographic order. The barycentric coordinates of a node are
    /// proportional to these nodes of an interval.
    Nodal(Nodes),
    /// Bernstein polynomials in lexicographic order.
    Bernstein,
    /// The orthogonal polynomials of Dubiner, which on an interval are Legendre's.
    Modal { order: Order, is_orthonormal: bool },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Nodes {
    Lobatto,
    Gauss,
    Equispaced,
}

/// How the modes are numbered. A mode has a degree in each collapsed coordinate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Order {
    /// Whether modes of a lower total degree come first.
    pub is_graded: bool,
    /// Whether the degree in the first coordinate changes fastest, and not slowest.
    pub is_reversed: bool,
}

/// Newton's method finds a node of Gauss or Lobatto from that of Chebyshev in so many steps.
const NEWTON_STEPS: usize = 8;

impl Family {
    /// The coefficients of the product of up to two barycentric coordinates, named by `factors`, on
    /// a simplex of this dimension. There must be no more factors than the `degree`.
    pub fn monomial(self, dimension: usize, degree: usize, factors: &[usize]) -> Vec<f64> {
        let (points, p) = (lattice(dimension, degree), degree as f64);
        match self {
            Self::Nodal(nodes) => {
                let nodes = nodes.of_degree(degree);
                let value = |point: &Vec<usize>| {
                    let whole: f64 = point.iter().map(|&k| nodes[k]).sum();
                    factors.iter().map(|&vertex| nodes[point[vertex]] / whole).product::<f64>()
                };
                points.iter().map(value).collect()
            }
            Self::Bernstein => {
                let blossom = |point: &Vec<usize>| match *factors {
                    [a] => point[a] as f64 / p,
                    [a, b] => {
                        point[a] as f64 * (point[b] as f64 - f64::from(a == b)) / (p * (p - 1.0))
                    }
                    _ => 1.0,
                };
                points.iter().map(blossom).collect()
            }
            Self::Modal { order, is_orthonormal } => {
                // The modes up to the degree of the monomial interpolate it exactly.
                let (modes, low) = (order.modes(&points), factors.len().max(1));
                let used = Vec::from_iter(
                    (0..modes.len()).filter(|&k| modes[k].iter().sum::<usize>() <= low),
                );
                let scaled = |point: &Vec<usize>| {
                    Vec::from_iter(point.iter().map(|&k| k as f64 / low as f64))
                };
                let at = Vec::from_iter(lattice(dimension, low).iter().map(scaled));
                let values = Mat::from_fn(at.len(), used.len(), |i, k| {
                    dubiner(&modes[used[k]], &at[i], is_orthonormal)
                });
                let wanted = Mat::from_fn(at.len(), 1, |i, _| {
                    factors.iter().map(|&vertex| at[i][vertex]).product::<f64>()
                });
                let (found, mut coefficients) =
                    (values.partial_piv_lu().inverse() * wanted, vec![0.0; modes.len()]);
                used.iter()
                    .zip(found.col(0).iter())
                    .for_each(|(&k, &value)| coefficients[k] = value);
                coefficients
            }
        }
    }
}

/// The barycentric multi-indices of this degree. The index of vertex 1 changes fastest.
fn lattice(dimension: usize, degree: usize) -> Vec<Vec<usize>> {
    if dimension == 0 {
        return vec![vec![degree]];
    }
    let layer = |last| {
        lattice(dimension - 1, degree - last)
            .into_iter()
            .map(move |rest| [rest, vec![last]].concat())
    };
    (0..=degree).flat_map(layer).collect()
}

impl Order {
    fn modes(self, lattice: &[Vec<usize>]) -> Vec<Vec<usize>> {
        let mut modes = Vec::from_iter(lattice.iter().map(|point| point[1..].to_vec()));
        if !self.is_reversed {
            modes.iter_mut().for_each(|mode| mode.reverse());
        }
        if self.is_graded {
            modes.sort_by_key(|mode| mode.iter().sum::<usize>());
        }
        modes
    }
}

/// A product of Jacobi polynomials, one in each collapsed coordinate, at a barycentric `point`.
fn dubiner(mode: &[usize], point: &[f64], is_orthonormal: bool) -> f64 {
    let binomial =
        |n: usize, k: usize| (0..k).map(|i| (n - i) as f64 / (i + 1) as f64).product::<f64>();
    let (mut value, mut before) = (1.0, 0);
    for (axis, &n) in mode.iter().enumerate() {
        let (weight, behind, ahead) =
            (2 * before + axis, -point[..=axis].iter().sum::<f64>(), point[axis + 1]);
        let term = |k: usize| {
            binomial(n + weight, n - k)
                * binomial(n, k)
                * behind.powi(k as i32)
                * ahead.powi((n - k) as i32)
        };
        value *= (0..=n).map(term).sum::<f64>();
        before += n;
        if is_orthonormal {
            value *= ((2 * before + axis + 1) as f64 / (axis + 1) as f64).sqrt();
        }
    }
    value
}

impl Nodes {
    /// The `degree + 1` nodes in `[0, 1]`, ascending.
    fn of_degree(self, degree: usize) -> Vec<f64> {
        // Legendre's polynomials of the degrees n and n - 1.
        let legendre = |n: usize, x: f64| {
            let next = |(now, before), k: usize| {
                (((2 * k + 1) as f64 * x * now - k as f64 * before) / (k + 1) as f64, now)
            };
            (0..n).fold((1.0, 0.0), next)
        };
        let (p, count) = (degree as f64, degree as f64 + 1.0);
        let node = |k: f64| {
            let (angle, step): (f64, &dyn Fn(f64) -> f64) = match self {
                Self::Equispaced => return k / p,
                Self::Lobatto => (k / p, &|x| {
                    let (now, before) = legendre(degree, x);
                    (x * now - before) / (count * now)
                }),
                Self::Gauss => ((k + 0.75) / (count + 0.5), &|x| {
                    let (now, before) = legendre(degree + 1, x);
                    now * (x * x - 1.0) / (count * (x * now - before))
                }),
            };
            let root =
                (0..NEWTON_STEPS).fold(-(std::f64::consts::PI * angle).cos(), |x, _| x - step(x));
            (root + 1.0) / 2.0
        };
        (0..=degree).map(|k| node(k as f64)).collect()
    }
}

#[test]
fn nodes_and_modes_are_those_of_the_textbooks() {
    let close = |found: &[f64], expected: &[f64]| {
        found.len() == expected.len()
            && found.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-14)
    };
    let (gauss, lobatto) = (0.6f64.sqrt() / 2.0, 0.2f64.sqrt() / 2.0);
    assert!(close(&Nodes::Gauss.of_degree(2), &[0.5 - gauss, 0.5, 0.5 + gauss]));
    assert!(close(&Nodes::Lobatto.of_degree(3), &[0.0, 0.5 - lobatto, 0.5 + lobatto, 1.0]));
    assert!(close(&Family::Bernstein.monomial(1, 3, &[1, 1]), &[0.0, 0.0, 1.0 / 3.0, 1.0]));

    let order = Order { is_graded: true, is_reversed: true };
    let legendre = Family::Modal { order, is_orthonormal: false };
    assert!(close(&legendre.monomial(1, 3, &[0, 1]), &[1.0 / 6.0, 0.0, -1.0 / 6.0, 0.0]));
    // By Parseval's identity, the squares add up to the mean of λ₀²λ₃² over the tetrahedron.
    let bubble = Family::Modal { order, is_orthonormal: true }.monomial(3, 4, &[0, 3]);
    assert!(close(&[bubble.iter().map(|x| x * x).sum()], &[1.0 / 210.0]));
}
