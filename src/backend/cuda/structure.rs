//! The indices of a matrix on the device. Matrices that differ only in their values share them.

use std::ops::Range;
use std::sync::Arc;

use super::gpu::Cuda;
use super::launch::{Arguments, Shape, THREADS, Team};
use super::memory::Buffer;
use super::panels::{self, ALIGNMENT, Panel};
use crate::Result;
use crate::error::{refuse, require};
use crate::matrix::{Jagged, Matrix, Partition, Pattern};
use crate::parallel::tabulate;

/// Kernels count positions within a panel, or within the rows of one team, in 32 bits.
const POSITION_LIMIT: usize = 1 << 31;

pub struct Structure {
    pub starts: Starts,
    /// The first unknown of each run of columns. In scalar rows, a run is one entry.
    pub runs: Buffer<u32>,
    pub run_width: usize,
    /// The scalar rows and columns.
    pub shape: (usize, usize),
    /// The heights of the lowest and of the highest element.
    pub heights: (usize, usize),
    /// The stored entries, and the most in any panel or scalar row.
    pub entries: (usize, usize),
    /// The number of values, with the padding between the panels.
    pub length: usize,
    /// The team that takes one element.
    pub team: Team,
}

/// The starts and the items of some lists.
pub type Lists = (Buffer<usize>, Buffer<u32>);

pub enum Starts {
    Panels(Buffer<Panel>),
    Rows(Buffer<usize>),
}

impl Structure {
    /// The form that `host` has.
    pub fn like(gpu: &Cuda, host: &Matrix) -> Result<Arc<Self>> {
        match &host.columns {
            None => Self::of_panels(gpu, &host.pattern),
            Some(columns) => Self::of_columns(gpu, &host.pattern, columns),
        }
    }

    /// Scalar rows if every block is one entry, and otherwise panels.
    pub fn of(gpu: &Cuda, pattern: &Pattern) -> Result<Arc<Self>> {
        match pattern.has_points() {
            true => Self::of_columns(gpu, pattern, &pattern.blocks),
            false => Self::of_panels(gpu, pattern),
        }
    }

    pub fn of_panels(gpu: &Cuda, pattern: &Pattern) -> Result<Arc<Self>> {
        let (Pattern { rows, columns, blocks, .. }, run_width) = (pattern, pattern.run_width());
        let starts = panels::value_starts(pattern);
        let longest = starts.windows(2).map(|ends| ends[1] - ends[0]).max().unwrap_or(0);
        // The limit also holds for the division by the run width.
        let limit = POSITION_LIMIT / run_width.max(rows.max_size()).max(32);
        for row in (0..rows.count()).filter(|_| longest >= limit) {
            let width = pattern.width(row);
            require!(
                width < limit,
                "block row {row} has {width} columns; the CUDA backend takes fewer than {limit}"
            );
        }
        let ranges = blocks.items.iter().map(|&block| columns.range(block as usize));
        let runs = match columns.uniform_size() {
            Some(size) => {
                gpu.upload(&tabulate(blocks.items.len(), |at| blocks.items[at] * size as u32))?
            }
            None => gpu.upload_ranges(ranges)?,
        };
        Ok(Arc::new(Self {
            starts: Starts::Panels(gpu.describe_panels(pattern, &starts)?),
            runs,
            run_width,
            shape: (rows.unknowns(), columns.unknowns()),
            heights: (rows.min_size(), rows.max_size()),
            entries: (pattern.entries(), longest),
            length: starts[rows.count()],
            team: Team::choose(rows.count(), (pattern.entries(), longest), rows.max_size()),
        }))
    }

    /// Scalar rows with one entry each, at these `columns`, which are below `width`.
    pub fn of_picks(gpu: &Cuda, columns: Buffer<u32>, width: usize) -> Result<Arc<Self>> {
        let (rows, starts) = (columns.len(), Buffer::new(&gpu.context, columns.len() + 1)?);
        let arguments = Arguments(starts.len(), starts.address(), (), ());
        // SAFETY: the arguments are the kernel's.
        unsafe { gpu.launcher.launch_named("count_up", Shape::vector(rows + 1), arguments) }?;
        Ok(Arc::new(Self {
            starts: Starts::Rows(starts),
            runs: columns,
            run_width: 1,
            shape: (rows, width),
            heights: (1, 1),
            entries: (rows, 1),
            length: rows,
            team: Team::Four,
        }))
    }

    pub fn of_diagonal(gpu: &Cuda, rows: usize) -> Result<Arc<Self>> {
        Self::of_picks(gpu, gpu.upload_ranges(std::iter::once(0..rows))?, rows)
    }

    fn of_columns(gpu: &Cuda, pattern: &Pattern, columns: &Jagged<u32>) -> Result<Arc<Self>> {
        let longest = Self::longest_row(&columns.starts)?;
        if pattern.has_points() && longest == 1 && columns.items.len() == columns.count() {
            return Self::of_picks(
                gpu,
                gpu.upload_numbers(&columns.items)?,
                pattern.columns.count(),
            );
        }
        let arrays = (gpu.upload(&columns.starts)?, gpu.upload(&columns.items)?);
        Ok(Self::of_rows(&pattern.rows, pattern.columns.unknowns(), arrays, longest))
    }

    /// The most entries of any of the scalar rows that have these `starts`.
    pub fn longest_row(starts: &[usize]) -> Result<usize> {
        let rows = starts.len() - 1;
        let span = |row: usize| starts[(row + THREADS).min(rows)] - starts[row];
        let mut suspects = (0..rows).filter(|_| starts[rows] >= POSITION_LIMIT);
        if let Some(row) = suspects.find(|&row| span(row) >= POSITION_LIMIT) {
            refuse!(
                "the {THREADS} rows from {row} on have 2³¹ entries or more, too many for the CUDA backend"
            );
        }
        Ok(starts.windows(2).map(|ends| ends[1] - ends[0]).max().unwrap_or(0))
    }

    /// Scalar rows in these `elements`, from their starts and their columns.
    pub fn of_rows(
        elements: &Partition,
        width: usize,
        (starts, runs): Lists,
        longest: usize,
    ) -> Arc<Self> {
        let (length, max_height) = (runs.len(), elements.max_size());
        Arc::new(Self {
            starts: Starts::Rows(starts),
            runs,
            run_width: 1,
            shape: (elements.unknowns(), width),
            heights: (elements.min_size(), max_height),
            entries: (length, longest),
            length,
            team: Team::choose(elements.count(), (length, 0), max_height),
        })
    }

    pub fn has_panels(&self) -> bool {
        matches!(self.starts, Starts::Panels(_))
    }

    /// The number of panels, or else of scalar rows.
    pub fn count(&self) -> usize {
        match &self.starts {
            Starts::Panels(panels) => panels.len(),
            Starts::Rows(_) => self.shape.0,
        }
    }
}

impl Cuda {
    pub(super) fn upload<T: bytemuck::Pod>(&self, host: &[T]) -> Result<Buffer<T>> {
        Buffer::from_host(&self.context, host)
    }

    /// The descriptors of the panels. Equally high ones cross the bus as two numbers each.
    fn describe_panels(&self, pattern: &Pattern, starts: &[usize]) -> Result<Buffer<Panel>> {
        let (count, run_width) = (pattern.rows.count(), pattern.run_width());
        let is_short = (starts[count] / ALIGNMENT).max(pattern.run_count()) <= u32::MAX as usize;
        let Some(height) = pattern.rows.uniform_size().filter(|_| is_short) else {
            return self.upload(&panels::describe(pattern, starts));
        };
        let brief = |row: usize| {
            [starts[row] / ALIGNMENT, pattern.panel_starts[row] / (height * run_width)]
                .map(|start| start as u32)
        };
        let (brief, panels) =
            (self.upload(&tabulate(count + 1, brief))?, Buffer::new(&self.context, count)?);
        let arguments =
            Arguments(count, brief.address(), [height as u32, run_width as u32], panels.address());
        // SAFETY: the arguments are the kernel's.
        unsafe { self.launcher.launch_named("describe", Shape::vector(count), arguments) }?;
        Ok(panels)
    }

    /// The numbers of these ranges, one after the other. Long ranges cross the bus as two numbers each.
    pub(super) fn upload_ranges(
        &self,
        ranges: impl Iterator<Item = Range<usize>> + Clone,
    ) -> Result<Buffer<u32>> {
        let (mut joined, mut length, mut next) = (Vec::new(), 0, usize::MAX);
        for range in ranges.clone().filter(|range| !range.is_empty()) {
            if range.start != next {
                joined.push([length as u32, range.start as u32]);
            }
            (length, next) = (length + range.len(), range.end);
        }
        if 2 * joined.len() >= length || length > u32::MAX as usize {
            return self.upload(&Vec::from_iter(ranges.flatten().map(|number| number as u32)));
        }
        let (joined, numbers) = (self.upload(&joined)?, Buffer::new(&self.context, length)?);
        let arguments = Arguments(length, joined.address(), joined.len(), numbers.address());
        // SAFETY: the arguments are the kernel's, and the first range is at the position zero.
        unsafe { self.launcher.launch_named("expand_ranges", Shape::vector(length), arguments) }?;
        Ok(numbers)
    }

    /// Uploads a list in which most numbers may follow the one before.
    pub(super) fn upload_numbers(&self, numbers: &[u32]) -> Result<Buffer<u32>> {
        let runs = numbers.chunk_by(|a, b| a + 1 == *b);
        self.upload_ranges(runs.map(|run| run[0] as usize..run[0] as usize + run.len()))
    }
}
