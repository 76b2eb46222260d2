//! The graph of a matrix: its weights, orders, colours, aggregates and partitions.

mod colouring;
pub mod greedy;
mod least_fill;
#[allow(unsafe_code)]
mod metis;
mod ordering;
pub mod partitioning;
mod stages;
mod supernodes;
mod weighted;

pub use colouring::Colouring;
pub use least_fill::least_fill_runs;
pub use ordering::{Order, colours, local_order};
pub use stages::stages;
pub use supernodes::{Supernodes, subtree_runs};
pub use weighted::{Graph, block_norms, relative_norms};
