//! The variants of the method `vertex`.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Smoother;

/// How the first two levels of `vertex` are built.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
pub struct Scheme {
    /// The smoother of the finest level, and its sweeps each way.
    pub smoother: Smoother,
    pub sweeps: usize,
    /// The degree of the continuous functions.
    pub degree: usize,
    /// The first coarse level with no more rows than this gets sparse factors.
    pub factorised_rows: usize,
    /// Whether the cycle needs `f64`.
    pub is_double: bool,
}

impl Default for Scheme {
    fn default() -> Self {
        Self {
            smoother: Smoother::GaussSeidel,
            sweeps: 1,
            degree: 1,
            factorised_rows: 0,
            is_double: false,
        }
    }
}

impl Scheme {
    pub const MOST_SWEEPS: usize = 4;

    /// Whether the two have the same smoother and the same functions.
    pub fn is_like(&self, other: Self) -> bool {
        (self.smoother, self.degree) == (other.smoother, other.degree)
    }

    /// Whether it is one sweep of Gauss-Seidel over the hats.
    pub fn is_basic(&self) -> bool {
        (self.smoother, self.sweeps, self.degree) == (Smoother::GaussSeidel, 1, 1)
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.sweeps > 1 {
            write!(f, "{} sweeps of ", self.sweeps)?;
        }
        write!(f, "{} over continuous functions of degree {}", self.smoother, self.degree)
    }
}
