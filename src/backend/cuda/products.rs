//! The launches that read a matrix.

use super::launch::{Arguments, Launcher, Team};
use super::memory::{Address, Buffer};
use super::storage::{Blocks, BlocksView, CudaMatrix, Schedule};
use crate::Result;
use crate::backend::Addend;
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
    start: Address,
    y: Address,
    rows: Address,
    count: u32,
    weight: T,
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
                    let arguments = Arguments(a.view, x, output, ());
                    self.launch(kernels.block_product[a.team as usize], shape, arguments)
                }
                CudaMatrix::Scalar(a) => {
                    let shape = a.view.shape(rows);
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
        (weight, inverse): (f64, &CudaMatrix<T>),
        b: Option<&Buffer<T>>,
        x: &Buffer<T>,
        y: &mut Buffer<T>,
    ) -> Result<()> {
        let length = a.shape().0;
        let (x, b) = (x.address_of(length), b.map_or(0, |b| b.address_of(length)));
        let count = inverse.block_rows() as u32;
        let (y, weight) = (y.address_of(length), T::from_f64(weight));
        // SAFETY: the vectors have the matrix's length, and the count is that of its block rows.
        unsafe { self.sweep(a, Some(inverse), Sweep { x, b, start: x, y, rows: 0, count, weight }) }
    }

    /// # Safety
    ///
    /// The schedule must be that of the matrix.
    pub unsafe fn substitute<T: Real>(
        &self,
        (a, schedule): (&CudaMatrix<T>, &Schedule),
        inverse: Option<&CudaMatrix<T>>,
        b: &Buffer<T>,
        x: &mut Buffer<T>,
    ) -> Result<()> {
        let (length, weight) = (a.shape().0, T::from_f64(1.0));
        let (x, b) = (x.address_of(length), b.address_of(length));
        schedule.stages().try_for_each(|(rows, count)| {
            let sweep = Sweep { x, b, start: 0, y: x, rows, count: count as u32, weight };
            // SAFETY: the vectors have the matrix's length, and the stage lists its block rows.
            unsafe { self.sweep(a, inverse, sweep) }
        })
    }

    /// `r = b - A x` in a list of rows: block rows if `a` is in panels, and otherwise scalar ones.
    ///
    /// # Safety
    ///
    /// The vectors and the rows must be those of `a`.
    pub unsafe fn residual<T: Real>(
        &self,
        a: &CudaMatrix<T>,
        (rows, count): (Address, usize),
        [b, x, r]: [Address; 3],
    ) -> Result<()> {
        let (count, weight) = (count as u32, T::from_f64(1.0));
        // SAFETY: by the caller's promise.
        unsafe { self.sweep(a, None, Sweep { x, b, start: 0, y: r, rows, count, weight }) }
    }

    /// # Safety
    ///
    /// The vectors and the block rows of `sweep` must be those of `a`.
    unsafe fn sweep<T: Real>(
        &self,
        a: &CudaMatrix<T>,
        inverse: Option<&CudaMatrix<T>>,
        sweep: Sweep<T>,
    ) -> Result<()> {
        assert!(inverse.is_none_or(|inverse| inverse.shape() == a.shape()));
        let (kernels, count) = (self.kernels::<T>(), sweep.count as usize);
        let in_blocks = |team: Team| {
            let view = inverse.map_or(BlocksView::default(), |inverse| inverse.blocks().view);
            (team.shape(count, view.max_height as usize * size_of::<T>()), view)
        };
        // SAFETY: the arguments are those of jacobi.cu, and an inverse has the blocks and the form
        // of its matrix.
        unsafe {
            match (a, inverse) {
                (CudaMatrix::Blocks(a), _) => {
                    let (shape, inverse) = in_blocks(a.team);
                    let arguments = Arguments(a.view, inverse, sweep, ());
                    self.launch(kernels.block_jacobi[a.team as usize], shape, arguments)
                }
                (CudaMatrix::Scalar(a), Some(CudaMatrix::Blocks(_))) => {
                    let (shape, inverse) = in_blocks(a.team);
                    let arguments = Arguments(a.view, inverse, sweep, ());
                    self.launch(kernels.csr_jacobi[a.team as usize], shape, arguments)
                }
                (CudaMatrix::Scalar(a), None) => {
                    let arguments = Arguments(a.view, 0 as Address, sweep, ());
                    self.launch(kernels.point_jacobi, a.view.shape(count), arguments)
                }
                (CudaMatrix::Scalar(a), Some(CudaMatrix::Scalar(inverse))) if a.has_points => {
                    let arguments = Arguments(a.view, inverse.view.values, sweep, ());
                    self.launch(kernels.point_jacobi, a.view.shape(count), arguments)
                }
                _ => unreachable!("no other pair is ever swept"),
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
