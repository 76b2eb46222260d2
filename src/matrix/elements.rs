//! What the user says of the mesh.

use super::detect::detect_blocks;
use super::{CsrMatrix, MAX_BLOCK_SIZE, Partition};
use crate::Result;
use crate::error::{refuse, require};

/// How the unknowns belong to elements. Those of one element must be adjacent.
#[derive(Clone, Debug)]
pub struct Elements {
    sizes: Sizes,
    faces: Option<Vec<(u32, u32)>>,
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
        Self { sizes: Sizes::Uniform(block_size), faces: None }
    }

    /// The number of unknowns of each element, in order.
    pub fn with_sizes(block_sizes: Vec<usize>) -> Self {
        Self { sizes: Sizes::Listed(block_sizes), faces: None }
    }

    /// The elements are guessed from the pattern of the matrix; [`crate::Summary`] tells the
    /// outcome.
    pub fn detect() -> Self {
        Self { sizes: Sizes::Detect, faces: None }
    }

    /// Adds the element graph: the pairs of elements that share a face, in either order or both.
    /// Without it, elements are neighbours if the matrix couples them.
    #[must_use]
    pub fn graph(self, faces: Vec<(u32, u32)>) -> Self {
        Self { faces: Some(faces), ..self }
    }

    pub(crate) fn is_detected(&self) -> bool {
        matches!(self.sizes, Sizes::Detect)
    }

    pub(crate) fn faces(&self) -> Option<&[(u32, u32)]> {
        self.faces.as_deref()
    }

    /// The blocks of `matrix`, once they and the graph are known to fit it.
    pub(crate) fn partition(&self, matrix: &CsrMatrix) -> Result<Partition> {
        let rows = matrix.rows();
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
                Partition::regular(rows, size)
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
                Partition::from_sizes(sizes.iter().copied())
            }
            Sizes::Detect => detect_blocks(matrix),
        };
        let count = partition.count();
        if let Some((a, b)) = self.faces.iter().flatten().find(|(a, b)| *a.max(b) as usize >= count)
        {
            refuse!("the graph joins elements {a} and {b}, but the last element is {}", count - 1);
        }
        Ok(partition)
    }
}
