//! Logic, shifts and bit fields.

use super::statement::{Statement, with_integer};
use crate::error::Result;
use crate::lanes::{Mask, per_lane};
use crate::machine::Value;
use crate::machine::kernel::Compute;
use crate::ptx::{Class, Literal, Operand, Type};

pub fn logic(s: &mut Statement) -> Result<Compute> {
    let ty = s.ty()?;
    if ty == Type::PREDICATE {
        return match s.opcode {
            "and" => on_predicates(s, |a, b| a & b),
            "or" => on_predicates(s, |a, b| a | b),
            _ => on_predicates(s, |a, b| a ^ b),
        };
    }
    with_integer!(s, ty, T => match s.opcode {
        "and" => s.binary(|a: T, b: T| a & b),
        "or" => s.binary(|a: T, b: T| a | b),
        "xor" => s.binary(|a: T, b: T| a ^ b),
        _ => s.unary(|a: T| !a),
    })
}

/// `not` is an exclusive or with truth.
fn on_predicates(
    s: &mut Statement,
    f: impl Fn(Mask, Mask) -> Mask + Send + Sync + 'static,
) -> Result<Compute> {
    let (d, a) = (s.target(Type::PREDICATE)?, s.predicate()?);
    let b = if s.opcode == "not" { s.symbols.always() } else { s.predicate()? };
    Ok(Box::new(move |registers, mask| {
        registers.set_predicate(d, mask, f(registers.test(a), registers.test(b)));
    }))
}

/// A shift past the width acts as a shift by the width.
pub fn shift(s: &mut Statement) -> Result<Compute> {
    let ty = s.ty()?;
    match s.opcode {
        "shl" => with_integer!(s, ty, T => s.binary(T::unbounded_shl)),
        "shr" => with_integer!(s, ty, T => s.binary(T::unbounded_shr)),
        _ if ty.bits == 32 => {
            let left = s.choice(&[("l", true), ("r", false)])?;
            let clamp = s.choice(&[("clamp", true), ("wrap", false)])?;
            s.ternary(move |low: u32, high: u32, by: u32| {
                let by = if clamp { by.min(32) } else { by % 32 };
                let both = u64::from(high) << 32 | u64::from(low);
                (if left { both << by >> 32 } else { both >> by }) as u32
            })
        }
        _ => Err(s.unknown()),
    }
}

fn low_bits(count: u32) -> u64 {
    !u64::MAX.unbounded_shl(count)
}

/// The part of a field beyond the top of the value reads as the sign, or as zero.
fn extract(ty: Type, value: u64, position: u32, length: u32) -> u64 {
    let (value, position, length) = (ty.extend(value), position & 0xff, length & 0xff);
    let shifted = match ty.class {
        Class::Signed => (value as i64).unbounded_shr(position) as u64,
        _ => value.unbounded_shr(position),
    };
    if length == 0 { 0 } else { Type { bits: length.min(64), ..ty }.extend(shifted) }
}

fn insert(s: &mut Statement, ty: Type) -> Result<Compute> {
    let (d, field, base) = (s.target(ty)?, s.source(ty)?, s.source(ty)?);
    let (position, length) = (s.source(u32::TYPE)?, s.source(u32::TYPE)?);
    Ok(Box::new(move |registers, mask| {
        let [field, base, position, length] =
            [field, base, position, length].map(|it| registers.bits(it));
        let inserted = per_lane(|lane| {
            let position = position[lane] as u32 & 0xff;
            let place = low_bits(length[lane] as u32 & 0xff).unbounded_shl(position);
            base[lane] & !place | field[lane].unbounded_shl(position) & place
        });
        registers.set_bits(d, mask, inserted);
    }))
}

/// The highest bit that differs from the sign.
fn find(ty: Type, value: u64, as_shift: bool) -> u32 {
    let value = ty.extend(value);
    let negative = ty.class == Class::Signed && (value as i64) < 0;
    match (if negative { !value } else { value }).checked_ilog2() {
        Some(bit) if as_shift => ty.bits - 1 - bit,
        Some(bit) => bit,
        None => u32::MAX,
    }
}

fn permute(a: u32, b: u32, selectors: u32) -> u32 {
    let bytes = (u64::from(b) << 32 | u64::from(a)).to_le_bytes();
    u32::from_le_bytes([0, 4, 8, 12].map(|shift| {
        let selector = selectors >> shift;
        let byte = bytes[selector as usize & 7];
        if selector & 8 == 0 { byte } else { (byte as i8 >> 7) as u8 }
    }))
}

fn look_up(table: u64, a: u32, b: u32, c: u32) -> u32 {
    let literal = |value: u32, wanted: u32| if wanted == 0 { !value } else { value };
    let rows = (0..8).filter(|row| table >> row & 1 != 0);
    rows.fold(0, |sum, row| sum | literal(a, row & 4) & literal(b, row & 2) & literal(c, row & 1))
}

pub fn field(s: &mut Statement) -> Result<Compute> {
    let ty = s.ty()?;
    match (s.opcode, ty.bits) {
        ("popc", 32) => s.unary(u32::count_ones),
        ("popc", 64) => s.unary(u64::count_ones),
        ("clz", 32) => s.unary(u32::leading_zeros),
        ("clz", 64) => s.unary(u64::leading_zeros),
        ("brev", 32) => s.unary(u32::reverse_bits),
        ("brev", 64) => s.unary(u64::reverse_bits),
        ("bfind", 32 | 64) => {
            let as_shift = s.flag("shiftamt");
            with_integer!(s, ty, T => s.unary(move |a: T| find(ty, a.raw(), as_shift)))
        }
        ("bfe", 32 | 64) => with_integer!(s, ty, T => s.ternary(move |a: T, position, length| {
            T::from_raw(extract(ty, a.raw(), position, length))
        })),
        ("bfi", 32 | 64) => insert(s, ty),
        ("prmt", 32) => s.ternary(permute),
        ("lop3", 32) => {
            let Some(&Operand::Literal(Literal::Integer(table))) = s.upcoming().last() else {
                return Err(s.unknown());
            };
            let compute = s.ternary(move |a, b, c| look_up(table, a, b, c));
            s.immediate().and(compute)
        }
        _ => Err(s.unknown()),
    }
}
