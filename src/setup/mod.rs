//! From a matrix to a [`Hierarchy`](crate::hierarchy::Hierarchy).
//!
//! [`analysis`] states facts about the matrix, and chooses nothing. [`plan`] makes every choice,
//! and turns it into parameters. [`Builder`] runs a plan: it asks a [`coarsening`] for each next
//! level, and gives each level its [`smoothing`]. Neither knows which methods come before or after.
//! A [`trial`] runs all of this on a sample, to measure what the plan cannot predict.

pub mod analysis;
mod builder;
mod coarsening;
mod fine;
pub mod plan;
pub mod saved;
mod scheme;
pub mod smoothing;
#[cfg(test)]
pub mod tests;
pub mod trial;

pub use self::builder::Builder;
pub use self::coarsening::Spaces;
pub use self::scheme::Scheme;

/// The most rows that are inverted densely, unless the user asks for more.
const MAX_DIRECT_ROWS: usize = 4096;
