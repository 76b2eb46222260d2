//! The local systems of a smoother that relaxes patches of elements.

use std::sync::Arc;

use crate::matrix::{Colouring, Matrix};

/// Patches of elements, each with the factors `(I + L)(D + U)` of its principal submatrix.
///
/// The *local* unknowns are those of all patches, one patch after the other, so an element that is
/// in three patches appears three times. A patch with a dense inverse is one block of the factors,
/// and has nothing in `L` or `U`. Any other has a block for each element.
pub struct Patches {
    pub colouring: Arc<Colouring>,
    /// The first block of the factors of each patch, and the number of blocks.
    pub first_blocks: Vec<u32>,
    /// `L`, `D⁻¹` and `U`, in panels.
    pub factors: [Matrix; 3],
}

impl Patches {
    /// The number of local unknowns.
    pub fn unknowns(&self) -> usize {
        self.factors[1].rows()
    }

    /// Checks what backends count on when they relax the patches of `matrix` in parallel.
    ///
    /// # Panics
    ///
    /// If the patches were coloured for another matrix, or the factors of one reach beyond it.
    pub fn check(&self, matrix: &Matrix) {
        assert!(self.colouring.is_for(&matrix.pattern.blocks));
        let (patches, local) = (self.colouring.patches(), &self.factors[1].pattern.rows);
        assert_eq!(patches.count() + 1, self.first_blocks.len());
        for (elements, ends) in patches.iter().zip(self.first_blocks.windows(2)) {
            let sizes = elements.iter().map(|&element| matrix.pattern.rows.size(element as usize));
            assert_eq!(
                sizes.sum::<usize>(),
                local.start(ends[1] as usize) - local.start(ends[0] as usize)
            );
            for Matrix { pattern, .. } in &self.factors {
                let mut columns = (ends[0]..ends[1]).flat_map(|row| &pattern.blocks[row as usize]);
                assert!(Arc::ptr_eq(&pattern.rows, local) && Arc::ptr_eq(&pattern.columns, local));
                assert!(columns.all(|column| (ends[0]..ends[1]).contains(column)));
            }
        }
    }
}
