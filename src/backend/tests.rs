//! Every operation of every backend against dense arithmetic, on ragged sizes and in both precisions.

use faer::Mat;
use faer::linalg::solvers::DenseSolveCore;

use super::cpu::Cpu;
use super::cuda::Cuda;
use super::{Addend, Backend, Candidates, CgStep, Device, Passage, Triangular};
use crate::matrix::{Colouring, CsrMatrix, Jagged, Matrix, MultiVector, Pattern};
use crate::random::Seed;
use crate::real::Real;
use crate::setup::tests::exact_patches;
use crate::testing::*;

const SEED: Seed = Seed(7);

/// Block sizes that reach every team size, strip height and register count.
fn block_sizes() -> Vec<Vec<usize>> {
    let uniform = [(1, 70), (2, 40), (3, 37), (4, 21), (8, 9), (10, 9), (27, 4), (64, 3)];
    let ragged = [
        vec![5],
        vec![1, 3, 2, 1, 5, 4, 2],
        (1..=33).collect(),
        vec![256, 1, 100],
        vec![7, 300, 47],
    ];
    uniform.into_iter().map(|(size, count)| vec![size; count]).chain(ragged).collect()
}

fn square_matrices(sizes: &[usize]) -> [Matrix; 3] {
    [
        random_blocks(sizes, sizes, 5, SEED),
        random_scalar(sizes, 4, SEED),
        random_scalar(sizes, 60, SEED),
    ]
}

fn tolerance<T>() -> f64 {
    if size_of::<T>() == 4 { 1e-5 } else { 1e-13 }
}

fn upload<B: Backend, T: Real>(backend: &B, host: &Mat<f64>) -> B::Vector<T> {
    let values: Vec<T> = host.col(0).iter().map(|&value| T::from_f64(value)).collect();
    let mut vector = backend.vector(values.len()).unwrap();
    backend.write(&values, &mut vector).unwrap();
    vector
}

fn download<B: Backend, T: Real>(backend: &B, vector: &B::Vector<T>, length: usize) -> Mat<f64> {
    let mut values = vec![T::ZERO; length];
    backend.read(vector, &mut values).unwrap();
    Mat::from_fn(length, 1, |i, _| values[i].to_f64())
}

/// A vector that spoils any result that reads it.
fn poisoned<B: Backend, T: Real>(backend: &B, length: usize) -> B::Vector<T> {
    upload(backend, &Mat::full(length, 1, f64::NAN))
}

fn check_product<B: Backend, T: Real>(
    backend: &B,
    matrix: &B::Matrix<T>,
    dense: Mat<f64>,
    case: &[usize],
) {
    let (rows, columns) = dense.shape();
    let (x, z) = (random_dense(columns, 1, Seed(1)), random_dense(rows, 1, Seed(2)));
    let (device_x, device_z) = (upload::<B, T>(backend, &x), upload(backend, &z));
    let product = &dense * &x;
    let mut y = poisoned(backend, rows);
    for (alpha, addend, expected) in [
        (1.0, Addend::Zero, product.clone()),
        (-0.5, Addend::Vector(&device_z), &z - 0.5 * &product),
        (2.0, Addend::Output, &z + 1.5 * &product),
    ] {
        backend.multiply(alpha, matrix, &device_x, addend, &mut y).unwrap();
        assert_close(
            download(backend, &y, rows).as_ref(),
            expected.as_ref(),
            tolerance::<T>(),
            case,
        );
    }
}

/// Operators, transfers of both shapes, a tentative prolongation and a coarsest inverse.
fn all_matrices(sizes: &[usize]) -> impl Iterator<Item = Matrix> {
    let coarse = [3, 1, 6, 140];
    let rows = sizes.iter().sum::<usize>().min(150);
    square_matrices(sizes).into_iter().chain([
        random_blocks(sizes, &coarse, 2, SEED),
        random_blocks(&coarse, sizes, 2, SEED),
        random_blocks(&[2, 1], sizes, 2, SEED).to_points().transposed().unwrap(),
        random_blocks(sizes, &coarse[..3], u64::MAX, SEED),
        Matrix::from_dense(random_dense(rows, rows, SEED).as_ref()),
    ])
}

fn products<B: Backend, T: Real>(backend: &B) {
    for sizes in block_sizes() {
        for host in all_matrices(&sizes) {
            check_product::<B, T>(
                backend,
                &backend.matrix(&host).unwrap(),
                host.to_dense(),
                &sizes,
            );
        }
    }
}

fn transposed_products<B: Backend, T: Real>(backend: &B) {
    for sizes in block_sizes() {
        for host in all_matrices(&sizes) {
            let transpose = backend.transpose(&host, &backend.matrix(&host).unwrap()).unwrap();
            check_product::<B, T>(
                backend,
                &transpose,
                host.to_dense().transpose().to_owned(),
                &sizes,
            );
        }
    }
}

/// Each square matrix, also as points, with random blocks of the form that its inverse has.
fn with_inverses(sizes: &[usize]) -> impl Iterator<Item = (Matrix, Matrix)> {
    let matrices =
        square_matrices(sizes).into_iter().chain([random_scalar(sizes, 40, SEED).to_points()]);
    matrices.map(|matrix| {
        let inverse = match matrix.points() {
            Some(_) => Matrix::of_points(CsrMatrix::from_diagonal(Seed(3).gaussian(matrix.rows()))),
            None => random_diagonal(sizes, Seed(3)),
        };
        (matrix, inverse)
    })
}

fn sweeps<B: Backend, T: Real>(backend: &B) {
    for sizes in block_sizes() {
        let rows = sizes.iter().sum();
        let (x, b) = (random_dense(rows, 1, Seed(1)), random_dense(rows, 1, Seed(2)));
        let (device_x, device_b) = (upload::<B, T>(backend, &x), upload(backend, &b));
        for (host, inverse) in with_inverses(&sizes) {
            let (matrix, product) = (backend.matrix(&host).unwrap(), host.to_dense() * &x);
            let weighted = (0.75, &backend.matrix(&inverse).unwrap());
            for (device_b, residual) in [(Some(&device_b), &b - &product), (None, -&product)] {
                let mut y = poisoned(backend, rows);
                backend.jacobi(&matrix, weighted, device_b, &device_x, &mut y).unwrap();
                let expected = &x + 0.75 * inverse.to_dense() * residual;
                let found = download(backend, &y, rows);
                assert_close(found.as_ref(), expected.as_ref(), tolerance::<T>(), &sizes);
            }
        }
    }
}

/// The result must satisfy `x = D⁻¹(b - A x)`, in an order that is neither ascending nor descending.
fn substitutions<B: Backend, T: Real>(backend: &B) {
    for sizes in block_sizes() {
        let rows = sizes.iter().sum();
        let b = random_dense(rows, 1, Seed(2));
        for (host, inverse) in with_inverses(&sizes) {
            let rank = |row: usize| SEED.branch(row).0;
            let mut order: Vec<u32> = (0..host.pattern.rows.count() as u32).collect();
            order.sort_by_key(|&row| rank(row as usize));
            let runs = order.chunks(3).map(<[u32]>::to_vec).collect();
            let matrix = host.filtered(|row, column, _| rank(column) < rank(row));
            let may_be_unit = matrix.has_points() || matrix.columns.is_none();
            let (dense, device_inverse) = (matrix.to_dense(), backend.matrix(&inverse).unwrap());
            let triangular = Triangular::<B, T>::upload(backend, &matrix, &runs).unwrap();
            let identity = may_be_unit.then(|| (None, Mat::identity(rows, rows)));
            for (uploaded, inverse) in
                identity.into_iter().chain([(Some(&device_inverse), inverse.to_dense())])
            {
                let mut x = poisoned(backend, rows);
                backend.substitute(&triangular, uploaded, &upload(backend, &b), &mut x).unwrap();
                let x = download(backend, &x, rows);
                let expected = inverse * (&b - &dense * &x);
                assert_close(x.as_ref(), expected.as_ref(), 10.0 * tolerance::<T>(), &sizes);
            }
        }
    }
}

/// Each block row needs the two before it, so there are as many stages as rows.
fn chained_substitutions<B: Backend, T: Real>(backend: &B) {
    let sizes = [vec![1; 300], vec![4; 30], (1..=33).collect(), [vec![2; 14], vec![300]].concat()];
    for sizes in sizes {
        let (rows, order) = (sizes.iter().sum(), Vec::from_iter(0..sizes.len() as u32));
        let full = random_blocks(&sizes, &sizes, 1, SEED).scaled(0.02);
        let matrix = full.filtered(|row, column, _| column < row && row <= column + 2);
        let inverse = random_diagonal(&sizes, Seed(3)).scaled(0.1);
        let (b, runs) =
            (random_dense(rows, 1, Seed(2)), order.chunks(1).map(<[u32]>::to_vec).collect());
        let triangular = Triangular::<B, T>::upload(backend, &matrix, &runs).unwrap();
        let device_inverse = backend.matrix(&inverse).unwrap();
        for (uploaded, inverse) in
            [(None, Mat::identity(rows, rows)), (Some(&device_inverse), inverse.to_dense())]
        {
            let mut x = poisoned(backend, rows);
            backend.substitute(&triangular, uploaded, &upload(backend, &b), &mut x).unwrap();
            let x = download(backend, &x, rows);
            let expected = inverse * (&b - matrix.to_dense() * &x);
            assert_close(x.as_ref(), expected.as_ref(), 10.0 * tolerance::<T>(), &sizes);
        }
    }
}

/// Overlapping pairs get dense inverses, and a chain through all blocks gets banded factors.
fn patch_sweeps<B: Backend, T: Real>(backend: &B) {
    for sizes in block_sizes().into_iter().filter(|sizes| sizes.iter().sum::<usize>() < 400) {
        let (count, rows) = (sizes.len() as u32, sizes.iter().sum());
        let pairs = (1..count).map(|k| vec![k, (3 * k + 1) % k]);
        let sets: Jagged<u32> = pairs.chain([Vec::from_iter(0..count)]).collect();
        let shift = CsrMatrix::from_diagonal(vec![50.0; rows]);
        for plain in [random_blocks(&sizes, &sizes, 1, SEED), random_scalar(&sizes, 4, SEED)] {
            let near = plain.filtered(|row, column, _| row.abs_diff(column) <= 2);
            let host =
                Matrix::from_csr(&near.to_csr().plus(1.0, &shift), &plain.pattern.rows).densified();
            let colouring = Colouring::new(&host.pattern.blocks, &sets, 1).into();
            let patches = exact_patches(&host, colouring);
            // The chain would solve the whole system, so the sweep is checked with another matrix.
            let other = host.scaled(1.5);
            let uploaded =
                backend.patches::<T>(&patches, &other, &backend.matrix(&other).unwrap()).unwrap();
            let (dense, b) = (host.to_dense(), random_dense(rows, 1, Seed(2)));
            for is_backward in [false, true] {
                let mut expected = random_dense(rows, 1, Seed(1));
                let mut x = upload(backend, &expected);
                backend.relax(&uploaded, is_backward, &upload(backend, &b), &mut x).unwrap();
                let mut order = Vec::from_iter(patches.colouring.patches().iter());
                if is_backward {
                    order.reverse();
                }
                for members in order {
                    let pick = Matrix::picking(&host.pattern.rows, members).to_dense();
                    let local = (&pick * &dense * pick.transpose()).partial_piv_lu().inverse();
                    expected +=
                        pick.transpose() * (local * (&pick * (&b - 1.5 * (&dense * &expected))));
                }
                let found = download(backend, &x, rows);
                assert_close(found.as_ref(), expected.as_ref(), 100.0 * tolerance::<T>(), &sizes);
            }
        }
    }
}

/// Well-conditioned blocks whose rows are rotated, with zeros on the diagonal: only pivoting can
/// invert them. Those listed in `singular` lose a row.
fn blocks_that_need_pivots(sizes: &[usize], singular: &[usize]) -> Matrix {
    Matrix::build(
        Pattern::diagonal(&partition(sizes)),
        || (),
        |(), block, values| {
            let size = sizes[block];
            SEED.branch(block).fill_gaussian(values);
            for column in 0..size {
                values[column * size + column] = 0.0;
                values[column * size + (column + 1 + block % size / 2) % size] = 5.0 + size as f64;
                if singular.contains(&block) {
                    values[column * size + size / 2] = 0.0;
                }
            }
        },
    )
}

fn inversion<B: Backend, T: Real>(backend: &B) {
    for sizes in block_sizes() {
        let host = blocks_that_need_pivots(&sizes, &[]);
        let (rows, inverse) = (host.rows(), backend.inverse::<T>(&host).unwrap());
        let x = random_dense(rows, 1, Seed(1));
        let (b, mut y) = (upload(backend, &(host.to_dense() * &x)), poisoned(backend, rows));
        backend.multiply(1.0, &inverse, &b, Addend::Zero, &mut y).unwrap();
        assert_close(download(backend, &y, rows).as_ref(), x.as_ref(), tolerance::<T>(), &sizes);
    }
    for size in [1, 3, 40] {
        let error =
            backend.inverse::<T>(&blocks_that_need_pivots(&[size; 6], &[2, 4])).err().unwrap();
        assert!(error.to_string().contains("element 2 is singular"), "{error}");
    }
}

const LENGTHS: [usize; 5] = [1, 31, 257, 1025, 20011];

fn combinations<B: Backend, T: Real>(backend: &B) {
    for length in LENGTHS {
        let hosts: Vec<_> = (0..19).map(|k| random_dense(length, 1, Seed(k))).collect();
        let vectors: Vec<_> = hosts.iter().map(|host| upload::<B, T>(backend, host)).collect();
        let (mut y, mut expected) = (poisoned(backend, length), Mat::zeros(length, 1));
        for (keep, count) in [(0.0, 0), (1.0, 1), (-0.5, 0), (0.25, 8), (2.0, 9), (0.0, 19)] {
            let weights = (0..count).map(|k| 1.0 + f64::from(k));
            backend.combine(keep, &mut y, weights.clone().zip(&vectors)).unwrap();
            expected =
                weights.zip(&hosts).fold(keep * expected, |sum, (weight, x)| sum + weight * x);
            assert_close(
                download(backend, &y, length).as_ref(),
                expected.as_ref(),
                tolerance::<T>(),
                (length, count),
            );
        }
    }
}

fn inner_products<B: Backend, T: Real>(backend: &B) {
    for length in LENGTHS {
        let vectors: Vec<_> =
            (0..9).map(|k| upload::<B, T>(backend, &random_dense(length, 1, Seed(k)))).collect();
        let hosts: Vec<_> =
            vectors.iter().map(|vector| download(backend, vector, length)).collect();
        for count in [1, 8, 9, 70] {
            let pairs = || (0..count).map(|k| (&vectors[k / 9], &vectors[k % 9]));
            let (mut sums, mut again) = (vec![0.0; count], vec![0.0; count]);
            backend.dots(pairs(), &mut sums).unwrap();
            backend.dots(pairs(), &mut again).unwrap();
            assert_eq!(sums, again);
            // Sums are kept in f64 whatever the vectors are.
            let expected = Mat::from_fn(count, 1, |k, _| {
                hosts[k / 9].col(0).transpose() * hosts[k % 9].col(0)
            });
            assert_close(
                Mat::from_fn(count, 1, |k, _| sums[k]).as_ref(),
                expected.as_ref(),
                1e-13,
                (length, count),
            );
        }
    }
}

fn cg_steps<B: Backend, T: Real>(backend: &B) {
    for (length, beta) in LENGTHS.into_iter().flat_map(|length| [(length, 0.0), (length, 0.3)]) {
        let hosts: [_; 6] = std::array::from_fn(|k| random_dense(length, 1, Seed(k as u64)));
        let [z, az, mut p, mut ap, mut x, mut r] =
            hosts.each_ref().map(|host| upload::<B, T>(backend, host));
        if beta == 0.0 {
            (p, ap) = (poisoned(backend, length), poisoned(backend, length));
        }
        let step = CgStep {
            alpha: 0.7,
            beta,
            z: &z,
            az: &az,
            p: &mut p,
            ap: &mut ap,
            x: &mut x,
            r: &mut r,
        };
        let squares = backend.cg_step(step).unwrap();

        let (new_p, new_ap) = (&hosts[0] + beta * &hosts[2], &hosts[1] + beta * &hosts[3]);
        let (new_x, new_r) = (&hosts[4] + 0.7 * &new_p, &hosts[5] - 0.7 * &new_ap);
        assert!((squares / new_r.squared_norm_l2() - 1.0).abs() < tolerance::<T>());
        for (found, expected) in [(p, new_p), (ap, new_ap), (x, new_x), (r, new_r)] {
            assert_close(
                download(backend, &found, length).as_ref(),
                expected.as_ref(),
                tolerance::<T>(),
                length,
            );
        }
    }
}

fn conversion<B: Backend>(backend: &B) {
    // The last length makes each thread of the largest grid loop more than its usual four times.
    for length in LENGTHS.into_iter().chain([1_100_000]) {
        let host = random_dense(length, 1, SEED);
        let (mut narrow, mut wide) =
            (backend.vector(length).unwrap(), backend.vector(length).unwrap());
        // Small ones are turned by a third on the way.
        let turned: Vec<u32> = (0..length).map(|i| ((i + length / 3) % length) as u32).collect();
        let order = (length < 1 << 20).then(|| backend.permutation(&turned).unwrap());
        // Only the scale keeps these within f32.
        let (huge, mut size) = (upload(backend, &(2f64.powi(300) * &host)), poisoned(backend, 1));
        backend.largest(&huge, &mut size).unwrap();
        assert_eq!(download::<B, f64>(backend, &size, 1)[(0, 0)], 2f64.powi(300) * host.norm_max());
        let passage = || Passage { order: order.as_ref(), size: Some(&size) };
        backend.gather::<f32>(passage(), &huge, &mut narrow).unwrap();
        let scale = host.norm_max().log2().floor().exp2();
        let source = |i: usize| if order.is_some() { turned[i] as usize } else { i };
        assert!(
            download(backend, &narrow, length)
                == Mat::from_fn(length, 1, |i, _| f64::from(host[(source(i), 0)] as f32) / scale)
        );
        backend.scatter(2f64.powi(-298), passage(), &narrow, &mut wide).unwrap();
        let expected = Mat::from_fn(length, 1, |i, _| 4.0 * f64::from(host[(i, 0)] as f32));
        assert!(download(backend, &wide, length) == expected);
        let [squares] = backend.dot([(&wide, &wide)]).unwrap();
        assert!((squares / expected.squared_norm_l2() - 1.0).abs() < 1e-13);
    }
    let mut size = poisoned(backend, 1);
    for fault in [f64::NEG_INFINITY, -f64::NAN] {
        let x = upload(backend, &Mat::from_fn(300, 1, |i, _| if i == 77 { fault } else { 1e308 }));
        backend.largest(&x, &mut size).unwrap();
        assert!(!download::<B, f64>(backend, &size, 1)[(0, 0)].is_finite());
    }
}

#[test]
#[ignore = "needs a CUDA device: run scripts/test"]
fn candidates_are_smoothed_alike_on_gpu() {
    fn twice(mut candidates: Box<dyn Candidates + '_>) -> (f64, MultiVector) {
        candidates.try_step(0.5, -0.25).unwrap();
        candidates.accept();
        let norm = candidates.try_step(2.0, 0.125).unwrap();
        candidates.accept();
        candidates.try_step(1.0, 1.0).unwrap();
        (norm, candidates.finish().unwrap())
    }
    let gpu = Cuda::open(0).unwrap();
    for (sizes, count) in block_sizes().into_iter().zip([1, 32, 5, 70, 33].into_iter().cycle()) {
        for (matrix, inverse) in with_inverses(&sizes) {
            let scaling: Vec<f64> = (0..matrix.rows()).map(|row| 0.5 + (row % 3) as f64).collect();
            let (matrices, x) =
                ([&matrix, &inverse], || MultiVector::gaussian(&scaling, count, SEED));
            let (norm, expected) =
                twice(Cpu::detect().candidates(matrices, &scaling, &[], x()).unwrap());
            let (gpu_norm, found) = twice(gpu.candidates(matrices, &scaling, &[], x()).unwrap());
            assert_close(found.as_dense(), expected.as_dense(), 1e-13, &sizes);
            assert!((gpu_norm / norm - 1.0).abs() < 1e-13, "{sizes:?}");
        }
    }
}

/// Runs each check on each backend, in both precisions.
macro_rules! on_every_backend {
    ($($check:ident),+) => {$(
        mod $check {
            use super::*;

            fn both_precisions(backend: impl Backend) {
                $check::<_, f64>(&backend);
                $check::<_, f32>(&backend);
            }

            #[test]
            fn on_cpu() {
                both_precisions(Cpu::detect());
            }

            #[test]
            #[ignore = "needs a CUDA device: run scripts/test"]
            fn on_gpu() {
                both_precisions(Cuda::open(0).unwrap());
            }
        }
    )+};
}

on_every_backend!(
    products,
    transposed_products,
    sweeps,
    substitutions,
    chained_substitutions,
    patch_sweeps,
    inversion,
    combinations,
    inner_products,
    cg_steps
);

#[test]
fn conversion_on_cpu() {
    conversion(&Cpu::detect());
}

#[test]
#[ignore = "needs a CUDA device: run scripts/test"]
fn conversion_on_gpu() {
    conversion(&Cuda::open(0).unwrap());
}
