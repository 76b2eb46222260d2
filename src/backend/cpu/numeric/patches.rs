//! Factorises the systems of all patches.

use std::ops::Range;

use super::elimination::{self, Elimination};
use crate::backend::Damping;
use crate::matrix::{LocalSystems, Matrix, PADDING, SingularBlock};
use crate::parallel::{self, zeros};
use crate::real::Real;

impl LocalSystems<'_> {
    fn blocks(&self, patch: usize) -> Range<usize> {
        self.first_blocks[patch] as usize..self.first_blocks[patch + 1] as usize
    }

    /// Appends the panels of a patch to `values`.
    pub fn extract(&self, patch: usize, scratch: &mut Vec<f64>, values: &mut Vec<f64>) {
        let (blocks, members, local) = (self.blocks(patch), &self.patches[patch], &*self.pattern);
        let (offset, elements) = (values.len(), &self.matrix.pattern.rows);
        let start =
            |block: usize| offset + local.panel_starts[block] - local.panel_starts[blocks.start];
        values.resize(start(blocks.end), 0.0);
        // The local block of each element, and its first row there.
        let (mut row, mut places) = (0, Vec::with_capacity(members.len()));
        for (k, &element) in members.iter().enumerate() {
            let place = if blocks.len() == 1 { (blocks.start, row) } else { (blocks.start + k, 0) };
            places.push((element as usize, place));
            row += elements.size(element as usize);
        }
        places.sort_unstable();
        let place = |element: usize| {
            places.binary_search_by_key(&element, |place| place.0).ok().map(|at| places[at].1)
        };
        for element in members.iter().map(|&element| element as usize) {
            let (block, row) = place(element).expect("it is a member");
            let (height, stride) = (elements.size(element), local.rows.size(block));
            let panel = self.matrix.padded_panel(element, scratch);
            for (other, within) in self.matrix.pattern.blocks_in(element) {
                let Some((other_block, column)) = place(other) else { continue };
                let first =
                    local.find(block, other_block).expect("the pattern has it").start + column;
                let targets = values[start(block) + first * stride + row..].chunks_mut(stride);
                let sources = panel[within.start * height..within.end * height].chunks(height);
                targets.zip(sources).for_each(|(to, from)| to[..height].copy_from_slice(from));
            }
        }
    }

    /// `L`, `D⁻¹` and `U`. They are computed in `f64`, a patch at a time, and then rounded.
    pub fn factors<T: Real>(&self, damping: Option<Damping>) -> Result<[Matrix; 3], SingularBlock> {
        let (local, parts) = (&*self.pattern, self.pattern.triangles(|block| block as u32));
        let first = |patch: usize| self.first_blocks[patch] as usize;
        let work = Vec::from_iter(
            (0..=self.patches.count()).map(|patch| local.panel_starts[first(patch)]),
        );
        let mut outputs = parts.each_ref().map(|part| zeros::<T>(part.entries() + PADDING));
        let mut rests = outputs.each_mut().map(Vec::as_mut_slice);
        let task = |patches: Range<usize>| {
            let targets =
                elimination::take(&mut rests, &parts, first(patches.start)..first(patches.end));
            (patches, targets, Ok(()))
        };
        let mut tasks = Vec::from_iter(parallel::cuts(&work).into_iter().map(task));
        parallel::for_each(&mut tasks, &|_, (patches, targets, outcome)| {
            let (mut elimination, mut scratch, mut values) =
                (Elimination::default(), Vec::new(), Vec::new());
            *outcome = patches.try_for_each(|patch| {
                values.clear();
                self.extract(patch, &mut scratch, &mut values);
                let weight = damping.map_or(1.0, |damping| damping(&self.patches[patch]));
                if weight != 1.0 {
                    values.iter_mut().for_each(|value| *value /= weight);
                }
                let singular = |_| SingularBlock(self.patches[patch][0] as usize);
                for row in self.blocks(patch) {
                    let start = |row: usize| local.panel_starts[row] - work[patch];
                    let (before, panel) = values[..start(row + 1)].split_at_mut(start(row));
                    let finished = |inner, entries: Range<usize>, copy: &mut Vec<f64>| {
                        before[start(inner)..][entries].clone_into(copy)
                    };
                    elimination.row((local, row), panel, &finished).map_err(singular)?;
                    elimination::store(panel, elimination::take(targets, &parts, row..row + 1));
                }
                Ok(())
            });
        });
        tasks.into_iter().try_for_each(|task| task.2)?;
        let mut parts = parts.into_iter();
        Ok(outputs
            .map(|values| Matrix::from_padded(parts.next().expect("there are three"), values)))
    }
}
