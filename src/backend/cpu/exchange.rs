//! Halo exchanges on the host.

use super::Cpu;
use crate::Result;
use crate::backend::{Courier, Exchange};
use crate::ranks::Transfer;
use crate::real::Real;

pub struct Mailbox<T> {
    sent: Vec<u32>,
    outgoing: Vec<T>,
    ghosts: Vec<T>,
}

impl Exchange for Cpu {
    type Indices = Vec<u32>;
    type Mailbox<T: Real> = Mailbox<T>;

    fn indices(&self, positions: &[u32], _: usize) -> Result<Vec<u32>> {
        Ok(positions.to_vec())
    }

    fn mailbox<T: Real>(&self, sent: Vec<u32>, received: usize, _: bool) -> Result<Mailbox<T>> {
        Ok(Mailbox { outgoing: vec![T::ZERO; sent.len()], ghosts: vec![T::ZERO; received], sent })
    }

    fn exchange<'a, T: Real>(
        &self,
        Mailbox { sent, outgoing, ghosts }: &'a mut Mailbox<T>,
        x: &Vec<T>,
        courier: &mut Courier,
        interior: &mut dyn FnMut(),
    ) -> Result<&'a Vec<T>> {
        outgoing.iter_mut().zip(&*sent).for_each(|(entry, &at)| *entry = x[at as usize]);
        courier.carry(Transfer::of(outgoing, ghosts, courier.routes), interior);
        Ok(ghosts)
    }

    fn add_at<T: Real>(&self, at: &Vec<u32>, terms: &Vec<T>, y: &mut Vec<T>) -> Result<()> {
        at.iter().zip(terms).for_each(|(&at, &term)| y[at as usize] += term);
        Ok(())
    }
}
