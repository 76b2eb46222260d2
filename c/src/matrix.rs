//! Matrices: from arrays on the host or the device, from a file, or as a product.

use std::ffi::{c_char, c_void};
use std::ptr;

use bytemuck::Pod;
use dgmg::io::Triangle;
use dgmg::{
    CsrMatrix, DeviceMatrix, DeviceSlice, DistributedMatrix, Error, Index, Layout, Operator, Ranks,
    Result,
};

use crate::arguments::{self, array, check_flags, count, create, destroy, present, put};
use crate::config::{Config, parameters};
use crate::status::{Status, guard};
use crate::{DGMG_COLUMN_MAJOR, DGMG_COLUMNS_64, DGMG_ON_DEVICE, DGMG_ONE_BASED, DGMG_STARTS_64};

/// A square matrix: stored, known by its product, or distributed over MPI ranks.
pub struct Matrix(pub(crate) Form);

pub(crate) enum Form {
    Stored(CsrMatrix),
    OnDevice(DeviceMatrix),
    Applied(Operator),
    Distributed(DistributedMatrix),
}

/// Sets all of y to A x, and returns 0; anything else ends the solver's call. It runs on the thread
/// of that call. With DGMG_ON_DEVICE the solver's context is current, x and y are device pointers,
/// and the work must go on the CUstream stream; there is no need to wait for it.
pub type Product = Option<
    unsafe extern "C" fn(user: *mut c_void, x: *const f64, y: *mut f64, stream: *mut c_void) -> i32,
>;

/// The caller's pointer, for the caller's function.
#[derive(Clone, Copy)]
pub(crate) struct User(pub(crate) *mut c_void);

// SAFETY: it is only handed back, and on the thread that has made the present call.
unsafe impl Send for User {}

impl User {
    /// A closure that read the field directly would capture the bare pointer, which is not `Send`.
    pub(crate) fn get(self) -> *mut c_void {
        self.0
    }
}

/// The arguments of a stored matrix.
struct Arrays {
    block_rows: i64,
    block_size: i32,
    blocks: i64,
    row_starts: *const c_void,
    columns: *const c_void,
    values: *const f64,
    flags: u32,
    /// The configuration and the stream, if the arrays are on a device.
    device: Option<(dgmg::Config, *mut c_void)>,
}

/// The error of any rank, on all of them.
fn agreed<T>(ranks: Option<&Ranks>, outcome: Result<T>) -> Result<T> {
    match ranks {
        Some(ranks) => ranks.agree(outcome),
        None => outcome,
    }
}

impl Arrays {
    unsafe fn with_indices<S: Index + Pod, C: Index + Pod>(
        &self,
        ranks: Option<&Ranks>,
    ) -> Result<Form> {
        let (starts, columns) = (self.row_starts.cast::<S>(), self.columns.cast::<C>());
        if let Some((config, stream)) = &self.device {
            let (layout, [rows, blocks, values]) = agreed(ranks, self.shape())?;
            // SAFETY: the contract.
            let (starts, columns, values) = unsafe {
                (
                    DeviceSlice::<S>::new(starts.addr() as u64, rows, *stream),
                    DeviceSlice::<C>::new(columns.addr() as u64, blocks, *stream),
                    DeviceSlice::new(self.values.addr() as u64, values, *stream),
                )
            };
            return match ranks {
                None => DeviceMatrix::from_arrays(layout, starts, columns, values, config)
                    .map(Form::OnDevice),
                Some(ranks) => DistributedMatrix::from_device_arrays(
                    ranks, layout, starts, columns, values, config,
                )
                .map(Form::Distributed),
            };
        }
        // SAFETY: the contract.
        let checked = self.shape().and_then(|(layout, [rows, blocks, values])| unsafe {
            Ok((
                layout,
                array(starts, rows, "row_starts")?,
                array(columns, blocks, "columns")?,
                array(self.values, values, "values")?,
            ))
        });
        let (layout, starts, columns, values) = agreed(ranks, checked)?;
        match ranks {
            None => CsrMatrix::from_arrays(layout, starts, columns, values).map(Form::Stored),
            Some(ranks) => DistributedMatrix::from_arrays(ranks, layout, starts, columns, values)
                .map(Form::Distributed),
        }
    }

    /// The layout, and the lengths of the three arrays.
    fn shape(&self) -> Result<(Layout, [usize; 3])> {
        let allowed = DGMG_STARTS_64 | DGMG_COLUMNS_64 | DGMG_ONE_BASED | DGMG_COLUMN_MAJOR;
        check_flags(self.flags, allowed)?;
        let (size, blocks) = (count(self.block_size, "block_size")?, count(self.blocks, "blocks")?);
        let mut layout = Layout::block_csr(size);
        if self.flags & DGMG_ONE_BASED != 0 {
            layout = layout.one_based();
        }
        if self.flags & DGMG_COLUMN_MAJOR != 0 {
            layout = layout.column_major();
        }
        Ok((
            layout,
            [count(self.block_rows, "block_rows")? + 1, blocks, blocks.saturating_mul(size * size)],
        ))
    }

    unsafe fn matrix(self, ranks: Option<&Ranks>) -> Result<Matrix> {
        // SAFETY: the contract.
        let form = unsafe {
            match self.flags & (DGMG_STARTS_64 | DGMG_COLUMNS_64) {
                0 => self.with_indices::<i32, i32>(ranks),
                DGMG_STARTS_64 => self.with_indices::<i64, i32>(ranks),
                DGMG_COLUMNS_64 => self.with_indices::<i32, i64>(ranks),
                _ => self.with_indices::<i64, i64>(ranks),
            }
        };
        form.map(Matrix)
    }
}

/// Copies a matrix in block CSR form: block_rows + 1 row starts, and for each of the blocks a
/// column index and block_size * block_size values. With block_size 1 that is plain CSR, whatever
/// the size of the elements. Columns may come in any order, and repeated ones are added up.
/// Takes DGMG_STARTS_64, DGMG_COLUMNS_64, DGMG_ONE_BASED and DGMG_COLUMN_MAJOR.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_matrix_create(
    matrix: *mut *mut Matrix,
    block_rows: i64,
    block_size: i32,
    blocks: i64,
    row_starts: *const c_void,
    columns: *const c_void,
    values: *const f64,
    flags: u32,
) -> Status {
    let device = None;
    let arrays =
        Arrays { block_rows, block_size, blocks, row_starts, columns, values, flags, device };
    // SAFETY: the contract.
    unsafe { create(matrix, || arrays.matrix(None)) }
}

/// Like dgmg_matrix_create, from device pointers. It waits for the CUstream stream and copies the
/// arrays within the device, where a solver then sets up. config, for the context, and stream may be
/// null. The context must outlive the matrix.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_matrix_create_from_device(
    matrix: *mut *mut Matrix,
    block_rows: i64,
    block_size: i32,
    blocks: i64,
    row_starts: *const c_void,
    columns: *const c_void,
    values: *const f64,
    flags: u32,
    config: Option<&Config>,
    stream: *mut c_void,
) -> Status {
    let device = Some((parameters(config), stream));
    let arrays =
        Arrays { block_rows, block_size, blocks, row_starts, columns, values, flags, device };
    // SAFETY: the contract.
    unsafe { create(matrix, || arrays.matrix(None)) }
}

/// Copies the rows of this rank's elements, of which there may be none. communicator is
/// MPI_Comm_c2f(comm), and is duplicated. The rows of rank 0 come first in the whole matrix, then
/// those of rank 1, and so on; the columns count in the whole matrix. Takes the flags of
/// dgmg_matrix_create, and DGMG_ON_DEVICE; only that uses config and stream, which may be null.
///
/// All ranks make this call, and every later one that creates, updates, solves with or applies a
/// solver of the matrix. Each gives its own elements and rows; all get the same status and error.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_matrix_create_distributed(
    matrix: *mut *mut Matrix,
    communicator: i32,
    block_rows: i64,
    block_size: i32,
    blocks: i64,
    row_starts: *const c_void,
    columns: *const c_void,
    values: *const f64,
    flags: u32,
    config: Option<&Config>,
    stream: *mut c_void,
) -> Status {
    let device = (flags & DGMG_ON_DEVICE != 0).then(|| (parameters(config), stream));
    let flags = flags & !DGMG_ON_DEVICE;
    let arrays =
        Arrays { block_rows, block_size, blocks, row_starts, columns, values, flags, device };
    // SAFETY: the contract.
    unsafe { create(matrix, || arrays.matrix(Some(&Ranks::from_fortran(communicator)?))) }
}

/// A matrix that is only applied. product and user must last as long as the solvers that use it.
/// diagonal may be null, or hold on the host the diagonal blocks of the elements, each row by row,
/// diagonal_length numbers in all; setup then needs fewer products. Takes DGMG_ON_DEVICE.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_matrix_create_operator(
    matrix: *mut *mut Matrix,
    rows: i64,
    product: Product,
    user: *mut c_void,
    diagonal_length: i64,
    diagonal: *const f64,
    flags: u32,
) -> Status {
    let make = || {
        check_flags(flags, DGMG_ON_DEVICE)?;
        let (rows, product, user) =
            (count(rows, "rows")?, present(product, "product")?, User(user));
        // SAFETY: the caller keeps `product` and `user` alive, and vectors have `rows` entries.
        let call = move |x, y, stream| match unsafe { product(user.get(), x, y, stream) } {
            0 => Ok(()),
            code => Err(Error::Callback(format!("the product has returned {code}"))),
        };
        let operator = match flags {
            0 => Operator::on_host(rows, move |x, y| {
                call(x.as_ptr(), y.as_mut_ptr(), ptr::null_mut())
            }),
            _ => Operator::on_device(rows, move |x, y| {
                call(x.address() as *const f64, y.address() as *mut f64, y.stream())
            }),
        };
        // SAFETY: the contract.
        let blocks =
            unsafe { array(diagonal, count(diagonal_length, "diagonal_length")?, "diagonal") };
        Ok(Matrix(Form::Applied(match blocks? {
            [] => operator,
            blocks => operator.diagonal_blocks(blocks.to_vec()),
        })))
    };
    // SAFETY: the contract.
    unsafe { create(matrix, make) }
}

/// Reads a real matrix from any file that the command takes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_matrix_read(matrix: *mut *mut Matrix, path: *const c_char) -> Status {
    // SAFETY: the contract.
    unsafe {
        create(matrix, || Ok(Matrix(Form::Stored(dgmg::io::read_matrix(arguments::path(path)?)?))))
    }
}

/// Like dgmg_matrix_read, for a triangular matrix that may be half of a symmetric one. It is mirrored
/// if mirror is not 0, and otherwise taken as it is.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_matrix_read_triangle(
    matrix: *mut *mut Matrix,
    path: *const c_char,
    mirror: i32,
) -> Status {
    let triangle = if mirror == 0 { Triangle::Keep } else { Triangle::Mirror };
    // SAFETY: the contract.
    unsafe {
        create(matrix, || {
            Ok(Matrix(Form::Stored(dgmg::io::read_triangle(arguments::path(path)?, triangle)?)))
        })
    }
}

/// Gives the number of scalar rows; of a distributed matrix, those of this rank.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_matrix_rows(matrix: Option<&Matrix>, rows: *mut i64) -> Status {
    guard(|| {
        let count = match &present(matrix, "matrix")?.0 {
            Form::Stored(matrix) => matrix.rows(),
            Form::OnDevice(matrix) => matrix.rows(),
            Form::Applied(matrix) => matrix.rows(),
            Form::Distributed(matrix) => matrix.rows(),
        };
        // SAFETY: the contract.
        present((!rows.is_null()).then(|| unsafe { put(rows, count as i64) }), "rows")
    })
}

/// Frees a matrix. Null is allowed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_matrix_destroy(matrix: *mut Matrix) {
    // SAFETY: the contract.
    unsafe { destroy(matrix) }
}
