//! A matrix as the caller has given it, on the device, and how it is put into elements there.

use std::sync::Arc;

use super::fill::{Tiles, starts_of};
use super::{Journal, Resident};
use crate::backend::cuda::gpu::Cuda;
use crate::backend::cuda::launch::{Arguments, Team};
use crate::backend::cuda::memory::{Address, Buffer};
use crate::backend::cuda::panels::ALIGNMENT;
use crate::backend::cuda::storage::{Stored, StoredView};
use crate::backend::cuda::structure::{Starts, Structure};
use crate::matrix::{CsrMatrix, Index, Jagged, Layout, Matrix, Partition, Pattern};
use crate::{DeviceSlice, Precision, Result, parallel};

/// Scalar rows, or panels of the caller's blocks. Their columns ascend.
pub struct Given {
    gpu: Cuda,
    stored: Arc<Stored>,
}

/// `Indices` of import.cu.
#[derive(Clone, Copy)]
#[repr(C)]
struct Indices {
    entries: Address,
    is_wide: u32,
    base: u32,
}

/// `Import` of import.cu.
#[repr(C)]
struct Import {
    indices: [Indices; 2],
    values: Address,
    target: StoredView,
    blocks: usize,
    columns: [usize; 2],
    steps: [u32; 2],
    is_irregular: Address,
    strays: [Address; 4],
}

/// The blocks of a rank's rows in the columns of other ranks, as block CSR from 0 and row by row.
#[derive(Default)]
pub struct Strays {
    pub columns: Jagged<u64>,
    pub values: Vec<f64>,
}

impl Given {
    /// Copies the caller's arrays, whose lengths agree. There is no copy if anything else is wrong with
    /// them, or if a column is repeated. The rows may be one rank's part of a matrix: `window` has the
    /// number of the first, and the number of all.
    pub fn copy<S: Index, C: Index>(
        gpu: Cuda,
        layout: Layout,
        (starts, columns, values): (DeviceSlice<S>, DeviceSlice<C>, DeviceSlice<f64>),
        window: [usize; 2],
    ) -> Result<Option<(Self, Strays)>> {
        let (context, size) = (&gpu.context, layout.block_size);
        let (count, blocks) = (starts.len() - 1, columns.len());
        assert_eq!(values.len(), blocks * size * size);
        starts.borrow(context, "array of row starts")?;
        columns.borrow(context, "array of columns")?;
        values.borrow(context, "array of values")?;
        context.on_streams([starts.stream().cast(), columns.stream().cast()], || Ok(()))?;
        context.on_streams([values.stream().cast(); 2], || Ok(()))?;

        let flag = gpu.upload(&[0u32])?;
        let indices = [(starts.address(), size_of::<S>()), (columns.address(), size_of::<C>())]
            .map(|(entries, bytes)| Indices {
                entries,
                is_wide: (bytes == 8).into(),
                base: layout.base as u32,
            });
        let is_regular = |target: StoredView, strays: [Address; 4]| -> Result<bool> {
            let job = Import {
                indices,
                values: values.address(),
                target,
                blocks,
                columns: window.map(|unknown| unknown / size),
                steps: layout.steps().map(|step| step as u32),
                is_irregular: flag.address(),
                strays,
            };
            // SAFETY: the argument is the kernel's. The arrays have these lengths, and the first launch
            // makes sure that the starts keep within them and counts the strays.
            unsafe {
                gpu.launcher.launch_named(
                    "import_rows",
                    Team::Warp.shape(count, 0),
                    Arguments(job, (), (), ()),
                )
            }?;
            Ok(flag.to_vec()?[0] == 0)
        };
        let counts = (window[1] > count * size).then(|| Buffer::new(context, count)).transpose()?;
        let checking = StoredView::unallocated(count, size);
        if !is_regular(checking, [counts.as_ref().map_or(0, Buffer::address), 0, 0, 0])? {
            return Ok(None);
        }
        let stray_starts = counts.as_ref().map_or(Ok(Vec::new()), starts_of)?;
        let strays = stray_starts.last().copied().unwrap_or(0);
        let entries = (blocks - strays) * size * size;
        let structure = Arc::new(Structure {
            starts: match size {
                1 => Starts::Rows(Buffer::new(context, count + 1)?),
                _ => Starts::Panels(Buffer::new(context, count)?),
            },
            runs: Buffer::new(context, blocks - strays)?,
            run_width: size,
            shape: (count * size, count * size),
            heights: (size, size),
            entries: (entries, entries / count),
            length: entries + if size > 1 { ALIGNMENT * count } else { 0 },
            team: Team::Warp,
        });
        if entries == 0 {
            return Ok(None);
        }
        let stored = Stored::zeros(&gpu, &structure, Precision::F64)?;
        let (is_copied, strays) = if strays == 0 {
            (is_regular(stored.view(), [0; 4])?, Strays::default())
        } else {
            let (starts, columns) = (gpu.upload(&stray_starts)?, Buffer::new(context, strays)?);
            let values = Buffer::new(context, strays * size * size)?;
            let is_copied = is_regular(
                stored.view(),
                [0, starts.address(), columns.address(), values.address()],
            )?;
            let columns = Jagged { starts: stray_starts, items: columns.to_vec()? };
            (is_copied, Strays { columns, values: values.to_vec()? })
        };
        Ok(is_copied.then(|| (Self { gpu: gpu.clone(), stored }, strays)))
    }

    /// Uploads the entries of a square matrix in these `elements`.
    fn upload(gpu: &Cuda, elements: &Partition, host: &CsrMatrix) -> Result<Self> {
        let (context, Jagged { starts, items }) = (&gpu.context, &*host.columns);
        let longest = Structure::longest_row(starts)?;
        let arrays = (
            Buffer::from_host_in_pieces(context, starts)?,
            Buffer::from_host_in_pieces(context, items)?,
        );
        let structure = Structure::of_rows(elements, host.rows(), arrays, longest);
        let words = Buffer::from_host_in_pieces(context, bytemuck::cast_slice(&host.values))?;
        Ok(Self {
            gpu: gpu.clone(),
            stored: Arc::new(Stored { structure, precision: Precision::F64, words }),
        })
    }

    pub fn rows(&self) -> usize {
        self.stored.structure.shape.0
    }

    pub fn nonzeros(&self) -> usize {
        self.stored.structure.entries.0
    }

    pub fn block_size(&self) -> usize {
        self.stored.structure.run_width
    }

    /// The number of its GPU.
    pub fn device(&self) -> usize {
        self.gpu.context.index
    }

    /// Whether `gpu` can read it.
    pub fn is_on(&self, gpu: &Cuda) -> bool {
        self.gpu.context.is_same(&gpu.context)
    }

    /// The block columns of each block row.
    pub fn blocks(&self) -> Result<Jagged<u32>> {
        let (structure, size) = (&self.stored.structure, self.block_size() as u32);
        let starts = match &structure.starts {
            Starts::Rows(starts) => starts.to_vec()?,
            Starts::Panels(panels) => {
                let starts = panels.to_vec()?.into_iter().map(|panel| panel.first_run as usize);
                starts.chain([structure.runs.len()]).collect()
            }
        };
        Ok(Jagged {
            starts,
            items: structure.runs.to_vec()?.into_iter().map(|first| first / size).collect(),
        })
    }

    /// All entries on the host, the zeros within blocks too.
    pub fn download(&self) -> Result<CsrMatrix> {
        let (size, blocks) = (self.block_size(), self.blocks()?);
        if size == 1 {
            return Ok(CsrMatrix::from_parts(
                self.rows(),
                blocks,
                self.stored.words.fetch::<f64>(0..2 * self.nonzeros())?,
            ));
        }
        let elements = Arc::new(Partition::regular(self.rows(), size));
        let pattern = Pattern::new(elements.clone(), elements, blocks);
        let packed: Vec<f64> = self.stored.words.fetch(0..self.stored.words.len())?;
        let fill = |(unpacked, panel): &mut (Option<usize>, Vec<f64>),
                    row: usize,
                    entries: &mut Vec<(u32, f64)>| {
            let (block_row, columns) = (row / size, &pattern.blocks[row / size]);
            if unpacked.replace(block_row) != Some(block_row) {
                // This is the start that import.cu gives to the panel.
                let first = (pattern.panel_starts[block_row] + (ALIGNMENT - 1) * block_row)
                    .next_multiple_of(ALIGNMENT);
                panel.resize(pattern.panel_range(block_row).len(), 0.0);
                crate::backend::cuda::panels::unpack(size, &packed[first..], panel);
            }
            let unknowns = pattern.columns.ranges(columns).flatten().map(|unknown| unknown as u32);
            entries.extend(unknowns.zip(panel.iter().copied().skip(row % size).step_by(size)));
        };
        Ok(CsrMatrix::build((self.rows(), self.rows()), Default::default, fill))
    }

    /// A copy on `gpu` in these `elements`: in panels, unless they would be mostly empty.
    pub fn in_elements(&self, gpu: &Cuda, elements: &Arc<Partition>) -> Result<Matrix> {
        assert!(self.is_on(gpu) && elements.unknowns() == self.rows());
        let (firsts, count) = (gpu.upload(elements.starts())?, elements.count());
        let cover = |[counts, starts, blocks]: [Address; 3]| {
            let arguments = Arguments(
                self.stored.view(),
                [firsts.address(), counts, starts, blocks],
                count,
                (),
            );
            // SAFETY: the arguments are laid out as `Covering`, with the room that the kernel has counted.
            unsafe { gpu.launcher.launch_named("cover", Team::Warp.shape(count, 0), arguments) }
        };
        let (starts, (_, items)) = gpu.listed(count, cover)?;
        let blocks = Jagged { starts, items: items.to_vec()? };
        let pattern = Arc::new(Pattern::new(elements.clone(), elements.clone(), blocks));
        let structure = match &self.stored.structure.starts {
            Starts::Rows(starts) if !pattern.suits_panels(self.nonzeros()) => {
                let arrays = (
                    starts.duplicate(&gpu.context)?,
                    self.stored.structure.runs.duplicate(&gpu.context)?,
                );
                Structure::of_rows(elements, self.rows(), arrays, self.stored.structure.entries.1)
            }
            _ => Structure::of_panels(gpu, &pattern)?,
        };
        Ok(Resident::matrix(gpu, &self.copied(gpu, &structure)?, &pattern))
    }

    /// A copy in another structure. It waits, so that `self` may go.
    fn copied(&self, gpu: &Cuda, structure: &Arc<Structure>) -> Result<Arc<Stored>> {
        let copy = Stored::zeros(gpu, structure, Precision::F64)?;
        gpu.copy(&copy, &self.stored, &None, 1.0)?;
        gpu.context.synchronize().map(|()| copy)
    }
}

impl Cuda {
    /// Uploads the entries of a matrix once, and puts them into its blocks on the device. The host lays
    /// out those blocks meanwhile.
    pub fn place(&self, matrix: &Matrix) -> Result<Matrix> {
        let Some(entries) = &matrix.entries() else {
            return Ok(Resident::beside(self, &Stored::upload::<f64>(self, matrix)?, matrix));
        };
        let (given, panels) = parallel::join(
            || Given::upload(self, &matrix.pattern.rows, entries),
            || matrix.suits_panels().then(|| Structure::of_panels(self, &matrix.pattern)),
        );
        let (given, panels) = (given?, panels.transpose()?);
        let stored =
            panels.map_or(Ok(given.stored.clone()), |panels| given.copied(self, &panels))?;
        Ok(Resident::beside(self, &stored, matrix))
    }
}

impl Journal {
    /// A new matrix in the structure of the source, if that has room for all its entries.
    pub fn conformed(&self, given: &Given) -> Result<Option<Matrix>> {
        let Self { gpu, source, pattern, .. } = self;
        if !given.is_on(gpu) {
            return Ok(None);
        }
        assert_eq!(given.stored.structure.shape, source.structure.shape);
        let (tiles, flag) = (Tiles::of(&given.stored), gpu.upload(&[0u32])?);
        let arguments =
            Arguments([given.stored.view(), source.view()], tiles.view, flag.address(), ());
        // SAFETY: the arguments are laid out as `Containment`, and the two matrices have one shape.
        unsafe { gpu.launcher.launch_named("contain", tiles.shape(), arguments) }?;
        if flag.to_vec()?[0] > 0 {
            return Ok(None);
        }
        Ok(Some(Resident::matrix(gpu, &given.copied(gpu, &source.structure)?, pattern)))
    }

    /// The same for a matrix on the host.
    pub fn conformed_from_host(&self, entries: &CsrMatrix) -> Result<Option<Matrix>> {
        self.conformed(&Given::upload(&self.gpu, &self.pattern.rows, entries)?)
    }
}
