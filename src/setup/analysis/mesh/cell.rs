//! The shapes of element whose meshes can be recovered.

pub const MAX_FACES: usize = 6;
pub const MAX_VERTICES: usize = 8;

/// A shape, known by the faces that meet at each vertex. Of a box, faces `2k` and `2k + 1` are
/// opposite.
#[derive(Debug, PartialEq)]
pub struct Cell {
    pub plural: &'static str,
    pub dimension: usize,
    pub faces: usize,
    /// For each vertex, a mask with a bit set for each face that meets there.
    pub vertices: &'static [u8],
    /// How many joins of two vertices a large mesh repeats, for each element: those that close a
    /// ring of elements.
    pub rings: f64,
    /// How many elements meet at a vertex of a large mesh.
    pub around_vertex: f64,
}

/// Of two that fit a mesh equally, the earlier is right: quadrilaterals pass for tetrahedra too.
pub static CELLS: [Cell; 4] = [
    Cell {
        plural: "hexahedra",
        dimension: 3,
        faces: 6,
        vertices: &[0b010101, 0b010110, 0b011001, 0b011010, 0b100101, 0b100110, 0b101001, 0b101010],
        rings: 5.0,
        around_vertex: 8.0,
    },
    Cell {
        plural: "quadrilaterals",
        dimension: 2,
        faces: 4,
        vertices: &[0b0101, 0b0110, 0b1001, 0b1010],
        rings: 1.0,
        around_vertex: 4.0,
    },
    Cell {
        plural: "tetrahedra",
        dimension: 3,
        faces: 4,
        vertices: &[0b1110, 0b1101, 0b1011, 0b0111],
        rings: 2.2,
        around_vertex: 21.0,
    },
    Cell {
        plural: "triangles",
        dimension: 2,
        faces: 3,
        vertices: &[0b110, 0b101, 0b011],
        rings: 0.5,
        around_vertex: 6.0,
    },
];

/// A map of a cell onto itself. Two elements that share a face are mirror images under one.
#[derive(Clone, Copy)]
pub struct Symmetry {
    pub faces: [u8; MAX_FACES],
    pub vertices: [u8; MAX_VERTICES],
}

impl Cell {
    pub fn is_simplex(&self) -> bool {
        self.faces == self.dimension + 1
    }

    pub fn face_corners(&self) -> usize {
        if self.is_simplex() { self.dimension } else { self.vertices.len() / 2 }
    }

    /// The permutations of the faces that take vertices to vertices.
    pub fn symmetries(&self) -> Vec<Symmetry> {
        let symmetry = |faces: [u8; MAX_FACES]| {
            let mut vertices = [0; MAX_VERTICES];
            for (image, mask) in vertices.iter_mut().zip(self.vertices) {
                let moved: u8 = (0..self.faces).map(|face| (mask >> face & 1) << faces[face]).sum();
                *image = self.vertices.iter().position(|&vertex| vertex == moved)? as u8;
            }
            Some(Symmetry { faces, vertices })
        };
        self.permutations().into_iter().filter_map(symmetry).collect()
    }

    /// The ways to pair the faces of a box as opposite ones, each as the faces in their new order.
    pub fn pairings(&self) -> Vec<[u8; MAX_FACES]> {
        let mut orders = self.permutations();
        orders.retain(|order| {
            let pairs = order[..self.faces].as_chunks::<2>().0;
            pairs.is_sorted() && pairs.iter().all(|pair| pair.is_sorted())
        });
        orders
    }

    fn permutations(&self) -> Vec<[u8; MAX_FACES]> {
        let mut all = vec![[0, 1, 2, 3, 4, 5]];
        for last in 1..self.faces {
            let swapped = |mut order: [u8; MAX_FACES], other| {
                order.swap(other, last);
                order
            };
            let swaps = |other| all.iter().map(move |&order| swapped(order, other));
            all = (0..=last).rev().flat_map(swaps).collect();
        }
        all
    }
}

#[test]
fn the_cells_have_their_symmetry_groups() {
    assert_eq!(CELLS.each_ref().map(|cell| cell.symmetries().len()), [48, 8, 24, 6]);
    assert_eq!([&CELLS[0], &CELLS[1]].map(|cell| cell.pairings().len()), [15, 3]);
}
