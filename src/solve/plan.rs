//! The parameters of the solve phase, all settled.

use crate::backend::{Backend, Tally};
use crate::error::require;
use crate::hierarchy::{Hierarchy, Level};
use crate::{Config, Cycle, Error, Krylov, Precision, Preset, Result};

use super::{Goal, Workspace};

/// How a hierarchy is held and iterated with.
#[derive(Clone, Copy)]
pub struct Plan {
    /// Never `Auto`.
    pub krylov: Krylov,
    pub restart: usize,
    pub precision: Precision,
    pub cycle: Cycle,
    pub full_multigrid: bool,
    pub matrix_free_levels: usize,
}

impl Plan {
    /// What `config` sets, and for the rest its preset's values or ours.
    pub fn new(config: &Config, hierarchy: &Hierarchy) -> Result<Self> {
        let restart = match config.preset {
            // The paper's GMRES never restarts, and never takes more than 25 iterations.
            Some(Preset::Paper) => 50,
            None => 30,
        };
        let krylov = match config.krylov.unwrap_or(Krylov::Auto) {
            Krylov::Auto if hierarchy.symmetric_cycle => Krylov::Cg,
            // GMRES would refuse the steps that the light rows need, for their residual in the heavy.
            Krylov::Auto if hierarchy.original.iter().any(|own| own.row_scale.is_some()) => {
                Krylov::Bicgstab
            }
            Krylov::Auto => Krylov::Gmres,
            other => other,
        };
        let (wanted, possible) =
            (config.matrix_free_levels.unwrap_or(0), hierarchy.factored_levels());
        let is_small =
            hierarchy.levels.len() == 1 || hierarchy.levels[..2].iter().any(Level::is_gathered);
        require!(
            wanted == 0 || possible > 0 || is_small,
            "matrix-free levels need the method asa, with the smoother jacobi or chebyshev; and a \
             callback operator, or a matrix on several ranks, must be symmetric"
        );
        let max_iter = Goal::of(config).max_iter;
        Ok(Self {
            krylov,
            restart: config
                .restart
                .unwrap_or(restart)
                .min(max_iter)
                .clamp(1, hierarchy.finest().ranks().total(hierarchy.finest().rows())?),
            precision: config.precision.unwrap_or(Precision::F64),
            cycle: config.cycle.unwrap_or(Cycle::V),
            full_multigrid: config.full_multigrid.unwrap_or(false),
            matrix_free_levels: wanted.min(possible),
        })
    }

    /// This plan with the fewest matrix-free levels at which it fits, and the bytes that it then
    /// takes. A number of such levels that the user chose is kept. The backend holds `uploaded` of
    /// those bytes already.
    pub fn fit<B: Backend>(
        self,
        backend: &B,
        hierarchy: &Hierarchy,
        config: &Config,
        uploaded: usize,
    ) -> Result<(Self, u64)> {
        let free = backend.free_bytes()?.map(|free| free + (B::OWN_BYTES + uploaded) as u64);
        let available = free.into_iter().chain(config.memory_limit).min().unwrap_or(u64::MAX);
        let most = match config.matrix_free_levels {
            Some(_) => self.matrix_free_levels,
            None => hierarchy.factored_levels(),
        };
        let mut least = (u64::MAX, 0);
        let with = |matrix_free_levels| {
            let plan = Self { matrix_free_levels, ..self };
            Tally::<B>::of(|tally| Workspace::upload(tally, hierarchy, &plan, None))
                .map(|own| (plan, own))
        };
        for own in self.matrix_free_levels..=most {
            let (plan, bytes) = with(own)?;
            if bytes <= available {
                let matrix_free_levels = hierarchy.finest().ranks().most(own)?;
                if matrix_free_levels > self.matrix_free_levels.max(1) {
                    log::warn!(
                        "to fit the memory, {matrix_free_levels} levels are matrix-free; each about triples the time of a cycle"
                    );
                }
                return if matrix_free_levels == own {
                    Ok((plan, bytes))
                } else {
                    with(matrix_free_levels)
                };
            }
            least = least.min((bytes, own));
        }
        Err(Error::Memory { needed: least.0, available, matrix_free_levels: least.1 })
    }
}
