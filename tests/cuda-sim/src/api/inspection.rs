//! The counters of a running program, and failures on demand. No real driver has these calls.

use crate::context::Handle;
use crate::driver::lock;
use std::ffi::{CStr, c_char};

/// An integer of the report, `live_objects` or `processor_nanoseconds`. For any other name, -1.
///
/// # Safety
/// `name` is a string that ends in NUL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuSimCounter(name: *const c_char) -> i64 {
    // SAFETY: the caller's promise.
    let (name, driver) = (unsafe { CStr::from_ptr(name) }.to_string_lossy(), lock());
    let objects = driver.devices.iter().map(|device| device.context.live_objects() as u64).sum();
    let more = [("live_objects", objects), ("processor_nanoseconds", driver.processor_nanoseconds)];
    let mut all = driver.counters.totals().into_iter().chain(more);
    all.find(|counter| counter.0 == name).map_or(-1, |counter| counter.1 as i64)
}

/// The kernels that have run on a stream.
#[unsafe(no_mangle)]
pub extern "C" fn cuSimLaunchesOn(stream: Handle) -> i64 {
    lock().counters.launches_by_stream.get(&stream).map_or(0, |&count| count as i64)
}

/// As `CUDA_SIM_FAIL=name:after`, from now on. Says whether an earlier failure was still to come.
///
/// # Safety
/// `name` is a string that ends in NUL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuSimFail(name: *const c_char, after: u64) -> bool {
    // SAFETY: the caller's promise.
    let name = unsafe { CStr::from_ptr(name) }.to_string_lossy().into_owned();
    lock().failure.replace((name, after)).is_some()
}
