//! The parameters of the solve phase, all settled.

use crate::backend::{Backend, Tally};
use crate::error::require;
use crate::hierarchy::Hierarchy;
use crate::{Config, Error, Krylov, Precision, Preset, Result};

use super::Workspace;

/// How a hierarchy is held and iterated with.
#[derive(Clone, Copy)]
pub struct Plan {
    /// Never `Auto`.
    pub krylov: Krylov,
    pub tol: f64,
    pub max_iter: usize,
    pub restart: usize,
    pub precision: Precision,
    pub pre_sweeps: usize,
    pub post_sweeps: usize,
    pub matrix_free_levels: usize,
}

impl Plan {
    /// What `config` sets, and for the rest its preset's values or ours.
    pub fn new(config: &Config, hierarchy: &Hierarchy) -> Result<Self> {
        let (sweeps, restart) = match config.preset {
            // The paper's GMRES never restarts, and never takes more than 25 iterations.
            Some(Preset::Paper) => (3, 50),
            None => (2, 30),
        };
        let pre_sweeps = config.pre_sweeps.unwrap_or(sweeps);
        let post_sweeps = config.post_sweeps.unwrap_or(sweeps);
        let symmetric_cycle = pre_sweeps == post_sweeps || hierarchy.levels.is_empty();
        let krylov = match config.krylov.unwrap_or(Krylov::Auto) {
            Krylov::Auto if hierarchy.symmetric && symmetric_cycle => Krylov::Cg,
            Krylov::Auto => Krylov::Gmres,
            Krylov::Cg => {
                require!(
                    symmetric_cycle,
                    "CG needs as many post-sweeps as pre-sweeps, not {post_sweeps} and {pre_sweeps}; use gmres or bicgstab"
                );
                Krylov::Cg
            }
            other => other,
        };
        let max_iter = config.max_iter.unwrap_or(1000);
        Ok(Self {
            krylov,
            tol: config.tol.unwrap_or(1e-8),
            max_iter,
            restart: config
                .restart
                .unwrap_or(restart)
                .min(max_iter)
                .clamp(1, hierarchy.finest().rows()),
            precision: config.precision.unwrap_or(Precision::F64),
            pre_sweeps,
            post_sweeps,
            matrix_free_levels: config.matrix_free_levels.unwrap_or(0).min(hierarchy.levels.len()),
        })
    }

    /// This plan with the fewest matrix-free levels at which it fits, and the bytes that it then
    /// takes. A number of such levels that the user chose is kept.
    pub fn fit<B: Backend>(
        self,
        backend: &B,
        hierarchy: &Hierarchy,
        config: &Config,
    ) -> Result<(Self, u64)> {
        let free = backend.free_bytes()?.map(|free| free + B::OWN_BYTES as u64);
        let available = free.into_iter().chain(config.memory_limit).min().unwrap_or(u64::MAX);
        let most = match config.matrix_free_levels {
            Some(_) => self.matrix_free_levels,
            None => hierarchy.levels.len(),
        };
        let mut least = (u64::MAX, 0);
        for matrix_free_levels in self.matrix_free_levels..=most {
            let plan = Self { matrix_free_levels, ..self };
            let bytes = Tally::<B>::of(|tally| Workspace::upload(tally, hierarchy, &plan))?;
            if bytes <= available {
                if matrix_free_levels > self.matrix_free_levels.max(1) {
                    log::warn!(
                        "to fit the memory, {matrix_free_levels} levels are matrix-free; each about triples the time of a cycle"
                    );
                }
                return Ok((plan, bytes));
            }
            least = least.min((bytes, matrix_free_levels));
        }
        Err(Error::Memory { needed: least.0, available, matrix_free_levels: least.1 })
    }
}
