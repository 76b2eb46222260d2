//! The CPU backend: rayon's threads, and the widest SIMD that the processor has.

mod batched;
mod candidates;
mod exchange;
mod kernels;
mod numeric;
mod panel;
mod patches;
mod storage;
mod tiled;
mod vectors;
mod view;

use std::sync::Arc;

use pulp::Arch;

use self::kernels::{Pass, Schedule};
pub use self::numeric::{HOST, NEARLY_SINGULAR, probed_asymmetry, radius, weights_of_rows};
use self::patches::CpuPatches;
use self::storage::CpuMatrix;
use super::{Addend, Backend, CgStep, Lane, Pair, Passage, Storage, Triangular, batches};
use crate::error::refuse;
use crate::matrix::{Jagged, Matrix, Patches};
use crate::operator::Callback;
use crate::parallel::Threads;
use crate::parallel::places;
use crate::real::{Real, magnitude};
use crate::{DeviceSlice, Error, Result};

pub struct Cpu {
    arch: Arch,
    /// Each operation moves to these, so that callbacks between them stay on the caller's thread.
    threads: Threads,
}

impl Cpu {
    /// Uses the best instruction set that the processor has, and the rayon pool that it is called from.
    pub fn detect() -> Self {
        Self::on(Threads::default())
    }

    pub fn on(threads: Threads) -> Self {
        Self { arch: Arch::new(), threads }
    }

    fn run(&self, work: impl FnOnce() + Send) -> Result<()> {
        self.threads.run(work);
        Ok(())
    }

    /// The threads and the instruction set, in words.
    pub fn describe(&self) -> String {
        let instructions = match self.arch {
            #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
            Arch::V4(_) => "AVX-512",
            #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
            Arch::V3(_) => "AVX2",
            #[cfg(target_arch = "aarch64")]
            Arch::Neon(_) => "NEON",
            _ => "no SIMD",
        };
        let count = rayon::current_num_threads();
        format!("{count} thread{}, {instructions}", if count == 1 { "" } else { "s" })
    }
}

impl Storage for Cpu {
    type Vector<T: Real> = Vec<T>;
    type Matrix<T: Real> = CpuMatrix<T>;
    type Schedule = Arc<Schedule>;
    type Patches<T: Real> = CpuPatches<T>;
    type Permutation = [Vec<u32>; 2];
    type Recording = ();

    fn vector<T: Real>(&self, length: usize) -> Result<Vec<T>> {
        bytemuck::try_zeroed_vec(length).map_err(|()| {
            Error::Resource(format!("out of memory for a vector of {length} entries"))
        })
    }

    fn matrix<T: Real>(&self, host: &Matrix) -> Result<CpuMatrix<T>> {
        Ok(CpuMatrix::new(host))
    }

    fn transpose<T: Real>(&self, host: &Matrix, matrix: &CpuMatrix<T>) -> Result<CpuMatrix<T>> {
        matrix.transpose(host)
    }

    fn inverse<T: Real>(&self, diagonal: &Matrix) -> Result<CpuMatrix<T>> {
        self.matrix(&diagonal.inverse_diagonal().map_err(|block| Error::singular_block(block.0))?)
    }

    fn schedule(&self, host: &Matrix, runs: &Jagged<u32>) -> Result<Arc<Schedule>> {
        Ok(Arc::new(Schedule::new(host, runs)))
    }

    fn patches<T: Real>(
        &self,
        patches: &Patches,
        host: &Matrix,
        matrix: &CpuMatrix<T>,
    ) -> Result<CpuPatches<T>> {
        Ok(CpuPatches::new(patches, host, matrix))
    }

    fn permutation(&self, order: &[u32]) -> Result<[Vec<u32>; 2]> {
        Ok([crate::parallel::tabulate(order.len(), |at| order[at]), places(order)])
    }
}

impl Backend for Cpu {
    const OWN_BYTES: usize = 0;

    fn matrix_bytes<T: Real>(host: &Matrix) -> usize {
        CpuMatrix::<T>::bytes(host)
    }

    fn transpose_bytes<T: Real>(host: &Matrix) -> usize {
        CpuMatrix::<T>::transpose_bytes(host)
    }

    fn patches_bytes<T: Real>(patches: &Patches, _: &Matrix) -> usize {
        CpuPatches::<T>::bytes(patches)
    }

    fn free_bytes(&self) -> Result<Option<u64>> {
        Ok(None)
    }

    fn write<T: Real>(&self, source: &[T], target: &mut Vec<T>) -> Result<()> {
        target.copy_from_slice(source);
        Ok(())
    }

    fn read<T: Real>(&self, source: &Vec<T>, target: &mut [T]) -> Result<()> {
        target.copy_from_slice(source);
        Ok(())
    }

    fn borrow<R>(
        &self,
        _: [(DeviceSlice<f64>, &str); 2],
        _: impl FnOnce(&Vec<f64>, &mut Vec<f64>) -> Result<R>,
    ) -> Result<R> {
        refuse!("the solver runs on the CPU, and takes no device arrays; set the backend to cuda")
    }

    fn call<T: Real>(&self, product: &Callback, x: &Vec<T>, y: &mut Vec<T>) -> Result<()> {
        assert_eq!(size_of::<T>(), size_of::<f64>());
        product.on_host(bytemuck::cast_slice(x), bytemuck::cast_slice_mut(y))
    }

    fn length<T: Real>(vector: &Vec<T>) -> usize {
        vector.len()
    }

    fn copy_lane(
        &self,
        alpha: f64,
        (x, from): Lane<&Vec<f64>>,
        (y, to): Lane<&mut Vec<f64>>,
    ) -> Result<()> {
        self.run(|| vectors::copy_lane(alpha, (x, from), (y, to)))
    }

    fn largest(&self, x: &Vec<f64>, size: &mut Vec<f64>) -> Result<()> {
        self.run(|| size[0] = vectors::largest(self.arch, x))
    }

    fn gather<T: Real>(&self, passage: Passage<Self>, x: &Vec<f64>, y: &mut Vec<T>) -> Result<()> {
        let scale = passage.size.map_or(1.0, |size| magnitude(size[0]).recip());
        let order = passage.order.map(|orders| &orders[0][..]);
        self.run(|| vectors::gather(self.arch, [1.0, scale], order, x, y))
    }

    fn scatter<T: Real>(
        &self,
        alpha: f64,
        passage: Passage<Self>,
        x: &Vec<T>,
        y: &mut Vec<f64>,
    ) -> Result<()> {
        let scale = passage.size.map_or(1.0, |size| magnitude(size[0]));
        let order = passage.order.map(|orders| &orders[1][..]);
        self.run(|| vectors::gather(self.arch, [alpha, scale], order, x, y))
    }

    fn multiply<T: Real>(
        &self,
        alpha: f64,
        a: &CpuMatrix<T>,
        x: &Vec<T>,
        addend: Addend<Vec<T>>,
        y: &mut Vec<T>,
    ) -> Result<()> {
        let pass = Pass { addend, weight: T::from_f64(alpha), inverse: None, b: None };
        self.run(|| a.run(self.arch, &pass, x, y))
    }

    fn jacobi<T: Real>(
        &self,
        a: &CpuMatrix<T>,
        (weight, inverse): (f64, &CpuMatrix<T>),
        b: Option<&Vec<T>>,
        x: &Vec<T>,
        y: &mut Vec<T>,
    ) -> Result<()> {
        let (weight, b) = (T::from_f64(-weight), b.map(Vec::as_slice));
        let pass = Pass { addend: Addend::Vector(x), weight, inverse: Some(inverse), b };
        self.run(|| a.run(self.arch, &pass, x, y))
    }

    fn substitute<T: Real>(
        &self,
        a: &Triangular<Self, T>,
        inverse: Option<&CpuMatrix<T>>,
        b: &Vec<T>,
        x: &mut Vec<T>,
    ) -> Result<()> {
        let pass = Pass { addend: Addend::Zero, weight: T::from_f64(-1.0), inverse, b: Some(b) };
        // SAFETY: a `Triangular` holds the schedule of its matrix.
        self.run(|| unsafe { a.matrix.substitute(self.arch, &pass, &a.schedule, x) })
    }

    fn relax<T: Real>(
        &self,
        patches: &CpuPatches<T>,
        is_backward: bool,
        b: &Vec<T>,
        x: &mut Vec<T>,
    ) -> Result<()> {
        self.run(|| patches.relax(self.arch, is_backward, b, x))
    }

    fn combine<'a, T: Real>(
        &'a self,
        mut keep: f64,
        y: &mut Vec<T>,
        terms: impl IntoIterator<Item = (f64, &'a Vec<T>)>,
    ) -> Result<()> {
        for batch in batches(terms) {
            self.run(|| vectors::combine(self.arch, std::mem::replace(&mut keep, 1.0), y, &batch))?;
        }
        Ok(())
    }

    fn dots<'a, T: Real>(
        &'a self,
        pairs: impl IntoIterator<Item = Pair<'a, Vec<T>>>,
        sums: &mut [f64],
    ) -> Result<()> {
        for (sums, batch) in sums.chunks_mut(super::BATCH).zip(batches(pairs)) {
            self.run(|| sums.copy_from_slice(&vectors::dots(self.arch, &batch)[..batch.len()]))?;
        }
        Ok(())
    }

    fn record(&self, _: impl FnOnce() -> Result<()>) -> Result<()> {
        Ok(())
    }

    fn replay(&self, (): &(), work: impl FnOnce() -> Result<()>) -> Result<()> {
        work()
    }

    fn cg_step<T: Real>(&self, step: CgStep<Vec<T>>) -> Result<f64> {
        Ok(self.threads.run(|| vectors::cg_step(self.arch, step)))
    }
}
