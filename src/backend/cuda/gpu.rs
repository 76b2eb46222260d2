//! One GPU as a backend.

use std::sync::{Arc, Mutex};

use super::driver::{Context, Driver};
use super::graph::Graph;
use super::launch::{Launcher, Rows};
use super::memory::Buffer;
use super::module::Module;
use super::numeric::Steps;
use super::nvrtc::OLDEST_ARCH;
use super::patches::CudaPatches;
use super::products::Inversion;
use super::schedule::Schedule;
use super::storage::{CudaMatrix, Stored};
use super::vectors::Reducer;
use crate::backend::{Addend, Backend, CgStep, Lane, Pair, Passage, Storage, Triangular, batches};
use crate::config::ContextHandle;
use crate::matrix::{Jagged, Matrix, Patches};
use crate::operator::Callback;
use crate::parallel::lock;
use crate::parallel::places;
use crate::real::Real;
use crate::{DeviceSlice, Error, Gpu, Result};

/// One part in this many of the free memory is kept back, since the driver rounds allocations up
/// to whole pages.
const RESERVE_DIVISOR: usize = 32;

/// With more stages than this, one launch for each vector costs less than one for each stage. This is an estimate.
const MOST_BATCHED_STAGES: usize = 100;

// Offsets are uploaded as they are, and kernels read them as 64-bit.
const _: () = assert!(size_of::<usize>() == size_of::<u64>());

/// One GPU, with the kernels loaded. Clones share those, and the stream.
#[derive(Clone)]
pub struct Cuda {
    gpu: Gpu,
    pub(super) context: Arc<Context>,
    pub(super) launcher: Arc<Launcher>,
    reducer: Arc<Mutex<Reducer>>,
    /// The numeric steps of the setup under way, if they are being kept.
    pub(super) steps: Arc<Mutex<Option<Steps>>>,
}

/// A permutation and its inverse. No entry reaches their length.
pub struct Permutation([Buffer<u32>; 2]);

impl Cuda {
    /// Opens the GPU with this index, in its primary context. The error says what is missing.
    pub fn open(index: usize) -> Result<Self> {
        Self::new(Driver::load()?, index, || Context::primary(index))
    }

    /// The GPU for the process with this number on its node. Processes share if GPUs are few.
    pub fn number_for(process: usize) -> Result<usize> {
        Ok(process % Driver::load()?.gpus()?.len().max(1))
    }

    /// Opens the GPU of a context of the caller's.
    pub fn in_context(handle: ContextHandle) -> Result<Self> {
        let (driver, context) = (Driver::load()?, Context::adopt(handle)?);
        Self::new(driver, context.index, || Ok(context))
    }

    fn new(
        driver: Driver,
        index: usize,
        context: impl FnOnce() -> Result<Context>,
    ) -> Result<Self> {
        let gpus = driver.gpus()?;
        let count = gpus.len();
        let gpu = gpus.into_iter().nth(index).ok_or_else(|| {
            Error::Resource(format!(
                "there is no GPU {index}: the driver shows {count}, numbered from 0"
            ))
        })?;
        let arch = 10 * gpu.compute_capability.0 + gpu.compute_capability.1;
        if arch < OLDEST_ARCH {
            let cause = format!("{gpu} is too old: sm_{OLDEST_ARCH} or later is needed");
            return Err(Error::Resource(cause));
        }
        let context = Arc::new(context()?);
        let launcher = Launcher::new(&context, Module::shared(&context, arch, driver.version.0)?)?;
        let reducer = Arc::new(Mutex::new(Reducer::new(&context)?));
        Ok(Self { gpu, context, launcher: Arc::new(launcher), reducer, steps: Arc::default() })
    }

    /// Runs `work` with only so many `bytes` more to allocate, and says whether it has asked for more.
    pub fn within<R>(&self, bytes: u64, work: impl FnOnce() -> R) -> (R, bool) {
        self.context.account.within(bytes, work)
    }

    /// The GPU and the origin of its kernels, in words.
    pub fn describe(&self) -> String {
        format!("GPU {}: {}; kernels {}", self.gpu.index, self.gpu, self.launcher.module.origin)
    }
}

impl Storage for Cuda {
    type Vector<T: Real> = Buffer<T>;
    type Matrix<T: Real> = CudaMatrix<T>;
    type Schedule = Arc<Schedule>;
    type Patches<T: Real> = CudaPatches<T>;
    type Permutation = Permutation;
    type Recording = Graph;

    fn vector<T: Real>(&self, length: usize) -> Result<Buffer<T>> {
        Buffer::new(&self.context, length)
    }

    fn matrix<T: Real>(&self, host: &Matrix) -> Result<CudaMatrix<T>> {
        CudaMatrix::new(self, host)
    }

    fn transpose<T: Real>(&self, host: &Matrix, matrix: &CudaMatrix<T>) -> Result<CudaMatrix<T>> {
        matrix.transpose(self, host)
    }

    fn inverse<T: Real>(&self, diagonal: &Matrix) -> Result<CudaMatrix<T>> {
        let (matrix, flag) = (Stored::upload::<T>(self, diagonal)?, self.upload(&[u32::MAX])?);
        let blocks = Rows::all(matrix.structure.count());
        let job = Inversion { blocks, diagonal: 0, limit: 0.0, first_singular: flag.address() };
        // SAFETY: those are the matrix's blocks.
        unsafe { self.launcher.invert::<T>(&matrix, job) }?;
        match flag.to_vec()?[0] {
            u32::MAX => Ok(CudaMatrix::of(matrix)),
            element => Err(Error::singular_block(element as usize)),
        }
    }

    fn schedule(&self, host: &Matrix, runs: &Jagged<u32>) -> Result<Arc<Schedule>> {
        Schedule::new(self, &host.pattern, &runs.items).map(Arc::new)
    }

    fn patches<T: Real>(
        &self,
        patches: &Patches,
        host: &Matrix,
        matrix: &CudaMatrix<T>,
    ) -> Result<CudaPatches<T>> {
        CudaPatches::new(self, patches, host, matrix)
    }

    fn permutation(&self, order: &[u32]) -> Result<Permutation> {
        Ok(Permutation([self.upload_numbers(order)?, self.upload_numbers(&places(order))?]))
    }
}

impl Backend for Cuda {
    const OWN_BYTES: usize = Reducer::BYTES;

    fn matrix_bytes<T: Real>(host: &Matrix) -> usize {
        CudaMatrix::<T>::bytes(host)
    }

    fn transpose_bytes<T: Real>(host: &Matrix) -> usize {
        CudaMatrix::<T>::transpose_bytes(host)
    }

    fn patches_bytes<T: Real>(patches: &Patches, host: &Matrix) -> usize {
        CudaPatches::<T>::bytes(patches, host)
    }

    fn free_bytes(&self) -> Result<Option<u64>> {
        let free = self.context.free_bytes()?;
        Ok(Some((free - free / RESERVE_DIVISOR) as u64))
    }

    fn held_bytes(&self) -> Option<u64> {
        Some(self.context.account.held())
    }

    fn write<T: Real>(&self, source: &[T], target: &mut Buffer<T>) -> Result<()> {
        target.write(source)
    }

    fn read<T: Real>(&self, source: &Buffer<T>, target: &mut [T]) -> Result<()> {
        source.read(target)
    }

    fn borrow<R>(
        &self,
        arrays: [(DeviceSlice<f64>, &str); 2],
        work: impl FnOnce(&Buffer<f64>, &mut Buffer<f64>) -> Result<R>,
    ) -> Result<R> {
        let [input, output] = arrays.map(|(array, name)| array.borrow(&self.context, name));
        let (input, mut output) = (input?, output?);
        let streams = arrays.map(|(array, _)| array.stream().cast());
        self.context.on_streams(streams, || work(&input, &mut output))
    }

    fn call<T: Real>(&self, product: &Callback, x: &Buffer<T>, y: &mut Buffer<T>) -> Result<()> {
        assert_eq!(size_of::<T>(), size_of::<f64>());
        let stream = self.context.stream().cast();
        // SAFETY: both vectors stay borrowed during the call, and are next used on this stream.
        let slice = |of: &Buffer<T>| unsafe { DeviceSlice::new(of.address(), of.len(), stream) };
        self.context.while_current(|| product.on_device(slice(x), slice(y)))?
    }

    fn length<T: Real>(vector: &Buffer<T>) -> usize {
        vector.len()
    }

    /// A batch takes a launch for each stage.
    fn suits_batches<T: Real>(a: &Triangular<Self, T>) -> bool {
        a.schedule.stages.len() <= MOST_BATCHED_STAGES
    }

    fn copy_lane(
        &self,
        alpha: f64,
        x: Lane<&Buffer<f64>>,
        y: Lane<&mut Buffer<f64>>,
    ) -> Result<()> {
        self.launcher.copy_lane(alpha, x, y)
    }

    fn largest(&self, x: &Buffer<f64>, size: &mut Buffer<f64>) -> Result<()> {
        self.launcher.largest(x, size)
    }

    fn gather<T: Real>(
        &self,
        Passage { order, size }: Passage<Self>,
        x: &Buffer<f64>,
        y: &mut Buffer<T>,
    ) -> Result<()> {
        // SAFETY: a permutation stays within its length.
        unsafe { self.launcher.gather(1.0, order.map(|order| &order.0[0]), (size, -1), x, y) }
    }

    fn scatter<T: Real>(
        &self,
        alpha: f64,
        Passage { order, size }: Passage<Self>,
        x: &Buffer<T>,
        y: &mut Buffer<f64>,
    ) -> Result<()> {
        // SAFETY: a permutation stays within its length.
        unsafe { self.launcher.gather(alpha, order.map(|order| &order.0[1]), (size, 1), x, y) }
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

    fn relax<T: Real>(
        &self,
        patches: &CudaPatches<T>,
        is_backward: bool,
        b: &Buffer<T>,
        x: &mut Buffer<T>,
    ) -> Result<()> {
        patches.relax(&self.launcher, is_backward, b, x)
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
        lock(&self.reducer).dots(&self.launcher, pairs, sums)
    }

    fn record(&self, work: impl FnOnce() -> Result<()>) -> Result<Graph> {
        Graph::record(&self.context, work)
    }

    fn replay(&self, graph: &Graph, _: impl FnOnce() -> Result<()>) -> Result<()> {
        // SAFETY: by the trait's terms, the closure has borrowed the buffers that were recorded.
        unsafe { graph.launch() }
    }

    fn cg_step<T: Real>(&self, step: CgStep<Buffer<T>>) -> Result<f64> {
        lock(&self.reducer).cg_step(&self.launcher, step)
    }
}
