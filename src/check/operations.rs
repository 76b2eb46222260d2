//! Each operation of a cycle and of a Krylov method, on matrices that reach all of its kernels.

use std::sync::Arc;

use super::{Check, Verdict, difference};
use crate::backend::cpu::Cpu;
use crate::backend::cuda::Cuda;
use crate::backend::{
    Addend, Backend, CgStep, Device, Exchange, LANES, Passage, Storage, Triangular, numeric,
};
use crate::matrix::{Colouring, CsrMatrix, Fill, Jagged, Matrix, MultiVector, Partition, Pattern};
use crate::random::Seed;
use crate::real::Real;
use crate::setup::smoothing::patches::factorise;
use crate::{Error, Precision, Result};

/// Scalar rows, and one block size for each size of team.
const SIZES: [usize; 5] = [1, 2, 7, 20, 48];
/// The entries of a vector: several thread blocks, and a part of one.
const LENGTH: usize = 5003;

/// The name of each operation, and what it gave.
type Results = Vec<(&'static str, Vec<f64>)>;

pub fn all() -> impl Iterator<Item = Check> {
    let setup = [("dense", true), ("sparse", false)].map(|(form, is_dense)| -> Check {
        let work = move |gpu: &Cuda, _| {
            let matrix = chain(7, is_dense);
            let found = in_setup(gpu, &matrix, &gpu.place(&matrix)?)?;
            Ok(compare::<f64>(found, in_setup(&Cpu::detect(), &matrix, &matrix)?))
        };
        (format!("setup on {form} blocks"), Box::new(work))
    });
    let sharing: Check = ("equal panels".into(), Box::new(|gpu, _| with_equal_panels(gpu)));
    in_precision::<f32>(Precision::F32)
        .chain(in_precision::<f64>(Precision::F64))
        .chain(setup)
        .chain([sharing])
}

/// A product with a matrix that has three different blocks, many times over.
fn with_equal_panels(gpu: &Cuda) -> Result<Verdict> {
    let pattern = Pattern::diagonal(&Partition::regular(200, 5).into());
    let fill = |(): &mut (), row: usize, block: &mut [f64]| {
        block.copy_from_slice(&Seed(1).branch(row % 3).gaussian(25))
    };
    let (host, cpu) = (Matrix::build(pattern, || (), fill), Cpu::detect());
    let (mut found, mut expected) = (gpu.vector::<f32>(200)?, cpu.vector::<f32>(200)?);
    gpu.multiply(
        1.0,
        &gpu.matrix(&host)?.sharing(gpu)?,
        &random(gpu, 200, 2)?,
        Addend::Zero,
        &mut found,
    )?;
    cpu.multiply(1.0, &cpu.matrix(&host)?, &random(&cpu, 200, 2)?, Addend::Zero, &mut expected)?;
    let [found, expected] =
        [read(gpu, &found, 200)?, read(&cpu, &expected, 200)?].map(|y| vec![("the product", y)]);
    Ok(compare::<f32>(found, expected))
}

fn in_precision<T: Real>(precision: Precision) -> impl Iterator<Item = Check> {
    let vectors: Check = (
        format!("vectors in {precision}"),
        Box::new(|gpu, _| {
            let (mut found, mut expected) =
                (on_vectors::<_, T>(gpu)?, on_vectors::<_, T>(&Cpu::detect())?);
            let [packed, picked] = packing::<T>(gpu)?;
            found.push(("packing", packed));
            expected.push(("packing", picked));
            Ok(compare::<T>(found, expected))
        }),
    );
    let forms = SIZES.into_iter().flat_map(|size| [(size, true), (size, false)]);
    let matrices =
        forms.filter(|&(size, is_dense)| is_dense || size > 1).map(move |(size, is_dense)| {
            let name = format!(
                "{} blocks of {size} in {precision}",
                if is_dense { "dense" } else { "sparse" }
            );
            let work = move |gpu: &Cuda, _| {
                let matrix = chain(size, is_dense);
                Ok(compare::<T>(
                    on_matrix::<_, T>(gpu, &matrix)?,
                    on_matrix::<_, T>(&Cpu::detect(), &matrix)?,
                ))
            };
            (name, Box::new(work) as _)
        });
    [vectors].into_iter().chain(matrices)
}

fn compare<T>(found: Results, expected: Results) -> Verdict {
    let tolerance = if size_of::<T>() == size_of::<f32>() { 1e-4 } else { 1e-12 };
    let differences = found.iter().zip(&expected).map(|(a, b)| (a.0, difference(&a.1, &b.1)));
    let (good, bad): (Vec<_>, Vec<_>) = differences.partition(|(_, size)| *size <= tolerance);
    if bad.is_empty() {
        let largest = good.iter().fold(0.0, |largest, (_, size)| size.max(largest));
        return (true, format!("{} results differ by at most {largest:.1e}", good.len()));
    }
    let faults = bad.iter().map(|(name, size)| format!("{name} differs by {size:.1e}"));
    (false, Vec::from_iter(faults).join(", "))
}

/// A block-tridiagonal matrix with a dominant diagonal. Its substitution spans several thread blocks,
/// which must wait for each other.
fn chain(size: usize, is_dense: bool) -> Matrix {
    let count = (600 / size).clamp(14, 100);
    let blocks = Arc::new(Partition::from_sizes(std::iter::repeat_n(size, count)));
    let mut entries = Vec::new();
    for row in 0..count * size {
        let near = (row / size).saturating_sub(1) * size..(row / size + 2).min(count) * size;
        let values = Seed(1).branch(row).gaussian(near.len());
        for (column, value) in near.zip(values).filter(|(at, _)| is_dense || (row + at) % 2 == 0) {
            let value = value / (3 * size) as f64 + if row == column { 2.0 } else { 0.0 };
            entries.push((row as u32, column as u32, value));
        }
    }
    let matrix = CsrMatrix::from_triplets(count * size, &entries).expect("they lie within it");
    match (size, is_dense) {
        (1, _) => Matrix::of_points(matrix),
        (_, true) => Matrix::from_csr(&matrix, &blocks).densified(),
        (_, false) => Matrix::of_entries(Pattern::covering(&matrix, &blocks), matrix),
    }
}

fn random<B: Backend, T: Real>(backend: &B, length: usize, seed: u64) -> Result<B::Vector<T>> {
    let values = Vec::from_iter(Seed(seed).gaussian(length).into_iter().map(T::from_f64));
    let mut vector = backend.vector(length)?;
    backend.write(&values, &mut vector).map(|()| vector)
}

fn read<B: Backend, T: Real>(backend: &B, x: &B::Vector<T>, length: usize) -> Result<Vec<f64>> {
    let mut values = vec![T::ZERO; length];
    backend.read(x, &mut values)?;
    Ok(values.into_iter().map(T::to_f64).collect())
}

fn on_matrix<B: Backend, T: Real>(backend: &B, host: &Matrix) -> Result<Results> {
    let (rows, count) = (host.rows(), host.pattern.rows.count() as u32);
    let (x, b) = (random::<B, T>(backend, rows, 2)?, random::<B, T>(backend, rows, 3)?);
    let mut results = Results::new();
    let mut run = |name, work: &dyn Fn(&mut B::Vector<T>) -> Result<()>| {
        let mut y = random(backend, rows, 4)?;
        work(&mut y)?;
        read(backend, &y, rows).map(|y| results.push((name, y)))
    };
    let (a, diagonal) = (backend.matrix(host)?, host.block_diagonal());
    // Scalar rows take their inverse as scalar rows, and any diagonal serves for a comparison.
    let inverse = match host.has_points() {
        true => backend.matrix(&diagonal.to_points().scaled(0.25))?,
        false => backend.inverse(&diagonal)?,
    };
    let transpose = backend.transpose(host, &a)?;
    run("the product", &|y| backend.multiply(-0.5, &a, &x, Addend::Vector(&b), y))?;
    run("the transpose", &|y| backend.multiply(1.0, &transpose, &x, Addend::Output, y))?;
    run("the inverse", &|y| backend.multiply(1.0, &inverse, &x, Addend::Zero, y))?;
    run("Jacobi", &|y| backend.jacobi(&a, (0.75, &inverse), Some(&b), &x, y))?;

    let (wide_x, wide_b) =
        (random::<B, T>(backend, LANES * rows, 5)?, random::<B, T>(backend, LANES * rows, 6)?);
    let (mut batch, mut batches) = (backend.vector(LANES * rows)?, Results::new());
    backend.multiply(-0.5, &a, &wide_x, Addend::Vector(&wide_b), &mut batch)?;
    batches.push(("the product of a batch", read(backend, &batch, LANES * rows)?));
    backend.jacobi(&a, (0.75, &inverse), Some(&wide_b), &wide_x, &mut batch)?;
    batches.push(("Jacobi on a batch", read(backend, &batch, LANES * rows)?));

    let (even, odd): (Vec<_>, Vec<_>) = (0..count).partition(|row| row % 2 == 0);
    let orders = [
        (
            "substitution by colours",
            host.filtered(|row, column, _| row % 2 > column % 2),
            vec![even, odd],
        ),
        (
            "chained substitution",
            host.filtered(|row, column, _| column < row),
            vec![Vec::from_iter(0..count)],
        ),
    ];
    for (name, lower, runs) in orders {
        let lower = Triangular::upload(backend, &lower, &runs.into_iter().collect())?;
        run(name, &|y| backend.substitute(&lower, Some(&inverse), &b, y))?;
    }

    if host.columns.is_none() {
        let pairs: Jagged<u32> = (1..count.min(6)).map(|k| [k - 1, k]).collect();
        let colouring = Colouring::new(&host.pattern.blocks, &pairs, 1).into();
        let patches = factorise(host, colouring, |_| Fill::Complete, None, Precision::F64)?
            .map_err(|_| Error::Input("a patch is singular".into()))?;
        let patches = backend.patches(&patches, host, &a)?;
        run("the patch sweep", &|y| backend.relax(&patches, false, &b, y))?;
    }
    results.append(&mut batches);
    Ok(results)
}

/// The steps of setup that the small solves do not reach. `placed` is the matrix on the device.
fn in_setup(device: &dyn Device, host: &Matrix, placed: &Matrix) -> Result<Results> {
    let (scaling, diagonal) = (host.diagonal_scaling(), host.block_diagonal());
    let start = MultiVector::gaussian(&scaling, 5, Seed(2));
    let mut candidates = device.candidates([host, &diagonal], &scaling, &[], start)?;
    let norm = candidates.try_step(0.5, -0.25)?;
    let (leak, _) = numeric(placed).leak(placed, &Seed(3).gaussian(host.rows()))?;
    Ok(vec![("the smoothing of candidates", vec![norm]), ("the test of a null vector", leak)])
}

/// An order of the entries of a vector in which no two neighbours stay together.
fn shuffled() -> Vec<u32> {
    (0..LENGTH).map(|i| (7 * i % LENGTH) as u32).collect()
}

fn on_vectors<B: Exchange, T: Real>(backend: &B) -> Result<Results> {
    let vector = |seed| random::<B, T>(backend, LENGTH, seed);
    let (z, az, mut p, mut ap) = (vector(1)?, vector(2)?, vector(3)?, vector(4)?);
    let (mut x, mut r) = (vector(5)?, vector(6)?);
    let mut results = vec![("the inner product", backend.dot([(&z, &az), (&p, &p)])?.to_vec())];
    let mut note =
        |name, y: &B::Vector<T>| read(backend, y, LENGTH).map(|y| results.push((name, y)));

    backend.combine(0.5, &mut p, [(2.0, &z), (-1.0, &az)])?;
    note("the combination", &p)?;
    let (alpha, beta) = (0.7, 0.3);
    let step = CgStep { alpha, beta, z: &z, az: &az, p: &mut p, ap: &mut ap, x: &mut x, r: &mut r };
    let squares = backend.cg_step(step)?;
    note("the step of CG", &x)?;
    backend.add_at(&backend.indices(&shuffled(), LENGTH)?, &z, &mut r)?;
    note("the halo's sum", &r)?;

    let (mut wide, mut size) = (random::<B, f64>(backend, LENGTH, 7)?, backend.vector(1)?);
    let order = backend.permutation(&shuffled())?;
    backend.largest(&wide, &mut size)?;
    let passage = || Passage { order: Some(&order), size: Some(&size) };
    backend.gather(passage(), &wide, &mut x)?;
    note("the gather", &x)?;
    backend.scatter(3.0, passage(), &z, &mut wide)?;
    results.push(("the scatter", read(backend, &wide, LENGTH)?));
    let [mut lanes, mut gathered] =
        [random(backend, LANES * LENGTH, 8)?, backend.vector(LANES * LENGTH)?];
    backend.copy_lane(-2.0, (&wide, None), (&mut lanes, Some(3)))?;
    backend.gather::<f64>(passage(), &lanes, &mut gathered)?;
    backend.copy_lane(1.0, (&gathered, Some(3)), (&mut wide, None))?;
    results.push(("the gather of a batch", read(backend, &wide, LENGTH)?));
    results.push(("the norm of CG", vec![squares]));
    Ok(results)
}

/// The entries that the GPU packs for a halo, and those that it should.
fn packing<T: Real>(gpu: &Cuda) -> Result<[Vec<f64>; 2]> {
    let (x, mut y) = (random::<_, T>(gpu, LENGTH, 1)?, random::<_, T>(gpu, LENGTH, 2)?);
    gpu.pack(&shuffled(), &x, &mut y)?;
    let all = read(gpu, &x, LENGTH)?;
    Ok([read(gpu, &y, LENGTH)?, shuffled().iter().map(|&at| all[at as usize]).collect()])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_or_undefined_result_is_named() {
        let results = |last| vec![("one", vec![1.0, 2.0]), ("other", vec![3.0, last])];
        assert!(compare::<f32>(results(4.0001), results(4.0)).0);
        for (last, words) in
            [(4.0001, "other differs by 2.0e-5"), (f64::NAN, "other differs by NaN")]
        {
            assert_eq!(compare::<f64>(results(last), results(4.0)), (false, words.into()));
        }
    }
}
