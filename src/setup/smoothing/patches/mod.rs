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

use self::factors::Fill;
use crate::hierarchy::Relaxation;
use crate::matrix::{Colouring, Jagged, Matrix, Order, Patches};
use crate::setup::fine::Fine;
use crate::{Result, Smoother};

/// The distinct entries of the matrix in a run of patches: few enough to stay in the cache, and
/// enough that most of its patches overlap each other and not those of other runs.
const RUN_ENTRIES: usize = 1 << 16;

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
    let patches = exact(fine, operator, &sets::of(operator, smoother, corners))?;
    let interface =
        operator.off_diagonal.as_ref().map(|_| interface::of(fine, smoother, prolongation));
    Ok(Relaxation::Patches(patches.into(), interface.transpose()?.map(Box::new)))
}

/// Colours these `sets` of the elements of `matrix`, and factorises each with no entry dropped.
fn exact(fine: &Fine, matrix: &Matrix, sets: &Jagged<u32>) -> Result<Patches> {
    let blocks = &matrix.pattern.blocks;
    let length = match fine.settings.order {
        Order::ColouredRuns => {
            (RUN_ENTRIES * sets.count()).div_ceil(matrix.nonzeros().max(1)).max(1)
        }
        Order::Natural | Order::Multicolour => 1,
    };
    let colouring = Colouring::new(blocks, sets, length).into();
    let patches =
        factors::factorise(matrix, colouring, |_| Fill::Complete, fine.settings.precision);
    patches.map_err(|element| fine.singular_patch(element))
}
