//! The caller's vectors, on the host or on a device.

use crate::DeviceSlice;

/// An input and an output.
pub enum Vectors<'a> {
    Host(&'a [f64], &'a mut [f64]),
    Device(DeviceSlice<f64>, DeviceSlice<f64>),
}

impl Vectors<'_> {
    pub fn lengths(&self) -> [usize; 2] {
        match self {
            Self::Host(input, output) => [input.len(), output.len()],
            Self::Device(input, output) => [input.len(), output.len()],
        }
    }

    /// The pieces with this number, of those of this length.
    pub fn piece(&mut self, number: usize, length: usize) -> Vectors<'_> {
        match self {
            Self::Host(input, output) => {
                let range = number * length..(number + 1) * length;
                Vectors::Host(&input[range.clone()], &mut output[range])
            }
            Self::Device(input, output) => {
                Vectors::Device(input.piece(number, length), output.piece(number, length))
            }
        }
    }
}
