//! The coarse spaces of a hierarchy. Finding them is most of a setup, and they serve for other
//! values of the matrix too.

use super::fine::Fine;
use super::recipe::Stage;
use super::{Coarse, Relaxed, aggregation, conforming, vertex};
use crate::hierarchy::Transfer;
use crate::matrix::{Matrix, Packed};
use crate::{Config, Method, Result};

#[derive(Clone)]
pub struct Spaces {
    /// The first method; never `Auto`.
    pub method: Method,
    /// The dimension of the mesh, where a method has needed it.
    pub dimension: Option<usize>,
    /// The order of the elements in the first space, if not the user's.
    pub order: Option<Vec<u32>>,
    /// From the finest down.
    pub levels: Vec<Space>,
}

/// The functions of one coarse level.
#[derive(Clone)]
pub struct Space {
    pub(super) method: Method,
    /// The prolongation, or with `smoothed` the tentative one.
    basis: Packed,
    smoothed: bool,
    pub(super) relaxed: Relaxed,
}

impl Spaces {
    /// Whether there are levels, and each follows from its space. nAIR's depend on the values
    /// throughout.
    pub fn are_reusable(&self) -> bool {
        !self.levels.is_empty() && self.levels.iter().all(|own| own.method != Method::Nair)
    }

    /// From the top down.
    pub(super) fn methods(&self) -> Vec<Method> {
        let mut methods = vec![self.method];
        methods.extend(self.levels.iter().map(|own| own.method));
        methods.dedup();
        methods
    }
}

impl Space {
    pub(super) fn of(method: Method, transfer: &Transfer, relaxed: Relaxed) -> Self {
        let tentative = transfer.factors.as_ref().map(|own| Packed::from(&own.tentative));
        let smoothed = tentative.is_some();
        let basis = tentative.unwrap_or_else(|| transfer.prolongation.clone());
        Self { method, basis, smoothed, relaxed }
    }

    /// The level of these functions under `fine`, as their method would form it.
    pub(super) fn form(&self, fine: &Fine, stage: &Stage, config: &Config) -> Result<Coarse> {
        log::info!("level {}: forming the coarse operator", fine.depth);
        let basis = || -> Matrix { self.basis.unpacked() };
        let coarse = match self.method {
            _ if self.smoothed => fine.smoothed(basis())?,
            Method::Vertex if matches!(self.relaxed, Relaxed::All) => {
                vertex::level(fine, &self.basis, stage.smoothing.order)?
            }
            Method::Aggregation => aggregation::level(&fine.operator, basis(), config)?,
            Method::Conforming => conforming::level(&fine.operator, basis())?,
            _ => Coarse::galerkin(&fine.operator, basis())?,
        };
        Ok(Coarse { relaxed: self.relaxed.clone(), ..coarse })
    }
}
