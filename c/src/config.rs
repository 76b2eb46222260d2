//! Parameters.

use std::ffi::{c_char, c_void};

use crate::arguments::{create, destroy, present, text};
use crate::status::{Status, guard};

/// The parameters of a solver. None is needed.
pub struct Config(dgmg::Config);

/// Null stands for no parameter set.
pub(crate) fn parameters(config: Option<&Config>) -> dgmg::Config {
    config.map(|config| config.0.clone()).unwrap_or_default()
}

/// The key of the parameter with this index, from 0, or null if there are fewer. Unless help is null,
/// it gets a line about the parameter. Both texts last for ever.
#[unsafe(no_mangle)]
pub extern "C" fn dgmg_parameter(index: i32, help: Option<&mut *const c_char>) -> *const c_char {
    let found = usize::try_from(index).ok().and_then(|index| dgmg::Config::PARAMETERS.get(index));
    let [key, line] = found
        .map_or([std::ptr::null(); 2], |texts| texts.map(|text| text.trim_start().as_ptr().cast()));
    if let Some(help) = help {
        *help = line;
    }
    key
}

/// Makes a configuration with no parameter set.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_config_create(config: *mut *mut Config) -> Status {
    // SAFETY: the contract.
    unsafe { create(config, || Ok(Config(dgmg::Config::new()))) }
}

/// Sets a parameter as the command's flag of that name would: ("tol", "1e-10"),
/// ("backend", "cuda"). Its range is checked when a solver is made.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_config_set(
    config: Option<&mut Config>,
    key: *const c_char,
    value: *const c_char,
) -> Status {
    guard(|| {
        let Config(config) = present(config, "config")?;
        // SAFETY: the contract.
        let [key, value] = unsafe { [text(key, "key")?, text(value, "value")?] };
        *config = config.clone().set(&key.to_string_lossy(), &value.to_string_lossy())?;
        Ok(())
    })
}

/// Solves in this CUcontext, which must outlive the solvers. Null stands for the default: the
/// primary context of the GPU with the number "device", which the CUDA runtime uses too.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_config_set_context(
    config: Option<&mut Config>,
    context: *mut c_void,
) -> Status {
    // SAFETY: the caller has promised that the context outlives the solvers.
    let set = |Config(config): &mut Config| *config = unsafe { config.clone().context(context) };
    guard(|| present(config, "config").map(set))
}

/// Frees a configuration. Null is allowed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_config_destroy(config: *mut Config) {
    // SAFETY: the contract.
    unsafe { destroy(config) }
}
