//! Launches that are recorded once and then replayed as one.
//!
//! The graph is built node by node. Capturing a stream instead would make a wait for the device fail
//! on every other thread of the program meanwhile.

use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use cudarc::driver::sys::{CUgraph_st, CUgraphNode_st};

use super::api::{self, Called, output};
use super::driver::Context;
use crate::Result;

/// The graph that is being recorded, if any, and its last node.
#[derive(Default)]
pub struct Draft(AtomicPtr<CUgraph_st>, AtomicPtr<CUgraphNode_st>);

impl Draft {
    pub fn is_open(&self) -> bool {
        !self.0.load(Relaxed).is_null()
    }

    /// Adds a launch that follows all the earlier ones.
    ///
    /// # Safety
    ///
    /// The draft must be open, and the launch as the driver demands it.
    pub unsafe fn add(&self, launch: &api::CUDA_KERNEL_NODE_PARAMS_v2) -> Called {
        let (graph, last) = (self.0.load(Relaxed), self.1.load(Relaxed));
        let (after, count) = if last.is_null() { (ptr::null(), 0) } else { (&raw const last, 1) };
        // SAFETY: by the caller's promise, and the last node is one of this graph.
        let node = output(|node| unsafe {
            api::cuGraphAddKernelNode_v2(node, graph, after, count, launch)
        });
        node.map(|node| self.1.store(node, Relaxed))
    }
}

/// An executable graph. The buffers that its launches use must outlive every replay.
pub struct Graph {
    context: Arc<Context>,
    handle: api::CUgraphExec,
}

// SAFETY: the driver's handles may be used from any thread, one at a time.
unsafe impl Send for Graph {}

impl Graph {
    /// Records the launches of `work`, which may not wait, copy or allocate. None of them runs.
    pub fn record(context: &Arc<Context>, work: impl FnOnce() -> Result<()>) -> Result<Self> {
        struct Open<'a>(&'a Context);
        impl Drop for Open<'_> {
            fn drop(&mut self) {
                let graph = self.0.draft.0.swap(ptr::null_mut(), Relaxed);
                self.0.draft.1.store(ptr::null_mut(), Relaxed);
                // SAFETY: the graph is ours, and what was made of it does not need it.
                self.0.release("destroy a graph", || unsafe { api::cuGraphDestroy(graph) });
            }
        }
        // SAFETY: the pointer is to a live handle.
        let graph = context
            .call("begin a graph", || output(|graph| unsafe { api::cuGraphCreate(graph, 0) }))?;
        context.draft.0.store(graph, Relaxed);
        let open = Open(context);
        work()?;
        // SAFETY: the graph is ours.
        let prepare = |handle| unsafe { api::cuGraphInstantiateWithFlags(handle, graph, 0) };
        let handle = context.call("prepare a graph", || output(prepare))?;
        drop(open);
        let executable = Self { context: context.clone(), handle };
        context
            // SAFETY: both handles are ours. The first launch would otherwise have to do this.
            .call("upload a graph", || unsafe { api::cuGraphUpload(handle, context.stream()) })?;
        Ok(executable)
    }

    /// # Safety
    ///
    /// The buffers of the recorded launches must be alive, and not borrowed elsewhere.
    pub unsafe fn launch(&self) -> Result<()> {
        // SAFETY: by the caller's promise.
        self.context.call("launch a graph", || unsafe {
            api::cuGraphLaunch(self.handle, self.context.stream())
        })
    }
}

impl Drop for Graph {
    fn drop(&mut self) {
        // SAFETY: the graph is ours. If it is still running, the driver frees it afterwards.
        self.context.release("destroy a graph", || unsafe { api::cuGraphExecDestroy(self.handle) });
    }
}
