//! How matrices and sets of vectors are laid out.

mod arrangement;
mod blocked;
mod csr;
mod jagged;
mod multivector;
mod partition;
mod patches;
mod pattern;
mod splitting;

pub use arrangement::{Arrangement, places};
pub use blocked::{Matrix, PADDING, as_dense_mut, fill_panels};
pub use csr::{CsrMatrix, MAX_ROWS};
pub use jagged::Jagged;
pub use multivector::{CACHE_LINE, MultiVector};
pub use partition::{MAX_BLOCK_SIZE, Partition};
pub use patches::Patches;
pub use pattern::{BlockPlace, Pattern};
pub use splitting::Splitting;
