//! A contiguous piece of memory in any state space, with what is known about each of its bytes.

use super::race::History;
use super::{Access, Clock, Request};
use crate::counters::Requests;
use crate::error::{Fault, error};
use crate::lanes::{each, first, lanes_where};

const SECTOR: usize = 32;

/// A set of the bytes of a sector, one bit each.
type Bytes = u32;

/// How a sector has been used.
#[derive(Clone, Copy, Default)]
struct Usage {
    /// The latest launch to use it. No byte may be in both of its sets.
    launch: u32,
    written: Bytes,
    read_only: Bytes,
    /// The latest request, so that runs which share a sector count it once.
    request: u32,
    touched: Bytes,
}

pub struct Region {
    data: Vec<u8>,
    initialised: Vec<Bytes>,
    /// Empty until a kernel needs it, so that a large idle allocation costs the host nothing.
    usage: Vec<Usage>,
    requests: u32,
    history: History,
}

/// The sectors of a range, each with the bytes of it that the range covers.
#[inline(always)]
fn sectors_of(offset: usize, size: usize) -> impl Iterator<Item = (usize, Bytes)> {
    let (end, mut from) = (offset + size, offset % SECTOR);
    (offset / SECTOR..end.div_ceil(SECTOR)).map(move |sector| {
        let to = (end - sector * SECTOR).min(SECTOR);
        (sector, Bytes::MAX << std::mem::take(&mut from) & Bytes::MAX >> (SECTOR - to))
    })
}

/// Blames the first lane that touches one of the given bytes.
#[cold]
fn blame(request: &Request, sector: usize, bytes: Bytes, cause: &str) -> Fault {
    let byte = sector * SECTOR + bytes.trailing_zeros() as usize;
    let touching = lanes_where(|lane| byte.wrapping_sub(request.offset(lane)) < request.size);
    error!(LaunchFailed, "{cause}").in_lane(first(request.lanes & touching))
}

impl Region {
    pub fn new(size: usize) -> Self {
        Self {
            data: vec![0; size],
            initialised: vec![0; size.div_ceil(SECTOR)],
            usage: Vec::new(),
            requests: 0,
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

    /// Checks and records a request that is aligned and in bounds, before its data moves.
    #[inline(never)]
    pub fn admit(&mut self, request: &Request, clock: &Clock) -> Result<Requests, Fault> {
        // A race comes first because it also explains a read that arrives before its data.
        if request.access != Access::ReadOnly {
            self.history.admit(request, self.data.len(), clock)?;
        }
        if self.usage.is_empty() {
            self.usage.resize(self.initialised.len(), Usage::default());
        }
        self.requests = self.requests.wrapping_add(1);
        // Each arm gets a loop of its own, without the branches on the kind of access.
        match request.access {
            Access::Read => self.mark(request, Access::Read, clock.launch()),
            Access::ReadOnly => self.mark(request, Access::ReadOnly, clock.launch()),
            access => self.mark(request, access, clock.launch()),
        }
    }

    #[inline(always)]
    fn mark(&mut self, request: &Request, access: Access, launch: u32) -> Result<Requests, Fault> {
        let (usages, number) = (self.usage.as_mut_slice(), self.requests);
        let initialised = &mut self.initialised[..usages.len()];
        let mut counts = Requests { count: 1, ..Requests::default() };
        for (head, tail) in request.runs() {
            let offset = request.offset(head);
            for (sector, bytes) in sectors_of(offset, request.offset(tail) + request.size - offset)
            {
                let (usage, missing) = (&mut usages[sector], bytes & !initialised[sector]);
                if access == Access::Write {
                    initialised[sector] |= bytes;
                } else if missing != 0 {
                    return Err(blame(request, sector, missing, "read of uninitialised memory"));
                }

                if access != Access::Read {
                    if usage.launch != launch {
                        (usage.launch, usage.written, usage.read_only) = (launch, 0, 0);
                    }
                    let (marked, other) = match access {
                        Access::ReadOnly => (&mut usage.read_only, usage.written),
                        _ => (&mut usage.written, usage.read_only),
                    };
                    if bytes & other != 0 {
                        let cause = "the launch writes what it reads with ld.global.nc";
                        return Err(blame(request, sector, bytes & other, cause));
                    }
                    *marked |= bytes;
                }

                let earlier = if usage.request == number { usage.touched } else { 0 };
                (usage.request, usage.touched) = (number, earlier | bytes);
                counts.sectors += u64::from(earlier == 0);
                counts.bytes += u64::from((bytes & !earlier).count_ones());
            }
        }
        Ok(counts)
    }

    /// The region as aligned elements of `SIZE` bytes.
    #[inline(always)]
    pub fn elements<const SIZE: usize>(&mut self) -> &mut [[u8; SIZE]] {
        self.data.as_chunks_mut().0
    }
}
