//! From a matrix to a [`Hierarchy`], on the CPU. Each method is one way to coarsen a level, and a
//! hierarchy may take its levels from several in turn.

mod aggregation;
mod asa;
mod auto;
mod classical;
mod coarsest;
mod conforming;
mod draft;
mod fine;
mod gathering;
mod geometric;
mod greedy;
mod modes;
mod nair;
pub mod null_space;
mod probing;
mod problem;
mod proxy;
mod recipe;
mod sa;
mod sample;
pub mod saved;
mod smoothing;
mod spaces;
mod symmetry;
mod upwinding;
mod vertex;

#[cfg(feature = "cli")]
pub use self::asa::partition;
pub use self::draft::Draft;
use self::fine::Fine;
pub use self::probing::{Apply, probe};
pub use self::problem::{Attempt, Problem, System};
#[cfg(feature = "cli")]
pub use self::recipe::Recipe;
pub use self::saved::Saved;
#[cfg(feature = "cli")]
pub use self::smoothing::Order;
pub use self::spaces::Spaces;
pub use self::symmetry::is_symmetric;
use crate::backend::cuda::Cuda;
use crate::hierarchy::{Hierarchy, Transfer};
use crate::matrix::Matrix;
use crate::{Method, Result, Smoother};

/// A level with at most so many rows is the last, unless the user or the method says otherwise.
const COARSEST_ROWS: usize = 600;

/// The most rows that are inverted densely, unless the user asks for more.
const MAX_DIRECT_ROWS: usize = 4096;

/// A level that keeps more than this share of the unknowns is not worth its cost.
const STALLED: f64 = 0.9;

/// A hierarchy, and what was chosen on the way to it.
pub struct Setup {
    pub hierarchy: Hierarchy,
    /// For each level, the method that coarsened it, and its smoother.
    pub labels: Vec<(Option<Method>, Option<Smoother>)>,
    pub spaces: Spaces,
    /// By the inverse of the last level, if that has one.
    pub is_near_singular: bool,
    /// Choices that the user may not expect, in words.
    pub notes: Vec<String>,
}

/// A GPU that setup may use, and the bytes that it may take there.
#[derive(Clone, Copy)]
pub struct Room<'a> {
    pub gpu: &'a Cuda,
    pub bytes: u64,
}

/// One method at work, with whatever it carries from a level to the next.
trait Coarsening {
    /// The next level, or `None` if the method has no more to give.
    fn coarsen(&mut self, fine: &Fine) -> Result<Option<Coarse>>;

    /// Takes what it carries along to the ranks that the level has been `gathered` onto.
    fn follow(&mut self, _gathered: &Coarse) -> Result<()> {
        Ok(())
    }
}

/// The next level, and the way to it.
#[derive(Clone)]
pub struct Coarse {
    transfer: Transfer,
    operator: Matrix,
    relaxed: Relaxed,
}

/// What of the fine level is left to its smoother.
#[derive(Clone)]
enum Relaxed {
    All,
    /// All may be, but the coarse level lacks only the blocks that are marked.
    FinePoints(Vec<bool>),
    /// The coarse level is the same system in other variables.
    Nothing,
}

impl Coarse {
    /// The level `PᵀAP`.
    fn galerkin(operator: &Matrix, prolongation: Matrix) -> Result<Self> {
        let restriction = prolongation.transposed_across()?;
        let product = |left: &Matrix, right: &Matrix| left.multiply_across(right, false);
        // Entry by entry, the product with the fewer rows has the less to sort and to store. All ranks
        // must take the same way.
        let is_scalar = prolongation.points().is_some() || prolongation.rows() == 0;
        let operator = match operator.ranks().any(!is_scalar)? {
            false => product(&product(&restriction, operator)?, &prolongation)?,
            true => product(&restriction, &product(operator, &prolongation)?)?,
        };
        let transfer = Transfer::stored(prolongation, restriction);
        Ok(Self { transfer, operator, relaxed: Relaxed::All })
    }
}

/// Whether a coarse level of so many unknowns is worth building.
fn coarsens(fine: usize, coarse: usize) -> bool {
    coarse > 0 && coarse as f64 <= STALLED * fine as f64
}
