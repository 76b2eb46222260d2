//! What the user says of the mesh.

use std::sync::Arc;

use super::detect::detect_blocks;
use super::{CsrMatrix, MAX_BLOCK_SIZE, Partition};
use crate::Result;
use crate::error::{refuse, require};

/// How the unknowns belong to elements, and whatever else you know of the discretisation. The
/// unknowns of one element must be adjacent.
#[derive(Clone, Debug)]
#[must_use]
pub struct Elements {
    sizes: Sizes,
    pub(crate) hints: Hints,
}

/// What some methods can use beside the matrix and its blocks. See [`Elements`] for each.
#[derive(Clone, Debug, Default)]
pub struct Hints {
    pub faces: Option<Vec<(u32, u32)>>,
    pub embedding: Option<CsrMatrix>,
    pub coordinates: Vec<Vec<f64>>,
    pub near_null: Vec<Vec<f64>>,
    pub levels: Vec<GivenLevel>,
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

    /// Adds the next coarser level for [`Method::Hyga`](crate::Method::Hyga): the prolongation from
    /// it, and its operator unless that is to be the Galerkin product.
    pub fn coarse_level(mut self, prolongation: CsrMatrix, operator: Option<CsrMatrix>) -> Self {
        self.hints.levels.push(GivenLevel { prolongation, operator });
        self
    }

    pub(crate) fn is_detected(&self) -> bool {
        matches!(self.sizes, Sizes::Detect)
    }

    /// The blocks of `matrix`, once they and the graph are known to fit it. Blocks that are `known`
    /// need not be detected.
    pub(crate) fn partition(
        &self,
        matrix: &CsrMatrix,
        known: Option<&Arc<Partition>>,
    ) -> Result<Arc<Partition>> {
        CsrMatrix::check_square(matrix.shape())?;
        let known = known.filter(|own| own.unknowns() == matrix.rows()).cloned();
        let detect = || Ok(known.unwrap_or_else(|| Arc::new(detect_blocks(matrix))));
        self.checked(matrix.rows(), detect)
    }

    /// The same for an operator of so many rows.
    pub(crate) fn partition_of(&self, rows: usize) -> Result<Arc<Partition>> {
        CsrMatrix::check_shape(rows, rows)?;
        self.checked(rows, || {
            refuse!("the blocks of an operator cannot be detected; give their sizes")
        })
    }

    fn checked(
        &self,
        rows: usize,
        detect: impl FnOnce() -> Result<Arc<Partition>>,
    ) -> Result<Arc<Partition>> {
        self.hints.check_vectors()?;
        let allowed = 1..=MAX_BLOCK_SIZE;
        let partition = match self.sizes {
            Sizes::Uniform(size) => {
                require!(
                    allowed.contains(&size),
                    "the block size is {size}, but must be from 1 to {MAX_BLOCK_SIZE}"
                );
                require!(
                    rows.is_multiple_of(size),
                    "the block size {size} does not divide the {rows} rows of the matrix"
                );
                Arc::new(Partition::regular(rows, size))
            }
            Sizes::Listed(ref sizes) => {
                if let Some(element) = sizes.iter().position(|size| !allowed.contains(size)) {
                    refuse!(
                        "element {element} has {} unknowns, but must have from 1 to {MAX_BLOCK_SIZE}",
                        sizes[element]
                    );
                }
                let total: usize = sizes.iter().sum();
                require!(
                    total == rows,
                    "the {} block sizes add up to {total}, but the matrix has {rows} rows",
                    sizes.len()
                );
                Arc::new(Partition::from_sizes(sizes.iter().copied()))
            }
            Sizes::Detect => detect()?,
        };
        let count = partition.count();
        let mut faces = self.hints.faces.iter().flatten();
        if let Some((a, b)) = faces.find(|(a, b)| *a.max(b) as usize >= count) {
            refuse!("the graph joins elements {a} and {b}, but the last element is {}", count - 1);
        }
        Ok(partition)
    }
}

impl Hints {
    /// Their lengths are checked by the level that uses them.
    fn check_vectors(&self) -> Result<()> {
        let axes = self.coordinates.len();
        require!(axes <= 3, "the coordinates have {axes} axes, but may have at most 3");
        for (name, vectors) in [("axis", &self.coordinates), ("near-null vector", &self.near_null)]
        {
            for (number, vector) in vectors.iter().enumerate() {
                if let Some(index) = vector.iter().position(|entry| !entry.is_finite()) {
                    refuse!("entry {index} of {name} {number} is {}", vector[index]);
                }
            }
        }
        if let Some(zero) = self.near_null.iter().position(|own| own.iter().all(|&x| x == 0.0)) {
            refuse!("near-null vector {zero} is zero");
        }
        Ok(())
    }
}
