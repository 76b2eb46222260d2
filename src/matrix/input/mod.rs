//! From the caller's arrays, triplets or product, and what is known of the elements, to a matrix.

mod arrays;
mod detect;
mod elements;
mod grouping;
mod probing;
mod repetition;
mod system;
mod triplets;

pub use arrays::{Index, Layout};
pub use detect::detect_blocks;
pub use elements::{Elements, GivenLevel, Hints};
pub use grouping::Grouping;
pub use probing::{Apply, Prober};
pub use repetition::Compressed;
pub use system::System;
