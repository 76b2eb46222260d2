//! From C's pointers and counts to Rust's, with all the checks that are possible.

use std::ffi::{CStr, OsStr, c_char};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use dgmg::{Error, Result};

use crate::status::{Status, guard};

/// Counts stay below this, so that their products with small factors are far from overflowing.
const COUNT_LIMIT: i64 = 1 << 40;
/// No address space holds an array of this many entries.
const LENGTH_LIMIT: usize = 1 << 48;

pub fn require(condition: bool, cause: impl FnOnce() -> String) -> Result<()> {
    if condition { Ok(()) } else { Err(Error::Input(cause())) }
}

pub fn present<T>(argument: Option<T>, name: &str) -> Result<T> {
    argument.ok_or_else(|| Error::Input(format!("{name} is a null pointer")))
}

pub fn count(number: impl Into<i64>, name: &str) -> Result<usize> {
    let number = number.into();
    let is_count = (0..COUNT_LIMIT).contains(&number);
    require(is_count, || format!("{name} is {number}, which is no count"))?;
    Ok(number as usize)
}

pub fn check_flags(flags: u32, allowed: u32) -> Result<()> {
    let other = flags & !allowed;
    require(other == 0, || format!("this call does not take the flags {other:#x}"))
}

fn check_array<T>(first: *const T, length: usize, name: &str) -> Result<()> {
    present((!first.is_null()).then_some(()), name)?;
    require(first.is_aligned(), || format!("{name} is not aligned to {} bytes", align_of::<T>()))?;
    require(length < LENGTH_LIMIT, || format!("{name} cannot have {length} entries"))
}

/// An empty array may be null.
pub unsafe fn array<'a, T>(first: *const T, length: usize, name: &str) -> Result<&'a [T]> {
    if length == 0 {
        return Ok(&[]);
    }
    // SAFETY: the contract, and the check.
    check_array(first, length, name).map(|()| unsafe { std::slice::from_raw_parts(first, length) })
}

/// An input and an output of one length.
pub unsafe fn vectors<'a>(
    (input, output): (*const f64, *mut f64),
    length: usize,
    [first, second]: [&str; 2],
) -> Result<(&'a [f64], &'a mut [f64])> {
    if length == 0 {
        return Ok((&[], &mut []));
    }
    check_array(input, length, first)?;
    check_array(output, length, second)?;
    let apart = input.addr().abs_diff(output.addr()) / size_of::<f64>() >= length;
    require(apart, || format!("{first} and {second} overlap"))?;
    // SAFETY: the contract, and the checks.
    Ok(unsafe {
        (std::slice::from_raw_parts(input, length), std::slice::from_raw_parts_mut(output, length))
    })
}

pub unsafe fn text<'a>(first: *const c_char, name: &str) -> Result<&'a CStr> {
    // SAFETY: the contract, and the check.
    present((!first.is_null()).then(|| unsafe { CStr::from_ptr(first) }), name)
}

pub unsafe fn path<'a>(first: *const c_char) -> Result<&'a Path> {
    // SAFETY: the contract.
    unsafe { text(first, "path") }.map(|text| Path::new(OsStr::from_bytes(text.to_bytes())))
}

/// Writes a result if there is a place for it.
pub unsafe fn put<T>(place: *mut T, value: T) {
    // SAFETY: the contract.
    if let Some(place) = unsafe { place.cast::<MaybeUninit<T>>().as_mut() } {
        place.write(value);
    }
}

/// Sets `handle` to a new object, or after an error to null.
pub unsafe fn create<T>(handle: *mut *mut T, make: impl FnOnce() -> Result<T>) -> Status {
    guard(|| {
        check_array(handle, 1, "the place for the new handle")?;
        // SAFETY: the contract, and the check.
        unsafe {
            handle.write(std::ptr::null_mut());
            make().map(|object| handle.write(Box::into_raw(Box::new(object))))
        }
    })
}

pub unsafe fn destroy<T>(handle: *mut T) {
    guard(|| {
        // SAFETY: by the contract, it came from `create` and is not used again.
        drop((!handle.is_null()).then(|| unsafe { Box::from_raw(handle) }));
        Ok(())
    });
}
