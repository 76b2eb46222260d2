//! The launches of kernels/measure.cu, which tell the host about a matrix.

use crate::Result;
use crate::backend::Storage;
use crate::backend::cuda::gpu::Cuda;
use crate::backend::cuda::launch::{Arguments, Shape, Team};
use crate::backend::cuda::memory::{Address, Buffer};
use crate::backend::cuda::storage::{Stored, StoredView};
use crate::matrix::{Partition, Survey};

/// The most functions that the kernel `project` takes.
const MOST_FUNCTIONS: usize = 8;

/// `RowFacts` of measure.cu.
#[derive(Default)]
#[repr(C)]
struct RowFacts {
    matrix: StoredView,
    rows: usize,
    diagonal: Address,
    scaling: Address,
    weights: Address,
    survey: Address,
    heaviest: f64,
    negligible: f64,
}

/// Some blocks of a square matrix on the device.
pub struct BlockList {
    blocks: Buffer<[u32; 2]>,
    firsts: Buffer<u32>,
}

impl BlockList {
    /// `BlockList` of measure.cu.
    fn view(&self) -> [u64; 3] {
        [self.blocks.address(), self.firsts.address(), self.blocks.len() as u64]
    }

    fn shape(&self) -> Shape {
        Team::Warp.shape(self.blocks.len(), 0)
    }
}

impl Cuda {
    fn row_facts(&self, matrix: &Stored, outputs: RowFacts) -> Result<()> {
        let rows = matrix.structure.shape.0;
        let job = RowFacts { matrix: matrix.view(), rows, ..outputs };
        // SAFETY: the argument is the kernel's, and the callers give outputs with an entry for each row.
        unsafe {
            self.launcher.launch_named(
                "row_facts",
                Shape::vector(4 * rows),
                Arguments(job, (), (), ()),
            )
        }
    }

    pub(super) fn diagonal(&self, matrix: &Stored) -> Result<Buffer<f64>> {
        let diagonal = self.vector(matrix.structure.shape.0)?;
        self.row_facts(matrix, RowFacts { diagonal: diagonal.address(), ..Default::default() })?;
        Ok(diagonal)
    }

    /// See [`Matrix::diagonal_scaling`](crate::matrix::Matrix::diagonal_scaling).
    pub(super) fn scaling(&self, matrix: &Stored) -> Result<Buffer<f64>> {
        let scaling = self.vector(matrix.structure.shape.0)?;
        self.row_facts(matrix, RowFacts { scaling: scaling.address(), ..Default::default() })?;
        Ok(scaling)
    }

    /// Sets the diagonal matrix of `weights` to `heaviest` over the largest entry of each row.
    pub(super) fn weigh_rows(
        &self,
        weights: &Stored,
        matrix: &Stored,
        heaviest: f64,
    ) -> Result<()> {
        let weights = weights.words.address_of(2 * matrix.structure.shape.0);
        self.row_facts(matrix, RowFacts { weights, heaviest, ..Default::default() })
    }

    pub(super) fn survey(&self, matrix: &Stored) -> Result<Survey> {
        let facts = self.upload(&[0u64; 7])?;
        let outputs =
            RowFacts { survey: facts.address(), negligible: Survey::ZERO, ..Default::default() };
        self.row_facts(matrix, outputs)?;
        let facts = facts.to_vec()?;
        Ok(Survey {
            diagonal: (f64::from_bits(!facts[1]), f64::from_bits(facts[0])),
            least_maximum: f64::from_bits(!facts[2]),
            has_both_signs: facts[3] > 0 && facts[4] > 0,
            has_zero: facts[5] > 0,
            has_fixed_unknown: facts[6] > 0,
        })
    }

    /// The two vectors that the `kernel` writes: `asymmetry`, or `leak` of `x`.
    pub(super) fn row_sums(
        &self,
        kernel: &'static str,
        matrix: &Stored,
        x: Option<&[f64]>,
    ) -> Result<[Buffer<f64>; 2]> {
        let (rows, x) = (matrix.structure.shape.0, x.map(|x| self.upload(x)).transpose()?);
        let [scaling, left, whole] =
            [self.scaling(matrix)?, self.vector(rows)?, self.vector(rows)?];
        let input = x.as_ref().map_or(0, |x| x.address_of(rows));
        let vectors = [scaling.address(), input, left.address(), whole.address()];
        // SAFETY: the arguments are laid out as `RowSums`, and each vector has an entry for each row.
        unsafe {
            self.launcher.launch_named(
                kernel,
                Shape::vector(4 * rows),
                Arguments(matrix.view(), rows, vectors, ()),
            )
        }?;
        // The inputs must outlive the launch.
        self.context.synchronize().map(|()| [left, whole])
    }

    /// `blocks` are pairs of `elements`: that of the rows, and that of the columns.
    pub(super) fn block_list(
        &self,
        elements: &Partition,
        blocks: &[[u32; 2]],
    ) -> Result<BlockList> {
        assert!(blocks.as_flattened().iter().all(|&element| (element as usize) < elements.count()));
        Ok(BlockList { blocks: self.upload(blocks)?, firsts: self.upload(elements.starts())? })
    }

    /// The Frobenius norms of some blocks of `matrix`. A block-diagonal matrix may stand to its `left`,
    /// and a `scaling` on both sides.
    pub(super) fn norms(
        &self,
        (left, matrix): (Option<&Stored>, &Stored),
        scaling: Option<&Buffer<f64>>,
        list: &BlockList,
    ) -> Result<Vec<f64>> {
        let norms = self.vector::<f64>(list.blocks.len())?;
        let matrices = [matrix.view(), left.map(Stored::view).unwrap_or_default()];
        let vectors =
            [scaling.map_or(0, |of| of.address_of(matrix.structure.shape.0)), norms.address()];
        // SAFETY: the arguments are laid out as `BlockNorms`, and there is a norm for each block.
        unsafe {
            self.launcher.launch_named(
                "block_norms",
                list.shape(),
                Arguments(matrices, list.view(), vectors, ()),
            )
        }?;
        norms.to_vec()
    }

    /// Some blocks between `count` functions on each element, times `factor`.
    ///
    /// # Safety
    ///
    /// The `tables` must have so many functions for each size of element in the list.
    pub(super) unsafe fn projected(
        &self,
        matrix: &Stored,
        list: &BlockList,
        (tables, count): (&[Vec<f64>], usize),
        factor: f64,
    ) -> Result<Vec<f32>> {
        assert!(count <= MOST_FUNCTIONS);
        let (tables, projected) =
            (self.tables(tables)?, self.vector::<f32>(list.blocks.len() * count * count)?);
        let [values, starts] = tables.addresses();
        let rest = [values, starts, projected.address(), factor.to_bits(), count as u64];
        // SAFETY: the arguments are laid out as `Projection`, and the caller answers for the tables.
        unsafe {
            self.launcher.launch_named(
                "project",
                list.shape(),
                Arguments(matrix.view(), list.view(), rest, ()),
            )
        }?;
        projected.to_vec()
    }
}
