//! The caller's device memory, streams and context.

use std::ffi::{c_int, c_void};
use std::marker::PhantomData;
use std::sync::Arc;

use bytemuck::Pod;
use cudarc::driver::sys::{CUmemorytype, CUpointer_attribute as Attribute};

use super::api;
use super::driver::{Context, Driver, During};
use super::memory::{Address, Buffer};
use crate::config::ContextHandle;
use crate::error::require;
use crate::{Config, Result};

/// An array in the memory of a GPU, with the CUDA stream on which it is used.
///
/// The solver's work on it starts after what the stream holds already, and whatever you put on the
/// stream afterwards comes after that work.
#[derive(Clone, Copy, Debug)]
pub struct DeviceSlice<T> {
    address: Address,
    length: usize,
    stream: usize,
    entries: PhantomData<T>,
}

impl<T> DeviceSlice<T> {
    /// `stream` is a `CUstream` or `cudaStream_t`; null is the legacy default stream. Each use asks
    /// the driver whether the array lies within device memory, and fails if it does not.
    ///
    /// # Safety
    ///
    /// The stream must belong to the solver's context. It and the array must be alive for as long
    /// as this is used, and until the stream has done the work. No other stream may meanwhile write
    /// the array, or read it if it is an output.
    pub unsafe fn new(address: u64, length: usize, stream: *mut c_void) -> Self {
        Self { address, length, stream: stream.expose_provenance(), entries: PhantomData }
    }

    /// The device pointer.
    pub fn address(&self) -> u64 {
        self.address
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        self.length
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    /// The `CUstream` on which the array is used.
    pub fn stream(&self) -> *mut c_void {
        std::ptr::with_exposed_provenance_mut(self.stream)
    }

    /// Some of the entries.
    pub(crate) fn part(self, range: std::ops::Range<usize>) -> Self {
        assert!(range.end <= self.length);
        let offset = range.start.wrapping_mul(size_of::<T>()) as u64;
        Self { address: self.address.wrapping_add(offset), length: range.len(), ..self }
    }

    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        let entries = self.address.abs_diff(other.address) / size_of::<T>() as u64;
        entries < if self.address < other.address { self.length } else { other.length } as u64
    }

    /// Checks the array, and gives the number of its GPU unless it is managed memory.
    fn locate(&self, name: &str) -> Result<Option<usize>> {
        let Self { address, length, .. } = *self;
        if length == 0 {
            return Ok(None);
        }
        require!(address != 0, "the {name} is a null pointer");
        let (mut kind, mut managed, mut device, mut start, mut size) =
            (0u32, 0u32, 0 as c_int, 0u64, 0usize);
        let mut attributes = [
            Attribute::CU_POINTER_ATTRIBUTE_MEMORY_TYPE,
            Attribute::CU_POINTER_ATTRIBUTE_IS_MANAGED,
            Attribute::CU_POINTER_ATTRIBUTE_DEVICE_ORDINAL,
            Attribute::CU_POINTER_ATTRIBUTE_RANGE_START_ADDR,
            Attribute::CU_POINTER_ATTRIBUTE_RANGE_SIZE,
        ];
        let mut results: [*mut c_void; 5] = [
            (&raw mut kind).cast(),
            (&raw mut managed).cast(),
            (&raw mut device).cast(),
            (&raw mut start).cast(),
            (&raw mut size).cast(),
        ];
        // SAFETY: each result has room for its attribute. An unknown address gives zeros.
        unsafe {
            api::cuPointerGetAttributes(5, attributes.as_mut_ptr(), results.as_mut_ptr(), address)
        }
        .during("look up a pointer")?;
        require!(
            managed != 0 || kind == CUmemorytype::CU_MEMORYTYPE_DEVICE as u32,
            "the {name}, at {address:#x}, is not in device memory; is it a host pointer?"
        );
        require!(
            address.is_multiple_of(align_of::<T>() as u64),
            "the {name}, at {address:#x}, is not aligned to {} bytes",
            align_of::<T>()
        );
        let room =
            start.saturating_add(size as u64).saturating_sub(address) / size_of::<T>() as u64;
        require!(
            length as u64 <= room,
            "the {name} should have {length} entries, but its allocation ends after {room}"
        );
        Ok((managed == 0).then_some(device as usize))
    }

    /// The number of its GPU. Managed memory counts to that of `config`.
    pub(crate) fn device(&self, config: &Config) -> Result<usize> {
        Driver::load()?;
        Ok(self.locate("array")?.or(config.device).unwrap_or(0))
    }

    /// The array as a vector of this context.
    pub(super) fn borrow(&self, context: &Arc<Context>, name: &str) -> Result<Buffer<T>> {
        let gpu = context.index;
        let device = context.while_current(|| self.locate(name))??.unwrap_or(gpu);
        require!(device == gpu, "the {name} is on GPU {device}, but the solver is on GPU {gpu}");
        // SAFETY: the array is in device memory, and `new` has the promise that it stays there.
        Ok(unsafe { Buffer::borrowed(context, self.address, self.length) })
    }
}

impl<T: Pod> DeviceSlice<T> {
    /// Waits for the stream and copies the array to the host. The context
    /// is that of `config`, or else the primary one of the array's GPU.
    ///
    /// # Errors
    ///
    /// If there is no GPU, or the array is not within its memory.
    pub fn download(&self, config: &Config) -> Result<Vec<T>> {
        if self.is_empty() {
            return Ok(Vec::new());
        }
        Driver::load()?;
        let context = Arc::new(match config.context {
            Some(handle) => Context::adopt(handle)?,
            None => Context::primary(self.device(config)?)?,
        });
        let buffer = self.borrow(&context, "array")?;
        let mut values = vec![T::zeroed(); self.length];
        context.on_streams([self.stream().cast(); 2], || buffer.read(&mut values)).map(|()| values)
    }
}

impl Config {
    /// Solve in this `CUcontext`, and not in the primary context of [`Config::device`], which the
    /// CUDA runtime uses. It selects the CUDA backend. Null stands for the primary context.
    ///
    /// # Safety
    ///
    /// The context must outlive this configuration's use, and every solver that is made with it.
    pub unsafe fn context(mut self, context: *mut c_void) -> Self {
        self.context = (!context.is_null()).then(|| ContextHandle(context.expose_provenance()));
        self
    }
}
