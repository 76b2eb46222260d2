//! Random matrices for the unit tests, whose plain reference is the dense matrix.

use std::sync::Arc;

use faer::{Mat, MatRef};

use crate::matrix::{CsrMatrix, Jagged, Matrix, Partition, Pattern};
use crate::random::Seed;
use crate::real::Real;

pub fn partition(sizes: &[usize]) -> Arc<Partition> {
    Arc::new(Partition::from_sizes(sizes.iter().copied()))
}

/// Dense blocks at about one place in `rarity`, and at least one in each block row.
pub fn random_blocks(rows: &[usize], columns: &[usize], rarity: u64, seed: Seed) -> Matrix {
    let list = |row: usize| {
        let chosen = move |&column: &usize| {
            column == row % columns.len()
                || seed.branch(row).branch(column).0.is_multiple_of(rarity)
        };
        (0..columns.len()).filter(chosen).map(|column| column as u32)
    };
    let blocks: Jagged<u32> = (0..rows.len()).map(list).collect();
    let pattern = Pattern::new(partition(rows), partition(columns), blocks);
    Matrix::build(pattern, || (), |(), row, panel| seed.branch(row).fill_gaussian(panel))
}

/// Square, with about one entry in `rarity`, and so with empty rows where it is small.
pub fn random_scalar(sizes: &[usize], rarity: u64, seed: Seed) -> Matrix {
    let blocks = partition(sizes);
    let rows = blocks.unknowns();
    let values = seed.gaussian(rows * rows);
    let chosen = (0..rows * rows).filter(|&k| seed.branch(k).0.is_multiple_of(rarity));
    let entries: Vec<_> =
        chosen.map(|k| ((k / rows) as u32, (k % rows) as u32, values[k])).collect();
    let matrix = CsrMatrix::from_triplets(rows, &entries).unwrap();
    Matrix::of_entries(Pattern::covering(&matrix, &blocks), matrix)
}

/// The five-point Laplacian of a square grid, from the weight of each edge. It is singular.
pub fn grid_laplacian(side: u32, weight: impl Fn(u32, u32) -> f64) -> CsrMatrix {
    let mut entries = Vec::new();
    for a in 0..side * side {
        let edges = [(a + 1, (a + 1) % side > 0), (a + side, a + side < side * side)];
        for (b, _) in edges.into_iter().filter(|edge| edge.1) {
            let w = weight(a, b);
            entries.extend([(a, a, w), (b, b, w), (a, b, -w), (b, a, -w)]);
        }
    }
    CsrMatrix::from_triplets((side * side) as usize, &entries).unwrap()
}

pub fn random_diagonal(sizes: &[usize], seed: Seed) -> Matrix {
    random_blocks(sizes, sizes, 1, seed).block_diagonal()
}

/// As [`Matrix::to_dense`], for scalar rows whose columns may come in any order.
pub fn unsorted_to_dense(matrix: &Matrix) -> Mat<f64> {
    let Some(columns) = &matrix.columns else { return matrix.to_dense() };
    let (values, mut dense) =
        (f64::share(&matrix.values), Mat::zeros(matrix.rows(), matrix.pattern.columns.unknowns()));
    for row in 0..matrix.rows() {
        columns.range(row).for_each(|at| dense[(row, columns.items[at] as usize)] = values[at]);
    }
    dense
}

pub fn random_dense(rows: usize, columns: usize, seed: Seed) -> Mat<f64> {
    MatRef::from_column_major_slice(&seed.gaussian(rows * columns), rows, columns).to_owned()
}

#[track_caller]
pub fn assert_close(
    found: MatRef<f64>,
    expected: MatRef<f64>,
    tolerance: f64,
    case: impl std::fmt::Debug,
) {
    let error = (found - expected).norm_l2();
    assert!(
        error <= tolerance * expected.norm_l2(),
        "{case:?}: off by {error:e} in {:e}",
        expected.norm_l2()
    );
}

/// Properties run on the same few cases every time.
pub fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}
