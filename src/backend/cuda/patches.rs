//! The sweep over patches: for each colour, one launch for its residuals and one for its solves.

use std::ops::Range;

use super::gpu::Cuda;
use super::launch::{Arguments, Launcher, Rows, Team};
use super::memory::{Address, Buffer};
use super::storage::CudaMatrix;
use crate::Result;
use crate::matrix::{Matrix, Patches};
use crate::real::Real;

pub struct CudaPatches<T> {
    matrix: CudaMatrix<T>,
    factors: [CudaMatrix<T>; 3],
    team: Team,
    colours: Vec<Colour>,
    first_blocks: Buffer<u32>,
    elements: Buffer<u32>,
    sources: Buffer<u32>,
    residual: Buffer<T>,
    /// The right-hand sides and the solutions of the local systems.
    local: [Buffer<T>; 2],
}

/// The positions of a colour in the lists of all patches, of their elements and of their unknowns.
struct Colour {
    patches: Range<usize>,
    elements: Range<usize>,
    unknowns: Range<usize>,
}

/// `PatchStep` of patches.cu.
#[repr(C)]
struct Step {
    first_blocks: Address,
    sources: Address,
    residual: Address,
    local: [Address; 2],
    x: Address,
    count: u32,
}

impl<T: Real> CudaPatches<T> {
    pub fn new(
        gpu: &Cuda,
        patches: &Patches,
        host: &Matrix,
        matrix: &CudaMatrix<T>,
    ) -> Result<Self> {
        patches.check(host);
        let Patches { colouring, first_blocks, factors } = patches;
        let (members, blocks) = (colouring.patches(), &factors[1].pattern.rows);
        assert_eq!(colouring.runs().items.len(), members.count(), "setup has coloured each patch");
        let first_unknown = |patch: usize| blocks.start(first_blocks[patch] as usize);
        let colours = Vec::from_iter(colouring.colours().map(|patches| Colour {
            elements: members.starts[patches.start]..members.starts[patches.end],
            unknowns: first_unknown(patches.start)..first_unknown(patches.end),
            patches,
        }));
        // The blocks of a patch go one after the other, so a team's work at a time is one block.
        let at_once = members.count().div_ceil(colours.len().max(1));
        let entries = at_once * factors[1].nonzeros() / blocks.count().max(1);
        let [lower, inverse, upper] = factors.each_ref().map(|part| CudaMatrix::new(gpu, part));
        let local = || Buffer::new(&gpu.context, patches.unknowns());
        Ok(Self {
            matrix: matrix.clone(),
            factors: [lower?, inverse?, upper?],
            team: Team::choose(at_once, (entries, 0), blocks.max_size()),
            colours,
            first_blocks: gpu.upload_numbers(first_blocks)?,
            elements: gpu.upload(&members.items)?,
            sources: gpu.upload_ranges(host.pattern.rows.ranges(&members.items))?,
            residual: Buffer::new(&gpu.context, host.rows())?,
            local: [local()?, local()?],
        })
    }

    pub fn bytes(patches: &Patches, host: &Matrix) -> usize {
        let indices = patches.first_blocks.len() + patches.colouring.patches().items.len();
        patches.factors.iter().map(CudaMatrix::<T>::bytes).sum::<usize>()
            + (indices + patches.unknowns()) * size_of::<u32>()
            + (host.rows() + 2 * patches.unknowns()) * size_of::<T>()
    }

    pub fn relax(
        &self,
        launcher: &Launcher,
        is_backward: bool,
        b: &Buffer<T>,
        x: &mut Buffer<T>,
    ) -> Result<()> {
        let [b, x, residual] = [b, x, &self.residual].map(|of| of.address_of(self.residual.len()));
        let relax = |Colour { patches, elements, unknowns }: &Colour| {
            let rows = match self.matrix.structure().has_panels() {
                true => Rows::within(&self.elements, elements.clone()),
                false => Rows::within(&self.sources, unknowns.clone()),
            };
            let step = Step {
                first_blocks: self.first_blocks.address_at(patches.start),
                sources: self.sources.address(),
                residual,
                local: self.local.each_ref().map(Buffer::address),
                x,
                count: patches.len() as u32,
            };
            let [lower, inverse, upper] = self.factors.each_ref().map(|part| part.stored.blocks());
            let kernel = launcher.kernels::<T>().solve_patch[self.team as usize];
            // SAFETY: the arguments are those of patches.cu, and the vectors have the matrix's
            // length. `Patches::check` has made sure that no two teams meet.
            unsafe {
                launcher.residual(&self.matrix, rows, [b, x, residual])?;
                let shape = self.team.shape(patches.len(), 0);
                launcher.launch(kernel, shape, Arguments(lower, inverse, upper, step))
            }
        };
        match is_backward {
            true => self.colours.iter().rev().try_for_each(relax),
            false => self.colours.iter().try_for_each(relax),
        }
    }
}
