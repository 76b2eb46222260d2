//! The heap during a solve. One test alone, since the counters are the whole program's.

mod common;

use std::alloc::System;

use common::*;
use dgmg::{Cycle, Krylov, Method, Precision, Smoother};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

#[global_allocator]
static HEAP: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

fn allocations() -> usize {
    HEAP.stats().allocations + HEAP.stats().reallocations
}

fn live_bytes() -> f64 {
    HEAP.stats().bytes_allocated as f64 - HEAP.stats().bytes_deallocated as f64
}

#[test]
fn iterations_allocate_nothing_and_the_memory_is_as_reported() {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap();
    pool.install(|| {
        // faer keeps a workspace in each thread that has used it.
        let _ = solve(&mut solver(POISSON, &on_cpu().method(Method::Asa)));
        for (path, config) in [
            (POISSON, on_cpu()),
            (MODAL, on_cpu().krylov(Krylov::None).precision(Precision::F32)),
            (CONVECTION, on_cpu().restart(3).matrix_free_levels(2)),
            (MIXED, on_cpu().krylov(Krylov::Bicgstab)),
            (POISSON, on_cpu().method(Method::Conforming).cycle(Cycle::W)),
            (POISSON, on_cpu().method(Method::Sa).smoother(Smoother::Schwarz)),
        ] {
            let before = live_bytes();
            let mut solver = solver(path, &config);
            let ratio = (live_bytes() - before) / solver.summary().memory_bytes as f64;
            // Indices that the two precisions share are reported for both, and the blocks that a
            // stronger hierarchy would start from are not. Nor are the exact hats in f64, which are
            // kept for updates and come to a tenth of the small modal matrix.
            assert!((0.95..1.13).contains(&ratio), "{path}: holds {ratio} times what it reports");

            let rows = solver.summary().levels[0].rows;
            let mut counts = Vec::with_capacity(1000);
            let report = solver.solve_observed(&rough(rows, 1.0), &mut vec![0.0; rows], |_| {
                counts.push(allocations())
            });
            assert!(report.unwrap().converged && counts.len() > 3);
            assert_eq!(counts.first(), counts.last(), "{path}");
        }
    });
}
