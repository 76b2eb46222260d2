//! The CPU backend's product and smoother against the memory bandwidth of the same run.
//!
//!     cargo bench --features internals --bench bandwidth [-- MEGABYTES]
//!
//! Each matrix couples the cells of a cube to their six neighbours, and has about MEGABYTES (1024)
//! of values. A kernel is credited with the bytes that it cannot avoid: values, column indices, and
//! each vector once. The memory's bandwidth is that of a sum over an array of the same size on
//! all threads, in one stream each or in four, whichever is faster. It is timed in turn with the
//! kernels, and each takes its best of several rounds.

use std::hint::black_box;
use std::sync::Arc;
use std::time::Instant;

use dgmg::internals::{Addend, Backend, Cpu, Lists, Matrix, Partition, Pattern, Real, Storage};
use rayon::prelude::*;

const ROUNDS: usize = 9;

/// The smallest and the largest block of each matrix.
const BLOCK_SIZES: [(usize, usize); 9] =
    [(4, 4), (8, 8), (10, 10), (20, 20), (27, 27), (64, 64), (125, 125), (3, 9), (8, 24)];

fn main() -> dgmg::Result<()> {
    let megabytes = std::env::args().find_map(|word| word.parse().ok()).unwrap_or(1024usize);
    let stream = vec![1u64; megabytes << 17];
    println!("{} threads, {megabytes} MiB of values\n", rayon::current_num_threads());
    println!("| block size | type | memory, GB/s | product | smoother |\n|---|---|---|---|---|");
    // The solver calls its backend from within the pool, too.
    rayon::scope(|_| {
        BLOCK_SIZES.into_iter().try_for_each(|sizes| {
            measure::<f64>(sizes, &stream)?;
            measure::<f32>(sizes, &stream)
        })
    })
}

fn measure<T: Real>((smallest, largest): (usize, usize), stream: &[u64]) -> dgmg::Result<()> {
    let cpu = Cpu::detect();
    let host = stencil(smallest, largest, size_of_val(stream) / size_of::<T>());
    let diagonal = host.block_diagonal();
    let matrix = cpu.matrix::<T>(&host)?;
    let smoother = (0.7, &cpu.matrix(&diagonal)?);
    let [x, b, mut y] = [(); 3].map(|()| vec![T::from_f64(1.0); host.rows()]);

    let product_bytes =
        (host.nonzeros() + 2 * x.len()) * size_of::<T>() + 4 * host.pattern.run_count();
    let smoother_bytes = product_bytes + (diagonal.nonzeros() + b.len()) * size_of::<T>();
    let [mut memory, mut product, mut sweep] = [0.0; 3];
    for _ in 0..ROUNDS {
        for read in [read::<1>, read::<4>] {
            time(&mut memory, size_of_val(stream), || read(stream));
        }
        time(&mut product, product_bytes, || cpu.multiply(1.0, &matrix, &x, Addend::Zero, &mut y))?;
        time(&mut sweep, smoother_bytes, || cpu.jacobi(&matrix, smoother, Some(&b), &x, &mut y))?;
    }
    let sizes =
        if smallest == largest { largest.to_string() } else { format!("{smallest} to {largest}") };
    let [product, sweep] = [product, sweep].map(|rate| 100.0 * rate / memory);
    println!(
        "| {sizes} | {} | {:.1} | {product:.0}% | {sweep:.0}% |",
        std::any::type_name::<T>(),
        memory / 1e9
    );
    Ok(())
}

/// Raises `best` to the bytes per second of `work`, if that is more.
fn time<R>(best: &mut f64, bytes: usize, work: impl FnOnce() -> R) -> R {
    let start = Instant::now();
    let result = black_box(work());
    *best = best.max(bytes as f64 / start.elapsed().as_secs_f64());
    result
}

/// Sums the array, each thread at `PLACES` places at once.
fn read<const PLACES: usize>(stream: &[u64]) -> u64 {
    let sum = |chunk: &[u64]| {
        let lines = chunk.as_chunks::<8>().0;
        let length = lines.len() / PLACES;
        let mut sums = [0; 8];
        pulp::Arch::new().dispatch(
            #[inline(always)]
            || {
                for line in 0..length {
                    for place in 0..PLACES {
                        let values = lines[place * length + line];
                        sums = std::array::from_fn(|lane| sums[lane] + values[lane]);
                    }
                }
                sums.iter().sum::<u64>()
            },
        )
    };
    black_box(stream).par_chunks(1 << 17).map(sum).sum()
}

fn stencil(smallest: usize, largest: usize, entries: usize) -> Matrix {
    let mean = (smallest + largest) as f64 / 2.0;
    let side = (entries as f64 / (7.0 * mean * mean)).cbrt().ceil() as usize;
    // A hash, so that the branch predictor cannot learn the sizes.
    let size = |cell: usize| {
        smallest
            + xxhash_rust::xxh3::xxh3_64(&cell.to_le_bytes()) as usize % (largest - smallest + 1)
    };
    let cells = Arc::new(Partition::from_sizes((0..side.pow(3)).map(size)));
    let neighbours = |cell: usize| {
        let strides = [1, side, side * side].into_iter();
        let before = strides
            .clone()
            .rev()
            .filter(move |s| !(cell / s).is_multiple_of(side))
            .map(move |s| cell - s);
        let after = strides.filter(move |s| cell / s % side + 1 < side).map(move |s| cell + s);
        before.chain([cell]).chain(after).map(|other| other as u32)
    };
    let blocks: Lists<u32> = (0..cells.count()).map(neighbours).collect();
    Matrix::build(Pattern::new(cells.clone(), cells, blocks), || (), |(), _, panel| panel.fill(0.5))
}
