//! Ranks as the processes of an MPI communicator. MPI's own errors end the job, as is its default.

use std::ffi::c_int;
use std::mem::ManuallyDrop;

use mpi::collective::SystemOperation;
use mpi::datatype::{DynBuffer, DynBufferMut};
use mpi::environment::{Threading, is_finalized, is_initialized, threading_support};
use mpi::ffi;
use mpi::topology::SimpleCommunicator;
use mpi::traits::*;
use rustix::thread::{CpuSet, sched_getaffinity};

use super::{Frame, Link, Place, Ranks, Route, Transfer};
use crate::Result;
use crate::error::require;

/// MPI counts in 32 bits, so longer messages go in pieces.
const LONGEST_MESSAGE: usize = 1 << 30;

/// A communicator of our own.
struct Mpi(ManuallyDrop<SimpleCommunicator>);

// SAFETY: MPI's handles belong to the process. We call it from one thread at a time, and from no
// other than the caller's unless it allows that.
unsafe impl Send for Mpi {}
// SAFETY: as above.
unsafe impl Sync for Mpi {}

impl Ranks {
    /// Those of a communicator of the `mpi` crate, version 0.8. It is duplicated, so dgmg's messages
    /// never meet yours.
    ///
    /// # Errors
    ///
    /// If MPI is not running, or this is an intercommunicator.
    pub fn new(communicator: &impl Communicator) -> Result<Self> {
        require_running()?;
        // SAFETY: it is alive.
        unsafe { adopt(communicator.as_raw()) }
    }
}

/// # Safety
///
/// As for [`Ranks::from_fortran`].
pub unsafe fn from_fortran(handle: i32) -> Result<Ranks> {
    require_running()?;
    // SAFETY: by the caller's promise.
    unsafe { adopt(ffi::RSMPI_Comm_f2c(handle)) }
}

fn require_running() -> Result<()> {
    require!(
        is_initialized() && !is_finalized(),
        "MPI is not running: call MPI_Init first, in the MPI library that dgmg was built with"
    );
    Ok(())
}

/// # Safety
///
/// The communicator must be alive, or null.
unsafe fn adopt(given: ffi::MPI_Comm) -> Result<Ranks> {
    // SAFETY: by the caller's promise. A duplicate of an intracommunicator is ours to free.
    let own = unsafe {
        let (mut own, mut is_inter) = (ffi::RSMPI_COMM_NULL, 0);
        require!(given != own, "the communicator is MPI_COMM_NULL");
        ffi::MPI_Comm_test_inter(given, &mut is_inter);
        require!(is_inter == 0, "the communicator is an intercommunicator");
        ffi::MPI_Comm_dup(given, &mut own);
        SimpleCommunicator::from_raw(own)
    };
    if own.size() == 1 {
        return Ok(Ranks::default());
    }
    let node = own.split_shared(own.rank());
    let (rank, size, on_node) = (own.rank() as usize, own.size() as usize, node.rank() as usize);
    let is_funnelled = threading_support() < Threading::Serialized;
    let place = Place { rank, size, on_node, cores: cores(&node), is_funnelled };
    Ok(Ranks::over(Box::new(Mpi(ManuallyDrop::new(own))), place))
}

/// Each core that this process may run on counts for its share among all that may.
fn cores(node: &SimpleCommunicator) -> usize {
    let allowed = sched_getaffinity(None).unwrap_or_default();
    let own: Vec<u32> = (0..CpuSet::MAX_CPU).map(|core| allowed.is_set(core).into()).collect();
    let mut users = vec![0u32; own.len()];
    node.all_reduce_into(&own[..], &mut users[..], SystemOperation::sum());
    let shares =
        own.iter().zip(users).map(|(&own, users)| f64::from(own) / f64::from(users.max(1)));
    let quota = std::thread::available_parallelism().map_or(1, usize::from);
    ((shares.sum::<f64>() + 1e-6) as usize).clamp(1, quota)
}

impl Link for Mpi {
    fn duplicate(&self) -> Box<dyn Link> {
        Box::new(Self(ManuallyDrop::new(self.0.duplicate())))
    }

    fn sum(&self, own: &Frame) -> Frame {
        let mut sums = Frame::default();
        self.0.all_reduce_into(&own[..], &mut sums[..], SystemOperation::sum());
        sums
    }

    fn all_to_all(&self, outgoing: &[u64]) -> Vec<u64> {
        let mut incoming = vec![0; outgoing.len()];
        self.0.all_to_all_into(outgoing, &mut incoming[..]);
        incoming
    }

    fn transfer(&self, transfer: Transfer, meanwhile: &mut dyn FnMut()) {
        let Transfer { outgoing, incoming, item_size, .. } = transfer;
        // The process, the first byte and the number of bytes of each message.
        let messages = |&Route { rank, ref range }| {
            let (process, end) = (self.0.process_at_rank(rank as c_int), range.end * item_size);
            let starts = (range.start * item_size..end).step_by(LONGEST_MESSAGE);
            starts.map(move |start| (process, start, LONGEST_MESSAGE.min(end - start) as c_int))
        };
        let byte = u8::equivalent_datatype();
        let receives = incoming.1.iter().flat_map(messages).map(|(process, start, count)| {
            // SAFETY: a `Transfer` has these bytes to itself, and its stretches do not overlap.
            (process, unsafe {
                DynBufferMut::from_raw(incoming.0.wrapping_add(start), count, byte)
            })
        });
        let sends = outgoing.1.iter().flat_map(messages).map(|(process, start, count)| {
            // SAFETY: as above.
            (process, unsafe { DynBuffer::from_raw(outgoing.0.wrapping_add(start), count, byte) })
        });
        let (mut receives, sends) = (Vec::from_iter(receives), Vec::from_iter(sends));
        mpi::request::scope(|scope| {
            let receiving: Vec<_> = receives
                .iter_mut()
                .map(|own| own.0.immediate_receive_into(scope, &mut own.1))
                .collect();
            let sending: Vec<_> =
                sends.iter().map(|own| own.0.immediate_send(scope, &own.1)).collect();
            meanwhile();
            receiving.into_iter().for_each(|own| own.wait_without_status());
            sending.into_iter().for_each(|own| own.wait_without_status());
        });
    }

    /// Open MPI has this extension.
    fn takes_device_memory(&self) -> Option<bool> {
        let loaded = libloading::os::unix::Library::this();
        // SAFETY: that is the function's signature, and it has no preconditions.
        let query = unsafe { loaded.get::<extern "C" fn() -> c_int>("MPIX_Query_cuda_support") };
        query.ok().map(|query| query() != 0)
    }
}

impl Drop for Mpi {
    /// A solver may outlive `MPI_Finalize`, as under a garbage collector.
    fn drop(&mut self) {
        if !is_finalized() {
            // SAFETY: it is not used again.
            unsafe { ManuallyDrop::drop(&mut self.0) }
        }
    }
}

/// MPI, for as long as the command runs.
#[cfg(feature = "cli")]
pub struct Session(mpi::environment::Universe);

#[cfg(feature = "cli")]
impl Session {
    pub fn start() -> Result<(Self, Ranks)> {
        let started = mpi::initialize_with_threading(Threading::Serialized);
        let own = Self(started.ok_or(crate::Error::Resource("MPI cannot be started".into()))?.0);
        Ranks::new(&own.0.world()).map(|ranks| (own, ranks))
    }
}
