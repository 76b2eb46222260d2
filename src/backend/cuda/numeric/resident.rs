//! A matrix of setup whose values are on the device, and how the host reads it all the same.

use std::any::Any;
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use crate::backend::cuda::gpu::Cuda;
use crate::backend::cuda::panels::{unpack, value_starts};
use crate::backend::cuda::storage::Stored;
use crate::backend::cuda::structure::Starts;
use crate::matrix::{CsrMatrix, Jagged, Matrix, PADDING, Pattern, Remote, Survey};
use crate::parallel::lock;
use crate::real::{Real, Values};
use crate::{Precision, Result};

/// The whole matrix is downloaded once the host has read so many single block rows, and one in so many.
/// A sample has fewer, and so has the surface of a large part of a mesh.
const MOST_PANELS: (usize, usize) = (4096, 4);

pub struct Resident {
    pub gpu: Cuda,
    pub stored: Arc<Stored>,
    pattern: Arc<Pattern>,
    /// The values as the host stores them, once it has them.
    host: OnceLock<Values>,
    was_downloaded: AtomicBool,
    /// The block rows that the host has read so far, and where each panel starts on the device.
    panels: Mutex<BTreeMap<usize, Vec<f64>>>,
    value_starts: OnceLock<Vec<usize>>,
    survey: OnceLock<Survey>,
}

impl Resident {
    pub fn of(matrix: &Matrix) -> Option<&Self> {
        (matrix.remote()? as &dyn Any).downcast_ref()
    }

    /// A matrix with these values and this pattern. It is one of points if the pattern is.
    pub fn matrix(gpu: &Cuda, stored: &Arc<Stored>, pattern: &Arc<Pattern>) -> Matrix {
        let has_points = pattern.has_points() && !stored.structure.has_panels();
        let columns = has_points.then(|| pattern.blocks.clone());
        let values = Self::values(gpu, stored, pattern, None);
        Matrix { pattern: pattern.clone(), columns, values, off_diagonal: None }
    }

    /// `host` with a copy of it on the device. The host goes on reading its own.
    pub fn beside(gpu: &Cuda, stored: &Arc<Stored>, host: &Matrix) -> Matrix {
        let values = Self::values(gpu, stored, &host.pattern, host.values.at_hand().cloned());
        Matrix { values, ..host.clone() }
    }

    fn values(
        gpu: &Cuda,
        stored: &Arc<Stored>,
        pattern: &Arc<Pattern>,
        host: Option<Values>,
    ) -> Values {
        let (gpu, stored, pattern) = (gpu.clone(), stored.clone(), pattern.clone());
        let (host, (was_downloaded, panels, value_starts, survey)) =
            (host.map(OnceLock::from).unwrap_or_default(), Default::default());
        Values::Remote(Arc::new(Self {
            gpu,
            stored,
            pattern,
            host,
            was_downloaded,
            panels,
            value_starts,
            survey,
        }))
    }

    fn numbers(&self, range: Range<usize>) -> Result<Vec<f64>> {
        match self.stored.precision {
            Precision::F32 => {
                Ok(self.stored.words.fetch::<f32>(range)?.into_iter().map(f64::from).collect())
            }
            Precision::F64 => self.stored.words.fetch(2 * range.start..2 * range.end),
        }
    }

    /// Some scalar rows, from their `starts`.
    fn rows(&self, mut starts: Vec<usize>) -> Result<CsrMatrix> {
        let range = starts[0]..starts[starts.len() - 1];
        starts.iter_mut().for_each(|start| *start -= range.start);
        let columns = Jagged { starts, items: self.stored.structure.runs.fetch(range.clone())? };
        Ok(CsrMatrix::from_parts(self.pattern.columns.unknowns(), columns, self.numbers(range)?))
    }

    /// The panels of some block rows. This stays on one thread, since others may be waiting for it.
    fn download(&self, block_rows: Range<usize>) -> Result<Vec<f64>> {
        let (pattern, before) = (&*self.pattern, self.pattern.panel_starts[block_rows.start]);
        let mut values = vec![0.0; pattern.panel_starts[block_rows.end] - before];
        let Starts::Rows(starts) = &self.stored.structure.starts else {
            return match self.stored.precision {
                Precision::F32 => self.unpack::<f32>(block_rows, &mut values),
                Precision::F64 => self.unpack::<f64>(block_rows, &mut values),
            }
            .map(|()| values);
        };
        let [first, end] = [block_rows.start, block_rows.end].map(|row| pattern.rows.start(row));
        let entries = self.rows(starts.fetch(first..end + 1)?)?;
        for block_row in block_rows {
            let (rows, panel) =
                (pattern.rows.range(block_row), pattern.panel_starts[block_row] - before);
            for (i, row) in rows.clone().enumerate() {
                for (column, value) in entries.entries(row - first) {
                    let block = pattern.columns.block_of(column);
                    let within =
                        pattern.find(block_row, block).expect("the pattern covers the matrix");
                    let j = within.start + column as usize - pattern.columns.start(block);
                    values[panel + j * rows.len() + i] = value;
                }
            }
        }
        Ok(values)
    }

    fn unpack<T: Real>(&self, block_rows: Range<usize>, mut values: &mut [f64]) -> Result<()> {
        let starts = self.value_starts.get_or_init(|| value_starts(&self.pattern));
        let (first, words) = (starts[block_rows.start], size_of::<T>() / size_of::<f32>());
        let packed: Vec<T> =
            self.stored.words.fetch(words * first..words * starts[block_rows.end])?;
        for row in block_rows {
            let panel = values.split_off_mut(..self.pattern.panel_range(row).len());
            unpack(
                self.pattern.rows.size(row),
                &packed[starts[row] - first..],
                panel.expect("it was counted"),
            );
        }
        Ok(())
    }
}

impl Remote for Resident {
    fn entries(&self) -> usize {
        self.stored.structure.entries.0
    }

    fn at_hand(&self) -> Option<&Values> {
        self.host.get()
    }

    fn was_downloaded(&self) -> bool {
        self.was_downloaded.load(Ordering::Relaxed)
    }

    fn values(&self) -> Result<&Values> {
        // The lock makes other threads wait for one download.
        let _panels = lock(&self.panels);
        if let Some(values) = self.host.get() {
            return Ok(values);
        }
        self.was_downloaded.store(true, Ordering::Relaxed);
        let values = if self.pattern.has_points() && !self.stored.structure.has_panels() {
            self.numbers(0..self.entries())?
        } else {
            let mut values = self.download(0..self.pattern.rows.count())?;
            values.extend([0.0; PADDING]);
            values
        };
        Ok(self.host.get_or_init(|| f64::wrap(values)))
    }

    fn panel(&self, block_row: usize) -> Result<Cow<'_, [f64]>> {
        let mut panels = lock(&self.panels);
        if panels.len() == MOST_PANELS.0.max(self.pattern.rows.count() / MOST_PANELS.1) {
            drop(panels);
            return Ok(self.values()?.get(self.pattern.panel_range(block_row)));
        }
        if let std::collections::btree_map::Entry::Vacant(place) = panels.entry(block_row) {
            place.insert(self.download(block_row..block_row + 1)?);
        }
        Ok(panels[&block_row].clone().into())
    }

    fn scalar_rows(&self) -> Result<Option<CsrMatrix>> {
        match &self.stored.structure.starts {
            Starts::Rows(starts) => {
                self.was_downloaded.store(true, Ordering::Relaxed);
                self.rows(starts.to_vec()?).map(Some)
            }
            Starts::Panels(_) => Ok(None),
        }
    }

    fn survey(&self) -> Result<Survey> {
        if self.survey.get().is_none() {
            _ = self.survey.set(self.gpu.survey(&self.stored)?);
        }
        Ok(*self.survey.wait())
    }
}

impl fmt::Debug for Resident {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Resident").field("entries", &self.entries()).finish_non_exhaustive()
    }
}
