//! The C entry points. Their state belongs to the process, so each test runs in one of its own.

use crate::gpu::ptx;
use cuda_sim::api::*;
use cuda_sim::{Code, Handle};
use serde_json::{Value, json};
use std::ffi::{CStr, CString, c_void};
use std::mem::MaybeUninit;
use std::process::Command;
use std::ptr::{null, without_provenance};

/// Runs `body` in a child that repeats the test `name`. Gives the parent its stderr and report.
fn isolated(name: &str, settings: &[(&str, &str)], body: fn()) -> (String, Value) {
    if std::env::var_os("CUDA_SIM_TEST_CHILD").is_some() {
        body();
        std::process::exit(0);
    }
    let report = format!("{}/{name}-{}.json", env!("CARGO_TARGET_TMPDIR"), std::process::id());
    let child = Command::new(std::env::current_exe().unwrap())
        .args(["--exact", &format!("api::{name}"), "--nocapture"])
        .env_clear()
        .envs([("CUDA_SIM_TEST_CHILD", "1"), ("CUDA_SIM_REPORT", &report)])
        .envs(settings.iter().copied())
        .output()
        .unwrap();
    let stderr = String::from_utf8(child.stderr).unwrap();
    assert!(child.status.success(), "{stderr}");
    let text = std::fs::read(&report).expect("the child ran the test");
    std::fs::remove_file(report).unwrap();
    (stderr, serde_json::from_slice(&text).unwrap())
}

#[track_caller]
fn ok(code: Code) {
    assert_eq!(code, Code::Success);
}

#[track_caller]
fn get<T>(call: impl FnOnce(Out<T>) -> Code) -> T {
    let mut value = MaybeUninit::uninit();
    ok(call(Some(&mut value)));
    // SAFETY: a call that succeeds has written its result.
    unsafe { value.assume_init() }
}

fn start() -> Handle {
    ok(cuInit(0));
    let context = get(|out| cuDevicePrimaryCtxRetain(out, 0));
    ok(cuCtxSetCurrent(context));
    context
}

fn allocate(size: usize) -> u64 {
    get(|out| cuMemAlloc_v2(out, size))
}

fn upload(address: u64, value: u32) -> Code {
    // SAFETY: the source has four bytes.
    unsafe { cuMemcpyHtoD_v2(address, (&raw const value).cast(), 4) }
}

fn download(address: u64) -> u32 {
    let mut value = 0;
    // SAFETY: the target has four bytes.
    ok(unsafe { cuMemcpyDtoH_v2((&raw mut value).cast(), address, 4) });
    value
}

/// A kernel that doubles the word that its argument points to.
fn doubler() -> Handle {
    let body = "ld.global.u32 %r0, [%data]; add.u32 %r0, %r0, %r0; st.global.u32 [%data], %r0;";
    let text = CString::new(ptx(body)).unwrap();
    // SAFETY: the image ends in NUL.
    let module = get(|out| unsafe { cuModuleLoadData(out, text.as_ptr().cast()) });
    // SAFETY: the name ends in NUL.
    get(|out| unsafe { cuModuleGetFunction(out, module, c"k".as_ptr()) })
}

/// Launches through `extra`.
fn launch(kernel: Handle, arguments: &[u64]) -> Code {
    let (size, key) = (size_of_val(arguments), without_provenance::<c_void>);
    let extra = [key(1), arguments.as_ptr().cast(), key(2), (&raw const size).cast(), null()];
    // SAFETY: `extra` is as cuda.h describes it.
    unsafe { cuLaunchKernel(kernel, 1, 1, 1, 1, 1, 1, 0, 0, null(), extra.as_ptr()) }
}

#[test]
fn a_program_runs_and_is_counted() {
    let (stderr, report) = isolated("a_program_runs_and_is_counted", &[], || {
        start();
        let (kernel, a, b) = (doubler(), allocate(100), allocate(20));
        ok(upload(a, 3));
        ok(launch(kernel, &[a]));
        let parameters = [(&raw const a).cast()];
        // SAFETY: there is one parameter, of eight bytes.
        ok(unsafe { cuLaunchKernel(kernel, 1, 1, 1, 1, 1, 1, 0, 0, parameters.as_ptr(), null()) });
        ok(cuMemsetD8_v2(b, 1, 20));
        ok(cuMemcpyDtoD_v2(b, a, 2));
        ok(cuCtxSynchronize());
        assert_eq!([download(a), download(b)], [12, 0x0101_000c]);
        ok(cuMemFree_v2(a));
    });
    assert_eq!(stderr, "");
    let totals = json!({
        "launches": 2, "synchronisations": 1, "blocking_copies": 3, "faults": 0,
        "allocations": 2, "frees": 1, "live_bytes": 20, "peak_bytes": 120,
        "host_to_device_bytes": 4, "device_to_host_bytes": 8, "device_to_device_bytes": 2,
        "host_to_device_copies": 1, "device_to_host_copies": 2, "device_to_device_copies": 1,
    });
    for (key, value) in totals.as_object().unwrap() {
        assert_eq!(&report[key], value, "{key}");
    }
    let kernel = &report["kernels"]["k"];
    assert_eq!([&kernel["launches"], &kernel["warp_instructions"]], [2, 10]);
    assert_eq!(kernel["allocations"][0]["size"], 100);
    for traffic in [kernel, &kernel["allocations"][0]] {
        let keys = ["load_sectors", "load_bytes", "store_sectors", "store_bytes"];
        assert_eq!(keys.map(|key| &traffic[key]), [2, 8, 2, 8]);
    }
}

#[test]
fn a_kernel_fault_lasts_as_long_as_the_context() {
    let (stderr, report) = isolated("a_kernel_fault_lasts_as_long_as_the_context", &[], || {
        start();
        let (kernel, a) = (doubler(), allocate(8));
        assert_eq!(launch(kernel, &[a, a]), Code::LaunchOutOfResources);
        ok(launch(kernel, &[a + 2]));
        for code in [cuStreamSynchronize(0), upload(a, 1), cuMemFree_v2(a), launch(kernel, &[a])] {
            assert_eq!(code, Code::MisalignedAddress);
        }
        ok(cuDevicePrimaryCtxRelease_v2(0));
        assert_eq!(cuCtxSynchronize(), Code::ContextIsDestroyed);
        start();
        ok(upload(allocate(8), 1));
        assert_eq!([upload(a, 1), launch(kernel, &[a])], [Code::InvalidValue, Code::InvalidHandle]);
    });
    assert_eq!(
        stderr.matches("thread 0, PTX line 7 `ld.global.u32 %r0, [%data]`: misaligned").count(),
        1
    );
    assert_eq!([&report["faults"], &report["leaked_bytes"], &report["live_bytes"]], [5, 8, 8]);
}

#[test]
fn each_thread_needs_a_current_context() {
    let (_, report) = isolated("each_thread_needs_a_current_context", &[], || {
        assert_eq!(cuCtxSynchronize(), Code::NotInitialized);
        let (context, kernel) = (start(), doubler());
        let work = |seed| {
            assert_eq!(cuCtxSynchronize(), Code::InvalidContext);
            ok(cuCtxPushCurrent_v2(context));
            let a = allocate(4);
            ok(upload(a, seed));
            (0..20).for_each(|_| ok(launch(kernel, &[a])));
            assert_eq!(download(a), seed << 20);
            assert_eq!(
                [get(|out| cuCtxPopCurrent_v2(out)), get(|out| cuCtxGetCurrent(out))],
                [context, 0]
            );
            assert_eq!(cuMemFree_v2(a), Code::InvalidContext);
        };
        std::thread::scope(|scope| (1..5).for_each(|seed| drop(scope.spawn(move || work(seed)))));
    });
    assert_eq!(report["launches"], 80);
}

#[test]
fn pinned_memory_belongs_to_a_copy_until_its_stream_is_synchronised() {
    let name = "pinned_memory_belongs_to_a_copy_until_its_stream_is_synchronised";
    let (stderr, _) = isolated(name, &[], || {
        start();
        let [stream, other] = [(); 2].map(|()| get(|out| cuStreamCreate(out, 1)));
        let (a, b, host) = (allocate(8), allocate(4), get(|out| cuMemHostAlloc(out, 4, 0)));
        ok(cuMemsetD8Async(a, 1, 8, stream));
        let word = host.cast::<u32>();
        // SAFETY: `host` has four aligned bytes until it is freed. The longer copy is refused.
        unsafe {
            assert_eq!(cuMemcpyDtoHAsync_v2(host, a, 8, stream), Code::InvalidValue);
            ok(cuMemcpyDtoHAsync_v2(host, a, 4, stream));
            ok(cuMemcpyHtoDAsync_v2(b, host, 4, stream));
            ok(cuStreamSynchronize(other));
            ok(cuStreamSynchronize(0));
            assert_eq!(*word, u32::MAX);
            ok(cuStreamSynchronize(stream));
            assert_eq!([*word, download(b)], [0x0101_0101; 2]);

            ok(cuMemcpyHtoDAsync_v2(b, host, 4, stream));
            *word = 0;
            assert_eq!(cuStreamSynchronize(stream), Code::InvalidValue);
        }
        ok(cuMemFreeHost(host));
        ok(cuStreamDestroy_v2(stream));
        assert_eq!(cuMemcpyDtoDAsync_v2(b, a, 4, stream), Code::InvalidHandle);
    });
    assert!(stderr.contains("while a copy from it was in flight"), "{stderr}");
}

#[test]
fn the_environment_describes_the_machine() {
    let settings = [
        ("CUDA_SIM_MEMORY", "1000"),
        ("CUDA_SIM_ARCH", "120"),
        ("CUDA_SIM_DRIVER", "13000"),
        ("CUDA_SIM_DEVICES", "2"),
    ];
    let (_, report) = isolated("the_environment_describes_the_machine", &settings, || {
        assert_eq!(get(|out| cuDriverGetVersion(out)), 13000);
        start();
        assert_eq!([get(|out| cuDeviceGetCount(out)), get(|out| cuDeviceGet(out, 1))], [2, 1]);
        assert_eq!([75, 76].map(|it| get(|out| cuDeviceGetAttribute(out, it, 1))), [12, 0]);
        assert_eq!(get(|out| cuDeviceTotalMem_v2(out, 1)), 1000);
        let mut name = [1u8; 64];
        // SAFETY: the buffer has 64 bytes.
        ok(unsafe { cuDeviceGetName(name.as_mut_ptr().cast(), 64, 0) });
        assert_eq!(CStr::from_bytes_until_nul(&name), Ok(c"cuda-sim (simulated sm_120)"));

        let a = allocate(600);
        assert_eq!(get(|free| cuMemGetInfo_v2(free, Some(&mut MaybeUninit::uninit()))), 400);
        assert_eq!(cuMemAlloc_v2(Some(&mut MaybeUninit::uninit()), 600), Code::OutOfMemory);
        ok(cuCtxSetCurrent(get(|out| cuDevicePrimaryCtxRetain(out, 1))));
        assert_ne!(allocate(600), a);
    });
    assert_eq!([&report["peak_bytes"], &report["faults"]], [1200, 0]);
}

#[test]
fn there_may_be_no_device() {
    let (stderr, _) = isolated("there_may_be_no_device", &[("CUDA_SIM_DEVICES", "0")], || {
        let code = cuInit(0) as u32;
        // SAFETY: the name is a static string.
        let name = unsafe { CStr::from_ptr(get(|out| cuGetErrorName(code, out))) };
        assert_eq!(name, c"CUDA_ERROR_NO_DEVICE");
        assert_eq!(cuGetErrorString(12345, Some(&mut MaybeUninit::uninit())), Code::InvalidValue);
    });
    assert!(stderr.contains("CUDA_SIM_DEVICES is 0"), "{stderr}");
}

#[test]
fn a_malformed_setting_is_an_error() {
    let (stderr, _) =
        isolated("a_malformed_setting_is_an_error", &[("CUDA_SIM_MEMORY", "8G")], || {
            assert_eq!(cuInit(0), Code::InvalidValue);
        });
    assert!(stderr.contains("CUDA_SIM_MEMORY must be a whole number"), "{stderr}");
}

#[test]
fn a_capture_records_launches_and_forbids_waiting() {
    let (_, report) = isolated("a_capture_records_launches_and_forbids_waiting", &[], || {
        start();
        let (kernel, a, stream) = (doubler(), allocate(4), get(|out| cuStreamCreate(out, 1)));
        let parameters = [(&raw const a).cast()];
        // SAFETY: there is one parameter, of eight bytes.
        let double = || unsafe {
            cuLaunchKernel(kernel, 1, 1, 1, 1, 1, 1, 0, stream, parameters.as_ptr(), null())
        };
        ok(upload(a, 3));
        ok(cuStreamBeginCapture_v2(stream, 1));
        [double(), double()].into_iter().for_each(ok);
        let graph = get(|out| cuStreamEndCapture(stream, out));
        assert_eq!(download(a), 3);
        let executable = get(|out| cuGraphInstantiateWithFlags(out, graph, 0));
        ok(cuGraphDestroy(graph));
        [(); 2].into_iter().for_each(|()| ok(cuGraphLaunch(executable, stream)));
        ok(cuStreamSynchronize(stream));
        assert_eq!(download(a), 48);

        ok(cuStreamBeginCapture_v2(stream, 1));
        assert_eq!(
            [cuStreamSynchronize(stream), double()],
            [Code::CaptureUnsupported, Code::CaptureInvalidated]
        );
        assert_eq!(
            cuStreamEndCapture(stream, Some(&mut MaybeUninit::uninit())),
            Code::CaptureInvalidated
        );
        ok(double());
        ok(cuGraphExecDestroy(executable));
        assert_eq!(cuGraphLaunch(executable, stream), Code::InvalidValue);
    });
    assert!(
        report["graphs"] == 1 && report["graph_nodes"] == 4 && report["launches"] == 5,
        "{report}"
    );
}

#[test]
fn streams_that_share_memory_must_be_ordered() {
    let (stderr, report) = isolated("streams_that_share_memory_must_be_ordered", &[], || {
        start();
        let [first, second, blocking] =
            [1, 1, 0].map(|flags| get(|out| cuStreamCreate(out, flags)));
        let (event, a, kernel) = (get(|out| cuEventCreate(out, 2)), allocate(4), doubler());
        ok(cuMemsetD8Async(a, 1, 4, first));
        assert_eq!(cuMemsetD8Async(a, 2, 4, second), Code::LaunchFailed);
        ok(cuEventRecord(event, first));
        ok(cuStreamWaitEvent(second, event, 0));
        ok(cuMemsetD8Async(a, 2, 4, second));
        ok(cuStreamSynchronize(second));
        ok(cuMemsetD8Async(a, 3, 4, blocking));
        ok(launch(kernel, &[a]));
        assert_eq!(download(a), 0x0606_0606);
        ok(cuMemsetD8Async(a, 1, 4, first));
        ok(launch(kernel, &[a]));
        assert_eq!(cuCtxSynchronize(), Code::LaunchFailed);
    });
    assert!(
        stderr.matches("without waiting for").count() == 2 && report["faults"] == 2,
        "{stderr}"
    );
}
