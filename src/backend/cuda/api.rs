//! The calls of the CUDA driver, with cudarc's types.
//!
//! cudarc's own functions load `libcuda.so` first. That is often the toolkit's stub, while the driver
//! itself is always `libcuda.so.1`.

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::fmt;
use std::sync::{LazyLock, OnceLock};

pub use cudarc::driver::sys::{
    CUDA_KERNEL_NODE_PARAMS_v2, CUcontext, CUdevice, CUdevice_attribute, CUdeviceptr, CUevent,
    CUfunction, CUgraph, CUgraphExec, CUgraphNode, CUmodule, CUpointer_attribute, CUresult,
    CUstream,
};
use libloading::Library;

/// A `CUresult` other than success. A newer driver may return one that cudarc's enum lacks.
#[derive(Clone, Copy, PartialEq)]
pub struct Failure(pub u32);

pub type Called<T = ()> = Result<T, Failure>;

static LIBRARY: LazyLock<Option<Library>> = LazyLock::new(|| {
    // SAFETY: the driver library has no initialisers with preconditions.
    ["libcuda.so.1", "libcuda.so"].into_iter().find_map(|name| unsafe { Library::new(name) }.ok())
});

pub fn is_present() -> bool {
    LIBRARY.is_some()
}

/// What a call writes to its first argument.
pub fn output<T: Default>(call: impl FnOnce(*mut T) -> Called) -> Called<T> {
    let mut value = T::default();
    call(&mut value).map(|()| value)
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        // SAFETY: both calls give a static text, or fail.
        let [text, name] = [cuGetErrorString, cuGetErrorName].map(|call| unsafe {
            output(|text| call(self.0, text))
                .ok()
                .map(|text| CStr::from_ptr(text).to_string_lossy())
        });
        match text.zip(name) {
            Some((text, name)) => write!(f, "{text} ({name})"),
            None => write!(f, "error {}", self.0),
        }
    }
}

/// Each function is looked up at its first call. Its contract is that of NVIDIA's documentation.
macro_rules! calls {
    ($($name:ident($($argument:ident: $type:ty),+);)+) => {$(
        #[allow(non_snake_case, clippy::too_many_arguments)]
        pub unsafe fn $name($($argument: $type),+) -> Called {
            static FOUND: OnceLock<Option<unsafe extern "C" fn($($type),+) -> u32>> = OnceLock::new();
            // SAFETY: that is the function's signature, and the library is never unloaded.
            let find = || unsafe { LIBRARY.as_ref()?.get(stringify!($name)).ok().map(|found| *found) };
            let function = FOUND.get_or_init(find).ok_or(Failure(CUresult::CUDA_ERROR_NOT_FOUND as u32))?;
            // SAFETY: by the caller's promise.
            match unsafe { function($($argument),+) } {
                0 => Ok(()),
                code => Err(Failure(code)),
            }
        }
    )+};
}

calls! {
    cuInit(flags: c_uint);
    cuDriverGetVersion(version: *mut c_int);
    cuGetErrorName(code: u32, name: *mut *const c_char);
    cuGetErrorString(code: u32, text: *mut *const c_char);
    cuDeviceGetCount(count: *mut c_int);
    cuDeviceGet(device: *mut CUdevice, ordinal: c_int);
    cuDeviceGetName(name: *mut c_char, length: c_int, device: CUdevice);
    cuDeviceGetAttribute(value: *mut c_int, attribute: CUdevice_attribute, device: CUdevice);
    cuDeviceTotalMem_v2(bytes: *mut usize, device: CUdevice);
    cuDevicePrimaryCtxRetain(context: *mut CUcontext, device: CUdevice);
    cuDevicePrimaryCtxRelease_v2(device: CUdevice);
    cuCtxGetDevice(device: *mut CUdevice);
    cuCtxPushCurrent_v2(context: CUcontext);
    cuCtxPopCurrent_v2(context: *mut CUcontext);
    cuStreamCreate(stream: *mut CUstream, flags: c_uint);
    cuStreamDestroy_v2(stream: CUstream);
    cuStreamSynchronize(stream: CUstream);
    cuStreamWaitEvent(stream: CUstream, event: CUevent, flags: c_uint);
    cuStreamIsCapturing(stream: CUstream, status: *mut c_uint);
    cuEventCreate(event: *mut CUevent, flags: c_uint);
    cuEventDestroy_v2(event: CUevent);
    cuEventRecord(event: CUevent, stream: CUstream);
    cuEventSynchronize(event: CUevent);
    cuMemGetInfo_v2(free: *mut usize, total: *mut usize);
    cuMemAlloc_v2(address: *mut CUdeviceptr, bytes: usize);
    cuMemFree_v2(address: CUdeviceptr);
    cuMemHostAlloc(first: *mut *mut c_void, bytes: usize, flags: c_uint);
    cuMemFreeHost(first: *mut c_void);
    cuMemcpyHtoDAsync_v2(to: CUdeviceptr, from: *const c_void, bytes: usize, stream: CUstream);
    cuMemcpyDtoHAsync_v2(to: *mut c_void, from: CUdeviceptr, bytes: usize, stream: CUstream);
    cuMemcpyDtoDAsync_v2(to: CUdeviceptr, from: CUdeviceptr, bytes: usize, stream: CUstream);
    cuPointerGetAttributes(
        count: c_uint, attributes: *mut CUpointer_attribute, values: *mut *mut c_void,
        address: CUdeviceptr
    );
    cuModuleLoadData(module: *mut CUmodule, image: *const c_void);
    cuModuleUnload(module: CUmodule);
    cuModuleGetFunction(function: *mut CUfunction, module: CUmodule, name: *const c_char);
    cuLaunchKernel(
        function: CUfunction, grid_x: c_uint, grid_y: c_uint, grid_z: c_uint, block_x: c_uint,
        block_y: c_uint, block_z: c_uint, shared_bytes: c_uint, stream: CUstream,
        parameters: *mut *mut c_void, extra: *mut *mut c_void
    );
    cuGraphCreate(graph: *mut CUgraph, flags: c_uint);
    cuGraphAddKernelNode_v2(
        node: *mut CUgraphNode, graph: CUgraph, after: *const CUgraphNode, count: usize,
        launch: *const CUDA_KERNEL_NODE_PARAMS_v2
    );
    cuGraphInstantiateWithFlags(executable: *mut CUgraphExec, graph: CUgraph, flags: u64);
    cuGraphUpload(executable: CUgraphExec, stream: CUstream);
    cuGraphLaunch(executable: CUgraphExec, stream: CUstream);
    cuGraphDestroy(graph: CUgraph);
    cuGraphExecDestroy(executable: CUgraphExec);
}
