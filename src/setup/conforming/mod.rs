//! The continuous subspace as the first coarse level (Bastian, Blatt and Scheichl).
//!
//! Continuous functions have no jumps, so the penalty, which makes DG systems hard, drops out and
//! an ordinary finite-element matrix is left.

mod nodes;

use super::fine::Fine;
use super::{Coarse, Coarsening, geometric};
use crate::Result;
use crate::matrix::{CsrMatrix, Matrix};

/// The face terms cancel, and leave entries this far below the diagonal.
const ROUND_OFF: f64 = 1e-11;

/// With the user's embedding, if there is one.
pub struct Conforming<'a>(pub Option<&'a CsrMatrix>);

impl Coarsening for Conforming<'_> {
    fn coarsen(&mut self, fine: &Fine) -> Result<Option<Coarse>> {
        if fine.depth > 0 {
            return Ok(None);
        }
        let embedding = match self.0 {
            Some(given) => geometric::checked(given, "the embedding", fine)?,
            None => nodes::find(fine)?,
        };
        log::info!(
            "forming the operator of {} continuous functions",
            embedding.pattern.columns.count()
        );
        let mut coarse = Coarse::galerkin(&fine.operator, embedding);
        let (matrix, units) = (coarse.operator.to_csr(), coarse.operator.units());
        let kept = matrix
            .filtered(|i, j, value| i == j || (units[i] * value * units[j]).abs() > ROUND_OFF);
        if self.0.is_none() {
            nodes::check(fine, &coarse.transfer, &kept, &units)?;
        }
        coarse.operator = Matrix::of_points(kept);
        Ok(Some(coarse))
    }
}
