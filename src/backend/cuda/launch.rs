//! The table of kernels, and how they are launched.

use std::collections::BTreeMap;
use std::ffi::c_void;
use std::ops::Range;
use std::ptr;
use std::sync::{Arc, Mutex};

use cudarc::driver::sys::{self, CUfunction};

use super::api;
use super::driver::Context;
use super::memory::{Address, Buffer};
use super::module::Module;
use crate::Result;
use crate::matrix::Jagged;
use crate::parallel::lock;
use crate::real::Real;

/// The threads of a block, in every kernel (`THREADS` in team.cuh).
pub const THREADS: usize = 256;

/// About this many warps keep a large GPU busy. With fewer block rows, long ones get more threads.
pub const BUSY_WARPS: usize = 4096;
/// A block row of this many entries has work for all threads of a block.
const LONG_ROW: usize = 2048;
/// A single block row of this many entries would keep a warp for longer than the rest keep the device.
const LONGEST_FOR_WARP: usize = 1 << 17;
/// A team is large enough if each of its lanes has at most this many entries of a block row.
const ENTRIES_FOR_LANE: usize = 64;
/// Shared memory holds three vectors of at most this height for each of a block's eight warps.
const MAX_WARP_HEIGHT: usize = 256;
/// The most blocks of a vector kernel: enough to fill any GPU, and few to add up.
pub const MAX_BLOCKS: usize = 1024;

/// The threads that share one block row.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Team {
    Four,
    Sixteen,
    Warp,
    Block,
}

impl Team {
    pub const ALL: [Self; 4] = [Self::Four, Self::Sixteen, Self::Warp, Self::Block];

    /// The team for `count` block rows, none higher than `max_height`. They hold `entries` in all, and
    /// `longest` at most.
    pub fn choose(count: usize, (entries, longest): (usize, usize), max_height: usize) -> Self {
        if count < BUSY_WARPS && entries >= LONG_ROW * count
            || max_height > MAX_WARP_HEIGHT
            || longest > LONGEST_FOR_WARP && longest > entries / BUSY_WARPS
        {
            return Self::Block;
        }
        let suffices = |team: &Self| {
            max_height <= team.size() && entries <= ENTRIES_FOR_LANE * team.size() * count
        };
        [Self::Four, Self::Sixteen].into_iter().find(suffices).unwrap_or(Self::Warp)
    }

    pub fn size(self) -> usize {
        [4, 16, 32, THREADS][self as usize]
    }

    /// One team for each of `count` items, each with this much shared memory.
    pub fn shape(self, count: usize, shared_bytes: usize) -> Shape {
        let teams = THREADS / self.size();
        Shape { grid: [count.div_ceil(teams), 1], shared_bytes: teams * shared_bytes }
    }
}

/// The grid of a launch, and the dynamic shared memory of each block.
pub struct Shape {
    pub grid: [usize; 2],
    pub shared_bytes: usize,
}

impl Shape {
    pub fn blocks(count: usize) -> Self {
        Self { grid: [count, 1], shared_bytes: 0 }
    }

    /// The grid of a vector kernel: four entries a thread, unless that exceeds [`MAX_BLOCKS`].
    pub fn vector(length: usize) -> Self {
        Self::blocks(length.div_ceil(4 * THREADS).min(MAX_BLOCKS))
    }
}

/// `Rows` of team.cuh.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Rows {
    list: Address,
    first: u32,
    pub count: u32,
}

impl Rows {
    pub fn all(count: usize) -> Self {
        Self { list: 0, first: 0, count: count as u32 }
    }

    /// The rows at these positions of a list on the device.
    pub fn within(list: &Buffer<u32>, range: Range<usize>) -> Self {
        Self { list: list.address_at(range.start), first: 0, count: range.len() as u32 }
    }

    /// One of some `lists`, whose items are `uploaded`. Adjacent rows spare the kernel from reading it.
    pub fn listed(uploaded: &Buffer<u32>, lists: &Jagged<u32>, number: usize) -> Self {
        match &lists[number] {
            rows @ [first, ..] if rows.is_sorted_by(|a, b| a + 1 == *b) => {
                Self { first: *first, ..Self::all(rows.len()) }
            }
            _ => Self::within(uploaded, lists.range(number)),
        }
    }
}

/// The parameters of a kernel, laid out as the device expects them.
#[repr(C)]
pub struct Arguments<A, B, C = (), D = ()>(pub A, pub B, pub C, pub D);

/// The kernels of one precision. Arrays are indexed by [`Team`].
pub struct Kernels {
    pub block_product: [CUfunction; 4],
    pub block_jacobi: [CUfunction; 4],
    pub csr_jacobi: [CUfunction; 4],
    pub invert: [CUfunction; 4],
    pub solve_patch: [CUfunction; 4],
    /// For a warp and for a thread block.
    pub block_substitute: [CUfunction; 2],
    pub batch_sweep: CUfunction,
    pub point_substitute: CUfunction,
    pub withhold: CUfunction,
    pub point_jacobi: CUfunction,
    pub csr_product: CUfunction,
    pub transposed_product: CUfunction,
    pub combine: CUfunction,
    pub dots: CUfunction,
    pub cg_step: CUfunction,
    pub gather_to: CUfunction,
    pub pack: CUfunction,
    pub add_at: CUfunction,
}

impl Kernels {
    fn new(module: &Module, precision: &str) -> Result<Self> {
        let one = |name: &str| module.function(&format!("{name}_{precision}"));
        let teams = |name| -> Result<_> {
            let [a, b, c, d] = Team::ALL.map(|team| one(&format!("{name}_{}", team.size())));
            Ok([a?, b?, c?, d?])
        };
        Ok(Self {
            block_product: teams("block_product")?,
            block_jacobi: teams("block_jacobi")?,
            csr_jacobi: teams("csr_jacobi")?,
            invert: teams("invert")?,
            solve_patch: teams("solve_patch")?,
            block_substitute: [one("block_substitute_32")?, one("block_substitute_256")?],
            batch_sweep: one("batch_sweep")?,
            point_substitute: one("point_substitute")?,
            withhold: one("withhold")?,
            point_jacobi: one("point_jacobi")?,
            csr_product: one("csr_product")?,
            transposed_product: one("transposed_product")?,
            combine: one("combine")?,
            dots: one("dots")?,
            cg_step: one("cg_step")?,
            gather_to: one("gather_to")?,
            pack: one("pack")?,
            add_at: one("add_at")?,
        })
    }
}

/// Launches kernels on the context's stream.
pub struct Launcher {
    context: Arc<Context>,
    single: Kernels,
    double: Kernels,
    pub gather_from_f32: CUfunction,
    pub sum_partials: CUfunction,
    pub largest: CUfunction,
    /// The kernels of setup that have been looked up so far.
    named: Mutex<BTreeMap<&'static str, CUfunction>>,
    pub module: Arc<Module>,
}

// SAFETY: the driver's handles may be used from any thread.
unsafe impl Send for Launcher {}
// SAFETY: several threads may also use them at once.
unsafe impl Sync for Launcher {}

impl Launcher {
    pub fn new(context: &Arc<Context>, module: Arc<Module>) -> Result<Self> {
        Ok(Self {
            context: context.clone(),
            single: Kernels::new(&module, "f32")?,
            double: Kernels::new(&module, "f64")?,
            gather_from_f32: module.function("gather_from_f32")?,
            sum_partials: module.function("sum_partials")?,
            largest: module.function("largest")?,
            named: Mutex::default(),
            module,
        })
    }

    pub fn kernels<T: Real>(&self) -> &Kernels {
        if size_of::<T>() == size_of::<f32>() { &self.single } else { &self.double }
    }

    /// Launches a kernel of setup. Most solvers need few of those, so each is looked up at its first use.
    ///
    /// # Safety
    ///
    /// As for [`Launcher::launch`].
    pub unsafe fn launch_named<A, B, C, D>(
        &self,
        name: &'static str,
        shape: Shape,
        arguments: Arguments<A, B, C, D>,
    ) -> Result<()> {
        let known = lock(&self.named).get(name).copied();
        let kernel = known.map_or_else(|| self.module.function(name), Ok)?;
        lock(&self.named).insert(name, kernel);
        // SAFETY: by the caller's promise.
        unsafe { self.launch(kernel, shape, arguments) }
    }

    /// # Safety
    ///
    /// `arguments` must be laid out as the kernel's parameters, and with `shape` must keep it
    /// within live allocations.
    pub unsafe fn launch<A, B, C, D>(
        &self,
        kernel: CUfunction,
        shape: Shape,
        mut arguments: Arguments<A, B, C, D>,
    ) -> Result<()> {
        // A rank may have no rows on a level.
        if shape.grid[0] == 0 {
            return Ok(());
        }
        // One buffer with its size, and not a list of pointers, lets the driver check that size.
        let mut size = size_of_val(&arguments);
        let mut extra: [*mut c_void; 5] = [
            ptr::without_provenance_mut(sys::CU_LAUNCH_PARAM_BUFFER_POINTER_AS_INT as usize),
            (&raw mut arguments).cast(),
            ptr::without_provenance_mut(sys::CU_LAUNCH_PARAM_BUFFER_SIZE_AS_INT as usize),
            (&raw mut size).cast(),
            ptr::without_provenance_mut(sys::CU_LAUNCH_PARAM_END_AS_INT as usize),
        ];
        let ([x, y], shared) = (shape.grid.map(|count| count as u32), shape.shared_bytes as u32);
        let (threads, no_list, extra) = (THREADS as u32, ptr::null_mut(), extra.as_mut_ptr());
        let node = || api::CUDA_KERNEL_NODE_PARAMS_v2 {
            func: kernel,
            gridDimX: x,
            gridDimY: y,
            gridDimZ: 1,
            blockDimX: threads,
            blockDimY: 1,
            blockDimZ: 1,
            sharedMemBytes: shared,
            kernelParams: no_list,
            extra,
            kern: ptr::null_mut(),
            ctx: ptr::null_mut(),
        };
        // SAFETY: by the caller's promise. The driver copies the arguments before it returns.
        self.context.call("launch a kernel", || unsafe {
            if self.context.draft.is_open() {
                return self.context.draft.add(&node());
            }
            api::cuLaunchKernel(
                kernel,
                x,
                y,
                1,
                threads,
                1,
                1,
                shared,
                self.context.stream(),
                no_list,
                extra,
            )
        })
    }
}
