//! What the program asked of the device, and the JSON report of it.

use std::collections::BTreeMap;
use std::ops::AddAssign;

/// Warp-level requests to global memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Requests {
    /// One for each instruction that a warp executes and each allocation that it touches.
    pub count: u64,
    /// The distinct 32-byte sectors of each request, summed.
    pub sectors: u64,
    /// The distinct bytes of each request, summed.
    pub bytes: u64,
}

impl AddAssign for Requests {
    fn add_assign(&mut self, other: Self) {
        self.count += other.count;
        self.sectors += other.sectors;
        self.bytes += other.bytes;
    }
}

/// Requests by direction.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    /// Loads, through either path.
    pub loads: Requests,
    /// Stores and atomics.
    pub stores: Requests,
}

impl AddAssign for Traffic {
    fn add_assign(&mut self, other: Self) {
        self.loads += other.loads;
        self.stores += other.stores;
    }
}

/// All launches of the kernels of one name.
#[derive(Debug, Default)]
pub struct KernelCounters {
    /// Launches that began to run.
    pub launches: u64,
    /// Instructions, each counted once for all the lanes that execute it together.
    pub warp_instructions: u64,
    /// Traffic by the address and size of the allocation. Addresses are never reused.
    pub allocations: BTreeMap<(u64, usize), Traffic>,
}

impl AddAssign for KernelCounters {
    fn add_assign(&mut self, other: Self) {
        self.launches += other.launches;
        self.warp_instructions += other.warp_instructions;
        for (place, traffic) in other.allocations {
            *self.allocations.entry(place).or_default() += traffic;
        }
    }
}

/// Copies in one direction.
#[derive(Debug, Default)]
pub struct Transfers {
    /// Calls.
    pub copies: u64,
    /// Their total size.
    pub bytes: u64,
}

impl Transfers {
    pub(crate) fn add(&mut self, bytes: usize) {
        self.copies += 1;
        self.bytes += bytes as u64;
    }
}

/// The totals of a process.
#[derive(Debug, Default)]
pub struct Counters {
    /// Calls that synchronise a stream or a context.
    pub synchronisations: u64,
    /// Graphs that were instantiated.
    pub graphs: u64,
    /// Their launches.
    pub graph_launches: u64,
    /// The kernels that those ran.
    pub graph_nodes: u64,
    /// Copies that make the host wait for the device as a synchronisation would.
    pub blocking_copies: u64,
    /// Successful device allocations.
    pub allocations: u64,
    /// Successful calls to free them.
    pub frees: u64,
    /// Device memory in use.
    pub live_bytes: u64,
    /// The most that has been in use.
    pub peak_bytes: u64,
    /// Device memory that was still allocated when its context was destroyed.
    pub leaked_bytes: u64,
    /// Uploads.
    pub host_to_device: Transfers,
    /// Downloads.
    pub device_to_host: Transfers,
    /// Copies within a device.
    pub device_to_device: Transfers,
    /// Errors for which the program is to blame.
    pub faults: u64,
    /// The kernels of the module that was loaded last.
    pub loaded_kernels: u64,
    /// Kernels by the handle of their stream.
    pub launches_by_stream: BTreeMap<usize, u64>,
    /// By kernel name.
    pub kernels: BTreeMap<String, KernelCounters>,
}

fn members(fields: &[(&str, u64)]) -> String {
    join(fields.iter().map(|(key, value)| format!("\"{key}\": {value}")), ", ")
}

fn join(items: impl Iterator<Item = String>, separator: &str) -> String {
    items.collect::<Vec<_>>().join(separator)
}

impl Traffic {
    fn members(&self) -> String {
        members(&[
            ("load_requests", self.loads.count),
            ("load_sectors", self.loads.sectors),
            ("load_bytes", self.loads.bytes),
            ("store_requests", self.stores.count),
            ("store_sectors", self.stores.sectors),
            ("store_bytes", self.stores.bytes),
        ])
    }
}

impl KernelCounters {
    fn json(&self) -> String {
        let mut total = Traffic::default();
        self.allocations.values().for_each(|&traffic| total += traffic);
        let allocations = self.allocations.iter().map(|(&(address, size), traffic)| {
            let place = members(&[("address", address), ("size", size as u64)]);
            format!("\n    {{{place}, {}}}", traffic.members())
        });
        format!(
            "{{{}, {}, \"allocations\": [{}]}}",
            members(&[("launches", self.launches), ("warp_instructions", self.warp_instructions)]),
            total.members(),
            join(allocations, ",")
        )
    }
}

impl Counters {
    pub(crate) fn totals(&self) -> Vec<(&'static str, u64)> {
        let sum = |field: fn(&KernelCounters) -> u64| self.kernels.values().map(field).sum();
        vec![
            ("launches", sum(|kernel| kernel.launches)),
            ("warp_instructions", sum(|kernel| kernel.warp_instructions)),
            ("synchronisations", self.synchronisations),
            ("graphs", self.graphs),
            ("graph_launches", self.graph_launches),
            ("graph_nodes", self.graph_nodes),
            ("blocking_copies", self.blocking_copies),
            ("allocations", self.allocations),
            ("frees", self.frees),
            ("live_bytes", self.live_bytes),
            ("peak_bytes", self.peak_bytes),
            ("leaked_bytes", self.leaked_bytes),
            ("host_to_device_copies", self.host_to_device.copies),
            ("host_to_device_bytes", self.host_to_device.bytes),
            ("device_to_host_copies", self.device_to_host.copies),
            ("device_to_host_bytes", self.device_to_host.bytes),
            ("device_to_device_copies", self.device_to_device.copies),
            ("device_to_device_bytes", self.device_to_device.bytes),
            ("faults", self.faults),
            ("loaded_kernels", self.loaded_kernels),
        ]
    }

    pub(crate) fn json(&self) -> String {
        let totals = members(&self.totals());
        // A PTX identifier has no character that JSON would escape.
        let kernels =
            self.kernels.iter().map(|(name, it)| format!("\n  \"{name}\": {}", it.json()));
        format!("{{{totals}, \"kernels\": {{{}}}}}\n", join(kernels, ","))
    }
}
