//! Finds accesses that no barrier orders, whichever of them the simulator happened to run first.
//!
//! Blocks run one after another, and between two block barriers (a *phase*) each warp runs once,
//! for one *turn*. A single counter therefore places every earlier access:
//!
//! ```text
//!           launch             block            phase             turn          now
//! ─ ordered ──┼─ another block ──┼── ordered ─────┼─ another warp ──┼─ this warp ─┤
//! ```
//!
//! Within a turn, vector clocks say which lanes a warp barrier has ordered.

use super::{Access, Request};
use crate::error::{Fault, error};
use crate::lanes::{Lanes, Mask, WARP, assign, each, first, per_lane};

type Tick = u32;

/// Accesses by some lanes of one warp. The default precedes every launch.
#[derive(Clone, Copy, Default)]
struct Visit {
    tick: Tick,
    lanes: Mask,
}

/// Whose turn began at a tick. Only messages need this.
struct Turn {
    tick: Tick,
    block: [u32; 3],
    warp: usize,
}

#[derive(Default)]
pub struct Clock {
    launch: Tick,
    block: Tick,
    phase: Tick,
    turn: Tick,
    now: Tick,
    /// What lane `b` did before tick `seen[a][b]` precedes what lane `a` does now. Entries left
    /// from earlier turns are too old to order anything in this one.
    seen: Lanes<Lanes<Tick>>,
    /// The latest barrier of a whole warp, which stands for setting every entry of `seen`.
    all_seen: Tick,
    turns: Vec<Turn>,
}

impl Clock {
    /// Whether the next launch might run out of ticks.
    pub fn is_running_out(&self) -> bool {
        self.now > Tick::MAX / 2
    }

    /// Distinguishes the running launch from all earlier ones.
    pub fn launch(&self) -> u32 {
        self.launch
    }

    fn tick(&mut self) -> Tick {
        self.now = self.now.checked_add(1).expect("a launch has fewer than 2^31 barriers");
        self.now
    }

    pub fn begin_launch(&mut self) {
        self.launch = self.tick();
        self.turns.clear();
    }

    pub fn begin_block(&mut self) {
        self.block = self.tick();
    }

    pub fn begin_phase(&mut self) {
        self.phase = self.tick();
    }

    pub fn begin_turn(&mut self, block: [u32; 3], warp: usize) {
        self.turn = self.tick();
        self.turns.push(Turn { tick: self.turn, block, warp });
    }

    /// A warp barrier.
    pub fn synchronise(&mut self, team: Mask) {
        if team == Mask::MAX {
            self.all_seen = self.tick();
            return;
        }
        let mut joined = [0; WARP];
        for lane in each(team) {
            joined = per_lane(|other| joined[other].max(self.seen[lane][other]));
        }
        assign(&mut joined, team, [self.tick(); WARP]);
        for lane in each(team) {
            self.seen[lane] = joined;
        }
    }

    #[inline(always)]
    fn by_another_warp(&self, visit: Visit) -> bool {
        (self.launch..self.block).contains(&visit.tick)
            | (self.phase..self.turn).contains(&visit.tick)
    }

    /// The lanes of a visit whose accesses do not precede what `lane` does now.
    #[inline(always)]
    fn rivals(&self, visit: Visit, lane: usize) -> Mask {
        if visit.tick < self.turn {
            return if self.by_another_warp(visit) { visit.lanes } else { 0 };
        }
        if visit.tick < self.all_seen {
            return 0;
        }
        let unseen = |&other: &usize| self.seen[lane][other] <= visit.tick;
        each(visit.lanes & !(1 << lane)).filter(unseen).fold(0, |rivals, other| rivals | 1 << other)
    }

    /// The first of `lanes` that would race with a visit.
    #[inline(always)]
    fn racer(&self, visit: Visit, lanes: Mask) -> Option<usize> {
        if visit.tick < self.turn.max(self.all_seen) {
            return self.by_another_warp(visit).then(|| first(lanes));
        }
        each(lanes).find(|&lane| self.rivals(visit, lane) != 0)
    }

    /// Adds an access by `lanes`. What precedes it is forgotten, since a race with that would also
    /// be a race with this. Another warp's visit stays, since it races with whatever this one
    /// would.
    #[inline(always)]
    fn record(&self, visit: &mut Visit, lanes: Mask) {
        if visit.tick == self.now {
            visit.lanes |= lanes;
        } else if !self.by_another_warp(*visit) {
            *visit = Visit { tick: self.now, lanes: self.rivals(*visit, first(lanes)) | lanes };
        }
    }

    #[cold]
    fn race(&self, visit: Visit, lane: usize, earlier: &str) -> Fault {
        let turn = &self.turns[self.turns.partition_point(|turn| turn.tick <= visit.tick) - 1];
        let (thread, block) = (turn.warp * WARP + first(self.rivals(visit, lane)), turn.block);
        let relation = match visit.tick {
            tick if tick >= self.turn => "in the same warp, with no warp barrier between".into(),
            tick if tick >= self.phase => "in another warp, with no block barrier between".into(),
            _ => format!("of another block, {block:?}"),
        };
        error!(LaunchFailed, "race with {earlier} by thread {thread} {relation}").in_lane(lane)
    }
}

/// Accesses of one kind, a visit for each cell. Empty until the first.
#[derive(Default)]
struct Log {
    visits: Vec<Visit>,
    latest: Tick,
}

/// The accesses to a region. A cell is as large as the smallest access so far, so an aligned access
/// always covers whole cells.
pub struct History {
    cell_shift: u32,
    reads: Log,
    writes: Log,
    atomics: Log,
}

impl Default for History {
    fn default() -> Self {
        let (reads, writes, atomics) = Default::default();
        Self { cell_shift: u32::MAX, reads, writes, atomics }
    }
}

impl History {
    #[cold]
    fn refine(&mut self, shift: u32) {
        for log in [&mut self.reads, &mut self.writes, &mut self.atomics] {
            let split = |&visit| std::iter::repeat_n(visit, 1 << (self.cell_shift - shift));
            log.visits = log.visits.iter().flat_map(split).collect();
        }
        self.cell_shift = shift;
    }

    /// Checks a request to a region of `size` bytes against earlier ones, and records it.
    pub fn admit(&mut self, request: &Request, size: usize, clock: &Clock) -> Result<(), Fault> {
        if request.size.ilog2() < self.cell_shift {
            self.refine(request.size.ilog2());
        }
        let shift = self.cell_shift;
        let (reads, writes, atomics) = (&mut self.reads, &mut self.writes, &mut self.atomics);
        let (same_kind, others) = match request.access {
            Access::Read | Access::ReadOnly => {
                (reads, [(writes, "a write"), (atomics, "an atomic")])
            }
            Access::Write => (writes, [(reads, "a read"), (atomics, "an atomic")]),
            Access::Atomic => (atomics, [(reads, "a read"), (writes, "a write")]),
        };
        if same_kind.visits.is_empty() {
            same_kind.visits.resize(size.div_ceil(1 << shift), Visit::default());
        }
        same_kind.latest = clock.now;

        let elements = request.elements();
        for part in 0..request.size >> shift {
            for (log, name) in others.iter().filter(|(log, _)| log.latest >= clock.launch) {
                let visits = &log.visits[part..];
                for (offset, lanes) in elements.clone() {
                    if let Some(lane) = clock.racer(visits[offset >> shift], lanes) {
                        return Err(clock.race(visits[offset >> shift], lane, name));
                    }
                }
            }
            let visits = &mut same_kind.visits[part..];
            if request.access != Access::Write {
                elements
                    .clone()
                    .for_each(|(offset, lanes)| clock.record(&mut visits[offset >> shift], lanes));
                continue;
            }
            // One lane at a time, because the lanes of one store race with each other too.
            for lane in each(request.lanes) {
                let visit = &mut visits[request.offset(lane) >> shift];
                if clock.rivals(*visit, lane) != 0 {
                    return Err(clock.race(*visit, lane, "a write"));
                }
                *visit = Visit { tick: clock.now, lanes: 1 << lane };
            }
        }
        Ok(())
    }
}
