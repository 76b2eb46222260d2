//! The simulated machine, as the environment describes it.

use crate::error::{Result, ensure, error};
use crate::machine::{MAX_BLOCK, MAX_GRID, MAX_SHARED, MAX_THREADS};
use crate::memory::MAX_DEVICES;
use std::str::FromStr;

/// What all simulated devices have in common.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// Bytes of memory on each device.
    pub memory: usize,
    /// Compute capability, as 10 * major + minor.
    pub arch: u32,
    /// Driver version, as 1000 * major + 10 * minor.
    pub driver: u32,
    /// The number of devices.
    pub devices: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self { memory: 8 << 30, arch: 80, driver: 12090, devices: 1 }
    }
}

fn variable<T: FromStr>(name: &str, default: T) -> Result<T> {
    let Some(value) = std::env::var_os(name) else { return Ok(default) };
    let number = value.to_str().and_then(|text| text.parse().ok());
    number.ok_or_else(|| error!(InvalidValue, "{name} must be a whole number, not {value:?}"))
}

impl Settings {
    pub(crate) fn from_environment() -> Result<Self> {
        let default = Self::default();
        let devices = variable("CUDA_SIM_DEVICES", default.devices)?;
        ensure!(devices <= MAX_DEVICES, InvalidValue, "CUDA_SIM_DEVICES exceeds {MAX_DEVICES}");
        Ok(Self {
            memory: variable("CUDA_SIM_MEMORY", default.memory)?,
            arch: variable("CUDA_SIM_ARCH", default.arch)?,
            driver: variable("CUDA_SIM_DRIVER", default.driver)?,
            devices,
        })
    }

    /// The shared memory that a block can have once its kernel has opted in.
    pub(crate) fn opt_in_shared(&self) -> usize {
        1024 * match self.arch {
            ..70 => 48,
            70 | 72 => 96,
            75 => 64,
            80 | 87 => 163,
            90..120 => 227,
            _ => 99,
        }
    }

    /// The value of a `CUdevice_attribute`. Those that describe performance are an A100's.
    pub(crate) fn attribute(&self, attribute: u32) -> Result<i32> {
        Ok(match attribute {
            1 => MAX_THREADS as i32,
            2..=4 => MAX_BLOCK[attribute as usize - 2] as i32,
            5..=7 => MAX_GRID[attribute as usize - 5] as i32,
            8 => MAX_SHARED as i32,
            9 => 65536,                       // constant memory
            10 => 32,                         // warp size
            12 | 82 => 65536,                 // registers a block, and a multiprocessor
            13 => 1_410_000,                  // clock in kHz
            16 => 108,                        // multiprocessors
            17 | 18 | 20 | 32..=34 | 50 => 0, // watchdog, integrated, mode, ECC, PCI address
            19 | 83 | 95 | 115 => 0,          // mapped, managed, cooperative launch, pools
            36 => 1_215_000,                  // memory clock in kHz
            37 => 5120,                       // memory bus width
            38 => 40 << 20,                   // L2 size
            39 => 2048,                       // threads a multiprocessor
            41 => 1,                          // unified addressing
            75 => (self.arch / 10) as i32,
            76 => (self.arch % 10) as i32,
            81 => self.opt_in_shared() as i32 + 1024, // shared memory a multiprocessor
            97 => self.opt_in_shared() as i32,
            106 => 32, // blocks a multiprocessor
            _ => return Err(error!(InvalidValue, "device attribute {attribute} is not modelled")),
        })
    }
}
