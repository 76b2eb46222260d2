//! What the check of a device needs beyond the backend's traits.

use bytemuck::Pod;

use super::memory::Buffer;
use super::{Cuda, DeviceSlice};
use crate::Result;
use crate::backend::Exchange;
use crate::real::Real;

impl Cuda {
    /// Runs `work` on a copy of `values` on the device, as a program would hold it there.
    pub fn lend<T: Pod, R>(
        &self,
        values: &[T],
        work: impl FnOnce(DeviceSlice<T>) -> Result<R>,
    ) -> Result<R> {
        let (copy, stream) = (Buffer::from_host(&self.context, values)?, self.context.stream());
        // SAFETY: the stream is ours, and the copy is freed only once the device has finished with it.
        work(unsafe { DeviceSlice::new(copy.address(), values.len(), stream.cast()) })
    }

    /// `y[i] = x[at[i]]`, by the kernel that packs a halo.
    pub fn pack<T: Real>(&self, at: &[u32], x: &Buffer<T>, y: &mut Buffer<T>) -> Result<()> {
        self.launcher.pack(&self.indices(at, x.len())?, 1, x, y)
    }
}
