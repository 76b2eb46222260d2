//! The candidates of αSA on the device, through kernels/candidates.cu.

use super::exchange::Indices;
use super::gpu::Cuda;
use super::launch::{Arguments, Team};
use super::memory::{Address, Buffer};
use super::storage::{CudaMatrix, Form};
use crate::Result;
use crate::backend::{Backend, Candidates, Device, Exchange, Storage};
use crate::matrix::{Matrix, MultiVector};

/// The number of vectors that one warp takes, one for each lane.
const BAND: usize = 32;

/// `Many` of candidates.cu.
#[repr(C)]
struct Many {
    x: Address,
    z: Address,
    y: Address,
    scaling: Address,
    norms: Address,
    alpha: f64,
    keep: f64,
    stride: u32,
    count: u32,
}

struct CudaCandidates<'a> {
    gpu: &'a Cuda,
    /// `A` and `D⁻¹`.
    matrices: [CudaMatrix<f64>; 2],
    scaling: Buffer<f64>,
    /// The present vectors, the next, and their product with `A`.
    vectors: [Buffer<f64>; 3],
    norms: Buffer<f64>,
    /// The rows that other ranks read, and the buffer into which they are packed.
    sent: (Indices, Buffer<f64>),
    host: MultiVector,
}

impl Device for Cuda {
    fn bytes(&self, matrix: &Matrix) -> u64 {
        Self::matrix_bytes::<f64>(matrix) as u64
    }

    fn candidates<'a>(
        &'a self,
        [matrix, inverse]: [&Matrix; 2],
        scaling: &[f64],
        sent: &[u32],
        host: MultiVector,
    ) -> Result<Box<dyn Candidates + 'a>> {
        assert!([matrix.rows(), inverse.rows(), host.as_dense().nrows()] == [scaling.len(); 3]);
        let rows = matrix.pattern.columns.unknowns();
        let host = host.resized(rows);
        let matrices = [self.matrix(matrix)?, self.matrix(inverse)?];
        // Kernels leave the padding of the rows as it is.
        let upload = |values: &[f64]| Buffer::from_host(&self.context, values);
        let [x, mut next] = [upload(host.values())?, self.vector(host.values().len())?];
        self.combine(0.0, &mut next, [])?;
        Ok(Box::new(CudaCandidates {
            gpu: self,
            scaling: upload(scaling)?,
            vectors: [x, next, self.vector(host.values().len())?],
            norms: self.vector(matrices[1].structure().count() * host.columns().div_ceil(BAND))?,
            sent: (self.indices(sent, rows)?, self.vector(sent.len() * host.stride())?),
            matrices,
            host,
        }))
    }
}

impl CudaCandidates<'_> {
    /// Computes `y = alpha A x + keep z` on all vectors, with a warp for each block row.
    ///
    /// # Safety
    ///
    /// The arrays of `many` must be those of `self`, and `y` none of the others.
    unsafe fn launch(&self, a: &CudaMatrix<f64>, many: Many) -> Result<()> {
        let (launcher, mut shape) =
            (&self.gpu.launcher, Team::Warp.shape(a.structure().count(), 0));
        shape.grid[1] = self.host.columns().div_ceil(BAND);
        // SAFETY: the arguments are the kernels', and `Device::candidates` has checked the sizes.
        unsafe {
            match a.form() {
                Form::Scalar(a) => {
                    launcher.launch_named("csr_many", shape, Arguments(a, many, (), ()))
                }
                _ => launcher.launch_named(
                    "block_many",
                    shape,
                    Arguments(a.stored.blocks(), many, (), ()),
                ),
            }
        }
    }
}

impl Candidates for CudaCandidates<'_> {
    fn outgoing(&mut self) -> Result<Vec<f64>> {
        let (rows, packed) = &mut self.sent;
        let mut host = vec![0.0; packed.len()];
        self.gpu.launcher.pack(rows, self.host.stride(), &self.vectors[0], packed)?;
        packed.read(&mut host).map(|()| host)
    }

    fn set_ghosts(&mut self, rows: &[f64]) -> Result<()> {
        self.vectors[0].write_end(rows)
    }

    fn try_step(&mut self, keep: f64, alpha: f64) -> Result<f64> {
        let [x, next, product] = self.vectors.each_ref().map(Buffer::address);
        let (stride, count) = (self.host.stride() as u32, self.host.columns() as u32);
        let (scaling, norms) = (self.scaling.address(), self.norms.address());
        let first =
            Many { x, z: 0, y: product, scaling, norms: 0, alpha: 1.0, keep, stride, count };
        let second = Many { x: product, z: x, y: next, norms, alpha, ..first };
        // SAFETY: the three vectors are distinct, and the norms are sized for the inverse.
        unsafe {
            self.launch(&self.matrices[0], first)?;
            self.launch(&self.matrices[1], second)?;
        }
        self.gpu.dot([(&self.norms, &self.norms)]).map(|[squares]| squares.sqrt())
    }

    fn accept(&mut self) {
        self.vectors.swap(0, 1);
    }

    fn finish(mut self: Box<Self>) -> Result<MultiVector> {
        self.vectors[0].read(self.host.values_mut()).map(|()| self.host.resized(self.scaling.len()))
    }
}
