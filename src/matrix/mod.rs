//! Host matrices in blocks of varying size, and all that setup does with them whatever its method.

mod distributed;
mod graph;
mod input;
mod lu;
mod products;
mod storage;

pub use {distributed::*, graph::*, input::*, lu::*, products::*, storage::*};
