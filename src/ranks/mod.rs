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

/// The numbers of a reduction, of which the last counts failures. Since all have one length, any two
/// match; and 256 bytes take no longer than 8.
type Frame = [f64; 32];

/// The processes of an MPI communicator, for a [`DistributedMatrix`](crate::DistributedMatrix). The
/// default is this process alone.
///
/// All calls on these ranks, and on the matrices and solvers made with them, are collective: every
/// rank makes them, in the same order. An error on one is returned on all. Unless MPI was
/// started with `MPI_THREAD_SERIALIZED` or more, it is only called from the thread that has called dgmg.
#[derive(Clone, Default)]
pub struct Ranks(Option<Arc<Group>>);

struct Group {
    link: Box<dyn Link>,
    place: Place,
    /// An error that the other ranks do not know of yet.
    deferred: Mutex<Option<Error>>,
    /// Whether the error that is on its way out of the call is known to all.
    is_failure_known: AtomicBool,
    /// The way to the calling thread, while work is on other threads.
    caller: Mutex<Option<mpsc::Sender<Errand>>>,
}

/// Where a process stands among the others.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub rank: usize,
    pub size: usize,
    /// Its number among those of its node.
    pub on_node: usize,
    /// Its share of the cores that it may run on.
    pub cores: usize,
    /// Whether MPI may be called from the calling thread alone.
    pub is_funnelled: bool,
}

/// The message passing itself.
trait Link: Send + Sync {
    /// The same processes, with messages of their own.
    fn duplicate(&self) -> Box<dyn Link>;

    fn sum(&self, own: &Frame) -> Frame;

    /// Gives each rank its number, and returns what each has given this one.
    fn all_to_all(&self, outgoing: &[u64]) -> Vec<u64>;

    /// Runs `meanwhile` while the messages are under way.
    fn transfer(&self, transfer: Transfer, meanwhile: &mut dyn FnMut());

    /// Whether device pointers can be sent, if the library tells.
    fn takes_device_memory(&self) -> Option<bool>;
}

impl Ranks {
    /// Those of the communicator with this Fortran handle, as `MPI_Comm_c2f` gives it. It is
    /// duplicated, so dgmg's messages never meet yours.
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
        // SAFETY: the same promise.
        return unsafe { over_mpi::from_fortran(handle) };
        #[cfg(not(feature = "mpi"))]
        Err(Error::Input(format!(
            "the communicator {handle} cannot be used: dgmg was built without the feature mpi"
        )))
    }

    /// The number of this process, from 0.
    pub fn rank(&self) -> usize {
        self.place().map_or(0, |own| own.rank)
    }

    /// The number of processes.
    pub fn size(&self) -> usize {
        self.place().map_or(1, |own| own.size)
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
            Err(own) => {
                lock(&group.deferred).get_or_insert(own);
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
        self.0.as_ref().map(|own| own.place)
    }

    pub(crate) fn is_funnelled(&self) -> bool {
        self.place().is_some_and(|own| own.is_funnelled)
    }

    pub(crate) fn duplicate(&self) -> Self {
        self.0.as_ref().map_or(Self(None), |own| Self::over(own.link.duplicate(), own.place))
    }

    pub(crate) fn takes_device_memory(&self) -> Option<bool> {
        self.0.as_ref()?.link.takes_device_memory()
    }

    /// One whole call, which ends on all ranks in the same way. Among several, a panic is an error too.
    pub(crate) fn together<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.is_alone() {
            return work();
        }
        let outcome = catch_unwind(AssertUnwindSafe(work));
        self.agree(outcome.unwrap_or_else(|panic| Err(failure::of_panic(&*panic))))
    }

    /// A step within a call after whose failure all ranks may go on, as the inner result tells. All
    /// enter it together, so that none takes the end of the call for the end of the step.
    pub(crate) fn attempt<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<Result<T>> {
        self.check().map(|()| self.together(work))
    }

    /// Runs `work`, but among several ranks keeps its error for the next reduction, and does no more
    /// such work until then.
    #[inline]
    pub(crate) fn defer(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let Some(group) = &self.0 else { return work() };
        let mut work = Some(work);
        group.defer(&mut || work.take().map_or(Ok(()), |work| work()));
        Ok(())
    }

    /// Runs `work`, whose messages `caller` passes meanwhile if it must.
    pub(crate) fn through<T>(&self, caller: mpsc::Sender<Errand>, work: impl FnOnce() -> T) -> T {
        struct Open<'a>(&'a Group);
        impl Drop for Open<'_> {
            fn drop(&mut self) {
                lock(&self.0.caller).take();
            }
        }
        let _open = self.0.as_deref().filter(|own| own.place.is_funnelled).map(|group| {
            *lock(&group.caller) = Some(caller.clone());
            Open(group)
        });
        work()
    }

    /// Replaces each number by its sum over the ranks.
    pub(crate) fn sum(&self, values: &mut [f64]) -> Result<()> {
        let Some(group) = &self.0 else { return Ok(()) };
        // On its way out of the call, a rank talks to nobody. The error that counts has come before.
        if group.is_failure_known.load(Relaxed) {
            return Err(Error::Interrupted);
        }
        let mut frame = Frame::default();
        let (own, rest) = values.split_at_mut(values.len().min(frame.len() - 1));
        let failure = lock(&group.deferred).take();
        frame[..own.len()].copy_from_slice(own);
        frame[frame.len() - 1] = f64::from(u8::from(failure.is_some()));
        let [sums @ .., failures] = group.on_link(move |link| link.sum(&frame));
        if failures > 0.0 {
            group.is_failure_known.store(true, Relaxed);
            return Err(failure::share(group, failure));
        }
        own.copy_from_slice(&sums[..own.len()]);
        if rest.is_empty() { Ok(()) } else { self.sum(rest) }
    }

    /// Fails if any rank has.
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

    /// The length of a vector, from that of each rank's part.
    pub(crate) fn length(&self, own: f64) -> Result<f64> {
        if self.is_alone() { Ok(own) } else { self.sums([own * own]).map(|[all]| all.sqrt()) }
    }

    /// The number of each rank.
    pub(crate) fn each(&self, own: usize) -> Result<Vec<usize>> {
        self.check()?;
        Ok(self.0.as_ref().map_or_else(|| vec![own], |group| group.each(own)))
    }

    pub(crate) fn most(&self, own: usize) -> Result<usize> {
        Ok(self.each(own)?.into_iter().fold(own, usize::max))
    }

    /// Ranks that differ in `facts` would wait for each other at different places.
    pub(crate) fn require_same(&self, name: &str, facts: impl fmt::Debug) -> Result<()> {
        if self.is_alone() {
            return Ok(());
        }
        let own = (xxhash_rust::xxh3::xxh3_64(format!("{facts:?}").as_bytes()) >> 36) as usize;
        require!(self.total(own)? == own * self.size(), "{name} must be the same on all ranks");
        Ok(())
    }

    /// A seed for the random numbers of this rank's rows.
    pub(crate) fn seed(&self, common: Seed) -> Seed {
        self.place().map_or(common, |own| common.branch(own.rank))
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

    fn all_to_all(self: &Arc<Self>, outgoing: Vec<u64>) -> Vec<usize> {
        let incoming = self.on_link(move |link| link.all_to_all(&outgoing));
        incoming.into_iter().map(|own| own as usize).collect()
    }

    fn each(self: &Arc<Self>, own: usize) -> Vec<usize> {
        self.all_to_all(vec![own as u64; self.place.size])
    }
}

impl fmt::Debug for Ranks {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Ranks").field("rank", &self.rank()).field("size", &self.size()).finish()
    }
}
