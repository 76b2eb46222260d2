//! Arrays on the device, and pinned on the host.

use std::marker::PhantomData;
use std::sync::Arc;

use bytemuck::Pod;
use bytesize::ByteSize;

use super::api::{self, output};
use super::driver::Context;
use crate::Result;

/// A device address, as kernels take it. Zero is null.
pub type Address = api::CUdeviceptr;

/// An array in device memory.
pub struct Buffer<T> {
    context: Arc<Context>,
    address: Address,
    length: usize,
    owned: bool,
    entries: PhantomData<T>,
}

impl<T> Buffer<T> {
    /// # Safety
    ///
    /// The array must be in the memory of this context's device for as long as the result is used.
    pub unsafe fn borrowed(context: &Arc<Context>, address: Address, length: usize) -> Self {
        Self { context: context.clone(), address, length, owned: false, entries: PhantomData }
    }
}

impl<T: Pod> Buffer<T> {
    /// An array whose entries are undefined.
    pub fn new(context: &Arc<Context>, length: usize) -> Result<Self> {
        let bytes = length * size_of::<T>();
        let action = format!("allocate {}", ByteSize(bytes as u64));
        let address = match bytes {
            0 => 0,
            _ => context.call(&action, || {
                // SAFETY: the memory is only ever read as `T`, for which all bit patterns are valid.
                output(|address| unsafe { api::cuMemAlloc_v2(address, bytes) })
            })?,
        };
        Ok(Self { context: context.clone(), address, length, owned: true, entries: PhantomData })
    }

    pub fn from_host(context: &Arc<Context>, source: &[T]) -> Result<Self> {
        let mut buffer = Self::new(context, source.len())?;
        buffer.write(source).map(|()| buffer)
    }

    pub fn address(&self) -> Address {
        self.address
    }

    /// The address, for a kernel that takes the array to have this length.
    pub fn address_of(&self, length: usize) -> Address {
        assert_eq!(self.length, length);
        self.address
    }

    pub fn len(&self) -> usize {
        self.length
    }

    /// Overwrites the whole array, and waits.
    pub fn write(&mut self, source: &[T]) -> Result<()> {
        assert_eq!(source.len(), self.length);
        self.write_end(source)
    }

    /// Overwrites the last entries, and waits.
    pub fn write_end(&mut self, source: &[T]) -> Result<()> {
        // SAFETY: `source` stays borrowed until the copy is over.
        unsafe { self.start_writing(source) }?;
        if source.is_empty() { Ok(()) } else { self.context.synchronize() }
    }

    /// Waits for the stream, and fills `target` from the front of the array.
    pub fn read(&self, target: &mut [T]) -> Result<()> {
        // SAFETY: `target` stays borrowed until the copy is over.
        unsafe { self.start_reading(target) }?;
        self.context.synchronize()
    }

    /// Queues a copy of `source` into the last entries of the array.
    ///
    /// # Safety
    ///
    /// `source` must stay as it is until the stream has done the copy.
    pub unsafe fn start_writing(&mut self, source: &[T]) -> Result<()> {
        let first = self.length.checked_sub(source.len()).expect("the array is long enough");
        if source.is_empty() {
            return Ok(());
        }
        let address = self.address + (first * size_of::<T>()) as u64;
        // SAFETY: the entries are within the array.
        self.context.call("copy to the device", || unsafe {
            api::cuMemcpyHtoDAsync_v2(
                address,
                source.as_ptr().cast(),
                size_of_val(source),
                self.context.stream(),
            )
        })
    }

    /// Queues a copy of the first entries of the array into `target`.
    ///
    /// # Safety
    ///
    /// `target` must stay alive and unused until the stream has done the copy.
    pub unsafe fn start_reading(&self, target: &mut [T]) -> Result<()> {
        assert!(target.len() <= self.length);
        if target.is_empty() {
            return Ok(());
        }
        // SAFETY: the array is long enough.
        self.context.call("copy from the device", || unsafe {
            api::cuMemcpyDtoHAsync_v2(
                target.as_mut_ptr().cast(),
                self.address,
                size_of_val(target),
                self.context.stream(),
            )
        })
    }
}

impl<T> Drop for Buffer<T> {
    fn drop(&mut self) {
        if self.owned && self.address != 0 {
            // SAFETY: the memory is ours, and no kernel uses it once the stream is idle.
            self.context.release("free memory", || unsafe {
                let idle = api::cuStreamSynchronize(self.context.stream());
                api::cuMemFree_v2(self.address).and(idle)
            });
        }
    }
}

/// Page-locked host memory, which the device copies without a detour through the driver.
pub struct Pinned<T> {
    context: Arc<Context>,
    values: *mut [T],
}

// SAFETY: the pointer is the only one to its allocation, as in a `Box`.
unsafe impl<T: Send> Send for Pinned<T> {}

impl<T: Pod> Pinned<T> {
    pub fn new(context: &Arc<Context>, length: usize) -> Result<Self> {
        // SAFETY: the allocation is large enough and page-aligned, and is initialised at once.
        let first = context.call("allocate pinned memory", || unsafe {
            let first =
                output(|first| api::cuMemHostAlloc(first, length.max(1) * size_of::<T>(), 0))?
                    .cast::<T>();
            first.write_bytes(0, length);
            Ok(first)
        })?;
        let values = std::ptr::slice_from_raw_parts_mut(first, length);
        Ok(Self { context: context.clone(), values })
    }

    pub fn values(&mut self) -> &mut [T] {
        // SAFETY: the allocation is initialised, and lives as long as `self`.
        unsafe { &mut *self.values }
    }
}

impl<T> Drop for Pinned<T> {
    fn drop(&mut self) {
        // SAFETY: the memory came from `cuMemHostAlloc`, and no copy uses it once the stream is idle.
        self.context.release("free pinned memory", || unsafe {
            let idle = api::cuStreamSynchronize(self.context.stream());
            api::cuMemFreeHost(self.values.cast()).and(idle)
        });
    }
}
