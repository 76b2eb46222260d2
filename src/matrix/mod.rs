//! Host matrices in blocks of varying size, their products, and the element graph.

mod blocked;
mod blockwise;
mod csr;
mod detect;
mod elements;
mod graph;
mod inverse;
mod lists;
mod multivector;
mod partition;
mod pattern;
mod product;
mod scalar;
mod tile;
mod triangle;

pub use blocked::{Entries, Matrix, as_dense_mut};
pub use csr::CsrMatrix;
pub use elements::{Elements, GivenLevel, Hints};
pub use graph::Graph;
pub use inverse::{SingularBlock, invert};
pub use lists::Lists;
pub use multivector::{JacobiStep, MultiVector};
pub use partition::{MAX_BLOCK_SIZE, Partition};
pub use pattern::{BlockPlace, Pattern};
#[cfg(feature = "cli")]
pub use scalar::Accumulator;
pub use scalar::Row;
pub use triangle::Triangle;
