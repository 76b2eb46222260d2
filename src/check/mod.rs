//! `dgmg devices --check`: every kernel, and a few small solves, on a GPU against the CPU.

mod operations;
mod solves;

use std::fmt;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use serde::Serialize;

use crate::backend::cuda::Cuda;
use crate::{Devices, Error, Result};

/// A check that takes longer is taken to hang. On a GPU, each should take well under a second.
const PATIENCE: Duration = Duration::from_secs(120);

/// The outcome of all checks. Printing it shows the verdict.
#[derive(Serialize)]
pub struct Findings {
    version: &'static str,
    devices: Devices,
    backend_details: String,
    checks: Vec<Finding>,
    /// Whether every check has run and passed.
    pub passed: bool,
    seconds: f64,
}

/// The outcome of one check. Printing it shows one line.
#[derive(Serialize)]
pub struct Finding {
    name: String,
    passed: bool,
    details: String,
}

/// Whether a check has passed, and what it saw.
type Verdict = (bool, String);

/// A check's name, and its work on the GPU with the given number.
type Check = (String, Box<dyn FnOnce(&Cuda, usize) -> Result<Verdict> + Send>);

/// Checks the GPU with this number. Each line of the report goes to `tell` at once, so that those
/// before a crash are not lost.
pub fn run(device: usize, mut tell: impl FnMut(&dyn fmt::Display)) -> Result<Findings> {
    let (start, version, devices) = (Instant::now(), env!("CARGO_PKG_VERSION"), crate::devices());
    tell(&format_args!("dgmg {version}\n{devices}\n"));
    let gpu = Cuda::open(device)?;
    let backend_details = gpu.describe();
    tell(&format_args!("checking {backend_details}"));

    let (names, works): (Vec<_>, Vec<_>) = operations::all().chain(solves::all()).unzip();
    // A kernel that never ends cannot be stopped, so the checks run on a thread that can be left behind.
    let (sender, verdicts) = mpsc::channel();
    let checker = std::thread::Builder::new()
        .spawn(move || works.into_iter().try_for_each(|work| sender.send(work(&gpu, device))))
        .map_err(|cause| Error::Resource(format!("cannot start the checks: {cause}")))?;
    let (mut checks, mut has_stopped) = (Vec::new(), false);
    for name in names {
        let verdict = verdicts.recv_timeout(PATIENCE);
        has_stopped = verdict.is_err();
        let (passed, details) = match verdict {
            Ok(verdict) => verdict.unwrap_or_else(|cause| (false, cause.to_string())),
            Err(RecvTimeoutError::Timeout) => (false, format!("no answer after {PATIENCE:?}")),
            Err(RecvTimeoutError::Disconnected) => (false, "the check has crashed".into()),
        };
        checks.push(Finding { name, passed, details });
        tell(&checks[checks.len() - 1]);
        if has_stopped {
            break;
        }
    }
    let passed = checks.iter().all(|check| check.passed) & (has_stopped || checker.join().is_ok());
    let seconds = start.elapsed().as_secs_f64();
    Ok(Findings { version, devices, backend_details, checks, passed, seconds })
}

/// The distance of `found` from `expected`, relative to the size of that. It is NaN if either has one.
fn difference(found: &[f64], expected: &[f64]) -> f64 {
    let squares = found.iter().zip(expected).map(|(a, b)| (a - b).powi(2)).sum::<f64>();
    (squares / expected.iter().map(|value| value * value).sum::<f64>()).sqrt()
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(
            f,
            "{:6}  {:32}  {}",
            if self.passed { "ok" } else { "FAILED" },
            self.name,
            self.details
        )
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (count, seconds) = (self.checks.len(), self.seconds);
        match self.checks.iter().filter(|check| !check.passed).count() {
            0 => write!(f, "\nAll {count} checks passed in {seconds:.1} s."),
            failed => write!(f, "\n{failed} of {count} checks failed. Please send us this report."),
        }
    }
}
