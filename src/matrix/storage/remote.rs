//! Matrices whose values are on a device, or behind the products of an operator.
//!
//! Their patterns stay on the host, and setup works on their values through
//! [`Numeric`](crate::backend::Numeric). Any other code may still read them, and then gets a download:
//! of single block rows, as a sample needs, or else of the whole.

use std::any::Any;
use std::borrow::Cow;
use std::fmt::Debug;

use crate::Result;
use crate::matrix::{CsrMatrix, Matrix};
use crate::real::Values;

/// The values of such a matrix.
pub trait Remote: Any + Debug + Send + Sync {
    /// The number of entries that the device stores.
    fn entries(&self) -> usize;

    /// The host's copy, if it has one.
    fn at_hand(&self) -> Option<&Values>;

    /// The host's copy, which the first call makes.
    fn values(&self) -> Result<&Values>;

    /// Whether the whole has been copied to the host.
    fn was_downloaded(&self) -> bool;
    /// The panel of one block row.
    fn panel(&self, block_row: usize) -> Result<Cow<'_, [f64]>>;

    /// All entries, if the device stores them one by one.
    fn scalar_rows(&self) -> Result<Option<CsrMatrix>>;

    fn survey(&self) -> Result<Survey>;
}

/// What the host must know of a square matrix, to leave it on its device.
#[derive(Clone, Copy)]
pub struct Survey {
    /// The least and the largest magnitude on the diagonal.
    pub diagonal: (f64, f64),
    /// The least of the rows' largest magnitudes, without empty rows.
    pub least_maximum: f64,
    /// Whether the diagonal has entries of both signs, and any that counts as zero.
    pub has_both_signs: bool,
    pub has_zero: bool,
    /// Whether a row has nothing beside its diagonal entry.
    pub has_fixed_unknown: bool,
}

impl Survey {
    /// An entry below this share of the largest in its row is the round-off of a zero.
    pub const ZERO: f64 = 1e-12;

    /// The ratio of the largest diagonal entry to the least.
    pub fn contrast(&self) -> f64 {
        self.diagonal.1 / self.diagonal.0
    }
}

impl Matrix {
    pub fn remote(&self) -> Option<&dyn Remote> {
        match &self.values {
            Values::Remote(remote) => Some(&**remote),
            _ => None,
        }
    }

    /// The same matrix with its values on the host alone.
    pub fn on_host(&self) -> Result<Self> {
        let Some(remote) = self.remote() else { return Ok(self.clone()) };
        if remote.at_hand().is_none()
            && self.columns.is_none()
            && let Some(entries) = remote.scalar_rows()?
        {
            return Ok(Self::of_entries(self.pattern.clone(), entries)
                .with_off_diagonal(self.off_diagonal.clone()));
        }
        Ok(Self { values: remote.values()?.clone(), ..self.clone() })
    }
}
