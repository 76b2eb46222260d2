//! Halo exchanges on the host.

use super::Cpu;
use crate::Result;
use crate::backend::{Exchange, HaloMessages};
use crate::ranks::Transfer;
use crate::real::Real;

pub struct HaloBuffers<T> {
    sent: Vec<u32>,
    outgoing: Vec<T>,
    ghosts: Vec<T>,
}

impl Exchange for Cpu {
    type Indices = Vec<u32>;
    type HaloBuffers<T: Real> = HaloBuffers<T>;

    fn indices(&self, positions: &[u32], _: usize) -> Result<Vec<u32>> {
        Ok(positions.to_vec())
    }

    fn halo_buffers<T: Real>(
        &self,
        sent: Vec<u32>,
        received: usize,
        _: bool,
    ) -> Result<HaloBuffers<T>> {
        Ok(HaloBuffers {
            outgoing: vec![T::ZERO; sent.len()],
            ghosts: vec![T::ZERO; received],
            sent,
        })
    }

    fn exchange<'a, T: Real>(
        &self,
        HaloBuffers { sent, outgoing, ghosts }: &'a mut HaloBuffers<T>,
        x: &Vec<T>,
        messages: &mut HaloMessages,
        interior: &mut dyn FnMut(),
    ) -> Result<&'a Vec<T>> {
        outgoing.iter_mut().zip(&*sent).for_each(|(entry, &at)| *entry = x[at as usize]);
        messages.carry(Transfer::of(outgoing, ghosts, messages.routes), interior);
        Ok(ghosts)
    }

    fn add_at<T: Real>(&self, at: &Vec<u32>, terms: &Vec<T>, y: &mut Vec<T>) -> Result<()> {
        at.iter().zip(terms).for_each(|(&at, &term)| y[at as usize] += term);
        Ok(())
    }
}
