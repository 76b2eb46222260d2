//! What the user says of the mesh.

use std::sync::Arc;

use super::arrays::check_block_size;
use crate::Result;
use crate::error::{refuse, require};
use crate::matrix::{CsrMatrix, Grouping, MAX_BLOCK_SIZE, Partition};
use crate::ranks::Ranks;

/// How the unknowns belong to elements, and whatever else you know of the discretisation. The
/// unknowns of one element must be adjacent, except under [`Elements::from_map`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Elements {
    sizes: Sizes,
    hints: Hints,
}

/// What some methods can use beside the matrix and its blocks. See [`Elements`] for each.
#[derive(Clone, Debug, Default)]
pub struct Hints {
    pub faces: Option<Vec<(u32, u32)>>,
    pub embedding: Option<CsrMatrix>,
    pub coordinates: Vec<Vec<f64>>,
    pub near_null: Vec<Vec<f64>>,
    pub null_space: Vec<Vec<f64>>,
    pub levels: Vec<GivenLevel>,
    /// The new order of the unknowns, if they had to be grouped. The vectors here are in it.
    pub grouping: Option<Grouping>,
}

/// A coarse level of the user's.
#[derive(Clone, Debug)]
pub struct GivenLevel {
    pub prolongation: CsrMatrix,
    pub operator: Option<CsrMatrix>,
}

#[derive(Clone, Debug)]
enum Sizes {
    Uniform(usize),
    Listed(Vec<usize>),
    Mapped(Vec<u32>),
    Detect,
}

impl Elements {
    /// Every element has `block_size` unknowns.
    pub fn uniform(block_size: usize) -> Self {
        Self { sizes: Sizes::Uniform(block_size), hints: Hints::default() }
    }

    /// The number of unknowns of each element, in order.
    pub fn with_sizes(block_sizes: Vec<usize>) -> Self {
        Self { sizes: Sizes::Listed(block_sizes), hints: Hints::default() }
    }

    /// The element of each unknown, from 0, for unknowns in any order, such as field by field. The
    /// solver keeps a reordered copy of the matrix; your vectors stay in your order.
    pub fn from_map(elements: Vec<u32>) -> Self {
        Self { sizes: Sizes::Mapped(elements), hints: Hints::default() }
    }

    /// The elements are guessed from the pattern of the matrix; [`crate::Summary`] tells the
    /// outcome.
    pub fn detect() -> Self {
        Self { sizes: Sizes::Detect, hints: Hints::default() }
    }

    /// Adds the element graph: the pairs of elements that share a face, in either order or both.
    /// Without it, elements are neighbours if the matrix couples them. For an
    /// [`Operator`](crate::Operator) it must hold every pair that is coupled.
    pub fn graph(mut self, faces: Vec<(u32, u32)>) -> Self {
        self.hints.faces = Some(faces);
        self
    }

    /// Adds the continuous space for [`Method::Conforming`](crate::Method::Conforming): each column
    /// holds the coefficients of one of its basis functions.
    pub fn embedding(mut self, embedding: CsrMatrix) -> Self {
        self.hints.embedding = Some(embedding);
        self
    }

    /// Adds positions, by which [`Method::Sa`](crate::Method::Sa) then judges strength: one vector
    /// for each axis, with an entry for each unknown or for each element.
    pub fn coordinates(mut self, axes: Vec<Vec<f64>>) -> Self {
        self.hints.coordinates = axes;
        self
    }

    /// Adds vectors that the matrix nearly maps to zero, such as rigid motions, for
    /// [`Method::Sa`](crate::Method::Sa) and [`Method::Asa`](crate::Method::Asa).
    pub fn near_null(mut self, vectors: Vec<Vec<f64>>) -> Self {
        self.hints.near_null = vectors;
        self
    }

    /// Adds vectors that the matrix maps to zero, such as the constant under Neumann conditions all
    /// round. The solution then has no part along them, and a right-hand side that is
    /// [inconsistent](crate::Status::Inconsistent) is known at once. A singular system solves
    /// without them too.
    pub fn null_space(mut self, vectors: Vec<Vec<f64>>) -> Self {
        self.hints.null_space = vectors;
        self
    }

    /// Adds the next coarser level for [`Method::Hyga`](crate::Method::Hyga): the prolongation from
    /// it, and its operator unless that is to be the Galerkin product.
    pub fn coarse_level(mut self, prolongation: CsrMatrix, operator: Option<CsrMatrix>) -> Self {
        self.hints.levels.push(GivenLevel { prolongation, operator });
        self
    }

    pub(crate) fn is_detected(&self) -> bool {
        matches!(self.sizes, Sizes::Detect)
    }

    /// Whether the sizes are given, and the unknowns of an element are adjacent.
    pub(crate) fn has_sizes(&self) -> bool {
        matches!(self.sizes, Sizes::Uniform(_) | Sizes::Listed(_))
    }

    /// Returns the blocks and the hints, after checking that they fit `rows`. `detect` finds the blocks if
    /// they are not given.
    pub(crate) fn resolve(
        &self,
        rows: usize,
        detect: impl FnOnce() -> Result<Arc<Partition>>,
        ranks: &Ranks,
    ) -> Result<(Arc<Partition>, Arc<Hints>)> {
        if ranks.is_alone() {
            CsrMatrix::check_shape(rows, rows)?;
        }
        self.hints.check_vectors(rows, ranks)?;
        let mut hints = self.hints.clone();
        let partition = match &self.sizes {
            &Sizes::Uniform(size) => {
                check_block_size(size)?;
                require!(
                    rows.is_multiple_of(size),
                    "the block size {size} does not divide the {rows} rows of the matrix"
                );
                Arc::new(Partition::regular(rows, size))
            }
            Sizes::Listed(sizes) => listed(sizes, rows)?,
            Sizes::Mapped(elements) => {
                let (grouping, sizes) = Grouping::of(elements, rows)?;
                let blocks = listed(&sizes, rows)?;
                if !elements.is_sorted() {
                    hints = grouping.hints(hints, &blocks);
                    hints.grouping = Some(grouping);
                }
                blocks
            }
            Sizes::Detect if rows == 0 => Arc::new(Partition::regular(0, 1)),
            Sizes::Detect => detect()?,
        };
        let count = partition.count();
        let mut faces = hints.faces.iter().flatten();
        if let Some((a, b)) = faces.find(|(a, b)| *a.max(b) as usize >= count) {
            let last = count as i64 - 1;
            refuse!("the graph joins elements {a} and {b}, but the last element is {last}");
        }
        Ok((partition, hints.into()))
    }
}

fn listed(sizes: &[usize], rows: usize) -> Result<Arc<Partition>> {
    if let Some(element) = sizes.iter().position(|size| !(1..=MAX_BLOCK_SIZE).contains(size)) {
        refuse!(
            "element {element} has {} unknowns, but must have from 1 to {MAX_BLOCK_SIZE}",
            sizes[element]
        );
    }
    let (count, total) = (sizes.len(), sizes.iter().sum::<usize>());
    require!(
        total == rows,
        "the {count} block sizes add up to {total}, but the matrix has {rows} rows"
    );
    Ok(Arc::new(Partition::from_sizes(sizes.iter().copied())))
}

impl Hints {
    /// The lengths of all but the null vectors are checked by the level that uses them.
    fn check_vectors(&self, rows: usize, ranks: &Ranks) -> Result<()> {
        let axes = self.coordinates.len();
        require!(axes <= 3, "the coordinates have {axes} axes, but may have at most 3");
        if let Some(length) = self.null_space.iter().map(Vec::len).find(|&length| length != rows) {
            refuse!("a null vector has {length} entries, but the matrix has {rows} rows");
        }
        let directions = [("near-null vector", &self.near_null), ("null vector", &self.null_space)];
        for (name, vectors) in directions.into_iter().chain([("axis", &self.coordinates)]) {
            for (number, vector) in vectors.iter().enumerate() {
                if let Some(index) = vector.iter().position(|entry| !entry.is_finite()) {
                    refuse!("entry {index} of {name} {number} is {}", vector[index]);
                }
            }
        }
        let counts = directions.map(|(_, vectors)| vectors.len());
        ranks.require_same("the numbers of null and near-null vectors", counts)?;
        for (name, vectors) in directions {
            for (number, vector) in vectors.iter().enumerate() {
                require!(ranks.any(vector.iter().any(|&x| x != 0.0))?, "{name} {number} is zero");
            }
        }
        Ok(())
    }
}
