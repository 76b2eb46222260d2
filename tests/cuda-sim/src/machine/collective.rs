//! Shuffles, votes, reductions and warp barriers.
//!
//! A lane waits until every live lane of its member mask has arrived, with the same mask, at an
//! instruction of the same kind. Since Volta that need not be the same instruction, so each lane
//! leaves its operand here on arrival.

use super::kernel::{Collective, Exchange, Reduce, Shuffle, Vote};
use super::{Bank, Register, Registers};
use crate::error::{Fault, error};
use crate::lanes::{Lanes, Mask, WARP, assign, contains, each, first, lanes_where, per_lane};
use crate::memory::Clock;
use crate::ptx::{Class, Type};

impl Exchange {
    pub fn meets(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Barrier, Self::Barrier) => true,
            (Self::Shuffle { mode: a, .. }, Self::Shuffle { mode: b, .. }) => a == b,
            (Self::Vote { mode: a, .. }, Self::Vote { mode: b, .. }) => a == b,
            (Self::Reduce { mode: a, ty: s, .. }, Self::Reduce { mode: b, ty: t, .. }) => {
                (a, s) == (b, t)
            }
            _ => false,
        }
    }
}

impl Vote {
    /// Gives `lanes` the outcome. The masks are of those who voted, and who voted yes, in each
    /// warp.
    pub fn announce(
        self,
        ballots: &[(Mask, Mask)],
        registers: &mut Registers,
        target: Register,
        lanes: Mask,
    ) {
        let all = ballots.iter().all(|(voters, ayes)| ayes == voters);
        let count: u32 = ballots.iter().map(|(_, ayes)| ayes.count_ones()).sum();
        let outcome = match self {
            Self::All => all.into(),
            Self::Any => (count > 0).into(),
            Self::Uniform => (all || count == 0).into(),
            Self::Ballot => ballots[0].1,
            Self::Count => count,
        };
        match target.bank {
            Bank::Predicate => registers.set_predicate(target, lanes, outcome.wrapping_neg()),
            _ => registers.set(target, lanes, [outcome; WARP]),
        }
    }
}

impl Reduce {
    /// The low bits of the result are valid.
    pub fn apply(self, ty: Type, a: u64, b: u64) -> u64 {
        // Flipping the sign bit turns the order of signed numbers into that of unsigned ones.
        let key = |value: &u64| ty.extend(*value) ^ (u64::from(ty.class == Class::Signed) << 63);
        match self {
            Self::Add => a.wrapping_add(b),
            Self::Min => std::cmp::min_by_key(a, b, key),
            Self::Max => std::cmp::max_by_key(a, b, key),
            Self::And => a & b,
            Self::Or => a | b,
            Self::Xor => a ^ b,
        }
    }
}

impl Shuffle {
    /// The lane that each lane reads, and the lanes for which that is in range.
    #[inline(always)]
    fn sources(self, b: Lanes<u32>, c: Lanes<u32>) -> (Lanes<u32>, Mask) {
        let b = per_lane(|lane| b[lane] as i32 & 31);
        let segment = per_lane(|lane| (c[lane] >> 8) as i32 & 31);
        let base = per_lane(|lane| lane as i32 & segment[lane]);
        let bound = per_lane(|lane| base[lane] | (c[lane] as i32 & 31 & !segment[lane]));
        let wanted = match self {
            Self::Up => per_lane(|lane| lane as i32 - b[lane]),
            Self::Down => per_lane(|lane| lane as i32 + b[lane]),
            Self::Butterfly => per_lane(|lane| lane as i32 ^ b[lane]),
            Self::Index => per_lane(|lane| base[lane] | (b[lane] & !segment[lane])),
        };
        let in_range = match self {
            Self::Up => lanes_where(|lane| wanted[lane] >= bound[lane]),
            _ => lanes_where(|lane| wanted[lane] <= bound[lane]),
        };
        let mut sources = per_lane(|lane| lane as u32);
        assign(&mut sources, in_range, per_lane(|lane| wanted[lane] as u32));
        (sources, in_range)
    }
}

/// What the waiting lanes of a warp have brought.
#[derive(Default)]
pub struct Rendezvous {
    pub members: Lanes<Mask>,
    operands: Lanes<u32>,
}

impl Rendezvous {
    pub fn arrive(
        &mut self,
        collective: &Collective,
        lanes: Mask,
        registers: &Registers,
    ) -> Result<(), Fault> {
        let members = registers.get::<Mask>(collective.members);
        let strangers = lanes & lanes_where(|lane| !contains(members[lane], lane));
        if strangers != 0 {
            let (lane, mask) = (first(strangers), members[first(strangers)]);
            let error = error!(IllegalInstruction, "lane {lane} is not in its mask {mask:#010x}");
            return Err(error.in_lane(lane));
        }
        assign(&mut self.members, lanes, members);
        let operands = match collective.exchange {
            Exchange::Barrier => return Ok(()),
            Exchange::Shuffle { source, .. } | Exchange::Reduce { source, .. } => {
                registers.get(source)
            }
            Exchange::Vote { source, .. } => per_lane(|lane| registers.test(source) >> lane & 1),
        };
        assign(&mut self.operands, lanes, operands);
        Ok(())
    }

    /// Splits lanes into those that gave the same member mask, and gives that mask.
    fn teams(&self, mut lanes: Mask) -> impl Iterator<Item = (Mask, Mask)> {
        std::iter::from_fn(move || {
            let members = (lanes != 0).then(|| self.members[first(lanes)])?;
            let team = lanes & lanes_where(|lane| self.members[lane] == members);
            lanes &= !team;
            Some((team, members))
        })
    }

    /// Of lanes that wait at instructions of one kind, those that lack nobody.
    pub fn ready(&self, waiting: Mask, live: Mask) -> Mask {
        let complete = self.teams(waiting).filter(|&(team, members)| team == members & live);
        complete.fold(0, |ready, (team, _)| ready | team)
    }

    /// Carries out an instruction for lanes that are ready.
    pub fn complete(
        &self,
        exchange: &Exchange,
        lanes: Mask,
        live: Mask,
        registers: &mut Registers,
        clock: &mut Clock,
    ) -> Result<(), Fault> {
        match *exchange {
            Exchange::Barrier => {
                self.teams(lanes).for_each(|(_, members)| clock.synchronise(members))
            }
            Exchange::Shuffle { mode, target, in_range, lane, clamp, .. } => {
                let (sources, valid) = mode.sources(registers.get(lane), registers.get(clamp));
                let present = lanes_where(|lane| {
                    (self.members[lane] & live) >> (sources[lane] % 32) & 1 != 0
                });
                if lanes & !present != 0 {
                    let lane = first(lanes & !present);
                    let (source, mask) = (sources[lane], self.members[lane]);
                    let error = error!(
                        IllegalInstruction,
                        "the shuffle reads lane {source}, which has exited or is not in {mask:#010x}"
                    );
                    return Err(error.in_lane(lane));
                }
                registers.set(
                    target,
                    lanes,
                    per_lane(|lane| self.operands[sources[lane] as usize % WARP]),
                );
                if let Some(in_range) = in_range {
                    registers.set_predicate(in_range, lanes, valid);
                }
            }
            Exchange::Vote { mode, target, .. } => {
                let ayes = lanes_where(|lane| self.operands[lane] != 0);
                for (team, members) in self.teams(lanes) {
                    mode.announce(
                        &[(members & live, members & live & ayes)],
                        registers,
                        target,
                        team,
                    );
                }
            }
            Exchange::Reduce { mode, ty, target, .. } => {
                for (team, members) in self.teams(lanes) {
                    let operands = each(members & live).map(|lane| u64::from(self.operands[lane]));
                    let total = operands.reduce(|a, b| mode.apply(ty, a, b));
                    registers.set_bits(target, team, [total.unwrap_or_default(); WARP]);
                }
            }
        }
        Ok(())
    }
}
