//! Floating-point arithmetic, rounded to nearest. Approximate instructions get the accurate result.

use super::statement::Statement;
use crate::error::Result;
use crate::machine::Value;
use crate::machine::kernel::Compute;
use std::num::FpCategory;
use std::ops::{Add, Div, Mul, Neg, Sub};

pub trait Float:
    Value
    + Into<f64>
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
    + Neg<Output = Self>
{
    fn nearest(value: f64) -> Self;
    fn fused(self, factor: Self, addend: Self) -> Self;
    fn category(self) -> FpCategory;
    fn with_sign_of(self, other: Self) -> Self;
    /// The adjacent value, above or below.
    fn step(self, up: bool) -> Self;
}

macro_rules! floats {
    ($($rust:ty),*) => {$(
        impl Float for $rust {
            fn nearest(value: f64) -> Self {
                value as Self
            }

            fn fused(self, factor: Self, addend: Self) -> Self {
                self.mul_add(factor, addend)
            }

            fn category(self) -> FpCategory {
                self.classify()
            }

            fn with_sign_of(self, other: Self) -> Self {
                self.copysign(other)
            }

            fn step(self, up: bool) -> Self {
                if up { self.next_up() } else { self.next_down() }
            }
        }
    )*};
}
floats!(f32, f64);

/// `.ftz`: a subnormal becomes a zero of the same sign.
pub fn flush<T: Float>(value: T) -> T {
    if value.category() == FpCategory::Subnormal { T::default().with_sign_of(value) } else { value }
}

/// `.sat`: clamps to [0, 1], and NaN becomes 0.
pub fn saturate<T: Float>(value: T) -> T {
    T::nearest(if value > T::default() { value.into().min(1.0) } else { 0.0 })
}

/// A NaN loses to a number unless `.NaN` is given, and -0 is less than +0.
fn extreme<T: Float>(a: T, b: T, greatest: bool, keep_nan: bool) -> T {
    let (x, y): (f64, f64) = (a.into(), b.into());
    let take_a = match (x.is_nan(), y.is_nan()) {
        (false, false) => x.total_cmp(&y).is_gt() == greatest,
        (a_is_nan, _) => a_is_nan == keep_nan,
    };
    if take_a { a } else { b }
}

/// Decodes `.ftz` and `.sat` and the first `N` arguments of `f` as operands.
fn apply<T: Float, const N: usize>(
    s: &mut Statement,
    f: impl Fn(T, T, T) -> T + Send + Sync + 'static,
) -> Result<Compute> {
    fn bind<T: Float, const N: usize>(
        s: &mut Statement,
        f: impl Fn(T, T, T) -> T + Send + Sync + 'static,
    ) -> Result<Compute> {
        match N {
            1 => s.unary(move |a| f(a, a, a)),
            2 => s.binary(move |a, b| f(a, b, b)),
            _ => s.ternary(f),
        }
    }
    let (ftz, sat) = (s.flag("ftz"), s.flag("sat"));
    if !ftz && !sat {
        return bind::<T, N>(s, f);
    }
    let tidy = move |value| if ftz { flush(value) } else { value };
    bind::<T, N>(s, move |a, b, c| {
        let result = tidy(f(tidy(a), tidy(b), tidy(c)));
        if sat { saturate(result) } else { result }
    })
}

pub fn arithmetic<T: Float>(s: &mut Statement) -> Result<Compute> {
    // An f64 has over twice the digits of an f32, so rounding twice does no harm to a square root.
    let through_f64 = |s: &mut Statement, f: fn(f64) -> f64| {
        s.one_of(&["rn", "approx"]);
        apply::<T, 1>(s, move |a, _, _| T::nearest(f(a.into())))
    };
    if matches!(s.opcode, "add" | "sub" | "mul" | "fma" | "mad") {
        s.flag("rn");
    }
    match s.opcode {
        "add" => apply::<T, 2>(s, |a, b, _| a + b),
        "sub" => apply::<T, 2>(s, |a, b, _| a - b),
        "mul" => apply::<T, 2>(s, |a, b, _| a * b),
        "fma" | "mad" => apply::<T, 3>(s, T::fused),
        "div" => {
            s.one_of(&["rn", "approx", "full"]);
            apply::<T, 2>(s, |a, b, _| a / b)
        }
        "neg" => apply::<T, 1>(s, |a, _, _| -a),
        "abs" => apply::<T, 1>(s, |a, _, _| a.with_sign_of(T::default())),
        "copysign" => s.binary(|sign: T, magnitude: T| magnitude.with_sign_of(sign)),
        "min" | "max" => {
            let (greatest, keep_nan) = (s.opcode == "max", s.flag("NaN"));
            apply::<T, 2>(s, move |a, b, _| extreme(a, b, greatest, keep_nan))
        }
        "rcp" => through_f64(s, f64::recip),
        "sqrt" => through_f64(s, f64::sqrt),
        "rsqrt" => through_f64(s, |a| a.sqrt().recip()),
        "ex2" => through_f64(s, f64::exp2),
        "lg2" => through_f64(s, f64::log2),
        "sin" => through_f64(s, f64::sin),
        "cos" => through_f64(s, f64::cos),
        "testp" => {
            use FpCategory::{Infinite, Nan, Normal, Subnormal, Zero};
            let categories = s.choice::<&[FpCategory]>(&[
                ("finite", &[Zero, Subnormal, Normal]),
                ("infinite", &[Infinite]),
                ("number", &[Zero, Subnormal, Normal, Infinite]),
                ("notanumber", &[Nan]),
                ("normal", &[Zero, Normal]),
                ("subnormal", &[Subnormal]),
            ])?;
            s.classify(move |a: T| categories.contains(&a.category()))
        }
        _ => Err(s.unknown()),
    }
}
