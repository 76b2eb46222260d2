//! Host matrices in blocks of varying size, and all that setup does with them whatever its method.

mod distributed;
mod graph;
mod input;
mod products;
mod storage;

pub use {distributed::*, graph::*, input::*, products::*, storage::*};
