//! The CUDA backend: our kernels, launched through the driver API on one stream.

mod cache;
mod driver;
mod graph;
mod launch;
mod memory;
mod module;
mod nvrtc;
mod products;
mod storage;
mod strips;
#[cfg(test)]
mod tests;
mod vectors;

use std::cell::RefCell;
use std::sync::Arc;

pub use self::driver::Driver;
pub use self::module::embedded_targets;
pub use self::nvrtc::Nvrtc;

use self::driver::Context;
use self::graph::Graph;
use self::launch::Launcher;
use self::memory::Buffer;
use self::module::Module;
use self::storage::{CudaMatrix, Schedule};
use self::vectors::Reducer;
use super::{Addend, Backend, CgStep, Pair, Storage, Triangular, batches};
use crate::matrix::{Matrix, Packed, Triangle, places};
use crate::real::Real;
use crate::{Error, Gpu, Result};

// Offsets are uploaded as they are, and kernels read them as 64-bit.
const _: () = assert!(size_of::<usize>() == size_of::<u64>());

/// One GPU, with the kernels loaded.
pub struct Cuda {
    gpu: Gpu,
    context: Arc<Context>,
    launcher: Launcher,
    reducer: RefCell<Reducer>,
    first_singular: RefCell<Buffer<u32>>,
}

/// A permutation and its inverse. No entry reaches their length.
pub struct Permutation([Buffer<u32>; 2]);

impl Cuda {
    /// Opens the GPU with this index. The error says what is missing.
    pub fn open(index: usize) -> Result<Self> {
        let driver = Driver::load()?;
        let gpus = driver.gpus()?;
        let count = gpus.len();
        let gpu = gpus.into_iter().nth(index).ok_or_else(|| {
            Error::Resource(format!(
                "there is no GPU {index}: the driver shows {count}, numbered from 0"
            ))
        })?;
        let arch = 10 * gpu.compute_capability.0 + gpu.compute_capability.1;
        if arch < nvrtc::OLDEST_ARCH {
            return Err(Error::Resource(format!(
                "{gpu} is too old: sm_{} or later is needed",
                nvrtc::OLDEST_ARCH
            )));
        }
        let context = Arc::new(Context::new(&gpu)?);
        let launcher = Launcher::new(&context, Module::load(&context, arch, driver.version.0)?)?;
        let reducer = RefCell::new(Reducer::new(&context)?);
        let first_singular = RefCell::new(Buffer::new(&context, 1)?);
        Ok(Self { gpu, context, launcher, reducer, first_singular })
    }

    /// The GPU and the origin of its kernels, in words.
    pub fn describe(&self) -> String {
        format!("{}; kernels {}", self.gpu, self.launcher.module.origin)
    }
}

impl Storage for Cuda {
    type Vector<T: Real> = Buffer<T>;
    type Matrix<T: Real> = CudaMatrix<T>;
    type Schedule = Schedule;
    type Permutation = Permutation;
    type Recording = Option<Graph>;

    fn vector<T: Real>(&self, length: usize) -> Result<Buffer<T>> {
        Buffer::new(&self.context, length)
    }

    fn matrix<T: Real>(&self, host: impl Into<Packed>) -> Result<CudaMatrix<T>> {
        CudaMatrix::new(&self.context, &host.into())
    }

    fn transpose<T: Real>(&self, host: &Packed, own: &CudaMatrix<T>) -> Result<CudaMatrix<T>> {
        own.transpose(&self.context, host)
    }

    fn inverse<T: Real>(&self, diagonal: &Matrix) -> Result<CudaMatrix<T>> {
        let (matrix, mut flag) = (self.matrix(diagonal)?, self.first_singular.borrow_mut());
        let mut first_singular = [u32::MAX];
        flag.write(&first_singular)?;
        self.launcher.invert(matrix.blocks(), &mut flag)?;
        flag.read(&mut first_singular)?;
        match first_singular {
            [u32::MAX] => Ok(matrix),
            [element] => Err(Error::singular_block(element as usize)),
        }
    }

    fn schedule(&self, host: &Triangle) -> Result<Schedule> {
        Schedule::new(&self.context, host)
    }

    fn permutation(&self, order: &[u32]) -> Result<Permutation> {
        let upload = |order| Buffer::from_host(&self.context, order);
        Ok(Permutation([upload(order)?, upload(&places(order))?]))
    }
}

impl Backend for Cuda {
    const OWN_BYTES: usize = Reducer::BYTES + size_of::<u32>();

    fn matrix_bytes<T: Real>(host: &Packed) -> usize {
        CudaMatrix::<T>::bytes(host)
    }

    fn transpose_bytes<T: Real>(host: &Packed) -> usize {
        CudaMatrix::<T>::transpose_bytes(host)
    }

    fn free_bytes(&self) -> Result<Option<u64>> {
        let (free, _) =
            self.context.call("tell its free memory", cudarc::driver::result::mem_get_info)?;
        // The driver rounds allocations up to whole pages.
        Ok(Some((free - free / 32) as u64))
    }

    fn write<T: Real>(&self, source: &[T], target: &mut Buffer<T>) -> Result<()> {
        target.write(source)
    }

    fn read<T: Real>(&self, source: &Buffer<T>, target: &mut [T]) -> Result<()> {
        source.read(target)
    }

    fn gather<T: Real>(
        &self,
        order: Option<&Self::Permutation>,
        x: &Buffer<f64>,
        y: &mut Buffer<T>,
    ) -> Result<()> {
        // SAFETY: a permutation stays within its length.
        unsafe { self.launcher.gather(1.0, order.map(|own| &own.0[0]), x, y) }
    }

    fn scatter<T: Real>(
        &self,
        alpha: f64,
        order: Option<&Self::Permutation>,
        x: &Buffer<T>,
        y: &mut Buffer<f64>,
    ) -> Result<()> {
        // SAFETY: a permutation stays within its length.
        unsafe { self.launcher.gather(alpha, order.map(|own| &own.0[1]), x, y) }
    }

    fn multiply<T: Real>(
        &self,
        alpha: f64,
        a: &CudaMatrix<T>,
        x: &Buffer<T>,
        addend: Addend<Buffer<T>>,
        y: &mut Buffer<T>,
    ) -> Result<()> {
        self.launcher.multiply(alpha, a, x, addend, y)
    }

    fn jacobi<T: Real>(
        &self,
        a: &CudaMatrix<T>,
        weighted_inverse: (f64, &CudaMatrix<T>),
        b: Option<&Buffer<T>>,
        x: &Buffer<T>,
        y: &mut Buffer<T>,
    ) -> Result<()> {
        self.launcher.jacobi(a, weighted_inverse, b, x, y)
    }

    fn substitute<T: Real>(
        &self,
        a: &Triangular<Self, T>,
        inverse: Option<&CudaMatrix<T>>,
        b: &Buffer<T>,
        x: &mut Buffer<T>,
    ) -> Result<()> {
        // SAFETY: a `Triangular` holds the schedule of its matrix.
        unsafe { self.launcher.substitute((&a.matrix, &a.schedule), inverse, b, x) }
    }

    fn combine<'a, T: Real>(
        &'a self,
        mut keep: f64,
        y: &mut Buffer<T>,
        terms: impl IntoIterator<Item = (f64, &'a Buffer<T>)>,
    ) -> Result<()> {
        batches(terms).try_for_each(|batch| {
            self.launcher.combine(std::mem::replace(&mut keep, 1.0), y, &batch)
        })
    }

    fn dots<'a, T: Real>(
        &'a self,
        pairs: impl IntoIterator<Item = Pair<'a, Buffer<T>>>,
        sums: &mut [f64],
    ) -> Result<()> {
        self.reducer.borrow_mut().dots(&self.launcher, pairs, sums)
    }

    fn repeat(
        &self,
        recording: &mut Option<Graph>,
        work: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let graph = match recording {
            Some(graph) => graph,
            None => recording.insert(Graph::record(&self.context, work)?),
        };
        // SAFETY: by the trait's terms, `work` has borrowed the buffers that were recorded.
        unsafe { graph.launch() }
    }

    fn cg_step<T: Real>(&self, step: CgStep<Buffer<T>>) -> Result<f64> {
        self.reducer.borrow_mut().cg_step(&self.launcher, step)
    }
}
