//! A multigrid solver for the linear systems of discontinuous Galerkin methods, on NVIDIA GPUs and
//! on CPUs. Give it a matrix and the number of unknowns in each element; there is nothing to tune.
//!
//! ```
//! use dgmg::{Config, Elements, Solver};
//!
//! let matrix = dgmg::io::read_matrix("examples/data/poisson.npz")?;
//! let mut solver = Solver::new(&matrix, &Elements::uniform(8), &Config::new())?;
//! println!("{solver}");
//!
//! let b = vec![1.0; matrix.rows()];
//! let mut x = vec![0.0; matrix.rows()];
//! let report = solver.solve(&b, &mut x)?;
//! assert!(report.converged);
//! # Ok::<(), dgmg::Error>(())
//! ```
//!
//! [`Solver::precondition`] applies one cycle, for use in a Krylov method of your own. Setup tells
//! of its progress through the `log` crate.

#![deny(unsafe_code)]

mod backend;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod bench;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod check;
mod config;
mod device_matrix;
mod devices;
mod distributed_matrix;
mod error;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod gallery;
mod hierarchy;
mod interop;
mod interrupt;
pub mod io;
mod matrix;
mod memory;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod mpi_driver;
mod operator;
mod parallel;
mod random;
mod ranks;
mod real;
mod report;
mod setup;
mod solve;
mod solver;
#[cfg(test)]
mod testing;
#[allow(unsafe_code)]
mod traps;

pub use backend::cuda::DeviceSlice;
pub use config::{
    Backend, Config, Cycle, Krylov, Method, Precision, Preset, Smoother, SweepDirection, SweepOrder,
};
pub use device_matrix::DeviceMatrix;
pub use devices::{Devices, Gpu, devices};
pub use distributed_matrix::DistributedMatrix;
pub use error::{Error, Result};
#[cfg(feature = "faer")]
pub use interop::faer::Preconditioner;
pub use matrix::{CsrMatrix, Elements, Index, Layout};
pub use operator::Operator;
pub use ranks::Ranks;
pub use report::{LevelSummary, Progress, Report, Status, Summary};
pub use solver::{Reuse, SolveOptions, Solver};
#[doc(hidden)]
pub use traps::without_traps;
