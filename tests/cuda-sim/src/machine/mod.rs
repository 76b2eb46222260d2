//! Runs decoded kernels, a warp at a time.

mod collective;
pub mod kernel;
mod launch;
mod registers;
mod spaces;
mod warp;

pub use launch::{MAX_BLOCK, MAX_GRID, MAX_SHARED, MAX_THREADS, Machine, Shape};
pub use registers::{Bank, Predicate, Register, Registers, Value};
pub use spaces::{MAX_SHARED_VARIABLES, generic_base, shared_address};
