//! The candidates of αSA on the device, through kernels/candidates.cu.

use super::Cuda;
use super::exchange::Indices;
use super::launch::{Arguments, Team};
use super::memory::{Address, Buffer};
use super::storage::CudaMatrix;
use crate::Result;
use crate::backend::{Backend, Candidates, Exchange, Storage};
use crate::matrix::{Matrix, MultiVector};

/// The vectors that one warp takes.
const BAND: usize = 32;

/// `Many` of candidates.cu.
#[repr(C)]
struct Many {
    x: Address,
    z: Address,
    y: Address,
    units: Address,
    norms: Address,
    alpha: f64,
    keep: f64,
    stride: u32,
    count: u32,
}

pub struct CudaCandidates<'a> {
    gpu: &'a Cuda,
    /// `A` and `D⁻¹`.
    matrices: [CudaMatrix<f64>; 2],
    units: Buffer<f64>,
    /// The present vectors, the next, and their product with `A`.
    vectors: [Buffer<f64>; 3],
    norms: Buffer<f64>,
    /// The rows that other ranks read, and room for them.
    sent: (Indices, Buffer<f64>),
    host: MultiVector,
}

impl<'a> CudaCandidates<'a> {
    /// An upper bound on what [`CudaCandidates::new`] takes.
    pub fn bytes(matrices: [&Matrix; 2], vectors: &MultiVector) -> u64 {
        let stored: usize =
            matrices.iter().map(|&own| Cuda::matrix_bytes::<f64>(&own.into())).sum();
        (stored + 4 * size_of_val(vectors.values())) as u64
    }

    pub fn new(
        gpu: &'a Cuda,
        [matrix, inverse]: [&Matrix; 2],
        units: &[f64],
        sent: &[u32],
        host: MultiVector,
    ) -> Result<Self> {
        assert!([matrix.rows(), inverse.rows(), host.as_dense().nrows()] == [units.len(); 3]);
        let rows = matrix.pattern.columns.unknowns();
        let host = host.resized(rows);
        let matrices = [gpu.matrix(matrix)?, gpu.matrix(inverse)?];
        // Kernels leave the padding of the rows as it is.
        let upload = |values: &[f64]| Buffer::from_host(&gpu.context, values);
        let [x, mut next] = [upload(host.values())?, gpu.vector(host.values().len())?];
        gpu.combine(0.0, &mut next, [])?;
        Ok(Self {
            gpu,
            units: upload(units)?,
            vectors: [x, next, gpu.vector(host.values().len())?],
            norms: gpu.vector(warps(&matrices[1]) * host.columns().div_ceil(BAND))?,
            sent: (gpu.indices(sent, rows)?, gpu.vector(sent.len() * host.stride())?),
            matrices,
            host,
        })
    }

    /// # Safety
    ///
    /// The arrays of `many` must be those of `self`, and `y` none of the others.
    unsafe fn launch(&self, a: &CudaMatrix<f64>, many: Many) -> Result<()> {
        let (launcher, mut shape) = (&self.gpu.launcher, Team::Warp.shape(warps(a), 0));
        shape.grid[1] = self.host.columns().div_ceil(BAND);
        // SAFETY: the arguments are the kernels', and `new` has checked the sizes.
        unsafe {
            match a {
                CudaMatrix::Scalar(a) => {
                    launcher.launch(launcher.csr_many, shape, Arguments(a.view, many, (), ()))
                }
                _ => {
                    let arguments = Arguments(a.blocks().view, many, (), ());
                    launcher.launch(launcher.block_many, shape, arguments)
                }
            }
        }
    }
}

fn warps(matrix: &CudaMatrix<f64>) -> usize {
    match matrix {
        CudaMatrix::Blocks(own) => own.view.panel_count as usize,
        _ => matrix.shape().0,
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
        let (units, norms) = (self.units.address(), self.norms.address());
        let first = Many { x, z: 0, y: product, units, norms: 0, alpha: 1.0, keep, stride, count };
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

    fn finish(mut self) -> Result<MultiVector> {
        self.vectors[0].read(self.host.values_mut()).map(|()| self.host.resized(self.units.len()))
    }
}
