//! A coarse level, and the Galerkin products that form one from its prolongation.

use crate::Result;
use crate::backend::numeric;
use crate::hierarchy::{Factors, Transfer};
use crate::matrix::{Matrix, Partition};
use crate::setup::fine::{Fine, Jacobi};
use crate::setup::smoothing::Relaxed;

/// The next coarser level, and the transfer to it.
#[derive(Clone)]
pub struct Coarse {
    pub transfer: Transfer,
    pub operator: Matrix,
    pub relaxed: Relaxed,
}

impl Coarse {
    /// The level `PᵀAP`.
    pub fn galerkin(operator: &Matrix, prolongation: Matrix) -> Result<Self> {
        let (transfer, operator) = numeric(operator).galerkin(operator, prolongation, false)?;
        Ok(Self { transfer, operator, relaxed: Relaxed::All })
    }

    /// The level of the prolongation `(I - ωD⁻¹A) P`, from the `tentative` one `P`.
    pub fn smoothed(fine: &Fine, tentative: Matrix) -> Result<Self> {
        log::info!("level {}: smoothing the prolongation", fine.depth);
        fine.settings.interrupt.check()?;
        let Jacobi { inverse, damping, .. } = fine.jacobi()?;
        let change = inverse.multiply(&fine.operator.multiply(&tentative)?)?;
        let prolongation = tentative.plus(-damping, &change);
        drop(change);
        let (transfer, operator) =
            fine.numeric().galerkin(&fine.operator, prolongation, fine.symmetric)?;
        let transfer =
            Transfer { factors: Some(Factors { tentative, damping: *damping }), ..transfer };
        Ok(Self { transfer, operator, relaxed: Relaxed::All })
    }

    /// The same with `ω = 0`, so that it can still be matrix-free.
    pub fn unsmoothed(fine: &Fine, tentative: Matrix) -> Result<Self> {
        log::info!("level {}: forming the coarse operator", fine.depth);
        let (transfer, operator) =
            fine.numeric().galerkin(&fine.operator, tentative.clone(), fine.symmetric)?;
        let transfer = Transfer { factors: Some(Factors { tentative, damping: 0.0 }), ..transfer };
        Ok(Self { transfer, operator, relaxed: Relaxed::All })
    }

    /// Whether it has the form that [`Coarse::galerkin`] gives to a prolongation of points.
    pub fn is_of_points(&self) -> bool {
        let Transfer { prolongation, factors, .. } = &self.transfer;
        factors.is_none() && prolongation.has_points() && self.operator.has_points()
    }

    /// Whether its prolongation maps the blocks of its operator to the `fine` ones.
    pub fn is_in_blocks(&self, fine: &Partition) -> bool {
        let pattern = &self.transfer.prolongation.pattern;
        *pattern.rows == *fine && pattern.columns == self.operator.pattern.rows
    }

    /// Whether it has the form that [`Coarse::smoothed`] gives below the `fine` blocks.
    pub fn is_smoothed(&self, fine: &Partition) -> bool {
        let Some(Factors { tentative, damping }) = &self.transfer.factors else { return false };
        self.is_in_blocks(fine)
            && matches!(self.relaxed, Relaxed::All)
            && damping.is_finite()
            && !tentative.has_points()
            && *tentative.pattern.rows == *fine
            && tentative.pattern.columns == self.operator.pattern.rows
    }
}
