//! Streams, events, modules and launches.

use super::{Out, put};
use crate::context::Context;
use crate::context::{Handle, new_handle};
use crate::driver::with_context;
use crate::error::{Code, Result, ensure, error};
use crate::graphs::Node;
use crate::image::{ELF_HEADER, ELF_MAGIC, cubin_length};
use crate::machine::Shape;
use std::ffi::{CStr, c_char, c_void};
use std::ops::Range;
use std::slice;

/// The only flag is `CU_STREAM_NON_BLOCKING`.
#[unsafe(no_mangle)]
pub extern "C" fn cuStreamCreate(stream: Out<Handle>, flags: u32) -> Code {
    with_context("cuStreamCreate", |context, _| {
        ensure!(flags <= 1, InvalidValue, "unknown flags {flags:#x}");
        put(stream, || Ok(context.create_stream(flags == 0)))
    })
}

/// Does not wait: the stream's copies complete when the context is synchronised.
#[unsafe(no_mangle)]
pub extern "C" fn cuStreamDestroy_v2(stream: Handle) -> Code {
    with_context("cuStreamDestroy", |context, _| context.streams.destroy(stream))
}

/// Completes the stream's copies.
#[unsafe(no_mangle)]
pub extern "C" fn cuStreamSynchronize(stream: Handle) -> Code {
    with_context("cuStreamSynchronize", |context, counters| {
        context.streams.check(stream)?;
        context.graphs.forbid(Some(stream))?;
        counters.synchronisations += 1;
        context.wait(Some(stream))
    })
}

/// Completes the copies of all streams.
#[unsafe(no_mangle)]
pub extern "C" fn cuCtxSynchronize() -> Code {
    with_context("cuCtxSynchronize", |context, counters| {
        context.graphs.forbid_on_all_threads()?;
        counters.synchronisations += 1;
        context.wait(None)
    })
}

/// Takes `CU_EVENT_DISABLE_TIMING` alone.
#[unsafe(no_mangle)]
pub extern "C" fn cuEventCreate(event: Out<Handle>, flags: u32) -> Code {
    with_context("cuEventCreate", |context, _| {
        ensure!(flags == 2, InvalidValue, "event flags {flags:#x} are not modelled");
        put(event, || Ok(new_handle()).inspect(|&handle| context.ordering.create_event(handle)))
    })
}

/// Streams that wait for it go on doing so.
#[unsafe(no_mangle)]
pub extern "C" fn cuEventDestroy_v2(event: Handle) -> Code {
    with_context("cuEventDestroy", |context, _| context.ordering.destroy_event(event))
}

/// Not during a capture.
#[unsafe(no_mangle)]
pub extern "C" fn cuEventRecord(event: Handle, stream: Handle) -> Code {
    with_context("cuEventRecord", |context, _| {
        context.streams.check(stream)?;
        context.graphs.forbid(Some(stream))?;
        context.streams.record(event, stream);
        context.ordering.record(event, stream)
    })
}

/// Completes the copies that its stream had before its latest record.
#[unsafe(no_mangle)]
pub extern "C" fn cuEventSynchronize(event: Handle) -> Code {
    with_context("cuEventSynchronize", |context, counters| {
        counters.synchronisations += 1;
        context.ordering.reach(event)?;
        context.streams.reach(event)
    })
}

/// Waits for the latest record. Takes no flags.
#[unsafe(no_mangle)]
pub extern "C" fn cuStreamWaitEvent(stream: Handle, event: Handle, flags: u32) -> Code {
    with_context("cuStreamWaitEvent", |context, _| {
        ensure!(flags == 0, InvalidValue, "flags {flags:#x} are not modelled");
        context.streams.check(stream)?;
        context.graphs.forbid(Some(stream))?;
        context.ordering.wait(stream, event)
    })
}

/// Takes PTX, or a cubin that carries its PTX.
///
/// # Safety
/// `image` is null, a whole ELF file, or a string that ends in NUL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuModuleLoadData(module: Out<Handle>, image: *const c_void) -> Code {
    with_context("cuModuleLoadData", |context, counters| {
        ensure!(!image.is_null(), InvalidValue, "the image is null");
        // SAFETY: an ELF file has a NUL too, in the padding of its identification.
        let mut bytes = unsafe { CStr::from_ptr(image.cast()) }.to_bytes();
        if bytes.starts_with(ELF_MAGIC) {
            // SAFETY: an ELF file starts with its header.
            let header = unsafe { slice::from_raw_parts(image.cast(), ELF_HEADER) };
            let length = cubin_length(header).ok_or_else(|| error!(InvalidImage, "not a cubin"))?;
            // SAFETY: the file extends at least to the end of its section table.
            bytes = unsafe { slice::from_raw_parts(image.cast(), length) };
        }
        put(module, || {
            let loaded = context.load_module(bytes)?;
            counters.loaded_kernels = context.kernels_of(loaded) as u64;
            Ok(loaded)
        })
    })
}

/// The module's functions become invalid.
#[unsafe(no_mangle)]
pub extern "C" fn cuModuleUnload(module: Handle) -> Code {
    with_context("cuModuleUnload", |context, _| context.unload_module(module))
}

/// Decodes the kernel, so this is where an unknown instruction fails.
///
/// # Safety
/// `name` is null or a string that ends in NUL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuModuleGetFunction(
    function: Out<Handle>,
    module: Handle,
    name: *const c_char,
) -> Code {
    with_context("cuModuleGetFunction", |context, _| {
        ensure!(!name.is_null(), InvalidValue, "the name is null");
        // SAFETY: the caller's promise. The pointer is not null.
        let name = unsafe { CStr::from_ptr(name) }.to_string_lossy();
        put(function, || context.function(module, &name))
    })
}

/// Takes `CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES` alone.
#[unsafe(no_mangle)]
pub extern "C" fn cuFuncSetAttribute(function: Handle, attribute: u32, value: i32) -> Code {
    with_context("cuFuncSetAttribute", |context, _| {
        ensure!(attribute == 8, InvalidValue, "function attribute {attribute} is not modelled");
        context.allow_dynamic_shared(function, value as usize)
    })
}

/// # Safety
/// `pointers` has a pointer for each parameter, null or valid for reads of the parameter's size.
unsafe fn gather_arguments(
    pointers: *const *const c_void,
    layout: &[Range<usize>],
) -> Result<Vec<u8>> {
    let mut buffer = Vec::new();
    for (index, place) in layout.iter().enumerate() {
        // SAFETY: there is a pointer for each parameter.
        let pointer = unsafe { *pointers.add(index) };
        ensure!(!pointer.is_null(), InvalidValue, "the pointer to argument {index} is null");
        buffer.resize(place.start, 0);
        // SAFETY: the caller's promise. The pointer is not null.
        buffer.extend(unsafe { slice::from_raw_parts(pointer.cast::<u8>(), place.len()) });
    }
    Ok(buffer)
}

/// # Safety
/// `extra` is a list of keys and values that ends in a null key. Its size, if not null, points to a
/// `usize`, and its buffer, if not null, is valid for reads of that many bytes.
unsafe fn packed_arguments(extra: *const *const c_void) -> Result<Vec<u8>> {
    let (mut buffer, mut size) = (std::ptr::null::<u8>(), std::ptr::null::<usize>());
    for index in (0..).step_by(2) {
        // SAFETY: no key so far was null, so the list goes on, and a value follows any other key.
        unsafe {
            match (*extra.add(index)).addr() {
                0 => break,
                1 => buffer = (*extra.add(index + 1)).cast(),
                2 => size = (*extra.add(index + 1)).cast(),
                key => return Err(error!(InvalidValue, "unknown key {key:#x} in `extra`")),
            }
        }
    }
    ensure!(
        !buffer.is_null() && !size.is_null(),
        InvalidValue,
        "`extra` lacks the buffer or its size"
    );
    // SAFETY: the caller's promise. Neither pointer is null.
    Ok(unsafe { slice::from_raw_parts(buffer, *size) }.to_vec())
}

/// # Safety
/// `parameters` and `extra` are each null or as cuda.h describes them.
pub(super) unsafe fn arguments(
    context: &mut Context,
    function: Handle,
    parameters: *const *const c_void,
    extra: *const *const c_void,
) -> Result<Vec<u8>> {
    match (parameters.is_null(), extra.is_null()) {
        // SAFETY: the caller's promise. The pointer is not null.
        (false, true) => unsafe { gather_arguments(parameters, context.parameters(function)?) },
        // SAFETY: the caller's promise. The pointer is not null.
        (true, false) => unsafe { packed_arguments(extra) },
        (true, true) => Ok(Vec::new()),
        (false, false) => Err(error!(InvalidValue, "both `kernelParams` and `extra` are given")),
    }
}

/// Runs the kernel to its end, unless the stream is capturing. A fault within it is the result of
/// the calls that follow.
///
/// # Safety
/// `parameters` and `extra` are each null or as cuda.h describes them.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuLaunchKernel(
    function: Handle,
    grid_x: u32,
    grid_y: u32,
    grid_z: u32,
    block_x: u32,
    block_y: u32,
    block_z: u32,
    shared: u32,
    stream: Handle,
    parameters: *const *const c_void,
    extra: *const *const c_void,
) -> Code {
    with_context("cuLaunchKernel", |context, counters| {
        context.streams.check(stream)?;
        // SAFETY: the caller's promise.
        let arguments = unsafe { arguments(context, function, parameters, extra) }?;
        let (grid, block) = ([grid_x, grid_y, grid_z], [block_x, block_y, block_z]);
        let shape = Shape { grid, block, shared: shared as usize };
        match context.graphs.record(stream, Node { function, shape, arguments })? {
            Some(node) => {
                context.launch_on(stream, function, node.shape, &node.arguments, counters)
            }
            None => Ok(()),
        }
    })
}
