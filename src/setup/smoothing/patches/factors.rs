//! Factorises the systems of all patches.

use std::ops::Range;
use std::sync::Arc;

use crate::Precision;
use crate::matrix::{
    Colouring, Jagged, MAX_BLOCK_SIZE, Matrix, PADDING, Partition, Patches, Pattern, SingularBlock,
};
use crate::parallel::{self, zeros};
use crate::real::Real;
use crate::setup::smoothing::elimination::{self, Elimination};

/// Exact factors are replaced by one dense inverse unless that has more than this many times their
/// entries. One product is faster than a chain of small ones.
const DENSE_EXCESS: usize = 2;

/// Which blocks the factors of a patch keep.
#[derive(Clone, Copy, PartialEq)]
pub enum Fill {
    /// Those of the matrix, as in ILU(0).
    None,
    Complete,
}

/// The principal submatrices of all patches, as one block-diagonal matrix.
pub struct LocalSystems<'a> {
    matrix: &'a Matrix,
    patches: &'a Jagged<u32>,
    pub pattern: Arc<Pattern>,
    pub first_blocks: Vec<u32>,
}

/// The weight of the correction on a patch with these elements.
pub type Damping<'a> = &'a (dyn Fn(&[u32]) -> f64 + Sync);

/// Factorises each patch with its `fill`. The error names an element of a patch that is singular.
pub fn factorise(
    matrix: &Matrix,
    colouring: Arc<Colouring>,
    fill: impl Fn(usize) -> Fill,
    damping: Damping,
    precision: Precision,
) -> Result<Patches, SingularBlock> {
    let systems = LocalSystems::new(matrix, colouring.patches(), &fill);
    let factors = match precision {
        Precision::F32 => systems.factors::<f32>(damping)?,
        Precision::F64 => systems.factors::<f64>(damping)?,
    };
    Ok(Patches { first_blocks: systems.first_blocks, colouring, factors })
}

impl<'a> LocalSystems<'a> {
    pub fn new(matrix: &'a Matrix, patches: &'a Jagged<u32>, fill: &dyn Fn(usize) -> Fill) -> Self {
        let Pattern { rows, blocks, .. } = &*matrix.pattern;
        let (mut sizes, mut columns, mut first_blocks) = (Vec::new(), Jagged::default(), vec![0]);
        let (mut places, mut reach) = (vec![None; blocks.count()], Vec::new());
        for (patch, members) in patches.iter().enumerate() {
            (0..).zip(members).for_each(|(k, &element)| places[element as usize] = Some(k));
            let coupled = |k: u32| {
                blocks[members[k as usize] as usize].iter().filter_map(|&j| places[j as usize])
            };
            // Elimination fills each row and each column back to its first block, and no further.
            let (count, first) = (members.len() as u32, sizes.len() as u32);
            reach.clear();
            reach.extend(0..count);
            for (k, l) in (0..count).flat_map(|k| coupled(k).map(move |l| (k, l))) {
                reach[k.max(l) as usize] = reach[k.max(l) as usize].min(k.min(l));
            }
            let banded: u32 = (0..count).map(|k| 1 + 2 * (k - reach[k as usize])).sum();
            let heights = members.iter().map(|&element| rows.size(element as usize));
            let (size, is_complete) = (heights.clone().sum(), fill(patch) == Fill::Complete);
            if is_complete
                && size <= MAX_BLOCK_SIZE
                && members.len().pow(2) <= DENSE_EXCESS * banded as usize
            {
                sizes.push(size);
                columns.push([first]);
            } else {
                sizes.extend(heights);
                let band = (0..count).map(|k| k - reach[k as usize]).max().unwrap_or(0);
                for k in 0..count {
                    let near = k.saturating_sub(band)..count.min(k + band + 1);
                    let kept = near.filter(|&l| match is_complete {
                        true => reach[k.max(l) as usize] <= k.min(l),
                        false => coupled(k).any(|other| other == l),
                    });
                    columns.push(kept.map(|l| first + l));
                }
            }
            first_blocks.push(sizes.len() as u32);
            members.iter().for_each(|&element| places[element as usize] = None);
        }
        let local = Arc::new(Partition::from_sizes(sizes));
        let pattern = Arc::new(Pattern::new(local.clone(), local, columns));
        Self { matrix, patches, pattern, first_blocks }
    }

    fn blocks(&self, patch: usize) -> Range<usize> {
        self.first_blocks[patch] as usize..self.first_blocks[patch + 1] as usize
    }

    /// Appends the panels of a patch to `values`. `places` has `None` for each element.
    pub fn extract(
        &self,
        patch: usize,
        places: &mut [Option<(u32, u32)>],
        scratch: &mut Vec<f64>,
        values: &mut Vec<f64>,
    ) {
        let (blocks, members, local) = (self.blocks(patch), &self.patches[patch], &*self.pattern);
        let (offset, elements) = (values.len(), &self.matrix.pattern.rows);
        let start =
            |block: usize| offset + local.panel_starts[block] - local.panel_starts[blocks.start];
        values.resize(start(blocks.end), 0.0);
        // The local block of each element, and its first row there.
        let mut row = 0;
        for (k, &element) in members.iter().enumerate() {
            let place = if blocks.len() == 1 { (blocks.start, row) } else { (blocks.start + k, 0) };
            places[element as usize] = Some((place.0 as u32, place.1 as u32));
            row += elements.size(element as usize);
        }
        let place =
            |element: usize| places[element].map(|(block, row)| (block as usize, row as usize));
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
        members.iter().for_each(|&element| places[element as usize] = None);
    }

    /// `L`, `D⁻¹` and `U`. They are computed in `f64`, a patch at a time, and then rounded.
    pub fn factors<T: Real>(&self, damping: Damping) -> Result<[Matrix; 3], SingularBlock> {
        let (local, parts) = (&*self.pattern, elimination::parts(&self.pattern));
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
            let mut places = vec![None; self.matrix.pattern.rows.count()];
            *outcome = patches.try_for_each(|patch| {
                values.clear();
                self.extract(patch, &mut places, &mut scratch, &mut values);
                let weight = damping(&self.patches[patch]);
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
