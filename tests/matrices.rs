//! The matrices that people really have: those that must solve, and those that must be explained.

mod common;

use common::*;
use dgmg::{
    Backend, Config, CsrMatrix, Elements, Krylov, Method, Precision, Report, Reuse, Smoother,
    Solver, Status, SweepOrder,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const ROWS: usize = 4 * 24 * 24;

fn plain() -> Triplets {
    squares(24, 0.1, 0.0)
}

fn walled(walls: Walls, flow: f64) -> Triplets {
    Squares { side: 24, variation: 0.1, flow, penalty: 4.0, walls }.entries()
}

/// The report tells the true residual of the `x` that comes with it.
#[track_caller]
fn solved(
    entries: &Triplets,
    elements: Elements,
    config: Config,
    b: &[f64],
) -> (Vec<f64>, Report, Solver) {
    let mut solver = Solver::new(&assembled(entries), &elements, &config).unwrap();
    let mut x = vec![0.0; b.len()];
    let report = solver.solve(b, &mut x).unwrap();
    let actual = residual(entries, b, &x);
    assert!(
        (report.relative_residual - actual).abs() <= 1e-3 * actual + 1e-12,
        "{actual:e}\n{report}"
    );
    (x, report, solver)
}

/// The iterations that it takes to find a rough solution.
#[track_caller]
fn iterations(entries: &Triplets, config: Config) -> usize {
    let b = image(entries, &rough(assembled(entries).rows(), 1.0));
    let (_, report, solver) = solved(entries, Elements::uniform(4), config, &b);
    assert!(report.converged, "{solver}\n{report}");
    report.iterations
}

fn image(entries: &Triplets, x: &[f64]) -> Vec<f64> {
    let mut b = vec![0.0; x.len()];
    multiply(entries, x, &mut b);
    b
}

fn changed(entries: &Triplets, value: impl Fn(usize, usize, f64) -> f64) -> Triplets {
    entries.iter().map(|&(i, j, old)| (i, j, value(i as usize, j as usize, old))).collect()
}

fn side_by_side(parts: &[Triplets]) -> Triplets {
    parts.iter().fold(Vec::new(), |mut all, part| {
        let first = all.iter().map(|entry: &(u32, u32, f64)| entry.0 + 1).max().unwrap_or(0);
        all.extend(part.iter().map(|&(i, j, value)| (first + i, first + j, value)));
        all
    })
}

/// Factors from 1e-6 to 1e6.
fn twelve_orders(length: usize, phase: f64) -> Vec<f64> {
    rough(length, phase).iter().map(|power| 1e6f64.powf(*power)).collect()
}

fn without_mean(mut b: Vec<f64>) -> Vec<f64> {
    let mean = b.iter().sum::<f64>() / b.len() as f64;
    b.iter_mut().for_each(|entry| *entry -= mean);
    b
}

#[test]
fn awkward_matrices_take_about_the_iterations_of_the_plain_one() {
    let (base, noise) = (plain(), rough(1 << 16, 2.0));
    let is_fixed = |i: usize| i < 4 * 24 && i % 4 < 2 || i % 97 == 5;
    let identity = || (0..ROWS as u32).filter(|&i| is_fixed(i as usize)).map(|i| (i, i, 1.0));
    let fixed = |scale: f64, columns: bool| {
        let kept =
            |i, j, value| if is_fixed(i) || columns && is_fixed(j) { 0.0 } else { scale * value };
        changed(&base, kept).into_iter().chain(identity()).collect()
    };
    let dense = |both: bool| {
        let rows = [5, 1000, 2303].into_iter().flat_map(|i| (0..ROWS as u32).map(move |j| (i, j)));
        let entries = rows.map(|(i, j)| (i, j, 1e-4 * noise[(i + j) as usize]));
        let mirrored = entries.clone().filter(|_| both).map(|(i, j, value)| (j, i, value));
        base.iter().copied().chain(entries).chain(mirrored).collect()
    };
    let zeros = (0..ROWS as u32).map(|i| (i, (i + 700) % ROWS as u32, 0.0));
    let cases: [(&str, Triplets); 14] = [
        ("negative", changed(&base, |_, _, value| -value)),
        ("large", changed(&base, |_, _, value| 1e30 * value)),
        ("small", changed(&base, |_, _, value| 1e-30 * value)),
        ("stored zeros", base.iter().copied().chain(zeros).collect()),
        ("one element", squares(1, 0.0, 0.0)),
        ("diagonal", (0..ROWS as u32).map(|i| (i, i, 1.0 + f64::from(i))).collect()),
        (
            "apart",
            side_by_side(&[
                plain(),
                squares(1, 0.0, 0.0),
                squares(9, 0.5, 0.0),
                squares(1, 0.0, 0.0),
            ]),
        ),
        ("identity rows", fixed(1.0, false)),
        ("identity rows and columns", fixed(1.0, true)),
        ("identity rows among large ones", fixed(1e9, false)),
        ("identity rows among small ones", fixed(1e-9, false)),
        (
            "round-off",
            changed(&base, |i, j, value| value * (1.0 + 4e-16 * noise[(7 * i + j) % 65536])),
        ),
        ("dense rows", dense(false)),
        ("dense rows and columns", dense(true)),
    ];
    for config in [on_cpu(), on_cpu().method(Method::Asa)] {
        let expected = iterations(&base, config.clone());
        for (name, entries) in &cases {
            let count = iterations(entries, config.clone());
            // Those ones swamp the right-hand side, so the solve goes on for the other rows.
            let solves = if *name == "identity rows among small ones" { 2 } else { 1 };
            assert!(count <= 2 * solves * expected, "{name}: {count} against {expected}");
        }
    }
    let summary =
        |case: usize| solved(&cases[case].1, Elements::uniform(4), on_cpu(), &[1.0; ROWS]).2;
    assert_eq!(summary(11).summary().krylov, Krylov::Cg);
    assert!(
        summary(13).summary().operator_complexity < 1.5
            && summary(13).to_string().contains("of 3 unknowns")
    );
}

#[test]
fn unknowns_and_equations_may_be_scaled_over_twelve_orders() {
    let scales = twelve_orders(ROWS, 3.0);
    for (flow, most) in [(0.0, 25), (100.0, 25)] {
        let unscaled = squares(24, 0.1, flow);
        for (rows, columns) in [(1, 1), (0, 1), (1, 0)] {
            let entries = changed(&unscaled, |i, j, value| {
                scales[i].powi(rows) * value * scales[j].powi(columns)
            });
            let b: Vec<f64> = scales.iter().map(|scale| scale.powi(rows)).collect();
            let (_, report, solver) = solved(&entries, Elements::uniform(4), on_cpu(), &b);
            assert!(report.converged && report.iterations <= most, "{solver}\n{report}");
        }
    }
}

#[test]
fn unknowns_need_not_be_grouped_by_element() {
    // Component by component.
    let (original, place) = (walled(Walls::Neumann, 0.0), |i: usize| i % 4 * (ROWS / 4) + i / 4);
    let moved = |vector: &[f64]| {
        Vec::from_iter((0..ROWS).map(|i| vector[i % (ROWS / 4) * 4 + i / (ROWS / 4)]))
    };
    let shuffled: Triplets = original
        .iter()
        .map(|&(i, j, value)| (place(i as usize) as u32, place(j as usize) as u32, value))
        .collect();
    let map = || Elements::from_map((0..ROWS as u32).map(|i| i % (ROWS as u32 / 4)).collect());
    let (b, hint) =
        (without_mean(rough(ROWS, 1.0)), Vec::from_iter((0..ROWS).map(|i| (i / 4) as f64)));
    for config in [on_cpu(), on_cpu().method(Method::Asa)] {
        let hinted = |elements: Elements, hint| {
            elements.near_null(vec![hint]).null_space(vec![vec![1.0; ROWS]])
        };
        let (expected, _, mut grouped) =
            solved(&original, hinted(Elements::uniform(4), hint.clone()), config.clone(), &b);
        let (x, _, mut solver) = solved(&shuffled, hinted(map(), moved(&hint)), config, &moved(&b));
        assert!(distance(&x, &moved(&expected)) < 1e-12);

        solver.update(&assembled(&shuffled), Reuse::CoarseSpaces).unwrap();
        let [mut z, mut wanted] = [(); 2].map(|()| vec![0.0; ROWS]);
        solver.precondition(&moved(&b), &mut z).and(grouped.precondition(&b, &mut wanted)).unwrap();
        assert!(distance(&z, &moved(&wanted)) < 1e-12);
        z[1] = f64::NAN;
        assert_refused(solver.solve(&z, &mut wanted), "entry 1 of the right-hand side");
    }
    let build =
        |map: Vec<u32>| Solver::new(&assembled(&original), &Elements::from_map(map), &on_cpu());
    assert_refused(build(vec![0; 5]), "map has 5 entries");
    assert_refused(build((0..ROWS as u32).map(|i| 1 + i / 4).collect()), "count from 0");
}

#[test]
fn consistent_singular_systems_take_about_the_iterations_of_the_dirichlet_problem() {
    let b = without_mean(rough(ROWS, 1.0));
    for (walls, flow) in [(Walls::Neumann, 0.0), (Walls::Periodic, 0.0), (Walls::Periodic, 0.1)] {
        for config in [on_cpu(), on_cpu().method(Method::Asa), on_cpu().precision(Precision::F64)] {
            let expected =
                solved(&squares(24, 0.1, flow), Elements::uniform(4), config.clone(), &b).1;
            for null_space in [vec![], vec![vec![1.0; ROWS]]] {
                let elements = Elements::uniform(4).null_space(null_space.clone());
                let (x, report, solver) =
                    solved(&walled(walls, flow), elements, config.clone(), &b);
                assert!(
                    report.converged && 2 * report.iterations <= 3 * expected.iterations,
                    "{solver}\n{report}"
                );
                assert!(null_space.iter().all(|vector| dot(vector, &x).abs() < 1e-9));
            }
        }
    }
}

#[test]
fn an_inconsistent_right_hand_side_is_named_and_gets_the_least_residual() {
    let balanced = without_mean(rough(ROWS, 1.0));
    for (walls, flow) in [(Walls::Neumann, 0.0), (Walls::Periodic, 0.1)] {
        for (config, excess) in
            [(on_cpu(), 1.0), (on_cpu(), 3e-7), (on_cpu().method(Method::Asa), 1e-3)]
        {
            for null_space in [vec![], vec![vec![1.0; ROWS]]] {
                let (b, elements) = (
                    Vec::from_iter(balanced.iter().map(|entry| entry + excess)),
                    Elements::uniform(4),
                );
                let (_, report, solver) = solved(
                    &walled(walls, flow),
                    elements.null_space(null_space),
                    config.clone(),
                    &b,
                );
                let least = excess * (ROWS as f64 / dot(&b, &b)).sqrt();
                assert!(
                    report.status == Status::Inconsistent && !report.converged,
                    "{solver}\n{report}"
                );
                assert!(
                    (report.relative_residual / least - 1.0).abs() < 0.01,
                    "{least:e}\n{report}"
                );
            }
        }
    }
    // Two bodies that float, beside one that is held; and the constant itself as `b`.
    let floating = || walled(Walls::Neumann, 0.0);
    let three = side_by_side(&[floating(), plain(), floating()]);
    let report = solved(&three, Elements::uniform(4), on_cpu(), &[1.0; 3 * ROWS]).1;
    assert!(
        report.status == Status::Inconsistent
            && (report.relative_residual.powi(2) - 2.0 / 3.0).abs() < 1e-6
    );

    let build = |vector| {
        Solver::new(&assembled(&plain()), &Elements::uniform(4).null_space(vec![vector]), &on_cpu())
    };
    assert_refused(build(vec![1.0; ROWS]), "does not map null vector 0 to zero");
    assert_refused(build(vec![1.0; 3]), "a null vector has 3 entries");
}

#[test]
fn too_small_a_penalty_moves_to_gmres_or_is_explained() {
    let entries =
        Squares { side: 14, variation: 0.0, flow: 0.0, penalty: 0.98, walls: Walls::Dirichlet }
            .entries();
    let b = rough(4 * 14 * 14, 1.0);
    let (_, report, solver) = solved(&entries, Elements::uniform(4), on_cpu(), &b);
    assert!(report.converged && solver.summary().krylov == Krylov::Gmres, "{solver}\n{report}");
    assert!(solver.to_string().contains("indefinite"));
    let named = on_cpu().method(Method::Vertex).krylov(Krylov::Cg);
    let report = solved(&entries, Elements::uniform(4), named, &b).1;
    assert!(
        report.status == Status::Breakdown && report.to_string().contains("too small a penalty")
    );
}

#[test]
fn a_solve_that_fails_returns_its_best_iterate() {
    let shifted: Triplets =
        plain().into_iter().chain((0..ROWS as u32).map(|i| (i, i, -0.02))).collect();
    let baseline = || on_cpu().method(Method::BlockJacobi);
    for (config, status) in [
        (baseline().krylov(Krylov::Cg), Status::Breakdown),
        (
            on_cpu().method(Method::GaussSeidel).krylov(Krylov::None).max_iter(50_000),
            Status::Diverged,
        ),
        (baseline().krylov(Krylov::Bicgstab).max_iter(30), Status::IterationLimit),
    ] {
        let report = solved(&shifted, Elements::uniform(4), config, &rough(ROWS, 1.0)).1;
        let least = report.residual_history.iter().copied().fold(1.0, f64::min);
        assert!(report.status == status && least < 0.5, "{report}");
        assert!(report.relative_residual <= 1.001 * least, "{least}: {report}");
    }
}

/// As in elasticity in pascals, where only the rows that fix a displacement have ones.
#[test]
fn light_identity_rows_reach_the_accuracy_that_round_off_allows() {
    let is_fixed = |i: usize| i < 4 * 24 || i % 19 == 5;
    let mut entries = changed(&plain(), |i, _, value| if is_fixed(i) { 0.0 } else { 1e9 * value });
    entries.extend((0..ROWS as u32).filter(|&i| is_fixed(i as usize)).map(|i| (i, i, 1.0)));
    let mut solver = Solver::new(&assembled(&entries), &Elements::uniform(4), &on_cpu().tol(1e-4));
    let report = solver.as_mut().unwrap().solve(&rough(ROWS, 1.0), &mut [0.0; ROWS]).unwrap();
    assert!(report.converged, "{report}");
}

#[test]
fn a_matrix_that_is_singular_but_for_round_off_is_found_inconsistent() {
    for (blur, phase) in
        [1e-15, 1e-14, 1e-13].into_iter().flat_map(|blur| [(blur, 2.0), (blur, 3.0)])
    {
        let noise = rough(2 * ROWS, phase);
        let blurred = |i: usize, j: usize, value| value * (1.0 + blur * noise[i + j]);
        let entries = changed(&walled(Walls::Neumann, 0.0), blurred);
        let report = solved(&entries, Elements::uniform(4), on_cpu(), &[1.0; ROWS]).1;
        assert_eq!(report.status, Status::Inconsistent, "{blur:e}");
    }
}

#[test]
fn a_block_that_is_singular_but_for_round_off_is_named_or_solved() {
    let mut entries = plain();
    entries.retain(|entry| entry.0 / 4 != 77 || entry.1 / 4 != 77);
    let vectors = [rough(4, 1.0), rough(4, 2.5), rough(8, 0.3)[4..].to_vec()];
    for (i, j) in (0..16).map(|k| (k / 4, k % 4)) {
        entries.push((
            308 + i as u32,
            308 + j as u32,
            vectors.iter().map(|vector| vector[i] * vector[j]).sum(),
        ));
    }
    for method in [Method::Vertex, Method::Asa] {
        assert_refused(
            Solver::new(&assembled(&entries), &Elements::uniform(4), &on_cpu().method(method)),
            "element 77 is singular",
        );
    }
    let report = solved(&entries, Elements::uniform(4), on_cpu(), &[1.0; ROWS]).1;
    assert!(report.converged, "{report}");
    let wide = CsrMatrix::rectangular(2, vec![0, 1], vec![1], vec![1.0]).unwrap();
    assert_refused(
        Solver::new(&wide, &Elements::uniform(1), &on_cpu()),
        "1 x 2, but must be square",
    );
}

fn systems() -> impl Strategy<Value = Triplets> {
    let flows = prop::sample::select(vec![0.0, 0.0, 0.5, 30.0]);
    (8..16usize, 0.0..0.9, flows).prop_map(|(side, variation, flow)| squares(side, variation, flow))
}

fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

fn solution(entries: &Triplets, config: Config, b: &[f64]) -> Vec<f64> {
    let (x, report, solver) =
        solved(entries, Elements::uniform(4), config.coarsest_rows(60).tol(1e-11), b);
    assert!(report.converged, "{solver}\n{report}");
    x
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn permuting_the_elements_permutes_the_solution(entries in systems(), phase in 0.0..6.0) {
        let (b, keys) = (rough(assembled(&entries).rows(), 1.0), rough(256, phase));
        let mut places = Vec::from_iter(0..b.len() as u32 / 4);
        places.sort_by(|&a, &b| keys[a as usize].total_cmp(&keys[b as usize]));
        let place = |i: u32| 4 * places[i as usize / 4] + i % 4;
        let moved = |vector: &[f64]| {
            let mut permuted = vector.to_vec();
            (0..).zip(vector).for_each(|(i, &entry)| permuted[place(i) as usize] = entry);
            permuted
        };
        let shuffled = entries.iter().map(|&(i, j, value)| (place(i), place(j), value)).collect();
        let x = solution(&shuffled, on_cpu(), &moved(&b));
        prop_assert!(distance(&x, &moved(&solution(&entries, on_cpu(), &b))) < 1e-8);
    }

    #[test]
    fn rescaling_rescales_the_solution(entries in systems(), whole in -30..30, orders in 0.0..2.0, phase in 0.0..6.0) {
        let b = rough(assembled(&entries).rows(), 1.0);
        let scales = Vec::from_iter(rough(b.len(), phase).iter().map(|power| 10f64.powf(orders * power)));
        let times = |vector: &[f64], whole: f64| Vec::from_iter(vector.iter().zip(&scales).map(|(a, b)| whole * a * b));
        let scaled = changed(&entries, |i, j, value| 10f64.powi(whole) * scales[i] * value * scales[j]);
        let x = solution(&scaled, on_cpu(), &times(&b, 1.0));
        prop_assert!(distance(&times(&x, 10f64.powi(whole)), &solution(&entries, on_cpu(), &b)) < 1e-6);
    }

    #[test]
    fn the_preconditioner_of_a_symmetric_matrix_is_symmetric(
        side in 8..16usize,
        variation in 0.0..0.9,
        method in prop::sample::select(vec![Method::Auto, Method::Asa, Method::Conforming, Method::Sa, Method::Classical]),
    ) {
        let config = on_cpu().method(method).precision(Precision::F64).coarsest_rows(60);
        let mut solver = Solver::new(&assembled(&squares(side, variation, 0.0)), &Elements::uniform(4), &config).unwrap();
        let [(u, mu), (v, mv)] = [0.0, 2.0].map(|phase| (rough(solver.rows(), phase), precondition(&mut solver, phase)));
        prop_assert!((dot(&u, &mv) - dot(&v, &mu)).abs() < 1e-11 * dot(&u, &mu));
    }
}

proptest! {
    #![proptest_config(seeded(6))]

    #[test]
    #[ignore = "needs a CUDA device: run scripts/test"]
    fn the_backends_agree_on_gpu(entries in systems()) {
        let config = || Config::new().smoother(Smoother::GaussSeidel).sweep_order(SweepOrder::Multicolour);
        let b = rough(assembled(&entries).rows(), 1.0);
        let [x, expected] = [Backend::Cuda, Backend::Cpu].map(|backend| solution(&entries, config().backend(backend), &b));
        prop_assert!(distance(&x, &expected) < 1e-8);
    }
}

#[test]
#[ignore = "needs a CUDA device: run scripts/test"]
fn stand_ins_maps_and_null_spaces_work_on_gpu() {
    let floating =
        Squares { side: 13, variation: 0.1, flow: 0.0, penalty: 4.0, walls: Walls::Neumann }
            .entries();
    let (rows, config) = (4 * 13 * 13, || Config::new().backend(Backend::Cuda));
    let backwards = Elements::from_map((0..rows as u32).rev().map(|i| i / 4).collect());
    let b = Vec::from_iter(rough(rows, 1.0).iter().map(|entry| entry + 0.1));
    assert_eq!(solved(&floating, backwards, config(), &b).1.status, Status::Inconsistent);
    let scales = twelve_orders(rows, 3.0);
    assert!(
        iterations(&changed(&squares(13, 0.1, 0.0), |i, _, value| scales[i] * value), config())
            < 20
    );
}
