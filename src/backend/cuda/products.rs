//! The launches that read a matrix.

use super::launch::{Arguments, Launcher, Shape, Team};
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

/// `Substitution` of substitute.cu.
#[repr(C)]
struct Substitution {
    b: Address,
    x: Address,
    rows_and_tickets: [Address; 2],
    count: u32,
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
        let has_kernel = !matches!(a, CudaMatrix::Scalar(a) if !a.has_points);
        if let Some(rows_and_tickets) = schedule.chained().filter(|_| has_kernel) {
            let job = Substitution { b, x, rows_and_tickets, count: a.block_rows() as u32 };
            // SAFETY: the vectors have the matrix's length, and the schedule is the matrix's.
            return unsafe { self.substitute_at_once(a, inverse, job) };
        }
        schedule.stages().try_for_each(|(rows, count)| {
            let sweep = Sweep { x, b, start: 0, y: x, rows, count: count as u32, weight };
            // SAFETY: the vectors have the matrix's length, and the stage lists its block rows.
            unsafe { self.sweep(a, inverse, sweep) }
        })
    }

    /// # Safety
    ///
    /// The vectors of `job` must be those of `a`, and its rows must each come after those they need.
    unsafe fn substitute_at_once<T: Real>(
        &self,
        a: &CudaMatrix<T>,
        inverse: Option<&CudaMatrix<T>>,
        job: Substitution,
    ) -> Result<()> {
        assert!(inverse.is_none_or(|inverse| inverse.shape() == a.shape()));
        let (kernels, length, count) = (self.kernels::<T>(), a.shape().0, job.count as usize);
        // SAFETY: the arguments are those of substitute.cu, and an inverse has the form of its matrix.
        unsafe {
            let arguments = Arguments(job.x, length as u64, job.rows_and_tickets[1], ());
            self.launch(kernels.withhold, Shape::vector(length), arguments)?;
            match (a, inverse) {
                (CudaMatrix::Blocks(a), _) => {
                    let inverse =
                        inverse.map_or(BlocksView::default(), |inverse| inverse.blocks().view);
                    let is_large = a.team == Team::Block;
                    let team = if is_large { Team::Block } else { Team::Warp };
                    let shape = team.shape(count, inverse.max_height as usize * size_of::<T>());
                    self.launch(
                        kernels.block_substitute[usize::from(is_large)],
                        shape,
                        Arguments(a.view, inverse, job, ()),
                    )
                }
                (CudaMatrix::Scalar(a), None | Some(CudaMatrix::Scalar(_))) => {
                    let inverse = if let Some(CudaMatrix::Scalar(inverse)) = inverse {
                        inverse.view.values
                    } else {
                        0
                    };
                    self.launch(
                        kernels.point_substitute,
                        Team::Warp.shape(count, 0),
                        Arguments(a.view, inverse, job, ()),
                    )
                }
                _ => unreachable!("no other pair is ever substituted"),
            }
        }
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
