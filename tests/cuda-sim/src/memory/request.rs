//! What some lanes of a warp ask of one region in one instruction.
//!
//! Neighbouring lanes mostly address the same element or the next, so the checks work on *runs* of
//! such lanes. A run covers one range of bytes, and a typical request has one run for each team.

use super::Access;
use crate::lanes::{Lanes, Mask, WARP, each, lanes_where};

pub struct Request<'a> {
    pub access: Access,
    /// Bytes a lane: a power of two, at most a sector.
    pub size: usize,
    pub lanes: Mask,
    addresses: &'a Lanes<u64>,
    /// The address of the region.
    start: u64,
    /// Lanes that belong to the run of the lane before.
    followers: Mask,
}

/// The lanes of `lanes` whose predecessor is in it too, and whose step from there passes a test.
#[inline(always)]
fn following(addresses: &Lanes<u64>, lanes: Mask, test: impl Fn(u64) -> bool) -> Mask {
    let mut before = [0; WARP];
    before[1..].copy_from_slice(&addresses[..WARP - 1]);
    lanes_where(|lane| test(addresses[lane].wrapping_sub(before[lane]))) & lanes & lanes << 1
}

/// The first and last lane of each group that a set of followers makes.
#[inline(always)]
fn groups(lanes: Mask, followers: Mask) -> impl Iterator<Item = (usize, usize)> + Clone {
    each(lanes & !followers).zip(each(lanes & !(followers >> 1)))
}

impl<'a> Request<'a> {
    #[inline(always)]
    pub fn new(
        access: Access,
        size: usize,
        lanes: Mask,
        addresses: &'a Lanes<u64>,
        start: u64,
    ) -> Self {
        let followers = following(addresses, lanes, |step| step & !(size as u64) == 0);
        Self { access, size, lanes, addresses, start, followers }
    }

    /// Arbitrary for a lane that takes no part.
    #[inline(always)]
    pub fn offset(&self, lane: usize) -> usize {
        self.addresses[lane].wrapping_sub(self.start) as usize
    }

    /// The first and last lane of each run.
    #[inline(always)]
    pub fn runs(&self) -> impl Iterator<Item = (usize, usize)> {
        groups(self.lanes, self.followers)
    }

    /// Neighbouring lanes that have one offset: the offset and the lanes.
    #[inline(always)]
    pub fn elements(&self) -> impl Iterator<Item = (usize, Mask)> + Clone {
        let repeats = following(self.addresses, self.lanes, |step| step == 0);
        groups(self.lanes, repeats)
            .map(|(head, tail)| (self.offset(head), !0 << head & !(!1 << tail)))
    }
}
