//! The library on matrices that MFEM and NGSolve assembled.

mod common;

use common::*;
use dgmg::{Config, CsrMatrix, Elements, Error, Krylov, Method, Precision, Preset, Solver, Status};

const ALL: [&str; 4] = [POISSON, MODAL, CONVECTION, MIXED];

fn asa() -> Config {
    on_cpu().method(Method::Asa)
}

fn paper() -> Config {
    on_cpu().preset(Preset::Paper)
}

#[test]
fn every_krylov_method_reaches_the_true_residual() {
    for path in ALL {
        let entries = triplets(path);
        for (krylov, most) in
            [(Krylov::Auto, 16), (Krylov::Gmres, 16), (Krylov::Bicgstab, 10), (Krylov::None, 45)]
        {
            let (x, report) = solve(&mut solver(path, &asa().krylov(krylov)));
            let expected = residual(&entries, &rough(x.len(), 1.0), &x);
            assert!(report.converged && report.iterations <= most, "{path} {krylov}: {report}");
            assert!(expected <= 1e-8 && (report.relative_residual / expected - 1.0).abs() < 1e-3);
            assert_eq!(report.residual_history.len(), report.iterations + 1);
        }
    }
}

#[test]
fn the_paper_preset_matches_the_papers_figure_4() {
    for (krylov, most) in [(Krylov::Cg, 6), (Krylov::None, 8)] {
        let mut solver = solver(POISSON, &paper().tol(1e-7).krylov(krylov));
        let blocks: Vec<_> = solver.summary().levels.iter().map(|level| level.blocks).collect();
        assert_eq!(blocks, [512, 64, 8]);
        // 64 aggregates of 64 unknowns, each keeping a sixth of them, rounded up.
        assert!((683..=747).contains(&solver.summary().levels[1].rows));
        let report = solve(&mut solver).1;
        assert!(report.converged && report.iterations <= most, "{report}");
    }
}

#[test]
fn symmetry_chooses_the_krylov_method() {
    for (path, config, krylov) in [
        (POISSON, on_cpu(), Krylov::Cg),
        (MIXED, on_cpu().pre_sweeps(0), Krylov::Gmres),
        (CONVECTION, on_cpu(), Krylov::Gmres),
    ] {
        let mut solver = solver(path, &config);
        assert_eq!(solver.summary().krylov, krylov);
        assert!(solve(&mut solver).1.converged);
    }
    let mut entries = triplets(POISSON);
    entries.push((0, 1, 1e-5));
    let nearly = CsrMatrix::from_triplets(4096, &entries).unwrap();
    let error =
        Solver::new(&nearly, &Elements::uniform(8), &on_cpu().krylov(Krylov::Cg)).unwrap_err();
    assert!(error.to_string().contains("CG needs a symmetric matrix"), "{error}");
}

#[test]
fn block_jacobi_is_a_slow_baseline_and_gmres_restarts() {
    for path in [POISSON, CONVECTION] {
        let mut baseline = solver(path, &on_cpu().method(Method::BlockJacobi).restart(7));
        assert_eq!(baseline.summary().levels.len(), 1);
        let (x, report) = solve(&mut baseline);
        assert!(report.converged && report.iterations > 30, "{report}");
        assert!(residual(&triplets(path), &rough(x.len(), 1.0), &x) <= 1e-8);
    }
}

#[test]
fn an_h_star_level_coarsens_within_elements() {
    let mut solver = solver(MODAL, &paper().dim(3).h_star_levels(1).delta(0.01));
    let [fine, within, ..] = &solver.summary().levels[..] else { panic!("{solver}") };
    assert!(within.blocks == fine.blocks && within.rows < fine.rows * 2 / 3, "{solver}");
    let report = solve(&mut solver).1;
    assert!(report.converged && report.iterations <= 10, "{report}");
}

#[test]
fn the_seed_alone_decides_the_result() {
    // Large enough that every loop is divided among the threads.
    let shifted = |copy: u32| {
        triplets(POISSON).into_iter().map(move |(i, j, a)| (i + 4096 * copy, j + 4096 * copy, a))
    };
    let matrix =
        CsrMatrix::from_triplets(5 * 4096, &(0..5).flat_map(shifted).collect::<Vec<_>>()).unwrap();
    let solution = |threads, seed| {
        let config = on_cpu().threads(threads).seed(seed).candidates(12);
        let (x, report) = solve(&mut Solver::new(&matrix, &Elements::uniform(8), &config).unwrap());
        assert!(report.converged);
        x
    };
    let alone = solution(1, 5);
    assert!(alone == solution(2, 5) && alone == solution(7, 5));
    assert!(alone != solution(1, 6));
}

#[test]
fn matrix_free_levels_apply_the_same_cycle_in_less_memory() {
    for path in ALL {
        let config = asa().coarsest_rows(0);
        let mut stored = solver(path, &config);
        let (expected, levels) =
            (precondition(&mut stored, 0.0), stored.summary().levels.len() - 1);
        for count in 1..=levels + 1 {
            let mut free = solver(path, &config.clone().matrix_free_levels(count));
            assert!(distance(&precondition(&mut free, 0.0), &expected) < 1e-11, "{path} {count}");
            assert_eq!(free.summary().matrix_free_levels, count.min(levels));
            assert!(free.summary().memory_bytes < stored.summary().memory_bytes);
        }
    }
}

#[test]
fn a_memory_limit_takes_the_fewest_matrix_free_levels() {
    let (matrix, elements) = load(POISSON);
    let build = |config: Config| Solver::new(&matrix, &elements, &config);
    let bytes = [0, 1, 2]
        .map(|count| build(paper().matrix_free_levels(count)).unwrap().summary().memory_bytes);
    for (limit, count) in [(bytes[0], 0), (bytes[0] - 1, 1), (bytes[1], 1), (bytes[1] - 1, 2)] {
        assert_eq!(build(paper().memory_limit(limit)).unwrap().summary().matrix_free_levels, count);
    }
    for (config, least) in [(paper(), bytes[2]), (paper().matrix_free_levels(0), bytes[0])] {
        let error = build(config.memory_limit(least - 1)).unwrap_err();
        assert!(matches!(error, Error::Memory { needed, .. } if needed == least), "{error}");
    }
}

#[test]
fn the_preconditioner_is_symmetric_and_positive() {
    for sweeps in [1, 2, 3] {
        let mut solver =
            solver(MIXED, &asa().coarsest_rows(0).pre_sweeps(sweeps).post_sweeps(sweeps));
        let (mu, mv) = (precondition(&mut solver, 0.0), precondition(&mut solver, 2.0));
        let (u, v) = (rough(mu.len(), 0.0), rough(mu.len(), 2.0));
        assert!((dot(&u, &mv) / dot(&v, &mu) - 1.0).abs() < 1e-10);
        assert!(dot(&u, &mu) > 0.0);
    }
}

#[test]
fn single_precision_cycles_reach_double_precision_residuals() {
    for path in ALL {
        let double = solve(&mut solver(path, &asa().tol(1e-11))).1;
        let single = solve(&mut solver(path, &asa().tol(1e-11).precision(Precision::F32))).1;
        assert!(single.converged && single.iterations <= double.iterations + 2, "{path}: {single}");
    }
}

#[test]
fn a_solver_serves_many_solves_and_takes_a_guess() {
    let mut solver = solver(CONVECTION, &on_cpu());
    let (mut x, first) = solve(&mut solver);
    assert!(solve(&mut solver).0 == x);

    let mut seen = Vec::new();
    let b = rough(x.len(), 1.0);
    assert_eq!(solver.solve(&b, &mut x).unwrap().iterations, 0);
    x[5] += 1e-4;
    let report =
        solver.solve_observed(&b, &mut x, |progress| seen.push(progress.iteration)).unwrap();
    assert!(report.converged && (1..first.iterations).contains(&report.iterations));
    assert!(seen.into_iter().eq(1..=report.iterations));

    let report = solver.solve(&vec![0.0; x.len()], &mut x).unwrap();
    assert!(report.converged && report.iterations == 0 && x.iter().all(|&entry| entry == 0.0));
}

#[test]
fn scaling_changes_no_iteration_count() {
    let entries = triplets(POISSON);
    let iterations = |matrix_scale: f64, rhs_scale: f64| {
        let scaled: Vec<_> = entries.iter().map(|&(i, j, a)| (i, j, a * matrix_scale)).collect();
        let matrix = CsrMatrix::from_triplets(4096, &scaled).unwrap();
        let b: Vec<f64> = rough(4096, 1.0).iter().map(|b| b * rhs_scale).collect();
        let report = Solver::new(&matrix, &Elements::uniform(8), &on_cpu())
            .unwrap()
            .solve(&b, &mut [0.0; 4096])
            .unwrap();
        assert!(report.converged, "{report}");
        report.iterations
    };
    let plain = iterations(1.0, 1.0);
    for (matrix_scale, rhs_scale) in [(-1.0, 1.0), (1e30, 1e200), (1e-30, 1e-200)] {
        assert!(iterations(matrix_scale, rhs_scale).abs_diff(plain) <= 1);
    }
}

#[test]
fn a_solve_that_fails_says_why_and_tells_the_true_residual() {
    let entries = triplets(POISSON);
    let shifted = |shift: f64| {
        let entries: Vec<_> =
            entries.iter().copied().chain((0..4096).map(|i| (i, i, -shift))).collect();
        (CsrMatrix::from_triplets(4096, &entries).unwrap(), entries)
    };
    let baseline = || on_cpu().method(Method::BlockJacobi);
    for (shift, config, status) in [
        (0.0, on_cpu().max_iter(2), Status::IterationLimit),
        (0.0, on_cpu().max_iter(0), Status::IterationLimit),
        (0.0, on_cpu().tol(1e-20), Status::Stagnated),
        (0.0, on_cpu().tol(1e-20).krylov(Krylov::Gmres), Status::Stagnated),
        (0.0, on_cpu().tol(1e-20).krylov(Krylov::Bicgstab), Status::Stagnated),
        (0.03, baseline().krylov(Krylov::Cg), Status::Breakdown),
        (0.03, baseline().krylov(Krylov::None), Status::Diverged),
    ] {
        let (matrix, entries) = shifted(shift);
        let (x, report) = solve(&mut Solver::new(&matrix, &Elements::uniform(8), &config).unwrap());
        assert_eq!((report.converged, report.status), (false, status), "{config:?}");
        let expected = residual(&entries, &rough(4096, 1.0), &x);
        assert!(
            (report.relative_residual - expected).abs() <= 1e-12 * expected + 1e-15,
            "{report} {expected}"
        );
    }
}

#[test]
fn blocks_and_dimension_are_found_from_the_pattern() {
    for (path, sizes, dim) in [
        (POISSON, (8, 8), Some(3)),
        (MODAL, (27, 27), None),
        (CONVECTION, (6, 6), Some(2)),
        (MIXED, (6, 9), Some(2)),
    ] {
        let solver = Solver::new(&load(path).0, &Elements::detect(), &asa()).unwrap();
        let (summary, finest) = (solver.summary(), &solver.summary().levels[0]);
        assert!(
            summary.blocks_detected && (finest.min_block_size, finest.max_block_size) == sizes,
            "{solver}"
        );
        assert!(dim.is_none() || summary.dim == dim, "{solver}");
    }
}

#[test]
fn a_given_graph_shapes_the_aggregates() {
    let (matrix, elements) = load(POISSON);
    let solution = |elements: Elements| {
        let (x, report) = solve(&mut Solver::new(&matrix, &elements, &asa().dim(3)).unwrap());
        assert!(report.converged);
        x
    };
    let faces = triplets(POISSON)
        .into_iter()
        .map(|(i, j, _)| (i / 8, j / 8))
        .filter(|(a, b)| a < b)
        .collect();
    let from_matrix = solution(elements.clone());
    assert!(solution(elements.clone().graph(faces)) == from_matrix);
    assert!(
        solution(elements.graph((1..512).map(|next| (next - 1, next)).collect())) != from_matrix
    );
}

#[test]
fn unsorted_and_repeated_columns_are_merged() {
    let messy = CsrMatrix::new(vec![0, 3, 4], vec![1, 0, 1, 1], vec![1.0, 2.0, 3.0, 5.0]).unwrap();
    assert_eq!(messy, CsrMatrix::new(vec![0, 2, 3], vec![0, 1, 1], vec![2.0, 4.0, 5.0]).unwrap());
}

#[test]
fn bad_input_is_refused_by_name() {
    for (starts, columns, values, message) in [
        (vec![], vec![], vec![], "no rows"),
        (vec![0, 1], vec![0], vec![], "1 column indices but 0 values"),
        (vec![1, 1], vec![0], vec![1.0], "must run from 0"),
        (vec![0, 9, 1], vec![0], vec![1.0], "row 1 ends before it starts"),
        (vec![0, 1], vec![1], vec![1.0], "entry (0, 1) is outside"),
        (vec![0, 0, 1], vec![1], vec![f64::NAN], "entry (1, 1) of the matrix is NaN"),
    ] {
        assert_refused(CsrMatrix::new(starts, columns, values), message);
    }

    let matrix = load(POISSON).0;
    for (elements, config, message) in [
        (Elements::uniform(0), on_cpu(), "block size is 0"),
        (Elements::uniform(7), on_cpu(), "7 does not divide the 4096 rows"),
        (Elements::with_sizes(vec![8, 0]), on_cpu(), "element 1 has 0 unknowns"),
        (Elements::with_sizes(vec![8, 8]), on_cpu(), "add up to 16"),
        (Elements::uniform(8).graph(vec![(0, 512)]), on_cpu(), "joins elements 0 and 512"),
        (Elements::uniform(8).graph(vec![(0, 1)]), asa(), "element 2 has no neighbour"),
        (Elements::uniform(8), on_cpu().tol(f64::NAN), "tol is NaN"),
        (Elements::uniform(8), on_cpu().dim(4), "dim is 4"),
        (Elements::uniform(8), on_cpu().threads(0), "threads is 0"),
        (Elements::uniform(8), asa().krylov(Krylov::Cg).pre_sweeps(5), "as many post-sweeps"),
    ] {
        assert_refused(Solver::new(&matrix, &elements, &config), message);
    }

    let entries: Vec<_> = triplets(POISSON).into_iter().filter(|entry| entry.0 != 100).collect();
    let singular = CsrMatrix::from_triplets(4096, &entries).unwrap();
    for method in [Method::Auto, Method::Asa, Method::GaussSeidel, Method::BlockJacobi] {
        assert_refused(
            Solver::new(&singular, &Elements::uniform(8), &on_cpu().method(method)),
            "element 12 is singular",
        );
    }

    let tiny = CsrMatrix::from_triplets(1, &[(0, 0, 1e-40)]).unwrap();
    let build = |config| Solver::new(&tiny, &Elements::uniform(1), &config);
    assert_refused(build(on_cpu().precision(Precision::F32)), "too extreme for the precision f32");
    assert_refused(
        build(on_cpu()).unwrap().solve(&[1e300], &mut [0.0]),
        "outside the range of f64",
    );
    assert_refused(
        build(on_cpu()).unwrap().solve(&[1e-200], &mut [1e200]),
        "initial guess overflows",
    );

    let mut solver = solver(POISSON, &on_cpu());
    let (mut b, mut x) = (vec![1.0; 4096], vec![0.0; 4096]);
    assert_refused(solver.solve(&b[1..], &mut x), "right-hand side has 4095 entries");
    assert_refused(solver.precondition(&b, &mut x[1..]), "output has 4095 entries");
    b[7] = f64::INFINITY;
    assert_refused(solver.solve(&b, &mut x), "entry 7 of the right-hand side is inf");
}
