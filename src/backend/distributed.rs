//! One rank's backend as a backend for the whole matrix: products exchange their halos, and
//! reductions add up over the ranks. With one rank it adds nothing, so every solve goes through it.

use std::sync::{Arc, Mutex};

use super::{
    Addend, Backend, CgStep, Exchange, HaloMessages, Lane, Pair, Passage, Storage, Triangular,
};
use crate::matrix::{Jagged, Matrix, OffDiagonal, Patches};
use crate::operator::Callback;
use crate::parallel::lock;
use crate::ranks::{Ranks, Route};
use crate::real::Real;
use crate::{DeviceSlice, Result};

pub struct Distributed<B> {
    pub local: B,
    pub ranks: Ranks,
    /// See [`Exchange::halo_buffers`].
    pub direct: bool,
}

/// The rows of a matrix that one rank owns.
pub struct RankMatrix<B: Exchange, T: Real> {
    /// The block in the rank's own columns; `None` where the rank has no rows.
    own: Option<B::Matrix<T>>,
    /// The block in the columns of other ranks; `None` where the rank has no neighbours.
    off_diagonal: Option<Arc<Mutex<OffDiagonalBlock<B, T>>>>,
}

impl<B: Exchange, T: Real> Clone for RankMatrix<B, T> {
    fn clone(&self) -> Self {
        Self { own: self.own.clone(), off_diagonal: self.off_diagonal.clone() }
    }
}

/// The patches within one rank's rows.
pub struct RankPatches<B: Exchange, T: Real> {
    /// `None` where the rank has no rows.
    own: Option<B::Patches<T>>,
    matrix: RankMatrix<B, T>,
    /// Room for the right-hand side less the ghosts' share, where the rank has neighbours.
    right_side: Option<Mutex<B::Vector<T>>>,
}

/// Computes the output vector from the block in the rank's own columns.
type Interior<'a, B, T> =
    dyn FnMut(&<B as Storage>::Matrix<T>, &mut <B as Storage>::Vector<T>) -> Result<()> + 'a;

/// An [`OffDiagonal`] on a backend, with the halo exchange that its product needs.
struct OffDiagonalBlock<B: Exchange, T: Real> {
    routes: [Vec<Route>; 2],
    buffers: B::HaloBuffers<T>,
    /// `None` where the rank only sends.
    rows: Option<GhostRows<B, T>>,
}

/// The rows that read ghosts.
struct GhostRows<B: Exchange, T: Real> {
    matrix: B::Matrix<T>,
    /// `D⁻¹` times the matrix, where the level has Jacobi's smoother.
    relaxed: Option<B::Matrix<T>>,
    positions: B::Indices,
    sums: B::Vector<T>,
}

impl<B: Exchange> Distributed<B> {
    /// Completes a matrix whose `own` block is on the backend already, by uploading the
    /// off-diagonal block of `host`.
    pub fn around<T: Real>(
        &self,
        own: Option<B::Matrix<T>>,
        host: &Matrix,
    ) -> Result<RankMatrix<B, T>> {
        let Some(OffDiagonal { matrix, halo, relaxed, .. }) = host.off_diagonal.as_deref() else {
            return Ok(RankMatrix { own, off_diagonal: None });
        };
        let (local, columns) = (&self.local, &host.pattern.columns);
        let (sent, (matrix, rows)) = (halo.sent_unknowns(columns), matrix.without_empty_rows());
        if sent.items.is_empty() && halo.ghosts.is_empty() {
            return Ok(RankMatrix { own, off_diagonal: None });
        }
        let upload_rows = || -> Result<_> {
            let relaxed = relaxed.as_ref().map(|block| local.matrix(&block.without_empty_rows().0));
            Ok(GhostRows {
                matrix: local.matrix(&matrix)?,
                relaxed: relaxed.transpose()?,
                positions: local.indices(&rows, host.rows())?,
                sums: local.vector(rows.len())?,
            })
        };
        let positions = local.indices(&sent.items, columns.unknowns())?;
        let off_diagonal = OffDiagonalBlock {
            buffers: local.halo_buffers(positions, halo.columns.unknowns(), self.direct)?,
            rows: (!rows.is_empty()).then(upload_rows).transpose()?,
            routes: [sent.routes, halo.sources(1)],
        };
        Ok(RankMatrix { own, off_diagonal: Some(Arc::new(Mutex::new(off_diagonal))) })
    }

    /// Lets `interior` set `y` from the rank's own part of `x` while the halo is exchanged. Then
    /// adds `alpha` times the off-diagonal block times the ghosts, with `D⁻¹` in front if
    /// `is_relaxed`, as Jacobi's sweep needs.
    fn overlapped<T: Real>(
        &self,
        (alpha, a, is_relaxed): (f64, &RankMatrix<B, T>, bool),
        x: &B::Vector<T>,
        y: &mut B::Vector<T>,
        interior: &mut Interior<B, T>,
    ) -> Result<()> {
        let Self { local, ranks, .. } = self;
        let mut interior = |y: &mut B::Vector<T>| {
            ranks.defer(|| a.own.as_ref().map_or(Ok(()), |own| interior(own, y)))
        };
        let Some(off_diagonal) = &a.off_diagonal else { return interior(y) };
        let OffDiagonalBlock { routes, buffers, rows } = &mut *lock(off_diagonal);
        let mut messages = HaloMessages::new(ranks, [&routes[0], &routes[1]]);
        ranks.defer(|| {
            let ghosts = local.exchange(buffers, x, &mut messages, &mut || _ = interior(y))?;
            let Some(GhostRows { matrix, relaxed, positions, sums }) = rows else { return Ok(()) };
            let matrix = if is_relaxed { relaxed.as_ref() } else { Some(&*matrix) };
            let matrix = matrix.expect("setup has prepared the relaxed block");
            local.multiply(alpha, matrix, ghosts, Addend::Zero, sums)?;
            local.add_at(positions, sums, y)
        })?;
        messages.finish::<T>();
        Ok(())
    }
}

impl<B: Exchange> Storage for Distributed<B> {
    type Vector<T: Real> = B::Vector<T>;
    type Matrix<T: Real> = RankMatrix<B, T>;
    type Schedule = B::Schedule;
    type Patches<T: Real> = RankPatches<B, T>;
    type Permutation = B::Permutation;
    /// Messages cannot be recorded.
    type Recording = Option<B::Recording>;

    fn vector<T: Real>(&self, length: usize) -> Result<B::Vector<T>> {
        self.local.vector(length)
    }

    fn matrix<T: Real>(&self, host: &Matrix) -> Result<RankMatrix<B, T>> {
        self.around((host.rows() > 0).then(|| self.local.matrix(host)).transpose()?, host)
    }

    fn transpose<T: Real>(&self, host: &Matrix, a: &RankMatrix<B, T>) -> Result<RankMatrix<B, T>> {
        let own = a.own.as_ref().map(|own| self.local.transpose(host, own)).transpose()?;
        let Some(block) = &host.off_diagonal else {
            return Ok(RankMatrix { own, off_diagonal: None });
        };
        let rest = block.transposed.as_ref().expect("setup has made it transposable");
        self.around(own.filter(|_| rest.rows() > 0), rest)
    }

    fn inverse<T: Real>(&self, diagonal: &Matrix) -> Result<RankMatrix<B, T>> {
        let own = (diagonal.rows() > 0).then(|| self.local.inverse(diagonal));
        Ok(RankMatrix { own: own.transpose()?, off_diagonal: None })
    }

    fn schedule(&self, host: &Matrix, runs: &Jagged<u32>) -> Result<B::Schedule> {
        self.local.schedule(host, runs)
    }

    fn patches<T: Real>(
        &self,
        patches: &Patches,
        host: &Matrix,
        a: &RankMatrix<B, T>,
    ) -> Result<RankPatches<B, T>> {
        let own = a.own.as_ref().map(|own| self.local.patches(patches, host, own));
        let right_side = a.off_diagonal.as_ref().map(|_| self.vector(host.rows()).map(Mutex::new));
        Ok(RankPatches {
            own: own.transpose()?,
            matrix: a.clone(),
            right_side: right_side.transpose()?,
        })
    }

    fn permutation(&self, order: &[u32]) -> Result<B::Permutation> {
        self.local.permutation(order)
    }
}

impl<B: Exchange> Backend for Distributed<B> {
    const OWN_BYTES: usize = B::OWN_BYTES;

    fn matrix_bytes<T: Real>(host: &Matrix) -> usize {
        let block_bytes = |OffDiagonal { matrix, halo, relaxed, .. }: &OffDiagonal| {
            let (matrix, rows) = matrix.without_empty_rows();
            let indexed = rows.len() + halo.sent_unknowns(&host.pattern.columns).items.len();
            (1 + relaxed.iter().len()) * B::matrix_bytes::<T>(&matrix)
                + indexed * (size_of::<u32>() + size_of::<T>())
                + halo.columns.unknowns() * size_of::<T>()
        };
        B::matrix_bytes::<T>(host) + host.off_diagonal.as_deref().map_or(0, block_bytes)
    }

    fn transpose_bytes<T: Real>(host: &Matrix) -> usize {
        let rest = host.off_diagonal.as_ref().and_then(|block| block.transposed.as_ref());
        B::transpose_bytes::<T>(host)
            + rest.map_or(0, |rest| Self::matrix_bytes::<T>(rest) - B::matrix_bytes::<T>(rest))
    }

    fn patches_bytes<T: Real>(patches: &Patches, host: &Matrix) -> usize {
        let right_side = host.off_diagonal.as_ref().map_or(0, |_| host.rows() * size_of::<T>());
        B::patches_bytes::<T>(patches, host) + right_side
    }

    fn free_bytes(&self) -> Result<Option<u64>> {
        self.local.free_bytes()
    }

    fn held_bytes(&self) -> Option<u64> {
        self.local.held_bytes()
    }

    fn length<T: Real>(vector: &B::Vector<T>) -> usize {
        B::length(vector)
    }

    fn suits_batches<T: Real>(Triangular { matrix, schedule }: &Triangular<Self, T>) -> bool {
        matrix.own.clone().is_none_or(|matrix| {
            B::suits_batches(&Triangular { matrix, schedule: schedule.clone() })
        })
    }

    fn copy_lane(
        &self,
        alpha: f64,
        x: Lane<&B::Vector<f64>>,
        y: Lane<&mut B::Vector<f64>>,
    ) -> Result<()> {
        self.ranks.defer(|| self.local.copy_lane(alpha, x, y))
    }

    fn write<T: Real>(&self, source: &[T], target: &mut B::Vector<T>) -> Result<()> {
        self.ranks.defer(|| self.local.write(source, target))
    }

    fn read<T: Real>(&self, source: &B::Vector<T>, target: &mut [T]) -> Result<()> {
        self.ranks.defer(|| self.local.read(source, target))
    }

    fn borrow<R>(
        &self,
        arrays: [(DeviceSlice<f64>, &str); 2],
        work: impl FnOnce(&B::Vector<f64>, &mut B::Vector<f64>) -> Result<R>,
    ) -> Result<R> {
        self.local.borrow(arrays, work)
    }

    fn call<T: Real>(
        &self,
        product: &Callback,
        x: &B::Vector<T>,
        y: &mut B::Vector<T>,
    ) -> Result<()> {
        self.ranks.defer(|| self.local.call(product, x, y))
    }

    /// Sums the largest magnitude of each rank. That serves as well for a scale as their maximum,
    /// and a sum is the only reduction that the ranks have.
    fn largest(&self, x: &B::Vector<f64>, size: &mut B::Vector<f64>) -> Result<()> {
        self.ranks.defer(|| self.local.largest(x, size))?;
        if self.ranks.is_alone() {
            return Ok(());
        }
        let mut host = [0.0];
        self.read(size, &mut host)?;
        self.write(&self.ranks.sums(host)?, size)
    }

    fn gather<T: Real>(
        &self,
        Passage { order, size }: Passage<Self>,
        x: &B::Vector<f64>,
        y: &mut B::Vector<T>,
    ) -> Result<()> {
        self.ranks.defer(|| self.local.gather(Passage { order, size }, x, y))
    }

    fn scatter<T: Real>(
        &self,
        alpha: f64,
        Passage { order, size }: Passage<Self>,
        x: &B::Vector<T>,
        y: &mut B::Vector<f64>,
    ) -> Result<()> {
        self.ranks.defer(|| self.local.scatter(alpha, Passage { order, size }, x, y))
    }

    fn multiply<T: Real>(
        &self,
        alpha: f64,
        a: &RankMatrix<B, T>,
        x: &B::Vector<T>,
        addend: Addend<B::Vector<T>>,
        y: &mut B::Vector<T>,
    ) -> Result<()> {
        self.overlapped((alpha, a, false), x, y, &mut |own, y| {
            self.local.multiply(alpha, own, x, addend, y)
        })
    }

    fn jacobi<T: Real>(
        &self,
        a: &RankMatrix<B, T>,
        (weight, inverse): (f64, &RankMatrix<B, T>),
        b: Option<&B::Vector<T>>,
        x: &B::Vector<T>,
        y: &mut B::Vector<T>,
    ) -> Result<()> {
        self.overlapped((-weight, a, true), x, y, &mut |own, y| {
            let inverse = inverse.own.as_ref().expect("it has the rows of its matrix");
            self.local.jacobi(own, (weight, inverse), b, x, y)
        })
    }

    /// Substitutes within the rank, and ignores the off-diagonal block.
    fn substitute<T: Real>(
        &self,
        a: &Triangular<Self, T>,
        inverse: Option<&RankMatrix<B, T>>,
        b: &B::Vector<T>,
        x: &mut B::Vector<T>,
    ) -> Result<()> {
        let Some(matrix) = a.matrix.own.clone() else { return Ok(()) };
        let own = Triangular { matrix, schedule: a.schedule.clone() };
        let inverse = inverse.and_then(|inverse| inverse.own.as_ref());
        self.ranks.defer(|| self.local.substitute(&own, inverse, b, x))
    }

    /// Other ranks sweep at the same time, so their unknowns count as they were before the sweep.
    fn relax<T: Real>(
        &self,
        RankPatches { own, matrix, right_side }: &RankPatches<B, T>,
        is_backward: bool,
        b: &B::Vector<T>,
        x: &mut B::Vector<T>,
    ) -> Result<()> {
        let mut right_side = right_side.as_ref().map(lock);
        if let Some(reduced) = right_side.as_deref_mut() {
            let copy: &mut Interior<B, T> = &mut |_, y| self.local.combine(0.0, y, [(1.0, b)]);
            self.overlapped((-1.0, matrix, false), x, reduced, copy)?;
        }
        let (Some(own), b) = (own, right_side.as_deref().unwrap_or(b)) else { return Ok(()) };
        self.ranks.defer(|| self.local.relax(own, is_backward, b, x))
    }

    fn combine<'a, T: Real>(
        &'a self,
        keep: f64,
        y: &mut B::Vector<T>,
        terms: impl IntoIterator<Item = (f64, &'a B::Vector<T>)>,
    ) -> Result<()> {
        self.ranks.defer(|| self.local.combine(keep, y, terms))
    }

    fn dots<'a, T: Real>(
        &'a self,
        pairs: impl IntoIterator<Item = Pair<'a, B::Vector<T>>>,
        sums: &mut [f64],
    ) -> Result<()> {
        self.ranks.defer(|| self.local.dots(pairs, sums))?;
        self.ranks.sum(sums)
    }

    fn cg_step<T: Real>(&self, step: CgStep<B::Vector<T>>) -> Result<f64> {
        let mut squares = 0.0;
        self.ranks.defer(|| self.local.cg_step(step).map(|sum| squares = sum))?;
        self.ranks.sums([squares]).map(|[all]| all)
    }

    fn record(&self, work: impl FnOnce() -> Result<()>) -> Result<Self::Recording> {
        self.ranks.is_alone().then(|| self.local.record(work)).transpose()
    }

    fn replay(&self, recording: &Self::Recording, work: impl FnOnce() -> Result<()>) -> Result<()> {
        match recording {
            Some(recording) => self.local.replay(recording, work),
            None => work(),
        }
    }
}
