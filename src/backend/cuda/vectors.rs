//! The launches that update vectors and reduce them, in kernels/krylov.cu.

use std::sync::Arc;

use super::driver::Context;
use super::launch::{Arguments, Launcher, MAX_BLOCKS, Shape};
use super::memory::{Address, Buffer, Pinned};
use crate::Result;
use crate::backend::{BATCH, CgStep, LANES, Lane, Pair, batches, stride};
use crate::real::Real;

/// The inner products that one wait for the device can fetch.
const MAX_SUMS: usize = 8 * BATCH;

#[repr(C)]
struct Terms<T> {
    vectors: [Address; BATCH],
    weights: [T; BATCH],
    count: u64,
}

#[repr(C)]
struct Pairs {
    left: [Address; BATCH],
    right: [Address; BATCH],
    count: u64,
}

/// `CgStep` of krylov.cu.
#[repr(C)]
struct CgArguments<T> {
    vectors: [Address; 6],
    alpha: T,
    beta: T,
}

impl Launcher {
    pub fn largest(&self, x: &Buffer<f64>, size: &mut Buffer<f64>) -> Result<()> {
        self.combine(0.0, size, &[])?;
        let arguments = Arguments(x.len(), x.address(), size.address_of(1), ());
        // SAFETY: the arguments are the kernel's.
        unsafe { self.launch(self.largest, Shape::vector(x.len()), arguments) }
    }

    /// `y[i] = alpha x[order[i]]`, times the magnitude of `size` to the power `sign`. One of the
    /// two vectors is in `f64`.
    ///
    /// # Safety
    ///
    /// No entry of `order` may reach its length.
    pub unsafe fn gather<S: Real, T: Real>(
        &self,
        alpha: f64,
        order: Option<&Buffer<u32>>,
        (size, sign): (Option<&Buffer<f64>>, i32),
        x: &Buffer<S>,
        y: &mut Buffer<T>,
    ) -> Result<()> {
        let kernel = match size_of::<S>() == size_of::<f64>() {
            true => self.kernels::<T>().gather_to,
            false => self.gather_from_f32,
        };
        assert_eq!(size_of::<S>().max(size_of::<T>()), size_of::<f64>());
        let length = y.len();
        let lanes = if order.is_some_and(|order| order.len() < length) { LANES } else { 1 };
        let order = order.map_or(0, |order| order.address_of(length / lanes));
        let size = size.map_or(0, |size| size.address_of(1));
        let vectors = [order, size, x.address_of(length), y.address()];
        let arguments = Arguments(length, alpha, vectors, [sign, lanes.ilog2() as i32]);
        // SAFETY: the arguments and precisions are the kernel's, and all vectors have one length.
        unsafe { self.launch(kernel, Shape::vector(length), arguments) }
    }

    pub fn copy_lane(
        &self,
        alpha: f64,
        (x, from): Lane<&Buffer<f64>>,
        (y, to): Lane<&mut Buffer<f64>>,
    ) -> Result<()> {
        let length = y.len() / stride(to);
        assert!(x.len() == length * stride(from) && from.max(to) < Some(LANES));
        let [x, y] = [(x, from), (&*y, to)]
            .map(|(vector, lane)| [vector.address_at(lane.unwrap_or(0)), stride(lane) as u64]);
        // SAFETY: the arguments are the kernel's, and both vectors have room for so many steps.
        unsafe {
            self.launch_named("copy_lane", Shape::vector(length), Arguments(length, alpha, x, y))
        }
    }

    pub fn combine<T: Real>(
        &self,
        keep: f64,
        y: &mut Buffer<T>,
        batch: &[(f64, &Buffer<T>)],
    ) -> Result<()> {
        let length = y.len();
        let mut terms =
            Terms { vectors: [0; BATCH], weights: [T::ZERO; BATCH], count: batch.len() as u64 };
        for (k, (weight, x)) in batch.iter().enumerate() {
            (terms.vectors[k], terms.weights[k]) = (x.address_of(length), T::from_f64(*weight));
        }
        let arguments = Arguments(length, y.address(), T::from_f64(keep), terms);
        // SAFETY: the arguments are the kernel's, and all vectors have y's length.
        unsafe { self.launch(self.kernels::<T>().combine, Shape::vector(length), arguments) }
    }
}

/// The memory that reductions pass through.
pub struct Reducer {
    partials: Buffer<f64>,
    sums: Buffer<f64>,
    host: Pinned<f64>,
}

impl Reducer {
    /// The bytes that a reducer holds on the device.
    pub const BYTES: usize = MAX_SUMS * (MAX_BLOCKS + 1) * size_of::<f64>();

    pub fn new(context: &Arc<Context>) -> Result<Self> {
        Ok(Self {
            partials: Buffer::new(context, MAX_SUMS * MAX_BLOCKS)?,
            sums: Buffer::new(context, MAX_SUMS)?,
            host: Pinned::new(context, MAX_SUMS)?,
        })
    }

    pub fn dots<'a, T: Real>(
        &mut self,
        launcher: &Launcher,
        pairs: impl IntoIterator<Item = Pair<'a, Buffer<T>>>,
        sums: &mut [f64],
    ) -> Result<()> {
        let mut pairs = pairs.into_iter().peekable();
        let Some(length) = pairs.peek().map(|pair| pair.0.len()) else { return Ok(()) };
        let (kernel, blocks) = (launcher.kernels::<T>().dots, Shape::vector(length).grid[0]);
        for sums in sums.chunks_mut(MAX_SUMS) {
            for (number, batch) in batches(pairs.by_ref().take(sums.len())).enumerate() {
                let mut pairs =
                    Pairs { left: [0; BATCH], right: [0; BATCH], count: batch.len() as u64 };
                for (k, (left, right)) in batch.iter().enumerate() {
                    (pairs.left[k], pairs.right[k]) =
                        (left.address_of(length), right.address_of(length));
                }
                let partials =
                    self.partials.address() + (number * BATCH * blocks * size_of::<f64>()) as u64;
                let arguments = Arguments(length, pairs, partials, ());
                // SAFETY: the arguments are the kernel's, all vectors have one length, and there
                // is room for the partial sums of MAX_SUMS pairs.
                unsafe { launcher.launch(kernel, Shape::blocks(blocks), arguments) }?;
            }
            self.finish(launcher, blocks, sums)?;
        }
        Ok(())
    }

    pub fn cg_step<T: Real>(
        &mut self,
        launcher: &Launcher,
        step: CgStep<Buffer<T>>,
    ) -> Result<f64> {
        let CgStep { alpha, beta, z, az, p, ap, x, r } = step;
        let length = z.len();
        let (kernel, blocks) = (launcher.kernels::<T>().cg_step, Shape::vector(length).grid[0]);
        let vectors = [z, az, p, ap, x, r].map(|vector| vector.address_of(length));
        let step = CgArguments { vectors, alpha: T::from_f64(alpha), beta: T::from_f64(beta) };
        let arguments = Arguments(length, step, self.partials.address(), ());
        // SAFETY: the arguments are the kernel's, and all vectors have one length.
        unsafe { launcher.launch(kernel, Shape::blocks(blocks), arguments) }?;
        let mut squares = [0.0];
        self.finish(launcher, blocks, &mut squares).map(|()| squares[0])
    }

    /// Adds up the partial sums that `blocks` blocks left for each reduction, and fetches them.
    fn finish(&mut self, launcher: &Launcher, blocks: usize, sums: &mut [f64]) -> Result<()> {
        let arguments = Arguments(self.partials.address(), blocks as u32, self.sums.address(), ());
        // SAFETY: the arguments are the kernel's, and there are at most MAX_SUMS reductions.
        unsafe { launcher.launch(launcher.sum_partials, Shape::blocks(sums.len()), arguments) }?;
        let host = &mut self.host.values()[..sums.len()];
        self.sums.read(host)?;
        sums.copy_from_slice(host);
        Ok(())
    }
}
