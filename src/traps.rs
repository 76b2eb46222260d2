//! Floating-point traps, which a host program may have turned on.

use std::ffi::c_int;

/// Room for the C library's `fenv_t`.
type Environment = [u64; 16];

unsafe extern "C" {
    fn feholdexcept(saved: *mut Environment) -> c_int;
    fn fesetenv(saved: *const Environment) -> c_int;
}

/// Runs `work` with no floating-point traps, and then restores this thread's traps and flags. Threads
/// that are started meanwhile inherit that. Rust's code, and ours, counts on infinities and NaN.
pub fn without_traps<R>(work: impl FnOnce() -> R) -> R {
    struct Saved(Environment);
    impl Drop for Saved {
        fn drop(&mut self) {
            // SAFETY: `feholdexcept` has filled it.
            unsafe { fesetenv(&self.0) };
        }
    }
    let mut environment = Environment::default();
    // SAFETY: there is room for the environment.
    unsafe { feholdexcept(&mut environment) };
    let _saved = Saved(environment);
    work()
}
