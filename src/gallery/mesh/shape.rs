//! The reference cells: the unit simplex and the unit cube in two and three dimensions, the prism over the
//! triangle, and the pyramid whose apex is above the origin.

use glam::DVec3;

use crate::gallery::dual::Dual;

/// The shape of a cell. Bit `a` of the number of a cube's vertex is its coordinate `a`, and the
/// vertices of each square stand in that order too.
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
    /// Prisms over triangles
    Prism,
    #[value(skip)]
    Pyramid,
}

impl Shape {
    pub(crate) fn cube(dimension: usize) -> Self {
        if dimension == 2 { Self::Quadrilateral } else { Self::Hexahedron }
    }

    pub(crate) fn dimension(self) -> usize {
        match self {
            Self::Triangle | Self::Quadrilateral => 2,
            _ => 3,
        }
    }

    pub(crate) fn is_simplex(self) -> bool {
        matches!(self, Self::Triangle | Self::Tetrahedron)
    }

    /// Whether the cell narrows along the axis `lower` as it rises along a `higher` one. It is a cube that
    /// has collapsed so.
    pub(crate) fn narrows(self, lower: usize, higher: usize) -> bool {
        lower < higher
            && match self {
                Self::Prism => higher == 1,
                Self::Pyramid => higher == 2,
                _ => self.is_simplex(),
            }
    }

    /// The vertices, as the numbers that they have on the cube.
    fn corners(self) -> &'static [usize] {
        match self {
            Self::Triangle => &[0, 1, 2],
            Self::Quadrilateral => &[0, 1, 2, 3],
            Self::Tetrahedron => &[0, 1, 2, 4],
            Self::Hexahedron => &[0, 1, 2, 3, 4, 5, 6, 7],
            Self::Prism => &[0, 1, 2, 4, 5, 6],
            Self::Pyramid => &[0, 1, 2, 3, 4],
        }
    }

    pub(crate) fn vertex_count(self) -> usize {
        self.corners().len()
    }

    pub(crate) fn vertex(self, number: usize) -> DVec3 {
        DVec3::from_array([0, 1, 2].map(|axis| (self.corners()[number] >> axis & 1) as f64))
    }

    /// Swaps between our order of the vertices and that of Gmsh and VTK, which go round each square.
    pub(crate) fn go_round<T>(self, vertices: &mut [T]) {
        if self.corners().contains(&3) {
            vertices.chunks_exact_mut(4).for_each(|square| square.swap(2, 3));
        }
    }

    /// The point, moved a little inwards. Rational functions have only a limit on parts of the boundary.
    pub(crate) fn inside(self, point: DVec3) -> DVec3 {
        point.lerp(self.centre(), 1e-13)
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
            Self::Prism => &[&[1, 2, 4, 5], &[0, 2, 3, 5], &[0, 1, 3, 4], &[0, 1, 2], &[3, 4, 5]],
            Self::Pyramid => &[&[0, 2, 4], &[1, 3, 4], &[0, 1, 4], &[2, 3, 4], &[0, 1, 2, 3]],
        }
    }

    /// The hat function of each vertex at a point. It is one at that vertex, zero at the others, and
    /// linear along each edge.
    pub(crate) fn hats(self, point: DVec3) -> impl Iterator<Item = Dual> {
        let (x, axes) = (Dual::coordinates(point), move || 0..self.dimension());
        (0..self.vertex_count()).map(move |vertex| match vertex {
            _ if self == Self::Prism => {
                [Dual::ONE - x[0] - x[1], x[0], x[1]][vertex % 3]
                    * [Dual::ONE - x[2], x[2]][vertex / 3]
            }
            _ if self == Self::Pyramid => {
                let [a, b, height] = Dual::coordinates(self.inside(point));
                let both = a * b * (Dual::ONE - height).recip();
                [Dual::ONE - x[0] - x[1] - x[2] + both, x[0] - both, x[1] - both, both, x[2]]
                    [vertex]
            }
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
        let fits = |point: &[usize; 3], axis: usize| {
            let above = (0..3).filter(|&higher| self.narrows(axis, higher));
            point[axis] + above.map(|higher| point[higher]).sum::<usize>() <= size
        };
        points.filter(|point| (0..3).all(|axis| fits(point, axis))).collect()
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
            Self::Prism => &[&[0, 1, 3, 4, 5, 7], &[0, 2, 3, 4, 6, 7]],
            Self::Pyramid => &[&[0, 1, 2, 3, 7], &[0, 1, 4, 5, 7], &[0, 2, 4, 6, 7]],
        };
        Self::cube(self.dimension()).lattice(size - 1).into_iter().flat_map(move |corner| {
            let vertex =
                move |&bits: &usize| [0, 1, 2].map(|axis| corner[axis] + (bits >> axis & 1));
            paths.iter().map(move |path| path.iter().map(vertex).collect())
        })
    }
}
