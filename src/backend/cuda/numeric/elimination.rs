//! Block Gaussian elimination within a pattern: `A ≈ (I + L)(D + U)`. With the right patterns it is
//! ILU(0), the factors or inverses of patches, and the exact factors of a last level.
//!
//! This is Crout's order. Once the earlier pivots that it needs are done, each entry in a pivot's row
//! and column is one inner product, so a whole stage of pivots takes five launches.

use std::sync::Arc;

use super::Resident;
use super::fill::{Map, Tiles};
use crate::backend::Factorised;
use crate::backend::cuda::gpu::Cuda;
use crate::backend::cuda::launch::Rows;
use crate::backend::cuda::memory::Buffer;
use crate::backend::cuda::products::Inversion;
use crate::backend::cuda::storage::Stored;
use crate::backend::cuda::structure::Structure;
use crate::matrix::{
    Jagged, Matrix, Partition, Pattern, ROUND_OFF, SingularBlock, SparseFactors, Supernodes,
};
use crate::{Precision, Result};

/// Supernodes are cut to about this many unknowns, since one thread block inverts each.
const WIDEST: usize = 64;

/// The patterns of `L`, `D⁻¹` and `U`, and what to make of them.
pub struct Task {
    pub parts: [Arc<Pattern>; 3],
    /// For each unknown of the factors, that of the matrix.
    pub map: Map,
    pub precision: Precision,
    /// Whether factors whose blocks are single entries are stored as points.
    pub takes_points: bool,
    /// Whether `U` is to be multiplied by `D⁻¹`, so that `A = (I + L) D (I + U)`.
    pub scales_upper: bool,
    /// See [`Inversion::limit`].
    pub limit: f64,
}

/// The pivots in stages that do not need each other, and the blocks of `L` below them.
struct Stages {
    /// The pivots, the block rows of those blocks, and the pivot of each.
    lists: [Buffer<u32>; 3],
    stages: Vec<Stage>,
}

struct Stage {
    pivots: Rows,
    /// The tiles of `L`, `D` and `U`.
    tiles: [Tiles; 3],
    first_below: usize,
}

impl Stages {
    fn new(gpu: &Cuda, [lower, diagonal, upper]: [&Pattern; 3]) -> Result<Self> {
        let pivots = &diagonal.rows;
        let pivot_of =
            |blocks: &Partition, block: u32| pivots.block_of(blocks.starts()[block as usize]);
        let (mut depths, mut row) = (vec![0; pivots.count()], 0);
        for pivot in 0..pivots.count() {
            while row < lower.rows.count() && lower.rows.start(row) < pivots.start(pivot + 1) {
                let earlier = lower.blocks[row].iter().map(|&other| depths[other as usize] + 1);
                (depths[pivot], row) = (earlier.fold(depths[pivot], usize::max), row + 1);
            }
            for later in upper.blocks[pivot].iter().map(|&block| pivot_of(&upper.columns, block)) {
                depths[later] = depths[later].max(depths[pivot] + 1);
            }
        }
        let count = depths.iter().max().map_or(0, |last| last + 1);
        let staged = Jagged::group(count, depths.iter().copied().zip(0u32..));
        let below = (0..lower.rows.count()).flat_map(|row| {
            let depths = &depths;
            lower.blocks[row]
                .iter()
                .map(move |&pivot| (depths[pivot as usize], [row as u32, pivot]))
        });
        let below = Jagged::group(count, below);
        let side =
            |side: usize| gpu.upload(&Vec::from_iter(below.items.iter().map(|block| block[side])));
        let lists = [gpu.upload_numbers(&staged.items)?, side(0)?, side(1)?];

        let extent = |sizes: &mut dyn Iterator<Item = usize>| {
            sizes.fold((0, 0), |(all, longest), size| (all + size, size.max(longest)))
        };
        let stage = |stage: usize| {
            let rows = Rows::listed(&lists[0], &staged, stage);
            let whole = |part: &Pattern| {
                let mut sizes =
                    staged[stage].iter().map(|&pivot| part.panel_range(pivot as usize).len());
                Tiles::of_panels(rows, extent(&mut sizes))
            };
            let size = |&[row, pivot]: &[u32; 2]| {
                lower.rows.size(row as usize) * pivots.size(pivot as usize)
            };
            let column = Tiles::of_panels(
                Rows::within(&lists[1], below.range(stage)),
                extent(&mut below[stage].iter().map(size)),
            );
            Stage {
                pivots: rows,
                tiles: [column, whole(diagonal), whole(upper)],
                first_below: below.starts[stage],
            }
        };
        Ok(Self { stages: (0..count).map(stage).collect(), lists })
    }
}

impl Cuda {
    /// Returns `L`, `D⁻¹` and `U`. They are computed in `f64`, and then rounded.
    pub(super) fn eliminate(&self, source: &Arc<Stored>, task: Task) -> Factorised<[Matrix; 3]> {
        let Task { parts, map, precision, takes_points, scales_upper, limit } = task;
        let stages = Stages::new(self, parts.each_ref().map(|part| &**part))?;
        let [lower, diagonal, upper] =
            parts.each_ref().map(|part| Structure::of_panels(self, part));
        let structures = [lower?, diagonal?, upper?];
        let [lower, inverse, upper] =
            [0, 1, 2].map(|side| match takes_points && parts[side].has_points() {
                true => Stored::zeros(self, &Structure::of(self, &parts[side])?, precision),
                false => Stored::zeros(self, &structures[side], precision),
            });
        let (factors, source) = ([lower?, inverse?, upper?], source.clone());
        let matrices = [0, 1, 2].map(|side| Resident::matrix(self, &factors[side], &parts[side]));
        let step = move |gpu: &Cuda| {
            let work = |side: usize| Stored::zeros(gpu, &structures[side], Precision::F64);
            let [unscaled, diagonal, upper, lower] = [work(0)?, work(1)?, work(2)?, work(0)?];
            for part in [&unscaled, &diagonal, &upper] {
                gpu.copy(part, &source, &map, 1.0)?;
            }
            let (reference, flag) = (gpu.diagonal(&diagonal)?, gpu.upload(&[u32::MAX])?);
            let product = |matrices, tiles, weights| {
                // SAFETY: the tiles were made for these patterns, whose blocks meet at whole pivots.
                unsafe { gpu.product((matrices, tiles), [&None; 2], weights) }
            };
            for (number, Stage { pivots, tiles, first_below }) in stages.stages.iter().enumerate() {
                let column =
                    tiles[0].in_columns(stages.lists[2].address_at(*first_below), &diagonal);
                if number > 0 {
                    for (target, tiles) in
                        [(&unscaled, column), (&diagonal, tiles[1]), (&upper, tiles[2])]
                    {
                        product([target, &lower, &upper], tiles, [1.0, -1.0])?;
                    }
                }
                let job = Inversion {
                    blocks: *pivots,
                    diagonal: reference.address(),
                    limit,
                    first_singular: flag.address(),
                };
                // SAFETY: the pivots and the reference are those of the diagonal blocks.
                unsafe { gpu.launcher.invert::<f64>(&diagonal, job) }?;
                product([&lower, &unscaled, &diagonal], column, [0.0, 1.0])?;
            }
            gpu.copy(&factors[0], &lower, &None, 1.0)?;
            gpu.copy(&factors[1], &diagonal, &None, 1.0)?;
            match scales_upper {
                true => {
                    product([&factors[2], &diagonal, &upper], Tiles::of(&factors[2]), [0.0, 1.0])?
                }
                false => gpu.copy(&factors[2], &upper, &None, 1.0)?,
            }
            first_singular(&flag)
        };
        Ok(self.perform(step)?.map(|()| matrices))
    }

    /// The inverses of the diagonal blocks of `factor` times the matrix that `map` picks from `source`.
    /// They are in `f64`, in panels of this `structure`.
    pub(super) fn inverses(
        &self,
        structure: &Arc<Structure>,
        source: &Stored,
        map: &Map,
        factor: f64,
    ) -> Factorised<Arc<Stored>> {
        let blocks = Stored::zeros(self, structure, Precision::F64)?;
        self.copy(&blocks, source, map, factor)?;
        let (diagonal, flag) = (self.diagonal(&blocks)?, self.upload(&[u32::MAX])?);
        let job = Inversion {
            blocks: Rows::all(structure.count()),
            diagonal: diagonal.address(),
            limit: ROUND_OFF,
            first_singular: flag.address(),
        };
        // SAFETY: those are the matrix's blocks and its diagonal.
        unsafe { self.launcher.invert::<f64>(&blocks, job) }?;
        Ok(first_singular(&flag)?.map(|()| blocks))
    }

    /// The exact factors in an order of minimum degree. There are none if a pivot reaches the `limit`.
    ///
    /// A supernode is one block row of `D⁻¹` and of `U`, and one block column of `L`. So the host lists
    /// each coupling of a supernode once, and never the entries of the factors.
    pub(super) fn factorise_exactly(
        &self,
        (source, pattern): (&Arc<Stored>, &Pattern),
        precision: Precision,
        limit: f64,
    ) -> Result<Option<SparseFactors>> {
        let Some(Supernodes { order, members, later }) = Supernodes::of(pattern) else {
            return Ok(None);
        };
        let blocks = Arc::new(pattern.rows.picked(&order));
        let (mut sizes, mut beyond) = (Vec::new(), Jagged::default());
        for node in 0..members.count() {
            let (all, each) = (members.range(node), (WIDEST / blocks.max_size()).max(1));
            for first in all.clone().step_by(each) {
                let end = all.end.min(first + each);
                sizes.push(blocks.start(end) - blocks.start(first));
                beyond.push((end as u32..all.end as u32).chain(later[node].iter().copied()));
            }
        }
        let pivots = Arc::new(Partition::from_sizes(sizes));
        let parts = [
            Pattern::new(blocks.clone(), pivots.clone(), beyond.transposed(blocks.count())),
            Pattern::diagonal(&pivots),
            Pattern::new(pivots.clone(), blocks.clone(), beyond),
        ];
        let (parts, map) = (parts.map(Arc::new), self.map(&pattern.rows, &order)?);
        let task = Task { parts, map, precision, takes_points: false, scales_upper: true, limit };
        let runs = [blocks.count(), pivots.count()]
            .map(|count| Jagged::from_iter(std::iter::once(0..count as u32)));
        Ok(self.eliminate(source, task)?.ok().map(|factors| SparseFactors {
            reordering: SparseFactors::reordering(&pattern.rows.unknowns_of(&order), |_| 1.0),
            factors,
            runs: [runs[0].clone(), runs[1].reversed()],
        }))
    }
}

fn first_singular(flag: &Buffer<u32>) -> Factorised<()> {
    Ok(match flag.to_vec()?[0] {
        u32::MAX => Ok(()),
        block => Err(SingularBlock(block as usize)),
    })
}
