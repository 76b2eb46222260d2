//! Matrices whose rows are distributed over ranks.

mod cut;
mod halo;
mod off_diagonal;
mod overlap;
mod products;

pub use cut::{Cut, Side};
pub use halo::{BlockId, Halo};
pub use off_diagonal::OffDiagonal;
pub use overlap::Overlap;
