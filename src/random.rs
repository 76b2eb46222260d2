//! Seeded random numbers that do not depend on the order in which threads ask for them.

use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_pcg::Pcg64Mcg;

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// A seed from which independent ones can be derived.
#[derive(Clone, Copy)]
pub struct Seed(pub u64);

impl Seed {
    /// The seed for the purpose or the item with this number.
    pub fn branch(self, number: usize) -> Self {
        Self(xxh3_64_with_seed(&(number as u64).to_le_bytes(), self.0))
    }

    /// A number from 0 up to 1.
    #[cfg(feature = "cli")]
    pub fn uniform(self) -> f64 {
        Pcg64Mcg::seed_from_u64(self.0).random()
    }

    /// Fills `values` from the standard normal distribution.
    pub fn fill_gaussian(self, values: &mut [f64]) {
        const CHUNK: usize = 4096;
        crate::parallel::for_each_chunk(values, CHUNK, &|first, chunk| {
            let mut generator = Pcg64Mcg::seed_from_u64(self.branch(first / CHUNK).0);
            chunk.fill_with(|| generator.sample(StandardNormal));
        });
    }

    /// `length` values from the standard normal distribution.
    pub fn gaussian(self, length: usize) -> Vec<f64> {
        let mut values = vec![0.0; length];
        self.fill_gaussian(&mut values);
        values
    }

    /// Normal values with these standard deviations.
    pub fn gaussian_in(self, deviations: &[f64]) -> Vec<f64> {
        let mut values = self.gaussian(deviations.len());
        values.iter_mut().zip(deviations).for_each(|(value, deviation)| *value *= deviation);
        values
    }
}
