//! Fits a hierarchy into the memory of its backend, by leaving levels matrix-free.

use super::Workspace;
use crate::backend::{Backend, Tally};
use crate::error::require;
use crate::hierarchy::{Hierarchy, Iteration, Level};
use crate::{Config, Error, Result};

/// The hierarchy's iteration with the fewest matrix-free levels at which it fits, and the bytes
/// that it then takes. A number of such levels that the user chose is kept. The backend holds
/// `uploaded` of those bytes already.
pub fn fit<B: Backend>(
    backend: &B,
    hierarchy: &Hierarchy,
    config: &Config,
    uploaded: usize,
) -> Result<(Iteration, u64)> {
    let (wanted, possible) = (hierarchy.iteration.matrix_free_levels, hierarchy.factored_levels());
    let is_small =
        hierarchy.levels.len() == 1 || hierarchy.levels[..2].iter().any(Level::is_gathered);
    require!(
        wanted == 0 || possible > 0 || is_small,
        "matrix-free levels need the method asa, with the smoother jacobi or chebyshev; and a \
         callback operator, or a matrix on several ranks, must be symmetric"
    );
    let fewest = wanted.min(possible);
    let most = if config.matrix_free_levels.is_some() { fewest } else { possible };
    let free = backend.free_bytes()?.map(|free| free + (B::OWN_BYTES + uploaded) as u64);
    let available = free.into_iter().chain(config.memory_limit).min().unwrap_or(u64::MAX);
    let with = |matrix_free_levels| {
        let iteration = Iteration { matrix_free_levels, ..hierarchy.iteration };
        Tally::<B>::of(|tally| Workspace::upload(tally, hierarchy, &iteration, None))
            .map(|bytes| (iteration, bytes))
    };
    let mut least = (u64::MAX, 0);
    for count in fewest..=most {
        let (iteration, bytes) = with(count)?;
        if bytes <= available {
            let agreed = hierarchy.finest().ranks().most(count)?;
            if agreed > fewest.max(1) {
                log::warn!(
                    "to fit the memory, {agreed} levels are matrix-free; each about triples the time of a cycle"
                );
            }
            return if agreed == count { Ok((iteration, bytes)) } else { with(agreed) };
        }
        least = least.min((bytes, count));
    }
    Err(Error::Memory { needed: least.0, available, matrix_free_levels: least.1 })
}
