//! Values with their gradients, so that each polynomial is written down once.

use std::iter::Sum;
use std::ops::{Add, Mul, Sub};

use glam::DVec3;

#[derive(Clone, Copy)]
pub struct Dual {
    pub value: f64,
    pub gradient: DVec3,
}

impl Dual {
    pub const ONE: Self = Self { value: 1.0, gradient: DVec3::ZERO };

    /// `x`, `y` and `z` at a point.
    pub fn coordinates(point: DVec3) -> [Self; 3] {
        [0, 1, 2].map(|axis| Self { value: point[axis], gradient: DVec3::AXES[axis] })
    }

    pub fn recip(self) -> Self {
        let value = self.value.recip();
        Self { value, gradient: -value * value * self.gradient }
    }
}

impl Sum for Dual {
    fn sum<I: Iterator<Item = Self>>(terms: I) -> Self {
        terms.fold(Self::ONE * 0.0, Add::add)
    }
}

impl Add for Dual {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { value: self.value + other.value, gradient: self.gradient + other.gradient }
    }
}

impl Sub for Dual {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self { value: self.value - other.value, gradient: self.gradient - other.gradient }
    }
}

impl Mul for Dual {
    type Output = Self;

    fn mul(self, other: Self) -> Self {
        Self {
            value: self.value * other.value,
            gradient: self.value * other.gradient + other.value * self.gradient,
        }
    }
}

impl Mul<f64> for Dual {
    type Output = Self;

    fn mul(self, factor: f64) -> Self {
        Self { value: self.value * factor, gradient: self.gradient * factor }
    }
}
