//! Launches that are recorded once and then replayed as one.

use std::ptr;
use std::sync::Arc;

use cudarc::driver::sys;

use super::driver::Context;
use crate::Result;

/// An executable graph. The buffers that its launches use must outlive every replay.
pub struct Graph {
    context: Arc<Context>,
    handle: sys::CUgraphExec,
}

// SAFETY: the driver's handles may be used from any thread, one at a time.
unsafe impl Send for Graph {}

impl Graph {
    /// Records the launches of `work`, which may not wait, copy or allocate. None of them runs.
    pub fn record(context: &Arc<Context>, work: impl FnOnce() -> Result<()>) -> Result<Self> {
        // Other threads of the calling program stay free to use CUDA as they like.
        let mode = sys::CUstreamCaptureMode::CU_STREAM_CAPTURE_MODE_THREAD_LOCAL;
        let (stream, mut graph, mut handle) = (context.stream(), ptr::null_mut(), ptr::null_mut());
        // SAFETY: the stream is ours, and the capture ends below, on this thread.
        context.call("begin a graph", || unsafe { sys::cuStreamBeginCapture_v2(stream, mode) })?;
        let outcome = work();
        // SAFETY: the pointer is to a live handle.
        let ended =
            context.call("end a graph", || unsafe { sys::cuStreamEndCapture(stream, &mut graph) });
        // SAFETY: the capture has succeeded, so it gave a graph.
        let prepare = || unsafe { sys::cuGraphInstantiateWithFlags(&mut handle, graph, 0) };
        let prepared = outcome.and(ended).and_then(|()| context.call("prepare a graph", prepare));
        if !graph.is_null() {
            // SAFETY: the graph is ours, and what was made of it does not need it.
            context.release("destroy a graph", || unsafe { sys::cuGraphDestroy(graph) });
        }
        let executable = prepared.map(|()| Self { context: context.clone(), handle })?;
        // SAFETY: both handles are ours. The first launch would otherwise have to do this.
        context.call("upload a graph", || unsafe { sys::cuGraphUpload(handle, stream) })?;
        Ok(executable)
    }

    /// # Safety
    ///
    /// The buffers of the recorded launches must be alive, and not borrowed elsewhere.
    pub unsafe fn launch(&self) -> Result<()> {
        // SAFETY: by the caller's promise.
        self.context.call("launch a graph", || unsafe {
            sys::cuGraphLaunch(self.handle, self.context.stream())
        })
    }
}

impl Drop for Graph {
    fn drop(&mut self) {
        // SAFETY: the graph is ours. If it is still running, the driver frees it afterwards.
        self.context.release("destroy a graph", || unsafe { sys::cuGraphExecDestroy(self.handle) });
    }
}
