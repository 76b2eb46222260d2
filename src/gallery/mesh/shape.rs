//! The reference cells: the unit simplex and the unit cube, in two and three dimensions.

use glam::DVec3;

use crate::gallery::dual::Dual;

/// The shape of a cell. Bit `a` of the number of a cube's vertex is its coordinate `a`, and the
/// vertices of each face stand in that order too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, clap::ValueEnum)]
pub enum Shape {
    /// Triangles
    #[value(name = "tri")]
    Triangle,
    /// Quadrilaterals
    #[value(name = "quad")]
    Quadrilateral,
    /// Tetrahedra
    #[value(name = "tet")]
    Tetrahedron,
    /// Hexahedra
    #[value(name = "hex")]
    Hexahedron,
}

impl Shape {
    pub(crate) fn cube(dimension: usize) -> Self {
        if dimension == 2 { Self::Quadrilateral } else { Self::Hexahedron }
    }

    pub(crate) fn dimension(self) -> usize {
        match self {
            Self::Triangle | Self::Quadrilateral => 2,
            Self::Tetrahedron | Self::Hexahedron => 3,
        }
    }

    pub(crate) fn is_simplex(self) -> bool {
        matches!(self, Self::Triangle | Self::Tetrahedron)
    }

    pub(crate) fn vertex_count(self) -> usize {
        if self.is_simplex() { self.dimension() + 1 } else { 1 << self.dimension() }
    }

    pub(crate) fn vertex(self, number: usize) -> DVec3 {
        let bits = if self.is_simplex() { (1 << number) >> 1 } else { number };
        DVec3::from_array([0, 1, 2].map(|axis| (bits >> axis & 1) as f64))
    }

    pub(crate) fn centre(self) -> DVec3 {
        (0..self.vertex_count()).map(|number| self.vertex(number)).sum::<DVec3>()
            / self.vertex_count() as f64
    }

    /// The vertices of each face.
    pub(crate) fn faces(self) -> &'static [&'static [u8]] {
        match self {
            Self::Triangle => &[&[1, 2], &[0, 2], &[0, 1]],
            Self::Quadrilateral => &[&[0, 2], &[1, 3], &[0, 1], &[2, 3]],
            Self::Tetrahedron => &[&[1, 2, 3], &[0, 2, 3], &[0, 1, 3], &[0, 1, 2]],
            Self::Hexahedron => &[
                &[0, 2, 4, 6],
                &[1, 3, 5, 7],
                &[0, 1, 4, 5],
                &[2, 3, 6, 7],
                &[0, 1, 2, 3],
                &[4, 5, 6, 7],
            ],
        }
    }

    /// The hat function of each vertex at a point. It is linear or multilinear, one at that vertex
    /// and zero at the others.
    pub(crate) fn hats(self, point: DVec3) -> impl Iterator<Item = Dual> {
        let (x, axes) = (Dual::coordinates(point), move || 0..self.dimension());
        (0..self.vertex_count()).map(move |vertex| match vertex {
            0 if self.is_simplex() => axes().fold(Dual::ONE, |rest, axis| rest - x[axis]),
            _ if self.is_simplex() => x[vertex - 1],
            _ => axes().fold(Dual::ONE, |product, axis| match vertex >> axis & 1 {
                0 => product * (Dual::ONE - x[axis]),
                _ => product * x[axis],
            }),
        })
    }

    /// The points with whole coordinates in the shape scaled by `size`, the first axis fastest.
    pub(crate) fn lattice(self, size: usize) -> Vec<[usize; 3]> {
        let depth = if self.dimension() == 3 { size } else { 0 };
        let rows = (0..=depth).flat_map(|k| (0..=size).map(move |j| (j, k)));
        let points = rows.flat_map(|(j, k)| (0..=size).map(move |i| [i, j, k]));
        points.filter(|point| !self.is_simplex() || point.iter().sum::<usize>() <= size).collect()
    }

    /// The cells of this shape that fill a cube of `size` a side, each by its vertices. Simplices
    /// follow Kuhn: a path along the axes, in each order, from one corner to the opposite one.
    pub(crate) fn tiling(self, size: usize) -> impl Iterator<Item = Vec<[usize; 3]>> {
        let paths: &[&[usize]] = match self {
            Self::Triangle => &[&[0, 1, 3], &[0, 2, 3]],
            Self::Tetrahedron => &[
                &[0, 1, 3, 7],
                &[0, 1, 5, 7],
                &[0, 2, 3, 7],
                &[0, 2, 6, 7],
                &[0, 4, 5, 7],
                &[0, 4, 6, 7],
            ],
            Self::Quadrilateral => &[&[0, 1, 2, 3]],
            Self::Hexahedron => &[&[0, 1, 2, 3, 4, 5, 6, 7]],
        };
        Self::cube(self.dimension()).lattice(size - 1).into_iter().flat_map(move |corner| {
            let vertex =
                move |&bits: &usize| [0, 1, 2].map(|axis| corner[axis] + (bits >> axis & 1));
            paths.iter().map(move |path| path.iter().map(vertex).collect())
        })
    }
}
