//! Stream capture, and the graphs that it makes: straight lists of kernel launches.

use crate::context::Handle;
use crate::error::{Result, ensure, error};
use crate::machine::Shape;
use std::collections::HashMap;
use std::thread::{self, ThreadId};

#[derive(Clone)]
pub struct Node {
    pub function: Handle,
    pub shape: Shape,
    pub arguments: Vec<u8>,
}

struct Capture {
    thread: ThreadId,
    /// `None` once a forbidden call has spoilt it.
    nodes: Option<Vec<Node>>,
}

#[derive(Default)]
pub struct Graphs {
    captures: HashMap<Handle, Capture>,
    pub recorded: HashMap<Handle, Vec<Node>>,
    pub executable: HashMap<Handle, Vec<Node>>,
}

impl Graphs {
    pub fn begin(&mut self, stream: Handle) -> Result {
        ensure!(!self.captures.contains_key(&stream), IllegalState, "the stream is capturing");
        let capture = Capture { thread: thread::current().id(), nodes: Some(Vec::new()) };
        self.captures.insert(stream, capture);
        Ok(())
    }

    pub fn end(&mut self, stream: Handle) -> Result<Vec<Node>> {
        let capture = self.captures.remove(&stream);
        let capture = capture.ok_or_else(|| error!(IllegalState, "the stream is not capturing"))?;
        ensure!(
            capture.thread == thread::current().id(),
            CaptureWrongThread,
            "another thread began the capture"
        );
        capture.nodes.ok_or_else(spoilt)
    }

    /// Records a launch if its stream is capturing, and otherwise hands it back.
    pub fn record(&mut self, stream: Handle, node: Node) -> Result<Option<Node>> {
        let Some(capture) = self.captures.get_mut(&stream) else { return Ok(Some(node)) };
        capture.nodes.as_mut().ok_or_else(spoilt)?.push(node);
        Ok(None)
    }

    pub fn is_capturing(&self, stream: Handle) -> bool {
        self.captures.contains_key(&stream)
    }

    /// Refuses a wait for the whole context while any thread is capturing.
    pub fn forbid_on_all_threads(&mut self) -> Result {
        let streams = Vec::from_iter(self.captures.keys().copied());
        streams.into_iter().try_for_each(|stream| self.forbid(Some(stream)))
    }

    /// Refuses a call that waits, copies or allocates, if this thread or its stream is capturing.
    pub fn forbid(&mut self, stream: Option<Handle>) -> Result {
        let thread = thread::current().id();
        let mut all = self.captures.iter_mut();
        let Some((_, capture)) =
            all.find(|entry| entry.1.thread == thread || Some(*entry.0) == stream)
        else {
            return Ok(());
        };
        capture.nodes = None;
        Err(error!(CaptureUnsupported, "only kernels may be launched during a capture"))
    }
}

fn spoilt() -> crate::Error {
    error!(CaptureInvalidated, "an earlier call has spoilt the capture")
}
