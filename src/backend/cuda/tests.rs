//! What only the CUDA backend has to show.

use std::process::Command;

use super::launch::{Arguments, Shape, THREADS, Team};
use super::memory::Buffer;
use super::module::SOURCES;
use super::nvrtc::Target;
use super::products::Output;
use super::storage::{CsrView, Form};
use super::*;
use crate::backend::Storage;
use crate::matrix::MAX_BLOCK_SIZE;
use crate::random::Seed;
use crate::testing::*;

#[test]
#[ignore = "needs NVRTC 12 and ptxas: run scripts/test"]
fn every_kernel_assembles_without_spills_and_at_half_occupancy() {
    let nvrtc = Nvrtc::find([12]).next().unwrap();
    let folder = tempfile::tempdir().unwrap();
    for arch in [70, 80, 90, 120] {
        let ptx = String::from_utf8(nvrtc.compile(SOURCES, Target::Ptx(arch)).unwrap()).unwrap();
        std::fs::write(folder.path().join("kernels.ptx"), ptx.trim_end_matches('\0')).unwrap();
        let options = ["--verbose", &format!("--gpu-name=sm_{arch}"), "kernels.ptx"];
        let run = Command::new("ptxas").args(options).current_dir(&folder).output().unwrap();
        let log = String::from_utf8(run.stderr).unwrap();
        let clean = log.matches(" 0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads");
        assert!(run.status.success() && ptx.contains(".entry"), "{log}");
        assert_eq!(clean.count(), ptx.matches(".entry").count(), "sm_{arch}: {log}");

        // Four blocks are half of the 2,048 threads of a multiprocessor of sm_80 or sm_90. It has
        // 65,536 registers and at least 164 KiB of shared memory, of which a block reserves one.
        let most = |log: &str, unit: &str| {
            let before =
                log.match_indices(unit).map(|(at, _)| log[..at].rsplit(' ').next().unwrap());
            before.map(|number| number.parse::<usize>().unwrap()).max().unwrap()
        };
        let sweep =
            |height| Team::choose(1 << 20, (1 << 30, 0), height).shape(1, 8 * height).shared_bytes;
        let shared =
            most(&log, " bytes smem") + (1..=MAX_BLOCK_SIZE).map(sweep).max().unwrap() + 1024;
        assert!(4 * shared <= 164 << 10, "{log}");
        for kernel in log.split("entry function '").skip(1) {
            // A thread of a batch has eight independent sums, so half as many threads hide the latency.
            let blocks = if kernel.starts_with("batch_sweep") { 2 } else { 4 };
            assert!(blocks * THREADS * most(kernel, " registers") <= 65536, "{kernel}");
        }
    }
}

/// Entries past 2³² without the memory for them: every offset grows by that much, and every base
/// address shrinks to match. A kernel that cut an offset to 32 bits would miss its arrays.
#[test]
#[ignore = "needs a CUDA device: run scripts/test"]
fn offsets_have_64_bits_on_gpu() {
    const FAR: u64 = 5 << 30;
    let lowered = |address: u64, entry_bytes: u64| address.wrapping_sub(FAR * entry_bytes);
    let cuda = Cuda::open(0).unwrap();
    let (sizes, kernels) = ([3, 9, 4, 20], cuda.launcher.kernels::<f64>());
    let x = random_dense(36, 1, Seed(1));
    let device_x = Buffer::from_host(&cuda.context, x.col_as_slice(0)).unwrap();

    for host in [random_blocks(&sizes, &sizes, 2, Seed(2)), random_scalar(&sizes, 3, Seed(3))] {
        let y = cuda.vector::<f64>(36).unwrap();
        let output = Output { y: y.address(), z: 0, alpha: 1.0 };
        let matrix = cuda.matrix::<f64>(&host).unwrap();
        match (matrix.form(), host.entries()) {
            (Form::Blocks(mut view), None) => {
                let team = matrix.structure().team;
                let mut panels =
                    panels::describe(&host.pattern, &panels::value_starts(&host.pattern));
                for panel in &mut panels {
                    panel.first_value += FAR;
                    panel.first_run += FAR;
                }
                let panels = Buffer::from_host(&cuda.context, &panels).unwrap();
                (view.panels, view.runs, view.values) =
                    (panels.address(), lowered(view.runs, 4), lowered(view.values, 8));
                let (kernel, arguments) = (
                    kernels.block_product[team as usize],
                    Arguments(view, device_x.address(), output, ()),
                );
                // SAFETY: the shifts cancel, so this is the launch that `multiply` would make.
                unsafe { cuda.launcher.launch(kernel, team.shape(sizes.len(), 0), arguments) }
                    .unwrap();
                cuda.context.synchronize().unwrap();
            }
            (Form::Scalar(near), Some(matrix)) => {
                let starts: Vec<u64> =
                    matrix.columns.starts.iter().map(|&start| start as u64 + FAR).collect();
                let starts = Buffer::from_host(&cuda.context, &starts).unwrap();
                let (columns, values) = (lowered(near.columns, 4), lowered(near.values, 8));
                let view = CsrView { row_starts: starts.address(), columns, values, ..near };
                let arguments = Arguments(view, device_x.address(), output, ());
                // SAFETY: as above; five blocks cover 36 rows even at a warp each.
                unsafe { cuda.launcher.launch(kernels.csr_product, Shape::blocks(5), arguments) }
                    .unwrap();
                cuda.context.synchronize().unwrap();
            }
            _ => unreachable!("the device keeps the host's form"),
        }
        let mut found = faer::Mat::zeros(36, 1);
        y.read(found.col_as_slice_mut(0)).unwrap();
        assert_close(found.as_ref(), (host.to_dense() * &x).as_ref(), 1e-13, "far");
    }
}
