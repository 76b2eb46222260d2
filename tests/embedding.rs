//! What a program around the solver needs: its own arrays and operators, options, and threads.

mod common;

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use common::*;
use dgmg::{
    Backend, Config, CsrMatrix, Elements, Error, Krylov, Layout, Method, Operator, Reuse, Smoother,
    SolveOptions, Solver, Status,
};

/// The operator, and the number of its calls. It must stay on this thread.
fn operator(entries: &Triplets) -> (Operator, Arc<AtomicUsize>) {
    let (rows, entries, calls) = (assembled(entries).rows(), entries.clone(), Arc::default());
    let (home, count): (_, Arc<AtomicUsize>) = (thread::current().id(), Arc::clone(&calls));
    let product = move |x: &[f64], y: &mut [f64]| {
        assert_eq!(thread::current().id(), home);
        count.fetch_add(1, Relaxed);
        multiply(&entries, x, y);
        Ok(())
    };
    (Operator::on_host(rows, product), calls)
}

fn diagonal_blocks(entries: &Triplets, size: usize) -> Vec<f64> {
    let mut values = vec![0.0; assembled(entries).rows() * size];
    for &(i, j, value) in
        entries.iter().filter(|entry| entry.0 / size as u32 == entry.1 / size as u32)
    {
        values[i as usize * size + j as usize % size] += value;
    }
    values
}

#[test]
fn an_operator_converges_as_asa_on_its_matrix() {
    for (path, size) in [(POISSON, 8), (MODAL, 27), (CONVECTION, 6), (CONVECTION, 1)] {
        let (entries, elements) = (triplets(path), Elements::uniform(size));
        let mut stored =
            Solver::new(&load(path).0, &elements, &on_cpu().method(Method::Asa)).unwrap();
        let (expected, (plain, calls)) = (iterations_on(&mut stored, &entries), operator(&entries));
        let with_diagonal = plain.clone().diagonal_blocks(diagonal_blocks(&entries, size));
        let products = [plain, with_diagonal].map(|operator| {
            let config = Config::new().threads(2);
            let mut solver =
                Solver::from_operator(&operator, &coupled(&entries, size as u32), &config).unwrap();
            let products = calls.load(Relaxed);
            assert!(iterations_on(&mut solver, &entries).abs_diff(expected) <= 2, "{path}");
            assert!(solver.summary().memory_bytes < stored.summary().memory_bytes);
            assert!(calls.swap(0, Relaxed) > products + expected);
            println!("{path}, {size}: {products} products; {expected} iterations");
            products
        });
        assert!(
            size == 1 || products[1] <= products[0] && products[0] <= 16 * size,
            "{products:?}"
        );
    }
}

#[test]
fn an_operator_takes_mixed_elements_other_methods_and_updates() {
    let (entries, sizes) = (triplets(MIXED), dgmg::io::read_block_sizes(MIXED_BLOCKS).unwrap());
    let owners: Vec<u32> =
        (0..).zip(&sizes).flat_map(|(element, &size)| vec![element; size]).collect();
    let pairs =
        entries.iter().map(|entry| (owners[entry.0 as usize], owners[entry.1 as usize])).collect();
    let elements = Elements::with_sizes(sizes).graph(pairs);
    for config in [
        Config::new().matrix_free_levels(1).coarsest_rows(20),
        Config::new().method(Method::Vertex).smoother(Smoother::Chebyshev).coarsest_rows(20),
        Config::new().method(Method::BlockJacobi).krylov(Krylov::Bicgstab),
    ] {
        let mut solver = Solver::from_operator(&operator(&entries).0, &elements, &config).unwrap();
        iterations_on(&mut solver, &entries);
    }

    let (old, new) = (squares(16, 0.0, 0.0), squares(16, 0.1, 0.0));
    for reuse in [Reuse::Preconditioner, Reuse::CoarseSpaces, Reuse::Nothing] {
        let ((first, old_calls), (second, calls)) = (operator(&old), operator(&new));
        let mut solver = Solver::from_operator(&first, &coupled(&old, 4), &Config::new()).unwrap();
        let count = iterations_on(&mut solver, &old);
        old_calls.store(0, Relaxed);
        solver.update_operator(&second, reuse).unwrap();
        assert_eq!(calls.load(Relaxed) == 0, reuse == Reuse::Preconditioner);
        assert!(iterations_on(&mut solver, &new) <= count + 3 && old_calls.load(Relaxed) == 0);
        assert_refused(solver.update(&assembled(&new), reuse), "built on an operator");
    }
}

#[test]
fn an_operator_that_does_not_fit_is_refused() {
    let entries = squares(6, 0.1, 0.5);
    let (valid, elements) = (operator(&entries).0, coupled(&entries, 4));
    let build = |operator: &Operator, elements: &Elements, config| {
        Solver::from_operator(operator, elements, &config)
    };
    let mut fewer = entries.clone();
    fewer.retain(|entry| entry.0 / 4 + entry.1 / 4 != 17 || entry.0.abs_diff(entry.1) > 8);
    assert_refused(
        build(&valid, &coupled(&fewer, 4), on_cpu()),
        "does not fit its graph at element",
    );
    assert_refused(build(&valid, &Elements::uniform(4), on_cpu()), "needs the graph");
    assert_refused(build(&valid, &Elements::detect(), on_cpu()), "cannot be detected");
    for (blocks, message) in
        [(vec![1.0; 576], "blocks must be its own"), (vec![1.0], "must have 576")]
    {
        assert_refused(build(&valid.clone().diagonal_blocks(blocks), &elements, on_cpu()), message);
    }
    for (config, message) in [
        (on_cpu().backend(Backend::Cuda), "takes host arrays"),
        (on_cpu().smoother(Smoother::Ilu), "needs a stored matrix"),
        (on_cpu().matrix_free_levels(1).coarsest_rows(9), "must be symmetric"),
    ] {
        assert_refused(build(&valid, &elements, config), message);
    }
    let idle = Operator::on_host(144, |_, _| Ok(()));
    assert_refused(build(&idle, &elements, on_cpu()), "must set every row");
    let failing = Operator::on_host(144, |_, _| Err(Error::Callback("no ink".into())));
    assert!(
        matches!(build(&failing, &elements, on_cpu()), Err(Error::Callback(text)) if text == "no ink")
    );
}

#[test]
fn every_layout_of_arrays_gives_the_same_matrix() {
    let dense = [(0u32, 0u32, 1.0), (0, 1, 2.0), (1, 0, 3.0), (1, 1, 4.0)];
    let placed =
        |row, column, add: f64| dense.map(|(i, j, value)| (row + i, column + j, value + add));
    let expected = assembled(&[placed(0, 0, 0.0), placed(0, 2, 4.0), placed(2, 2, 8.0)].concat());
    let by_rows = [5.0, 6.0, 7.0, 8.0, 1.0, 2.0, 3.0, 4.0, 9.0, 10.0, 11.0, 12.0];
    let by_columns = [5.0, 7.0, 6.0, 8.0, 1.0, 3.0, 2.0, 4.0, 9.0, 11.0, 10.0, 12.0];
    let scalar = [1.0, 2.0, 5.0, 6.0, 3.0, 4.0, 7.0, 8.0, 9.0, 10.0, 11.0, 12.0];
    let (blocks, columns) = (Layout::block_csr(2), [1u64, 2, 3, 4, 1, 2, 3, 4, 3, 4, 3, 4]);
    for found in [
        CsrMatrix::from_arrays(blocks, &[0, 2, 3], &[1, 0, 1], &by_rows),
        CsrMatrix::from_arrays(
            blocks.one_based().column_major(),
            &[1i64, 3, 4],
            &[2u32, 1, 2],
            &by_columns,
        ),
        CsrMatrix::from_arrays(
            Layout::csr().one_based(),
            &[1usize, 5, 9, 11, 13],
            &columns,
            &scalar,
        ),
    ] {
        assert_eq!(found.unwrap(), expected);
    }
    for (layout, starts, columns, message) in [
        (blocks, [1i64, 3, 4], [2i64, 1, 2], "must run from 0 to 3"),
        (blocks, [0, -1, 3], [1, 0, 1], "ends before it starts"),
        (blocks, [0, 2, 3], [1, 0, 1 << 32], "index 2, in row 1, is 4294967296"),
        (blocks.one_based(), [1, 3, 4], [1, 0, 1], "is 0, but must be from 1 to 2"),
        (Layout::block_csr(3), [0, 2, 3], [1, 0, 1], "need 27 values"),
        (Layout::block_csr(0), [0, 2, 3], [1, 0, 1], "block size is 0"),
    ] {
        assert_refused(CsrMatrix::from_arrays(layout, &starts, &columns, &by_rows), message);
    }
}

#[test]
#[cfg(all(feature = "faer", feature = "sprs"))]
fn the_matrices_of_faer_and_sprs_convert() {
    use faer::sparse::{SparseColMat, SparseRowMat, Triplet};

    let (entries, expected) = (triplets(CONVECTION), load(CONVECTION).0);
    let (rows, mut triplet_matrix) =
        (expected.rows(), sprs::TriMatI::<f64, u32>::new((expected.rows(), expected.rows())));
    entries
        .iter()
        .for_each(|&(i, j, value)| triplet_matrix.add_triplet(i as usize, j as usize, value));
    let all: Vec<_> = entries.iter().map(|&(i, j, value)| Triplet::new(i, j, value)).collect();
    for found in [
        CsrMatrix::try_from(&triplet_matrix.to_csr::<usize>()),
        CsrMatrix::try_from(&triplet_matrix.to_csc::<i32>().view()),
        CsrMatrix::try_from(&SparseRowMat::try_new_from_triplets(rows, rows, &all).unwrap()),
        CsrMatrix::try_from(&SparseColMat::try_new_from_triplets(rows, rows, &all).unwrap()),
    ] {
        assert!(found.unwrap() == expected);
    }
    let part = CsrMatrix::try_from(&triplet_matrix.to_csr::<usize>().slice_outer(5..9)).unwrap();
    assert_eq!((part.rows(), part.width()), (4, rows));
}

#[test]
fn several_right_hand_sides_give_what_each_gives_alone() {
    let (mut solver, rows) = (solver(POISSON, &on_cpu()), 4096);
    let mut b = [rough(rows, 1.0), vec![0.0; rows], vec![1e200; rows]].concat();
    let mut x = vec![f64::NAN; b.len()];
    let reports = solver.solve_with(&b, &mut x, SolveOptions::new().zero_guess()).unwrap();
    for ((b, x), report) in b.chunks(rows).zip(x.chunks(rows)).zip(&reports) {
        let mut alone = vec![0.0; rows];
        assert_eq!(solver.solve(b, &mut alone).unwrap().iterations, report.iterations);
        assert!(reports.len() == 3 && report.converged && alone == x);
    }
    let again = solver.solve_with(&b, &mut x, SolveOptions::new()).unwrap();
    assert!(again.iter().all(|report| report.converged && report.iterations == 0));
    assert_refused(solver.solve_with(&b[1..], &mut x, SolveOptions::new()), "12287 entries");
    b[rows + 5] = f64::NAN;
    assert_refused(solver.solve_with(&b, &mut x, SolveOptions::new()), "side 1: entry 5 of the");
}

#[test]
fn the_looser_tolerance_ends_a_solve() {
    let (mut solver, b) = (solver(POISSON, &on_cpu().abs_tol(64.0)), vec![1e6; 4096]);
    let mut solve = |options: SolveOptions| solver.solve_with(&b, &mut [0.0; 4096], options);
    // ‖b‖ is 64e6.
    for (options, tol) in [
        (SolveOptions::new(), 1e-6),
        (SolveOptions::new().tol(1e-2), 1e-2),
        (SolveOptions::new().tol(0.0).abs_tol(6400.0), 1e-4),
        (SolveOptions::new().abs_tol(0.0), 1e-8),
    ] {
        let report = solve(options).unwrap().remove(0);
        let before = report.residual_history[report.iterations - 1];
        assert!(report.converged && report.relative_residual <= tol && before > tol, "{report}");
    }
    assert_eq!(solve(SolveOptions::new().max_iter(1)).unwrap()[0].status, Status::IterationLimit);
    assert_refused(solve(SolveOptions::new().abs_tol(-1.0)), "abs-tol is -1");
    assert_refused(solve(SolveOptions::new().abs_tol(0.0).tol(0.0)), "tol is 0");
}

#[test]
fn a_callback_on_the_calling_thread_stops_every_method_at_its_iterate() {
    let (b, home) = (rough(4096, 1.0), thread::current().id());
    for krylov in [Krylov::Cg, Krylov::Gmres, Krylov::Bicgstab, Krylov::None] {
        let (mut solver, mut x) =
            (solver(POISSON, &on_cpu().krylov(krylov).threads(2)), [0.0; 4096]);
        let options = SolveOptions::new().callback(|progress| {
            assert_eq!(thread::current().id(), home);
            if progress.iteration == 2 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        let report = solver.solve_with(&b, &mut x, options).unwrap().remove(0);
        assert!(!report.converged && (report.status, report.iterations) == (Status::Stopped, 2));
        let actual = residual(&triplets(POISSON), &b, &x);
        assert!(actual < 0.5 && (report.relative_residual / actual - 1.0).abs() < 1e-9, "{krylov}");
    }
}

#[test]
fn setups_and_solves_that_would_never_end_can_be_interrupted() {
    let (wanted, home) = (Arc::new(AtomicBool::new(true)), thread::current().id());
    let flag = wanted.clone();
    let config = on_cpu().interrupt(move || thread::current().id() == home && flag.load(Relaxed));
    let (matrix, elements) = load(POISSON);
    let endless = config.clone().min_candidate_sweeps(1_000_000);
    assert!(matches!(Solver::new(&matrix, &elements, &endless), Err(Error::Interrupted)));

    wanted.store(false, Relaxed);
    let config =
        config.krylov(Krylov::None).method(Method::Vertex).tol(1e-300).max_iter(usize::MAX);
    let (mut solver, b) = (Solver::new(&matrix, &elements, &config).unwrap(), rough(4096, 1.0));
    wanted.store(true, Relaxed);
    assert!(matches!(solver.solve(&b, &mut [0.0; 4096]), Err(Error::Interrupted)));
    wanted.store(false, Relaxed);
    assert!(
        solver.solve_with(&b, &mut [0.0; 4096], SolveOptions::new().tol(1e-3)).unwrap()[0]
            .converged
    );
}

#[test]
fn parameters_are_set_by_name() {
    let words = [
        ("max_iter", "7"),
        ("tol", ".5"),
        ("method", "asa"),
        ("memory-limit", "2 kB"),
        ("sparsify", "true"),
    ];
    let parsed = words
        .iter()
        .try_fold(Config::new().max_iter(1), |config, (key, value)| config.set(key, value));
    let expected = Config::new().max_iter(7).tol(0.5).method(Method::Asa).memory_limit(2000);
    assert_eq!(parsed.unwrap(), expected.sparsify(true));
    assert_refused(Config::new().set("tolerance", "1"), "unknown field `tolerance`");
    assert_refused(Config::new().set("max-iter", "many"), "max-iter = many");
}

fn solve_at_once(backend: Backend) {
    let run = |path| solve(&mut solver(path, &Config::new().backend(backend))).0;
    let paths = [MIXED, CONVECTION, MODAL, MIXED];
    let together = thread::scope(|scope| {
        paths.map(|path| scope.spawn(move || run(path))).map(|thread| thread.join().unwrap())
    });
    assert!(together == paths.map(run));
}

#[test]
fn separate_solvers_work_at_once() {
    solve_at_once(Backend::Cpu);
}

#[test]
#[ignore = "needs a CUDA device: run scripts/test"]
fn separate_solvers_work_at_once_on_gpu() {
    solve_at_once(Backend::Cuda);
}
