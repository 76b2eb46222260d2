//! Ranks as the processes of an MPI communicator.
//!
//! MPI's own errors end the job, whatever handler the caller's communicator has. The rank that meets
//! one could not tell the others, and the `mpi` crate drops the codes.

use std::ffi::c_int;
use std::mem::ManuallyDrop;

use mpi::collective::SystemOperation;
use mpi::datatype::{DynBuffer, DynBufferMut};
use mpi::environment::{Threading, is_finalized, is_initialized, threading_support};
use mpi::ffi;
use mpi::request::Request;
use mpi::topology::SimpleCommunicator;
use mpi::traits::*;
use rustix::thread::{CpuSet, sched_getaffinity};

use super::{Frame, Link, Place, Ranks, Route, Transfer};
use crate::Result;
use crate::error::require;

/// MPI counts in 32 bits, so longer messages go in pieces.
const LONGEST_MESSAGE: usize = 1 << 30;

/// The tag of the messages of [`Link::announce`]. All others have the tag zero.
const ANNOUNCEMENT: c_int = 1;

/// Shares of cores that add up to a whole number must not round down to the one below.
const ROUNDING_SLACK: f64 = 1e-6;

/// A communicator of our own.
struct Mpi(ManuallyDrop<SimpleCommunicator>);

// SAFETY: MPI's handles belong to the process. We call it from one thread at a time, and from no
// other than the caller's unless it allows that.
unsafe impl Send for Mpi {}
// SAFETY: as above.
unsafe impl Sync for Mpi {}

impl Ranks {
    /// The ranks of a communicator of the `mpi` crate, version 0.8. The communicator is duplicated,
    /// so dgmg's messages never meet yours.
    ///
    /// # Errors
    ///
    /// If MPI is not running, or this is an intercommunicator.
    pub fn new(communicator: &impl Communicator) -> Result<Self> {
        require_running()?;
        // SAFETY: the communicator is alive while it is borrowed.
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
    let copy = unsafe {
        let (mut copy, mut is_inter) = (ffi::RSMPI_COMM_NULL, 0);
        require!(given != copy, "the communicator is MPI_COMM_NULL");
        succeeded("MPI_Comm_test_inter", ffi::MPI_Comm_test_inter(given, &mut is_inter))?;
        require!(is_inter == 0, "the communicator is an intercommunicator");
        succeeded("MPI_Comm_dup", ffi::MPI_Comm_dup(given, &mut copy))?;
        let fatal = ffi::MPI_Comm_set_errhandler(copy, ffi::RSMPI_ERRORS_ARE_FATAL);
        succeeded("MPI_Comm_set_errhandler", fatal)?;
        SimpleCommunicator::from_raw(copy)
    };
    if copy.size() == 1 {
        return Ok(Ranks::default());
    }
    let node = copy.split_shared(copy.rank());
    let (rank, size) = (copy.rank() as usize, copy.size() as usize);
    let on_node = super::number_on_node().unwrap_or(node.rank() as usize);
    let is_funnelled = threading_support() < Threading::Serialized;
    let place = Place { rank, size, on_node, cores: cores(&node), is_funnelled };
    Ok(Ranks::over(Box::new(Mpi(ManuallyDrop::new(copy))), place))
}

fn succeeded(call: &str, code: c_int) -> Result<()> {
    match code {
        0 => Ok(()),
        _ => Err(crate::Error::Resource(format!("{call} has failed with the code {code}"))),
    }
}

/// This process's share of the node's cores. Each core is divided among all that may run on it.
fn cores(node: &SimpleCommunicator) -> usize {
    let allowed = sched_getaffinity(None).unwrap_or_default();
    let own: Vec<u32> = (0..CpuSet::MAX_CPU).map(|core| allowed.is_set(core).into()).collect();
    let mut users = vec![0u32; own.len()];
    node.all_reduce_into(&own[..], &mut users[..], SystemOperation::sum());
    let shares =
        own.iter().zip(users).map(|(&mine, users)| f64::from(mine) / f64::from(users.max(1)));
    let quota = std::thread::available_parallelism().map_or(1, usize::from);
    ((shares.sum::<f64>() + ROUNDING_SLACK) as usize).clamp(1, quota)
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

    fn most(&self, own: i64) -> i64 {
        let mut most = 0;
        self.0.all_reduce_into(&own, &mut most, SystemOperation::max());
        most
    }

    fn before(&self, own: i64, is_most: bool) -> i64 {
        let (mut result, operation) =
            (0, if is_most { SystemOperation::max() } else { SystemOperation::sum() });
        self.0.exclusive_scan_into(&own, &mut result, operation);
        // MPI leaves the result of the first rank undefined.
        if self.0.rank() == 0 { 0 } else { result }
    }

    fn broadcast(&self, from: usize, bytes: &mut [u8]) {
        let root = self.0.process_at_rank(from as c_int);
        bytes.chunks_mut(LONGEST_MESSAGE).for_each(|piece| root.broadcast_into(piece));
    }

    fn each(&self, own: u64) -> Vec<u64> {
        let mut all = vec![0; self.0.size() as usize];
        self.0.all_gather_into(&own, &mut all[..]);
        all
    }

    /// This is the nonblocking consensus of Hoefler, Siebert and Lumsdaine (2010). A synchronous send
    /// ends only once it has been received. So when every rank has ended its sends and entered a barrier,
    /// nothing is under way. The cost is that of the messages and one barrier.
    fn announce(&self, outgoing: &[(usize, u64)]) -> Vec<(usize, u64)> {
        let (mut incoming, mut barrier) = (Vec::new(), None::<Request<()>>);
        mpi::request::scope(|scope| {
            let mut sends = Vec::from_iter(outgoing.iter().map(|(rank, number)| {
                let receiver = self.0.process_at_rank(*rank as c_int);
                receiver.immediate_synchronous_send_with_tag(scope, number, ANNOUNCEMENT)
            }));
            loop {
                if let Some((probed, _)) =
                    self.0.any_process().immediate_matched_probe_with_tag(ANNOUNCEMENT)
                {
                    let (number, status) = probed.matched_receive::<u64>();
                    incoming.push((status.source_rank() as usize, number));
                } else if let Some(send) = sends.pop() {
                    sends.extend(send.test().err());
                } else {
                    match barrier.take().unwrap_or_else(|| self.0.immediate_barrier()).test() {
                        Ok(_) => break,
                        Err(waiting) => barrier = Some(waiting),
                    }
                }
            }
        });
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
            let receiving =
                receives.iter_mut().map(|(from, bytes)| from.immediate_receive_into(scope, bytes));
            let receiving = Vec::from_iter(receiving);
            let sending =
                Vec::from_iter(sends.iter().map(|(to, bytes)| to.immediate_send(scope, bytes)));
            meanwhile();
            receiving.into_iter().for_each(|request| request.wait_without_status());
            sending.into_iter().for_each(|request| request.wait_without_status());
        });
    }

    /// Asks an extension that Open MPI has, and other libraries may lack.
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
        let session =
            Self(started.ok_or(crate::Error::Resource("MPI cannot be started".into()))?.0);
        Ranks::new(&session.0.world()).map(|ranks| (session, ranks))
    }
}
