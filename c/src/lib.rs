//! The C interface. The comments of its items are those of include/dgmg.h.
//!
//! All functions share one contract, which the header states: a pointer is null, or valid for what
//! its type and the lengths beside it say. Null, and whatever else can be checked, is an error.

#![allow(clippy::missing_safety_doc, reason = "see above")]

mod arguments;
pub mod config;
pub mod elements;
pub mod matrix;
pub mod solver;
pub mod status;

/// Flag: the row starts have 64 bits, and not 32.
pub const DGMG_STARTS_64: u32 = 1;
/// Flag: the column indices have 64 bits, and not 32.
pub const DGMG_COLUMNS_64: u32 = 2;
/// Flag: indices count from 1.
pub const DGMG_ONE_BASED: u32 = 4;
/// Flag: each block is stored column by column, and not row by row.
pub const DGMG_COLUMN_MAJOR: u32 = 8;
/// Flag: the product takes device pointers, or the arrays of a distributed matrix are such.
pub const DGMG_ON_DEVICE: u32 = 16;
/// Flag: start from zero, and do not read x.
pub const DGMG_ZERO_GUESS: u32 = 32;

/// The release, such as "0.1.0".
#[unsafe(no_mangle)]
pub extern "C" fn dgmg_version() -> *const std::ffi::c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}
