//! The CUDA backend: our kernels, launched through the driver API on one stream.

mod api;
mod cache;
mod candidates;
mod driver;
mod exchange;
mod foreign;
mod gpu;
mod graph;
mod launch;
mod memory;
mod module;
mod numeric;
mod nvrtc;
mod panels;
mod patches;
#[cfg(feature = "cli")]
mod probe;
mod products;
mod schedule;
mod storage;
mod structure;
#[cfg(test)]
mod tests;
mod vectors;

pub use self::driver::{Driver, OLDEST_CUDA};
pub use self::foreign::DeviceSlice;
pub use self::gpu::Cuda;
pub use self::module::embedded_targets;
pub use self::numeric::{Given, Journal, Strays};
pub use self::nvrtc::Nvrtc;
