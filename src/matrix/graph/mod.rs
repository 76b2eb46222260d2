//! The graph of a matrix: its weights, orders, colours, aggregates and partitions.

mod colouring;
pub mod greedy;
mod ordering;
pub mod partitioning;
mod stages;
mod weighted;

pub use colouring::Colouring;
pub use ordering::{Order, colours, local_order};
pub use stages::stages;
pub use weighted::{Graph, block_norms};
