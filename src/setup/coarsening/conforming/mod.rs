//! The continuous subspace as the first coarse level (Bastian, Blatt and Scheichl).
//!
//! Continuous functions have no jumps, so the penalty, which makes DG systems hard, drops out and
//! an ordinary finite-element matrix is left.

mod nodes;
mod pinches;

use super::{Coarse, Coarsening, Space, geometric};
use crate::matrix::{CsrMatrix, Hints, Matrix};
use crate::setup::fine::Fine;
use crate::{Config, Result};

/// The face terms cancel, and leave entries this far below the diagonal.
const ROUND_OFF: f64 = 1e-11;

pub struct Conforming<'a> {
    embedding: Option<&'a CsrMatrix>,
    split: bool,
}

impl<'a> Conforming<'a> {
    pub fn new(hints: &'a Hints, config: &Config) -> Self {
        // What the user gives for the levels below counts on the columns of the embedding.
        let free =
            hints.levels.is_empty() && hints.coordinates.is_empty() && hints.near_null.is_empty();
        Self { embedding: hints.embedding.as_ref(), split: config.split_pinches.unwrap_or(free) }
    }
}

impl Coarsening for Conforming<'_> {
    fn coarsen(&mut self, fine: &Fine) -> Result<Option<Coarse>> {
        if fine.depth > 0 {
            return Ok(None);
        }
        let whole = match self.embedding {
            Some(given) => geometric::checked(given, "the embedding", fine)?,
            None => nodes::find(fine)?,
        };
        let (embedding, is_part) = match self.split {
            true => pinches::split(&whole, fine),
            false => (whole.clone(), vec![false; whole.width()]),
        };
        log::info!("forming the operator of {} continuous functions", embedding.width());
        let coarse = level(&fine.operator, Matrix::of_points(embedding))?;
        if let (None, Some(members)) = (self.embedding, &coarse.transfer.restriction) {
            let scaling = coarse.operator.diagonal_scaling();
            let of_whole = |i: usize, j: usize, value: f64| {
                if is_part[i] || is_part[j] { 0.0 } else { (scaling[i] * value * scaling[j]).abs() }
            };
            let incidence =
                [&*coarse.transfer.prolongation.pattern.blocks, &*members.pattern.blocks];
            nodes::check(fine, incidence, &coarse.operator.to_csr(), of_whole)?;
        }
        Ok(Some(coarse))
    }

    fn reform(&self, fine: &Fine, space: &Space) -> Result<Coarse> {
        level(&fine.operator, space.basis.clone())
    }
}

/// The Galerkin level of the continuous functions, without the entries that are round-off.
fn level(operator: &Matrix, embedding: Matrix) -> Result<Coarse> {
    let coarse = Coarse::galerkin(operator, embedding)?;
    let scaling = coarse.operator.diagonal_scaling();
    let matters =
        |i: usize, j: usize, value: f64| (scaling[i] * value * scaling[j]).abs() > ROUND_OFF;
    let kept = coarse.operator.to_csr().filtered(|i, j, value| i == j || matters(i, j, value));
    Ok(Coarse { operator: Matrix::of_points(kept), ..coarse })
}
