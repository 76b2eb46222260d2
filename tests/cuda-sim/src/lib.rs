//! A test-only CUDA driver that interprets PTX. README.md is its manual.
//!
//! A call enters through [`api`], which finds the calling thread's [`Context`]. Loading a module
//! goes from `image` through `ptx` to `decode`. A launch runs the decoded kernel in `machine`, and
//! `memory` checks each access.

pub mod api;
mod context;
mod counters;
mod decode;
mod driver;
mod error;
mod graphs;
mod image;
mod lanes;
mod machine;
mod memory;
mod ordering;
mod ptx;
mod settings;
mod streams;

pub use context::{Context, Handle};
pub use counters::{Counters, KernelCounters, Requests, Traffic, Transfers};
pub use error::{Code, Error, Result};
pub use machine::Shape;
pub use settings::Settings;
