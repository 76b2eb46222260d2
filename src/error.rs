//! What can go wrong. A solve that does not converge is not an error: see [`crate::Status`].

use std::path::PathBuf;

use bytesize::ByteSize;

/// A result with this crate's [`Error`].
pub type Result<T> = std::result::Result<T, Error>;

/// Why a call failed. The text names the cause and the place. Rows, columns and elements count
/// from 0, lines of a file from 1.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The matrix, its elements, a vector or a parameter cannot be used.
    #[error("{0}")]
    Input(String),

    /// A file cannot be read or written, or does not hold what it should.
    #[error("{}: {cause}", path.display())]
    #[non_exhaustive]
    File {
        /// The file.
        path: PathBuf,
        /// What is wrong, with the line or the array where there is one.
        cause: String,
    },

    /// The device, its driver or another resource of the machine is missing or has failed.
    #[error("{0}")]
    Resource(String),

    /// The solver does not fit in the memory that it may use. Nothing stays on the device.
    #[error(
        "the solver needs {} ({needed} bytes){}, but only {} may be used",
        ByteSize(*needed),
        match matrix_free_levels {
            0 => String::new(),
            levels => format!(" with {levels} matrix-free levels"),
        },
        ByteSize(*available)
    )]
    #[non_exhaustive]
    Memory {
        /// The fewest bytes that the configuration allows.
        needed: u64,
        /// The memory limit, or the device's free memory where that is less.
        available: u64,
        /// The number of matrix-free levels with which `needed` is reached.
        matrix_free_levels: usize,
    },

    /// A function of the caller's has failed, such as the product of an
    /// [`Operator`](crate::Operator).
    #[error("{0}")]
    Callback(String),

    /// [`Config::interrupt`](crate::Config::interrupt) has ended the call.
    #[error("interrupted")]
    Interrupted,
}

impl Error {
    /// Whether the machine is the cause, and not the input.
    pub fn is_resource_failure(&self) -> bool {
        matches!(self, Self::Resource(_) | Self::Memory { .. })
    }

    pub(crate) fn singular_block(element: usize) -> Self {
        Self::Input(format!(
            "the diagonal block of element {element} is singular; check the block sizes and that \
             the unknowns of each element are adjacent"
        ))
    }
}

/// Returns an [`Error::Input`] with the formatted text.
macro_rules! refuse {
    ($($text:tt)+) => {
        return Err($crate::Error::Input(format!($($text)+)))
    };
}

/// Refuses with the formatted text unless the condition holds.
macro_rules! require {
    ($condition:expr, $($text:tt)+) => {
        match $condition {
            true => {}
            false => $crate::error::refuse!($($text)+),
        }
    };
}

pub(crate) use {refuse, require};
