//! What the machine has to solve on.

use std::fmt;

use bytesize::ByteSize;
use serde::Serialize;

use crate::backend::cpu::Cpu;
use crate::backend::cuda::{Driver, Nvrtc, OLDEST_CUDA, embedded_targets};

/// The processors that were found, and the means to run kernels on them.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Devices {
    /// The CPU backend's threads and instruction set, in words.
    pub cpu: String,
    /// The newest CUDA version that the driver supports, such as `12.4`.
    pub driver: Option<String>,
    /// The GPUs.
    pub gpus: Vec<Gpu>,
    /// Why there is no driver or no list of GPUs.
    pub cuda_error: Option<String>,
    /// The versions of NVRTC that were found.
    pub nvrtc: Vec<String>,
    /// The targets for which the binary holds compiled kernels, such as `sm_80`.
    pub embedded_kernels: Vec<String>,
}

/// An NVIDIA GPU.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Gpu {
    /// Its number, for [`Config::device`](crate::Config::device).
    pub index: usize,
    /// Its model.
    pub name: String,
    /// Its compute capability, major and minor.
    pub compute_capability: (u32, u32),
    /// Its memory.
    pub memory_bytes: u64,
}

/// Looks for processors. This creates no CUDA context and compiles nothing.
pub fn devices() -> Devices {
    let dotted = |(major, minor)| format!("{major}.{minor}");
    let driver = Driver::load();
    let version = driver.as_ref().ok().map(|driver| driver.version);
    let gpus = driver.and_then(|driver| driver.gpus());
    let newest = version.map_or(OLDEST_CUDA, |(major, _)| major) + 1;
    Devices {
        cpu: Cpu::detect().describe(),
        driver: version.map(dotted),
        cuda_error: gpus.as_ref().err().map(ToString::to_string),
        gpus: gpus.unwrap_or_default(),
        nvrtc: Nvrtc::find(OLDEST_CUDA..=newest).map(|nvrtc| dotted(nvrtc.version)).collect(),
        embedded_kernels: embedded_targets().map(|target| target.to_string()).collect(),
    }
}

impl fmt::Display for Gpu {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (major, minor) = self.compute_capability;
        write!(f, "{}, sm_{major}{minor}, {}", self.name, ByteSize(self.memory_bytes))
    }
}

impl fmt::Display for Devices {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let list =
            |items: &[String]| if items.is_empty() { "none".into() } else { items.join(", ") };
        writeln!(f, "cpu       {}", self.cpu)?;
        for gpu in &self.gpus {
            writeln!(f, "gpu {:<5} {gpu}", gpu.index)?;
        }
        if let Some(cause) = &self.cuda_error {
            writeln!(f, "gpu       none: {cause}")?;
        }
        if let Some(version) = &self.driver {
            writeln!(f, "driver    CUDA {version}")?;
        }
        writeln!(f, "nvrtc     {}", list(&self.nvrtc))?;
        write!(f, "embedded  {}", list(&self.embedded_kernels))
    }
}
