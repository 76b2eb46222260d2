//! Recognises the basis of a matrix among those that DG codes commonly use.
//!
//! Each candidate is tested against an identity that holds for any mesh and any coefficient: a face
//! couples two elements only through their values and first derivatives on it, and every term has a
//! value in it. So two functions that both vanish on the face are not coupled, and one that vanishes
//! to second order is coupled to nothing. A wrong basis writes such functions wrongly, and fails.

mod polynomials;

use self::polynomials::{Family, Nodes, Order};
use super::constants::Layout;
use super::mesh::{CELLS, Cell, Matcher};
use crate::matrix::{Matrix, Partition, Projector};

/// The faces of this many elements are tested. A sample starts at its centre, so they lie inside.
const TESTED_ELEMENTS: usize = 12;

/// In a probe, each field has this share of the one before. No regular mesh has a face of that slope.
const MIXTURE: f64 = 0.137;

const fn modal(is_graded: bool, is_reversed: bool, is_orthonormal: bool) -> Family {
    Family::Modal { order: Order { is_graded, is_reversed }, is_orthonormal }
}

static FAMILIES: [Family; 12] = [
    Family::Nodal(Nodes::Lobatto),
    Family::Nodal(Nodes::Gauss),
    Family::Nodal(Nodes::Equispaced),
    Family::Bernstein,
    modal(false, false, false),
    modal(false, false, true),
    modal(false, true, false),
    modal(false, true, true),
    modal(true, false, false),
    modal(true, false, true),
    modal(true, true, false),
    modal(true, true, true),
];

/// The position of a basis in the list of known ones. On a box, the basis is the tensor product of
/// that of an interval, in lexicographic order.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Basis(pub u8);

/// A polynomial on a cell. A box is a product of intervals and a simplex is its own only factor; for
/// each factor, this lists the barycentric coordinates that are multiplied.
pub type Monomial = Vec<Vec<usize>>;

impl Basis {
    /// The first cell and basis that pass the test on the `sample`.
    pub fn find(
        sample: &Matrix,
        layout: Layout,
        dimension: Option<usize>,
    ) -> Option<(&'static Cell, Self)> {
        let most = sample.pattern.blocks.iter().map(<[u32]>::len).max()?;
        let cells = CELLS
            .iter()
            .filter(|cell| cell.faces + 1 == most && dimension.is_none_or(|d| d == cell.dimension));
        let bases = (0..)
            .zip(&FAMILIES)
            .filter(|(_, family)| matches!(family, Family::Modal { .. }) == layout.modal);
        let mut candidates =
            cells.flat_map(|cell| bases.clone().map(move |(number, _)| (cell, Self(number))));
        candidates.find(|&(cell, basis)| basis.fits(sample, cell, layout))
    }

    fn fits(self, sample: &Matrix, cell: &'static Cell, layout: Layout) -> bool {
        let (pattern, corners) = (&sample.pattern, cell.vertices.len());
        // The hats, and then for each face the square of the distance from it.
        let square = |face: usize| match cell.is_simplex() {
            true => vec![vec![face; 2]],
            false => Vec::from_iter(
                (0..cell.dimension)
                    .map(|axis| vec![1 - face % 2; if axis == face / 2 { 2 } else { 0 }]),
            ),
        };
        let monomials = [shapes(cell, 1), (0..cell.faces).map(square).collect()].concat();
        let Some(tables) = self.probes(cell, layout, &pattern.rows, &monomials) else {
            return false;
        };
        let (mut projector, matcher) = (Projector::new(sample), Matcher::new(cell));
        (0..pattern.rows.count().min(TESTED_ELEMENTS)).all(|element| {
            let blocks = projector
                .project(element, monomials.len(), &|other| &tables[pattern.rows.size(other)]);
            let mut others =
                blocks.zip(&pattern.blocks[element]).filter(|block| *block.1 as usize != element);
            others.all(|(block, _)| {
                let column = |function: usize| &block[function * monomials.len()..][..corners];
                matcher.find(&column).is_some_and(|face| {
                    column(corners + face.back).iter().all(|&entry| face.is_zero(entry))
                })
            })
        })
    }

    /// For each size of block, each of the monomials in a mixture of the fields. One field alone may
    /// not feel a face, as when only the tangential part of a vector is penalised.
    pub fn probes(
        self,
        cell: &Cell,
        layout: Layout,
        blocks: &Partition,
        monomials: &[Monomial],
    ) -> Option<Vec<Vec<f64>>> {
        let mix = |(size, table): (usize, Vec<f64>)| {
            let mixed = |columns: &[f64], i: usize| {
                columns[i..].iter().step_by(size).rfold(0.0, |rest, entry| entry + MIXTURE * rest)
            };
            let monomials = table.chunks((size * layout.fields).max(1));
            Vec::from_iter(monomials.flat_map(|columns| (0..size).map(move |i| mixed(columns, i))))
        };
        Some(
            self.tables(cell, layout, blocks, monomials)?
                .into_iter()
                .enumerate()
                .map(mix)
                .collect(),
        )
    }

    /// For each size of block, the coefficients of each of the monomials in each of the fields.
    /// One that exceeds the degree of the block is zero. There are none if a size belongs
    /// to no degree.
    pub fn tables(
        self,
        cell: &Cell,
        layout: Layout,
        blocks: &Partition,
        monomials: &[Monomial],
    ) -> Option<Vec<Vec<f64>>> {
        let fields = layout.fields;
        let (family, mut tables) =
            (FAMILIES[usize::from(self.0)], vec![Vec::new(); blocks.max_size() + 1]);
        let dimension = if cell.is_simplex() { cell.dimension } else { 1 };
        for size in (0..blocks.count()).map(|block| blocks.size(block)) {
            if !tables[size].is_empty() {
                continue;
            }
            let degree = degree(cell, layout, size)?;
            let mut table = vec![0.0; size * monomials.len() * fields];
            for (monomial, columns) in monomials.iter().zip(table.chunks_mut(size * fields)) {
                if monomial.iter().any(|factors| factors.len() > degree) {
                    continue;
                }
                let coefficients = monomial.iter().fold(vec![1.0], |faster, factors| {
                    let slower = family.monomial(dimension, degree, factors);
                    slower.iter().flat_map(|a| faster.iter().map(move |b| a * b)).collect()
                });
                for (field, column) in columns.chunks_mut(size).enumerate() {
                    layout
                        .unknowns(field, size)
                        .zip(&coefficients)
                        .for_each(|(i, &value)| column[i] = value);
                }
            }
            tables[size] = table;
        }
        Some(tables)
    }
}

/// The degree, of at least one, at which a cell has so many unknowns.
pub fn degree(cell: &Cell, layout: Layout, size: usize) -> Option<usize> {
    let unknowns = |degree: usize| match cell.is_simplex() {
        true => (1..=cell.dimension).fold(1, |count, k| count * (degree + k) / k),
        false => (degree + 1).pow(cell.dimension as u32),
    };
    let degree = (1..).find(|&degree| unknowns(degree) * layout.fields >= size)?;
    (unknowns(degree) * layout.fields == size).then_some(degree)
}

/// The shape functions of the continuous space of degree 1 or 2: the hat of each corner in order,
/// and then a bubble for each edge and, on a box, for each face and for the cell.
pub fn shapes(cell: &Cell, degree: usize) -> Vec<Monomial> {
    let (factors, vertices) =
        if cell.is_simplex() { (1, cell.dimension + 1) } else { (cell.dimension, 2) };
    let mut of_factor = Vec::from_iter((0..vertices).map(|a| vec![a]));
    if degree > 1 {
        of_factor.extend((0..vertices).flat_map(|b| (0..b).map(move |a| vec![a, b])));
    }
    let mut all = (0..factors).fold(vec![Monomial::new()], |faster, _| {
        let with = |slower: &Vec<usize>| {
            Vec::from_iter(
                faster.iter().map(|start| [start.clone(), vec![slower.clone()]].concat()),
            )
        };
        of_factor.iter().flat_map(with).collect()
    });
    all.sort_by_key(|monomial| monomial.iter().any(|factors| factors.len() > 1));
    all
}
