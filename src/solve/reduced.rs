//! The [`Reduction`] of a saddle point on a backend.

use super::system::Vector;
use crate::Result;
use crate::backend::{Addend, Backend, Storage};
use crate::hierarchy::Reduction;
use crate::matrix::Matrix;

pub struct Reduced<B: Storage> {
    maps: Reduction<B::Matrix<f64>>,
    /// The residual and the correction of each class of unknowns.
    kept: [Vector<B>; 2],
    eliminated: [Vector<B>; 2],
}

impl<B: Storage> Reduced<B> {
    pub fn upload(storage: &B, host: &Reduction) -> Result<Self> {
        let both = |[kept, eliminated]: &[Matrix; 2]| -> Result<_> {
            Ok([storage.matrix(kept)?, storage.matrix(eliminated)?])
        };
        let vectors = |pick: &Matrix| -> Result<_> {
            Ok([storage.vector(pick.rows())?, storage.vector(pick.rows())?])
        };
        let maps = Reduction {
            picks: both(&host.picks)?,
            places: both(&host.places)?,
            inverse: storage.matrix(&host.inverse)?,
            coupling: storage.matrix(&host.coupling)?,
            back: host.back.as_ref().map(|back| storage.matrix(back)).transpose()?,
        };
        Ok(Self { maps, kept: vectors(&host.picks[0])?, eliminated: vectors(&host.picks[1])? })
    }
}

impl<B: Backend> Reduced<B> {
    /// Sets `z` to an approximate solution of `A z = r`, with a `cycle` on the kept unknowns.
    pub fn apply(
        &mut self,
        backend: &B,
        r: &Vector<B>,
        z: &mut Vector<B>,
        cycle: impl FnOnce(&Vector<B>, &mut Vector<B>) -> Result<()>,
    ) -> Result<()> {
        let Self { maps, kept: [r_kept, z_kept], eliminated: [r_rest, z_rest] } = self;
        backend.multiply(1.0, &maps.picks[0], r, Addend::Zero, r_kept)?;
        backend.multiply(1.0, &maps.picks[1], r, Addend::Zero, r_rest)?;
        backend.multiply(1.0, &maps.inverse, r_rest, Addend::Zero, z_rest)?;
        backend.multiply(-1.0, &maps.coupling, z_rest, Addend::Output, r_kept)?;
        cycle(r_kept, z_kept)?;
        if let Some(back) = &maps.back {
            backend.multiply(-1.0, back, z_kept, Addend::Output, z_rest)?;
        }
        backend.multiply(1.0, &maps.places[0], z_kept, Addend::Zero, z)?;
        backend.multiply(1.0, &maps.places[1], z_rest, Addend::Output, z)
    }
}
