//! The sweep over patches. A thread takes a run of adjacent patches, so the rows of the matrix that
//! they share are read from its cache.

use std::sync::{Arc, Mutex};

use pulp::{Arch, Simd, WithSimd};

use super::storage::{BlockRows, CpuMatrix, Heading, Panels};
use super::view::{Shared, View};
use crate::matrix::{Colouring, MAX_BLOCK_SIZE, Matrix, Patches};
use crate::parallel::{for_each, lock, zeros};
use crate::real::{Real, vectorised_for};

pub struct CpuPatches<T> {
    matrix: CpuMatrix<T>,
    colouring: Arc<Colouring>,
    first_blocks: Vec<u32>,
    factors: [Panels<T>; 3],
    /// The residual of each patch, which its solve turns into the correction.
    local: Mutex<Vec<T>>,
}

impl<T: Real> CpuPatches<T> {
    pub fn new(patches: &Patches, host: &Matrix, matrix: &CpuMatrix<T>) -> Self {
        patches.check(host);
        Self {
            matrix: matrix.clone(),
            colouring: patches.colouring.clone(),
            first_blocks: patches.first_blocks.clone(),
            factors: patches.factors.each_ref().map(Panels::new),
            local: Mutex::new(zeros(patches.unknowns())),
        }
    }

    pub fn bytes(patches: &Patches) -> usize {
        let members = patches.colouring.patches();
        patches.factors.iter().map(CpuMatrix::<T>::bytes).sum::<usize>()
            + patches.unknowns() * size_of::<T>()
            + (members.items.len() + 3 * members.count()) * size_of::<u32>()
    }

    pub fn relax(&self, arch: Arch, is_backward: bool, b: &[T], x: &mut [T]) {
        let (local, colours) = (&mut lock(&self.local)[..], self.colouring.runs());
        let (x, local) = (&Shared::of(x), &Shared::of(local));
        for step in 0..colours.count() {
            let runs = &colours[if is_backward { colours.count() - 1 - step } else { step }];
            // A vector of nothing takes no memory.
            for_each(&mut vec![(); runs.len()], &|number, ()| {
                arch.dispatch(Run { all: self, ends: runs[number], is_backward, b, x, local });
            });
        }
    }
}

/// Made by [`CpuPatches::relax`] alone, for the runs of one colour at a time.
struct Run<'a, T> {
    all: &'a CpuPatches<T>,
    ends: [u32; 2],
    is_backward: bool,
    b: &'a [T],
    x: &'a Shared<'a, T>,
    local: &'a Shared<'a, T>,
}

impl<T: Real> WithSimd for Run<'_, T> {
    type Output = ();

    fn with_simd<S: Simd>(self, simd: S) {
        let ([first, end], buffer) = (self.ends, &mut [T::ZERO; MAX_BLOCK_SIZE]);
        for step in 0..end - first {
            let patch = if self.is_backward { end - 1 - step } else { first + step } as usize;
            match &self.all.matrix {
                CpuMatrix::Panels(matrix) => self.relax(simd, &**matrix, patch, buffer),
                CpuMatrix::Scalar(matrix) => self.relax(simd, &**matrix, patch, buffer),
                _ => unreachable!("an operator is in panels or in scalar rows"),
            }
        }
    }
}

impl<T: Real> Run<'_, T> {
    fn relax(&self, simd: impl Simd, matrix: &impl BlockRows<T>, patch: usize, buffer: &mut [T]) {
        let CpuPatches { colouring, first_blocks, factors: [lower, inverse, upper], .. } = self.all;
        let blocks = first_blocks[patch] as usize..first_blocks[patch + 1] as usize;
        let (local_blocks, heading) =
            (inverse.partition(), if self.is_backward { Heading::Up } else { Heading::Down });
        let elements = colouring.patches()[patch].iter().map(|&element| element as usize);
        let members = elements.scan(local_blocks.start(blocks.start), |end, element| {
            let (unknowns, first) = (matrix.partition().range(element), *end);
            *end += unknowns.len();
            Some((element, unknowns, first..*end))
        });
        // SAFETY: by the colouring, no other run of this colour writes what this patch reads of `x`,
        // or reads what it writes. Its factors reach its own local unknowns alone, as
        // `Patches::check` has made sure. No part is held while the same vector is viewed.
        unsafe {
            for (element, unknowns, place) in members.clone() {
                let residual = self.local.part(place);
                multiply(simd, matrix, element, Heading::Down, self.x.view(), residual);
                residual.iter_mut().zip(&self.b[unknowns]).for_each(|(r, &b)| *r = b - *r);
            }
            let forward = blocks.clone().skip(1).map(|block| (block, lower, Heading::Down));
            let backward = blocks.clone().rev().map(|block| (block, upper, Heading::Up));
            for (block, triangle, way) in forward.chain(backward) {
                let place = local_blocks.range(block);
                let sums = &mut buffer[..place.len()];
                if triangle.has_blocks(block) {
                    multiply(simd, triangle, block, way, self.local.view(), sums);
                    let entries = self.local.part(place.clone()).iter_mut().zip(&*sums);
                    entries.for_each(|(entry, &sum)| *entry = *entry - sum);
                }
                if matches!(way, Heading::Up) {
                    let way = if blocks.len() > 1 { way } else { heading };
                    multiply(simd, inverse, block, way, self.local.view(), sums);
                    self.local.part(place).copy_from_slice(sums);
                }
            }
            for (_, unknowns, place) in members {
                let entries = self.x.part(unknowns).iter_mut().zip(&*self.local.part(place));
                entries.for_each(|(x, &change)| *x += change);
            }
        }
    }
}

/// Sets `sums` to a block row times `x`. It is compiled once, and not for each of its uses.
#[inline(never)]
fn multiply<T: Real, S: Simd>(
    simd: S,
    matrix: &impl BlockRows<T>,
    row: usize,
    heading: Heading,
    x: View<T>,
    sums: &mut [T],
) {
    vectorised_for(
        simd,
        #[inline(always)]
        || matrix.multiply::<S, 0>(simd, row, heading, x, sums),
    );
}
