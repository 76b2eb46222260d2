//! Streams, pinned host memory, and the copies in flight between them.
//!
//! Work runs on the device as soon as it is submitted. What a stream delays is only the moment at
//! which the host may look at, or reuse, the pinned memory of a copy.

use crate::context::Handle;
use crate::error::{Result, ensure, error};
use std::cell::Cell;
use std::collections::{BTreeMap, HashMap};

/// The null stream and `CU_STREAM_LEGACY` are one stream. `CU_STREAM_PER_THREAD` is taken for it.
const LAST_DEFAULT_STREAM: Handle = 2;

/// Fresh pinned memory is NaN as floats, so that a result read too early stands out.
const POISON: u8 = 0xff;

/// The host writes these bytes through its own pointer at any time between calls.
struct Pinned {
    storage: Vec<Cell<u8>>,
    start: usize,
    size: usize,
}

struct InFlight {
    stream: Handle,
    address: usize,
    bytes: Vec<u8>,
    is_download: bool,
    /// Those whose latest record comes after it.
    events: Vec<Handle>,
}

#[derive(Default)]
pub struct Streams {
    /// Whether each stream synchronises with the default stream.
    blocking: HashMap<Handle, bool>,
    pinned: BTreeMap<usize, Pinned>,
    in_flight: Vec<InFlight>,
}

impl Streams {
    pub fn create(&mut self, stream: Handle, blocking: bool) {
        self.blocking.insert(stream, blocking);
    }

    pub fn destroy(&mut self, stream: Handle) -> Result {
        ensure!(self.blocking.remove(&stream).is_some(), InvalidHandle, "no such stream");
        Ok(())
    }

    /// The streams and the pinned allocations.
    pub fn objects(&self) -> usize {
        self.blocking.len() + self.pinned.len()
    }

    pub fn check(&self, stream: Handle) -> Result {
        let known = stream <= LAST_DEFAULT_STREAM || self.blocking.contains_key(&stream);
        ensure!(known, InvalidHandle, "no such stream");
        Ok(())
    }

    pub fn pin(&mut self, size: usize) -> Result<*mut u8> {
        const PAGE: usize = 4096;
        let (mut storage, padded) = (Vec::new(), size.saturating_add(PAGE));
        let reserved = storage.try_reserve_exact(padded);
        reserved.map_err(|_| error!(OutOfMemory, "the host has no room for {size} bytes"))?;
        storage.resize(padded, Cell::new(POISON));
        let start = storage.as_ptr().addr().wrapping_neg() % PAGE;
        let pointer = storage[start..].as_ptr().cast::<u8>().cast_mut();
        self.pinned.insert(pointer.addr(), Pinned { storage, start, size });
        Ok(pointer)
    }

    /// Waits for the device first, as a real driver does.
    pub fn unpin(&mut self, address: usize) -> Result {
        self.complete(None)?;
        ensure!(self.pinned.remove(&address).is_some(), InvalidValue, "{address:#x} is not pinned");
        Ok(())
    }

    /// The bytes of a range, or None if it starts in pageable memory.
    fn pinned(&self, address: usize, size: usize) -> Result<Option<&[Cell<u8>]>> {
        let below = self.pinned.range(..=address).next_back();
        let Some((base, pinned)) = below.filter(|(base, pinned)| address - *base < pinned.size)
        else {
            return Ok(None);
        };
        let (offset, length) = (address - base, pinned.size);
        ensure!(
            size <= length - offset,
            InvalidValue,
            "out of bounds: {size} bytes at offset {offset} of {length} pinned bytes"
        );
        Ok(Some(&pinned.storage[pinned.start + offset..][..size]))
    }

    pub fn is_pinned(&self, address: usize, size: usize) -> Result<bool> {
        Ok(self.pinned(address, size)?.is_some())
    }

    pub fn begin_download(&mut self, stream: Handle, address: usize, bytes: Vec<u8>) {
        self.in_flight.push(InFlight {
            stream,
            address,
            bytes,
            is_download: true,
            events: Vec::new(),
        });
    }

    /// `bytes` is what the host has there now. The stream's earlier downloads are applied to it.
    pub fn begin_upload(&mut self, stream: Handle, address: usize, bytes: &mut [u8]) {
        for earlier in self.in_flight.iter().filter(|it| it.is_download && it.stream == stream) {
            for (place, &byte) in (earlier.address..).zip(&earlier.bytes) {
                if let Some(slot) = bytes.get_mut(place.wrapping_sub(address)) {
                    *slot = byte;
                }
            }
        }
        self.in_flight.push(InFlight {
            stream,
            address,
            bytes: bytes.into(),
            is_download: false,
            events: Vec::new(),
        });
    }

    pub fn record(&mut self, event: Handle, stream: Handle) {
        for copy in &mut self.in_flight {
            copy.events.retain(|&other| other != event);
            copy.events.extend((copy.stream == stream).then_some(event));
        }
    }

    /// Ends the copies before an event.
    pub fn reach(&mut self, event: Handle) -> Result {
        let copies = self.in_flight.extract_if(.., |copy| copy.events.contains(&event)).collect();
        self.finish(copies)
    }

    /// Ends the copies that synchronising a stream waits for, or all of them.
    pub fn complete(&mut self, stream: Option<Handle>) -> Result {
        let is_default = |stream| stream <= LAST_DEFAULT_STREAM;
        let blocks = |stream| is_default(stream) || self.blocking.get(&stream) == Some(&true);
        let awaited = |copy: &mut InFlight| {
            stream.is_none_or(|stream| {
                stream == copy.stream || (is_default(stream) && blocks(copy.stream))
            })
        };
        let copies = self.in_flight.extract_if(.., awaited).collect();
        self.finish(copies)
    }

    fn finish(&self, copies: Vec<InFlight>) -> Result {
        for copy in copies {
            let host = self.pinned(copy.address, copy.bytes.len())?.unwrap_or_default();
            let mut pairs = host.iter().zip(copy.bytes);
            if copy.is_download {
                pairs.for_each(|(cell, byte)| cell.set(byte));
            } else {
                ensure!(
                    pairs.all(|(cell, byte)| cell.get() == byte),
                    InvalidValue,
                    "the host changed pinned memory at {:#x} while a copy from it was in flight",
                    copy.address
                );
            }
        }
        Ok(())
    }
}
