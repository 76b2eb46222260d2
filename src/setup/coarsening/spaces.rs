//! The coarse spaces of a hierarchy. Finding them is most of a setup, and they serve for other
//! values of the matrix too.

use super::galerkin::Coarse;
use crate::Method;
use crate::matrix::{Matrix, Partition};
use crate::setup::Scheme;
use crate::setup::analysis::Preconditioning;
use crate::setup::smoothing::Relaxed;

pub struct Spaces {
    /// The first method; never `Auto`.
    pub method: Method,
    /// What the plan chose for `vertex`, to choose the same again.
    pub scheme: Option<Scheme>,
    /// The rule that gave the matrix which they belong to.
    pub preconditioning: Preconditioning,
    /// The dimension of the mesh, where a method has needed it.
    pub dimension: Option<usize>,
    /// The order of the elements in the first space, if not the user's.
    pub order: Option<Vec<u32>>,
    /// From the finest down.
    pub levels: Vec<Space>,
    /// Whether there are levels, and each can be formed again from its space.
    pub are_reusable: bool,
    pub formed: Option<Formed>,
}

/// The finished levels of a setup that comes from a file.
pub struct Formed {
    pub levels: Vec<Coarse>,
    /// The factor by which they are scaled.
    pub factor: f64,
}

/// The functions of one coarse level.
pub struct Space {
    pub method: Method,
    /// The prolongation.
    pub basis: Matrix,
    /// If `basis` is a tentative prolongation, whether it is to be smoothed.
    pub is_smoothed: Option<bool>,
    pub relaxed: Relaxed,
}

impl Spaces {
    /// Whether the first space is one of a matrix with these blocks.
    pub fn suit(&self, blocks: &Partition) -> bool {
        self.levels.first().is_some_and(|first| first.basis.rows() == blocks.unknowns())
            && self.order.as_ref().is_none_or(|order| order.len() == blocks.count())
    }
}

impl Space {
    pub fn of(method: Method, Coarse { transfer, relaxed, .. }: &Coarse) -> Self {
        let tentative = transfer.factors.as_ref().map(|factors| &factors.tentative);
        let basis = tentative.unwrap_or(&transfer.prolongation).clone();
        Self {
            method,
            basis,
            is_smoothed: transfer.factors.as_ref().map(|factors| factors.damping != 0.0),
            relaxed: relaxed.clone(),
        }
    }
}
