//! Matrices that are on the device already, and their updates.

use dgmg::{DeviceMatrix, Smoother};

use super::*;

/// The arrays of `entries` with blocks of this size, with the blocks of each row in descending order.
fn arrays(entries: &Triplets, size: u32) -> (Vec<i32>, Vec<i64>, Vec<f64>) {
    let mut blocks = std::collections::BTreeMap::<_, Vec<f64>>::new();
    for &(row, column, value) in entries {
        let place = (row / size, -i64::from(column / size));
        let block = blocks.entry(place).or_insert_with(|| vec![0.0; (size * size) as usize]);
        block[(row % size * size + column % size) as usize] += value;
    }
    let rows = blocks.keys().last().unwrap().0 + 1;
    let owners = Vec::from_iter(blocks.keys().map(|place| place.0));
    let starts = (0..=rows).map(|row| owners.partition_point(|&of| of < row) as i32).collect();
    (
        starts,
        blocks.keys().map(|place| -place.1).collect(),
        blocks.into_values().flatten().collect(),
    )
}

fn scaled(entries: &Triplets, factor: f64) -> Triplets {
    entries.iter().map(|&(row, column, value)| (row, column, factor * value)).collect()
}

impl Program {
    fn matrix_of(
        &self,
        size: usize,
        (starts, columns, values): &(Vec<i32>, Vec<i64>, Vec<f64>),
    ) -> dgmg::Result<DeviceMatrix> {
        let (starts, columns) = (self.upload(starts, 0), self.upload(columns, 1));
        let (layout, values) = (Layout::block_csr(size), self.upload(values, 0));
        DeviceMatrix::from_arrays(layout, starts, columns, values, &on_gpu())
    }

    fn matrix(&self, entries: &Triplets, size: u32) -> DeviceMatrix {
        self.matrix_of(size as usize, &arrays(entries, size)).unwrap()
    }
}

fn ran_on_host(solver: &Solver) -> bool {
    solver.summary().notes.iter().any(|note| note.contains("the setup ran on the host"))
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn an_update_gives_the_cycle_that_the_host_makes_of_the_same_values() {
    let (program, elements) = (Program::start(), Elements::uniform(4));
    // Only Jacobi needs a spectral radius here, whose estimates start from other vectors.
    for (flow, smoother, size, coarsest, tolerance) in [
        (0.0, Smoother::Jacobi, 1, 20, 0.02),
        (0.0, Smoother::GaussSeidel, 4, 20, 1e-9),
        (0.0, Smoother::VertexPatches, 2, 60, 1e-9),
        (20.0, Smoother::Ilu, 4, 60, 1e-9),
    ] {
        let config = on_gpu().method(Method::Vertex).smoother(smoother).coarsest_rows(coarsest);
        let config = config.precision(dgmg::Precision::F64).sweep_order(dgmg::SweepOrder::Natural);
        let [old, new] = [0.1, 0.3].map(|variation| squares(6, variation, flow));
        let mut found =
            Solver::from_device(&program.matrix(&old, size), &elements, &config).unwrap();
        let stale = precondition(&mut found, 1.0);
        found.update_from_device(&program.matrix(&new, size), Reuse::CoarseSpaces).unwrap();
        let mut expected =
            Solver::new(&assembled(&old), &elements, &config.backend(Backend::Cpu)).unwrap();
        assert!(distance(&stale, &precondition(&mut expected, 1.0)) < 1e-9, "{smoother}");
        expected.update(&assembled(&new), Reuse::CoarseSpaces).unwrap();
        let [a, b] = [&mut found, &mut expected].map(|solver| precondition(solver, 1.0));
        let [apart, change] = [distance(&a, &b), distance(&stale, &b)];
        assert!(apart < tolerance && change > 0.025, "{smoother}: {apart} {change}");
        assert!(!ran_on_host(&found));
    }
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn an_update_survives_a_singular_block_and_follows_a_new_pattern_or_symmetry() {
    let (program, entries) = (Program::start(), squares(5, 0.1, 0.0));
    let (elements, config) =
        (Elements::uniform(4), on_gpu().method(Method::Vertex).coarsest_rows(20));
    let mut solver = Solver::from_device(&program.matrix(&entries, 4), &elements, &config).unwrap();
    let before = precondition(&mut solver, 1.0);
    let flat = |&(row, column, value)| {
        (row, column, if row / 4 == 7 && column / 4 == 7 { 1.0 } else { value })
    };
    let singular = program.matrix(&entries.iter().map(flat).collect(), 4);
    assert_refused(solver.update_from_device(&singular, Reuse::CoarseSpaces), "element 7");
    assert!(precondition(&mut solver, 1.0) == before);

    let wider = [&entries[..], &[(0, 99, -1e-3), (99, 0, -1e-3)]].concat();
    for new in [wider, squares(5, 0.1, 5.0), scaled(&entries, 1e30)] {
        solver.update_from_device(&program.matrix(&new, 1), Reuse::CoarseSpaces).unwrap();
        assert!(iterations_on(&mut solver, &new) < 30);
    }
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn a_setup_that_needs_the_host_or_more_room_says_so_and_solves() {
    let (program, entries, elements) =
        (Program::start(), squares(12, 0.1, 0.0), Elements::uniform(4));
    let (matrix, config) = (program.matrix(&entries, 4), on_gpu().coarsest_rows(40));
    let whole = Solver::from_device(&matrix, &elements, &config).unwrap();
    let within =
        |percent| config.clone().memory_limit(whole.summary().memory_bytes * percent / 100);
    let mut solvers =
        (70..100).rev().map(|percent| Solver::from_device(&matrix, &elements, &within(percent)));
    let mut solver =
        solvers.find(|solver| solver.as_ref().is_ok_and(ran_on_host)).unwrap().unwrap();
    assert!(!ran_on_host(&whole) && solver.to_string().contains("do not fit"), "{solver}");
    assert!(iterations_on(&mut solver, &entries) < 30);

    let uneven = entries
        .iter()
        .map(|&(row, column, value)| (row, column, if row % 7 == 0 { 1e4 * value } else { value }))
        .collect();
    let mut solver = Solver::from_device(&program.matrix(&uneven, 1), &elements, &config).unwrap();
    assert!(ran_on_host(&solver) && solve(&mut solver).1.converged, "{solver}");
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn a_setup_on_the_device_is_saved_and_opens_on_the_cpu() {
    let (program, entries, elements) =
        (Program::start(), squares(6, 0.1, 0.0), Elements::uniform(4));
    let (matrix, config) =
        (program.matrix(&entries, 4), on_gpu().method(Method::Vertex).coarsest_rows(20));
    let (mut solver, folder) =
        (Solver::from_device(&matrix, &elements, &config).unwrap(), tempfile::tempdir().unwrap());
    let path = folder.path().join("setup");
    solver.save(&path).unwrap();
    let mut loaded =
        Solver::load(&path, &matrix.download().unwrap(), &elements, &config.backend(Backend::Cpu))
            .unwrap();
    assert!(
        iterations_on(&mut loaded, &entries).abs_diff(iterations_on(&mut solver, &entries)) <= 2
    );
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn bad_arrays_on_the_device_get_the_words_of_those_on_the_host() {
    let (program, good) = (Program::start(), arrays(&squares(3, 0.1, 0.0), 4));
    let on_host = |(starts, columns, values): &(Vec<i32>, Vec<i64>, Vec<f64>)| {
        CsrMatrix::from_arrays(Layout::block_csr(4), starts, columns, values)
    };
    for fault in 0..8 {
        let mut bad = good.clone();
        match fault {
            0 => bad.0[3] = -1,
            1 => bad.0.swap(2, 3),
            2 => bad.0[9] += 1,
            3 => bad.0[0] = 1,
            4 => bad.1[5] = 9,
            5 => bad.1[5] = -(1 << 32),
            6 => bad.2[77] = f64::NAN,
            _ => drop(bad.2.pop()),
        }
        assert_refused(program.matrix_of(4, &bad), &on_host(&bad).unwrap_err().to_string());
    }
    // Repeated columns are added up.
    let mut repeated = good.clone();
    repeated.1[1] = repeated.1[0];
    for given in [good, repeated] {
        assert!(
            program.matrix_of(4, &given).unwrap().download().unwrap() == on_host(&given).unwrap()
        );
    }
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn a_device_that_turns_out_to_be_full_leaves_the_setup_to_the_host() {
    let (program, entries) = (Program::start(), squares(6, 0.1, 0.0));
    program.fail(c"cuMemAlloc", 20);
    let config = on_gpu().coarsest_rows(20);
    let mut solver = Solver::new(&assembled(&entries), &Elements::uniform(4), &config).unwrap();
    assert!(ran_on_host(&solver) && iterations_on(&mut solver, &entries) < 30, "{solver}");
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn the_symmetry_follows_updates_of_both_kinds() {
    let (program, config) = (Program::start(), on_gpu().method(Method::Vertex).coarsest_rows(20));
    let [calm, flowing] = [0.0, 5.0].map(|flow| program.matrix(&squares(5, 0.1, flow), 4));
    let mut solver = Solver::from_device(&flowing, &Elements::uniform(4), &config).unwrap();
    solver.update_from_device(&calm, Reuse::Preconditioner).unwrap();
    assert!(solver.summary().symmetric);
    solver.update_from_device(&flowing, Reuse::CoarseSpaces).unwrap();
    assert!(!solver.summary().symmetric);
}

#[test]
#[ignore = "needs the simulated device: run scripts/test"]
fn a_very_long_row_in_no_order_is_sorted_by_the_host() {
    let diagonal = (1..9000).map(|row| (row, row, 1.0));
    let entries = (0..9000).map(|column| (0, column, 2.0)).chain(diagonal).collect();
    assert!(Program::start().matrix(&entries, 1).download().unwrap() == assembled(&entries));
}
