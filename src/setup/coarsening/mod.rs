//! The methods that make a coarser level of a finer one, and what they share.

pub mod aggregation;
pub mod asa;
pub mod classical;
pub mod conforming;
pub mod discontinuous;
mod galerkin;
pub mod gathering;
pub mod geometric;
mod modes;
pub mod nair;
pub mod sa;
mod spaces;
pub mod upwinding;
pub mod vertex;

pub use self::galerkin::Coarse;
pub use self::spaces::{Formed, Space, Spaces};
use super::smoothing::Relaxed;
use crate::Result;
use crate::matrix::Partition;
use crate::setup::fine::Fine;

/// A level that keeps more than this share of the unknowns is not worth its cost.
const STALLED: f64 = 0.9;

/// One method, with its parameters and whatever it carries from a level to the next.
///
/// Only [`coarsen`](Self::coarsen) must be written. The rest suits a method whose levels are `PᵀAP`
/// with a prolongation `P` of points.
pub trait Coarsening: Send {
    /// The next level, or `None` if the method has no more to give.
    fn coarsen(&mut self, fine: &Fine) -> Result<Option<Coarse>>;

    /// Moves the method's state to the ranks that the level has been `gathered` onto.
    fn follow(&mut self, _gathered: &Coarse) -> Result<()> {
        Ok(())
    }

    /// Forms the coarse level from a `space` that was found for other values of the matrix.
    fn reform(&self, fine: &Fine, space: &Space) -> Result<Coarse> {
        match space.is_smoothed {
            Some(true) => Coarse::smoothed(fine, space.basis.clone()),
            Some(false) => Coarse::unsmoothed(fine, space.basis.clone()),
            None => Coarse::galerkin(&fine.operator, space.basis.clone()),
        }
    }

    /// Whether this method could have made a level that was read from a file, below these blocks.
    /// It must check all that `reform` counts on, since anyone can write a checksum.
    fn accepts(&self, coarse: &Coarse, _fine: &Partition) -> bool {
        coarse.is_of_points() && matches!(coarse.relaxed, Relaxed::All)
    }

    fn restriction(&self) -> Restriction {
        Restriction::Transposed
    }

    /// Whether the level below a symmetric one is symmetric, up to the round-off of `f64`.
    fn keeps_symmetry(&self) -> bool {
        self.restriction() != Restriction::Independent
    }

    /// Whether its levels mark their [fine points](Relaxed::FinePoints).
    fn has_fine_points(&self) -> bool {
        false
    }
}

/// Finds no level, and so leaves the present one to a direct solve.
pub struct Uncoarsened;

impl Coarsening for Uncoarsened {
    fn coarsen(&mut self, _: &Fine) -> Result<Option<Coarse>> {
        Ok(None)
    }

    fn accepts(&self, _: &Coarse, _: &Partition) -> bool {
        false
    }
}

/// How the restriction of a method follows from its prolongation.
#[derive(Clone, Copy, PartialEq)]
pub enum Restriction {
    /// It is the transpose, as a matrix of its own.
    Transposed,
    /// It is the transpose, applied from the storage of the prolongation.
    Implicit,
    /// It depends on the matrix's values, so it must be saved, and no update can keep the level.
    Independent,
}

/// Whether a coarse level of so many unknowns is worth building.
fn coarsens(fine: usize, coarse: usize) -> bool {
    coarse > 0 && coarse as f64 <= STALLED * fine as f64
}
