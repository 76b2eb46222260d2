//! Allocation and copies. An empty copy succeeds whatever its addresses.

use super::{Out, put};
use crate::context::{Context, Handle};
use crate::counters::Counters;
use crate::driver::{with_context, with_driver};
use crate::error::{Code, Result, ensure, error};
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

/// Knows the memory type, whether it is managed, the device, and the start and size of the range.
/// For an address that the driver does not know, all are zero.
///
/// # Safety
/// Both lists have `count` entries, and each result has room for its attribute.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuPointerGetAttributes(
    count: u32,
    attributes: *const u32,
    results: *const *mut c_void,
    address: u64,
) -> Code {
    const HOST: u32 = 1;
    const DEVICE: u32 = 2;
    with_driver("cuPointerGetAttributes", |driver| {
        driver.settings()?;
        ensure!(!attributes.is_null() && !results.is_null(), InvalidValue, "a list is null");
        let found = driver.devices.iter_mut().find_map(|device| {
            let pinned = device.context.streams.is_pinned(address as usize, 1).is_ok_and(|is| is);
            let range = device.context.allocation(address).map(|range| (DEVICE, range));
            range.or(pinned.then_some((HOST, (address, 1)))).map(|found| (found, device.ordinal))
        });
        let ((kind, (start, size)), ordinal) = found.unwrap_or_default();
        for index in 0..count as usize {
            // SAFETY: the caller's promise.
            unsafe {
                let result = *results.add(index);
                match *attributes.add(index) {
                    2 => result.cast::<u32>().write(kind),
                    8 => result.cast::<u32>().write(0),
                    9 => result.cast::<i32>().write(ordinal as i32),
                    11 => result.cast::<u64>().write(start),
                    12 => result.cast::<usize>().write(size),
                    other => return Err(error!(InvalidValue, "attribute {other} is not modelled")),
                }
            }
        }
        Ok(())
    })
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
        context.touch(queue.unwrap_or(0), target, true)?;
        if queue.is_none() {
            counters.blocking_copies += 1;
            context.wait(Some(0))?;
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
        context.touch(queue.unwrap_or(0), source, false)?;
        counters.device_to_host.add(size);
        if let Some(stream) = queue.filter(|_| pinned) {
            context.streams.begin_download(stream, target.addr(), bytes);
            return Ok(());
        }
        counters.blocking_copies += 1;
        context.wait(Some(queue.unwrap_or(0)))?;
        // SAFETY: the caller's promise. The pointer is not null, and `bytes` is a fresh buffer.
        unsafe { target.cast::<u8>().copy_from_nonoverlapping(bytes.as_ptr(), size) };
        Ok(())
    })
}

fn copy(call: &str, target: u64, source: u64, size: usize, queue: Queue) -> Code {
    submit(call, queue, size, |context, counters| {
        context.copy(target, source, size)?;
        context.touch(queue.unwrap_or(0), source, false)?;
        context.touch(queue.unwrap_or(0), target, true)?;
        counters.device_to_device.add(size);
        Ok(())
    })
}

fn fill(call: &str, target: u64, value: u8, size: usize, queue: Queue) -> Code {
    submit(call, queue, size, |context, _| {
        context.write(target, size)?.fill(value);
        context.touch(queue.unwrap_or(0), target, true)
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
