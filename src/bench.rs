//! Each kernel's speed against the memory's, on either backend.
//!
//! A matrix couples the cells of a cube to their six neighbours. A kernel is credited with the
//! bytes that it cannot avoid: the values, an index for each block, and each vector once. The
//! memory's bandwidth is that of the fastest plain pass over vectors of the same size. All are
//! timed in turn, and each takes its best round.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Instant;

use serde::Serialize;

use crate::backend::cpu::Cpu;
use crate::backend::{Addend, Backend, CgStep, Triangular};
use crate::matrix::{Jagged, MAX_BLOCK_SIZE, Matrix, Order, Partition, Pattern, Splitting};
use crate::random::Seed;
use crate::real::Real;
use crate::report::size_range;
use crate::solver::Machine;
use crate::{Config, Precision, Result};

/// What to measure.
#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// Where the kernels run
    #[arg(long, default_value = "auto")]
    backend: crate::Backend,
    /// The number of the GPU
    #[arg(long, value_name = "N", default_value = "0")]
    device: usize,
    /// The number of CPU threads (default: all cores)
    #[arg(long, value_name = "N")]
    threads: Option<usize>,
    /// The block sizes: each one size, or a range that is mixed within a matrix
    #[arg(
        long,
        value_name = "N|N-M",
        value_delimiter = ',',
        default_value = "1,4,8,10,20,27,64,8-24"
    )]
    block_size: Vec<Sizes>,
    /// The precisions
    #[arg(long, value_delimiter = ',', default_value = "f32,f64")]
    precision: Vec<Precision>,
    /// The values of each matrix; well above the largest cache
    #[arg(long, value_name = "SIZE", default_value = "512MiB", value_parser = crate::config::parse_size)]
    size: u64,
    /// How often each kernel is timed
    #[arg(long, value_name = "N", default_value = "7", value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
}

#[derive(Clone, Copy)]
struct Sizes(usize, usize);

impl FromStr for Sizes {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let (least, most) = text.split_once('-').unwrap_or((text, text));
        match (least.parse(), most.parse()) {
            (Ok(least @ 1..), Ok(most @ ..=MAX_BLOCK_SIZE)) if least <= most => {
                Ok(Self(least, most))
            }
            _ => Err(format!(
                "expected a size such as 8 or a range such as 3-9, up to {MAX_BLOCK_SIZE}"
            )),
        }
    }
}

/// What was measured. Printing it shows a table.
#[derive(Serialize)]
pub struct Measurements {
    backend: crate::Backend,
    backend_details: String,
    cases: Vec<Case>,
}

#[derive(Serialize)]
struct Case {
    min_block_size: usize,
    max_block_size: usize,
    precision: Precision,
    memory_bytes_per_second: f64,
    kernels: Vec<Kernel>,
}

#[derive(Serialize)]
struct Kernel {
    name: &'static str,
    /// The fewest bytes that the kernel must move. `matrix_bytes` of them belong to matrices.
    bytes: usize,
    matrix_bytes: usize,
    bytes_per_second: f64,
}

/// A kernel's launch, with the vector that it may write.
type Work<'a, V> = &'a mut dyn FnMut(&mut V) -> Result<()>;

impl Options {
    /// Times every kernel at each block size and precision.
    pub fn run(&self) -> Result<Measurements> {
        let config = Config { threads: self.threads, ..Config::new() };
        let config = config.backend(self.backend).device(self.device);

        let Machine { gpu, reason, threads, .. } = Machine::new(&config, crate::Ranks::alone())?;
        threads.run(|| {
            let cpu = Cpu::detect();
            let (backend, details, cases) = match gpu {
                Some(gpu) => {
                    (crate::Backend::Cuda, gpu.describe(), self.cases(&gpu, Order::Multicolour)?)
                }
                None => {
                    (crate::Backend::Cpu, cpu.describe(), self.cases(&cpu, Order::ColouredRuns)?)
                }
            };
            Ok(Measurements { backend, backend_details: format!("{details}; {reason}"), cases })
        })
    }

    fn cases(&self, backend: &impl Backend, order: Order) -> Result<Vec<Case>> {
        let with_precisions = |&sizes| std::iter::repeat(sizes).zip(self.precision.iter().copied());
        let both = self.block_size.iter().flat_map(with_precisions);
        both.map(|(sizes @ Sizes(min_block_size, max_block_size), precision)| {
            let label = size_range(min_block_size, max_block_size);
            log::info!("measuring blocks of {label} in {precision}");
            let (memory_bytes_per_second, kernels) = match precision {
                Precision::F32 => self.measure::<_, f32>(backend, order, sizes)?,
                Precision::F64 => self.measure::<_, f64>(backend, order, sizes)?,
            };
            Ok(Case { min_block_size, max_block_size, precision, memory_bytes_per_second, kernels })
        })
        .collect()
    }

    fn measure<B: Backend, T: Real>(
        &self,
        backend: &B,
        order: Order,
        sizes: Sizes,
    ) -> Result<(f64, Vec<Kernel>)> {
        let (entry, host) = (size_of::<T>(), stencil(sizes, self.size as usize / size_of::<T>()));
        let runs = order.runs(&host.pattern.blocks, host.nonzeros());
        let split = Splitting::new::<T>(&host, None, runs)
            .map_err(|block| crate::Error::singular_block(block.0))?;
        let least = |matrix: &Matrix| {
            matrix.nonzeros() * entry + matrix.pattern.blocks.items.len() * size_of::<u32>()
        };
        let (of_whole, of_lower) = (least(&host), least(&split.lower));
        let (of_inverse, of_vector) = (split.inverse.nonzeros() * entry, host.rows() * entry);
        let (whole, inverse) = (backend.matrix::<T>(&host)?, backend.matrix::<T>(&split.inverse)?);
        let lower = Triangular::upload(backend, &split.lower, &split.runs)?;

        let filled = |length| -> Result<_> {
            let mut vector = backend.vector::<T>(length)?;
            backend.write(&vec![T::from_f64(1.0); length], &mut vector).map(|()| vector)
        };
        let (length, tiny) = ((self.size as usize / entry).div_ceil(6).max(1), filled(1)?);
        let (b, x, mut y) = (filled(host.rows())?, filled(host.rows())?, filled(host.rows())?);
        let mut long = (0..6).map(|_| filled(length)).collect::<Result<Vec<_>>>()?;
        let [z, az, p, ap, u, r] = &mut long[..] else { unreachable!("there are six") };
        let of_long = length * entry;

        // The tiny reduction waits for the device, and costs little against a few launches.
        let time = |best: &mut f64, bytes: usize, work: &mut dyn FnMut() -> Result<()>| {
            const LAUNCHES: usize = 3;
            let start = Instant::now();
            (0..LAUNCHES).try_for_each(|_| work())?;
            backend.dot([(&tiny, &tiny)])?;
            *best = best.max((LAUNCHES * bytes) as f64 / start.elapsed().as_secs_f64());
            Result::Ok(())
        };
        let kernel = |name, matrix_bytes, vectors| Kernel {
            name,
            bytes: matrix_bytes + vectors,
            matrix_bytes,
            bytes_per_second: 0.0,
        };
        let mut memory = 0.0;
        let mut kernels = [
            kernel("product", of_whole, 2 * of_vector),
            kernel("jacobi", of_whole + of_inverse, 3 * of_vector),
            kernel("gauss-seidel", of_lower + of_inverse, 2 * of_vector),
            kernel("cg-update", 0, 10 * of_long),
        ];
        for _ in 0..self.rounds {
            time(&mut memory, 6 * of_long, &mut || {
                backend.dot([(&*z, &*az), (p, ap), (u, r)]).map(drop)
            })?;
            time(&mut memory, 6 * of_long, &mut || {
                backend.combine(0.0, r, [z as &_, az, p, ap, u].map(|vector| (0.2, vector)))
            })?;
            let works: [Work<B::Vector<T>>; 4] = [
                &mut |y| backend.multiply(1.0, &whole, &x, Addend::Zero, y),
                &mut |y| backend.jacobi(&whole, (0.7, &inverse), Some(&b), &x, y),
                &mut |y| backend.substitute(&lower, Some(&inverse), &b, y),
                &mut |_| {
                    let step = CgStep { alpha: 0.5, beta: 0.5, z, az, p, ap, x: u, r };
                    backend.cg_step(step).map(drop)
                },
            ];
            for (kernel, work) in kernels.iter_mut().zip(works) {
                time(&mut kernel.bytes_per_second, kernel.bytes, &mut || work(&mut y))?;
            }
        }
        Ok((memory, kernels.into()))
    }
}

/// A diagonally dominant matrix with about so many entries.
fn stencil(Sizes(smallest, largest): Sizes, entries: usize) -> Matrix {
    let mean = (smallest + largest) as f64 / 2.0;
    let side = ((entries as f64 / (7.0 * mean * mean)).cbrt().ceil() as usize).max(2);
    // The sizes are random, so that the branch predictor cannot learn them.
    let size = |cell| smallest + Seed(0).branch(cell).0 as usize % (largest - smallest + 1);
    let cells = Arc::new(Partition::from_sizes((0..side.pow(3)).map(size)));
    let neighbours = |(): &mut (), cell: usize, list: &mut Vec<u32>| {
        let strides = [1, side, side * side].into_iter();
        let before =
            strides.clone().rev().filter(|s| !(cell / s).is_multiple_of(side)).map(|s| cell - s);
        let after = strides.filter(|s| cell / s % side + 1 < side).map(|s| cell + s);
        list.extend(before.chain([cell]).chain(after).map(|other| other as u32));
    };
    let blocks = Jagged::build(cells.count(), || (), neighbours);
    let pattern = Arc::new(Pattern::new(cells.clone(), cells.clone(), blocks));
    let fill = |(): &mut (), row: usize, panel: &mut [f64]| {
        let (height, columns) = (cells.size(row), pattern.find(row, row).unwrap_or_default());
        panel.fill(-0.1 / largest as f64);
        let diagonal_block = &mut panel[columns.start * height..columns.end * height];
        diagonal_block.iter_mut().step_by(height + 1).for_each(|entry| *entry = 1.0);
    };
    let matrix = Matrix::build(pattern.clone(), || (), fill);
    if largest == 1 { matrix.to_points() } else { matrix }
}

impl fmt::Display for Measurements {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "backend  {} ({})\n", self.backend, self.backend_details)?;
        write!(f, "block size  precision  memory, GB/s")?;
        for kernel in self.cases.iter().take(1).flat_map(|case| &case.kernels) {
            write!(f, "{:>14}", kernel.name)?;
        }
        for case in &self.cases {
            let sizes = size_range(case.min_block_size, case.max_block_size);
            let memory = case.memory_bytes_per_second;
            write!(f, "\n{sizes:>10}  {:>9}  {:>12.1}", case.precision, memory / 1e9)?;
            for kernel in &case.kernels {
                write!(f, "{:>13.0}%", 100.0 * kernel.bytes_per_second / memory)?;
            }
        }
        Ok(())
    }
}
