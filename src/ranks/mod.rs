//! The processes that share a solver, and how they stay in step.
//!
//! No rank may leave a call while others wait for it. So every reduction carries a flag, and every
//! other collective step starts with a reduction. A rank that fails goes straight to the reduction
//! that ends the call, and the others meet it there with their next. Halo exchanges have no flag: a
//! rank that fails between two reductions of a solve [defers](Ranks::defer) that, and goes on
//! exchanging.

mod failure;
mod messages;
#[cfg(feature = "mpi")]
#[allow(unsafe_code)]
mod over_mpi;

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, mpsc};

pub(crate) use self::messages::{Messages, Route, Transfer};
#[cfg(all(feature = "mpi", feature = "cli"))]
pub(crate) use self::over_mpi::Session;
use crate::error::require;
use crate::parallel::{Errand, lock};
use crate::random::Seed;
use crate::{Error, Result};

/// The numbers of a reduction, of which the last counts failures. All reductions have this length,
/// so that a failed rank can meet any of them; 256 bytes take no longer than 8.
type Frame = [f64; 32];

/// The processes of an MPI communicator, for a [`DistributedMatrix`](crate::DistributedMatrix). The
/// default is this process alone.
///
/// All calls on these ranks, and on the matrices and solvers made with them, are collective: every
/// rank makes them, in the same order. An error on one is returned on all. Unless MPI was
/// started with `MPI_THREAD_SERIALIZED` or more, it is called only from the thread that calls dgmg.
#[derive(Clone, Default)]
pub struct Ranks(Option<Arc<Group>>);

struct Group {
    link: Box<dyn Link>,
    place: Place,
    /// An error that the other ranks do not know of yet.
    deferred: Mutex<Option<Error>>,
    /// Whether the error that is on its way out of the call is known to all.
    is_failure_known: AtomicBool,
    /// The channel that hands MPI calls to the calling thread, while work is on other threads.
    caller: Mutex<Option<mpsc::Sender<Errand>>>,
}

/// Where a process stands among the others.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub rank: usize,
    pub size: usize,
    /// Its number among the processes of its node, also those of other communicators if that is known.
    pub on_node: usize,
    /// Its share of the cores that it may run on.
    pub cores: usize,
    /// Whether MPI may be called from the calling thread alone.
    pub is_funnelled: bool,
}

/// This process's number among all of the job on its node, if the launcher tells. MPI's launchers come
/// before Slurm, within whose tasks they may run.
pub(crate) fn number_on_node() -> Option<usize> {
    const NAMES: [&str; 5] = [
        "OMPI_COMM_WORLD_LOCAL_RANK",
        "MV2_COMM_WORLD_LOCAL_RANK",
        "MPI_LOCALRANKID",
        "PALS_LOCAL_RANKID",
        "SLURM_LOCALID",
    ];
    NAMES.iter().find_map(|name| std::env::var(name).ok()?.parse().ok())
}

/// The message passing itself.
trait Link: Send + Sync {
    /// The same processes, with messages of their own.
    fn duplicate(&self) -> Box<dyn Link>;

    fn sum(&self, own: &Frame) -> Frame;

    fn most(&self, own: i64) -> i64;

    /// The sum over the lower ranks, or with `is_most` their largest number. It is zero on the first.
    fn before(&self, own: i64, is_most: bool) -> i64;

    fn broadcast(&self, from: usize, bytes: &mut [u8]);

    fn each(&self, own: u64) -> Vec<u64>;

    /// Sends a number to each of some ranks, and returns those that come here, each with its sender.
    /// A reduction must come between two calls, or a rank that still listens could take a later number.
    fn announce(&self, outgoing: &[(usize, u64)]) -> Vec<(usize, u64)>;

    /// Runs `meanwhile` while the messages are under way.
    fn transfer(&self, transfer: Transfer, meanwhile: &mut dyn FnMut());

    /// Whether device pointers can be sent, if the library tells.
    fn takes_device_memory(&self) -> Option<bool>;
}

impl Ranks {
    /// The ranks of the communicator with this Fortran handle, as `MPI_Comm_c2f` gives it. The
    /// communicator is duplicated, so dgmg's messages never meet yours.
    ///
    /// # Safety
    ///
    /// The handle must be that of a communicator, or of `MPI_COMM_NULL`.
    ///
    /// # Errors
    ///
    /// If dgmg was built without the feature `mpi`, MPI is not running, or the communicator is null
    /// or an intercommunicator.
    #[allow(unsafe_code)]
    pub unsafe fn from_fortran(handle: i32) -> Result<Self> {
        #[cfg(feature = "mpi")]
        // SAFETY: the caller's promise is the one that this function needs.
        return unsafe { over_mpi::from_fortran(handle) };
        #[cfg(not(feature = "mpi"))]
        Err(Error::Input(format!(
            "the communicator {handle} cannot be used: dgmg was built without the feature mpi"
        )))
    }

    /// The number of this process, from 0.
    pub fn rank(&self) -> usize {
        self.place().map_or(0, |place| place.rank)
    }

    /// The number of processes.
    pub fn size(&self) -> usize {
        self.place().map_or(1, |place| place.size)
    }

    /// Shares the outcome of a step that each rank has taken by itself, such as reading its input.
    ///
    /// # Errors
    ///
    /// On every rank, the error of the lowest that has one. It names that rank unless all have it.
    pub fn agree<T>(&self, outcome: Result<T>) -> Result<T> {
        let Some(group) = &self.0 else { return outcome };
        let outcome = match outcome {
            Err(known) if group.is_failure_known.load(Relaxed) => Err(known),
            Err(error) => {
                lock(&group.deferred).get_or_insert(error);
                Err(self.check().expect_err("this rank has failed"))
            }
            Ok(value) => self.check().map(|()| value),
        };
        group.is_failure_known.store(false, Relaxed);
        lock(&group.deferred).take();
        outcome
    }

    fn over(link: Box<dyn Link>, place: Place) -> Self {
        let (deferred, is_failure_known, caller) = Default::default();
        Self(Some(Arc::new(Group { link, place, deferred, is_failure_known, caller })))
    }

    pub(crate) fn alone() -> &'static Self {
        static ALONE: Ranks = Ranks(None);
        &ALONE
    }

    pub(crate) fn is_alone(&self) -> bool {
        self.0.is_none()
    }

    pub(crate) fn place(&self) -> Option<Place> {
        self.0.as_ref().map(|group| group.place)
    }

    pub(crate) fn is_funnelled(&self) -> bool {
        self.place().is_some_and(|place| place.is_funnelled)
    }

    pub(crate) fn duplicate(&self) -> Self {
        self.0.as_ref().map_or(Self(None), |group| Self::over(group.link.duplicate(), group.place))
    }

    pub(crate) fn takes_device_memory(&self) -> Option<bool> {
        self.0.as_ref()?.link.takes_device_memory()
    }

    /// Runs one whole call, which ends in the same way on all ranks. Among several ranks, a panic
    /// becomes an error.
    pub(crate) fn together<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.is_alone() {
            return work();
        }
        let outcome = catch_unwind(AssertUnwindSafe(work));
        self.agree(outcome.unwrap_or_else(|panic| Err(failure::of_panic(&*panic))))
    }

    /// Runs a step whose failure, the inner result, lets all ranks go on with the call. All enter
    /// it together, so that none takes the end of the call for the end of the step.
    pub(crate) fn attempt<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<Result<T>> {
        self.check().map(|()| self.together(work))
    }

    /// Runs `work`, but among several ranks keeps its error for the next reduction, and does no
    /// more such work until then.
    #[inline]
    pub(crate) fn defer(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let Some(group) = &self.0 else { return work() };
        let mut work = Some(work);
        group.defer(&mut || work.take().map_or(Ok(()), |work| work()));
        Ok(())
    }

    /// Runs `work`. If only the calling thread may use MPI, the calls go there through `caller`.
    pub(crate) fn through<T>(&self, caller: mpsc::Sender<Errand>, work: impl FnOnce() -> T) -> T {
        struct Open<'a>(&'a Group);
        impl Drop for Open<'_> {
            fn drop(&mut self) {
                lock(&self.0.caller).take();
            }
        }
        let _open = self.0.as_deref().filter(|group| group.place.is_funnelled).map(|group| {
            *lock(&group.caller) = Some(caller.clone());
            Open(group)
        });
        work()
    }

    /// Replaces each number by its sum over the ranks.
    pub(crate) fn sum(&self, values: &mut [f64]) -> Result<()> {
        let Some(group) = &self.0 else { return Ok(()) };
        // A rank that is leaving the call talks to nobody. The real error has been raised already.
        if group.is_failure_known.load(Relaxed) {
            return Err(Error::Interrupted);
        }
        let mut frame = Frame::default();
        let (head, rest) = values.split_at_mut(values.len().min(frame.len() - 1));
        let failure = lock(&group.deferred).take();
        frame[..head.len()].copy_from_slice(head);
        frame[frame.len() - 1] = f64::from(u8::from(failure.is_some()));
        let [sums @ .., failures] = group.on_link(move |link| link.sum(&frame));
        if failures > 0.0 {
            group.is_failure_known.store(true, Relaxed);
            return Err(failure::share(group, failure));
        }
        head.copy_from_slice(&sums[..head.len()]);
        if rest.is_empty() { Ok(()) } else { self.sum(rest) }
    }

    /// Fails on all ranks if any has a deferred error.
    pub(crate) fn check(&self) -> Result<()> {
        self.sum(&mut [])
    }

    pub(crate) fn sums<const N: usize>(&self, mut values: [f64; N]) -> Result<[f64; N]> {
        self.sum(&mut values).map(|()| values)
    }

    pub(crate) fn total(&self, count: usize) -> Result<usize> {
        self.sums([count as f64]).map(|[total]| total as usize)
    }

    pub(crate) fn any(&self, holds: bool) -> Result<bool> {
        self.total(holds.into()).map(|count| count > 0)
    }

    /// The 2-norm of a distributed vector, from that of this rank's own part.
    pub(crate) fn length(&self, own: f64) -> Result<f64> {
        if self.is_alone() { Ok(own) } else { self.sums([own * own]).map(|[all]| all.sqrt()) }
    }

    /// Gathers one number from each rank, on all. The cost grows with the ranks, so setup never does.
    pub(crate) fn each(&self, own: usize) -> Result<Vec<usize>> {
        let all = |group: &Arc<Group>| group.on_link(move |link| link.each(own as u64));
        let all = self.collectively(vec![own as u64], all)?;
        Ok(all.into_iter().map(|number| number as usize).collect())
    }

    /// The largest of the ranks' numbers, which must be below 2⁶³.
    pub(crate) fn most(&self, own: usize) -> Result<usize> {
        self.collectively(own, |group| group.most(own))
    }

    /// The sum of the numbers of the lower ranks.
    pub(crate) fn total_before(&self, own: usize) -> Result<usize> {
        self.collectively(0, |group| {
            group.on_link(move |link| link.before(own as i64, false)) as usize
        })
    }

    /// The largest number of the lower ranks, or zero.
    pub(crate) fn most_before(&self, own: usize) -> Result<usize> {
        self.collectively(0, |group| {
            group.on_link(move |link| link.before(own as i64, true)) as usize
        })
    }

    /// The largest of the ranks' magnitudes. Those are ordered as their bits are.
    pub(crate) fn largest(&self, own: f64) -> Result<f64> {
        self.most(own.abs().to_bits() as usize).map(|bits| f64::from_bits(bits as u64))
    }

    /// The least of the ranks' magnitudes.
    pub(crate) fn least(&self, own: f64) -> Result<f64> {
        let reversed = |bits: u64| i64::MAX as u64 - bits;
        self.most(reversed(own.abs().to_bits()) as usize)
            .map(|bits| f64::from_bits(reversed(bits as u64)))
    }

    /// Takes a collective `step` once no rank has failed. A process `alone` has its result already.
    fn collectively<T>(&self, alone: T, step: impl FnOnce(&Arc<Group>) -> T) -> Result<T> {
        self.check().map(|()| self.0.as_ref().map_or(alone, step))
    }

    /// Fails unless `facts` are the same on all ranks, which would otherwise wait for each other at
    /// different places.
    pub(crate) fn require_same(&self, name: &str, facts: impl fmt::Debug) -> Result<()> {
        if self.is_alone() {
            return Ok(());
        }
        // Only 28 bits of the hash are kept, so that its sum over the ranks is exact in `f64`.
        let hash = (xxhash_rust::xxh3::xxh3_64(format!("{facts:?}").as_bytes()) >> 36) as usize;
        require!(self.total(hash)? == hash * self.size(), "{name} must be the same on all ranks");
        Ok(())
    }

    /// A seed for the random numbers of this rank's rows.
    pub(crate) fn seed(&self, common: Seed) -> Seed {
        self.place().map_or(common, |place| common.branch(place.rank))
    }
}

impl Group {
    fn defer(&self, work: &mut dyn FnMut() -> Result<()>) {
        if lock(&self.deferred).is_some() {
            return;
        }
        let outcome = catch_unwind(AssertUnwindSafe(work));
        if let Err(cause) = outcome.unwrap_or_else(|panic| Err(failure::of_panic(&*panic))) {
            lock(&self.deferred).get_or_insert(cause);
        }
    }

    /// Runs `job` on the calling thread, which may be the only one that MPI allows.
    fn on_link<R: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&dyn Link) -> R + Send + 'static,
    ) -> R {
        let Some(caller) = lock(&self.caller).clone() else { return job(&*self.link) };
        let (group, (reply, answer)) = (self.clone(), mpsc::sync_channel(1));
        let _ = caller.send(Box::new(move || _ = reply.send(job(&*group.link))));
        answer.recv().expect("the calling thread serves until the work has ended")
    }

    fn most(self: &Arc<Self>, own: usize) -> usize {
        self.on_link(move |link| link.most(own as i64)) as usize
    }
}

impl fmt::Debug for Ranks {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Ranks").field("rank", &self.rank()).field("size", &self.size()).finish()
    }
}
