//! The arithmetic within one rank: products, sums, filters and block inverses.

mod blocks;
mod blockwise;
mod few_vectors;
mod inverse;
mod jacobi_step;
mod projection;
mod scalar;
mod tile;

pub(super) use blocks::sum_of_products;
pub use few_vectors::{Products, SplitView, add_scaled};
pub use inverse::{ROUND_OFF, SingularBlock, invert};
pub use jacobi_step::JacobiStep;
pub use projection::Projector;
pub use scalar::{Accumulator, Row};
