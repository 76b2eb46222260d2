//! The launches that read a matrix.

use super::launch::{Arguments, Launcher, Rows, Shape, THREADS, Team};
use super::memory::{Address, Buffer};
use super::schedule::Schedule;
use super::storage::{BlocksView, CudaMatrix, Form, Stored, StoredView};
use super::structure::Structure;
use crate::Result;
use crate::backend::{Addend, LANES};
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
    rows: Rows,
    weight: T,
}

/// `BatchSweep` of batch.cu.
#[repr(C)]
struct BatchSweep<T> {
    matrices: [StoredView; 2],
    vectors: [Address; 4],
    rows: Rows,
    numbers: [u32; 3],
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

/// `Inversion` of invert.cu.
#[repr(C)]
pub struct Inversion {
    pub blocks: Rows,
    pub diagonal: Address,
    pub limit: f64,
    pub first_singular: Address,
}

/// How many vectors `y` holds, as an output of `a`.
fn lanes_of<T: Real>(a: &CudaMatrix<T>, y: &Buffer<T>) -> usize {
    let lanes = if y.len() > a.shape().0 { LANES } else { 1 };
    assert_eq!(y.len(), lanes * a.shape().0);
    lanes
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
        let ((rows, columns), lanes) = (a.shape(), lanes_of(a, y));
        let z = match addend {
            Addend::Zero => 0,
            Addend::Output => y.address(),
            Addend::Vector(z) => z.address_of(lanes * rows),
        };
        if lanes > 1 {
            let (x, y, rows) =
                (x.address_of(lanes * columns), y.address(), Rows::all(a.structure().count()));
            // SAFETY: the vectors are batches of the matrix's lengths, and the rows are its panels.
            return unsafe {
                self.sweep_batch(
                    a,
                    None,
                    Sweep { x, b: 0, start: z, y, rows, weight: T::from_f64(-alpha) },
                )
            };
        }
        let output = Output { y: y.address_of(rows), z, alpha: T::from_f64(alpha) };
        let (kernels, x) = (self.kernels::<T>(), x.address_of(columns));
        // SAFETY: the arguments are those of product.cu and transposed.cu, the vectors have the
        // matrix's lengths, and the views describe buffers that the matrix keeps alive.
        unsafe {
            match a.form() {
                Form::Blocks(view) => {
                    let team = a.structure().team;
                    let shape = team.shape(view.panel_count as usize, 0);
                    let arguments = Arguments(view, x, output, ());
                    self.launch(kernels.block_product[team as usize], shape, arguments)
                }
                Form::Scalar(view) => self.launch(
                    kernels.csr_product,
                    view.shape(rows),
                    Arguments(view, x, output, ()),
                ),
                Form::Transposed(view, columns) => {
                    let sums = columns.window as usize * size_of::<T>();
                    let mut shape = Team::Warp.shape(columns.count as usize, sums);
                    shape.grid[1] = columns.windows as usize;
                    self.launch(
                        kernels.transposed_product,
                        shape,
                        Arguments(view, columns, x, output),
                    )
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
        let (length, sweep) =
            (y.len(), if lanes_of(a, y) > 1 { Self::sweep_batch } else { Self::sweep });
        let (x, b) = (x.address_of(length), b.map_or(0, |b| b.address_of(length)));
        let rows = Rows::all(inverse.structure().count());
        let (y, weight) = (y.address_of(length), T::from_f64(weight));
        // SAFETY: the vectors have the matrix's length, and the rows are its block rows.
        unsafe { sweep(self, a, Some(inverse), Sweep { x, b, start: x, y, rows, weight }) }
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
        let (length, weight, is_batch) = (x.len(), T::from_f64(1.0), lanes_of(a, x) > 1);
        let (x, b) = (x.address_of(length), b.address_of(length));
        let structure = a.structure();
        let has_kernel = structure.has_panels() || structure.heights.1 == 1;
        if let Some(rows_and_tickets) = schedule.chained().filter(|_| has_kernel && !is_batch) {
            let job = Substitution { b, x, rows_and_tickets, count: structure.count() as u32 };
            // SAFETY: the vectors have the matrix's length, and the schedule is the matrix's.
            return unsafe { self.substitute_at_once(a, inverse, job) };
        }
        schedule.stages.iter().try_for_each(|&rows| {
            let sweep = Sweep { x, b, start: 0, y: x, rows, weight };
            // SAFETY: the vectors have the matrix's length, and the stage lists its block rows.
            unsafe {
                if is_batch {
                    self.sweep_batch(a, inverse, sweep)
                } else {
                    self.sweep(a, inverse, sweep)
                }
            }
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
            match (a.form(), inverse.map(CudaMatrix::form)) {
                (Form::Blocks(view), _) => {
                    let inverse = inverse.map_or(BlocksView::default(), CudaMatrix::blocks);
                    let is_large = a.structure().team == Team::Block;
                    let team = if is_large { Team::Block } else { Team::Warp };
                    let shape = team.shape(count, inverse.workspace_bytes::<T>());
                    let kernel = kernels.block_substitute[usize::from(is_large)];
                    self.launch(kernel, shape, Arguments(view, inverse, job, ()))
                }
                (Form::Scalar(view), None | Some(Form::Scalar(_))) => {
                    let inverse = inverse.map_or(0, |of| of.stored.words.address());
                    let arguments = Arguments(view, inverse, job, ());
                    self.launch(kernels.point_substitute, Team::Warp.shape(count, 0), arguments)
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
        rows: Rows,
        [b, x, r]: [Address; 3],
    ) -> Result<()> {
        let weight = T::from_f64(1.0);
        // SAFETY: by the caller's promise.
        unsafe { self.sweep(a, None, Sweep { x, b, start: 0, y: r, rows, weight }) }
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
        let (kernels, count) = (self.kernels::<T>(), sweep.rows.count as usize);
        let Structure { team, heights, .. } = *a.structure();
        let in_blocks = || {
            let view = inverse.map_or(BlocksView::default(), CudaMatrix::blocks);
            (team.shape(count, view.workspace_bytes::<T>()), view)
        };
        // SAFETY: the arguments are those of jacobi.cu, and an inverse has the blocks and the form
        // of its matrix.
        unsafe {
            match (a.form(), inverse.map(CudaMatrix::form)) {
                (Form::Blocks(a), _) => {
                    let (shape, inverse) = in_blocks();
                    let arguments = Arguments(a, inverse, sweep, ());
                    self.launch(kernels.block_jacobi[team as usize], shape, arguments)
                }
                (Form::Scalar(a), Some(Form::Blocks(_))) => {
                    let (shape, inverse) = in_blocks();
                    let arguments = Arguments(a, inverse, sweep, ());
                    self.launch(kernels.csr_jacobi[team as usize], shape, arguments)
                }
                (Form::Scalar(a), None) => {
                    let arguments = Arguments(a, 0 as Address, sweep, ());
                    self.launch(kernels.point_jacobi, a.shape(count), arguments)
                }
                (Form::Scalar(a), Some(Form::Scalar(inverse))) if heights.1 == 1 => {
                    let arguments = Arguments(a, inverse.values, sweep, ());
                    self.launch(kernels.point_jacobi, a.shape(count), arguments)
                }
                _ => unreachable!("no other pair is ever swept"),
            }
        }
    }

    /// # Safety
    ///
    /// The vectors of `sweep` must be batches for `a`, and its rows panels of the inverse or else of `a`.
    unsafe fn sweep_batch<T: Real>(
        &self,
        a: &CudaMatrix<T>,
        inverse: Option<&CudaMatrix<T>>,
        sweep: Sweep<T>,
    ) -> Result<()> {
        assert!(inverse.is_none_or(|inverse| inverse.shape() == a.shape()));
        let frame = inverse.unwrap_or(a).structure();
        let height = if frame.has_panels() { frame.heights.1 } else { 1 };
        let size = height.next_power_of_two().min(THREADS);
        let room = inverse.map_or(0, |_| THREADS / size * height * LANES * size_of::<T>());
        let shape = Shape {
            grid: [(sweep.rows.count as usize).div_ceil(THREADS / size), 1],
            shared_bytes: room,
        };
        let job = BatchSweep {
            matrices: [a.view(), inverse.map(CudaMatrix::view).unwrap_or_default()],
            vectors: [sweep.x, sweep.b, sweep.start, sweep.y],
            rows: sweep.rows,
            numbers: [
                size.ilog2(),
                height as u32,
                (1u32 << 31).div_ceil(a.structure().run_width as u32),
            ],
            weight: sweep.weight,
        };
        // SAFETY: the argument and the shared memory are those of batch.cu.
        unsafe { self.launch(self.kernels::<T>().batch_sweep, shape, Arguments(job, (), (), ())) }
    }

    /// Inverts some blocks of a block-diagonal matrix in place.
    ///
    /// # Safety
    ///
    /// The blocks and the diagonal of `job` must be those of the matrix, and its flag must be alive.
    pub unsafe fn invert<T: Real>(&self, matrix: &Stored, job: Inversion) -> Result<()> {
        assert_eq!(matrix.precision, T::PRECISION);
        let (view, team) = (matrix.blocks(), matrix.structure.team);
        let shape =
            team.shape(job.blocks.count as usize, 3 * view.max_height as usize * size_of::<T>());
        // SAFETY: the arguments and the shared memory are those of invert.cu.
        unsafe {
            self.launch(
                self.kernels::<T>().invert[team as usize],
                shape,
                Arguments(view, job, (), ()),
            )
        }
    }
}
