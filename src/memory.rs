//! The host's memory: how much is left, for refusing work that cannot fit.
//!
//! An allocation that fails aborts the process. So work that may come near the limit is
//! [guarded], and unwinds while some memory is still left.

use std::fs::read_to_string;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytesize::ByteSize;

use crate::{Error, Result};

/// Requests of up to this many bytes are not worth the time to read the system's limits.
const UNCHECKED_BYTES: u64 = 32 << 20;

/// Work is safe with this many bytes for each entry of its matrix, plus the second number.
const AMPLE: [u64; 2] = [400, 1 << 30];

/// With less, so many must stay free, for what is allocated between two looks at the limits.
const RESERVE: [u64; 2] = [6, 24 << 20];

/// Claims of up to so many bytes read the limits no more often than this.
const SMALL_BYTES: usize = 1 << 20;
const INTERVAL: Duration = Duration::from_millis(2);

/// The reserve of the guarded work that is under way.
static RESERVED: AtomicU64 = AtomicU64::new(0);

/// Fails if `what` would take more bytes than this process can still get.
pub fn require(bytes: u64, what: impl FnOnce() -> String) -> Result<()> {
    if bytes > UNCHECKED_BYTES { check(bytes, what) } else { Ok(()) }
}

fn check(bytes: u64, what: impl FnOnce() -> String) -> Result<()> {
    match available() {
        Some((left, bound)) if left < bytes => Err(Error::Resource(format!(
            "{} needs about {} more of the host's memory, but {bound} leaves {}",
            what(),
            ByteSize(bytes),
            ByteSize(left)
        ))),
        _ => Ok(()),
    }
}

/// Runs `work` on a matrix of so many `entries`, and ends it with an error if memory runs short.
pub fn guarded<T>(entries: usize, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let [ample, reserve] = [AMPLE, RESERVE].map(|[each, more]| each * entries as u64 + more);
    let is_tight = cfg!(panic = "unwind") && available().is_some_and(|(left, _)| left < ample);
    // Work within other guarded work adds nothing to its reserve, unless it is larger.
    let added =
        if is_tight { reserve.saturating_sub(RESERVED.fetch_max(reserve, Relaxed)) } else { 0 };
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        if is_tight {
            check(reserve, next_step)?;
        }
        work()
    }));
    RESERVED.fetch_sub(added, Relaxed);
    outcome
        .unwrap_or_else(|panic| Err(*panic.downcast().unwrap_or_else(|other| resume_unwind(other))))
}

/// Ends guarded work, if so many more `bytes` would cut into its reserve. It is cheap enough for every
/// task of a loop.
pub fn claim(bytes: usize) {
    static LAST: Mutex<Option<Instant>> = Mutex::new(None);
    let is_due = || {
        let mut last = crate::parallel::lock(&LAST);
        last.take_if(|last| last.elapsed() > INTERVAL);
        let is_due = last.is_none();
        last.get_or_insert_with(Instant::now);
        is_due
    };
    let reserve = RESERVED.load(Relaxed);
    if reserve > 0 && (bytes > SMALL_BYTES || is_due()) {
        or_unwind(check(reserve + bytes as u64, next_step));
    }
}

/// Maps the fresh pages of `room` with one call. A fault for each takes twice as long.
#[allow(unsafe_code, unused_variables)]
pub fn populate<T>(room: &mut [T]) {
    #[cfg(target_os = "linux")]
    {
        const PAGE: usize = 4096;
        let first = room.as_mut_ptr().cast::<u8>();
        let skipped = first.align_offset(PAGE);
        let length = size_of_val(room).saturating_sub(skipped) / PAGE * PAGE;
        if length >= 8 * PAGE {
            // SAFETY: the pages lie within `room`, and the advice changes none of their bytes. An older
            // kernel, or one with larger pages, refuses it, and then they are mapped as they are written.
            _ = unsafe {
                rustix::mm::madvise(
                    first.add(skipped).cast(),
                    length,
                    rustix::mm::Advice::LinuxPopulateWrite,
                )
            };
        }
    }
}

/// Ends guarded work with the error, from a place that cannot return one.
pub fn or_unwind<T>(outcome: Result<T>) -> T {
    outcome.unwrap_or_else(|error| resume_unwind(Box::new(error)))
}

fn next_step() -> String {
    "the next step".into()
}

/// The tightest of the bounds that Linux tells of, with its name.
fn available() -> Option<(u64, &'static str)> {
    let file = |path: &str| read_to_string(path).unwrap_or_default();
    let (machine, limits, status) =
        (file("/proc/meminfo"), file("/proc/self/limits"), file("/proc/self/status"));
    let kib = |text: &str, key| field(text, key).map(|size| size << 10);
    let free = kib(&machine, "MemAvailable:").zip(kib(&machine, "SwapFree:")).map(|(a, b)| a + b);
    let below = |limit, used| Some(field(&limits, limit)?.saturating_sub(kib(&status, used)?));
    let bounds = [
        (free, "the machine"),
        (below("Max address space", "VmSize:"), "ulimit -v"),
        (below("Max data size", "VmData:"), "ulimit -d"),
        (within_group(&file("/proc/self/cgroup")), "the job's control group"),
    ];
    bounds.into_iter().filter_map(|(left, name)| Some((left?, name))).min()
}

/// The bytes left under the limits of a control group of version 2 and of its ancestors. Cached
/// files do not count as used, since the kernel evicts them.
fn within_group(membership: &str) -> Option<u64> {
    let path = membership.lines().find_map(|line| line.strip_prefix("0::"))?;
    let left = |group: &std::path::Path| {
        let file = |name| read_to_string(format!("/sys/fs/cgroup{}/{name}", group.display())).ok();
        let limit = field(&file("memory.max")?, "")?;
        Some(limit.saturating_sub(field(&file("memory.stat")?, "anon ")?))
    };
    std::path::Path::new(path).ancestors().filter_map(left).min()
}

/// The number after `key` at the start of a line; none for "unlimited".
fn field(text: &str, key: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(key))?.split_whitespace().next()?.parse().ok()
}
