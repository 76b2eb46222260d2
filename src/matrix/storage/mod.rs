//! How matrices and sets of vectors are laid out.

mod arrangement;
mod blocked;
mod csr;
mod distinct;
mod factors;
mod jagged;
mod local_systems;
mod multivector;
mod partition;
mod patches;
mod pattern;
mod remote;
mod repeats;
mod splitting;
mod tiles;
mod tiling;

pub use arrangement::Arrangement;
pub use blocked::{Matrix, PADDING, as_dense_mut, fill_panels, for_each_in_panel};
pub use csr::{CsrMatrix, MAX_ROWS};
pub use distinct::Distinct;
pub use factors::SparseFactors;
pub use jagged::Jagged;
pub use local_systems::{Fill, LocalSystems};
pub use multivector::{CACHE_LINE, MultiVector};
pub use partition::{MAX_BLOCK_SIZE, Partition};
pub use patches::Patches;
pub use pattern::{BlockPlace, Pattern};
pub use remote::{Remote, Survey};
pub use repeats::{Repeats, Tabulation};
pub use splitting::Splitting;
pub use tiles::{LARGEST_BY_DIAGONALS, Outline, Tiles};
