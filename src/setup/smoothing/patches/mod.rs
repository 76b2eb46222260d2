//! Smoothers that solve for a patch of elements at a time.
//!
//! Relaxing one element cannot move a function that is continuous across its faces, since the jumps
//! that this would leave are penalised. A patch holds such functions whole. All kinds of patch share
//! one sweep, and differ only in their [sets] of elements and in the factors of their systems.

mod interface;
mod lines;
mod sets;
mod subdomains;

use std::sync::Arc;

use crate::backend::{Damping, Factorised, numeric};
use crate::hierarchy::Relaxation;
use crate::matrix::{Colouring, Fill, Jagged, LocalSystems, Matrix, Patches};
use crate::setup::fine::Fine;
use crate::{Precision, Result, Smoother};

/// The patches of a `smoother`. Those around edges and vertices are read from the `prolongation`,
/// whose coarse functions live on them.
pub fn relaxation(
    fine: &Fine,
    smoother: Smoother,
    prolongation: Option<&Matrix>,
    symmetric: bool,
) -> Result<Relaxation> {
    if smoother == Smoother::Schwarz {
        return Ok(Relaxation::Patches(subdomains::patches(fine, symmetric)?.into(), None));
    }
    let operator = &fine.operator;
    let corners = prolongation.map(|hats| &*hats.pattern.blocks);
    let mut sets = sets::of(operator, smoother, corners)?;
    let interface = operator
        .off_diagonal
        .as_ref()
        .map(|_| interface::of(fine, smoother, prolongation, &mut sets));
    let interface = interface.transpose()?.map(Box::new);
    Ok(Relaxation::Patches(exact(fine, operator, &sets, None)?.into(), interface))
}

/// Colours these `sets` of the elements of `matrix`, and factorises each with no entry dropped.
fn exact(
    fine: &Fine,
    matrix: &Matrix,
    sets: &Jagged<u32>,
    damping: Option<Damping>,
) -> Result<Patches> {
    let length = fine.settings.order.run_length(sets.count(), matrix.nonzeros());
    let colouring = Colouring::new(&matrix.pattern.blocks, sets, length).into();
    let patches =
        factorise(matrix, colouring, |_| Fill::Complete, damping, fine.settings.precision)?;
    patches.map_err(|element| fine.singular_patch(element))
}

/// Factorises each patch with its `fill`. The error names an element of a patch that is singular.
pub fn factorise(
    matrix: &Matrix,
    colouring: Arc<Colouring>,
    fill: impl Fn(usize) -> Fill,
    damping: Option<Damping>,
    precision: Precision,
) -> Factorised<Patches> {
    let systems = LocalSystems::new(matrix, colouring.patches(), &fill);
    let factors = numeric(matrix).patch_factors(&systems, damping, precision)?;
    let first_blocks = systems.first_blocks;
    Ok(factors.map(|factors| Patches { first_blocks, colouring, factors }))
}
