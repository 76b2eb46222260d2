//! Runs a grid: its blocks in order, and a block's warps in order from one barrier to the next.

use super::Registers;
use super::kernel::{Barrier, Kernel, Operation, Special};
use super::spaces::Spaces;
use super::warp::{Stop, Warp};
use crate::counters::KernelCounters;
use crate::error::{Error, Result, ensure, error};
use crate::lanes::{Mask, WARP, first, per_lane};
use crate::memory::{Clock, Heap, Region};

pub const MAX_THREADS: u32 = 1024;
pub const MAX_BLOCK: [u32; 3] = [1024, 1024, 64];
pub const MAX_GRID: [u32; 3] = [i32::MAX as u32, 65535, 65535];
/// Static and dynamic shared memory together, for a kernel that has not opted in to more.
pub const MAX_SHARED: usize = 48 << 10;

/// The configuration of a launch.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    /// Blocks along each axis.
    pub grid: [u32; 3],
    /// Threads of a block along each axis.
    pub block: [u32; 3],
    /// Bytes of dynamic shared memory a block.
    pub shared: usize,
}

impl Shape {
    fn threads(&self) -> u32 {
        self.block.iter().product()
    }

    pub(crate) fn check(&self, kernel: &Kernel, max_dynamic_shared: usize) -> Result {
        let Self { grid, block, shared } = *self;
        let within =
            |size: [u32; 3], max: [u32; 3]| (0..3).all(|i| (1..=max[i]).contains(&size[i]));
        ensure!(within(grid, MAX_GRID), InvalidValue, "illegal grid {grid:?}");
        ensure!(
            within(block, MAX_BLOCK) && self.threads() <= MAX_THREADS,
            InvalidValue,
            "illegal block {block:?}"
        );
        if let Some(max) = kernel.max_threads {
            ensure!(
                u64::from(self.threads()) <= max,
                InvalidValue,
                "block {block:?} exceeds .maxntid {max}"
            );
        }
        if let Some(required) = kernel.required_block {
            ensure!(
                block == required,
                InvalidValue,
                "block {block:?} is not .reqntid {required:?}"
            );
        }
        ensure!(
            shared <= max_dynamic_shared,
            InvalidValue,
            "{shared} bytes of dynamic shared memory exceed the {max_dynamic_shared} available"
        );
        Ok(())
    }
}

/// The part of a device that executes.
#[derive(Default)]
pub struct Machine {
    clock: Clock,
    /// Kept between launches because making them costs more than a small launch does.
    register_files: Vec<Registers>,
}

impl Machine {
    pub fn run(
        &mut self,
        kernel: &Kernel,
        shape: Shape,
        arguments: &[u8],
        heap: &mut Heap,
        counters: &mut KernelCounters,
    ) -> Result {
        if self.clock.is_running_out() {
            self.clock = Clock::default();
            heap.regions().for_each(Region::forget_accesses);
        }
        self.clock.begin_launch();
        let shared = [shape.shared]
            .iter()
            .chain(&kernel.frame.shared)
            .map(|&size| Region::new(size))
            .collect();
        let mut spaces = Spaces {
            frame: &kernel.frame,
            heap,
            clock: &mut self.clock,
            shared,
            arguments: Region::new(arguments.len()),
            traffic: Vec::new(),
        };
        spaces.arguments.initialise(0, arguments.len()).copy_from_slice(arguments);
        let mut launch = Launch {
            kernel,
            shape,
            spaces,
            block: [0; 3],
            register_files: &mut self.register_files,
            idle: Vec::new(),
            waiting: Vec::new(),
            executed: 0,
        };
        let outcome = launch.run_grid();

        counters.launches += 1;
        counters.warp_instructions += launch.executed;
        for (allocation, traffic) in launch.spaces.traffic {
            *counters.allocations.entry(allocation).or_default() += traffic;
        }
        launch.register_files.extend(launch.idle.into_iter().map(|warp| warp.registers));
        outcome
    }
}

struct Launch<'a> {
    kernel: &'a Kernel,
    shape: Shape,
    spaces: Spaces<'a>,
    block: [u32; 3],
    register_files: &'a mut Vec<Registers>,
    /// Warps that have finished. A kernel without barriers reuses one, which stays in cache.
    idle: Vec<Warp<'a>>,
    /// Warps at a barrier, with their index in the block.
    waiting: Vec<(usize, Warp<'a>)>,
    executed: u64,
}

impl<'a> Launch<'a> {
    fn run_grid(&mut self) -> Result {
        let [width, height, depth] = self.shape.grid;
        for z in 0..depth {
            for y in 0..height {
                for x in 0..width {
                    self.block = [x, y, z];
                    self.run_block()?;
                }
            }
        }
        Ok(())
    }

    fn run_block(&mut self) -> Result {
        self.spaces.shared.iter_mut().for_each(Region::reset);
        self.spaces.clock.begin_block();
        self.spaces.clock.begin_phase();
        for index in 0..(self.shape.threads() as usize).div_ceil(WARP) {
            let warp = self.start_warp(index);
            self.take_turn(index, warp)?;
        }
        while !self.waiting.is_empty() {
            self.complete_barrier()?;
            self.spaces.clock.begin_phase();
            for (index, mut warp) in std::mem::take(&mut self.waiting) {
                warp.leave_barrier();
                self.take_turn(index, warp)?;
            }
        }
        Ok(())
    }

    fn start_warp(&mut self, index: usize) -> Warp<'a> {
        let new = || Warp::new(self.kernel, self.register_files.pop().unwrap_or_default());
        let mut warp = self.idle.pop().unwrap_or_else(new);
        let Shape { grid, block, shared } = self.shape;
        let first_thread = (index * WARP) as u32;
        for &(register, special) in &self.kernel.frame.specials {
            let values = match special {
                Special::Thread(0) if block[1..] == [1, 1] => {
                    per_lane(|lane| first_thread + lane as u32)
                }
                Special::Thread(axis) => {
                    let stride: u32 = block[..axis].iter().product();
                    per_lane(|lane| (first_thread + lane as u32) / stride % block[axis])
                }
                Special::BlockSize(axis) => [block[axis]; WARP],
                Special::Block(axis) => [self.block[axis]; WARP],
                Special::GridSize(axis) => [grid[axis]; WARP],
                Special::Warp => [index as u32; WARP],
                Special::DynamicShared => [shared as u32; WARP],
                Special::OfLane(value) => per_lane(|lane| value(lane as u32)),
            };
            warp.registers.set(register, Mask::MAX, values);
        }
        warp.start(Mask::MAX >> (first_thread + WARP as u32).saturating_sub(self.shape.threads()));
        warp
    }

    fn take_turn(&mut self, index: usize, mut warp: Warp<'a>) -> Result {
        self.spaces.clock.begin_turn(self.block, index);
        self.executed += warp.run(&mut self.spaces).map_err(|stop| self.locate(index, stop))?;
        if warp.at_barrier.is_empty() {
            self.idle.push(warp);
        } else {
            self.waiting.push((index, warp));
        }
        Ok(())
    }

    fn barrier(&self, pc: usize) -> &'a Barrier {
        match &self.kernel.code[pc].operation {
            Operation::Barrier(barrier) => barrier,
            _ => unreachable!("lanes wait only at a barrier"),
        }
    }

    /// Every thread has now exited or arrived. Checks that it is at the same barrier as the others.
    fn complete_barrier(&mut self) -> Result {
        let pc = self.waiting[0].1.at_barrier[0].pc;
        let barrier = self.barrier(pc);
        for (index, warp) in &self.waiting {
            for group in warp.at_barrier.iter().filter(|group| group.pc != pc) {
                let other = self.barrier(group.pc);
                let movable = |it: &Barrier| !it.aligned && it.vote.is_none();
                if other.number != barrier.number || !movable(other) || !movable(barrier) {
                    let place = self.kernel.place(pc);
                    let error = error!(LaunchTimeout, "deadlock: other threads wait at {place}");
                    return Err(self.locate(*index, (group.pc, error.in_lane(first(group.lanes)))));
                }
            }
        }
        if let Some((vote, target, source)) = barrier.vote {
            let ballot = |(_, warp): &(usize, Warp)| {
                let voters = warp.at_barrier.iter().fold(0, |lanes, group| lanes | group.lanes);
                (voters, voters & warp.registers.test(source))
            };
            let ballots: Vec<_> = self.waiting.iter().map(ballot).collect();
            for ((_, warp), (voters, _)) in self.waiting.iter_mut().zip(&ballots) {
                vote.announce(&ballots, &mut warp.registers, target, *voters);
            }
        }
        Ok(())
    }

    fn locate(&self, warp: usize, (pc, fault): Stop) -> Error {
        let (lane, error) = *fault;
        let (name, block, thread) = (&self.kernel.name, self.block, warp * WARP + lane);
        let place = self.kernel.place(pc);
        error.at(format_args!("kernel {name}, block {block:?}, thread {thread}, {place}"))
    }
}
