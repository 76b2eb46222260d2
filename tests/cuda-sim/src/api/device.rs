//! Initialisation, devices and contexts.

use super::{Out, put};
use crate::context::Handle;
use crate::driver::{Driver, with_driver, with_stack};
use crate::error::{Code, Result, ensure, error};
use crate::settings::Settings;
use std::ffi::{CStr, c_char, c_void};

/// The handle of the primary context of device 0. Those of the others follow.
const FIRST_CONTEXT: Handle = 0x100;

/// Reads the settings from the environment, the first time that it succeeds.
#[unsafe(no_mangle)]
pub extern "C" fn cuInit(flags: u32) -> Code {
    with_driver("cuInit", |driver| {
        ensure!(flags == 0, InvalidValue, "the flags must be 0");
        driver.initialise()
    })
}

/// Works before `cuInit`.
#[unsafe(no_mangle)]
pub extern "C" fn cuDriverGetVersion(version: Out<i32>) -> Code {
    with_driver("cuDriverGetVersion", |driver| {
        let settings = driver.settings().or_else(|_| Settings::from_environment())?;
        put(version, || Ok(settings.driver as i32))
    })
}

/// There are no private interfaces. NVRTC asks any driver that it finds for its compilation cache,
/// and crashes if this symbol is missing. It copes with a refusal, so that is not a fault.
#[unsafe(no_mangle)]
pub extern "C" fn cuGetExportTable(table: Out<*const c_void>, _id: *const c_void) -> Code {
    if let Some(table) = table {
        table.write(std::ptr::null());
    }
    Code::InvalidValue
}

fn describe(code: u32, out: Out<*const c_char>, text: fn(Code) -> &'static CStr) -> Code {
    let text = Code::from_value(code).map(text);
    match put(out, || Ok(text.map_or(std::ptr::null(), CStr::as_ptr))) {
        Ok(()) if text.is_some() => Code::Success,
        _ => Code::InvalidValue,
    }
}

/// Knows the codes that the simulator returns.
#[unsafe(no_mangle)]
pub extern "C" fn cuGetErrorName(code: u32, name: Out<*const c_char>) -> Code {
    describe(code, name, Code::name)
}

/// Knows the codes that the simulator returns.
#[unsafe(no_mangle)]
pub extern "C" fn cuGetErrorString(code: u32, text: Out<*const c_char>) -> Code {
    describe(code, text, Code::text)
}

/// Gives `CUDA_SIM_DEVICES`.
#[unsafe(no_mangle)]
pub extern "C" fn cuDeviceGetCount(count: Out<i32>) -> Code {
    with_driver("cuDeviceGetCount", |driver| put(count, || Ok(driver.settings()?.devices as i32)))
}

/// A device's handle is its ordinal.
#[unsafe(no_mangle)]
pub extern "C" fn cuDeviceGet(device: Out<i32>, ordinal: i32) -> Code {
    with_driver("cuDeviceGet", |driver| put(device, || driver.device(ordinal).map(|_| ordinal)))
}

fn settings_of(driver: &mut Driver, device: i32) -> Result<Settings> {
    driver.device(device)?;
    driver.settings()
}

/// The name says that the device is simulated.
///
/// # Safety
/// `name` is null or valid for writes of `capacity` bytes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuDeviceGetName(name: *mut c_char, capacity: i32, device: i32) -> Code {
    with_driver("cuDeviceGetName", |driver| {
        let mut text = format!("cuda-sim (simulated sm_{})", settings_of(driver, device)?.arch);
        ensure!(!name.is_null() && capacity > 0, InvalidValue, "no room for the name");
        text.truncate(capacity as usize - 1);
        text.push('\0');
        // SAFETY: the text, with its NUL, has at most `capacity` bytes.
        unsafe { name.copy_from_nonoverlapping(text.as_ptr().cast(), text.len()) };
        Ok(())
    })
}

/// Fails for an attribute that is not modelled.
#[unsafe(no_mangle)]
pub extern "C" fn cuDeviceGetAttribute(value: Out<i32>, attribute: u32, device: i32) -> Code {
    with_driver("cuDeviceGetAttribute", |driver| {
        put(value, || settings_of(driver, device)?.attribute(attribute))
    })
}

/// Gives `CUDA_SIM_MEMORY`.
#[unsafe(no_mangle)]
pub extern "C" fn cuDeviceTotalMem_v2(bytes: Out<usize>, device: i32) -> Code {
    with_driver("cuDeviceTotalMem", |driver| put(bytes, || Ok(settings_of(driver, device)?.memory)))
}

/// Does not make the context current.
#[unsafe(no_mangle)]
pub extern "C" fn cuDevicePrimaryCtxRetain(context: Out<Handle>, device: i32) -> Code {
    with_driver("cuDevicePrimaryCtxRetain", |driver| {
        put(context, || {
            driver.device(device)?.0.retained += 1;
            Ok(FIRST_CONTEXT + device as usize)
        })
    })
}

/// The last release destroys all that the context holds, a fault included.
#[unsafe(no_mangle)]
pub extern "C" fn cuDevicePrimaryCtxRelease_v2(device: i32) -> Code {
    with_driver("cuDevicePrimaryCtxRelease", |driver| {
        let (device, counters) = driver.device(device)?;
        ensure!(device.retained > 0, InvalidContext, "the context is not retained");
        device.retained -= 1;
        if device.retained == 0 {
            device.context.reset(counters);
        }
        Ok(())
    })
}

fn ordinal_of(driver: &Driver, context: Handle) -> Result<usize> {
    let ordinal = context.wrapping_sub(FIRST_CONTEXT);
    driver.settings()?;
    ensure!(ordinal < driver.devices.len(), InvalidContext, "no such context");
    Ok(ordinal)
}

/// Makes it current too. The flags are not modelled.
#[unsafe(no_mangle)]
pub extern "C" fn cuCtxCreate_v2(context: Out<Handle>, _flags: u32, device: i32) -> Code {
    with_driver("cuCtxCreate", |driver| {
        put(context, || {
            let place = driver.create_context(device)?;
            with_stack(|stack| stack.push(place)).map(|()| FIRST_CONTEXT + place)
        })
    })
}

/// Pops it if it is current.
#[unsafe(no_mangle)]
pub extern "C" fn cuCtxDestroy_v2(context: Handle) -> Code {
    with_driver("cuCtxDestroy", |driver| {
        let (place, primaries) = (ordinal_of(driver, context)?, driver.settings()?.devices);
        let device = &mut driver.devices[place];
        ensure!(
            place >= primaries && device.retained > 0,
            InvalidContext,
            "it cannot be destroyed"
        );
        device.retained = 0;
        device.context.reset(&mut driver.counters);
        with_stack(|stack| stack.pop_if(|top| *top == place)).map(|_| ())
    })
}

/// That of the current context.
#[unsafe(no_mangle)]
pub extern "C" fn cuCtxGetDevice(device: Out<i32>) -> Code {
    with_driver("cuCtxGetDevice", |driver| put(device, || Ok(driver.current()?.0.ordinal as i32)))
}

/// Replaces the top of the thread's stack, or pops it if `context` is null.
#[unsafe(no_mangle)]
pub extern "C" fn cuCtxSetCurrent(context: Handle) -> Code {
    with_driver("cuCtxSetCurrent", |driver| {
        driver.settings()?;
        let ordinal = (context != 0).then(|| ordinal_of(driver, context)).transpose()?;
        with_stack(|stack| {
            stack.pop();
            stack.extend(ordinal);
        })
    })
}

/// Gives null if the thread has no context.
#[unsafe(no_mangle)]
pub extern "C" fn cuCtxGetCurrent(context: Out<Handle>) -> Code {
    with_driver("cuCtxGetCurrent", |driver| {
        driver.settings()?;
        put(context, || with_stack(|stack| stack.last().map_or(0, |top| FIRST_CONTEXT + top)))
    })
}

/// Makes a context current above the one that was.
#[unsafe(no_mangle)]
pub extern "C" fn cuCtxPushCurrent_v2(context: Handle) -> Code {
    with_driver("cuCtxPushCurrent", |driver| {
        let ordinal = ordinal_of(driver, context)?;
        with_stack(|stack| stack.push(ordinal))
    })
}

/// `context` may be null.
#[unsafe(no_mangle)]
pub extern "C" fn cuCtxPopCurrent_v2(context: Out<Handle>) -> Code {
    with_driver("cuCtxPopCurrent", |driver| {
        driver.settings()?;
        let ordinal = with_stack(Vec::pop)?;
        let ordinal =
            ordinal.ok_or_else(|| error!(InvalidContext, "this thread has no current context"))?;
        if let Some(context) = context {
            context.write(FIRST_CONTEXT + ordinal);
        }
        Ok(())
    })
}
