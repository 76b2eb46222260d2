//! The few operations that cycles and Krylov methods are written in, and where they run.

#[allow(unsafe_code)]
pub mod cpu;
#[allow(unsafe_code)]
pub mod cuda;
mod device;
mod distributed;
mod exchange;
mod numeric;
mod probed;
#[cfg(test)]
mod tests;

use std::cell::Cell;
use std::marker::PhantomData;

use arrayvec::ArrayVec;

pub use self::device::{Budget, Candidates, Device};
pub use self::distributed::Distributed;
pub use self::exchange::{Exchange, HaloMessages};
pub use self::numeric::{Damping, Factorised, HostWork, Numeric, Power, Reader, numeric};
pub use self::probed::Probed;
use crate::matrix::{Jagged, Matrix, Patches};
use crate::operator::Callback;
use crate::real::Real;
use crate::{DeviceSlice, Result};

/// A *batch* is one vector that holds so many, with entry `i` of lane `k` at `LANES i + k`. Products,
/// Jacobi's sweeps, substitutions and permutations know one by its length, and treat each lane alike.
pub const LANES: usize = 8;

/// A plain vector, or one lane of a batch.
pub type Lane<V> = (V, Option<usize>);

/// How far apart the entries of such a vector are.
fn stride(lane: Option<usize>) -> usize {
    lane.map_or(1, |_| LANES)
}

/// Holds vectors and matrices.
pub trait Storage: Sized {
    /// A vector. Its entries are undefined until written.
    type Vector<T: Real>: Send;
    /// A matrix. Clones share their data.
    type Matrix<T: Real>: Clone + Send;
    /// The order in which a triangular matrix is substituted. Clones share their data.
    type Schedule: Clone + Send;
    /// A matrix with the factors of its patches, and the room that their sweeps work in.
    type Patches<T: Real>: Send;
    /// Another order of the entries of a vector.
    type Permutation: Send;
    /// What is kept of some operations, to repeat them at less cost.
    type Recording: Send;

    /// Allocates a vector.
    fn vector<T: Real>(&self, length: usize) -> Result<Self::Vector<T>>;

    /// Uploads a matrix, unless setup has formed it here.
    fn matrix<T: Real>(&self, host: &Matrix) -> Result<Self::Matrix<T>>;

    /// The transpose of `a`, which was uploaded from `host`. Dense blocks are not stored again.
    fn transpose<T: Real>(&self, host: &Matrix, a: &Self::Matrix<T>) -> Result<Self::Matrix<T>>;

    /// Uploads a block-diagonal matrix and inverts it.
    fn inverse<T: Real>(&self, diagonal: &Matrix) -> Result<Self::Matrix<T>>;

    /// Plans a substitution that takes the block rows in the order of `runs`, by finding those that
    /// can be solved at the same time.
    fn schedule(&self, host: &Matrix, runs: &Jagged<u32>) -> Result<Self::Schedule>;

    /// Uploads the patches of a matrix that is already uploaded.
    fn patches<T: Real>(
        &self,
        patches: &Patches,
        host: &Matrix,
        matrix: &Self::Matrix<T>,
    ) -> Result<Self::Patches<T>>;

    /// Uploads the permutation that puts entry `order[i]` at `i`, and its inverse. Each way then
    /// reads at random and writes in order.
    fn permutation(&self, order: &[u32]) -> Result<Self::Permutation>;
}

/// A triangular matrix with its own schedule, and never another's.
pub struct Triangular<B: Storage, T: Real> {
    matrix: B::Matrix<T>,
    schedule: B::Schedule,
}

impl<B: Storage, T: Real> Triangular<B, T> {
    /// Uploads the matrix, and schedules its block rows in the order of `runs`.
    pub fn upload(storage: &B, host: &Matrix, runs: &Jagged<u32>) -> Result<Self> {
        Ok(Self { matrix: storage.matrix(host)?, schedule: storage.schedule(host, runs)? })
    }

    /// The matrix, for products.
    pub fn matrix(&self) -> &B::Matrix<T> {
        &self.matrix
    }
}

/// Computes with the vectors and matrices of a [`Storage`]. No operation allocates, and results
/// never vary from run to run. Only operations that return numbers wait for the device.
pub trait Backend: Storage + Send {
    /// The bytes that the backend holds for itself.
    const OWN_BYTES: usize;

    /// The bytes that [`Storage::matrix`] takes.
    fn matrix_bytes<T: Real>(host: &Matrix) -> usize;

    /// The bytes that [`Storage::transpose`] adds.
    fn transpose_bytes<T: Real>(host: &Matrix) -> usize;

    /// The bytes that [`Storage::patches`] adds.
    fn patches_bytes<T: Real>(patches: &Patches, host: &Matrix) -> usize;

    /// The bytes that can still be allocated, where that is known.
    fn free_bytes(&self) -> Result<Option<u64>>;

    /// The bytes that are allocated, where the backend counts them.
    fn held_bytes(&self) -> Option<u64> {
        None
    }

    /// The number of entries.
    fn length<T: Real>(vector: &Self::Vector<T>) -> usize;

    /// Whether a substitution is fast on a [batch](LANES) too.
    fn suits_batches<T: Real>(_: &Triangular<Self, T>) -> bool {
        true
    }

    /// `y = alpha x`.
    fn copy_lane(
        &self,
        alpha: f64,
        x: Lane<&Self::Vector<f64>>,
        y: Lane<&mut Self::Vector<f64>>,
    ) -> Result<()>;

    /// Copies from the host.
    fn write<T: Real>(&self, source: &[T], target: &mut Self::Vector<T>) -> Result<()>;

    /// Copies to the host.
    fn read<T: Real>(&self, source: &Self::Vector<T>, target: &mut [T]) -> Result<()>;

    /// Runs `work` on the caller's input and output, in the order of their streams.
    fn borrow<R>(
        &self,
        arrays: [(DeviceSlice<f64>, &str); 2],
        work: impl FnOnce(&Self::Vector<f64>, &mut Self::Vector<f64>) -> Result<R>,
    ) -> Result<R>;

    /// `y = A x` by the caller's product. `T` must be `f64`.
    fn call<T: Real>(
        &self,
        product: &Callback,
        x: &Self::Vector<T>,
        y: &mut Self::Vector<T>,
    ) -> Result<()>;

    /// Sets the one entry of `size` to the largest magnitude in `x`, or to NaN if that has one.
    fn largest(&self, x: &Self::Vector<f64>, size: &mut Self::Vector<f64>) -> Result<()>;

    /// `y = G x / s` in the precision of `y`, with `G` and `s` from the [`Passage`].
    fn gather<T: Real>(
        &self,
        passage: Passage<Self>,
        x: &Self::Vector<f64>,
        y: &mut Self::Vector<T>,
    ) -> Result<()>;

    /// `y = alpha s Gᵀ x`, which undoes [`Backend::gather`].
    fn scatter<T: Real>(
        &self,
        alpha: f64,
        passage: Passage<Self>,
        x: &Self::Vector<T>,
        y: &mut Self::Vector<f64>,
    ) -> Result<()>;

    /// `y = alpha A x + addend`.
    fn multiply<T: Real>(
        &self,
        alpha: f64,
        a: &Self::Matrix<T>,
        x: &Self::Vector<T>,
        addend: Addend<Self::Vector<T>>,
        y: &mut Self::Vector<T>,
    ) -> Result<()>;

    /// `y = x + ωD⁻¹(b - A x)` in one pass, from `(ω, D⁻¹)`. No `b` stands for zero.
    fn jacobi<T: Real>(
        &self,
        a: &Self::Matrix<T>,
        weighted_inverse: (f64, &Self::Matrix<T>),
        b: Option<&Self::Vector<T>>,
        x: &Self::Vector<T>,
        y: &mut Self::Vector<T>,
    ) -> Result<()>;

    /// `x = (D + A)⁻¹ b`, from `D⁻¹`. If `A` has dense blocks, or one unknown in each, `inverse`
    /// may be `None` for the identity.
    fn substitute<T: Real>(
        &self,
        a: &Triangular<Self, T>,
        inverse: Option<&Self::Matrix<T>>,
        b: &Self::Vector<T>,
        x: &mut Self::Vector<T>,
    ) -> Result<()>;

    /// A multiplicative Schwarz sweep: `x += Gᵀ M⁻¹ G (b - A x)` for one patch after the other,
    /// where `G` picks the unknowns of the patch and `M` is the product of its factors.
    fn relax<T: Real>(
        &self,
        patches: &Self::Patches<T>,
        is_backward: bool,
        b: &Self::Vector<T>,
        x: &mut Self::Vector<T>,
    ) -> Result<()>;

    /// `y = keep y + Σ weight x`. With `keep` zero, `y` is not read.
    fn combine<'a, T: Real>(
        &'a self,
        keep: f64,
        y: &mut Self::Vector<T>,
        terms: impl IntoIterator<Item = (f64, &'a Self::Vector<T>)>,
    ) -> Result<()>;

    /// The inner product of each pair, as one reduction.
    fn dots<'a, T: Real>(
        &'a self,
        pairs: impl IntoIterator<Item = Pair<'a, Self::Vector<T>>>,
        sums: &mut [f64],
    ) -> Result<()>;

    /// Makes the updates of one CG step in one pass, and returns the new `r·r`.
    fn cg_step<T: Real>(&self, step: CgStep<Self::Vector<T>>) -> Result<f64>;

    /// Notes the operations of `work`, none of which may return a number, and does not do them.
    fn record(&self, work: impl FnOnce() -> Result<()>) -> Result<Self::Recording>;

    /// Does the operations of `work`, or in their place the recorded ones. The two must be the
    /// same, on the same vectors and matrices.
    fn replay(&self, recording: &Self::Recording, work: impl FnOnce() -> Result<()>) -> Result<()>;

    /// [`Backend::dots`] for a fixed number of pairs.
    fn dot<'a, T: Real, const N: usize>(
        &'a self,
        pairs: [Pair<'a, Self::Vector<T>>; N],
    ) -> Result<[f64; N]> {
        let mut sums = [0.0; N];
        self.dots(pairs, &mut sums).map(|()| sums)
    }
}

/// The permutation `G` and the scale `s` between the caller's vectors and those of a cycle. A
/// missing one is the identity.
pub struct Passage<'a, B: Storage> {
    pub order: Option<&'a B::Permutation>,
    /// A result of [`Backend::largest`], whose [`magnitude`](crate::real::magnitude) is the scale.
    pub size: Option<&'a B::Vector<f64>>,
}

/// The two vectors of an inner product.
pub type Pair<'a, V> = (&'a V, &'a V);

/// What is added to a product.
pub enum Addend<'a, V: ?Sized> {
    /// Nothing.
    Zero,
    /// What the output held before.
    Output,
    /// Another vector.
    Vector(&'a V),
}

impl<V> Clone for Addend<'_, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<V> Copy for Addend<'_, V> {}

impl<'a, V> From<Option<&'a V>> for Addend<'a, V> {
    fn from(vector: Option<&'a V>) -> Self {
        vector.map_or(Self::Zero, Self::Vector)
    }
}

/// `p = z + βp`, `Ap = Az + βAp`, `x += αp`, `r -= αAp`. With `β` zero, `p` and `Ap` are not read.
pub struct CgStep<'a, V> {
    pub alpha: f64,
    pub beta: f64,
    pub z: &'a V,
    pub az: &'a V,
    pub p: &'a mut V,
    pub ap: &'a mut V,
    pub x: &'a mut V,
    pub r: &'a mut V,
}

/// The vectors, or pairs of them, that one pass of `combine` or `dots` takes.
const BATCH: usize = 8;

/// The items in batches; there is at least one, even if it is empty.
fn batches<T>(items: impl IntoIterator<Item = T>) -> impl Iterator<Item = ArrayVec<T, BATCH>> {
    let (mut items, mut first) = (items.into_iter(), true);
    std::iter::from_fn(move || {
        let batch: ArrayVec<T, BATCH> = items.by_ref().take(BATCH).collect();
        (std::mem::take(&mut first) || !batch.is_empty()).then_some(batch)
    })
}

/// Storage that holds nothing and adds up what `B` would hold. Running the real upload code on it
/// gives the memory of a solver before any is taken.
pub struct Tally<B> {
    bytes: Cell<usize>,
    backend: PhantomData<B>,
}

impl<B: Backend> Tally<B> {
    /// The bytes that `B` would hold after `upload`.
    pub fn of<R>(upload: impl FnOnce(&Self) -> Result<R>) -> Result<u64> {
        let tally = Self { bytes: Cell::new(B::OWN_BYTES), backend: PhantomData };
        upload(&tally).map(|_| tally.bytes.get() as u64)
    }

    fn add(&self, bytes: usize) -> Result<()> {
        self.bytes.set(self.bytes.get().saturating_add(bytes));
        Ok(())
    }
}

impl<B: Backend> Storage for Tally<B> {
    type Vector<T: Real> = ();
    type Matrix<T: Real> = ();
    type Schedule = ();
    type Patches<T: Real> = ();
    type Permutation = ();
    type Recording = ();

    fn vector<T: Real>(&self, length: usize) -> Result<()> {
        self.add(length * size_of::<T>())
    }

    fn matrix<T: Real>(&self, host: &Matrix) -> Result<()> {
        self.add(B::matrix_bytes::<T>(host))
    }

    fn transpose<T: Real>(&self, host: &Matrix, (): &()) -> Result<()> {
        self.add(B::transpose_bytes::<T>(host))
    }

    fn inverse<T: Real>(&self, diagonal: &Matrix) -> Result<()> {
        self.matrix::<T>(diagonal)
    }

    fn schedule(&self, _: &Matrix, runs: &Jagged<u32>) -> Result<()> {
        self.add((runs.items.len() + 1) * size_of::<u32>())
    }

    fn patches<T: Real>(&self, patches: &Patches, host: &Matrix, (): &()) -> Result<()> {
        self.add(B::patches_bytes::<T>(patches, host))
    }

    fn permutation(&self, order: &[u32]) -> Result<()> {
        self.add(2 * size_of_val(order))
    }
}
