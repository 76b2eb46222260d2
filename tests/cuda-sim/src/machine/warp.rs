//! Schedules the lanes of one warp, each of which has its own program counter.
//!
//! Lanes at the same instruction form a group and run together. The group at the lowest rank runs
//! until it reaches or passes another, which is how lanes reconverge.

use super::Registers;
use super::collective::Rendezvous;
use super::kernel::{Exchange, Instruction, Kernel, Operation};
use super::spaces::{Spaces, local_stride, widen};
use crate::error::{Fault, error};
use crate::lanes::{Mask, WARP, first};
use crate::memory::{Clock, Region};

/// A warp that runs this many instructions without a block barrier is taken to be stuck.
const WATCHDOG: u64 = 1 << 27;

#[derive(Clone, Copy)]
pub struct Group {
    pub pc: usize,
    pub lanes: Mask,
}

/// A fault, and the instruction at which it arose.
pub type Stop = (usize, Fault);

pub struct Warp<'a> {
    kernel: &'a Kernel,
    pub registers: Registers,
    local: Region,
    /// Lanes that have not exited.
    live: Mask,
    /// By falling rank, and without the group that is running.
    runnable: Vec<Group>,
    at_collective: Vec<(Group, &'a Exchange)>,
    rendezvous: Rendezvous,
    pub at_barrier: Vec<Group>,
}

impl<'a> Warp<'a> {
    pub fn new(kernel: &'a Kernel, mut registers: Registers) -> Self {
        registers.prepare(&kernel.frame);
        Self {
            kernel,
            registers,
            local: Region::new(WARP * local_stride(&kernel.frame)),
            live: 0,
            runnable: Vec::new(),
            at_collective: Vec::new(),
            rendezvous: Rendezvous::default(),
            at_barrier: Vec::new(),
        }
    }

    pub fn start(&mut self, lanes: Mask) {
        self.local.reset();
        self.live = lanes;
        self.schedule(0, lanes);
    }

    pub fn leave_barrier(&mut self) {
        while let Some(group) = self.at_barrier.pop() {
            self.schedule(group.pc + 1, group.lanes);
        }
    }

    fn rank(&self, pc: usize) -> u32 {
        self.kernel.code[pc].rank
    }

    fn schedule(&mut self, pc: usize, lanes: Mask) {
        if lanes == 0 {
            return;
        }
        let later = self.runnable.iter().rposition(|group| self.rank(group.pc) >= self.rank(pc));
        match later {
            Some(index) if self.runnable[index].pc == pc => self.runnable[index].lanes |= lanes,
            _ => self.runnable.insert(later.map_or(0, |index| index + 1), Group { pc, lanes }),
        }
    }

    /// Runs until every lane has exited or waits at a block barrier. Returns the instruction count.
    pub fn run(&mut self, spaces: &mut Spaces) -> Result<u64, Stop> {
        let mut executed = 0;
        while let Some(group) = self.runnable.pop() {
            self.run_group(group, spaces, &mut executed)?;
        }
        let Some((group, _)) = self.at_collective.first() else { return Ok(executed) };
        let lane = first(group.lanes);
        let mask = self.rendezvous.members[lane];
        let error = error!(
            LaunchTimeout,
            "deadlock: some lanes of the mask {mask:#010x} wait elsewhere or with another mask"
        );
        Err((group.pc, error.in_lane(lane)))
    }

    /// Runs a group until it splits, waits or has to give way.
    fn run_group(
        &mut self,
        group: Group,
        spaces: &mut Spaces,
        executed: &mut u64,
    ) -> Result<(), Stop> {
        let Group { mut pc, lanes } = group;
        let code = self.kernel.code.as_slice();
        let limit = self.runnable.last().map_or(u32::MAX, |next| self.rank(next.pc));
        loop {
            let Instruction { guard, rank, operation } = &code[pc];
            if *rank >= limit {
                self.schedule(pc, lanes);
                return Ok(());
            }
            *executed += 1;
            let active = lanes & self.registers.test(*guard);
            match operation {
                _ if active == 0 => {}
                Operation::Compute(compute) => compute(&mut self.registers, active),
                Operation::Argument { offset, ty, targets } => {
                    for (index, &target) in targets.iter().enumerate() {
                        let value =
                            widen(spaces.arguments.bytes(offset + index * ty.bytes(), ty.bytes()));
                        self.registers.set_bits(target, active, [ty.extend(value); WARP]);
                    }
                }
                Operation::Memory(transfer) => spaces
                    .transfer(transfer, active, &mut self.registers, &mut self.local)
                    .map_err(|fault| (pc, fault))?,
                Operation::Branch(_) if *executed > WATCHDOG => {
                    let error =
                        error!(LaunchTimeout, "no barrier or exit in {WATCHDOG} instructions");
                    return Err((pc, error.in_lane(first(active))));
                }
                Operation::Branch(target) if active == lanes => {
                    pc = *target;
                    continue;
                }
                Operation::Branch(target) => {
                    self.schedule(*target, active);
                    self.schedule(pc + 1, lanes & !active);
                    return Ok(());
                }
                Operation::Collective(collective) => {
                    self.rendezvous
                        .arrive(collective, active, &self.registers)
                        .map_err(|fault| (pc, fault))?;
                    self.at_collective.push((Group { pc, lanes: active }, &collective.exchange));
                    self.schedule(pc + 1, lanes & !active);
                    return self.release_teams(spaces.clock);
                }
                Operation::Barrier(_) => {
                    self.at_barrier.push(Group { pc, lanes: active });
                    self.schedule(pc + 1, lanes & !active);
                    return Ok(());
                }
                Operation::Exit => {
                    self.live &= !active;
                    self.schedule(pc + 1, lanes & !active);
                    return self.release_teams(spaces.clock);
                }
                Operation::Trap => {
                    return Err((pc, error!(LaunchFailed, "trap").in_lane(first(active))));
                }
            }
            pc += 1;
        }
    }

    /// Completes the collectives that an arrival or an exit has left with nobody to wait for.
    fn release_teams(&mut self, clock: &mut Clock) -> Result<(), Stop> {
        let mut released = 0;
        for index in 0..self.at_collective.len() {
            let (Group { pc, lanes }, exchange) = self.at_collective[index];
            let alike = self.at_collective.iter().filter(|(_, other)| exchange.meets(other));
            let waiting = alike.fold(0, |waiting, (group, _)| waiting | group.lanes);
            let ready = lanes & self.rendezvous.ready(waiting, self.live);
            if ready != 0 {
                self.rendezvous
                    .complete(exchange, ready, self.live, &mut self.registers, clock)
                    .map_err(|fault| (pc, fault))?;
                self.schedule(pc + 1, ready);
                released |= ready;
            }
        }
        self.at_collective.retain_mut(|(group, _)| {
            group.lanes &= !released;
            group.lanes != 0
        });
        Ok(())
    }
}
