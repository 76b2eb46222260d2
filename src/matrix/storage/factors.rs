//! Sparse triangular factors, complete or incomplete.

use crate::matrix::{CsrMatrix, Jagged, Matrix};

/// The factors of `G A Gᵀ`. Incomplete ones are `(I + L)(D + U)`. Exact ones are `(I + L) D (I + U)`,
/// where `D` has a dense block for each supernode, and `L` and `U` have no entry within one.
pub struct SparseFactors {
    /// `G` and `Gᵀ`. `G` puts the unknowns in the order of elimination, and may scale them.
    pub reordering: [Matrix; 2],
    /// `L`, `D⁻¹` and `U`.
    pub factors: [Matrix; 3],
    /// The block rows of `L` and of `U` in the order of their substitutions, in runs that are each a
    /// task for a thread.
    pub runs: [Jagged<u32>; 2],
}

impl SparseFactors {
    /// The matrix that picks these `unknowns` in turn, each times its `scale`; and its transpose.
    pub fn reordering(unknowns: &[u32], scale: impl Fn(usize) -> f64 + Sync) -> [Matrix; 2] {
        let gather = CsrMatrix::picking(unknowns.len(), unknowns, scale);
        [gather.clone(), gather.transposed()].map(Matrix::of_points)
    }
}
