//! A device of its own for each test, so that one test's fault does not stop another.

use crate::nvrtc::compile;
use cuda_sim::{Code, Context, Counters, Handle, Result, Settings, Shape};
use std::fmt::Debug;

/// A module with one kernel, `k`, whose parameter is in `%data`.
pub fn ptx(body: &str) -> String {
    format!(
        ".version 8.0\n.target sm_80\n.address_size 64\n.visible .entry k(.param .u64 data) {{\n\
         .reg .pred %p<4>; .reg .b16 %h<4>; .reg .b32 %r<8>; .reg .b64 %d<4>, %data;\n\
         ld.param.u64 %data, [data];\n{body}\nret;\n}}\n"
    )
}

/// The PTX of a kernel `k(int *a, int *b)` with the given body.
pub fn cuda(body: &str) -> Vec<u8> {
    let source = format!(
        "extern \"C\" __global__ void k(int *a, int *b) {{
           const unsigned t = threadIdx.x, ALL = ~0u, TEAM = 0xffu << (t & 24);
           {body}
         }}"
    );
    compile(12, &source, &["--gpu-architecture=sm_80"]).ptx
}

pub fn shape(blocks: u32, threads: u32) -> Shape {
    Shape { grid: [blocks, 1, 1], block: [threads, 1, 1], shared: 0 }
}

pub struct Gpu {
    pub context: Context,
    pub counters: Counters,
}

impl Gpu {
    pub fn new() -> Self {
        Self::with(Settings::default())
    }

    pub fn with(settings: Settings) -> Self {
        Self { context: Context::new(settings, 0), counters: Counters::default() }
    }

    pub fn allocate(&mut self, bytes: usize) -> u64 {
        self.context.allocate(bytes, &mut self.counters).unwrap()
    }

    pub fn upload(&mut self, values: impl IntoIterator<Item = i32>) -> u64 {
        let bytes: Vec<_> = values.into_iter().flat_map(i32::to_le_bytes).collect();
        let address = self.allocate(bytes.len());
        self.context.write(address, bytes.len()).unwrap().copy_from_slice(&bytes);
        address
    }

    pub fn download(&mut self, address: u64, count: usize) -> Vec<i32> {
        let bytes = self.context.read(address, 4 * count).unwrap();
        bytes.as_chunks().0.iter().map(|&word| i32::from_le_bytes(word)).collect()
    }

    pub fn load(&mut self, image: impl AsRef<[u8]>) -> Result<Handle> {
        let module = self.context.load_module(image.as_ref())?;
        self.context.function(module, "k")
    }

    /// Launches and waits.
    pub fn launch(&mut self, kernel: Handle, shape: Shape, arguments: &[u64]) -> Result {
        let arguments: Vec<_> = arguments.iter().flat_map(|it| it.to_le_bytes()).collect();
        self.context.launch(kernel, shape, &arguments, &mut self.counters)?;
        self.context.status()
    }

    pub fn run(&mut self, image: impl AsRef<[u8]>, shape: Shape, arguments: &[u64]) -> Result {
        let kernel = self.load(image)?;
        self.launch(kernel, shape, arguments)
    }
}

#[track_caller]
pub fn assert_fails(outcome: Result<impl Debug>, code: Code, cause: &str) {
    let error = outcome.expect_err(cause);
    assert!(error.code == code && error.message.contains(cause), "expected `{cause}`: {error:?}");
}

/// Runs a kernel body twice. `«broken|repaired»` marks where the two versions differ.
/// `a` holds 0..256, and `b` has 256 uninitialised entries.
#[track_caller]
pub fn assert_caught(shape: Shape, body: &str, code: Code, cause: &str) {
    let (before, rest) = body.split_once('«').unwrap();
    let (versions, after) = rest.split_once('»').unwrap();
    let (broken, repaired) = versions.split_once('|').unwrap();
    let run = |version| {
        let mut gpu = Gpu::new();
        let arguments = [gpu.upload(0..256), gpu.allocate(1024)];
        gpu.run(cuda(&format!("{before}{version}{after}")), shape, &arguments)
    };
    assert_fails(run(broken), code, cause);
    run(repaired).unwrap();
}

/// Defines tests that call [`assert_caught`].
macro_rules! broken_kernels {
    ($($name:ident: $shape:expr, $code:ident, $cause:literal, $body:literal;)*) => {$(
        #[test]
        #[ignore = "needs NVRTC: run scripts/test"]
        fn $name() {
            $crate::gpu::assert_caught($shape, $body, cuda_sim::Code::$code, $cause);
        }
    )*};
}
pub(crate) use broken_kernels;
