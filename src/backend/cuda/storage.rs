//! Matrices on the device, and the descriptors by which kernels know them.

use std::sync::Arc;

use super::driver::Context;
use super::launch::{BUSY_WARPS, Shape, THREADS, Team};
use super::memory::{Address, Buffer};
use super::strips::{self, Panel};
use crate::Result;
use crate::error::{refuse, require};
use crate::matrix::{BlockPlace, Jagged, Matrix, stages};
use crate::real::Real;

/// The columns that one warp of the transposed product sums in shared memory.
const WINDOW: usize = 128;

/// Kernels count positions within a strip, or within the rows of one team, in 32 bits.
const POSITION_LIMIT: usize = 1 << 31;

/// Up to this many stages of a substitution, such as colours, get a launch each.
const FEW_STAGES: usize = 12;

/// A matrix in one of its forms.
#[derive(Clone)]
pub enum CudaMatrix<T> {
    Blocks(Arc<Blocks<T>>),
    Transposed(Arc<Transposed<T>>),
    Scalar(Arc<Scalar<T>>),
}

pub struct Blocks<T> {
    pub view: BlocksView,
    pub team: Team,
    /// Its scalar rows and columns.
    pub shape: (usize, usize),
    _arrays: (Buffer<Panel>, Buffer<u32>, Buffer<T>),
}

/// `Blocks` of strips.cuh.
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

pub struct Transposed<T> {
    pub original: Arc<Blocks<T>>,
    pub view: ColumnsView,
    /// The warps that the widest block column needs.
    pub windows: usize,
    _arrays: (Buffer<u32>, Buffer<usize>, Buffer<BlockPlace>),
}

/// `BlockColumns` of transposed.cu.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct ColumnsView {
    first_columns: Address,
    place_starts: Address,
    places: Address,
    pub count: u32,
    pub window: u32,
}

pub struct Scalar<T> {
    pub view: CsrView,
    /// The team that smooths one element.
    pub team: Team,
    /// Whether every element is one unknown.
    pub has_points: bool,
    width: usize,
    _arrays: (Buffer<usize>, Buffer<u32>, Buffer<T>),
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

/// The block rows of a triangular matrix, in stages whose rows do not need each other.
pub struct Schedule {
    /// The rows, and after them the counter of the tickets of substitute.cu.
    rows: Buffer<u32>,
    starts: Vec<usize>,
}

impl Schedule {
    pub fn new(context: &Arc<Context>, host: &Matrix, runs: &Jagged<u32>) -> Result<Self> {
        let order = &runs.items;
        let stages = stages(&host.pattern.blocks, order.chunks(1));
        let rows: Vec<u32> =
            stages.items.iter().map(|&run| order[run as usize]).chain([0]).collect();
        Ok(Self { rows: Buffer::from_host(context, &rows)?, starts: stages.starts })
    }

    /// The addresses of all rows and of the counter of tickets, if the stages are too many and too
    /// narrow for a launch each.
    pub fn chained(&self) -> Option<[Address; 2]> {
        let (stages, rows) = (self.starts.len() - 1, self.rows.len() - 1);
        let tickets = self.rows.address() + (rows * size_of::<u32>()) as u64;
        (stages > FEW_STAGES && rows < BUSY_WARPS * stages)
            .then_some([self.rows.address(), tickets])
    }

    /// The address and the length of each stage's list.
    pub fn stages(&self) -> impl Iterator<Item = (Address, usize)> {
        let address = |start: usize| self.rows.address() + (start * size_of::<u32>()) as u64;
        self.starts.windows(2).map(move |pair| (address(pair[0]), pair[1] - pair[0]))
    }
}

impl<T: Real> CudaMatrix<T> {
    pub fn new(context: &Arc<Context>, host: &Matrix) -> Result<Self> {
        Ok(match &host.columns {
            None => Self::Blocks(Arc::new(Blocks::new(context, host)?)),
            Some(columns) => Self::Scalar(Arc::new(Scalar::new(context, host, columns)?)),
        })
    }

    /// Scalar entries are stored again: an index into the original would be about as large.
    pub fn transpose(&self, context: &Arc<Context>, host: &Matrix) -> Result<Self> {
        let Self::Blocks(original) = self else {
            return Self::new(context, &host.transposed()?);
        };
        let (columns, places) = (&host.pattern.columns, host.pattern.by_column());
        let arrays = (
            Buffer::from_host(context, columns.starts())?,
            Buffer::from_host(context, &places.starts)?,
            Buffer::from_host(context, &places.items)?,
        );
        let view = ColumnsView {
            first_columns: arrays.0.address(),
            place_starts: arrays.1.address(),
            places: arrays.2.address(),
            count: columns.count() as u32,
            window: columns.max_size().min(WINDOW) as u32,
        };
        let windows = columns.max_size().div_ceil(WINDOW);
        let transposed = Transposed { original: original.clone(), view, windows, _arrays: arrays };
        Ok(Self::Transposed(Arc::new(transposed)))
    }

    /// The scalar rows and columns.
    pub fn shape(&self) -> (usize, usize) {
        match self {
            Self::Blocks(matrix) => matrix.shape,
            Self::Transposed(matrix) => (matrix.original.shape.1, matrix.original.shape.0),
            Self::Scalar(matrix) => (matrix.view.rows as usize, matrix.width),
        }
    }

    /// The number of block rows. A matrix that is not in panels has one for each scalar row.
    pub fn block_rows(&self) -> usize {
        match self {
            Self::Blocks(blocks) => blocks.view.panel_count as usize,
            _ => self.shape().0,
        }
    }

    pub fn blocks(&self) -> &Blocks<T> {
        match self {
            Self::Blocks(blocks) => blocks,
            _ => unreachable!("diagonal blocks are stored as panels"),
        }
    }

    pub fn bytes(host: &Matrix) -> usize {
        let (pattern, panels) = (&host.pattern, host.pattern.rows.count());
        match host.columns {
            None => {
                strips::value_starts::<T>(pattern)[panels] * size_of::<T>()
                    + pattern.run_count() * size_of::<u32>()
                    + panels * size_of::<Panel>()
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

impl<T: Real> Blocks<T> {
    pub fn new(context: &Arc<Context>, host: &Matrix) -> Result<Self> {
        let pattern = &*host.pattern;
        let (rows, run_width) = (&pattern.rows, pattern.run_width());
        // The limit also holds for the division by the run width. A strip has at most 32 rows.
        let limit = POSITION_LIMIT / run_width.max(32);
        for row in 0..rows.count() {
            let width = pattern.width(row);
            require!(
                width < limit,
                "block row {row} has {width} columns; the CUDA backend takes fewer than {limit}"
            );
        }
        let runs = pattern.runs();
        let (panels, values) = strips::pack::<T>(pattern, &runs, &T::share(&host.values));
        let arrays = (
            Buffer::from_host(context, &panels)?,
            Buffer::from_host(context, &runs.items)?,
            Buffer::from_host(context, &values)?,
        );
        let view = BlocksView {
            panels: arrays.0.address(),
            runs: arrays.1.address(),
            values: arrays.2.address(),
            panel_count: rows.count() as u32,
            max_height: rows.max_size() as u32,
            run_width: run_width as u32,
            run_reciprocal: (1u32 << 31).div_ceil(run_width as u32),
        };
        let team = Team::choose(rows.count(), pattern.entries(), rows.max_size());
        let shape = (rows.unknowns(), pattern.columns.unknowns());
        Ok(Self { view, team, shape, _arrays: arrays })
    }
}

impl<T: Real> Scalar<T> {
    fn new(context: &Arc<Context>, host: &Matrix, columns: &Jagged<u32>) -> Result<Self> {
        let pattern = &*host.pattern;
        let span =
            |row: usize| columns.starts[(row + THREADS).min(host.rows())] - columns.starts[row];
        if let Some(row) = (0..host.rows()).find(|&row| span(row) >= POSITION_LIMIT) {
            refuse!(
                "the {THREADS} rows from {row} on have 2³¹ entries or more, too many for the CUDA backend"
            );
        }
        let arrays = (
            Buffer::from_host(context, &columns.starts)?,
            Buffer::from_host(context, &columns.items)?,
            Buffer::from_host(context, &T::share(&host.values))?,
        );
        let team = Team::choose(pattern.rows.count(), host.nonzeros(), pattern.rows.max_size());
        let has_points = pattern.rows.max_size() == 1;
        // Each lane gets eight to sixteen entries of a row of average length.
        let most_lanes = if team == Team::Octet { 8 } else { 32 };
        let lanes = (host.nonzeros() / host.rows() / 8).clamp(1, most_lanes);
        let view = CsrView {
            row_starts: arrays.0.address(),
            columns: arrays.1.address(),
            values: arrays.2.address(),
            rows: host.rows() as u32,
            lane_shift: lanes.ilog2(),
        };
        Ok(Self { view, team, has_points, width: pattern.columns.unknowns(), _arrays: arrays })
    }
}
