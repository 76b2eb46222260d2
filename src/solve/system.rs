//! What a Krylov method sees: the matrix and its preconditioner, on `f64` vectors.

use std::cell::Cell;
use std::mem::swap;

use super::cycle::{Application, Multigrid};
use super::linear::Linear;
use super::reduced::Reduced;
use crate::backend::{Addend, Backend, LANES, Passage, Storage};
use crate::hierarchy::{Hierarchy, Iteration};
use crate::real::Real;
use crate::{Precision, Result};

/// A vector of the Krylov methods.
pub type Vector<B> = <B as Storage>::Vector<f64>;

pub fn norm<B: Backend>(backend: &B, x: &Vector<B>) -> Result<f64> {
    Ok(backend.dot([(x, x)])?[0].sqrt())
}

/// The user's matrix, exactly, and the cycle.
pub struct Operators<B: Storage> {
    matrix: Linear<B, f64>,
    /// The same with one copy of the blocks that are equal up to round-off, if any are.
    compressed: Option<B::Matrix<f64>>,
    preconditioner: Preconditioner<B>,
    reduced: Option<Reduced<B>>,
    /// The factors on the rows of the cycle's matrix, and a residual times those.
    row_scale: Option<(B::Matrix<f64>, Vector<B>)>,
    /// Whether the cycle holds `matrix` too.
    is_shared: bool,
    /// Whether the cycle was built for `matrix`, not earlier values or a preconditioning matrix.
    is_current: bool,
}

enum Preconditioner<B: Storage> {
    Double(Buffered<B, f64>),
    Single(Buffered<B, f32>),
}

/// A cycle with vectors of its own. They may have another precision, order and scale, and they are
/// the same every time, so that the cycle can be replayed.
struct Buffered<B: Storage, T: Real> {
    /// A cycle that calls the user's product or visits the host is not recorded.
    recording: Option<B::Recording>,
    cycle: Multigrid<B, T>,
    b: B::Vector<T>,
    x: B::Vector<T>,
    order: Option<B::Permutation>,
    /// The factor by which the cycle's matrix is scaled.
    factor: f64,
}

/// Other vectors for a cycle, in its precision, and its recording on those.
pub struct Buffers<B: Storage> {
    singles: Vec<B::Vector<f32>>,
    doubles: Vec<B::Vector<f64>>,
    recording: Option<B::Recording>,
}

impl<B: Storage> Operators<B> {
    /// Uploads a hierarchy, and the user's matrix unless that is there already.
    pub fn upload(
        storage: &B,
        hierarchy: &Hierarchy,
        iteration: &Iteration,
        finest: Option<B::Matrix<f64>>,
    ) -> Result<Self> {
        let host = hierarchy.finest();
        let matrix = match hierarchy.callback.clone() {
            Some(call) => Linear::called(storage, call, host.rows())?,
            None => Linear::Stored(finest.map_or_else(|| storage.matrix(hierarchy.system()), Ok)?),
        };
        let is_shared = Cell::new(false);
        let is_current = hierarchy.original.as_ref().is_none_or(|original| original.is_rounded);
        let separate = || storage.matrix(host).map(Linear::Stored);
        let preconditioner = match iteration.precision {
            Precision::F32 => {
                let rounded = || match hierarchy.callback.clone() {
                    Some(call) => Linear::called(storage, call, host.rows()),
                    None => storage.matrix(host).map(Linear::Stored),
                };
                Preconditioner::Single(Buffered::upload(storage, hierarchy, rounded, iteration)?)
            }
            Precision::F64 => {
                let shared = || {
                    is_shared.set(is_current);
                    if is_current { Ok(matrix.clone()) } else { separate() }
                };
                Preconditioner::Double(Buffered::upload(storage, hierarchy, shared, iteration)?)
            }
        };
        let row_scale = match hierarchy.original.as_ref().and_then(|user| user.row_scale.as_ref()) {
            Some(factors) => Some((storage.matrix(factors)?, storage.vector(host.rows())?)),
            None => None,
        };
        let reduced =
            hierarchy.reduction().map(|host| Reduced::upload(storage, host)).transpose()?;
        let is_inexact = host.repeats().is_some() && hierarchy.original.is_some();
        Ok(Self {
            matrix,
            compressed: is_inexact.then(|| storage.matrix(host)).transpose()?,
            preconditioner,
            reduced,
            row_scale,
            is_shared: is_shared.get(),
            is_current,
        })
    }

    /// Takes the matrix that the cycle is now built for.
    pub fn follow(&mut self, matrix: B::Matrix<f64>) {
        (self.matrix, self.is_current) = (Linear::Stored(matrix), true);
    }

    /// Multiplies the weights of the finest level's sweeps. The cycle must not have been recorded.
    pub fn damp_finest(&mut self, factor: f64) {
        match &mut self.preconditioner {
            Preconditioner::Double(buffered) => buffered.cycle.damp_finest(factor),
            Preconditioner::Single(buffered) => buffered.cycle.damp_finest(factor),
        }
    }

    /// Takes another matrix, and keeps the cycle. Says whether the old matrix has been freed.
    pub fn replace(&mut self, matrix: B::Matrix<f64>) -> bool {
        (self.matrix, self.is_current) = (Linear::Stored(matrix), false);
        !std::mem::take(&mut self.is_shared)
    }
}

impl<B: Backend> Operators<B> {
    /// Prepares the cycle for its replay.
    pub fn record(&mut self, backend: &B) -> Result<()> {
        match (&self.matrix, &mut self.preconditioner) {
            (Linear::Called(..), _) => Ok(()),
            (_, Preconditioner::Double(cycle)) => cycle.record(backend),
            (_, Preconditioner::Single(cycle)) => cycle.record(backend),
        }
    }

    /// The bytes of [`Operators::batch_buffers`], if the operators can take batches.
    pub fn batch_bytes(&mut self) -> Option<usize> {
        let is_plain = matches!(self.matrix, Linear::Stored(_))
            && self.reduced.is_none()
            && self.row_scale.is_none();
        match &mut self.preconditioner {
            _ if !is_plain => None,
            Preconditioner::Double(cycle) => cycle.batch_bytes(),
            Preconditioner::Single(cycle) => cycle.batch_bytes(),
        }
    }

    pub fn batch_buffers(&mut self, backend: &B) -> Result<Buffers<B>> {
        let (mut singles, mut doubles) = (Vec::new(), Vec::new());
        match &mut self.preconditioner {
            Preconditioner::Double(cycle) => doubles = cycle.batches(backend)?,
            Preconditioner::Single(cycle) => singles = cycle.batches(backend)?,
        }
        let mut buffers = Buffers { singles, doubles, recording: None };
        self.exchange(&mut buffers);
        let recorded = self.record(backend);
        self.exchange(&mut buffers);
        recorded.map(|()| buffers)
    }

    /// Swaps the vectors of the cycle for the `others`.
    pub fn exchange(&mut self, others: &mut Buffers<B>) {
        match &mut self.preconditioner {
            Preconditioner::Double(cycle) => {
                cycle.exchange(&mut others.doubles, &mut others.recording)
            }
            Preconditioner::Single(cycle) => {
                cycle.exchange(&mut others.singles, &mut others.recording)
            }
        }
    }

    /// Sets `z` to an approximate solution of `A z = r`. If the entries of `r` may be far from one,
    /// `size` holds their largest magnitude.
    pub fn apply(
        &mut self,
        backend: &B,
        what: Application,
        (r, size): (&Vector<B>, Option<&Vector<B>>),
        z: &mut Vector<B>,
    ) -> Result<()> {
        let mut cycle = |r: &Vector<B>, z: &mut Vector<B>| {
            let r = match &mut self.row_scale {
                Some((factors, scaled)) => {
                    backend.multiply(1.0, factors, r, Addend::Zero, scaled).map(|()| &*scaled)?
                }
                None => r,
            };
            match &mut self.preconditioner {
                Preconditioner::Double(cycle) => cycle.apply(backend, what, (r, size), z),
                Preconditioner::Single(cycle) => cycle.apply(backend, what, (r, size), z),
            }
        };
        match &mut self.reduced {
            Some(reduced) => reduced.apply(backend, r, z, cycle),
            None => cycle(r, z),
        }
    }
}

impl<B: Storage, T: Real> Buffered<B, T> {
    fn upload(
        storage: &B,
        hierarchy: &Hierarchy,
        finest: impl Fn() -> Result<Linear<B, T>>,
        iteration: &Iteration,
    ) -> Result<Self> {
        let (host, arrangement) = (hierarchy.finest(), hierarchy.arrangement.as_ref());
        let unknowns = arrangement.map(|arranged| &arranged.unknowns);
        Ok(Self {
            recording: None,
            cycle: Multigrid::upload(storage, hierarchy, finest, iteration)?,
            b: storage.vector(host.rows())?,
            x: storage.vector(host.rows())?,
            order: unknowns.map(|order| storage.permutation(order)).transpose()?,
            factor: arrangement.map_or(1.0, |arranged| arranged.factor),
        })
    }
}

impl<B: Backend, T: Real> Buffered<B, T> {
    fn batchable_vectors(&mut self) -> Option<impl Iterator<Item = &mut B::Vector<T>>> {
        Some(self.cycle.batchable_vectors()?.chain([&mut self.b, &mut self.x]))
    }

    fn batch_bytes(&mut self) -> Option<usize> {
        Some(
            self.batchable_vectors()?
                .map(|vector| LANES * B::length(vector) * size_of::<T>())
                .sum(),
        )
    }

    fn batches(&mut self, backend: &B) -> Result<Vec<B::Vector<T>>> {
        self.batchable_vectors()
            .into_iter()
            .flatten()
            .map(|vector| backend.vector(LANES * B::length(vector)))
            .collect()
    }

    fn exchange(&mut self, vectors: &mut [B::Vector<T>], recording: &mut Option<B::Recording>) {
        self.batchable_vectors()
            .into_iter()
            .flatten()
            .zip(vectors)
            .for_each(|(own, other)| swap(own, other));
        swap(&mut self.recording, recording);
    }

    fn record(&mut self, backend: &B) -> Result<()> {
        if self.cycle.visits_host() {
            return Ok(());
        }
        let work = || self.cycle.apply(backend, Application::Cycle, &self.b, &mut self.x);
        backend.record(work).map(|recording| self.recording = Some(recording))
    }

    fn apply(
        &mut self,
        backend: &B,
        what: Application,
        (r, size): (&Vector<B>, Option<&Vector<B>>),
        z: &mut Vector<B>,
    ) -> Result<()> {
        let passage = || Passage { order: self.order.as_ref(), size };
        backend.gather(passage(), r, &mut self.b)?;
        let mut work = || self.cycle.apply(backend, what, &self.b, &mut self.x);
        match (what, &self.recording) {
            (Application::Cycle, Some(recording)) => backend.replay(recording, work)?,
            _ => work()?,
        }
        backend.scatter(self.factor, passage(), &self.x, z)
    }
}

/// The operators with the backend that holds them.
pub struct System<'a, B: Backend> {
    pub backend: &'a B,
    /// `A` and `M`.
    pub operators: &'a mut Operators<B>,
    pub products: Products,
}

/// Where [`System::step`] takes its product from. A cycle that ends in a sweep of Gauss-Seidel can
/// give it for a sixth of the bytes, and one with ILU for a third, but with the round-off of `f32`.
#[derive(Clone, Copy, PartialEq)]
pub enum Products {
    Exact,
    /// The next step makes both, and compares them.
    Untried,
    /// A residual that is updated with them drifts. It must be replaced by the true one after it
    /// has fallen by this factor.
    Rounded {
        trusted: f64,
    },
}

/// The largest relative error of a product that costs no iterations.
const MOST_ERROR: f64 = 2e-3;

/// A residual is replaced before it falls below this many times its drift.
const MARGIN: f64 = 60.0;

impl<'a, B: Backend> System<'a, B> {
    pub fn new(backend: &'a B, operators: &'a mut Operators<B>) -> Self {
        let products = match &operators.preconditioner {
            Preconditioner::Single(single)
                if operators.is_current && single.cycle.has_product(single.order.is_some()) =>
            {
                Products::Untried
            }
            _ => Products::Exact,
        };
        Self { backend, operators, products }
    }

    /// `z = M r` and `az = A z`.
    pub fn step(&mut self, r: &Vector<B>, z: &mut Vector<B>, az: &mut Vector<B>) -> Result<()> {
        self.precondition(r, z)?;
        let backend = self.backend;
        if !matches!(self.products, Products::Rounded { .. }) {
            self.multiply_nearly(1.0, z, Addend::Zero, az)?;
        }
        let single = match &mut self.operators.preconditioner {
            Preconditioner::Single(single) if self.products != Products::Exact => single,
            _ => return Ok(()),
        };
        single.cycle.product(backend, &single.x, &mut single.b)?;
        let passage = || Passage { order: single.order.as_ref(), size: None };
        if self.products != Products::Untried {
            return backend.scatter(1.0, passage(), &single.b, az);
        }
        // The first step is the smoothest, so it cancels most and has the largest error.
        backend.gather(passage(), az, &mut single.x)?;
        backend.combine(1.0, &mut single.b, [(-1.0, &single.x)])?;
        let [wrong, whole] = backend.dot([(&single.b, &single.b), (&single.x, &single.x)])?;
        let error = (wrong / whole).sqrt();
        log::debug!("a product from the cycle is off by {error:.1e}");
        self.products = match error <= MOST_ERROR {
            true => Products::Rounded { trusted: MARGIN * error },
            false => Products::Exact,
        };
        Ok(())
    }

    /// Whether a residual that has fallen by this factor since it was last true must be replaced.
    pub fn has_drifted(&self, fall: f64) -> bool {
        matches!(self.products, Products::Rounded { trusted } if fall < trusted)
    }

    /// `y = alpha A x + addend` in `f64`. While products may be rounded, this may be off by the round-off of
    /// the matrix's assembly.
    pub fn multiply_nearly(
        &self,
        alpha: f64,
        x: &Vector<B>,
        addend: Addend<Vector<B>>,
        y: &mut Vector<B>,
    ) -> Result<()> {
        match self.operators.compressed.as_ref().filter(|_| self.products != Products::Exact) {
            Some(compressed) => self.backend.multiply(alpha, compressed, x, addend, y),
            None => self.operators.matrix.multiply(self.backend, alpha, x, addend, y),
        }
    }

    /// `r = b - A x`.
    pub fn subtract(&self, b: &Vector<B>, x: &Vector<B>, r: &mut Vector<B>) -> Result<()> {
        self.operators.matrix.multiply(self.backend, -1.0, x, Addend::Vector(b), r)
    }

    /// Sets `r = b - A x`, and returns its norm.
    pub fn residual(&self, b: &Vector<B>, x: &Vector<B>, r: &mut Vector<B>) -> Result<f64> {
        self.subtract(b, x, r)?;
        norm(self.backend, r)
    }

    /// `z = M r`.
    pub fn precondition(&mut self, r: &Vector<B>, z: &mut Vector<B>) -> Result<()> {
        self.operators.apply(self.backend, Application::Cycle, (r, None), z)
    }
}
