//! Which work of one stream comes before which of another, by vector clocks.
//!
//! Work runs as it is submitted, so a missing wait would change no result. It is found here: two
//! streams use one allocation, at least one of them writes, and nothing orders the two.

use crate::context::Handle;
use crate::error::{Result, ensure, error};
use std::collections::HashMap;

/// For each stream, how much of its work is known to be over.
#[derive(Clone, Default)]
struct Clock(HashMap<Handle, u64>);

impl Clock {
    fn join(&mut self, other: &Self) {
        for (&stream, &count) in &other.0 {
            let known = self.0.entry(stream).or_default();
            *known = count.max(*known);
        }
    }

    /// A stream of whose work `other` knows more.
    fn lacks(&self, other: &Self) -> Option<Handle> {
        other
            .0
            .iter()
            .find(|(stream, count)| self.0.get(stream) < Some(count))
            .map(|entry| *entry.0)
    }
}

#[derive(Default)]
struct Uses {
    writes: Clock,
    all: Clock,
}

/// The null stream, `CU_STREAM_LEGACY` and `CU_STREAM_PER_THREAD` are all this one.
const DEFAULT: Handle = 0;

fn canonical(stream: Handle) -> Handle {
    if stream <= 2 { DEFAULT } else { stream }
}

#[derive(Default)]
pub struct Ordering {
    host: Clock,
    streams: HashMap<Handle, Clock>,
    /// Those that wait for the default stream, and for which it waits.
    blocking: Vec<Handle>,
    events: HashMap<Handle, Clock>,
    allocations: HashMap<u64, Uses>,
}

impl Ordering {
    pub fn create_blocking_stream(&mut self, stream: Handle) {
        self.blocking.push(stream);
    }

    /// All that comes before the next work of a stream.
    fn before(&self, stream: Handle) -> Clock {
        let implied = match stream {
            DEFAULT => &self.blocking[..],
            _ if self.blocking.contains(&stream) => &[DEFAULT],
            _ => &[],
        };
        let mut clock = self.host.clone();
        let all = implied.iter().chain([&stream]);
        all.filter_map(|other| self.streams.get(other)).for_each(|earlier| clock.join(earlier));
        clock
    }

    /// Work that uses these allocations, each by its address and whether it is written.
    pub fn submit(
        &mut self,
        stream: Handle,
        uses: impl IntoIterator<Item = (u64, bool)>,
    ) -> Result {
        let stream = canonical(stream);
        let mut clock = self.before(stream);
        let count = *clock.0.entry(stream).and_modify(|count| *count += 1).or_insert(1);
        for (address, writes) in uses {
            let clocks = self.allocations.entry(address).or_default();
            if let Some(other) = clock.lacks(if writes { &clocks.all } else { &clocks.writes }) {
                return Err(error!(
                    LaunchFailed,
                    "stream {stream:#x} uses the allocation at {address:#x} without waiting for \
                     stream {other:#x}"
                ));
            }
            clocks.all.0.insert(stream, count);
            if writes {
                clocks.writes.0.insert(stream, count);
            }
        }
        self.streams.insert(stream, clock);
        Ok(())
    }

    /// The host waits for a stream, or for all.
    pub fn synchronise(&mut self, stream: Option<Handle>) {
        match stream {
            Some(stream) => self.host = self.before(canonical(stream)),
            None => self.streams.values().for_each(|clock| self.host.join(clock)),
        }
        // Streams that are idle would only lengthen the search.
        self.streams.retain(|_, clock| self.host.lacks(clock).is_some());
    }

    pub fn free(&mut self, address: u64) {
        self.allocations.remove(&address);
    }

    pub fn create_event(&mut self, event: Handle) {
        self.events.insert(event, Clock::default());
    }

    pub fn destroy_event(&mut self, event: Handle) -> Result {
        ensure!(self.events.remove(&event).is_some(), InvalidHandle, "no such event");
        Ok(())
    }

    pub fn record(&mut self, event: Handle, stream: Handle) -> Result {
        let clock = self.before(canonical(stream));
        *self.event(event)? = clock;
        Ok(())
    }

    pub fn wait(&mut self, stream: Handle, event: Handle) -> Result {
        let clock = self.event(event)?.clone();
        self.streams.entry(canonical(stream)).or_default().join(&clock);
        Ok(())
    }

    /// The host waits for an event.
    pub fn reach(&mut self, event: Handle) -> Result {
        let clock = self.event(event)?.clone();
        self.host.join(&clock);
        Ok(())
    }

    pub fn events(&self) -> usize {
        self.events.len()
    }

    fn event(&mut self, event: Handle) -> Result<&mut Clock> {
        self.events.get_mut(&event).ok_or_else(|| error!(InvalidHandle, "no such event"))
    }
}
