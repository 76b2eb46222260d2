//! The primary context of one device, behind a safe interface.

use crate::counters::{Counters, KernelCounters};
use crate::decode::decode;
use crate::error::{Error, Result, ensure, error};
use crate::graphs::Graphs;
use crate::image;
use crate::machine::kernel::Kernel;
use crate::machine::{MAX_SHARED, Machine, Shape};
use crate::memory::Heap;
use crate::ordering::Ordering;
use crate::ptx::{Module, Space};
use crate::settings::Settings;
use crate::streams::Streams;
use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// A stream, module or function. Handles are never reused, so a stale one is always caught.
pub type Handle = usize;

pub(crate) fn new_handle() -> Handle {
    static NEXT: AtomicUsize = AtomicUsize::new(0x1000);
    NEXT.fetch_add(1, Relaxed)
}

struct LoadedModule {
    ptx: Module,
    globals: HashMap<String, u64>,
    functions: HashMap<String, Handle>,
}

struct Function {
    kernel: Kernel,
    max_dynamic_shared: usize,
}

/// A device's memory, modules and streams.
pub struct Context {
    pub(crate) settings: Settings,
    heap: Heap,
    machine: Machine,
    pub(crate) streams: Streams,
    pub(crate) graphs: Graphs,
    pub(crate) ordering: Ordering,
    /// The sizes of the program's own allocations, which excludes module variables.
    allocations: HashMap<u64, usize>,
    used: usize,
    modules: HashMap<Handle, LoadedModule>,
    functions: HashMap<Handle, Function>,
    /// The kernel fault that has made the context unusable.
    pub(crate) fault: Option<Error>,
}

impl Context {
    /// The context of the device with the given ordinal.
    pub fn new(settings: Settings, device: usize) -> Self {
        Self::with_heap(settings, Heap::new(device))
    }

    fn with_heap(settings: Settings, heap: Heap) -> Self {
        Self {
            settings,
            heap,
            machine: Machine::default(),
            streams: Streams::default(),
            graphs: Graphs::default(),
            ordering: Ordering::default(),
            allocations: HashMap::new(),
            used: 0,
            modules: HashMap::new(),
            functions: HashMap::new(),
            fault: None,
        }
    }

    /// Destroys all that the context holds. Old addresses stay invalid.
    pub(crate) fn reset(&mut self, counters: &mut Counters) {
        counters.live_bytes -= self.used as u64;
        counters.leaked_bytes += self.used as u64;
        self.heap.free_all();
        let heap = std::mem::replace(&mut self.heap, Heap::new(0));
        *self = Self::with_heap(self.settings, heap);
    }

    /// The fault of an earlier launch, if there has been one.
    pub fn status(&self) -> Result {
        self.fault.clone().map_or(Ok(()), Err)
    }

    /// Bytes that can still be allocated.
    pub fn available(&self) -> usize {
        self.settings.memory - self.used
    }

    /// Allocates uninitialised device memory.
    pub fn allocate(&mut self, size: usize, counters: &mut Counters) -> Result<u64> {
        self.graphs.forbid(None)?;
        ensure!(size > 0, InvalidValue, "an allocation of no bytes");
        let available = self.available();
        ensure!(size <= available, OutOfMemory, "{size} bytes requested, {available} available");
        let address = self.heap.allocate(size)?;
        self.allocations.insert(address, size);
        self.used += size;
        counters.allocations += 1;
        counters.live_bytes += size as u64;
        counters.peak_bytes = counters.peak_bytes.max(counters.live_bytes);
        Ok(address)
    }

    /// Frees what [`Self::allocate`] returned.
    pub fn free(&mut self, address: u64, counters: &mut Counters) -> Result {
        self.graphs.forbid(None)?;
        let size = self.allocations.remove(&address);
        let size =
            size.ok_or_else(|| error!(InvalidValue, "{address:#x} is not a live allocation"))?;
        self.heap.free(address);
        self.ordering.free(address);
        self.used -= size;
        counters.frees += 1;
        counters.live_bytes -= size as u64;
        Ok(())
    }

    /// The start and the size of the program's allocation that holds an address.
    pub(crate) fn allocation(&mut self, address: u64) -> Option<(u64, usize)> {
        let start = self.heap.nearest(address).ok()?.1;
        let size = *self.allocations.get(&start)?;
        (address.wrapping_sub(start) < size as u64).then_some((start, size))
    }

    /// Notes that a copy on a stream reads or writes the allocation of an address.
    pub(crate) fn touch(&mut self, stream: Handle, address: u64, writes: bool) -> Result {
        let start = self.allocation(address).map(|range| (range.0, writes));
        self.ordering.submit(stream, start)
    }

    /// The host waits for a stream, or for all.
    pub(crate) fn wait(&mut self, stream: Option<Handle>) -> Result {
        self.ordering.synchronise(stream);
        self.streams.complete(stream)
    }

    /// Streams, events, graphs, modules and pinned allocations.
    pub(crate) fn live_objects(&self) -> usize {
        let graphs = self.graphs.recorded.len() + self.graphs.executable.len();
        self.streams.objects() + self.ordering.events() + graphs + self.modules.len()
    }

    /// Device memory for the caller to fill. It counts as initialised from now on.
    pub fn write(&mut self, address: u64, size: usize) -> Result<&mut [u8]> {
        let (region, offset) = self.heap.range(address, size)?;
        Ok(region.initialise(offset, size))
    }

    /// Device memory, all of which must be initialised.
    pub fn read(&mut self, address: u64, size: usize) -> Result<&[u8]> {
        let (region, offset) = self.heap.range(address, size)?;
        if let Some(hole) = region.uninitialised(offset, size).next() {
            let length = region.size();
            return Err(error!(
                InvalidValue,
                "byte {hole} of an allocation of {length} bytes is uninitialised"
            ));
        }
        Ok(region.bytes(offset, size))
    }

    /// Copies within the device. Uninitialised bytes may be copied, and stay so.
    pub fn copy(&mut self, target: u64, source: u64, size: usize) -> Result {
        let (region, from) = self.heap.range(source, size)?;
        let bytes = region.bytes(from, size).to_vec();
        let holes: Vec<_> = region.uninitialised(from, size).collect();
        let (region, to) = self.heap.range(target, size)?;
        ensure!(target.abs_diff(source) >= size as u64, InvalidValue, "the ranges overlap");
        region.initialise(to, size).copy_from_slice(&bytes);
        holes.into_iter().for_each(|hole| region.deinitialise(hole - from + to));
        Ok(())
    }

    pub(crate) fn create_stream(&mut self, blocking: bool) -> Handle {
        let stream = new_handle();
        self.streams.create(stream, blocking);
        if blocking {
            self.ordering.create_blocking_stream(stream);
        }
        stream
    }

    /// Loads a cubin, or PTX without its closing NUL.
    pub fn load_module(&mut self, image: &[u8]) -> Result<Handle> {
        let ptx = image::load(image, &self.settings)?;
        let mut globals = HashMap::new();
        for variable in ptx.variables.iter().filter(|variable| variable.space == Space::Global) {
            let size = variable.size.unwrap_or(0);
            let address = self.heap.allocate(size)?;
            self.write(address, size)?[..variable.initial.len()].copy_from_slice(&variable.initial);
            globals.insert(variable.name.clone(), address);
        }
        let handle = new_handle();
        self.modules.insert(handle, LoadedModule { ptx, globals, functions: HashMap::new() });
        Ok(handle)
    }

    pub(crate) fn kernels_of(&self, module: Handle) -> usize {
        self.modules[&module].ptx.entries.len()
    }

    pub(crate) fn unload_module(&mut self, module: Handle) -> Result {
        let module =
            self.modules.remove(&module).ok_or_else(|| error!(InvalidHandle, "no such module"))?;
        module.globals.values().for_each(|&address| self.heap.free(address));
        for function in module.functions.values() {
            self.functions.remove(function);
        }
        Ok(())
    }

    /// Finds a kernel, and decodes it the first time.
    pub fn function(&mut self, module: Handle, name: &str) -> Result<Handle> {
        let module =
            self.modules.get_mut(&module).ok_or_else(|| error!(InvalidHandle, "no such module"))?;
        if let Some(&handle) = module.functions.get(name) {
            return Ok(handle);
        }
        let entry = module.ptx.entries.iter().find(|entry| entry.name == name);
        let entry = entry.ok_or_else(|| error!(NotFound, "the module has no kernel {name}"))?;
        let kernel = decode(&module.ptx, entry, &module.globals)?;
        let max_dynamic_shared = MAX_SHARED
            .checked_sub(kernel.static_shared())
            .ok_or_else(|| error!(InvalidPtx, "kernel {name} has too much static shared memory"))?;
        let handle = new_handle();
        module.functions.insert(name.to_owned(), handle);
        self.functions.insert(handle, Function { kernel, max_dynamic_shared });
        Ok(handle)
    }

    /// Opts a kernel in to more dynamic shared memory than the default.
    pub fn allow_dynamic_shared(&mut self, function: Handle, size: usize) -> Result {
        let function = self.functions.get_mut(&function).ok_or_else(no_such_function)?;
        let max = self.settings.opt_in_shared() - function.kernel.static_shared();
        ensure!(
            size <= max,
            InvalidValue,
            "{size} bytes of shared memory exceed the {max} available"
        );
        function.max_dynamic_shared = size;
        Ok(())
    }

    /// Where each parameter of a kernel lies in its argument buffer.
    pub(crate) fn parameters(&self, function: Handle) -> Result<&[Range<usize>]> {
        Ok(&self.functions.get(&function).ok_or_else(no_such_function)?.kernel.parameters)
    }

    /// Runs a kernel on the default stream. As on hardware, a fault within it is not this call's
    /// error but that of [`Self::status`] from then on.
    pub fn launch(
        &mut self,
        function: Handle,
        shape: Shape,
        arguments: &[u8],
        counters: &mut Counters,
    ) -> Result {
        self.launch_on(0, function, shape, arguments, counters)
    }

    pub(crate) fn launch_on(
        &mut self,
        stream: Handle,
        function: Handle,
        shape: Shape,
        arguments: &[u8],
        counters: &mut Counters,
    ) -> Result {
        self.status()?;
        let Function { kernel, max_dynamic_shared } =
            self.functions.get(&function).ok_or_else(no_such_function)?;
        let (name, wanted, given) = (&kernel.name, kernel.argument_size(), arguments.len());
        shape
            .check(kernel, *max_dynamic_shared)
            .map_err(|error| error.at(format_args!("kernel {name}")))?;
        ensure!(
            given == wanted,
            LaunchOutOfResources,
            "kernel {name} takes {wanted} bytes of arguments, not {given}"
        );
        let mut counted = KernelCounters::default();
        let ran = self.machine.run(kernel, shape, arguments, &mut self.heap, &mut counted);
        let uses =
            counted.allocations.iter().map(|(place, usage)| (place.0, usage.stores.count > 0));
        let ordered = self.ordering.submit(stream, uses);
        self.fault =
            ran.and(ordered.map_err(|error| error.at(format_args!("kernel {name}")))).err();
        *counters.kernels.entry(name.clone()).or_default() += counted;
        *counters.launches_by_stream.entry(stream).or_default() += 1;
        Ok(())
    }
}

fn no_such_function() -> Error {
    error!(InvalidHandle, "no such function")
}
