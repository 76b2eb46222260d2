//! Smoothers that solve for a patch of elements at a time.
//!
//! Relaxing one element cannot move a function that is continuous across its faces, since the jumps
//! that this would leave are penalised. A patch holds such functions whole. All kinds of patch share
//! one sweep, and differ only in their [sets] of elements and in the [factors] of their systems.

pub mod factors;
mod interface;
mod lines;
mod sets;
mod subdomains;

use self::factors::{Damping, Fill};
use crate::hierarchy::Relaxation;
use crate::matrix::{Colouring, Jagged, Matrix, Patches};
use crate::setup::fine::Fine;
use crate::{Result, Smoother};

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
    let mut sets = sets::of(operator, smoother, corners);
    let interface = operator
        .off_diagonal
        .as_ref()
        .map(|_| interface::of(fine, smoother, prolongation, &mut sets));
    let interface = interface.transpose()?.map(Box::new);
    Ok(Relaxation::Patches(exact(fine, operator, &sets, &|_| 1.0)?.into(), interface))
}

/// Colours these `sets` of the elements of `matrix`, and factorises each with no entry dropped.
fn exact(fine: &Fine, matrix: &Matrix, sets: &Jagged<u32>, damping: Damping) -> Result<Patches> {
    let length = fine.settings.order.run_length(sets.count(), matrix.nonzeros());
    let colouring = Colouring::new(&matrix.pattern.blocks, sets, length).into();
    let patches =
        factors::factorise(matrix, colouring, |_| Fill::Complete, damping, fine.settings.precision);
    patches.map_err(|element| fine.singular_patch(element))
}
