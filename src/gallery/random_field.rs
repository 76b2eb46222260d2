//! Gaussian random fields with the covariance `exp(-distance / length)`, by circulant embedding.

use std::sync::Arc;

use glam::DVec3;
use rustfft::algorithm::{Dft, MixedRadix, Radix4};
use rustfft::num_complex::Complex64;
use rustfft::{Fft, FftDirection::Forward};

use crate::random::Seed;

/// One realisation on a grid over the unit square or cube, with mean zero and variance one.
pub struct RandomField {
    dimension: usize,
    side: usize,
    period: usize,
    values: Vec<Complex64>,
}

impl RandomField {
    /// The grid has `side` cells along each axis, and `length` is in cells.
    pub fn new(dimension: usize, side: usize, length: f64, seed: Seed) -> Self {
        // On a torus the covariance matrix is circulant, so the FFT diagonalises it. The torus must
        // be large enough that the correlation dies out around it.
        let period = 2 * side.max((4.0 * length) as usize).next_multiple_of(4);
        let total = period.pow(dimension as u32);
        let covariance = |index: usize| {
            let offsets = (0..dimension).map(|axis| index / period.pow(axis as u32) % period);
            let squares: usize = offsets.map(|offset| offset.min(period - offset).pow(2)).sum();
            Complex64::from((-(squares as f64).sqrt() / length).exp())
        };
        let mut values: Vec<Complex64> = (0..total).map(covariance).collect();
        transform(&mut values, dimension, period);
        for (value, noise) in values.iter_mut().zip(seed.gaussian(2 * total).chunks_exact(2)) {
            // The few negative eigenvalues are tiny.
            *value = (value.re.max(0.0) / total as f64).sqrt() * Complex64::new(noise[0], noise[1]);
        }
        transform(&mut values, dimension, period);
        Self { dimension, side, period, values }
    }

    /// The value in the cell that holds a point.
    pub fn at(&self, point: DVec3) -> f64 {
        let cell = |axis: usize| ((point[axis] * self.side as f64) as usize).min(self.side - 1);
        let index =
            (0..self.dimension).rev().fold(0, |index, axis| index * self.period + cell(axis));
        self.values[index].re
    }
}

/// The discrete Fourier transform along every axis.
fn transform(values: &mut Vec<Complex64>, dimension: usize, period: usize) {
    // The planner would compile a kernel for every small prime.
    let even = 1 << period.trailing_zeros();
    let fft = MixedRadix::new(
        Arc::new(Radix4::new(even, Forward)),
        Arc::new(Dft::new(period / even, Forward)),
    );
    let lines = values.len() / period;
    for _ in 0..dimension {
        fft.process(values);
        // The axes rotate, and are back in their order at the end.
        *values =
            (0..values.len()).map(|index| values[index % lines * period + index / lines]).collect();
    }
}

#[test]
fn the_covariance_is_exponential() {
    for (dimension, side) in [(2, 256), (3, 48)] {
        let field = RandomField::new(dimension, side, 2.0, Seed(3));
        for (offset, distance) in
            [(DVec3::ZERO, 0.0), (DVec3::X, 1.0), (DVec3::new(3.0, 4.0, 0.0), 5.0f64)]
        {
            let points = super::mesh::Shape::cube(dimension).lattice(side - 5);
            let at = |point: DVec3| field.at((point + 0.5) / side as f64);
            let product = |point: &[usize; 3]| {
                let point = DVec3::from_array(point.map(|k| k as f64));
                at(point) * at(point + offset)
            };
            let found = points.iter().map(product).sum::<f64>() / points.len() as f64;
            assert!(
                (found - (-distance / 2.0).exp()).abs() < 0.06,
                "{dimension}D at {distance}: {found}"
            );
        }
    }
}
