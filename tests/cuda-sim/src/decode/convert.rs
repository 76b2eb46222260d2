//! Moves and conversions.

use super::float::{Float, flush, saturate};
use super::statement::Statement;
use crate::error::{Result, ensure};
use crate::lanes::{WARP, per_lane};
use crate::machine::kernel::Compute;
use crate::machine::{Bank, Register, Value, generic_base};
use crate::ptx::{Class, Operand, Type};
use std::cmp::Ordering;

pub fn mov(s: &mut Statement) -> Result<Compute> {
    fn copy<T: Value>(d: Register, a: Register) -> Compute {
        Box::new(move |registers, mask| registers.set(d, mask, registers.get::<T>(a)))
    }
    let ty = s.ty()?;
    if ty == Type::PREDICATE {
        let (d, a) = (s.target(ty)?, s.predicate()?);
        return Ok(Box::new(move |registers, mask| {
            registers.set_predicate(d, mask, registers.test(a))
        }));
    }
    let part_of = |parts: &[Operand]| {
        ensure!(matches!(parts.len(), 2 | 4), InvalidPtx, "a vector has two or four elements");
        Ok(Type::untyped(ty.bits / parts.len() as u32))
    };
    Ok(match (s.operand()?, s.operand()?) {
        (Operand::Vector(parts), whole) => {
            let (part, whole) = (part_of(&parts)?, s.symbols.source(&whole, ty)?);
            let parts: Vec<_> =
                parts.iter().map(|it| s.symbols.target(it, part)).collect::<Result<_>>()?;
            Box::new(move |registers, mask| {
                let whole = registers.bits(whole);
                for (index, &d) in (0..).zip(&parts) {
                    registers.set(
                        d,
                        mask,
                        per_lane(|lane| (whole[lane] >> (index * part.bits)) as u32),
                    );
                }
            })
        }
        (whole, Operand::Vector(parts)) => {
            let (part, d) = (part_of(&parts)?, s.symbols.target(&whole, ty)?);
            let parts: Vec<_> =
                parts.iter().map(|it| s.symbols.source(it, part)).collect::<Result<_>>()?;
            Box::new(move |registers, mask| {
                let mut whole = [0; WARP];
                for &a in parts.iter().rev() {
                    let a = registers.get::<u32>(a);
                    whole = per_lane(|lane| whole[lane] << part.bits | part.extend(a[lane].into()));
                }
                registers.set_bits(d, mask, whole);
            })
        }
        (d, a) => {
            let (d, a) = (s.symbols.target(&d, ty)?, s.symbols.source(&a, ty)?);
            if ty.bits == 64 { copy::<u64>(d, a) } else { copy::<u32>(d, a) }
        }
    })
}

pub fn cvta(s: &mut Statement) -> Result<Compute> {
    s.require("u64")?;
    let base = generic_base(s.space());
    let shift = if s.flag("to") { base.wrapping_neg() } else { base };
    s.unary(move |address: u64| address.wrapping_add(shift))
}

#[derive(Clone, Copy, PartialEq)]
enum Rounding {
    Nearest,
    Zero,
    Down,
    Up,
}

impl Rounding {
    const TO_FLOAT: [(&str, Self); 4] =
        [("rn", Self::Nearest), ("rz", Self::Zero), ("rm", Self::Down), ("rp", Self::Up)];
    const TO_INTEGER: [(&str, Self); 4] =
        [("rni", Self::Nearest), ("rzi", Self::Zero), ("rmi", Self::Down), ("rpi", Self::Up)];

    fn integral(self, value: f64) -> f64 {
        match self {
            Self::Nearest => value.round_ties_even(),
            Self::Zero => value.trunc(),
            Self::Down => value.floor(),
            Self::Up => value.ceil(),
        }
    }

    /// Corrects the nearest value, given how it compares with the exact one.
    fn direct<T: Float>(self, nearest: T, error: Option<Ordering>) -> T {
        match (self, error) {
            (Self::Down, Some(Ordering::Greater)) => nearest.step(false),
            (Self::Up, Some(Ordering::Less)) => nearest.step(true),
            (Self::Zero, Some(Ordering::Greater)) if nearest > T::default() => nearest.step(false),
            (Self::Zero, Some(Ordering::Less)) if nearest < T::default() => nearest.step(true),
            _ => nearest,
        }
    }
}

fn integer_value(ty: Type, bits: u64) -> i128 {
    let bits = ty.extend(bits);
    if ty.class == Class::Signed { (bits as i64).into() } else { bits.into() }
}

fn clamp(ty: Type, value: i128) -> u64 {
    let least = if ty.class == Class::Signed { -1 << (ty.bits - 1) } else { 0 };
    value.clamp(least, least + (1 << ty.bits) - 1) as u64
}

fn on_bits(d: Register, a: Register, f: impl Fn(u64) -> u64 + Send + Sync + 'static) -> Compute {
    Box::new(move |registers, mask| {
        let a = registers.bits(a);
        registers.set_bits(d, mask, per_lane(|lane| f(a[lane])));
    })
}

pub fn cvt(s: &mut Statement) -> Result<Compute> {
    let (to, from) = (s.ty()?, s.ty()?);
    if [to, from].iter().any(|ty| matches!(ty.class, Class::Bits | Class::Predicate)) {
        return Err(s.unknown());
    }
    let (d, a) = (s.operand()?, s.operand()?);
    let (d, a) = (s.symbols.loose_target(&d, to)?, s.symbols.loose_source(&a, from)?);
    let sat = s.flag("sat");
    let ftz = (to == f32::TYPE || from == f32::TYPE) && s.flag("ftz");
    let single = move |value: f32| if ftz { flush(value) } else { value };
    let read = move |bits| {
        if from.bits == 32 { single(f32::from_raw(bits)).into() } else { f64::from_raw(bits) }
    };
    // The value has been rounded to the target's precision already.
    let write = move |value: f64| {
        let value = if sat { saturate(value) } else { value };
        if to.bits == 32 { single(value as f32).raw() } else { value.raw() }
    };

    Ok(match (to.class == Class::Float, from.class == Class::Float) {
        (false, false) if sat => on_bits(d, a, move |a| clamp(to, integer_value(from, a))),
        // Widening an index is by far the commonest conversion.
        (false, false)
            if (from.class, from.bits, to.bits, a.bank)
                == (Class::Unsigned, 32, 64, Bank::Narrow) =>
        {
            Box::new(move |registers, mask| registers.set(d, mask, registers.bits(a)))
        }
        (false, false) => on_bits(d, a, move |a| to.extend(from.extend(a))),
        (false, true) => {
            let rounding = s.choice(&Rounding::TO_INTEGER)?;
            let nan =
                if from.bits == 64 || to.bits == 64 { to.extend(1 << (to.bits - 1)) } else { 0 };
            on_bits(d, a, move |a| match read(a) {
                value if value.is_nan() => nan,
                value => clamp(to, rounding.integral(value) as i128),
            })
        }
        (true, false) => {
            let rounding = s.choice(&Rounding::TO_FLOAT)?;
            on_bits(d, a, move |a| {
                let exact = integer_value(from, a);
                let (narrow, wide) = (exact as f32, exact as f64);
                write(match to.bits {
                    32 => rounding.direct(narrow, (narrow as i128).partial_cmp(&exact)).into(),
                    _ => rounding.direct(wide, (wide as i128).partial_cmp(&exact)),
                })
            })
        }
        (true, true) if to.bits < from.bits => {
            let rounding = s.choice(&Rounding::TO_FLOAT)?;
            on_bits(d, a, move |a| {
                let (exact, nearest) = (read(a), read(a) as f32);
                write(rounding.direct(nearest, f64::from(nearest).partial_cmp(&exact)).into())
            })
        }
        (true, true) => match s.choice(&Rounding::TO_INTEGER) {
            Ok(rounding) => on_bits(d, a, move |a| write(rounding.integral(read(a)))),
            Err(_) => on_bits(d, a, move |a| write(read(a))),
        },
    })
}
