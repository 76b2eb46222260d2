//! Stream capture and graphs.

use std::ffi::c_void;

use super::execution::arguments;
use super::{Out, put};
use crate::context::{Handle, new_handle};
use crate::driver::with_context;
use crate::error::{Code, Error, ensure, error};
use crate::graphs::Node;
use crate::machine::Shape;

/// The start of `CUDA_KERNEL_NODE_PARAMS`.
#[repr(C)]
pub struct KernelNode {
    function: Handle,
    grid: [u32; 3],
    block: [u32; 3],
    shared: u32,
    parameters: *const *const c_void,
    extra: *const *const c_void,
}

fn no_such_graph() -> Error {
    error!(InvalidValue, "no such graph")
}

/// Takes `CU_STREAM_CAPTURE_MODE_THREAD_LOCAL` alone.
#[unsafe(no_mangle)]
pub extern "C" fn cuStreamBeginCapture_v2(stream: Handle, mode: u32) -> Code {
    with_context("cuStreamBeginCapture", |context, _| {
        context.streams.check(stream)?;
        ensure!(stream > 1, CaptureUnsupported, "the legacy stream cannot be captured");
        ensure!(mode == 1, InvalidValue, "capture mode {mode} is not modelled");
        context.graphs.begin(stream)
    })
}

/// A capture that was spoilt ends too, but gives no graph.
#[unsafe(no_mangle)]
pub extern "C" fn cuStreamEndCapture(stream: Handle, graph: Out<Handle>) -> Code {
    with_context("cuStreamEndCapture", |context, _| {
        put(graph, || {
            let (nodes, handle) = (context.graphs.end(stream)?, new_handle());
            context.graphs.recorded.insert(handle, nodes);
            Ok(handle)
        })
    })
}

/// Gives 1 from the start of a capture to its end, and otherwise 0.
#[unsafe(no_mangle)]
pub extern "C" fn cuStreamIsCapturing(stream: Handle, status: Out<u32>) -> Code {
    with_context("cuStreamIsCapturing", |context, _| {
        context.streams.check(stream)?;
        put(status, || Ok(context.graphs.is_capturing(stream).into()))
    })
}

/// Makes an empty graph.
#[unsafe(no_mangle)]
pub extern "C" fn cuGraphCreate(graph: Out<Handle>, flags: u32) -> Code {
    with_context("cuGraphCreate", |context, _| {
        ensure!(flags == 0, InvalidValue, "the flags must be 0");
        put(graph, || {
            let handle = new_handle();
            context.graphs.recorded.insert(handle, Vec::new());
            Ok(handle)
        })
    })
}

/// Takes only a chain: each node but the first must depend on the one before, and on no other.
///
/// # Safety
/// The pointers in `launch` are each null or as cuda.h describes them.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuGraphAddKernelNode_v2(
    node: Out<Handle>,
    graph: Handle,
    after: Option<&Handle>,
    count: usize,
    launch: Option<&KernelNode>,
) -> Code {
    with_context("cuGraphAddKernelNode", |context, _| {
        let &KernelNode { function, grid, block, shared, parameters, extra } =
            launch.ok_or_else(|| error!(InvalidValue, "the launch is null"))?;
        // SAFETY: the caller's promise.
        let arguments = unsafe { arguments(context, function, parameters, extra) }?;
        let nodes = context.graphs.recorded.get_mut(&graph).ok_or_else(no_such_graph)?;
        // The handle of a node is its position, from 1.
        let is_next =
            count == nodes.len().min(1) && (count == 0 || after == Some(&(nodes.len() as Handle)));
        ensure!(is_next, InvalidValue, "graphs other than a chain are not modelled");
        put(node, || {
            nodes.push(Node {
                function,
                shape: Shape { grid, block, shared: shared as usize },
                arguments,
            });
            Ok(nodes.len() as Handle)
        })
    })
}

/// Takes no flags.
#[unsafe(no_mangle)]
pub extern "C" fn cuGraphInstantiateWithFlags(
    executable: Out<Handle>,
    graph: Handle,
    flags: u64,
) -> Code {
    with_context("cuGraphInstantiate", |context, counters| {
        ensure!(flags == 0, InvalidValue, "flags {flags:#x} are not modelled");
        put(executable, || {
            let nodes = context.graphs.recorded.get(&graph).ok_or_else(no_such_graph)?.clone();
            let handle = new_handle();
            context.graphs.executable.insert(handle, nodes);
            counters.graphs += 1;
            Ok(handle)
        })
    })
}

/// Only checks its arguments.
#[unsafe(no_mangle)]
pub extern "C" fn cuGraphUpload(executable: Handle, stream: Handle) -> Code {
    with_context("cuGraphUpload", |context, _| {
        context.streams.check(stream)?;
        context.graphs.executable.get(&executable).map(drop).ok_or_else(no_such_graph)
    })
}

/// Runs the kernels in order, up to the first that faults.
#[unsafe(no_mangle)]
pub extern "C" fn cuGraphLaunch(executable: Handle, stream: Handle) -> Code {
    with_context("cuGraphLaunch", |context, counters| {
        context.streams.check(stream)?;
        context.graphs.forbid(Some(stream))?;
        counters.graph_launches += 1;
        for node in context.graphs.executable.get(&executable).ok_or_else(no_such_graph)?.clone() {
            if context.fault.is_none() {
                context.launch_on(stream, node.function, node.shape, &node.arguments, counters)?;
                counters.graph_nodes += 1;
            }
        }
        Ok(())
    })
}

/// What was instantiated from it stays.
#[unsafe(no_mangle)]
pub extern "C" fn cuGraphDestroy(graph: Handle) -> Code {
    with_context("cuGraphDestroy", |context, _| {
        context.graphs.recorded.remove(&graph).map(drop).ok_or_else(no_such_graph)
    })
}

/// The handle becomes invalid.
#[unsafe(no_mangle)]
pub extern "C" fn cuGraphExecDestroy(executable: Handle) -> Code {
    with_context("cuGraphExecDestroy", |context, _| {
        context.graphs.executable.remove(&executable).map(drop).ok_or_else(no_such_graph)
    })
}
