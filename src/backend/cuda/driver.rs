//! The driver and its devices, and our context and stream on one of them.

use std::ffi::c_int;
use std::ptr;

use cudarc::driver::result::{self, DriverError};
use cudarc::driver::sys::{self, CUdevice_attribute as Attribute, CUresult};

use crate::{Error, Gpu, Result};

/// Turns the failure of a driver call into our error.
pub trait During<T> {
    /// `action` completes "CUDA failed to …".
    fn during(self, action: &str) -> Result<T>;
}

impl<T> During<T> for std::result::Result<T, DriverError> {
    fn during(self, action: &str) -> Result<T> {
        self.map_err(|error| {
            let cause = error.error_string().map(|text| text.to_string_lossy()).unwrap_or_default();
            Error::Resource(format!("CUDA failed to {action}: {cause} ({:?})", error.0))
        })
    }
}

impl During<()> for CUresult {
    fn during(self, action: &str) -> Result<()> {
        self.result().during(action)
    }
}

/// The driver, loaded and initialised.
pub struct Driver {
    /// The newest CUDA that it supports, major and minor.
    pub version: (c_int, c_int),
}

impl Driver {
    pub fn load() -> Result<Self> {
        // SAFETY: the driver library has no initialisers with preconditions. Without this question,
        // cudarc would panic where it is missing.
        if !unsafe { sys::is_culib_present() } {
            return Err(Error::Resource("no NVIDIA driver (libcuda.so.1) was found".into()));
        }
        let started = result::init();
        if started == Err(DriverError(CUresult::CUDA_ERROR_STUB_LIBRARY)) {
            let cause =
                "libcuda.so is the toolkit's stub; take its stubs folder off the library path";
            return Err(Error::Resource(cause.into()));
        }
        started.during("start")?;
        let mut number = 0;
        // SAFETY: the pointer is to a live integer.
        unsafe { sys::cuDriverGetVersion(&mut number) }.during("tell its version")?;
        let version @ (major, minor) = (number / 1000, number % 1000 / 10);
        if major < 12 {
            return Err(Error::Resource(format!(
                "the driver is for CUDA {major}.{minor}, but 12.0 or later is needed"
            )));
        }
        Ok(Self { version })
    }

    pub fn gpus(&self) -> Result<Vec<Gpu>> {
        let describe = |index| {
            let device = result::device::get(index)?;
            // SAFETY: the device came from the driver.
            let attribute = |which| unsafe { result::device::get_attribute(device, which) };
            Ok(Gpu {
                index: index as usize,
                name: result::device::get_name(device)?,
                compute_capability: (
                    attribute(Attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR)? as u32,
                    attribute(Attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR)? as u32,
                ),
                // SAFETY: as above.
                memory_bytes: unsafe { result::device::total_mem(device) }? as u64,
            })
        };
        let gpus = result::device::get_count().and_then(|count| (0..count).map(describe).collect());
        gpus.during("list its devices")
    }
}

/// A device's primary context, which the CUDA runtime of the calling program shares, and a stream.
pub struct Context {
    device: sys::CUdevice,
    handle: sys::CUcontext,
    pub stream: sys::CUstream,
}

// SAFETY: the driver's handles may be used from any thread, also at once.
unsafe impl Send for Context {}
// SAFETY: as above.
unsafe impl Sync for Context {}

impl Context {
    pub fn new(gpu: &Gpu) -> Result<Self> {
        let device = result::device::get(gpu.index as c_int).during("find the device")?;
        // SAFETY: the device came from the driver, and `drop` releases it.
        let handle = unsafe { result::primary_ctx::retain(device) }.during("create a context")?;
        let mut context = Self { device, handle, stream: ptr::null_mut() };
        let kind = result::stream::StreamKind::NonBlocking;
        context.stream = context.call("create a stream", || result::stream::create(kind))?;
        Ok(context)
    }

    /// Makes a driver call with this context current, and leaves the thread's own as it was.
    pub fn call<T, R: During<T>>(&self, action: &str, call: impl FnOnce() -> R) -> Result<T> {
        // SAFETY: the context is retained, and the pop below undoes this push.
        unsafe { sys::cuCtxPushCurrent_v2(self.handle) }.during(action)?;
        let outcome = call().during(action);
        let mut popped = ptr::null_mut();
        // SAFETY: the pointer is to a live handle.
        let restored = unsafe { sys::cuCtxPopCurrent_v2(&mut popped) }.during(action);
        outcome.and_then(|value| restored.map(|()| value))
    }

    /// Waits for all work on the stream. A fault of an earlier kernel shows here.
    pub fn synchronize(&self) -> Result<()> {
        // SAFETY: the stream lives as long as `self`.
        self.call("run its kernels", || unsafe { result::stream::synchronize(self.stream) })
    }

    /// Releases something from a `drop`, which has nobody to tell of a failure but the log.
    pub fn release<R: During<()>>(&self, action: &str, call: impl FnOnce() -> R) {
        if let Err(error) = self.call(action, call) {
            log::debug!("{error}");
        }
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        if !self.stream.is_null() {
            // SAFETY: the stream is ours and is not used again.
            self.release("destroy a stream", || unsafe { result::stream::destroy(self.stream) });
        }
        // SAFETY: this matches the retain in `new`; whatever lives in the context holds `self`.
        let _ = unsafe { result::primary_ctx::release(self.device) };
    }
}
