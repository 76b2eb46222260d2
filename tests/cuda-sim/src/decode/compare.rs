//! Comparison and selection.

use super::float::flush;
use super::statement::{Statement, with_integer};
use crate::error::Result;
use crate::lanes::{Mask, assign, lanes_where};
use crate::machine::Value;
use crate::machine::kernel::Compute;
use crate::ptx::{Class, Type};

pub fn setp(s: &mut Statement) -> Result<Compute> {
    match s.ty()? {
        Type { class: Class::Float, bits: 32 } if s.flag("ftz") => relation(s, flush::<f32>),
        Type { class: Class::Float, bits: 32 } => relation(s, |a: f32| a),
        Type { class: Class::Float, .. } => relation(s, |a: f64| a),
        ty => with_integer!(s, ty, T => relation(s, |a: T| a)),
    }
}

/// Each unordered comparison is the negation of an ordered one.
fn relation<T: Value>(
    s: &mut Statement,
    read: impl Fn(T) -> T + Send + Sync + 'static,
) -> Result<Compute> {
    let (name, negate) = match T::TYPE.class {
        Class::Float => s.choice(&[
            ("equ", ("ne", true)),
            ("neu", ("eq", true)),
            ("ltu", ("ge", true)),
            ("leu", ("gt", true)),
            ("gtu", ("le", true)),
            ("geu", ("lt", true)),
            ("nan", ("num", true)),
            ("num", ("num", false)),
        ]),
        Class::Signed => Err(s.unknown()),
        _ => s.choice(&[
            ("lo", ("lt", false)),
            ("ls", ("le", false)),
            ("hi", ("gt", false)),
            ("hs", ("ge", false)),
        ]),
    }
    .or_else(|unknown| {
        s.one_of(&["eq", "ne", "lt", "le", "gt", "ge"]).map(|name| (name, false)).ok_or(unknown)
    })?;
    let flip = if negate { Mask::MAX } else { 0 };
    match name {
        "eq" => set(s, flip, move |a, b| read(a) == read(b)),
        "ne" => {
            set(s, flip, move |a, b| read(a).partial_cmp(&read(b)).is_some_and(|it| it.is_ne()))
        }
        "lt" => set(s, flip, move |a, b| read(a) < read(b)),
        "le" => set(s, flip, move |a, b| read(a) <= read(b)),
        "gt" => set(s, flip, move |a, b| read(a) > read(b)),
        "ge" => set(s, flip, move |a, b| read(a) >= read(b)),
        _ => set(s, flip, |a: T, b| a.partial_cmp(&b).is_some()),
    }
}

fn set<T: Value>(
    s: &mut Statement,
    flip: Mask,
    holds: impl Fn(T, T) -> bool + Send + Sync + 'static,
) -> Result<Compute> {
    let (p, q) = s.targets(Type::PREDICATE)?;
    let (a, b) = (s.source(T::TYPE)?, s.source(T::TYPE)?);
    type Logic = fn(Mask, Mask) -> Mask;
    let combine: Option<(Logic, _)> = match s.one_of(&["and", "or", "xor"]) {
        Some("and") => Some((|a, b| a & b, s.predicate()?)),
        Some("or") => Some((|a, b| a | b, s.predicate()?)),
        Some(_) => Some((|a, b| a ^ b, s.predicate()?)),
        None => None,
    };
    Ok(Box::new(move |registers, mask| {
        let (a, b) = (registers.get(a), registers.get(b));
        let truth = lanes_where(|lane| holds(a[lane], b[lane])) ^ flip;
        let [truth, falsity] = match combine {
            Some((combine, c)) => [truth, !truth].map(|it| combine(it, registers.test(c))),
            None => [truth, !truth],
        };
        registers.set_predicate(p, mask, truth);
        if let Some(q) = q {
            registers.set_predicate(q, mask, falsity);
        }
    }))
}

pub fn selp(s: &mut Statement) -> Result<Compute> {
    fn select<T: Value>(s: &mut Statement, ty: Type) -> Result<Compute> {
        let (d, a, b, c) = (s.target(ty)?, s.source(ty)?, s.source(ty)?, s.predicate()?);
        Ok(Box::new(move |registers, mask| {
            let mut values = registers.get::<T>(b);
            assign(&mut values, registers.test(c), registers.get(a));
            registers.set(d, mask, values);
        }))
    }
    match s.ty()? {
        ty @ Type { bits: 64, .. } => select::<u64>(s, ty),
        ty @ Type { bits: 16 | 32, .. } => select::<u32>(s, ty),
        _ => Err(s.unknown()),
    }
}
