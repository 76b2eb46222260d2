//! What only the simulated device can show: its counters, and other GPUs and drivers.
//! `scripts/test` embeds kernels for sm_75, and installs NVRTC 12.9 and 13.0 under .cuda.

#![cfg(feature = "cli")]

mod common;

use std::fs;

use common::*;
use serde_json::Value;
use tempfile::{TempDir, tempdir};

const TINY: &str = "solve tests/data/formats/csr.npz --json";

/// Runs the command, and returns the device's counters too.
fn counted(line: &str, environment: &[(&str, &str)]) -> (Run, Value) {
    let folder = tempdir().unwrap();
    let run =
        dgmg(line, folder.path(), &[environment, &[("CUDA_SIM_REPORT", "@/counters")]].concat());
    let counters: Value =
        serde_json::from_slice(&fs::read(folder.path().join("counters")).unwrap()).unwrap();
    assert!(
        counters["faults"] == 0 && counters["live_bytes"] == 0 && counters["leaked_bytes"] == 0,
        "{counters}"
    );
    (run, counters)
}

/// The words about the backend, with a kernel cache in `folder`.
fn details(folder: &TempDir, environment: &[(&str, &str)]) -> String {
    let json =
        dgmg(TINY, folder.path(), &[&[("DGMG_CACHE_DIR", "@")], environment].concat()).json(0);
    format!("{} {}", json["backend"], json["backend_details"])
}

#[track_caller]
fn assert_has(text: String, parts: &[&str]) {
    assert!(parts.iter().all(|part| text.contains(part)), "{text}");
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn an_iteration_stays_on_the_device() {
    for (krylov, cycles, scalars) in
        [("cg", 1, 5), ("bicgstab", 2, 6), ("none", 1, 1), ("gmres", 1, 9)]
    {
        let [before, after] = [2, 4].map(|count| {
            // In f32, these two restart now and then, which waits once more.
            let precision = if matches!(krylov, "bicgstab" | "gmres") { "f64" } else { "f32" };
            let (run, counters) = counted(
                &format!("solve {POISSON} --json --tol 1e-14 --krylov {krylov} --max-iter {count} --precision {precision}"),
                &[],
            );
            assert_eq!(run.json(1)["backend"], "cuda");
            counters
        });
        let each =
            |key: &str| (after[key].as_u64().unwrap() - before[key].as_u64().unwrap()).div_ceil(2);
        assert!(after["graphs"] == 1 && each("graph_launches") == cycles, "{krylov}");
        assert!(
            each("graph_nodes") <= 30 * cycles
                && each("launches") - each("graph_nodes") <= 12 * cycles,
            "{krylov}"
        );
        // Each release of memory waits once, too.
        assert!(each("launches") > 0 && each("synchronisations") - each("frees") <= 2, "{krylov}");
        assert_eq!(
            each("host_to_device_bytes") + each("device_to_device_bytes") + each("blocking_copies"),
            0
        );
        assert!(each("device_to_host_bytes") <= 8 * scalars, "{krylov}");
        // GMRES allocates its two bases, before it starts, for as many steps as it may take.
        assert_eq!(each("allocations"), if krylov == "gmres" { 2 } else { 0 });
    }
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn kernels_read_whole_sectors_and_little_but_the_values() {
    for (sizes, precision) in ["4", "8", "10", "20", "27", "64", "8-24"]
        .iter()
        .flat_map(|sizes| [(sizes, "f32"), (sizes, "f64")])
    {
        let line = format!(
            "bench --json --rounds 1 --size 256KiB --block-size {sizes} --precision {precision}"
        );
        let (run, counters) = counted(&line, &[]);
        let number = |value: &Value| value.as_f64().unwrap();
        let mut seen = 0;
        for (name, kernel) in counters["kernels"]
            .as_object()
            .unwrap()
            .iter()
            .filter(|kernel| kernel.0.starts_with("block_"))
        {
            let mut arrays: Vec<_> = kernel["allocations"].as_array().unwrap().iter().collect();
            arrays.sort_by_key(|array| std::cmp::Reverse(array["size"].as_u64()));
            // The values of the matrix; and for the sweeps those of a triangle and the inverse.
            // Indices and vectors are smaller than the diagonal blocks.
            let json = run.json(0);
            let least =
                |kernel: usize| number(&json["cases"][0]["kernels"][kernel]["matrix_bytes"]);
            for values in
                arrays.iter().take_while(|array| number(&array["size"]) >= least(1) - least(0))
            {
                let used = number(&values["load_bytes"]) / (32.0 * number(&values["load_sectors"]));
                println!("{sizes} {precision} {name}: {used:.3} of the sectors' bytes are used");
                // Columns that fill no pack are loaded one by one, and may share a sector.
                assert!(used >= 0.85, "{sizes} {precision} {name}: {used}");
                seen += 1;
            }
            if name.starts_with("block_product") {
                // Indices are read by many lanes, but come from memory once. The last two are x and y.
                arrays[1..].sort_by_key(|array| array["address"].as_u64());
                let indices: f64 =
                    arrays[1..arrays.len() - 2].iter().map(|array| number(&array["size"])).sum();
                let read = 32.0 * number(&arrays[0]["load_sectors"]) / number(&kernel["launches"])
                    + indices;
                let excess = read / least(0);
                println!("{sizes} {precision} {name}: {excess:.3} times the least bytes");
                assert!((1.0..=1.15).contains(&excess), "{sizes} {precision}: {excess}");
            }
        }
        assert!(seen >= 3, "{counters}");
    }
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn scalar_rows_are_read_in_whole_sectors() {
    // The coarse level of the first, and the fine level of the second.
    for (path, kernels) in [
        (POISSON, ["point_jacobi_f32", "csr_product_f32"]),
        (MODAL, ["csr_jacobi_32_f32", "csr_product_f64"]),
    ] {
        let counters = counted(&format!("solve {path} --max-iter 1"), &[]).1;
        for name in kernels {
            let arrays = counters["kernels"][name]["allocations"].as_array().unwrap();
            let sum = |key: &str| -> f64 {
                let large = arrays.iter().filter(|array| array["size"].as_u64() > Some(50_000));
                large.map(|array| array[key].as_f64().unwrap()).sum()
            };
            let used = sum("load_bytes") / (32.0 * sum("load_sectors"));
            println!("{name}: {used:.3} of the sectors' bytes are used");
            assert!(used >= 0.9, "{name}: {used}");
        }
    }
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn the_reported_memory_is_the_devices_peak() {
    for flags in [
        format!("{POISSON} --precision f32"),
        format!("{MODAL} --method block-jacobi"),
        format!("{POISSON} --method conforming --smoother schwarz"),
        format!("{CONVECTION} --method nair --cycle w"),
        format!("{CONVECTION} --matrix-free-levels 2 --preset paper"),
    ] {
        let (run, counters) = counted(&format!("solve {flags} --json --max-iter 1"), &[]);
        assert_eq!(run.json(1)["memory_bytes"], counters["peak_bytes"], "{flags}");
    }
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn the_candidates_of_a_large_level_are_smoothed_on_the_device_if_it_has_room() {
    let line = "model poisson --shape hex --degree 2 --cells 8 --method asa --json --max-iter 1 \
                --candidates 32 --n-cut 6 --gamma 0.03 --min-candidate-sweeps 3 --max-candidate-sweeps 3 --coarse-candidate-sweeps 3";
    let residual = |run: Run| run.json(1)["relative_residual"].as_f64().unwrap();
    let expected = residual(dgmg(&format!("{line} --backend cpu"), "".as_ref(), &[]));
    // Two launches a sweep, on two levels or on the smaller alone.
    for (flags, launches) in [("", 12), ("--memory-limit 66MB", 6)] {
        let (run, counters) = counted(&format!("{line} --backend cuda {flags}"), &[]);
        assert_eq!(counters["kernels"]["block_many"]["launches"], launches, "{flags}");
        assert!((residual(run) / expected - 1.0).abs() < 1e-6);
    }
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn a_small_device_gets_matrix_free_levels_or_a_refusal_before_any_upload() {
    let line = format!("solve {POISSON} --preset paper --json --max-iter 1");
    assert_eq!(
        counted(&line, &[("CUDA_SIM_MEMORY", "6000000")]).0.json(1)["matrix_free_levels"],
        1
    );
    let tiny = &[("CUDA_SIM_MEMORY", "2000000")];
    assert_has(counted(&line, tiny).0.json(1).to_string(), &["\"cpu\"", "the GPU is too small"]);
    let (run, counters) = counted(&format!("{line} --backend cuda"), tiny);
    run.assert_failed(3, "the solver needs");
    assert_eq!(counters["host_to_device_bytes"], 0);
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn kernels_are_compiled_once_and_again_if_the_cache_is_damaged() {
    let cache = tempdir().unwrap();
    let compiled = ["\"cuda\"", "a GPU was found", "compiled for sm_80 by NVRTC 12.9"];
    assert_has(details(&cache, &[]), &compiled);
    assert_has(details(&cache, &[("DGMG_NVRTC", "@/none")]), &["\"cuda\"", "from the cache"]);

    let file = fs::read_dir(&cache).unwrap().next().unwrap().unwrap().path();
    fs::write(&file, &fs::read(&file).unwrap()[..5000]).unwrap();
    assert_has(details(&cache, &[]), &compiled);
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn processes_share_a_cache_and_do_without_one_that_cannot_be_written() {
    let cache = tempdir().unwrap();
    std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| assert_has(details(&cache, &[]), &["\"cuda\""]));
        }
    });
    assert_has(details(&cache, &[("DGMG_NVRTC", "@/none")]), &["from the cache"]);
    assert_eq!(fs::read_dir(&cache).unwrap().count(), 1);

    // Not even root can write there.
    let run = dgmg(TINY, "".as_ref(), &[("DGMG_CACHE_DIR", "/proc/self")]);
    assert!(run.json(0)["backend"] == "cuda" && run.stderr.contains("cannot cache the kernels"));
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn a_device_that_fails_ends_the_command_with_its_cause_and_no_file() {
    let folder = tempdir().unwrap();
    for (failure, message) in [
        ("cuMemAlloc:9", "out of memory"),
        ("cuLaunchKernel:40", "failed to launch a kernel"),
        ("cuGraphLaunch:2", "CUDA_ERROR_LAUNCH_FAILED"),
    ] {
        let line = format!("solve {POISSON} --method sa --backend cuda --json -o @/x.npy");
        dgmg(&line, folder.path(), &[("CUDA_SIM_FAIL", failure)]).assert_failed(3, message);
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
    }
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn a_node_with_only_a_driver_runs_embedded_kernels() {
    let cache = tempdir().unwrap();
    let on = |arch| details(&cache, &[("DGMG_NVRTC", "@/none"), ("CUDA_SIM_ARCH", arch)]);
    assert_has(on("75"), &["\"cuda\"", "embedded for sm_75"]);
    assert_has(on("90"), &["\"cuda\"", "embedded for compute_75"]);
    assert_has(
        on("70"),
        &["\"cpu\"", "no kernels for sm_70", "NVRTC (libnvrtc.so.12 or .13) was not found"],
    );
    assert_has(on("61"), &["\"cpu\"", "too old"]);
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn the_compiler_is_matched_to_the_driver_and_the_gpu() {
    for (nvrtc, driver, arch, parts) in [
        (12, "12000", "70", ["\"cuda\"", "sm_70 by NVRTC 12.9"]),
        (12, "13000", "130", ["\"cuda\"", "compute_121 by NVRTC 12.9"]),
        (13, "13000", "120", ["\"cuda\"", "sm_120 by NVRTC 13.0"]),
        (13, "13000", "70", ["\"cpu\"", "no longer supports this GPU"]),
        (13, "12040", "70", ["\"cpu\"", "install NVRTC 12 or a newer driver"]),
        (12, "11080", "80", ["\"cpu\"", "12.0 or later is needed"]),
    ] {
        let nvrtc = format!(".cuda/{nvrtc}/lib");
        let environment =
            [("DGMG_NVRTC", &*nvrtc), ("CUDA_SIM_DRIVER", driver), ("CUDA_SIM_ARCH", arch)];
        assert_has(details(&tempdir().unwrap(), &environment), &parts);
    }
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn devices_are_listed_and_chosen() {
    let two = &[("CUDA_SIM_DEVICES", "2")];
    let json = dgmg("devices --json", "".as_ref(), two).json(0);
    assert!(
        json["gpus"][1]["compute_capability"][0] == 8
            && json["driver"] == "12.9"
            && json["nvrtc"][0] == "12.9"
    );
    let solve = |flags, environment| {
        dgmg(&format!("{TINY} --backend cuda {flags}"), "".as_ref(), environment)
    };
    assert_eq!(solve("--device 1", two).json(0)["backend"], "cuda");
    solve("--device 2", two).assert_failed(3, "there is no GPU 2");
    solve("", &[("CUDA_SIM_DEVICES", "0")]).assert_failed(3, "CUDA_ERROR_NO_DEVICE");
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn the_check_of_a_device_runs_every_kernel_and_reports_a_failure() {
    let (run, counters) = counted("devices --check", &[]);
    assert!(run.code == 0 && run.stdout.contains("checks passed"), "{}", run.stdout);
    let launched = Vec::from_iter(counters["kernels"].as_object().unwrap().keys());
    assert_eq!(counters["loaded_kernels"], launched.len(), "{launched:?}");

    let failing = &[("CUDA_SIM_FAIL", "cuLaunchKernel:3")];
    let json = dgmg("devices --check --json", "".as_ref(), failing).json(3);
    assert!(json["passed"] == false && json["checks"][0]["passed"] == false, "{json}");
    assert_has(json["checks"][0]["details"].to_string(), &["failed to launch a kernel"]);
    dgmg("devices --check --json", "".as_ref(), &[("CUDA_SIM_DEVICES", "0")])
        .assert_failed(3, "CUDA_ERROR_NO_DEVICE");
}
