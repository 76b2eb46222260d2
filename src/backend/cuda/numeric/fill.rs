//! The launches of kernels/fill.cu, which write the values of a matrix.

use std::sync::Arc;

use crate::backend::cuda::gpu::Cuda;
use crate::backend::cuda::launch::{Arguments, Rows, Shape, THREADS, Team};
use crate::backend::cuda::memory::{Address, Buffer};
use crate::backend::cuda::storage::{Stored, StoredView};
use crate::backend::cuda::structure::{Lists, Structure};
use crate::matrix::{Jagged, Partition};
use crate::{Precision, Result};

/// With fewer threads than this, a launch gives more of them to its largest tiles.
const BUSY_THREADS: usize = 1 << 18;

/// The most thread blocks that share a tile.
const MOST_SHARES: usize = 256;

/// `Tiles` of stored.cuh.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TilesView {
    panels: Rows,
    pivots: Address,
    diagonal: Address,
    thread_shift: u64,
}

/// The entries that a launch works on, and its grid.
#[derive(Clone, Copy)]
pub struct Tiles {
    pub view: TilesView,
    grid: [usize; 2],
}

impl Tiles {
    pub fn of(matrix: &Stored) -> Self {
        Self::of_panels(Rows::all(matrix.structure.count()), matrix.structure.entries)
    }

    /// Whole panels, which have `entries` in all and `longest` at most.
    pub fn of_panels(panels: Rows, (entries, longest): (usize, usize)) -> Self {
        let count = panels.count as usize;
        let shift = (entries / count.max(1)).clamp(1, THREADS).ilog2();
        let shares = (longest >> shift).min(BUSY_THREADS / (count << shift).max(1));
        Self {
            view: TilesView { panels, pivots: 0, diagonal: 0, thread_shift: shift.into() },
            grid: [(count << shift).div_ceil(THREADS), shares.clamp(1, MOST_SHARES)],
        }
    }

    /// Of each panel, only the block in the column of one of the `diagonal` blocks.
    pub fn in_columns(mut self, pivots: Address, diagonal: &Stored) -> Self {
        (self.view.pivots, self.view.diagonal) = (pivots, diagonal.view().panels);
        self
    }

    pub fn shape(&self) -> Shape {
        Shape { grid: self.grid, shared_bytes: 0 }
    }
}

/// A renumbering of the unknowns on the device; none is the identity. Each number must be below
/// the size of the matrices that it is used on.
pub type Map = Option<Arc<Buffer<u32>>>;

fn address(map: &Map) -> Address {
    map.as_ref().map_or(0, |map| map.address())
}

/// `Copy` of fill.cu.
#[repr(C)]
struct Copy {
    matrices: [StoredView; 2],
    tiles: TilesView,
    maps: [Address; 2],
    factor: f64,
    is_transposed: u32,
    limit: u32,
}

/// `Product` of fill.cu.
#[repr(C)]
struct Product {
    matrices: [StoredView; 3],
    tiles: TilesView,
    maps: [Address; 2],
    weights: [f64; 2],
}

/// `Selection` of fill.cu.
#[repr(C)]
struct Selection {
    source: StoredView,
    maps: [Address; 2],
    places: Address,
    firsts: Address,
    counts: Address,
    row_starts: Address,
    columns: Address,
    elements: u32,
    is_upper: u32,
}

/// For each size of element, the coefficients of some functions.
pub struct Tables {
    values: Buffer<f64>,
    starts: Buffer<usize>,
}

impl Tables {
    pub fn addresses(&self) -> [Address; 2] {
        [self.values.address(), self.starts.address()]
    }
}

impl Cuda {
    /// The unknowns of some `elements`, in this order.
    pub(super) fn map(&self, blocks: &Partition, elements: &[u32]) -> Result<Map> {
        self.upload_ranges(blocks.ranges(elements)).map(|list| Some(Arc::new(list)))
    }

    /// Sets each entry of `target` to `factor` times that of `source` at the unknowns that `map` names.
    pub(super) fn copy(
        &self,
        target: &Stored,
        source: &Stored,
        map: &Map,
        factor: f64,
    ) -> Result<()> {
        assert!(map.as_ref().is_none_or(|map| target.structure.shape == (map.len(), map.len())));
        assert!(map.is_some() || target.structure.shape == source.structure.shape);
        self.launch_copy([target, source], address(map), factor, (false, u32::MAX))
    }

    pub(super) fn copy_transposed(&self, target: &Stored, source: &Stored) -> Result<()> {
        let (rows, columns) = source.structure.shape;
        assert_eq!(target.structure.shape, (columns, rows));
        self.launch_copy([target, source], 0, 1.0, (true, u32::MAX))
    }

    /// Copies a square `source` into the first rows and columns of `target`, and leaves the rest.
    pub(super) fn copy_to_corner(&self, target: &Stored, source: &Stored) -> Result<()> {
        let (rows, columns) = source.structure.shape;
        assert_eq!(rows, columns);
        self.launch_copy([target, source], 0, 1.0, (false, rows as u32))
    }

    fn launch_copy(
        &self,
        both: [&Stored; 2],
        map: Address,
        factor: f64,
        (is_transposed, limit): (bool, u32),
    ) -> Result<()> {
        let (tiles, matrices) = (Tiles::of(both[0]), both.map(Stored::view));
        let job = Copy {
            matrices,
            tiles: tiles.view,
            maps: [map; 2],
            factor,
            is_transposed: is_transposed.into(),
            limit,
        };
        // SAFETY: the argument is the kernel's, and the callers have checked the shapes.
        unsafe { self.launcher.launch_named("copy", tiles.shape(), Arguments(job, (), (), ())) }
    }

    /// The matrix itself if it is in this precision, and otherwise a copy that follows it in updates.
    pub(in crate::backend::cuda) fn in_precision(
        &self,
        source: &Arc<Stored>,
        precision: Precision,
    ) -> Result<Arc<Stored>> {
        if source.precision == precision {
            return Ok(source.clone());
        }
        let copy = Stored::zeros(self, &source.structure, precision)?;
        let (target, source) = (copy.clone(), source.clone());
        self.perform_surely(move |gpu| gpu.copy(&target, &source, &None, 1.0)).map(|()| copy)
    }

    /// `target = keep target + alpha left · right` on some `tiles` of the target. The first map takes its
    /// rows to those of `left`, and the second the columns of that to the rows of `right`.
    ///
    /// # Safety
    ///
    /// The tiles must be the target's, and a block of `left` must meet whole block rows of `right`.
    pub(super) unsafe fn product(
        &self,
        (matrices, tiles): ([&Stored; 3], Tiles),
        maps: [&Map; 2],
        weights: [f64; 2],
    ) -> Result<()> {
        let [target, left, right] = matrices.map(|matrix| matrix.structure.shape);
        assert_eq!((target, left.1), ((left.0, right.1), right.0));
        assert!(matrices[1..].iter().any(|factor| factor.precision == Precision::F64));
        let job = Product {
            matrices: matrices.map(Stored::view),
            tiles: tiles.view,
            maps: maps.map(address),
            weights,
        };
        // SAFETY: the argument is the kernel's, the shapes agree, and the caller answers for the rest.
        unsafe { self.launcher.launch_named("product", tiles.shape(), Arguments(job, (), (), ())) }
    }

    pub(super) fn tables(&self, tables: &[Vec<f64>]) -> Result<Tables> {
        let all = Jagged::from_iter(tables.iter().map(|table| table.iter().copied()));
        Ok(Tables { values: self.upload(&all.items)?, starts: self.upload(&all.starts)? })
    }

    /// # Safety
    ///
    /// The tables must have every column that the panels of `target` and the `choices` ask for.
    pub(super) unsafe fn fill_from(
        &self,
        target: &Stored,
        tables: &Tables,
        choices: Option<&[u8]>,
    ) -> Result<()> {
        let (tiles, choices) =
            (Tiles::of(target), choices.map(|list| self.upload(list)).transpose()?);
        let chosen =
            choices.as_ref().map_or(0, |list| list.address_of(target.structure.runs.len()));
        let arguments = Arguments(target.view(), tiles.view, tables.addresses(), chosen);
        // SAFETY: the arguments are laid out as the kernel's, and the caller answers for the tables.
        unsafe { self.launcher.launch_named("tabulate", tiles.shape(), arguments) }
    }

    /// The structures of the two triangles of a matrix in scalar rows, whose pattern the host does not
    /// know. The `maps` take the unknowns of these `elements` to the source's, and back. A sweep takes
    /// the source's unknowns at these `places`.
    pub(super) fn triangles(
        &self,
        source: &Stored,
        elements: &Partition,
        maps: [&Map; 2],
        places: &Buffer<u32>,
    ) -> Result<[Arc<Structure>; 2]> {
        let (rows, firsts) = (elements.unknowns(), self.upload(elements.starts())?);
        assert!(!source.structure.has_panels() && source.structure.shape == (rows, rows));
        let triangle = |is_upper: bool| -> Result<_> {
            let launch = |[counts, row_starts, columns]: [Address; 3]| {
                let job = Selection {
                    source: source.view(),
                    maps: maps.map(address),
                    places: places.address_of(rows),
                    firsts: firsts.address(),
                    counts,
                    row_starts,
                    columns,
                    elements: elements.count() as u32,
                    is_upper: is_upper.into(),
                };
                let shape = Team::Warp.shape(elements.count(), 0);
                // SAFETY: the argument is the kernel's, and the columns have the room that it has counted.
                unsafe {
                    self.launcher.launch_named("select_columns", shape, Arguments(job, (), (), ()))
                }
            };
            let (starts, arrays) = self.listed(rows, launch)?;
            Ok(Structure::of_rows(elements, rows, arrays, Structure::longest_row(&starts)?))
        };
        Ok([triangle(false)?, triangle(true)?])
    }

    /// Makes `count` lists in two launches: one that writes their lengths, and one that gets their starts
    /// and writes their items. Returns the starts on the host, and the starts and the items on the device.
    pub(super) fn listed(
        &self,
        count: usize,
        launch: impl Fn([Address; 3]) -> Result<()>,
    ) -> Result<(Vec<usize>, Lists)> {
        let lengths = Buffer::<u32>::new(&self.context, count)?;
        launch([lengths.address(), 0, 0])?;
        let starts = starts_of(&lengths)?;
        let arrays = (self.upload(&starts)?, Buffer::new(&self.context, starts[count])?);
        launch([0, arrays.0.address(), arrays.1.address()]).map(|()| (starts, arrays))
    }
}

/// Where some lists start if they follow each other, and where the last one ends.
pub fn starts_of(lengths: &Buffer<u32>) -> Result<Vec<usize>> {
    let mut starts = vec![0];
    lengths
        .to_vec()?
        .into_iter()
        .for_each(|length| starts.push(starts[starts.len() - 1] + length as usize));
    Ok(starts)
}
