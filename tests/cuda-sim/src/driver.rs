//! The state of the process, and the guard that every C entry point runs under.

use crate::context::Context;
use crate::counters::Counters;
use crate::error::{Code, Error, Result, ensure, error};
use crate::memory::MAX_DEVICES;
use crate::settings::Settings;
use std::cell::RefCell;
use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

/// A context on a device.
pub struct Device {
    pub context: Context,
    /// The context exists while this is positive.
    pub retained: usize,
    pub ordinal: usize,
}

#[derive(Default)]
pub struct Driver {
    /// Present once `cuInit` has succeeded.
    settings: Option<Settings>,
    /// The primary context of each device, and then those that the program has created.
    pub devices: Vec<Device>,
    pub counters: Counters,
    /// The processor time that all calls have taken.
    pub processor_nanoseconds: u64,
    /// The name of a call that is to fail, and how many such calls are still to succeed before.
    pub failure: Option<(String, u64)>,
}

thread_local! {
    /// The places in `Driver::devices` of the contexts on this thread's stack.
    static STACK: RefCell<Vec<usize>> = const { RefCell::new(Vec::new()) };
}

/// A thread that is shutting down may have lost its stack, and then has no current context.
pub fn with_stack<T>(action: impl FnOnce(&mut Vec<usize>) -> T) -> Result<T> {
    let outcome = STACK.try_with(|stack| action(&mut stack.borrow_mut()));
    outcome.map_err(|_| error!(InvalidContext, "the thread is exiting"))
}

/// One lock serialises all calls, launches included.
pub fn lock() -> MutexGuard<'static, Driver> {
    static DRIVER: LazyLock<Mutex<Driver>> = LazyLock::new(|| {
        unsafe extern "C" {
            safe fn atexit(handler: extern "C" fn()) -> std::ffi::c_int;
        }
        atexit(write_report);
        Mutex::default()
    });
    DRIVER.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Unlike `eprintln!`, does not panic when stderr is closed.
fn complain(message: std::fmt::Arguments) {
    let _ = std::io::stderr().write_all(format!("cuda-sim: {message}\n").as_bytes());
}

extern "C" fn write_report() {
    if let Some(path) = std::env::var_os("CUDA_SIM_REPORT")
        && let Err(error) = std::fs::write(&path, lock().counters.json())
    {
        complain(format_args!("cannot write the report {path:?}: {error}"));
    }
}

impl Driver {
    pub fn initialise(&mut self) -> Result {
        if self.settings.is_none() {
            let settings = Settings::from_environment()?;
            ensure!(settings.devices > 0, NoDevice, "CUDA_SIM_DEVICES is 0");
            let device =
                |ordinal| Device { context: Context::new(settings, ordinal), retained: 0, ordinal };
            self.devices = (0..settings.devices).map(device).collect();
            self.settings = Some(settings);
            if let Ok(text) = std::env::var("CUDA_SIM_FAIL") {
                let parts = text
                    .split_once(':')
                    .and_then(|(call, count)| Some((call.into(), count.parse().ok()?)));
                self.failure = Some(
                    parts
                        .ok_or_else(|| error!(InvalidValue, "CUDA_SIM_FAIL is not CALL:NUMBER"))?,
                );
            }
        }
        Ok(())
    }

    pub fn settings(&self) -> Result<Settings> {
        self.settings.ok_or_else(|| error!(NotInitialized, "cuInit has not succeeded"))
    }

    pub fn device(&mut self, ordinal: i32) -> Result<(&mut Device, &mut Counters)> {
        let count = self.settings()?.devices;
        let device = self.devices[..count].get_mut(ordinal as usize);
        Ok((
            device.ok_or_else(|| error!(InvalidDevice, "no device {ordinal}"))?,
            &mut self.counters,
        ))
    }

    /// Adds a context that is not a primary one, and returns its place.
    pub fn create_context(&mut self, device: i32) -> Result<usize> {
        let (ordinal, place) = (self.device(device)?.0.ordinal, self.devices.len());
        ensure!(place < MAX_DEVICES, OutOfMemory, "there are addresses for {MAX_DEVICES} contexts");
        let context = Context::new(self.settings()?, place);
        self.devices.push(Device { context, retained: 1, ordinal });
        Ok(place)
    }

    pub fn current(&mut self) -> Result<(&mut Device, &mut Counters)> {
        self.settings()?;
        let place = with_stack(|stack| stack.last().copied())?;
        let place =
            place.ok_or_else(|| error!(InvalidContext, "this thread has no current context"))?;
        let device = &mut self.devices[place];
        ensure!(device.retained > 0, ContextIsDestroyed, "the current context has been released");
        Ok((device, &mut self.counters))
    }
}

fn report(call: &str, error: &Error, counters: &mut Counters) {
    counters.faults += u64::from(error.code.is_fault());
    complain(format_args!("{call}: {} [{}]", error.message, error.code.name().to_string_lossy()));
}

fn thread_nanoseconds() -> u64 {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime);
    (time.tv_sec * 1_000_000_000 + time.tv_nsec) as u64
}

fn guard(call: &str, body: impl FnOnce(&mut Driver) -> Result<Code>) -> Code {
    let mut driver = lock();
    let start = thread_nanoseconds();
    let outcome = catch_unwind(AssertUnwindSafe(|| body(&mut driver)));
    driver.processor_nanoseconds += thread_nanoseconds() - start;
    outcome.unwrap_or_else(|_| Err(error!(Unknown, "the simulator panicked"))).unwrap_or_else(
        |error| {
            report(call, &error, &mut driver.counters);
            error.code
        },
    )
}

/// Runs a call that needs no context.
pub fn with_driver(call: &str, body: impl FnOnce(&mut Driver) -> Result) -> Code {
    guard(call, |driver| body(driver).map(|()| Code::Success))
}

/// Runs a call in the current context. A kernel's fault is reported once, as it happens, and is the
/// result of every later call.
pub fn with_context(call: &str, body: impl FnOnce(&mut Context, &mut Counters) -> Result) -> Code {
    guard(call, |driver| {
        let is_due = driver.failure.take_if(|(name, left)| {
            name == call && std::mem::replace(left, left.saturating_sub(1)) == 0
        });
        let (Device { context, .. }, counters) = driver.current()?;
        match is_due {
            // As on hardware, the context is lost, and a later call tells.
            Some(_) if call == "cuGraphLaunch" => {
                context.fault = Some(error!(LaunchFailed, "injected"));
                return Ok(Code::Success);
            }
            Some(_) if call == "cuLaunchKernel" => return Ok(Code::LaunchOutOfResources),
            Some(_) => return Ok(Code::OutOfMemory),
            None => {}
        }
        if let Some(fault) = &context.fault {
            return Ok(fault.code);
        }
        body(context, counters)?;
        if let Some(fault) = &context.fault {
            report(call, fault, counters);
        }
        Ok(Code::Success)
    })
}
