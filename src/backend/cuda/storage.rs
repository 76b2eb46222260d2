//! Matrices on the device, and the descriptors by which kernels know them.

use std::marker::PhantomData;
use std::sync::Arc;

use super::gpu::Cuda;
use super::launch::{Shape, THREADS};
use super::memory::{Address, Buffer};
use super::numeric::{FEWEST_SHARED, Resident};
use super::panels::{self, PACK_BYTES, Panel};
use super::structure::{Starts, Structure};
use crate::matrix::{BlockPlace, Matrix};
use crate::real::Real;
use crate::{Precision, Result};

/// The columns that one warp of the transposed product sums in shared memory.
const WINDOW: usize = 128;

/// A matrix in either precision.
pub struct Stored {
    pub structure: Arc<Structure>,
    pub precision: Precision,
    /// The values, in words of four bytes.
    pub words: Buffer<f32>,
}

/// A matrix that is known to be in the precision `T`, or the transpose of one.
#[derive(Clone)]
pub struct CudaMatrix<T> {
    pub stored: Arc<Stored>,
    /// The panels that a solve reads, if equal ones share their values.
    shared: Option<Arc<Buffer<Panel>>>,
    columns: Option<Arc<Columns>>,
    precision: PhantomData<T>,
}

/// Where the blocks of each block column stand.
struct Columns {
    view: ColumnsView,
    _arrays: (Buffer<u32>, Buffer<usize>, Buffer<BlockPlace>),
}

/// How the kernels of a solve see a matrix.
pub enum Form {
    Blocks(BlocksView),
    Scalar(CsrView),
    Transposed(BlocksView, ColumnsView),
}

/// `Blocks` of panels.cuh.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct BlocksView {
    pub panels: Address,
    pub runs: Address,
    pub values: Address,
    pub panel_count: u32,
    pub max_height: u32,
    run_width: u32,
    run_reciprocal: u32,
}

impl BlocksView {
    /// The shared memory of `Blocks::workspace`.
    pub fn workspace_bytes<T>(&self) -> usize {
        (self.max_height as usize).next_multiple_of(4) * size_of::<T>()
    }
}

/// `BlockColumns` of transposed.cu, and the warps that the widest block column needs.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct ColumnsView {
    first_columns: Address,
    place_starts: Address,
    places: Address,
    pub count: u32,
    pub window: u32,
    pub windows: u64,
}

/// `Csr` of csr.cuh.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct CsrView {
    pub row_starts: Address,
    pub columns: Address,
    pub values: Address,
    pub rows: u32,
    pub lane_shift: u32,
}

impl CsrView {
    /// A group of lanes for each of `count` rows.
    pub fn shape(&self, count: usize) -> Shape {
        Shape::blocks(count.div_ceil(THREADS >> self.lane_shift))
    }
}

/// `Stored` of stored.cuh.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct StoredView {
    pub panels: Address,
    row_starts: Address,
    runs: Address,
    values: Address,
    panel_count: u32,
    run_width: u32,
    uniform_height: u32,
    pack: u32,
}

impl StoredView {
    /// A matrix of so many panels with no arrays yet.
    pub fn unallocated(panel_count: usize, run_width: usize) -> Self {
        Self { panel_count: panel_count as u32, run_width: run_width as u32, ..Self::default() }
    }
}

impl Stored {
    /// A matrix of zeros.
    pub fn zeros(
        gpu: &Cuda,
        structure: &Arc<Structure>,
        precision: Precision,
    ) -> Result<Arc<Self>> {
        let mut words = Buffer::new(&gpu.context, structure.length * words_in(precision))?;
        gpu.launcher.combine(0.0, &mut words, &[])?;
        Ok(Arc::new(Self { structure: structure.clone(), precision, words }))
    }

    /// Uploads a matrix in the form that it has on the host.
    pub fn upload<T: Real>(gpu: &Cuda, host: &Matrix) -> Result<Arc<Self>> {
        let structure = Structure::like(gpu, host)?;
        let words = Buffer::new(&gpu.context, structure.length * words_in(T::PRECISION))?;
        let stored = Self { structure, precision: T::PRECISION, words };
        stored.write::<T>(host).map(|()| stored.into())
    }

    /// Overwrites the values with those of a matrix of the same structure.
    pub fn write<T: Real>(&self, host: &Matrix) -> Result<()> {
        let values = T::share(&host.values);
        let packed = host.columns.is_none().then(|| panels::pack(&host.pattern, &values));
        self.words.overwrite(bytemuck::cast_slice(packed.as_ref().unwrap_or(&values)))
    }

    pub fn form(&self) -> Form {
        let Structure { starts, runs, run_width, shape, heights, entries, team, .. } =
            &*self.structure;
        let (runs, values) = (runs.address(), self.words.address());
        match starts {
            Starts::Panels(panels) => Form::Blocks(BlocksView {
                panels: panels.address(),
                runs,
                values,
                panel_count: panels.len() as u32,
                max_height: heights.1 as u32,
                run_width: *run_width as u32,
                run_reciprocal: (1u32 << 31).div_ceil(*run_width as u32),
            }),
            Starts::Rows(starts) => Form::Scalar(CsrView {
                row_starts: starts.address(),
                columns: runs,
                values,
                rows: shape.0 as u32,
                // Each lane gets eight to sixteen entries of a row of average length.
                lane_shift: (entries.0 / shape.0.max(1) / 8).clamp(1, team.size().min(32)).ilog2(),
            }),
        }
    }

    pub fn blocks(&self) -> BlocksView {
        match self.form() {
            Form::Blocks(view) => view,
            _ => unreachable!("diagonal blocks and factors of patches are stored as panels"),
        }
    }

    pub fn view(&self) -> StoredView {
        let structure @ Structure { starts, runs, run_width, heights, .. } = &*self.structure;
        let (panels, row_starts, uniform_height) = match starts {
            Starts::Panels(panels) if heights.0 == heights.1 => (panels.address(), 0, heights.0),
            Starts::Panels(panels) => (panels.address(), 0, 0),
            Starts::Rows(starts) => (0, starts.address(), 1),
        };
        StoredView {
            panels,
            row_starts,
            runs: runs.address(),
            values: self.words.address(),
            panel_count: structure.count() as u32,
            run_width: *run_width as u32,
            uniform_height: uniform_height as u32,
            pack: (PACK_BYTES / size_of::<f32>() / words_in(self.precision)) as u32,
        }
    }
}

fn words_in(precision: Precision) -> usize {
    if precision == Precision::F32 { 1 } else { 2 }
}

impl<T: Real> CudaMatrix<T> {
    pub fn of(stored: Arc<Stored>) -> Self {
        assert_eq!(stored.precision, T::PRECISION);
        Self { stored, shared: None, columns: None, precision: PhantomData }
    }

    /// Uploads a matrix, unless setup has formed it on the device.
    pub fn new(gpu: &Cuda, host: &Matrix) -> Result<Self> {
        let matrix = Self::of(match Resident::of(host) {
            Some(resident) => gpu.in_precision(&resident.stored, T::PRECISION)?,
            None => Stored::upload::<T>(gpu, host)?,
        });
        let is_large =
            matrix.structure().has_panels() && matrix.structure().entries.0 >= FEWEST_SHARED;
        if is_large { matrix.sharing(gpu) } else { Ok(matrix) }
    }

    /// The same matrix, of whose equal panels a solve reads only the first.
    pub fn sharing(self, gpu: &Cuda) -> Result<Self> {
        Ok(Self { shared: Some(gpu.shared_panels(&self.stored)?), ..self })
    }

    pub fn blocks(&self) -> BlocksView {
        let view = self.stored.blocks();
        BlocksView {
            panels: self.shared.as_ref().map_or(view.panels, |panels| panels.address()),
            ..view
        }
    }

    pub fn view(&self) -> StoredView {
        assert!(
            self.columns.is_none(),
            "only the kernel of the transposed product reads a transpose"
        );
        let view = self.stored.view();
        StoredView {
            panels: self.shared.as_ref().map_or(view.panels, |panels| panels.address()),
            ..view
        }
    }

    /// Scalar entries are stored again: an index into the original would be about as large.
    pub fn transpose(&self, gpu: &Cuda, host: &Matrix) -> Result<Self> {
        if !self.stored.structure.has_panels() {
            return Self::new(gpu, &host.transposed()?);
        }
        let (columns, places) = (&host.pattern.columns, host.pattern.by_column());
        let arrays = (
            gpu.upload(columns.starts())?,
            gpu.upload(&places.starts)?,
            gpu.upload(&places.items)?,
        );
        let view = ColumnsView {
            first_columns: arrays.0.address(),
            place_starts: arrays.1.address(),
            places: arrays.2.address(),
            count: columns.count() as u32,
            window: columns.max_size().min(WINDOW) as u32,
            windows: columns.max_size().div_ceil(WINDOW) as u64,
        };
        Ok(Self { columns: Some(Arc::new(Columns { view, _arrays: arrays })), ..self.clone() })
    }

    pub fn form(&self) -> Form {
        match &self.columns {
            Some(columns) => Form::Transposed(self.blocks(), columns.view),
            None if self.shared.is_some() => Form::Blocks(self.blocks()),
            None => self.stored.form(),
        }
    }

    pub fn structure(&self) -> &Structure {
        &self.stored.structure
    }

    /// The scalar rows and columns.
    pub fn shape(&self) -> (usize, usize) {
        let (rows, columns) = self.structure().shape;
        if self.columns.is_some() { (columns, rows) } else { (rows, columns) }
    }

    pub fn bytes(host: &Matrix) -> usize {
        let (pattern, panels) = (&host.pattern, host.pattern.rows.count());
        match host.columns {
            None => {
                panels::value_starts(pattern)[panels] * size_of::<T>()
                    + pattern.run_count() * size_of::<u32>()
                    + panels
                        * size_of::<Panel>()
                        * (1 + usize::from(pattern.entries() >= FEWEST_SHARED))
            }
            Some(_) => {
                host.nonzeros() * (size_of::<T>() + size_of::<u32>())
                    + (host.rows() + 1) * size_of::<u64>()
            }
        }
    }

    pub fn transpose_bytes(host: &Matrix) -> usize {
        match host.columns {
            None => {
                (host.pattern.columns.count() + 1) * (size_of::<u32>() + size_of::<u64>())
                    + host.pattern.blocks.items.len() * size_of::<BlockPlace>()
            }
            Some(_) => Self::bytes(host),
        }
    }
}
