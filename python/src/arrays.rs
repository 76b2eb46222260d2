//! Python's arrays as slices, with no copy.

use dgmg::{DeviceSlice, Error};
use pyo3::buffer::{Element, PyBuffer};
use pyo3::exceptions::PyBufferError;
use pyo3::prelude::*;

/// A contiguous array on the host. Its owner cannot free or resize it while this lives.
pub struct Host<T>(PyBuffer<T>);

impl<T: Element> FromPyObject<'_, '_> for Host<T> {
    type Error = PyErr;

    fn extract(object: Borrowed<PyAny>) -> PyResult<Self> {
        let buffer = PyBuffer::get(&object)?;
        match buffer.is_c_contiguous() {
            true => Ok(Self(buffer)),
            false => Err(PyBufferError::new_err("the array is not contiguous")),
        }
    }
}

impl<T: Element> Host<T> {
    pub fn entries(&self) -> &[T] {
        match self.0.item_count() {
            0 => &[],
            // SAFETY: `PyBuffer` has checked the type and the alignment. As with NumPy's own calls
            // that release the GIL, the caller must not write the array from another thread.
            count => unsafe { std::slice::from_raw_parts(self.0.buf_ptr().cast(), count) },
        }
    }

    /// The array as the output that goes with `input`.
    pub fn output(&mut self, input: &Self) -> dgmg::Result<&mut [T]> {
        let [target, source] = [&*self, input].map(|array| array.entries().as_ptr_range());
        if self.0.readonly() || target.start < source.end && source.start < target.end {
            return Err(Error::Input("the output is read-only, or overlaps the input".into()));
        }
        Ok(match self.0.item_count() {
            0 => &mut [],
            // SAFETY: as above; it may be written, and the input lies elsewhere.
            count => unsafe { std::slice::from_raw_parts_mut(self.0.buf_ptr().cast(), count) },
        })
    }
}

/// The address, the length and the stream from a `__cuda_array_interface__`.
#[derive(FromPyObject)]
pub struct Device(u64, usize, usize);

impl Device {
    pub fn slice<T>(&self) -> DeviceSlice<T> {
        // SAFETY: that interface keeps the array and the stream valid while their owner lives.
        unsafe { DeviceSlice::new(self.0, self.1, std::ptr::with_exposed_provenance_mut(self.2)) }
    }
}

/// An input and an output.
#[derive(FromPyObject)]
pub enum Vectors {
    Device(Device, Device),
    Host(Host<f64>, Host<f64>),
}

/// The row starts and the columns.
#[derive(FromPyObject)]
pub enum Indices {
    Narrow(Host<i32>, Host<i32>),
    Wide(Host<i64>, Host<i64>),
}
