//! A matrix that the caller has assembled on a GPU.

use std::fmt;
use std::sync::Arc;

use crate::backend::cuda::{Cuda, Given};
use crate::matrix::{MAX_BLOCK_SIZE, MAX_ROWS};
use crate::{Backend, Config, CsrMatrix, DeviceSlice, Error, Index, Layout, Result};

/// A square matrix in the memory of a GPU, for [`Solver::from_device`](crate::Solver::from_device).
/// Clones share their data.
#[derive(Clone)]
pub struct DeviceMatrix(Held);

#[derive(Clone)]
enum Held {
    OnDevice(Arc<Given>),
    /// Its columns were repeated, or there are no kernels for its GPU.
    OnHost(CsrMatrix),
}

impl DeviceMatrix {
    /// Checks three arrays and copies them, within the device. They are meant as in
    /// [`CsrMatrix::from_arrays`]. It waits for their streams, and they are free again once it returns.
    /// The context is that of `config`, or else the primary one of the arrays' GPU.
    ///
    /// # Errors
    ///
    /// As for [`CsrMatrix::from_arrays`]; and if there is no GPU, or an array is not within its memory.
    pub fn from_arrays<S: Index, C: Index>(
        layout: Layout,
        row_starts: DeviceSlice<S>,
        columns: DeviceSlice<C>,
        values: DeviceSlice<f64>,
        config: &Config,
    ) -> Result<Self> {
        let size = layout.block_size;
        let is_plausible = (1..=MAX_BLOCK_SIZE).contains(&size)
            && (2..=MAX_ROWS / size).contains(&row_starts.len())
            && columns.len().checked_mul(size * size) == Some(values.len())
            && !values.is_empty();
        let open = || match config.context {
            Some(context) => Cuda::in_context(context),
            None => Cuda::open(values.device(config)?),
        };
        // Whatever is amiss, the host mends it or finds the words for it.
        let gpu =
            (is_plausible && config.backend != Some(Backend::Cpu)).then(open).and_then(Result::ok);
        if let Some(Ok(Some(given))) =
            gpu.map(|gpu| Given::copy(gpu, layout, (row_starts, columns, values)))
        {
            return Ok(Self(Held::OnDevice(given.into())));
        }
        let named = |name: &'static str| {
            move |cause| match cause {
                Error::Input(text) => Error::Input(format!("{name}: {text}")),
                other => other,
            }
        };
        let matrix = CsrMatrix::from_arrays(
            layout,
            &row_starts.download(config).map_err(named("row_starts"))?,
            &columns.download(config).map_err(named("columns"))?,
            &values.download(config).map_err(named("values"))?,
        );
        matrix.map(|matrix| Self(Held::OnHost(matrix)))
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        match &self.0 {
            Held::OnDevice(given) => given.rows(),
            Held::OnHost(matrix) => matrix.rows(),
        }
    }

    /// Copies the matrix to the host.
    ///
    /// # Errors
    ///
    /// If the device has failed, or the host has no room.
    pub fn download(&self) -> Result<CsrMatrix> {
        match &self.0 {
            Held::OnDevice(given) => CsrMatrix::creating(given.nonzeros(), || given.download()),
            Held::OnHost(matrix) => Ok(matrix.clone()),
        }
    }

    pub(crate) fn given(&self) -> Option<&Given> {
        match &self.0 {
            Held::OnDevice(given) => Some(given),
            Held::OnHost(_) => None,
        }
    }
}

impl fmt::Debug for DeviceMatrix {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("DeviceMatrix").field("rows", &self.rows()).finish_non_exhaustive()
    }
}
