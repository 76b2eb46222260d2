//! The simulator's own tests.

mod api;
mod faults;
mod gpu;
mod images;
mod instructions;
mod kernels;
mod nvrtc;
mod races;
