//! The caller's device memory, streams and contexts, by the counters of the simulated device.

#[path = "../common/mod.rs"]
mod common;
mod matrices;

use std::alloc::System;
use std::ffi::{CStr, c_char};
use std::ptr::null_mut;
use std::sync::{Mutex, MutexGuard, PoisonError};

use common::*;
use cudarc::driver::{result, sys};
use dgmg::{
    Backend, Config, CsrMatrix, DeviceSlice, Elements, Layout, Method, Operator, Reuse,
    SolveOptions, Solver,
};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

#[global_allocator]
static HEAP: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

/// The program's side of CUDA. The counters are the whole process's, so one test has it at a time.
struct Program {
    simulator: libloading::Library,
    streams: [sys::CUstream; 2],
    _turn: MutexGuard<'static, ()>,
}

impl Program {
    fn start() -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        result::init().unwrap();
        // SAFETY: there is a device 0, and the simulator has no initialisers.
        let simulator = unsafe {
            result::ctx::set_current(result::primary_ctx::retain(0).unwrap()).unwrap();
            libloading::Library::new("libcuda.so.1").unwrap()
        };
        Self { simulator, streams: [new_stream(), new_stream()], _turn }
    }

    fn counters<const N: usize>(&self, names: [&CStr; N]) -> [i64; N] {
        type Counter = unsafe extern "C" fn(*const c_char) -> i64;
        // SAFETY: that is its signature.
        let counts = names.map(|name| unsafe {
            self.simulator.get::<Counter>(c"cuSimCounter").unwrap()(name.as_ptr())
        });
        assert!(counts.iter().all(|&count| count >= 0));
        counts
    }

    fn launches_on(&self, stream: usize) -> i64 {
        type Counter = extern "C" fn(sys::CUstream) -> i64;
        // SAFETY: that is its signature.
        unsafe { self.simulator.get::<Counter>(c"cuSimLaunchesOn").unwrap()(self.streams[stream]) }
    }

    /// Lets so many such calls succeed, and the next fail. Says if the last failure never came.
    fn fail(&self, call: &CStr, after: u64) -> bool {
        type Fail = unsafe extern "C" fn(*const c_char, u64) -> bool;
        // SAFETY: that is its signature.
        unsafe { self.simulator.get::<Fail>(c"cuSimFail").unwrap()(call.as_ptr(), after) }
    }

    /// It is not waited for, so whoever ignores the stream is caught.
    fn upload<T>(&self, values: &[T], stream: usize) -> DeviceSlice<T> {
        // SAFETY: the memory is never freed.
        unsafe {
            let address = result::malloc_sync(size_of_val(values)).unwrap();
            result::memcpy_htod_async(address, values, self.streams[stream]).unwrap();
            DeviceSlice::new(address, values.len(), self.streams[stream].cast())
        }
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        assert!(std::thread::panicking() || self.counters([c"faults"]) == [0]);
    }
}

fn new_stream() -> sys::CUstream {
    result::stream::create(result::stream::StreamKind::NonBlocking).unwrap()
}

fn download(array: DeviceSlice<f64>) -> Vec<f64> {
    let mut values = vec![0.0; array.len()];
    // SAFETY: the lengths agree, and a copy to pageable memory is over when it returns.
    unsafe { result::memcpy_dtoh_async(&mut values, array.address(), array.stream().cast()) }
        .unwrap();
    values
}

fn on_gpu() -> Config {
    Config::new().backend(Backend::Cuda)
}

const TRAFFIC: [&CStr; 7] = [
    c"host_to_device_bytes",
    c"device_to_host_bytes",
    c"device_to_device_bytes",
    c"synchronisations",
    c"blocking_copies",
    c"allocations",
    c"graphs",
];

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn another_thread_may_wait_for_the_device_during_setup() {
    let _program = Program::start();
    std::thread::scope(|scope| {
        let setup =
            scope.spawn(|| solver(POISSON, &on_gpu().method(Method::Asa).cycle(dgmg::Cycle::W)));
        while !setup.is_finished() {
            result::ctx::synchronize().unwrap();
            std::thread::yield_now();
        }
        assert!(solve(&mut setup.join().unwrap()).1.converged);
    });
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn a_stream_that_is_being_captured_is_refused_and_left_alone() {
    let program = Program::start();
    let mut solver = solver(POISSON, &on_gpu());
    let (r, mode) = (
        program.upload(&rough(4096, 0.0), 0),
        sys::CUstreamCaptureMode::CU_STREAM_CAPTURE_MODE_THREAD_LOCAL,
    );
    // SAFETY: the stream is alive, and the capture ends below.
    unsafe { result::stream::begin_capture(program.streams[0], mode) }.unwrap();
    assert_refused(solver.precondition_on_device(r, r), "being captured");
    // SAFETY: the stream is capturing, and the graph is not used again.
    unsafe {
        result::stream::end_capture(program.streams[0])
            .and_then(|graph| result::graph::destroy(graph))
    }
    .unwrap();
    solver.precondition_on_device(r, r).unwrap();
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn applying_moves_nothing_allocates_nothing_and_never_waits() {
    let program = Program::start();
    for (config, scale) in [(on_gpu(), 1e200), (on_gpu().method(Method::Asa), 1.0)] {
        let mut solver = solver(POISSON, &config);
        let host: Vec<f64> = rough(4096, 0.0).iter().map(|entry| scale * entry).collect();
        let (r, z) = (program.upload(&host, 0), program.upload(&[f64::NAN; 4096], 1));
        let launches = || [program.counters([c"launches"])[0], program.launches_on(1)];
        let (before, launched) = (program.counters(TRAFFIC), launches());
        let allocations = HEAP.stats().allocations;
        solver.precondition_on_device(r, z).unwrap();
        assert_eq!(HEAP.stats().allocations, allocations);
        let [all, on_stream] = [0, 1].map(|k| launches()[k] - launched[k]);
        assert!(all > 0 && all == on_stream);
        // In place, and on another stream, which must wait for the solver's own vectors.
        solver.precondition_on_device(r, r).unwrap();
        assert_eq!(program.counters(TRAFFIC), before);

        let mut expected = vec![0.0; 4096];
        solver.precondition(&host, &mut expected).unwrap();
        assert!(download(z) == expected && download(r) == expected);
    }
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn a_solve_on_device_arrays_sends_only_inner_products_to_the_host() {
    let (program, entries) = (Program::start(), squares(14, 0.1, 0.0));
    let (mut solver, rows) =
        (Solver::new(&assembled(&entries), &Elements::uniform(4), &on_gpu()).unwrap(), 784);
    let host = [rough(rows, 1.0), vec![1e-100; rows]].concat();
    let (b, x) = (program.upload(&host, 0), program.upload(&vec![f64::NAN; 2 * rows], 1));
    let before = program.counters(TRAFFIC);
    let reports = solver.solve_on_device(b, x, SolveOptions::new().zero_guess()).unwrap();
    let ([up, down, ..], iterations) =
        (program.counters(TRAFFIC), reports[0].iterations + reports[1].iterations);
    assert!(up == before[0] && down - before[1] <= 64 * iterations as i64);

    let mut expected = vec![0.0; 2 * rows];
    assert!(solver.solve_with(&host, &mut expected, SolveOptions::new()).unwrap()[1].converged);
    assert!(
        download(x) == expected && residual(&entries, &host[..rows], &expected[..rows]) <= 1e-8
    );
    assert_eq!(solver.solve_on_device(b, x, SolveOptions::new()).unwrap()[0].iterations, 0);
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn arrays_that_are_not_what_they_claim_are_refused() {
    let (program, host) = (Program::start(), rough(4096, 0.0));
    let (good, short) = (program.upload(&host, 0), program.upload(&host[1..], 0));
    let mut gpu_solver = solver(POISSON, &on_gpu());
    // SAFETY: the solver looks before it uses them.
    let at = |address, length| unsafe { DeviceSlice::new(address, length, null_mut()) };
    // SAFETY: the memory is not used.
    let pinned = unsafe { result::malloc_host(8 * 4096, 0) }.unwrap();
    for (bad, message) in [
        (at(0, 4096), "is a null pointer"),
        (at(host.as_ptr() as u64, 4096), "is it a host pointer?"),
        (at(pinned as u64, 4096), "is it a host pointer?"),
        (at(short.address(), 4096), "its allocation ends after 4095"),
        (at(short.address() + 4, 4096), "not aligned"),
        (short, "4095 entries"),
    ] {
        for (input, output) in [(bad, good), (good, bad)] {
            assert_refused(gpu_solver.precondition_on_device(input, output), message);
            assert_refused(gpu_solver.solve_on_device(input, output, SolveOptions::new()), message);
        }
    }
    assert_refused(gpu_solver.solve_on_device(good, good, SolveOptions::new()), "overlap");
    let spoilt = program.upload(&[&host[1..], &[f64::INFINITY]].concat(), 1);
    assert_refused(
        gpu_solver.solve_on_device(spoilt, good, SolveOptions::new()),
        "entry 4095 of the right",
    );
    assert_refused(
        solver(POISSON, &on_cpu()).precondition_on_device(good, good),
        "runs on the CPU",
    );
    assert_refused(at(host.as_ptr() as u64, 9).download(&on_gpu()), "is it a host pointer?");
    assert!(download(good) == host);
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn a_matrix_on_the_device_is_solved_in_the_callers_context() {
    let (mut program, mut context) = (Program::start(), null_mut());
    // SAFETY: the context is destroyed after its last use.
    unsafe {
        sys::cuCtxCreate_v2(&mut context, 0, 0).result().unwrap();
        program.streams = [new_stream(), new_stream()];
        let config = Config::new().context(context.cast());
        let starts = program.upload(&[1i64, 2], 0).download(&config).unwrap();
        let columns = program.upload(&[1i32], 1).download(&config).unwrap();
        let values = program.upload(&[2.0, 0.0, 1.0, 4.0], 0).download(&config).unwrap();
        let layout = Layout::block_csr(2).one_based().column_major();
        let matrix = CsrMatrix::from_arrays(layout, &starts, &columns, &values).unwrap();
        let (b, x) = (program.upload(&[4.0, 8.0], 0), program.upload(&[0.0; 2], 0));

        sys::cuCtxPopCurrent_v2(&mut null_mut()).result().unwrap();
        let primary = result::ctx::get_current().unwrap();
        let mut solver = Solver::new(&matrix, &Elements::uniform(2), &config).unwrap();
        assert!(solver.solve_on_device(b, x, SolveOptions::new()).unwrap()[0].converged);
        assert!(distance(&x.download(&config).unwrap(), &[1.0, 2.0]) < 1e-14);
        assert_eq!(result::ctx::get_current().unwrap(), primary);
        drop(solver);
        sys::cuCtxDestroy_v2(context).result().unwrap();
    }
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn an_operator_on_the_device_is_never_stored_there() {
    let (program, entries) = (Program::start(), triplets(POISSON));
    let captured = entries.clone();
    // A real one would launch a kernel on the stream.
    let operator = Operator::on_device(4096, move |x, y| {
        let mut product = vec![0.0; 4096];
        multiply(&captured, &download(x), &mut product);
        // SAFETY: the lengths agree, and pageable memory is staged before the call returns.
        unsafe { result::memcpy_htod_async(y.address(), &product, y.stream().cast()) }.unwrap();
        Ok(())
    });
    let [before] = program.counters([c"live_bytes"]);
    let mut called =
        Solver::from_operator(&operator, &coupled(&entries, 8), &Config::new()).unwrap();
    let held = (program.counters([c"live_bytes"])[0] - before) as u64;
    let mut stored = solver(POISSON, &on_gpu().method(Method::Asa));
    assert_eq!(held, called.summary().memory_bytes);
    assert!(held + 7 * entries.len() as u64 <= stored.summary().memory_bytes);

    let (b, x) = (program.upload(&rough(4096, 1.0), 0), program.upload(&[0.0; 4096], 1));
    let report = called.solve_on_device(b, x, SolveOptions::new()).unwrap().remove(0);
    assert!(report.iterations.abs_diff(iterations_on(&mut stored, &entries)) <= 2);
    assert!(residual(&entries, &rough(4096, 1.0), &download(x)) <= 1e-8);
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn any_allocation_or_launch_may_fail_and_nothing_is_left() {
    let (program, matrix) = (Program::start(), assembled(&squares(3, 0.1, 0.0)));
    let config = on_gpu().method(Method::Vertex).coarsest_rows(20).tol(0.1);
    let whole = || {
        let mut solver = Solver::new(&matrix, &Elements::uniform(4), &config)?;
        solver.update(&matrix, Reuse::Preconditioner)?;
        solver.solve(&[1.0; 36], &mut [0.0; 36])
    };
    let before = program.counters([c"live_bytes", c"live_objects"]);
    let objects = [c"cuMemHostAlloc", c"cuStreamCreate", c"cuEventCreate", c"cuGraphInstantiate"];
    for call in [c"cuMemAlloc", c"cuLaunchKernel"].into_iter().chain(objects) {
        for number in 0.. {
            program.fail(call, number);
            let (outcome, was_left) = (whole(), program.fail(c"", 0));
            assert_eq!(
                program.counters([c"live_bytes", c"live_objects"]),
                before,
                "{call:?} {number}"
            );
            if was_left {
                assert!(number > 0 && outcome.unwrap().converged);
                break;
            }
            // A setup that finds the device full goes on on the host.
            let Err(error) = outcome else {
                assert!(call == c"cuMemAlloc" && outcome.unwrap().converged);
                continue;
            };
            assert!(
                error.is_resource_failure() && error.to_string().contains("CUDA failed to"),
                "{error}"
            );
        }
    }
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn a_thousand_solvers_leave_nothing_behind() {
    let (program, matrix) = (Program::start(), assembled(&squares(3, 0.1, 0.0)));
    let (b, x) = (program.upload(&[1.0; 36], 0), program.upload(&[0.0; 36], 1));
    let round = |number: usize| {
        let method = [Method::Asa, Method::Vertex, Method::Sa][number % 3];
        let config = Config::new().method(method).coarsest_rows(20).tol(0.1);
        for backend in [Backend::Cpu, Backend::Cuda] {
            let config = config.clone().backend(backend);
            let mut solver = Solver::new(&matrix, &Elements::uniform(4), &config).unwrap();
            solver
                .update(&matrix, [Reuse::Preconditioner, Reuse::CoarseSpaces][number % 2])
                .unwrap();
            let options = SolveOptions::new().zero_guess();
            let reports = match backend {
                Backend::Cuda => solver.solve_on_device(b, x, options),
                _ => solver.solve_with(&[1.0; 36], &mut [0.0; 36], options),
            };
            assert!(reports.unwrap()[0].converged);
        }
    };
    let held = || {
        let (heap, device) = (HEAP.stats(), program.counters([c"live_bytes", c"live_objects"]));
        (heap.bytes_allocated as i64 - heap.bytes_deallocated as i64, device)
    };
    // Threads and faer keep what they have allocated first.
    (0..60).for_each(round);
    let before = held();
    (0..1000).for_each(round);
    let after = held();
    // Less than a byte a round.
    assert!(after.1 == before.1 && after.0 - before.0 < 1000, "{before:?} {after:?}");
}
