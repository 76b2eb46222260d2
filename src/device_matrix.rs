//! A matrix that the caller has assembled on a GPU.

use std::fmt;
use std::sync::Arc;

use crate::backend::cuda::{Cuda, Given, Strays};
use crate::matrix::{Partition, detect_blocks};
use crate::{Backend, Config, CsrMatrix, DeviceSlice, Error, Index, Layout, Result};

/// A square matrix in the memory of a GPU, for [`Solver::from_device`](crate::Solver::from_device).
/// Clones share their data.
#[derive(Clone)]
pub struct DeviceMatrix(Held);

#[derive(Clone)]
enum Held {
    OnDevice(Arc<Given>),
    /// Its columns were repeated, there are no kernels for its GPU, or it is a rank's part from the host.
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
        let (arrays, rows) =
            ((row_starts, columns, values), layout.rows(row_starts.len()).unwrap_or(0));
        if let Some((matrix, _)) = Self::on_device(layout, arrays, [0, rows], config) {
            return Ok(matrix);
        }
        let (row_starts, columns, values) = download(arrays, config)?;
        CsrMatrix::from_arrays(layout, &row_starts, &columns, &values).map(Self::on_host)
    }

    /// The square part of some rows of a matrix, and the rest; see [`Given::copy`] for the `window`. There
    /// is none if anything is amiss. The host then mends that, or finds the words for it.
    pub(crate) fn on_device<S: Index, C: Index>(
        layout: Layout,
        arrays @ (row_starts, columns, values): Arrays<S, C>,
        window: [usize; 2],
        config: &Config,
    ) -> Option<(Self, Strays)> {
        let size = layout.block_size;
        let is_plausible = layout.rows(row_starts.len()).is_ok_and(|rows| rows > 0)
            && window.iter().all(|unknown| unknown.is_multiple_of(size))
            && columns.len().checked_mul(size * size) == Some(values.len())
            && !values.is_empty();
        let open = || match config.context {
            Some(context) => Cuda::in_context(context),
            None => Cuda::open(values.device(config)?),
        };
        let gpu = (is_plausible && config.backend != Some(Backend::Cpu)).then(open)?.ok()?;
        let (given, strays) = Given::copy(gpu, layout, arrays, window).ok()??;
        Some((Self(Held::OnDevice(given.into())), strays))
    }

    pub(crate) fn on_host(matrix: CsrMatrix) -> Self {
        Self(Held::OnHost(matrix))
    }

    pub(crate) fn nonzeros(&self) -> usize {
        match &self.0 {
            Held::OnDevice(given) => given.nonzeros(),
            Held::OnHost(matrix) => matrix.nonzeros(),
        }
    }

    /// Guesses the elements from the pattern.
    pub(crate) fn detect_blocks(&self) -> Result<Arc<Partition>> {
        let (pattern, size) = match &self.0 {
            Held::OnDevice(given) => (given.blocks()?, given.block_size()),
            Held::OnHost(matrix) => return Ok(detect_blocks(matrix).into()),
        };
        let found = detect_blocks(&CsrMatrix::from_parts(pattern.count(), pattern, Vec::new()));
        Ok(Partition::from_sizes((0..found.count()).map(|block| size * found.size(block))).into())
    }

    /// The parameters, with the matrix's GPU unless they name another.
    pub(crate) fn completed(&self, config: &Config) -> Config {
        Config { device: config.device.or(self.given().map(Given::device)), ..config.clone() }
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

/// The row starts, the columns and the values.
pub type Arrays<S, C> = (DeviceSlice<S>, DeviceSlice<C>, DeviceSlice<f64>);

/// Copies the arrays to the host. An error names the one at fault.
pub fn download<S: Index, C: Index>(
    (row_starts, columns, values): Arrays<S, C>,
    config: &Config,
) -> Result<(Vec<S>, Vec<C>, Vec<f64>)> {
    let named = |name: &'static str| {
        move |cause| match cause {
            Error::Input(text) => Error::Input(format!("{name}: {text}")),
            other => other,
        }
    };
    Ok((
        row_starts.download(config).map_err(named("row_starts"))?,
        columns.download(config).map_err(named("columns"))?,
        values.download(config).map_err(named("values"))?,
    ))
}

impl fmt::Debug for DeviceMatrix {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("DeviceMatrix").field("rows", &self.rows()).finish_non_exhaustive()
    }
}
