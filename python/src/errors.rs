//! Errors as exceptions, and the exceptions of Python code that runs within a call.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use dgmg::Error;
use pyo3::create_exception;
use pyo3::exceptions::{PyRuntimeError, PyValueError};
use pyo3::prelude::*;

create_exception!(
    dgmg,
    InputError,
    PyValueError,
    "An array, a parameter or a file cannot be used."
);
create_exception!(
    dgmg,
    ResourceError,
    PyRuntimeError,
    "The device is missing, has failed or is too small."
);

pub fn translate(error: Error) -> PyErr {
    match error.is_resource_failure() {
        true => ResourceError::new_err(error.to_string()),
        false => InputError::new_err(error.to_string()),
    }
}

/// Signals are checked at most this often, since taking the GIL may mean a wait.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(40);

/// The first exception that a callback or a signal handler has raised during a call.
#[derive(Clone, Default)]
pub struct Raised(Arc<Mutex<Option<PyErr>>>);

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Raised {
    /// Whether `code` asks to stop, or it or earlier code has raised.
    pub fn stops(&self, code: impl FnOnce(Python) -> PyResult<bool>) -> bool {
        if lock(&self.0).is_some() {
            return true;
        }
        Python::attach(code).unwrap_or_else(|raised| {
            *lock(&self.0) = Some(raised);
            true
        })
    }

    /// The question for `Config::interrupt`: whether a signal handler has raised.
    pub fn signals(&self) -> impl Fn() -> bool + Send + Sync + 'static {
        let (raised, last) = (self.clone(), Mutex::new(Instant::now()));
        move || {
            let mut last = lock(&last);
            if last.elapsed() < SIGNAL_INTERVAL {
                return false;
            }
            *last = Instant::now();
            raised.stops(|py| py.check_signals().map(|()| false))
        }
    }

    /// Returns the exception that was raised during the call, or else the call's outcome.
    pub fn or<R>(&self, outcome: dgmg::Result<R>) -> PyResult<R> {
        let raised = lock(&self.0).take();
        raised.map_or_else(|| outcome.map_err(translate), Err)
    }
}
