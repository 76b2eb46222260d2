//! These calls need a device.

use std::ffi::{c_char, c_int, c_void};
use std::ptr::null_mut;

use super::*;

unsafe extern "C" {
    fn dlopen(name: *const c_char, flags: c_int) -> *mut c_void;
    fn dlsym(library: *mut c_void, name: *const c_char) -> *mut c_void;
}

/// Calls the CUDA driver, with each argument as the type that the function takes.
macro_rules! cuda {
    ($name:literal $(, $argument:expr => $type:ty)*) => {{
        const RTLD_NOW: c_int = 2;
        // SAFETY: each use gives the function's signature, and memory that is alive.
        let status = unsafe {
            let address = dlsym(dlopen(c"libcuda.so.1".as_ptr(), RTLD_NOW), $name.as_ptr());
            let function: Option<unsafe extern "C" fn($($type),*) -> c_int> =
                std::mem::transmute(address);
            function.expect("there is a driver")($($argument),*)
        };
        assert_eq!(status, 0, "{:?}", $name);
    }};
}

type Handle = *mut c_void;

fn write<T>(array: &DeviceSlice<T>, values: &[T]) {
    assert!(array.len() == values.len() && !array.is_empty());
    cuda!(c"cuMemcpyHtoDAsync_v2", array.address() => u64, values.as_ptr() => *const T,
        size_of_val(values) => usize, array.stream() => Handle);
}

fn upload<T>(values: &[T], stream: Handle) -> DeviceSlice<T> {
    let mut address = 0;
    cuda!(c"cuMemAlloc_v2", &mut address => &mut u64, size_of_val(values) => usize);
    // SAFETY: neither the memory nor the stream is ever freed.
    let array = unsafe { DeviceSlice::new(address, values.len(), stream) };
    write(&array, values);
    array
}

#[test]
#[ignore = "needs a GPU or the simulated device: run scripts/test"]
fn arrays_and_operators() -> Result<()> {
    let gpu: &Gpu = &dgmg::devices().gpus[0];
    fields!(gpu => index: usize, name: String, compute_capability: (u32, u32), memory_bytes: u64);
    let (mut context, mut stream) = (null_mut(), null_mut());
    cuda!(c"cuInit", 0 => u32);
    cuda!(c"cuCtxCreate_v2", &mut context => &mut Handle, 0 => u32, 0 => c_int);
    cuda!(c"cuStreamCreate", &mut stream => &mut Handle, 1 => u32);
    // SAFETY: the context is never destroyed.
    let config = unsafe { Config::new().tol(1e-9).coarsest_rows(20).context(context) };

    let entries = poisson(0.0);
    let (starts, columns, values) = arrays(&entries, 0..ROWS);
    let matrix = CsrMatrix::from_arrays(
        Layout::csr(),
        &upload(&starts, stream).download(&config)?,
        &upload(&columns, stream).download(&config)?,
        &upload(&values, stream).download(&config)?,
    )?;
    // A real program would launch a kernel here.
    let in_context = config.clone();
    let operator = Operator::on_device(ROWS, move |x: DeviceSlice<f64>, y: DeviceSlice<f64>| {
        write(&y, &product(&poisson(0.0), &x.download(&in_context)?));
        Ok(())
    });

    for mut solver in [
        Solver::new(&matrix, &with_faces(), &config)?,
        Solver::from_operator(&operator, &with_faces(), &config.clone().candidates(4))?,
    ] {
        assert_eq!(solver.summary().backend, Backend::Cuda);
        let (b, x) = (upload(&rhs(), stream), upload(&[f64::NAN; ROWS], stream));
        let mut expected = vec![0.0; ROWS];
        solver.precondition(&rhs(), &mut expected)?;
        solver.precondition_on_device(b, x)?;
        assert!(distance(&x.download(&config)?, &expected) < 1e-5);
        let reports: Vec<Report> = solver.solve_on_device(b, x, SolveOptions::new())?;
        let residual = distance(&product(&entries, &x.download(&config)?), &rhs());
        assert!(reports[0].converged && residual < 1.1e-9);
    }
    Ok(())
}
