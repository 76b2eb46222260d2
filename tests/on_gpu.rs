//! The CUDA backend against the CPU backend, on whichever device there is.

mod common;

use common::*;
use dgmg::{Backend, Config, Cycle, Krylov, Method, Precision, Preset, Smoother, SweepOrder};

fn asa() -> Config {
    Config::new().method(Method::Asa)
}

fn compare(path: &str, config: Config, tolerance: f64) {
    let mut cpu = solver(path, &config.clone().backend(Backend::Cpu));
    let mut gpu = solver(path, &config.backend(Backend::Cuda));
    assert_eq!(gpu.summary().backend, Backend::Cuda);
    assert!(
        distance(&precondition(&mut gpu, 0.0), &precondition(&mut cpu, 0.0)) < tolerance,
        "{gpu}"
    );

    let (expected, (x, report)) = (solve(&mut cpu).1, solve(&mut gpu));
    assert!(
        report.converged && report.iterations.abs_diff(expected.iterations) <= 1,
        "{gpu}\n{report}"
    );
    assert!(residual(&triplets(path), &rough(x.len(), 1.0), &x) <= 1e-8);
}

#[test]
#[ignore = "needs a CUDA device: run scripts/test"]
fn every_system_solves_on_gpu() {
    for path in [POISSON, MODAL, CONVECTION, MIXED] {
        compare(path, asa(), 1e-12);
        compare(
            path,
            Config::new().smoother(Smoother::GaussSeidel).sweep_order(SweepOrder::Multicolour),
            1e-4,
        );
        // Each backend has its own smoothers.
        let iterations = [Backend::Cpu, Backend::Cuda].map(|backend| {
            let report = solve(&mut solver(path, &Config::new().backend(backend))).1;
            assert!(report.converged, "{path}: {report}");
            report.iterations
        });
        assert!(2 * iterations[1] <= 3 * iterations[0], "{path}: {iterations:?}");
    }
}

#[test]
#[ignore = "needs a CUDA device: run scripts/test"]
fn every_method_solves_on_gpu() {
    for krylov in [Krylov::Gmres, Krylov::Bicgstab, Krylov::None] {
        compare(MIXED, asa().krylov(krylov).restart(4).pre_sweeps(0).post_sweeps(3), 1e-12);
    }
    compare(MODAL, asa().precision(Precision::F32), 1e-4);
    compare(MODAL, Config::new().method(Method::BlockJacobi), 1e-12);
    compare(CONVECTION, Config::new().method(Method::BlockJacobi).restart(100), 1e-12);
}

#[test]
#[ignore = "needs a CUDA device: run scripts/test"]
fn every_smoother_and_cycle_solves_on_gpu() {
    let config = || asa().coarsest_rows(40).sweep_order(SweepOrder::Multicolour);
    for smoother in SMOOTHERS {
        compare(MIXED, config().smoother(smoother), 1e-11);
    }
    compare(POISSON, config().method(Method::Conforming).cycle(Cycle::W), 1e-11);
    compare(POISSON, config().method(Method::Sa).full_multigrid(true), 1e-11);
    compare(MODAL, config().smoother(SMOOTHERS[2]).sweep_order(SweepOrder::Natural), 1e-11);
    for blocks in [false, true] {
        let nair = config().method(Method::Nair).coarsen_blocks(blocks).cycle(Cycle::F);
        compare(CONVECTION, nair.precision(Precision::F32), 1e-4);
    }
}

#[test]
#[ignore = "needs a CUDA device: run scripts/test"]
fn matrix_free_levels_solve_on_gpu() {
    for path in [POISSON, CONVECTION] {
        compare(path, Config::new().preset(Preset::Paper).matrix_free_levels(2), 1e-12);
    }
}

#[test]
#[ignore = "needs a CUDA device: run scripts/test"]
fn a_solver_moves_between_threads_and_repeats_exactly_on_gpu() {
    let mut solver = solver(MIXED, &Config::new().backend(Backend::Cuda));
    let first = solve(&mut solver).0;
    assert!(std::thread::spawn(move || solve(&mut solver).0).join().unwrap() == first);
}
