//! Integer arithmetic, which wraps.

use super::statement::{Statement, with_integer};
use crate::error::Result;
use crate::machine::Value;
use crate::machine::kernel::Compute;
use crate::ptx::{Class, Type};

pub fn arithmetic(s: &mut Statement, ty: Type) -> Result<Compute> {
    if matches!(s.opcode, "mul" | "mad") {
        return multiply(s, ty);
    }
    let signed = ty.class == Class::Signed;
    with_integer!(s, ty, T => match s.opcode {
        "add" => s.binary(T::wrapping_add),
        "sub" => s.binary(T::wrapping_sub),
        "min" => s.binary(<T as Ord>::min),
        "max" => s.binary(<T as Ord>::max),
        // Division by zero gives an unspecified value and no fault.
        "div" => s.binary(|a: T, b: T| if b == 0 { !0 } else { a.wrapping_div(b) }),
        "rem" => s.binary(|a: T, b: T| if b == 0 { !0 } else { a.wrapping_rem(b) }),
        "neg" if signed => s.unary(T::wrapping_neg),
        "abs" if signed => s.unary(|a: T| a.max(a.wrapping_neg())),
        _ => Err(s.unknown()),
    })
}

/// `mul`, or `mad`, which adds a third operand to the same product.
fn product<T: Value, D: Value>(
    s: &mut Statement,
    multiply: impl Fn(T, T) -> D + Send + Sync + 'static,
) -> Result<Compute> {
    if s.opcode == "mul" {
        return s.binary(multiply);
    }
    s.ternary(move |a, b, c: D| D::from_raw(multiply(a, b).raw().wrapping_add(c.raw())))
}

fn multiply(s: &mut Statement, ty: Type) -> Result<Compute> {
    match (s.one_of(&["lo", "hi", "wide"]), ty.class, ty.bits) {
        (Some("lo"), ..) => with_integer!(s, ty, T => product(s, T::wrapping_mul)),
        // Unsigned 64-bit factors overflow an i128, but the bits of the product are still right.
        (Some("hi"), ..) => with_integer!(s, ty, T => product(s, |a: T, b: T| {
            (i128::from(a).wrapping_mul(b.into()) >> T::BITS) as T
        })),
        (Some("wide"), Class::Unsigned, 16) => product(s, |a: u16, b| u32::from(a) * u32::from(b)),
        (Some("wide"), Class::Unsigned, 32) => product(s, |a: u32, b| u64::from(a) * u64::from(b)),
        (Some("wide"), Class::Signed, 16) => product(s, |a: i16, b| i32::from(a) * i32::from(b)),
        (Some("wide"), Class::Signed, 32) => product(s, |a: i32, b| i64::from(a) * i64::from(b)),
        _ => Err(s.unknown()),
    }
}
