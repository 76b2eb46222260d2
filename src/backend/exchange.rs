//! The exchange of a halo, as a backend sees it.

use super::Backend;
use crate::Result;
use crate::ranks::{Ranks, Route, Transfer};
use crate::real::Real;

/// What a backend needs to work beside other ranks.
pub trait Exchange: Backend {
    /// Positions in a vector.
    type Indices: Send;
    /// The entries that a product sends, and room for those that it receives.
    type HaloBuffers<T: Real>: Send;

    /// Uploads positions in a vector of this length.
    fn indices(&self, positions: &[u32], length: usize) -> Result<Self::Indices>;

    /// With `direct`, MPI gets the backend's memory itself, and no copy on the host.
    fn halo_buffers<T: Real>(
        &self,
        sent: Self::Indices,
        received: usize,
        direct: bool,
    ) -> Result<Self::HaloBuffers<T>>;

    /// Packs entries of `x`, and has them sent and the ghosts received while `interior` runs.
    fn exchange<'a, T: Real>(
        &self,
        buffers: &'a mut Self::HaloBuffers<T>,
        x: &Self::Vector<T>,
        messages: &mut HaloMessages,
        interior: &mut dyn FnMut(),
    ) -> Result<&'a Self::Vector<T>>;

    /// `y[at[i]] += terms[i]`. No position may be repeated.
    fn add_at<T: Real>(
        &self,
        at: &Self::Indices,
        terms: &Self::Vector<T>,
        y: &mut Self::Vector<T>,
    ) -> Result<()>;
}

/// Carries the messages of one exchange.
pub struct HaloMessages<'a> {
    ranks: &'a Ranks,
    /// The routes of the outgoing entries, and those of the incoming ones.
    pub routes: [&'a [Route]; 2],
    is_done: bool,
}

impl<'a> HaloMessages<'a> {
    pub(super) fn new(ranks: &'a Ranks, routes: [&'a [Route]; 2]) -> Self {
        Self { ranks, routes, is_done: false }
    }

    pub fn carry(&mut self, transfer: Transfer, meanwhile: &mut dyn FnMut()) {
        self.is_done = true;
        self.ranks.transfer(transfer, meanwhile);
    }

    /// Sends zeros if nothing was carried, since the neighbours of a failed rank still wait.
    pub(super) fn finish<T: Real>(mut self) {
        if !self.is_done {
            let length = |routes: &[Route]| routes.last().map_or(0, |last| last.range.end);
            let [outgoing, mut incoming] = self.routes.map(|routes| vec![T::ZERO; length(routes)]);
            self.carry(Transfer::of(&outgoing, &mut incoming, self.routes), &mut || ());
        }
    }
}
