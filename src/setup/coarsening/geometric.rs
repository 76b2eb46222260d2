//! The geometric levels of HyGA (Lu, Jiao and Wei): prolongations, and perhaps operators, that come
//! from nested meshes.

use std::iter::Enumerate;
use std::slice::Iter;

use super::{Coarse, Coarsening};
use crate::Result;
use crate::error::{refuse, require};
use crate::hierarchy::Transfer;
use crate::matrix::{CsrMatrix, GivenLevel, Hints, Matrix};
use crate::setup::analysis::is_symmetric;
use crate::setup::fine::Fine;
use crate::setup::smoothing::Relaxed;

pub struct Geometric<'a> {
    levels: Enumerate<Iter<'a, GivenLevel>>,
    symmetric: bool,
}

impl<'a> Geometric<'a> {
    pub fn new(hints: &'a Hints, symmetric: bool) -> Self {
        Self { levels: hints.levels.iter().enumerate(), symmetric }
    }
}

impl Coarsening for Geometric<'_> {
    fn coarsen(&mut self, fine: &Fine) -> Result<Option<Coarse>> {
        let Some((number, GivenLevel { prolongation, operator })) = self.levels.next() else {
            return Ok(None);
        };
        let width = prolongation.width();
        let prolongation =
            Matrix::of_points(checked(prolongation, &format!("prolongation {number}"), fine)?);
        let Some(operator) = operator else {
            log::info!("level {}: forming the coarse operator", fine.depth);
            return Coarse::galerkin(&fine.operator, prolongation).map(Some);
        };
        require!(
            operator.shape() == (width, width),
            "coarse operator {number} is {} x {}, but its prolongation has {width} columns",
            operator.rows(),
            operator.width()
        );
        let operator = Matrix::of_points(operator.clone());
        require!(
            !self.symmetric || is_symmetric(&operator, None)?,
            "coarse operator {number} is not symmetric, though the matrix is"
        );
        let transfer = Transfer::stored(prolongation.clone(), prolongation.transposed()?);
        Ok(Some(Coarse { transfer, operator, relaxed: Relaxed::All }))
    }
}

/// A prolongation of the user's, once it is known to fit the level.
pub fn checked(prolongation: &CsrMatrix, name: &str, fine: &Fine) -> Result<CsrMatrix> {
    let ((rows, width), fine_rows) = (prolongation.shape(), fine.operator.rows());
    require!(
        rows == fine_rows && width <= rows,
        "{name} is {rows} x {width}, but must have the {fine_rows} rows of level {} and no more columns",
        fine.depth
    );
    let (prolongation, mut used) =
        (prolongation.filtered(|_, _, value| value != 0.0), vec![false; width]);
    prolongation.columns.items.iter().for_each(|&column| used[column as usize] = true);
    match used.iter().position(|used| !used) {
        Some(column) => refuse!("column {column} of {name} is zero"),
        None => Ok(prolongation),
    }
}
