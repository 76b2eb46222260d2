//! The broken polynomial space on a mesh, sampled at the quadrature points of cells and faces.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use super::basis::{Basis, BasisKind, Polynomials, Tabulation};
use crate::Result;
use crate::gallery::dual::Dual;
use crate::gallery::equation::{Condition, Equation};
use crate::gallery::mesh::{Cell, Link, Mesh, Shape};
use crate::gallery::polynomials::quadrature;
use crate::matrix::{CsrMatrix, Partition};
use crate::parallel;
use arrayvec::ArrayVec;
use faer::linalg::solvers::Solve;
use faer::{Mat, MatRef};
use glam::{DMat3, DVec3};

pub struct Space {
    pub mesh: Arc<Mesh>,
    pub degree: usize,
    /// The unknowns of each cell.
    pub partition: Arc<Partition>,
    /// The volume of each cell.
    pub volumes: Vec<f64>,
    polynomials: Polynomials,
    bases: HashMap<Shape, Basis>,
    /// For each shape, the rule of its interior (no corners) and of each face, by the order in
    /// which the face's corners are taken.
    rules: HashMap<(Shape, Corners), Rule>,
}

type Corners = ArrayVec<u8, 4>;

/// Points of a reference cell, with all that does not depend on the cell.
pub struct Rule {
    weights: Vec<f64>,
    /// On a face, its outward normal times its area for each unit of the weights.
    area: Option<DVec3>,
    hats: Vec<ArrayVec<Dual, 8>>,
    /// For each of the mesh's interpolations on this shape, the functions of its nodes at each point.
    curves: Vec<Vec<Vec<Dual>>>,
    basis: Tabulation,
}

/// The basis of one cell at the points of a rule.
pub struct Samples<'a> {
    pub points: Vec<DVec3>,
    /// The weights of the integral over the cell or its face.
    pub weights: Vec<f64>,
    /// On a face, the outward unit normals.
    pub normals: Vec<DVec3>,
    /// The derivative of the basis's coordinates by the physical ones.
    inverse_jacobians: Vec<DMat3>,
    basis: Cow<'a, Tabulation>,
}

impl Space {
    pub fn new(
        mesh: Arc<Mesh>,
        degree: usize,
        polynomials: Polynomials,
        kind: BasisKind,
    ) -> Result<Self> {
        Self::sampled_as(mesh, [degree; 2], polynomials, kind)
    }

    /// The space of one degree less, at the same quadrature points.
    pub fn lowered(&self, kind: BasisKind) -> Result<Self> {
        Self::sampled_as(self.mesh.clone(), [self.degree - 1, self.degree], self.polynomials, kind)
    }

    /// The space of one degree, at the quadrature points that suit another.
    fn sampled_as(
        mesh: Arc<Mesh>,
        [degree, integrated]: [usize; 2],
        polynomials: Polynomials,
        kind: BasisKind,
    ) -> Result<Self> {
        let mut bases = HashMap::new();
        let size = |&Cell { shape, .. }: &Cell| {
            bases
                .entry(shape)
                .or_insert_with(|| Basis::new(shape, degree, polynomials, kind))
                .size()
        };
        let sizes: Vec<usize> = mesh.cells.iter().map(size).collect();
        CsrMatrix::check_shape(sizes.iter().sum(), 1)?;
        let partition = Arc::new(Partition::from_sizes(sizes));
        let (volumes, rules) = (Vec::new(), HashMap::new());
        let mut space = Self { mesh, degree, partition, volumes, polynomials, bases, rules };

        let mut rules = HashMap::new();
        let mut add = |key: (Shape, Corners)| {
            rules.entry(key).or_insert_with_key(|(shape, corners)| {
                space.quadrature_rule(*shape, corners, integrated)
            });
        };
        for (number, (cell, links)) in
            space.mesh.cells.iter().zip(space.mesh.links.iter()).enumerate()
        {
            add((cell.shape, Corners::new()));
            for (face, link) in links.iter().enumerate() {
                add(space.seen_from(number, number, face));
                if let Link::Neighbour(other) = *link {
                    add(space.seen_from(other as usize, number, face));
                }
            }
        }
        space.rules = rules;
        let volume = |cell| space.interior(cell).weights.iter().sum();
        space.volumes = parallel::map(space.mesh.cells.len(), volume);
        Ok(space)
    }

    pub fn interior(&self, cell: usize) -> Samples<'_> {
        let cell = &self.mesh.cells[cell];
        self.sample(cell, &self.rules[&(cell.shape, Corners::new())])
    }

    pub fn face(&self, cell: usize, face: usize) -> Samples<'_> {
        self.trace(cell, cell, face)
    }

    /// The basis of cell `of` at the points of a face of `cell`, which it shares.
    pub fn trace(&self, of: usize, cell: usize, face: usize) -> Samples<'_> {
        self.sample(&self.mesh.cells[of], &self.rules[&self.seen_from(of, cell, face)])
    }

    /// A face of `cell`, by the numbers that its corners have in the cell `of`.
    fn seen_from(&self, of: usize, cell: usize, face: usize) -> (Shape, Corners) {
        let Cell { shape, vertices, .. } = &self.mesh.cells[of];
        if of == cell {
            return (*shape, shape.faces()[face].iter().copied().collect());
        }
        let local = |vertex| vertices.iter().position(|&other| other == vertex);
        let local = |vertex| local(vertex).expect("the cells share the face") as u8;
        (*shape, self.mesh.vertices_beyond(cell, face).into_iter().map(local).collect())
    }

    /// The coefficients of the hat function of each vertex of a cell, by columns. Where the space
    /// lacks one, as low total degrees do on cubes, they are those of its L2 projection.
    pub fn hats(&self, cell: usize) -> Mat<f64> {
        let (samples, cell) = (self.interior(cell), &self.mesh.cells[cell]);
        let hats = &self.rules[&(cell.shape, Corners::new())].hats;
        let hats = Mat::from_fn(hats.len(), cell.vertices.len(), |q, vertex| hats[q][vertex].value);
        let moments = |trial| samples.integrate(samples.values(), |_| 1.0, trial);
        moments(samples.values()).partial_piv_lu().solve(moments(hats.as_ref()))
    }

    /// A rule for sampling at points of the reference cell, each with its weight.
    pub fn rule(&self, shape: Shape, points: Vec<(DVec3, f64)>) -> Rule {
        let (points, weights): (Vec<_>, Vec<_>) = points.into_iter().unzip();
        let hats = points.iter().map(|&point| shape.hats(point).collect()).collect();
        let curves = self.mesh.interpolations.iter().map(|each| match each.shape == shape {
            true => points.iter().map(|&point| each.at(point)).collect(),
            false => Vec::new(),
        });
        Rule {
            weights,
            area: None,
            hats,
            curves: curves.collect(),
            basis: self.bases[&shape].tabulate(&points),
        }
    }

    pub fn sample<'a>(&self, cell: &Cell, rule: &'a Rule) -> Samples<'a> {
        let count = rule.weights.len();
        let mut samples = Samples {
            points: Vec::with_capacity(count),
            weights: Vec::with_capacity(count),
            normals: Vec::with_capacity(if rule.area.is_some() { count } else { 0 }),
            inverse_jacobians: Vec::with_capacity(count),
            basis: Cow::Borrowed(&rule.basis),
        };
        for (q, weight) in rule.weights.iter().enumerate() {
            let (point, jacobian) = match &cell.curve {
                None => self.mesh.map_by(cell, rule.hats[q].iter().copied()),
                Some(curve) => {
                    let functions = rule.curves[curve.interpolation][q].iter().copied();
                    self.mesh.interpolate(&curve.nodes, functions)
                }
            };
            let (inverse, mut measure) = (jacobian.inverse(), jacobian.determinant().abs());
            if let Some(area) = rule.area {
                // Nanson's formula. It points outward whichever way round the cell is.
                let (normal, stretch) = (inverse.transpose() * area).normalize_and_length();
                samples.normals.push(normal);
                measure *= stretch;
            }
            samples.points.push(point);
            samples.weights.push(weight * measure);
            samples.inverse_jacobians.push(inverse);
        }
        if self.polynomials.on(cell.shape) == Polynomials::Total && !cell.shape.is_simplex() {
            self.straighten(cell, &mut samples);
        }
        samples
    }

    /// Under a multilinear map, polynomials of a total degree are no longer polynomials, and lose
    /// their order. So on a distorted cell the basis follows the nearest affine map.
    fn straighten(&self, cell: &Cell, samples: &mut Samples) {
        /// A map whose Jacobian varies by less than this is affine but for round-off.
        const AFFINE: f64 = 1e-12;
        let (centre, jacobian) = self.mesh.map(cell, cell.shape.centre());
        let inverse = jacobian.inverse();
        let is_affine = |other: &DMat3| (*other * jacobian).abs_diff_eq(DMat3::IDENTITY, AFFINE);
        if !samples.inverse_jacobians.iter().all(is_affine) {
            let local = |point: &DVec3| cell.shape.centre() + inverse * (*point - centre);
            let points: Vec<_> = samples.points.iter().map(local).collect();
            samples.basis = Cow::Owned(self.bases[&cell.shape].tabulate(&points));
            samples.inverse_jacobians.fill(inverse);
        }
    }

    /// A rule exact for the product of two functions of this degree, with a point to spare for the data.
    fn quadrature_rule(&self, shape: Shape, corners: &[u8], degree: usize) -> Rule {
        let corner = |k: usize| corners.get(k).map(|&vertex| shape.vertex(vertex as usize));
        let (Some(origin), Some(next)) = (corner(0), corner(1)) else {
            return self.rule(shape, quadrature(shape, shape.dimension(), degree + 2));
        };
        let (u, v) = (next - origin, corner(2).map_or(DVec3::Z, |third| third - origin));
        let on_face = |(point, weight): (DVec3, f64)| (origin + point.x * u + point.y * v, weight);
        let area = u.cross(v) * u.cross(v).dot(origin - shape.centre()).signum();
        let face = if corners.len() == 3 { Shape::Triangle } else { Shape::Quadrilateral };
        let points =
            quadrature(face, shape.dimension() - 1, degree + 2).into_iter().map(on_face).collect();
        Rule { area: Some(area), ..self.rule(shape, points) }
    }
}

impl Samples<'_> {
    /// The values of the basis, with a row for each point and a column for each function.
    pub fn values(&self) -> MatRef<'_, f64> {
        self.basis.values.as_ref()
    }

    /// What a boundary condition prescribes at each point of a face.
    pub fn boundary_data(
        &self,
        equation: &Equation,
        condition: Condition,
    ) -> impl Fn(usize) -> f64 {
        move |q| equation.data(condition, self.points[q], self.normals[q])
    }

    /// The derivatives of the basis along a direction, which is given for each point.
    pub fn derivatives(&self, direction: impl Fn(usize) -> DVec3) -> Mat<f64> {
        let inverses = self.inverse_jacobians.iter().enumerate();
        let local: Vec<DVec3> = inverses.map(|(q, inverse)| *inverse * direction(q)).collect();
        let along = |q: usize, j| {
            let tables = self.basis.derivatives.iter().enumerate();
            tables.map(|(axis, table)| local[q][axis] * table[(q, j)]).sum()
        };
        Mat::from_fn(local.len(), self.basis.values.ncols(), along)
    }

    /// The function with these coefficients, at each point.
    pub fn evaluate<'s>(&'s self, coefficients: &'s [f64]) -> impl Iterator<Item = f64> + 's {
        let rows = self.values().row_iter();
        rows.map(move |row| row.iter().zip(coefficients).map(|(a, b)| a * b).sum())
    }

    /// `∫ factor test_i trial_j`, with the factor given for each point.
    pub fn integrate(
        &self,
        test: MatRef<f64>,
        factor: impl Fn(usize) -> f64,
        trial: MatRef<f64>,
    ) -> Mat<f64> {
        let weights: Vec<f64> =
            self.weights.iter().enumerate().map(|(q, weight)| weight * factor(q)).collect();
        test.transpose()
            * Mat::from_fn(trial.nrows(), trial.ncols(), |q, j| weights[q] * trial[(q, j)])
    }

    /// `∫ factor test_i`, as one column.
    pub fn load(&self, test: MatRef<f64>, factor: impl Fn(usize) -> f64) -> Mat<f64> {
        test.transpose() * Mat::from_fn(self.weights.len(), 1, |q, _| self.weights[q] * factor(q))
    }
}
