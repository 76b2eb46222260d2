//! Status codes, the last error, and the guard that keeps panics from reaching C, and its traps from
//! reaching dgmg.

use std::cell::RefCell;
use std::ffi::{CString, c_char};
use std::panic::{AssertUnwindSafe, catch_unwind};

use dgmg::{Error, Result};

/// How a call has ended. Later releases may add values.
pub type Status = i32;

/// Success.
pub const DGMG_OK: Status = 0;
/// A solve has ended without reaching its tolerance. Its best iterate is in x.
pub const DGMG_NOT_CONVERGED: Status = 1;
/// An argument, a parameter, the matrix or a file cannot be used.
pub const DGMG_BAD_INPUT: Status = 2;
/// The device or another resource is missing, has failed or is too small.
pub const DGMG_RESOURCE_FAILURE: Status = 3;
/// Your product has returned an error.
pub const DGMG_CALLBACK_FAILED: Status = 4;
/// A fault of dgmg's own. A solver that gave it can only be destroyed.
pub const DGMG_INTERNAL_ERROR: Status = 5;

thread_local! {
    static LAST_ERROR: RefCell<CString> = RefCell::default();
}

/// Why the latest call of this thread that did not return DGMG_OK did so. It is never null, and
/// lasts until the next such call.
#[unsafe(no_mangle)]
pub extern "C" fn dgmg_last_error() -> *const c_char {
    LAST_ERROR.try_with(|text| text.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

pub(crate) fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', " ")).unwrap_or_default()
}

/// Notes the cause of a status.
pub(crate) fn fail(status: Status, cause: &str) -> Status {
    let _ = LAST_ERROR.try_with(|text| text.replace(c_string(cause)));
    status
}

pub(crate) fn guard(body: impl FnOnce() -> Result<()>) -> Status {
    guard_status(|| body().map(|()| DGMG_OK))
}

pub(crate) fn guard_status(body: impl FnOnce() -> Result<Status>) -> Status {
    match dgmg::without_traps(|| catch_unwind(AssertUnwindSafe(body))) {
        Ok(Ok(status)) => status,
        Ok(Err(Error::Callback(cause))) => fail(DGMG_CALLBACK_FAILED, &cause),
        Ok(Err(error)) if error.is_resource_failure() => {
            fail(DGMG_RESOURCE_FAILURE, &error.to_string())
        }
        Ok(Err(error)) => fail(DGMG_BAD_INPUT, &error.to_string()),
        Err(panic) => {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let text = text.or_else(|| panic.downcast_ref().copied()).unwrap_or("no message");
            fail(DGMG_INTERNAL_ERROR, &format!("internal error: {text}"))
        }
    }
}
