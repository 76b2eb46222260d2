//! The CPU backend: rayon's threads, and the widest SIMD that the processor has.

mod kernels;
mod panel;
mod storage;
mod vectors;
mod view;

use pulp::Arch;

use self::kernels::{Product, Schedule, Sweep};
use self::storage::CpuMatrix;
use super::{Addend, Backend, CgStep, Pair, Storage, Triangular, batches};
use crate::matrix::{Matrix, Packed, Triangle, places};
use crate::real::Real;
use crate::{Error, Result};

/// Computes on the rayon pool that it is called from.
pub struct Cpu {
    arch: Arch,
}

impl Cpu {
    /// Uses the best instruction set that the processor has.
    pub fn detect() -> Self {
        Self { arch: Arch::new() }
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
    type Schedule = Schedule;
    type Permutation = [Vec<u32>; 2];
    type Recording = ();

    fn vector<T: Real>(&self, length: usize) -> Result<Vec<T>> {
        bytemuck::try_zeroed_vec(length).map_err(|()| {
            Error::Resource(format!("out of memory for a vector of {length} entries"))
        })
    }

    fn matrix<T: Real>(&self, host: impl Into<Packed>) -> Result<CpuMatrix<T>> {
        Ok(CpuMatrix::new(&host.into()))
    }

    fn transpose<T: Real>(&self, host: &Packed, own: &CpuMatrix<T>) -> Result<CpuMatrix<T>> {
        Ok(own.transpose(host))
    }

    fn inverse<T: Real>(&self, diagonal: &Matrix) -> Result<CpuMatrix<T>> {
        self.matrix(&diagonal.inverse_diagonal().map_err(|block| Error::singular_block(block.0))?)
    }

    fn schedule(&self, host: &Triangle) -> Result<Schedule> {
        Ok(Schedule::new(host))
    }

    fn permutation(&self, order: &[u32]) -> Result<[Vec<u32>; 2]> {
        Ok([order.to_vec(), places(order)])
    }
}

impl Backend for Cpu {
    const OWN_BYTES: usize = 0;

    fn matrix_bytes<T: Real>(host: &Packed) -> usize {
        CpuMatrix::<T>::bytes(host)
    }

    fn transpose_bytes<T: Real>(host: &Packed) -> usize {
        CpuMatrix::<T>::transpose_bytes(host)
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

    fn gather<T: Real>(
        &self,
        order: Option<&Self::Permutation>,
        x: &Vec<f64>,
        y: &mut Vec<T>,
    ) -> Result<()> {
        vectors::gather(self.arch, 1.0, order.map(|own| &own[0][..]), x, y);
        Ok(())
    }

    fn scatter<T: Real>(
        &self,
        alpha: f64,
        order: Option<&Self::Permutation>,
        x: &Vec<T>,
        y: &mut Vec<f64>,
    ) -> Result<()> {
        vectors::gather(self.arch, alpha, order.map(|own| &own[1][..]), x, y);
        Ok(())
    }

    fn multiply<T: Real>(
        &self,
        alpha: f64,
        a: &CpuMatrix<T>,
        x: &Vec<T>,
        addend: Addend<Vec<T>>,
        y: &mut Vec<T>,
    ) -> Result<()> {
        a.run(self.arch, &Product { alpha: T::from_f64(alpha), addend }, x, y);
        Ok(())
    }

    fn jacobi<T: Real>(
        &self,
        a: &CpuMatrix<T>,
        (weight, inverse): (f64, &CpuMatrix<T>),
        b: Option<&Vec<T>>,
        x: &Vec<T>,
        y: &mut Vec<T>,
    ) -> Result<()> {
        let (weight, b) = (T::from_f64(weight), b.map(Vec::as_slice));
        a.run(self.arch, &Sweep { start: Some(x), weight, inverse: Some(inverse), b }, x, y);
        Ok(())
    }

    fn substitute<T: Real>(
        &self,
        a: &Triangular<Self, T>,
        inverse: Option<&CpuMatrix<T>>,
        b: &Vec<T>,
        x: &mut Vec<T>,
    ) -> Result<()> {
        let pass = Sweep { start: None, weight: T::from_f64(1.0), inverse, b: Some(b) };
        // SAFETY: a `Triangular` holds the schedule of its matrix.
        unsafe { a.matrix.substitute(self.arch, &pass, &a.schedule, x) };
        Ok(())
    }

    fn combine<'a, T: Real>(
        &'a self,
        mut keep: f64,
        y: &mut Vec<T>,
        terms: impl IntoIterator<Item = (f64, &'a Vec<T>)>,
    ) -> Result<()> {
        for batch in batches(terms) {
            vectors::combine(self.arch, std::mem::replace(&mut keep, 1.0), y, &batch);
        }
        Ok(())
    }

    fn dots<'a, T: Real>(
        &'a self,
        pairs: impl IntoIterator<Item = Pair<'a, Vec<T>>>,
        sums: &mut [f64],
    ) -> Result<()> {
        for (sums, batch) in sums.chunks_mut(super::BATCH).zip(batches(pairs)) {
            sums.copy_from_slice(&vectors::dots(self.arch, &batch)[..batch.len()]);
        }
        Ok(())
    }

    fn repeat(&self, (): &mut (), work: impl FnOnce() -> Result<()>) -> Result<()> {
        work()
    }

    fn cg_step<T: Real>(&self, step: CgStep<Vec<T>>) -> Result<f64> {
        Ok(vectors::cg_step(self.arch, step))
    }
}
