//! Host matrices in blocks of varying size, their products, and the element graph.

mod blocked;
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
mod tile;

pub use blocked::{Entries, Matrix, as_dense_mut};
pub use csr::CsrMatrix;
pub use elements::Elements;
pub use graph::Graph;
pub use inverse::SingularBlock;
pub use lists::Lists;
pub use multivector::{JacobiStep, MultiVector};
pub use partition::{MAX_BLOCK_SIZE, Partition};
pub use pattern::{BlockPlace, Pattern};

/// The factor that scales a row and its column to a diagonal entry of magnitude one. The row's
/// largest entry stands in for a zero diagonal.
pub fn equilibration(diagonal: f64, row: impl Iterator<Item = f64>) -> f64 {
    let size = if diagonal == 0.0 { row.map(f64::abs).fold(0.0, f64::max) } else { diagonal.abs() };
    if size > 0.0 { size.sqrt().recip() } else { 1.0 }
}
