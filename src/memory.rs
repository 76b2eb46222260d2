//! The host's memory: how much is left, for refusing work that cannot fit before it starts.

use std::fs::read_to_string;

use bytesize::ByteSize;

use crate::{Error, Result};

/// Requests of up to this many bytes are not worth the time to read the system's limits.
const UNCHECKED_BYTES: u64 = 32 << 20;

/// Fails if `what` would take more bytes than this process can still get.
pub fn require(bytes: u64, what: impl FnOnce() -> String) -> Result<()> {
    match (bytes > UNCHECKED_BYTES).then(available).flatten() {
        Some((left, bound)) if left < bytes => Err(Error::Resource(format!(
            "{} needs about {} more of the host's memory, but {bound} leaves {}",
            what(),
            ByteSize(bytes),
            ByteSize(left)
        ))),
        _ => Ok(()),
    }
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
