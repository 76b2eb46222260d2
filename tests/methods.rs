//! The methods, smoothers and cycles, alone and stacked, on matrices that MFEM and NGSolve assembled.

mod common;

use common::*;
use dgmg::{
    Config, CsrMatrix, Cycle, Elements, Krylov, Method, Precision, Smoother, Solver,
    SweepDirection, SweepOrder,
};

fn deep(method: Method) -> Config {
    on_cpu().method(method).coarsest_rows(40)
}

#[track_caller]
fn iterations(mut solver: Solver) -> usize {
    let report = solve(&mut solver).1;
    assert!(report.converged, "{solver}\n{report}");
    report.iterations
}

fn coarsenings(solver: &Solver) -> Vec<Method> {
    let mut methods: Vec<_> =
        solver.summary().levels.iter().filter_map(|level| level.coarsening).collect();
    methods.dedup();
    methods
}

/// Bilinear interpolation on a square with `side` inner points, from every second one.
fn interpolation(side: u32) -> CsrMatrix {
    let line = |i: u32| {
        let near = (0..side / 2).map(move |k| (k, 1.0 - 0.5 * f64::from(i.abs_diff(2 * k + 1))));
        near.filter(|entry| entry.1 > 0.0)
    };
    let (mut starts, mut columns, mut values) = (vec![0], Vec::new(), Vec::new());
    for point in 0..side * side {
        for ((y, a), (x, b)) in
            line(point / side).flat_map(|y| line(point % side).map(move |x| (y, x)))
        {
            columns.push(y * (side / 2) + x);
            values.push(a * b);
        }
        starts.push(values.len());
    }
    CsrMatrix::rectangular((side / 2).pow(2) as usize, starts, columns, values).unwrap()
}

/// The five-point Laplacian, with row and column `i` scaled by `scale(i)`.
fn laplacian(side: u32, scale: impl Fn(u32) -> f64) -> CsrMatrix {
    let mut entries = Vec::new();
    for a in 0..side * side {
        entries.push((a, a, 4.0 * scale(a) * scale(a)));
        for (b, _) in [(a + 1, (a + 1) % side > 0), (a + side, a + side < side * side)]
            .into_iter()
            .filter(|b| b.1)
        {
            entries.extend([(a, b), (b, a)].map(|(i, j)| (i, j, -scale(a) * scale(b))));
        }
    }
    CsrMatrix::from_triplets((side * side) as usize, &entries).unwrap()
}

#[test]
fn every_smoother_serves_every_method_in_a_symmetric_cycle() {
    for method in [Method::Asa, Method::Conforming, Method::Sa, Method::Classical] {
        for smoother in SMOOTHERS {
            let config = deep(method).smoother(smoother).candidates(8).min_candidate_sweeps(10);
            let mut solver = solver(POISSON, &config);
            let (mu, mv) = (precondition(&mut solver, 0.0), precondition(&mut solver, 2.0));
            let (u, v) = (rough(mu.len(), 0.0), rough(mu.len(), 2.0));
            assert!((dot(&u, &mv) / dot(&v, &mu) - 1.0).abs() < 1e-9, "{solver}");
            assert!(solver.summary().krylov == Krylov::Cg && solver.summary().levels.len() > 2);
            assert!(iterations(solver) <= 25, "{method} {smoother}");
        }
    }
}

#[test]
fn every_smoother_takes_sparse_ragged_and_nonsymmetric_blocks() {
    for path in [MODAL, MIXED, CONVECTION] {
        // Convection in a modal basis is far from diagonally dominant, so a point smoother diverges.
        let converges =
            |&smoother: &Smoother| (path, smoother) != (CONVECTION, Smoother::PointGaussSeidel);
        for smoother in SMOOTHERS.into_iter().filter(converges) {
            for order in [SweepOrder::Natural, SweepOrder::Multicolour] {
                let config = deep(Method::Asa).smoother(smoother).sweep_order(order);
                // Neither suits these matrices: the basis is modal, and the eigenvalues are complex.
                let unsuited =
                    [Smoother::PointGaussSeidel, Smoother::Chebyshev].contains(&smoother);
                let most = if unsuited { 80 } else { 20 };
                assert!(iterations(solver(path, &config)) <= most, "{path} {smoother} {order}");
            }
        }
    }
}

/// With no coarse level, one application is the smoother alone.
#[test]
fn gauss_seidel_is_the_textbook_sweep() {
    let entries = triplets(CONVECTION);
    let b = rough(entries.last().unwrap().0 as usize + 1, 0.0);
    let rows: Vec<_> = entries.chunk_by(|a, b| a.0 == b.0).collect();
    for (direction, backward) in [
        (SweepDirection::Forward, &[false, false][..]),
        (SweepDirection::Backward, &[true, true]),
        (SweepDirection::Alternating, &[false, true]),
        (SweepDirection::Symmetric, &[false, true, false, true]),
    ] {
        let mut x = vec![0.0; b.len()];
        for (&backward, k) in backward.iter().flat_map(|back| (0..b.len()).map(move |k| (back, k)))
        {
            let i = if backward { b.len() - 1 - k } else { k };
            let product: f64 = rows[i].iter().map(|&(_, j, a)| a * x[j as usize]).sum();
            x[i] += (b[i] - product) / rows[i].iter().find(|entry| entry.0 == entry.1).unwrap().2;
        }
        let config = on_cpu()
            .method(Method::Asa)
            .max_levels(1)
            .coarsest_sweeps(1)
            .smoother(Smoother::PointGaussSeidel);
        let config = config.sweep_direction(direction).sweep_order(SweepOrder::Natural);
        assert!(distance(&precondition(&mut solver(CONVECTION, &config), 0.0), &x) < 1e-12);
    }
}

#[test]
fn more_coarse_visits_take_fewer_cycles() {
    let matrix = laplacian(63, |_| 1.0);
    for (pre, smoother) in
        [(1, Smoother::GaussSeidel), (0, Smoother::GaussSeidel), (1, Smoother::Jacobi)]
    {
        let config = deep(Method::Aggregation).over_correction(1.0).krylov(Krylov::None).tol(1e-4);
        let config = config.smoother(smoother).pre_sweeps(pre).post_sweeps(2);
        let [v, f, w] = [Cycle::V, Cycle::F, Cycle::W].map(|cycle| {
            let solver =
                Solver::new(&matrix, &Elements::uniform(1), &config.clone().cycle(cycle)).unwrap();
            (solver.summary().cycle_complexity, iterations(solver))
        });
        assert!(v.0 < f.0 && f.0 < w.0 && v.1 > f.1 && f.1 >= w.1, "{v:?} {f:?} {w:?}");
    }
}

#[test]
fn given_levels_are_used_and_full_multigrid_starts_near_the_solution() {
    let matrix = laplacian(63, |_| 1.0);
    let errors = [None, Some(laplacian(31, |_| 1.0))].map(|operator| {
        let elements = Elements::uniform(1).coarse_level(interpolation(63), operator);
        let elements = elements.coarse_level(interpolation(31), None);
        let solution = |config: Config| {
            let (mut solver, mut x) =
                (Solver::new(&matrix, &elements, &config).unwrap(), vec![0.0; 3969]);
            assert_eq!(coarsenings(&solver), [Method::Hyga, Method::Classical]);
            assert_eq!(
                (solver.summary().levels[1].rows, solver.summary().levels[2].rows),
                (961, 225)
            );
            assert!(solver.solve(&[1.0; 3969], &mut x).unwrap().iterations <= 8);
            x
        };
        let (exact, once) =
            (solution(deep(Method::Hyga)), deep(Method::Hyga).krylov(Krylov::None).max_iter(1));
        let [plain, full] =
            [false, true].map(|on| distance(&solution(once.clone().full_multigrid(on)), &exact));
        assert!(full < 0.1 * plain, "{full} {plain}");
        plain
    });
    assert_ne!(errors[0], errors[1]);
}

#[test]
fn methods_stack() {
    use Method::*;
    for (config, expected) in [
        (deep(Conforming), &[Conforming, Aggregation][..]),
        (deep(Conforming).coarse_method(Asa), &[Conforming, Asa]),
        (deep(Conforming).coarse_method(Sa), &[Conforming, Sa]),
        (deep(Conforming).coarse_method(Hyga), &[Conforming, Classical]),
        (deep(Asa).method_levels(1).coarse_method(Nair), &[Asa, Nair]),
        (deep(Nair).method_levels(2).coarse_method(Sa), &[Nair, Sa]),
    ] {
        let solver = solver(POISSON, &config);
        assert_eq!(coarsenings(&solver), expected);
        assert!(iterations(solver) <= 25, "{expected:?}");
    }
}

#[test]
fn the_continuous_nodes_are_read_off_a_nodal_matrix_of_either_sign() {
    for sign in [1.0, -1.0] {
        let entries: Vec<_> =
            triplets(POISSON).into_iter().map(|(i, j, a)| (i, j, sign * a)).collect();
        let matrix = CsrMatrix::from_triplets(4096, &entries).unwrap();
        let solver =
            Solver::new(&matrix, &Elements::uniform(8), &deep(Method::Conforming)).unwrap();
        let coarse = &solver.summary().levels[1];
        assert!(coarse.rows == 9 * 9 * 9 && coarse.nonzeros <= 25 * 25 * 25, "{solver}");
        assert!(iterations(solver) <= 8);
    }
}

#[test]
fn near_null_vectors_restore_convergence() {
    let scale = |i: u32| if (i * i / 7).is_multiple_of(2) { 2.0 } else { -0.5 };
    let matrix = laplacian(60, scale);
    let constant: Vec<f64> = (0..3600).map(|i| scale(i).recip()).collect();
    let linear = (0..).zip(&constant).map(|(i, entry)| entry * f64::from(i % 60)).collect();
    let count = |vectors: &[Vec<f64>], config: Config| {
        iterations(
            Solver::new(&matrix, &Elements::uniform(1).near_null(vectors.to_vec()), &config)
                .unwrap(),
        )
    };
    let vectors = [constant, linear];
    let [none, one, two] = [0, 1, 2].map(|used| count(&vectors[..used], deep(Method::Sa)));
    assert!(none > 40 && one <= 14 && two <= 14, "{none} {one} {two}");
    let lean = || deep(Method::Asa).candidates(1).max_candidate_sweeps(1).min_candidate_sweeps(1);
    assert!(2 * count(&vectors, lean()) < count(&[], lean()));
}

#[test]
fn nair_solves_convection_in_each_variant() {
    for blocks in [false, true] {
        let config = deep(Method::Nair).coarsen_blocks(blocks);
        let [low, high] =
            [0, 2].map(|k| iterations(solver(CONVECTION, &config.clone().neumann_degree(k))));
        assert!(high < low && high <= 20, "{low} {high}");
        let other = config.cycle(Cycle::F).full_multigrid(true).precision(Precision::F32);
        assert!(iterations(solver(CONVECTION, &other)) <= 20);
    }
}

#[test]
fn no_method_depends_on_the_threads() {
    let matrix = laplacian(300, |_| 1.0);
    for config in [
        deep(Method::Sa).smoother(Smoother::Ilu).sweep_order(SweepOrder::Multicolour),
        deep(Method::Classical),
        deep(Method::Aggregation).smoother(Smoother::Schwarz),
        deep(Method::Nair),
    ] {
        let [alone, several] = [1, 5].map(|threads| {
            let config = config.clone().threads(threads);
            precondition(&mut Solver::new(&matrix, &Elements::uniform(1), &config).unwrap(), 0.0)
        });
        assert!(alone == several, "{config:?}");
    }
}

#[test]
fn a_matrix_that_does_not_coarsen_is_still_solved() {
    let entries: Vec<_> = (0..5000).map(|i| (i, i, f64::from(i + 1))).collect();
    let matrix = CsrMatrix::from_triplets(5000, &entries).unwrap();
    for method in [Method::Sa, Method::Aggregation, Method::Classical, Method::Nair] {
        assert_eq!(
            iterations(Solver::new(&matrix, &Elements::uniform(1), &deep(method)).unwrap()),
            1
        );
    }
}

#[test]
fn a_cycle_that_is_not_symmetric_is_refused_under_cg_and_otherwise_gets_gmres() {
    let (matrix, elements) = load(POISSON);
    for (config, cause) in [
        (deep(Method::Classical).cycle(Cycle::F), "the F-cycle is not symmetric"),
        (deep(Method::Classical).sweep_direction(SweepDirection::Forward), "all sweeps go forward"),
        (deep(Method::Sa).post_sweeps(1), "(1 and 2)"),
        (deep(Method::Conforming).coarse_method(Method::Nair), "nair does not restrict"),
    ] {
        let solver = Solver::new(&matrix, &elements, &config).unwrap();
        assert!(
            solver.summary().krylov == Krylov::Gmres && solver.to_string().contains(cause),
            "{solver}"
        );
        assert_refused(Solver::new(&matrix, &elements, &config.krylov(Krylov::Cg)), cause);
    }
}

#[test]
fn what_does_not_fit_a_method_is_refused_by_name() {
    let (matrix, points) = (laplacian(31, |_| 1.0), || Elements::uniform(1));
    let lopsided = CsrMatrix::from_triplets(225, &[(0, 1, 1.0)]).unwrap();
    let empty = CsrMatrix::rectangular(2, vec![0; 962], vec![], vec![]).unwrap();
    for (elements, config, message) in [
        (points(), deep(Method::Conforming), "shows no continuous space"),
        (
            points().embedding(interpolation(15)),
            deep(Method::Conforming),
            "the embedding is 225 x 49",
        ),
        (points().embedding(empty), deep(Method::Conforming), "column 0 of the embedding is zero"),
        (
            points().coarse_level(interpolation(31), Some(matrix.clone())),
            deep(Method::Hyga),
            "has 225 columns",
        ),
        (
            points().coarse_level(interpolation(31), Some(lopsided)),
            deep(Method::Hyga),
            "is not symmetric",
        ),
        (points().coordinates(vec![vec![0.0; 5]]), deep(Method::Sa), "has 5 entries"),
        (
            points().coordinates(vec![vec![f64::NAN; 961]]),
            deep(Method::Sa),
            "entry 0 of axis 0 is NaN",
        ),
        (points().near_null(vec![vec![1.0; 5]]), deep(Method::Asa), "has 5 entries"),
        (points().near_null(vec![vec![0.0; 961]]), deep(Method::Sa), "vector 0 is zero"),
        (
            points().near_null(vec![vec![1.0; 961]; 2]),
            deep(Method::Sa).sparsify(true),
            "sparsify needs one",
        ),
        (points(), deep(Method::Sa).smoother(Smoother::FJacobi), "sa has none"),
        (points(), deep(Method::Sa).coarse_method(Method::Asa), "give method-levels"),
        (points(), deep(Method::Hyga).coarse_method(Method::Conforming), "for the finest level"),
        (points(), deep(Method::Sa).matrix_free_levels(1), "matrix-free levels need"),
        (points(), deep(Method::Nair).post_sweeps(0), "both 0"),
    ] {
        assert_refused(Solver::new(&matrix, &elements, &config), message);
    }
    assert_refused(Solver::new(&interpolation(31), &points(), &on_cpu()), "must be square");
    for path in [MODAL, MIXED, CONVECTION] {
        let (matrix, elements) = load(path);
        assert_refused(
            Solver::new(&matrix, &elements, &deep(Method::Conforming)),
            "shows no continuous space",
        );
    }
}
