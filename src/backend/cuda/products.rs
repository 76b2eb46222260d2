//! The launches that read a matrix.

use super::launch::{Arguments, Launcher, Shape, THREADS, Team};
use super::memory::{Address, Buffer};
use super::storage::{Blocks, CudaMatrix};
use crate::Result;
use crate::backend::Addend;
use crate::hierarchy::Jacobi;
use crate::real::Real;

/// `Output` of team.cuh.
#[repr(C)]
pub struct Output<T> {
    pub y: Address,
    pub z: Address,
    pub alpha: T,
}

/// `Sweep` of jacobi.cu.
#[repr(C)]
struct Sweep<T> {
    x: Address,
    b: Address,
    y: Address,
    damping: T,
}

impl Launcher {
    pub fn multiply<T: Real>(
        &self,
        alpha: f64,
        a: &CudaMatrix<T>,
        x: &Buffer<T>,
        addend: Addend<Buffer<T>>,
        y: &mut Buffer<T>,
    ) -> Result<()> {
        let (rows, columns) = a.shape();
        let z = match addend {
            Addend::Zero => 0,
            Addend::Output => y.address(),
            Addend::Vector(z) => z.address_of(rows),
        };
        let output = Output { y: y.address_of(rows), z, alpha: T::from_f64(alpha) };
        let (kernels, x) = (self.kernels::<T>(), x.address_of(columns));
        // SAFETY: the arguments are those of product.cu and transposed.cu, the vectors have the
        // matrix's lengths, and the views describe buffers that the matrix keeps alive.
        unsafe {
            match a {
                CudaMatrix::Blocks(a) => {
                    let shape = a.team.shape(a.view.panel_count as usize, 0);
                    self.launch(
                        kernels.block_product[a.team as usize],
                        shape,
                        Arguments(a.view, x, output, ()),
                    )
                }
                CudaMatrix::Scalar(a) => {
                    let shape = Shape::blocks(rows.div_ceil(THREADS >> a.view.lane_shift));
                    self.launch(kernels.csr_product, shape, Arguments(a.view, x, output, ()))
                }
                CudaMatrix::Transposed(a) => {
                    let sums = a.view.window as usize * size_of::<T>();
                    let mut shape = Team::Warp.shape(a.view.count as usize, sums);
                    shape.grid[1] = a.windows;
                    let arguments = Arguments(a.original.view, a.view, x, output);
                    self.launch(kernels.transposed_product, shape, arguments)
                }
            }
        }
    }

    pub fn jacobi<T: Real>(
        &self,
        a: &CudaMatrix<T>,
        smoother: &Jacobi<CudaMatrix<T>>,
        b: Option<&Buffer<T>>,
        x: &Buffer<T>,
        y: &mut Buffer<T>,
    ) -> Result<()> {
        assert_eq!(a.shape(), smoother.inverse.shape());
        let (rows, inverse) = (a.shape().0, smoother.inverse.blocks().view);
        let sweep = Sweep {
            x: x.address_of(rows),
            b: b.map_or(0, |b| b.address_of(rows)),
            y: y.address_of(rows),
            damping: T::from_f64(smoother.damping),
        };
        let kernels = self.kernels::<T>();
        let residual = inverse.max_height as usize * size_of::<T>();
        let shape = |team: Team| team.shape(inverse.panel_count as usize, residual);
        // SAFETY: the arguments are those of jacobi.cu, the vectors have the matrix's length, and a
        // smoother has the blocks of its level's operator.
        unsafe {
            match a {
                CudaMatrix::Blocks(a) => {
                    let arguments = Arguments(a.view, inverse, sweep, ());
                    self.launch(kernels.block_jacobi[a.team as usize], shape(a.team), arguments)
                }
                CudaMatrix::Scalar(a) => {
                    let arguments = Arguments(a.view, inverse, sweep, ());
                    self.launch(kernels.csr_jacobi[a.team as usize], shape(a.team), arguments)
                }
                CudaMatrix::Transposed(_) => unreachable!("a transpose is never smoothed"),
            }
        }
    }

    /// Inverts the blocks of a block-diagonal matrix in place, and lowers `first_singular` to the
    /// index of any that has no inverse.
    pub fn invert<T: Real>(
        &self,
        diagonal: &Blocks<T>,
        first_singular: &mut Buffer<u32>,
    ) -> Result<()> {
        let Blocks { view, team, .. } = *diagonal;
        let shape =
            team.shape(view.panel_count as usize, 3 * view.max_height as usize * size_of::<T>());
        let arguments = Arguments(view, first_singular.address_of(1), (), ());
        // SAFETY: the arguments and the shared memory are those of invert.cu.
        unsafe { self.launch(self.kernels::<T>().invert[team as usize], shape, arguments) }
    }
}
