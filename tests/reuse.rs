//! New values on an old setup, and setups in files.

mod common;

use std::fs;

use common::*;
use dgmg::{Config, Elements, Error, Krylov, Method, Precision, Preset, Reuse, Smoother, Solver};

fn of_squares(entries: &Triplets, config: &Config) -> Solver {
    Solver::new(&assembled(entries), &Elements::uniform(4), config).unwrap()
}

fn methods() -> impl Iterator<Item = Config> {
    use Method::*;
    let named = [Auto, Asa, Conforming, Sa, Classical, Aggregation, Nair, GaussSeidel, BlockJacobi];
    let others = [
        on_cpu().preset(Preset::Paper).matrix_free_levels(1),
        on_cpu().method(Vertex).smoother(Smoother::Chebyshev),
        on_cpu().method(Vertex).coarse_method(Asa).precision(Precision::F64),
        on_cpu().method(Vertex).smoother(Smoother::VertexPatches),
        on_cpu().method(Classical).smoother(Smoother::FJacobi),
        on_cpu().method(Nair).coarsen_blocks(true).seed(u64::MAX),
    ];
    let all = named.map(|method| on_cpu().method(method)).into_iter().chain(others);
    all.map(|config| config.coarsest_rows(40).restart(200))
}

#[test]
fn kept_spaces_converge_within_a_fifth_of_a_rebuild() {
    for flow in [0.0, 0.3] {
        let (old, new) = (squares(20, 0.0, flow), squares(20, 0.1, 1.1 * flow));
        for config in methods() {
            let (mut solver, mut fresh) = (of_squares(&old, &config), of_squares(&new, &config));
            let before = precondition(&mut solver, 0.0);
            solver.update(&assembled(&old), Reuse::CoarseSpaces).unwrap();
            assert!(distance(&precondition(&mut solver, 0.0), &before) < 1e-13, "{solver}");

            solver.update(&assembled(&new), Reuse::CoarseSpaces).unwrap();
            let [kept, best] = [&mut solver, &mut fresh].map(|solver| iterations_on(solver, &new));
            assert!(5 * kept <= 6 * best, "{kept} against {best}\n{solver}");
            solver.update(&assembled(&new), Reuse::Nothing).unwrap();
            assert!(solve(&mut solver).0 == solve(&mut fresh).0, "{solver}");
        }
    }
}

#[test]
fn a_kept_preconditioner_stays_the_same_and_solves_the_new_matrix() {
    let (old, new) = (squares(20, 0.0, 0.0), squares(20, 0.1, 0.0));
    for config in [on_cpu(), on_cpu().method(Method::Asa)] {
        let mut solver = of_squares(&old, &config);
        let (before, count) = (precondition(&mut solver, 0.0), iterations_on(&mut solver, &old));
        let held = [(); 3].map(|()| {
            solver.update(&assembled(&new), Reuse::Preconditioner).unwrap();
            solver.summary().memory_bytes
        });
        assert!(held[0] == held[2] && precondition(&mut solver, 0.0) == before);
        assert!(iterations_on(&mut solver, &new) <= count + 3);

        // As in Newton's method, whose first Jacobian is often the only symmetric one.
        let moving = squares(20, 0.1, 0.2);
        solver.update(&assembled(&moving), Reuse::Preconditioner).unwrap();
        iterations_on(&mut solver, &moving);
        assert_eq!(solver.summary().krylov, Krylov::Gmres);
        assert!(solver.to_string().contains("no longer symmetric"));
    }
}

#[test]
fn an_update_that_fails_leaves_the_solver_as_it_was() {
    let old = squares(16, 0.0, 0.0);
    let mut singular = old.clone();
    singular.retain(|entry| entry.0 != 30);
    let mut solver = of_squares(&old, &on_cpu());
    let before = solve(&mut solver).0;
    for reuse in [Reuse::CoarseSpaces, Reuse::Nothing] {
        assert_refused(solver.update(&assembled(&singular), reuse), "element 7 is singular");
    }
    let small = assembled(&squares(3, 0.0, 0.0));
    assert_refused(solver.update(&small, Reuse::Preconditioner), "is 36 x 36, but the solver's is");
    assert!(solve(&mut solver).0 == before);

    let mut tight = of_squares(&old, &on_cpu().memory_limit(solver.summary().memory_bytes));
    let outcome = tight.update(&assembled(&old), Reuse::Preconditioner);
    assert!(matches!(outcome, Err(Error::Memory { .. })) && solve(&mut tight).0 == before);
    tight.update(&assembled(&old), Reuse::CoarseSpaces).unwrap();
}

#[test]
fn a_loaded_setup_is_the_saved_one_and_takes_updates() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("setup");
    for (scale, flow) in [(1.0, 0.0), (1e20, 0.3)] {
        let scaled = |mut entries: Triplets| {
            entries.iter_mut().for_each(|entry| entry.2 *= scale);
            entries
        };
        let (old, new) = (scaled(squares(12, 0.0, flow)), scaled(squares(12, 0.1, flow)));
        for config in methods() {
            let mut saved = of_squares(&old, &config);
            saved.save(&path).unwrap();
            let mut loaded =
                Solver::load(&path, &assembled(&old), &Elements::detect(), &on_cpu()).unwrap();
            assert_eq!(loaded.summary().levels, saved.summary().levels);
            for _ in 0..2 {
                let [found, expected] =
                    [&mut loaded, &mut saved].map(|solver| precondition(solver, 0.0));
                assert!(distance(&found, &expected) < 1e-12, "{loaded}");
                loaded.update(&assembled(&new), Reuse::CoarseSpaces).unwrap();
                saved.update(&assembled(&new), Reuse::CoarseSpaces).unwrap();
            }
        }
    }
}

/// These files were written once, and must open for good.
const VERSION_1: [(&str, &str, Method, usize); 3] = [
    ("tests/data/setup-1/vertex.dgmg", MIXED, Method::Vertex, 25),
    ("tests/data/setup-1/asa.dgmg", MODAL, Method::Asa, 20),
    ("tests/data/setup-1/nair.dgmg", CONVECTION, Method::Nair, 5),
];

#[test]
fn files_of_version_1_open() {
    for (path, system, method, iterations) in VERSION_1 {
        let mut solver =
            Solver::load(path, &load(system).0, &Elements::detect(), &on_cpu()).unwrap();
        assert!(solver.summary().method == method && solver.summary().levels.len() > 2, "{solver}");
        assert!(iterations_on(&mut solver, &triplets(system)) <= iterations + 3, "{path}");
    }
}

#[test]
fn a_file_for_something_else_is_refused() {
    let (path, (matrix, elements)) = (VERSION_1[0].0, load(MIXED));
    let open = |matrix, elements, config| Solver::load(path, matrix, elements, &config);
    let (mut entries, points) = (triplets(MIXED), Elements::uniform(1));
    entries[9].2 = entries[9].2.next_up();
    let (other, larger) = (assembled(&entries), load(POISSON));
    assert_refused(open(&other, &elements, on_cpu()), "saved for another matrix");
    assert_refused(open(&larger.0, &larger.1, on_cpu()), "rows, and this one has 4096");
    assert_refused(open(&matrix, &points, on_cpu()), "other block sizes");
    assert_refused(open(&matrix, &elements, on_cpu().method(Method::Asa)), "vertex, and not asa");
    assert_refused(open(&matrix, &elements, on_cpu().smoother(Smoother::Ilu)), "takes no other");
    assert_refused(Solver::load(MIXED, &matrix, &elements, &on_cpu()), "not a saved setup");
}

#[test]
fn a_header_cannot_set_the_tolerance() {
    let folder = tempfile::tempdir().unwrap();
    let (path, matrix) = (folder.path().join("setup"), assembled(&squares(8, 0.0, 0.2)));
    let config = on_cpu().method(Method::Asa).coarsest_rows(20).seed(123_456);
    Solver::new(&matrix, &Elements::uniform(4), &config).unwrap().save(&path).unwrap();
    let mut bytes = fs::read(&path).unwrap();
    let at = bytes.windows(13).position(|text| text == b"seed = 123456").unwrap();
    bytes[at..at + 13].copy_from_slice(b"tol = 0.50000");
    let body = &bytes[..bytes.len() - 16];
    fs::write(&path, [body, &xxhash_rust::xxh3::xxh3_128(body).to_le_bytes()].concat()).unwrap();
    let mut solver = Solver::load(&path, &matrix, &Elements::detect(), &on_cpu()).unwrap();
    assert!(solve(&mut solver).1.relative_residual <= 1e-8);
}

#[test]
fn damage_is_refused_and_even_under_a_right_checksum_is_no_panic() {
    let folder = tempfile::tempdir().unwrap();
    let (path, matrix) = (folder.path().join("setup"), assembled(&squares(4, 0.1, 0.2)));
    let open = |bytes: &[u8]| {
        fs::write(&path, bytes).unwrap();
        Solver::load(&path, &matrix, &Elements::detect(), &on_cpu().threads(1).max_iter(2))
    };
    let sealed = |bytes: &[u8]| {
        let body = &bytes[..bytes.len() - 16];
        [body, &xxhash_rust::xxh3::xxh3_128(body).to_le_bytes()].concat()
    };
    for method in [Method::Vertex, Method::Asa, Method::Classical, Method::Nair] {
        let config = on_cpu().method(method).coarsest_rows(20).max_levels(3);
        Solver::new(&matrix, &Elements::uniform(4), &config).unwrap().save(&path).unwrap();
        let whole = fs::read(&path).unwrap();
        for at in (8..whole.len()).step_by((whole.len() / 1000) | 1) {
            let mut bytes = whole.clone();
            bytes[at] ^= 1 << (at % 3);
            assert_refused(open(&bytes), "damaged");
            assert_refused(open(&whole[..at]), "damaged or cut short");
            if let Ok(mut solver) = open(&sealed(&bytes)) {
                let _ = solver.solve(&[1.0; 64], &mut [0.0; 64]);
                let _ = solver.update(&matrix, Reuse::CoarseSpaces);
            }
        }
        let mut later = whole;
        later[8] = 3;
        assert_refused(open(&sealed(&later)), "version 3, which needs a later dgmg");
    }
}

#[test]
#[cfg(feature = "cli")]
fn the_command_saves_and_loads() {
    let folder = tempfile::tempdir().unwrap();
    let run = |line: String| dgmg(&format!("{line} --backend cpu --json"), folder.path(), &[]);
    for system in [format!("solve {POISSON}"), "model poisson --shape tri".into()] {
        let saved = run(format!("{system} --preset paper --save-setup @/setup")).json(0);
        let loaded = run(format!("{system} --load-setup @/setup")).json(0);
        assert!(["residual_history", "levels"].iter().all(|&key| saved[key] == loaded[key]));
    }
    run(format!("solve {MODAL} --load-setup @/setup")).assert_failed(2, "setup was saved for a");
    run(format!("solve {MODAL} --save-setup @/no/setup")).assert_failed(2, "cannot be written");
}

#[test]
#[ignore = "needs a CUDA device: run scripts/test"]
fn setups_pass_between_the_backends_and_take_updates_on_gpu() {
    let folder = tempfile::tempdir().unwrap();
    let (path, on_gpu) = (folder.path().join("setup"), Config::new().backend(dgmg::Backend::Cuda));
    let (old, new) = (squares(14, 0.0, 0.0), squares(14, 0.1, 0.0));
    for method in [Method::Auto, Method::Asa] {
        let mut solvers =
            [on_cpu(), on_gpu.clone()].map(|config| of_squares(&old, &config.method(method)));
        for (from, to, config) in [(0, 1, &on_gpu), (1, 0, &on_cpu())] {
            solvers[from].save(&path).unwrap();
            let mut loaded =
                Solver::load(&path, &assembled(&old), &Elements::detect(), config).unwrap();
            // The order of the elements comes from one backend, and their colours from the other.
            let count = solvers.iter_mut().map(|own| iterations_on(own, &old)).max().unwrap();
            assert!(iterations_on(&mut loaded, &old) <= count + 1);
            for reuse in [Reuse::Preconditioner, Reuse::CoarseSpaces, Reuse::Nothing] {
                loaded.update(&assembled(&new), reuse).unwrap();
                assert_eq!(loaded.summary().backend, solvers[to].summary().backend);
                assert!(iterations_on(&mut loaded, &new) <= count + 3);
            }
        }
    }
}
