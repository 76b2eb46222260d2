//! Host matrices in blocks of varying size, their products, and the element graph.

mod arrangement;
mod arrays;
mod blocked;
mod blockwise;
mod csr;
mod detect;
mod elements;
mod graph;
mod inverse;
mod lines;
mod lists;
mod multivector;
mod packed;
mod partition;
mod pattern;
mod product;
mod scalar;
mod split;
mod tile;
mod triangle;

pub use arrangement::{Arrangement, places};
pub use arrays::{Index, Layout};
pub use blocked::{Entries, Matrix, PADDING, as_dense_mut};
pub use csr::CsrMatrix;
pub use elements::{Elements, GivenLevel, Hints};
pub use graph::{Graph, block_norms};
pub use inverse::{SingularBlock, invert};
pub use lines::{Blocks, Products, add_scaled};
pub use lists::Lists;
pub use multivector::{JacobiStep, MultiVector};
pub use packed::Packed;
pub use partition::{MAX_BLOCK_SIZE, Partition};
pub use pattern::{BlockPlace, Pattern};
pub use scalar::{Accumulator, Row};
pub use split::Split;
pub use triangle::Triangle;
