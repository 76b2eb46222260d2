//! The launches of kernels/share.cu, which let equal panels of a matrix share their values.

use std::sync::Arc;

use crate::backend::cuda::gpu::Cuda;
use crate::backend::cuda::launch::{Arguments, Team};
use crate::backend::cuda::memory::Buffer;
use crate::backend::cuda::panels::Panel;
use crate::backend::cuda::storage::Stored;
use crate::{Precision, Result};

/// A matrix with fewer entries stays in the cache as it is.
pub const FEWEST_SHARED: usize = 1 << 20;

/// In `f32`, an entry below this share of the largest in its row is the round-off of a zero. In `f64` only
/// panels that are exactly equal are shared, since the true residual is computed with them.
const NEGLIGIBLE: f32 = 1e-12;

/// The slots of the hash table. A panel that falls into the slot of an earlier, different one keeps its values.
const SLOTS: usize = 1 << 16;

impl Cuda {
    /// The panels of a matrix, with each pointing at the values of the first that is equal. An update
    /// finds them again.
    pub(in crate::backend::cuda) fn shared_panels(
        &self,
        matrix: &Arc<Stored>,
    ) -> Result<Arc<Buffer<Panel>>> {
        assert!(matrix.structure.has_panels());
        let (matrix, count) = (matrix.clone(), matrix.structure.count());
        let panels = Arc::new(Buffer::<Panel>::new(&self.context, count)?);
        let shared = panels.clone();
        self.perform_surely(move |gpu| {
            let (mut firsts, slots) = (
                Buffer::<f32>::new(&gpu.context, SLOTS)?,
                Buffer::<u32>::new(&gpu.context, count)?,
            );
            gpu.launcher.combine(0.0, &mut firsts, &[])?;
            let negligible = if matrix.precision == Precision::F32 { NEGLIGIBLE } else { 0.0 };
            for kernel in ["hash_panels", "share_panels"] {
                let arrays = [firsts.address(), slots.address(), shared.address()];
                let arguments = Arguments(matrix.view(), arrays, SLOTS as u32 - 1, negligible);
                // SAFETY: the arguments are laid out as `Sharing`, with an entry for each slot or panel.
                unsafe {
                    gpu.launcher.launch_named(kernel, Team::Warp.shape(count, 0), arguments)
                }?;
            }
            gpu.context.synchronize()
        })?;
        if log::log_enabled!(log::Level::Debug) {
            let mut starts = Vec::from_iter(panels.to_vec()?.iter().map(|panel| panel.first_value));
            starts.sort_unstable();
            starts.dedup();
            log::debug!("a solve reads {} of {count} panels", starts.len());
        }
        Ok(panels)
    }
}
