//! A contiguous piece of memory in any state space, with what is known about each of its bytes.

use super::race::History;
use super::{Access, Clock};
use crate::counters::Requests;
use crate::error::{Error, Fault, error};
use crate::lanes::{Lanes, Mask, WARP, each, first, lanes_where, per_lane};

const SECTOR: usize = 32;

/// A set of the bytes of a sector, one bit each.
type Bytes = u32;

/// What some lanes of a warp ask of one region in one instruction.
pub struct Request {
    pub access: Access,
    /// Bytes a lane: a power of two, at most a sector.
    pub size: usize,
    pub lanes: Mask,
    /// Aligned and within the region. Lanes that take no part repeat the offset of one that does.
    pub offsets: Lanes<usize>,
}

impl Request {
    #[inline(always)]
    fn bytes(&self, lane: usize) -> Bytes {
        Bytes::MAX >> (SECTOR - self.size) << (self.offsets[lane] % SECTOR)
    }

    /// The distinct sectors of the request, and the bytes used in each.
    #[inline(always)]
    fn coalesce<'a>(&self, sectors: &'a mut Lanes<(usize, Bytes)>) -> &'a [(usize, Bytes)] {
        let (mut count, mut end) = (0, 0);
        for lane in each(self.lanes) {
            let (sector, bytes) = (self.offsets[lane] / SECTOR, self.bytes(lane));
            // Addresses mostly rise with the lane, and a sector past all so far needs no search.
            let earlier = if sector < end { &mut sectors[..count] } else { &mut [] };
            match earlier.iter_mut().rfind(|known| known.0 == sector) {
                Some(known) => known.1 |= bytes,
                None => {
                    sectors[count] = (sector, bytes);
                    count += 1;
                    end = end.max(sector + 1);
                }
            }
        }
        &sectors[..count]
    }

    /// Blames a lane that touches the given bytes.
    #[cold]
    fn blame(&self, sector: usize, bytes: Bytes, error: Error) -> Fault {
        let touches = |lane| self.offsets[lane] / SECTOR == sector && self.bytes(lane) & bytes != 0;
        error.in_lane(first(self.lanes & lanes_where(touches)))
    }
}

/// How one launch has used a sector. No byte may be in both sets.
#[derive(Clone, Copy, Default)]
struct Usage {
    launch: u32,
    written: Bytes,
    read_only: Bytes,
}

pub struct Region {
    data: Vec<u8>,
    initialised: Vec<Bytes>,
    /// Empty until a kernel needs it, so that a large idle allocation costs the host nothing.
    usage: Vec<Usage>,
    history: History,
}

/// The sectors of a range, each with the bytes of it that the range covers.
fn sectors_of(offset: usize, size: usize) -> impl Iterator<Item = (usize, Bytes)> {
    (offset / SECTOR..(offset + size).div_ceil(SECTOR)).map(move |sector| {
        let below = |end: usize| (1u64 << end.saturating_sub(sector * SECTOR).min(SECTOR)) - 1;
        (sector, (below(offset + size) & !below(offset)) as Bytes)
    })
}

impl Region {
    pub fn new(size: usize) -> Self {
        Self {
            data: vec![0; size],
            initialised: vec![0; size.div_ceil(SECTOR)],
            usage: Vec::new(),
            history: History::default(),
        }
    }

    pub fn size(&self) -> usize {
        self.data.len()
    }

    pub fn forget_accesses(&mut self) {
        self.usage.clear();
        self.history = History::default();
    }

    /// Makes the region as new, for the next block or thread.
    pub fn reset(&mut self) {
        self.initialised.fill(0);
        self.forget_accesses();
    }

    pub fn bytes(&self, offset: usize, size: usize) -> &[u8] {
        &self.data[offset..][..size]
    }

    /// A range that the caller is about to fill.
    pub fn initialise(&mut self, offset: usize, size: usize) -> &mut [u8] {
        sectors_of(offset, size).for_each(|(sector, bytes)| self.initialised[sector] |= bytes);
        &mut self.data[offset..][..size]
    }

    pub fn deinitialise(&mut self, offset: usize) {
        self.initialised[offset / SECTOR] &= !(1 << (offset % SECTOR));
    }

    /// The offsets of the bytes in a range that nothing has written.
    pub fn uninitialised(&self, offset: usize, size: usize) -> impl Iterator<Item = usize> {
        sectors_of(offset, size).flat_map(|(sector, bytes)| {
            each(bytes & !self.initialised[sector]).map(move |byte| sector * SECTOR + byte)
        })
    }

    /// Checks and records a request, before its data moves.
    pub fn admit(&mut self, request: &Request, clock: &Clock) -> Result<Requests, Fault> {
        // A race comes first because it also explains a read that arrives before its data.
        if request.access != Access::ReadOnly {
            self.history.admit(request, self.data.len(), clock)?;
        }
        if self.usage.is_empty() {
            self.usage.resize(self.initialised.len(), Usage::default());
        }
        let mut counts = Requests { count: 1, ..Requests::default() };
        for &(sector, bytes) in request.coalesce(&mut [(0, 0); WARP]) {
            counts.sectors += 1;
            counts.bytes += u64::from(bytes.count_ones());

            let missing = bytes & !self.initialised[sector];
            if request.access == Access::Write {
                self.initialised[sector] |= bytes;
            } else if missing != 0 {
                let error = error!(LaunchFailed, "read of uninitialised memory");
                return Err(request.blame(sector, missing, error));
            }

            let usage = &mut self.usage[sector];
            if usage.launch != clock.launch() {
                *usage = Usage { launch: clock.launch(), ..Usage::default() };
            }
            match request.access {
                Access::Read => {}
                Access::ReadOnly => usage.read_only |= bytes,
                Access::Write | Access::Atomic => usage.written |= bytes,
            }
            if usage.written & usage.read_only != 0 {
                let error =
                    error!(LaunchFailed, "the launch writes what it reads with ld.global.nc");
                return Err(request.blame(sector, usage.written & usage.read_only, error));
            }
        }
        Ok(counts)
    }

    #[inline(always)]
    pub fn read(&self, offset: usize, size: usize) -> u64 {
        let mut bytes = [0; 8];
        bytes[..size].copy_from_slice(&self.data[offset..offset + size]);
        u64::from_le_bytes(bytes)
    }

    #[inline(always)]
    pub fn write(&mut self, offset: usize, size: usize, value: u64) {
        self.data[offset..offset + size].copy_from_slice(&value.to_le_bytes()[..size]);
    }

    /// Element `index` of each lane's vector, where elements have `size` bytes.
    #[inline(always)]
    pub fn gather(&self, request: &Request, index: usize, size: usize) -> Lanes<u64> {
        let offset = |lane: usize| request.offsets[lane] + index * size;
        // A constant size makes each copy a single move.
        match size {
            4 => per_lane(|lane| self.read(offset(lane), 4)),
            8 => per_lane(|lane| self.read(offset(lane), 8)),
            _ => per_lane(|lane| self.read(offset(lane), size)),
        }
    }

    /// The reverse of [`Self::gather`].
    #[inline(always)]
    pub fn scatter(&mut self, request: &Request, index: usize, size: usize, values: &Lanes<u64>) {
        for lane in each(request.lanes) {
            let offset = request.offsets[lane] + index * size;
            match size {
                4 => self.write(offset, 4, values[lane]),
                8 => self.write(offset, 8, values[lane]),
                _ => self.write(offset, size, values[lane]),
            }
        }
    }
}
