//! The driver and its devices, and our context and stream on one of them.

use std::ffi::c_int;
use std::ptr;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use cudarc::driver::result::{self, DriverError};
use cudarc::driver::sys::{self, CUdevice_attribute as Attribute, CUresult};

use crate::config::ContextHandle;
use crate::{Error, Gpu, Result};

/// The oldest major version of CUDA that the backend supports.
pub const OLDEST_CUDA: c_int = 12;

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
        // SAFETY: the driver library has no initialisers with preconditions. Without this check,
        // cudarc would panic where the library is missing.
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
        if major < OLDEST_CUDA {
            return Err(Error::Resource(format!(
                "the driver is for CUDA {major}.{minor}, but {OLDEST_CUDA}.0 or later is needed"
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

/// A context, with a stream of our own in it.
pub struct Context {
    /// The number of its GPU.
    pub index: usize,
    /// The device, if this is its primary context, which the CUDA runtime shares.
    retained: Option<sys::CUdevice>,
    handle: sys::CUcontext,
    private_stream: sys::CUstream,
    /// The stream that gets the work: the private one, or the caller's within `on_streams`.
    stream: AtomicPtr<sys::CUstream_st>,
    event: sys::CUevent,
}

// SAFETY: the driver's handles may be used from any thread, also at once.
unsafe impl Send for Context {}
// SAFETY: as above.
unsafe impl Sync for Context {}

impl Context {
    pub fn primary(index: usize) -> Result<Self> {
        let device = result::device::get(index as c_int).during("find the device")?;
        // SAFETY: the device came from the driver, and `drop` releases it.
        let handle = unsafe { result::primary_ctx::retain(device) }.during("create a context")?;
        Self::new(handle, Some(device))
    }

    /// Wraps the caller's context. The contract of `Config::context` keeps it alive.
    pub fn adopt(ContextHandle(handle): ContextHandle) -> Result<Self> {
        Self::new(ptr::with_exposed_provenance_mut(handle), None)
    }

    fn new(handle: sys::CUcontext, retained: Option<sys::CUdevice>) -> Result<Self> {
        let (private_stream, stream, event) = Default::default();
        let mut context = Self { index: 0, retained, handle, private_stream, stream, event };
        let mut device = 0;
        // SAFETY: the pointer is to a live handle.
        context.call("use the context", || unsafe { sys::cuCtxGetDevice(&mut device) })?;
        let count = result::device::get_count().during("list its devices")?;
        context.index =
            (0..count).position(|at| result::device::get(at) == Ok(device)).unwrap_or(0);
        let kind = result::stream::StreamKind::NonBlocking;
        context.private_stream =
            context.call("create a stream", || result::stream::create(kind))?;
        context.stream = AtomicPtr::new(context.private_stream);
        let flags = sys::CUevent_flags::CU_EVENT_DISABLE_TIMING;
        context.event = context.call("create an event", || result::event::create(flags))?;
        Ok(context)
    }

    pub fn stream(&self) -> sys::CUstream {
        self.stream.load(Relaxed)
    }

    /// Runs `work` with this context current, and leaves the thread's own as it was.
    pub fn while_current<R>(&self, work: impl FnOnce() -> R) -> Result<R> {
        struct Pop;
        impl Drop for Pop {
            fn drop(&mut self) {
                // SAFETY: the pointer is to a live handle. This undoes the push, so it cannot fail.
                let _ = unsafe { sys::cuCtxPopCurrent_v2(&mut ptr::null_mut()) };
            }
        }
        // SAFETY: the context is alive.
        unsafe { sys::cuCtxPushCurrent_v2(self.handle) }.during("use the context")?;
        let _pop = Pop;
        Ok(work())
    }

    /// Makes a driver call in this context.
    pub fn call<T, R: During<T>>(&self, action: &str, call: impl FnOnce() -> R) -> Result<T> {
        self.while_current(call)?.during(action)
    }

    /// Puts `work` on the stream of the caller's output, after all that the input's stream and ours
    /// hold, and before all that they get later. The host does not wait.
    pub fn on_streams<R>(
        &self,
        [input, output]: [sys::CUstream; 2],
        work: impl FnOnce() -> Result<R>,
    ) -> Result<R> {
        struct Restore<'a>(&'a Context);
        impl Drop for Restore<'_> {
            fn drop(&mut self) {
                self.0.stream.store(self.0.private_stream, Relaxed);
            }
        }
        let others = || [self.private_stream, input].into_iter().filter(|&other| other != output);
        others().try_for_each(|other| self.order(other, output))?;
        self.stream.store(output, Relaxed);
        let (_restore, outcome) = (Restore(self), work());
        let ordered = others().try_for_each(|other| self.order(output, other));
        outcome.and_then(|value| ordered.map(|()| value))
    }

    /// Makes later work on `second` wait for all that `first` holds now.
    fn order(&self, first: sys::CUstream, second: sys::CUstream) -> Result<()> {
        // SAFETY: the event is ours. The streams are ours, or a `DeviceSlice` vouches for them.
        self.call("wait for a stream", || unsafe {
            sys::cuEventRecord(self.event, first).result()?;
            sys::cuStreamWaitEvent(second, self.event, 0).result()
        })
    }

    /// Marks the end of the work that the stream holds now, for [`Context::wait_for_mark`].
    pub fn mark(&self) -> Result<()> {
        // SAFETY: the event is ours, and the stream is alive while work goes to it.
        self.call("mark its stream", || unsafe { sys::cuEventRecord(self.event, self.stream()) })
    }

    /// Waits for the work before the last mark, and not for that after it.
    pub fn wait_for_mark(&self) -> Result<()> {
        // SAFETY: the event is ours.
        self.call("run its kernels", || unsafe { sys::cuEventSynchronize(self.event) })
    }

    /// Waits for all work on the stream. A fault of an earlier kernel shows here.
    pub fn synchronize(&self) -> Result<()> {
        // SAFETY: the stream is alive while work goes to it.
        self.call("run its kernels", || unsafe { result::stream::synchronize(self.stream()) })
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
        if !self.event.is_null() {
            // SAFETY: the event is ours and is not used again.
            self.release("destroy an event", || unsafe { result::event::destroy(self.event) });
        }
        if !self.private_stream.is_null() {
            // SAFETY: the stream is ours and is not used again.
            self.release("destroy a stream", || unsafe {
                result::stream::destroy(self.private_stream)
            });
        }
        if let Some(device) = self.retained {
            // SAFETY: this matches the retain; whatever lives in the context holds `self`.
            let _ = unsafe { result::primary_ctx::release(device) };
        }
    }
}
