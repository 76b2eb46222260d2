//! The C interface, with the names and signatures of cuda.h.
//!
//! Opaque handles are integers of a pointer's size. An output is an `Option<&mut MaybeUninit<T>>`,
//! which has the ABI of a pointer that may be null, so only calls that take buffers are unsafe.

#![allow(non_snake_case)]

mod device;
mod execution;
mod graph;
mod inspection;
mod memory;

pub use device::*;
pub use execution::*;
pub use graph::*;
pub use inspection::*;
pub use memory::*;

use crate::error::{Result, error};
use std::mem::MaybeUninit;

/// Where a call puts a result.
pub type Out<'a, T> = Option<&'a mut MaybeUninit<T>>;

/// Makes the value only if there is somewhere to put it, so that a failed call has no effect.
fn put<T>(out: Out<T>, value: impl FnOnce() -> Result<T>) -> Result {
    out.ok_or_else(|| error!(InvalidValue, "a null pointer for a result"))?.write(value()?);
    Ok(())
}
