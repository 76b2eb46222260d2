//! The driver and its devices, and our context and stream on one of them.

use std::ffi::{CStr, c_int};
use std::ptr;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use cudarc::driver::sys::{CUevent_flags, CUstream_flags, CUstream_st};

use super::api::{self, CUdevice_attribute as Attribute, CUresult, Called, Failure, output};
use super::graph::Draft;
use super::memory::Account;
use crate::config::ContextHandle;
use crate::error::require;
use crate::{Error, Gpu, Result};

/// The oldest major version of CUDA that the backend supports.
pub const OLDEST_CUDA: c_int = 12;

/// Turns the failure of a driver call into our error.
pub trait During<T> {
    /// `action` completes "CUDA failed to …".
    fn during(self, action: &str) -> Result<T>;
}

impl<T> During<T> for Called<T> {
    fn during(self, action: &str) -> Result<T> {
        self.map_err(|cause| Error::Resource(format!("CUDA failed to {action}: {cause}")))
    }
}

/// The driver, loaded and initialised.
pub struct Driver {
    /// The newest CUDA that it supports, major and minor.
    pub version: (c_int, c_int),
}

impl Driver {
    pub fn load() -> Result<Self> {
        if !api::is_present() {
            return Err(Error::Resource("no NVIDIA driver (libcuda.so.1) was found".into()));
        }
        // SAFETY: this has no preconditions.
        let started = unsafe { api::cuInit(0) };
        if started == Err(Failure(CUresult::CUDA_ERROR_STUB_LIBRARY as u32)) {
            let cause = "the only libcuda on the library path is the toolkit's stub, and no driver";
            return Err(Error::Resource(cause.into()));
        }
        started.during("start")?;
        let mut number = 0;
        // SAFETY: the pointer is to a live integer.
        unsafe { api::cuDriverGetVersion(&mut number) }.during("tell its version")?;
        let version @ (major, minor) = (number / 1000, number % 1000 / 10);
        if major < OLDEST_CUDA {
            return Err(Error::Resource(format!(
                "the driver is for CUDA {major}.{minor}, but {OLDEST_CUDA}.0 or later is needed"
            )));
        }
        Ok(Self { version })
    }

    pub fn gpus(&self) -> Result<Vec<Gpu>> {
        // SAFETY: the device came from the driver, and the name has the room that is stated.
        let describe = |(index, device)| unsafe {
            let attribute = |which| output(|value| api::cuDeviceGetAttribute(value, which, device));
            let mut name = [0u8; 256];
            api::cuDeviceGetName(name.as_mut_ptr().cast(), name.len() as c_int, device)?;
            Ok(Gpu {
                index,
                name: CStr::from_bytes_until_nul(&name)
                    .unwrap_or_default()
                    .to_string_lossy()
                    .into(),
                compute_capability: (
                    attribute(Attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR)? as u32,
                    attribute(Attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR)? as u32,
                ),
                memory_bytes: output(|bytes| api::cuDeviceTotalMem_v2(bytes, device))? as u64,
            })
        };
        let gpus = devices().and_then(|all| all.into_iter().enumerate().map(describe).collect());
        gpus.during("list its devices")
    }
}

fn device(index: c_int) -> Called<api::CUdevice> {
    // SAFETY: the pointer is to a live handle.
    output(|device| unsafe { api::cuDeviceGet(device, index) })
}

fn devices() -> Called<Vec<api::CUdevice>> {
    // SAFETY: the pointer is to a live integer.
    (0..output(|count| unsafe { api::cuDeviceGetCount(count) })?).map(device).collect()
}

/// A context, with a stream of our own in it.
pub struct Context {
    /// The number of its GPU.
    pub index: usize,
    /// The device, if this is its primary context, which the CUDA runtime shares.
    retained: Option<api::CUdevice>,
    handle: api::CUcontext,
    private_stream: api::CUstream,
    /// The stream that gets the work: the private one, or the caller's within `on_streams`.
    stream: AtomicPtr<CUstream_st>,
    event: api::CUevent,
    /// While it is open, launches go there and not to the stream.
    pub draft: Draft,
    pub account: Account,
}

// SAFETY: the driver's handles may be used from any thread, also at once.
unsafe impl Send for Context {}
// SAFETY: as above.
unsafe impl Sync for Context {}

impl Context {
    pub fn primary(index: usize) -> Result<Self> {
        let device = device(index as c_int).during("find the device")?;
        // SAFETY: the device came from the driver, and `drop` releases it.
        let handle = output(|handle| unsafe { api::cuDevicePrimaryCtxRetain(handle, device) });
        Self::new(handle.during("create a context")?, Some(device))
    }

    /// Wraps the caller's context. The contract of `Config::context` keeps it alive.
    pub fn adopt(ContextHandle(handle): ContextHandle) -> Result<Self> {
        Self::new(ptr::with_exposed_provenance_mut(handle), None)
    }

    fn new(handle: api::CUcontext, retained: Option<api::CUdevice>) -> Result<Self> {
        let (private_stream, stream, event, draft, account) = Default::default();
        let mut context =
            Self { index: 0, retained, handle, private_stream, stream, event, draft, account };
        let mut device = 0;
        // SAFETY: the pointer is to a live handle.
        context.call("use the context", || unsafe { api::cuCtxGetDevice(&mut device) })?;
        let all = devices().during("list its devices")?;
        context.index = all.iter().position(|&other| other == device).unwrap_or(0);
        let flags = CUstream_flags::CU_STREAM_NON_BLOCKING as u32;
        // SAFETY: as above.
        let create = |stream| unsafe { api::cuStreamCreate(stream, flags) };
        context.private_stream = context.call("create a stream", || output(create))?;
        context.stream = AtomicPtr::new(context.private_stream);
        let flags = CUevent_flags::CU_EVENT_DISABLE_TIMING as u32;
        // SAFETY: as above.
        let create = |event| unsafe { api::cuEventCreate(event, flags) };
        context.event = context.call("create an event", || output(create))?;
        Ok(context)
    }

    /// Whether the two wrap one CUDA context, and so share its memory and its kernels.
    pub fn is_same(&self, other: &Self) -> bool {
        self.handle == other.handle
    }

    pub fn stream(&self) -> api::CUstream {
        assert!(!self.draft.is_open(), "a graph holds only launches");
        self.stream.load(Relaxed)
    }

    pub fn free_bytes(&self) -> Result<usize> {
        self.call("tell its free memory", || {
            // SAFETY: both pointers are to live integers.
            output(|free| unsafe { api::cuMemGetInfo_v2(free, &mut 0) })
        })
    }

    /// Runs `work` with this context current, and leaves the thread's own as it was.
    pub fn while_current<R>(&self, work: impl FnOnce() -> R) -> Result<R> {
        struct Pop;
        impl Drop for Pop {
            fn drop(&mut self) {
                // SAFETY: the pointer is to a live handle. This undoes the push, so it cannot fail.
                let _ = unsafe { api::cuCtxPopCurrent_v2(&mut ptr::null_mut()) };
            }
        }
        // SAFETY: the context is alive.
        unsafe { api::cuCtxPushCurrent_v2(self.handle) }.during("use the context")?;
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
        [input, output]: [api::CUstream; 2],
        work: impl FnOnce() -> Result<R>,
    ) -> Result<R> {
        struct Restore<'a>(&'a Context);
        impl Drop for Restore<'_> {
            fn drop(&mut self) {
                self.0.stream.store(self.0.private_stream, Relaxed);
            }
        }
        for stream in [input, output] {
            // SAFETY: the stream is ours, or a `DeviceSlice` vouches for it.
            let ask = |status| unsafe { api::cuStreamIsCapturing(stream, status) };
            require!(
                self.call("inspect a stream", || api::output(ask))? == 0,
                "the stream is being captured into a CUDA graph; call dgmg outside of the capture"
            );
        }
        let others = || [self.private_stream, input].into_iter().filter(|&other| other != output);
        others().try_for_each(|other| self.order(other, output))?;
        self.stream.store(output, Relaxed);
        let (_restore, outcome) = (Restore(self), work());
        let ordered = others().try_for_each(|other| self.order(output, other));
        outcome.and_then(|value| ordered.map(|()| value))
    }

    /// Makes later work on `second` wait for all that `first` holds now.
    fn order(&self, first: api::CUstream, second: api::CUstream) -> Result<()> {
        // SAFETY: the event is ours. The streams are ours, or a `DeviceSlice` vouches for them.
        self.call("wait for a stream", || unsafe {
            api::cuEventRecord(self.event, first)?;
            api::cuStreamWaitEvent(second, self.event, 0)
        })
    }

    /// Marks the end of the work that the stream holds now, for [`Context::wait_for_mark`].
    pub fn mark(&self) -> Result<()> {
        // SAFETY: the event is ours, and the stream is alive while work goes to it.
        self.call("mark its stream", || unsafe { api::cuEventRecord(self.event, self.stream()) })
    }

    /// Waits for the work before the last mark, and not for that after it.
    pub fn wait_for_mark(&self) -> Result<()> {
        // SAFETY: the event is ours.
        self.call("run its kernels", || unsafe { api::cuEventSynchronize(self.event) })
    }

    /// Waits for all work on the stream. A fault of an earlier kernel shows here.
    pub fn synchronize(&self) -> Result<()> {
        // SAFETY: the stream is alive while work goes to it.
        self.call("run its kernels", || unsafe { api::cuStreamSynchronize(self.stream()) })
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
            self.release("destroy an event", || unsafe { api::cuEventDestroy_v2(self.event) });
        }
        if !self.private_stream.is_null() {
            // SAFETY: the stream is ours and is not used again.
            self.release("destroy a stream", || unsafe {
                api::cuStreamDestroy_v2(self.private_stream)
            });
        }
        if let Some(device) = self.retained {
            // SAFETY: this matches the retain; whatever lives in the context holds `self`.
            let _ = unsafe { api::cuDevicePrimaryCtxRelease_v2(device) };
        }
    }
}
