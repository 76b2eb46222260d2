//! One rank's backend as a backend for the whole matrix: products exchange their halos, and reductions
//! add up over the ranks. With one rank it adds nothing, so every solve goes through it.

use std::sync::{Arc, Mutex};

use super::{Addend, Backend, CgStep, Courier, Exchange, Pair, Passage, Storage, Triangular};
use crate::matrix::{Border, Matrix, Packed, Triangle};
use crate::operator::Callback;
use crate::parallel::lock;
use crate::ranks::{Ranks, Route};
use crate::real::Real;
use crate::{DeviceSlice, Result};

pub struct Spread<B> {
    pub local: B,
    pub ranks: Ranks,
    /// See [`Exchange::mailbox`].
    pub direct: bool,
}

pub struct SpreadMatrix<B: Exchange, T: Real> {
    /// `None` where the rank has no rows.
    own: Option<B::Matrix<T>>,
    /// `None` where it has no neighbours.
    rim: Option<Arc<Mutex<Rim<B, T>>>>,
}

impl<B: Exchange, T: Real> Clone for SpreadMatrix<B, T> {
    fn clone(&self) -> Self {
        Self { own: self.own.clone(), rim: self.rim.clone() }
    }
}

/// Sets a vector by a rank's own block of a matrix.
type Interior<'a, B, T> =
    dyn FnMut(&<B as Storage>::Matrix<T>, &mut <B as Storage>::Vector<T>) -> Result<()> + 'a;

/// A [`Border`] on a backend.
struct Rim<B: Exchange, T: Real> {
    routes: [Vec<Route>; 2],
    mailbox: B::Mailbox<T>,
    /// `None` where the rank only sends.
    rows: Option<RimRows<B, T>>,
}

/// The rows that read ghosts.
struct RimRows<B: Exchange, T: Real> {
    matrix: B::Matrix<T>,
    relaxed: Option<B::Matrix<T>>,
    positions: B::Indices,
    sums: B::Vector<T>,
}

impl<B: Exchange> Spread<B> {
    /// The matrix whose `own` block is on the backend already.
    pub fn around<T: Real>(
        &self,
        own: Option<B::Matrix<T>>,
        host: &Packed,
    ) -> Result<SpreadMatrix<B, T>> {
        let Some(Border { matrix, halo, relaxed }) = host.border.as_deref() else {
            return Ok(SpreadMatrix { own, rim: None });
        };
        let (local, columns) = (&self.local, &host.pattern.columns);
        let (sent, (matrix, rows)) = (halo.sent_unknowns(columns), matrix.without_empty_rows());
        if sent.items.is_empty() && halo.ghosts.is_empty() {
            return Ok(SpreadMatrix { own, rim: None });
        }
        let upload_rows = || -> Result<_> {
            let relaxed = relaxed.as_ref().map(|own| local.matrix(own.without_empty_rows().0));
            Ok(RimRows {
                matrix: local.matrix(matrix)?,
                relaxed: relaxed.transpose()?,
                positions: local.indices(&rows, host.rows())?,
                sums: local.vector(rows.len())?,
            })
        };
        let positions = local.indices(&sent.items, columns.unknowns())?;
        let rim = Rim {
            mailbox: local.mailbox(positions, halo.columns.unknowns(), self.direct)?,
            rows: (!rows.is_empty()).then(upload_rows).transpose()?,
            routes: [sent.routes, halo.sources(1)],
        };
        Ok(SpreadMatrix { own, rim: Some(Arc::new(Mutex::new(rim))) })
    }

    /// Lets `interior` set `y` from the rank's own part of `x`, and adds `alpha` times the share of the
    /// ghosts: that of the product or, if `is_relaxed`, of Jacobi's sweep.
    fn overlapped<T: Real>(
        &self,
        (alpha, a, is_relaxed): (f64, &SpreadMatrix<B, T>, bool),
        x: &B::Vector<T>,
        y: &mut B::Vector<T>,
        interior: &mut Interior<B, T>,
    ) -> Result<()> {
        let Self { local, ranks, .. } = self;
        let mut interior = |y: &mut B::Vector<T>| {
            ranks.defer(|| a.own.as_ref().map_or(Ok(()), |own| interior(own, y)))
        };
        let Some(rim) = &a.rim else { return interior(y) };
        let Rim { routes, mailbox, rows } = &mut *lock(rim);
        let mut courier = Courier::new(ranks, [&routes[0], &routes[1]]);
        ranks.defer(|| {
            let ghosts = local.exchange(mailbox, x, &mut courier, &mut || _ = interior(y))?;
            let Some(RimRows { matrix, relaxed, positions, sums }) = rows else { return Ok(()) };
            let matrix = match is_relaxed {
                true => relaxed.as_ref().expect("setup has prepared the border"),
                false => matrix,
            };
            local.multiply(alpha, matrix, ghosts, Addend::Zero, sums)?;
            local.add_at(positions, sums, y)
        })?;
        courier.finish::<T>();
        Ok(())
    }
}

impl<B: Exchange> Storage for Spread<B> {
    type Vector<T: Real> = B::Vector<T>;
    type Matrix<T: Real> = SpreadMatrix<B, T>;
    type Schedule = B::Schedule;
    type Permutation = B::Permutation;
    /// Messages cannot be recorded.
    type Recording = Option<B::Recording>;

    fn vector<T: Real>(&self, length: usize) -> Result<B::Vector<T>> {
        self.local.vector(length)
    }

    fn matrix<T: Real>(&self, host: impl Into<Packed>) -> Result<SpreadMatrix<B, T>> {
        let host: &Packed = &host.into();
        self.around((host.rows() > 0).then(|| self.local.matrix(host)).transpose()?, host)
    }

    fn transpose<T: Real>(
        &self,
        host: &Packed,
        matrix: &SpreadMatrix<B, T>,
    ) -> Result<SpreadMatrix<B, T>> {
        assert!(host.border.is_none(), "setup transposes what has a border");
        let own = matrix.own.as_ref().map(|own| self.local.transpose(host, own));
        Ok(SpreadMatrix { own: own.transpose()?, rim: None })
    }

    fn inverse<T: Real>(&self, diagonal: &Matrix) -> Result<SpreadMatrix<B, T>> {
        let own = (diagonal.rows() > 0).then(|| self.local.inverse(diagonal));
        Ok(SpreadMatrix { own: own.transpose()?, rim: None })
    }

    fn schedule(&self, host: &Triangle) -> Result<B::Schedule> {
        self.local.schedule(host)
    }

    fn permutation(&self, order: &[u32]) -> Result<B::Permutation> {
        self.local.permutation(order)
    }
}

impl<B: Exchange> Backend for Spread<B> {
    const OWN_BYTES: usize = B::OWN_BYTES;

    fn matrix_bytes<T: Real>(host: &Packed) -> usize {
        let of_border = |Border { matrix, halo, relaxed }: &Border| {
            let (matrix, rows) = matrix.without_empty_rows();
            let indexed = rows.len() + halo.sent_unknowns(&host.pattern.columns).items.len();
            (1 + relaxed.iter().len()) * B::matrix_bytes::<T>(&matrix.into())
                + indexed * (size_of::<u32>() + size_of::<T>())
                + halo.columns.unknowns() * size_of::<T>()
        };
        B::matrix_bytes::<T>(host) + host.border.as_deref().map_or(0, of_border)
    }

    fn transpose_bytes<T: Real>(host: &Packed) -> usize {
        B::transpose_bytes::<T>(host)
    }

    fn free_bytes(&self) -> Result<Option<u64>> {
        self.local.free_bytes()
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

    /// The sum of each rank's largest serves as well for a scale, and fits the one kind of reduction.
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
        a: &SpreadMatrix<B, T>,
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
        a: &SpreadMatrix<B, T>,
        (weight, inverse): (f64, &SpreadMatrix<B, T>),
        b: Option<&B::Vector<T>>,
        x: &B::Vector<T>,
        y: &mut B::Vector<T>,
    ) -> Result<()> {
        self.overlapped((-weight, a, true), x, y, &mut |own, y| {
            let inverse = inverse.own.as_ref().expect("it has the rows of its matrix");
            self.local.jacobi(own, (weight, inverse), b, x, y)
        })
    }

    /// Within the rank.
    fn substitute<T: Real>(
        &self,
        a: &Triangular<Self, T>,
        inverse: Option<&SpreadMatrix<B, T>>,
        b: &B::Vector<T>,
        x: &mut B::Vector<T>,
    ) -> Result<()> {
        let Some(matrix) = a.matrix.own.clone() else { return Ok(()) };
        let own = Triangular { matrix, schedule: a.schedule.clone() };
        let inverse = inverse.and_then(|inverse| inverse.own.as_ref());
        self.ranks.defer(|| self.local.substitute(&own, inverse, b, x))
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
        self.ranks.defer(|| self.local.cg_step(step).map(|own| squares = own))?;
        self.ranks.sums([squares]).map(|[all]| all)
    }

    fn record(&self, work: impl FnOnce() -> Result<()>) -> Result<Self::Recording> {
        self.ranks.is_alone().then(|| self.local.record(work)).transpose()
    }

    fn replay(&self, recording: &Self::Recording, work: impl FnOnce() -> Result<()>) -> Result<()> {
        match recording {
            Some(own) => self.local.replay(own, work),
            None => work(),
        }
    }
}
