//! Allocation and copies. An empty copy succeeds whatever its addresses.

use super::{Out, put};
use crate::context::{Context, Handle};
use crate::counters::Counters;
use crate::driver::with_context;
use crate::error::{Code, Result, ensure};
use std::ffi::c_void;

/// Nothing but the program's own allocations takes up device memory.
#[unsafe(no_mangle)]
pub extern "C" fn cuMemGetInfo_v2(free: Out<usize>, total: Out<usize>) -> Code {
    with_context("cuMemGetInfo", |context, _| {
        put(free, || Ok(context.available()))?;
        put(total, || Ok(context.settings.memory))
    })
}

/// The memory is uninitialised.
#[unsafe(no_mangle)]
pub extern "C" fn cuMemAlloc_v2(address: Out<u64>, size: usize) -> Code {
    with_context("cuMemAlloc", |context, counters| {
        put(address, || context.allocate(size, counters))
    })
}

/// Does not synchronise, since the documentation says only that it may.
#[unsafe(no_mangle)]
pub extern "C" fn cuMemFree_v2(address: u64) -> Code {
    with_context("cuMemFree", |context, counters| match address {
        0 => Ok(()),
        _ => context.free(address, counters),
    })
}

/// Kernels cannot reach the memory, whatever the flags.
#[unsafe(no_mangle)]
pub extern "C" fn cuMemHostAlloc(pointer: Out<*mut c_void>, size: usize, flags: u32) -> Code {
    with_context("cuMemHostAlloc", |context, _| {
        ensure!(flags < 8, InvalidValue, "unknown flags {flags:#x}");
        put(pointer, || Ok(context.streams.pin(size)?.cast()))
    })
}

/// Completes all copies in flight first.
#[unsafe(no_mangle)]
pub extern "C" fn cuMemFreeHost(pointer: *mut c_void) -> Code {
    with_context("cuMemFreeHost", |context, _| context.streams.unpin(pointer.addr()))
}

/// The stream of an asynchronous call, or None for a synchronous one.
type Queue = Option<Handle>;

fn submit(
    call: &str,
    queue: Queue,
    size: usize,
    body: impl FnOnce(&mut Context, &mut Counters) -> Result,
) -> Code {
    with_context(call, |context, counters| {
        context.streams.check(queue.unwrap_or(0))?;
        context.graphs.forbid(queue)?;
        if size == 0 { Ok(()) } else { body(context, counters) }
    })
}

/// # Safety
/// `source` is null or valid for reads of `size` bytes.
unsafe fn upload(
    call: &str,
    target: u64,
    source: *const c_void,
    size: usize,
    queue: Queue,
) -> Code {
    submit(call, queue, size, |context, counters| {
        ensure!(!source.is_null(), InvalidValue, "the source is null");
        let pinned = context.streams.is_pinned(source.addr(), size)?;
        context.write(target, size)?;
        if queue.is_none() {
            counters.blocking_copies += 1;
            context.streams.complete(Some(0))?;
        }
        // SAFETY: the caller's promise. The pointer is not null.
        let mut bytes = unsafe { std::slice::from_raw_parts(source.cast::<u8>(), size) }.to_vec();
        // Pageable memory is staged before the call returns, so the host may reuse it at once.
        if let Some(stream) = queue.filter(|_| pinned) {
            context.streams.begin_upload(stream, source.addr(), &mut bytes);
        }
        context.write(target, size)?.copy_from_slice(&bytes);
        counters.host_to_device.add(size);
        Ok(())
    })
}

/// # Safety
/// `target` is null or valid for writes of `size` bytes.
unsafe fn download(
    call: &str,
    target: *mut c_void,
    source: u64,
    size: usize,
    queue: Queue,
) -> Code {
    submit(call, queue, size, |context, counters| {
        ensure!(!target.is_null(), InvalidValue, "the target is null");
        let pinned = context.streams.is_pinned(target.addr(), size)?;
        let bytes = context.read(source, size)?.to_vec();
        counters.device_to_host.add(size);
        if let Some(stream) = queue.filter(|_| pinned) {
            context.streams.begin_download(stream, target.addr(), bytes);
            return Ok(());
        }
        counters.blocking_copies += 1;
        context.streams.complete(Some(queue.unwrap_or(0)))?;
        // SAFETY: the caller's promise. The pointer is not null, and `bytes` is a fresh buffer.
        unsafe { target.cast::<u8>().copy_from_nonoverlapping(bytes.as_ptr(), size) };
        Ok(())
    })
}

fn copy(call: &str, target: u64, source: u64, size: usize, queue: Queue) -> Code {
    submit(call, queue, size, |context, counters| {
        context.copy(target, source, size)?;
        counters.device_to_device.add(size);
        Ok(())
    })
}

fn fill(call: &str, target: u64, value: u8, size: usize, queue: Queue) -> Code {
    submit(call, queue, size, |context, _| {
        context.write(target, size).map(|bytes| bytes.fill(value))
    })
}

/// Waits for the default stream.
///
/// # Safety
/// `source` is null or valid for reads of `size` bytes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuMemcpyHtoD_v2(target: u64, source: *const c_void, size: usize) -> Code {
    // SAFETY: the same promise.
    unsafe { upload("cuMemcpyHtoD", target, source, size, None) }
}

/// A pinned source must not change until the stream is synchronised.
///
/// # Safety
/// `source` is null or valid for reads of `size` bytes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuMemcpyHtoDAsync_v2(
    target: u64,
    source: *const c_void,
    size: usize,
    stream: Handle,
) -> Code {
    // SAFETY: the same promise.
    unsafe { upload("cuMemcpyHtoDAsync", target, source, size, Some(stream)) }
}

/// Waits for the default stream.
///
/// # Safety
/// `target` is null or valid for writes of `size` bytes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuMemcpyDtoH_v2(target: *mut c_void, source: u64, size: usize) -> Code {
    // SAFETY: the same promise.
    unsafe { download("cuMemcpyDtoH", target, source, size, None) }
}

/// A pinned target changes only when the stream is synchronised. A pageable one blocks.
///
/// # Safety
/// `target` is null or valid for writes of `size` bytes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuMemcpyDtoHAsync_v2(
    target: *mut c_void,
    source: u64,
    size: usize,
    stream: Handle,
) -> Code {
    // SAFETY: the same promise.
    unsafe { download("cuMemcpyDtoHAsync", target, source, size, Some(stream)) }
}

/// The ranges must not overlap.
#[unsafe(no_mangle)]
pub extern "C" fn cuMemcpyDtoD_v2(target: u64, source: u64, size: usize) -> Code {
    copy("cuMemcpyDtoD", target, source, size, None)
}

/// The ranges must not overlap.
#[unsafe(no_mangle)]
pub extern "C" fn cuMemcpyDtoDAsync_v2(
    target: u64,
    source: u64,
    size: usize,
    stream: Handle,
) -> Code {
    copy("cuMemcpyDtoDAsync", target, source, size, Some(stream))
}

/// The bytes count as initialised.
#[unsafe(no_mangle)]
pub extern "C" fn cuMemsetD8_v2(target: u64, value: u8, size: usize) -> Code {
    fill("cuMemsetD8", target, value, size, None)
}

/// The bytes count as initialised.
#[unsafe(no_mangle)]
pub extern "C" fn cuMemsetD8Async(target: u64, value: u8, size: usize, stream: Handle) -> Code {
    fill("cuMemsetD8Async", target, value, size, Some(stream))
}
