//! Loads, stores and atomics.

use super::float::flush;
use super::statement::Statement;
use super::symbols::Symbol;
use crate::error::{Result, ensure, error};
use crate::machine::kernel::{Compute, Operation, Reduce, Transfer, Update};
use crate::machine::{Bank, Register, Value, generic_base};
use crate::memory::Access;
use crate::ptx::{Class, Operand, Space, Type};

/// Modifiers that change nothing but what the caches keep.
const CACHE_HINTS: &[&str] = &[
    "ca",
    "cg",
    "cs",
    "lu",
    "cv",
    "wb",
    "wt",
    "L1::evict_normal",
    "L1::evict_unchanged",
    "L1::evict_first",
    "L1::evict_last",
    "L1::no_allocate",
    "L2::64B",
    "L2::128B",
    "L2::256B",
];

/// The register, if the address has one, and the constant part.
fn address(s: &mut Statement, space: Space) -> Result<(Option<Register>, u64)> {
    let Operand::Address(base, offset) = s.operand()? else {
        return Err(error!(InvalidPtx, "expected an address"));
    };
    let (base, constant) = match *base {
        Operand::Literal(literal) => (None, literal.bits(u64::TYPE)?),
        Operand::Name(name) => match s.symbols.lookup(name)? {
            Symbol::Register(register) if register.bank != Bank::Predicate => (Some(register), 0),
            Symbol::Variable { space: home, address } if home == space => (None, address),
            Symbol::Variable { space: home, address } if space == Space::Generic => {
                (None, generic_base(home) + address)
            }
            _ => return Err(error!(InvalidPtx, "{name} is not an address in this state space")),
        },
        _ => return Err(error!(InvalidPtx, "expected a register or a variable")),
    };
    Ok((base, constant.wrapping_add(offset)))
}

fn data(s: &mut Statement, ty: Type, count: usize) -> Result<Vec<Register>> {
    let operands = match s.operand()? {
        Operand::Vector(operands) => operands,
        operand => vec![operand],
    };
    ensure!(operands.len() == count, InvalidPtx, "expected {count} elements");
    let register = |operand| match s.opcode {
        "st" => s.symbols.loose_source(operand, ty),
        _ => s.symbols.loose_target(operand, ty),
    };
    operands.iter().map(register).collect()
}

pub fn load_or_store(s: &mut Statement) -> Result<Operation> {
    let (space, ty) = (s.space(), s.ty()?);
    let count = s.choice(&[("v2", 2), ("v4", 4), ("v8", 8)]).unwrap_or(1);
    let size = count * ty.bytes();
    if !(1..=32).contains(&size) {
        return Err(s.unknown());
    }
    // `volatile` orders nothing between threads, so such accesses can race like any other.
    s.one_of(&["weak", "volatile"]);
    while s.one_of(CACHE_HINTS).is_some() {}

    if s.flag("relaxed") {
        return relaxed(s, space, ty);
    }

    let (access, (base, offset), data) = if s.opcode == "st" {
        (Access::Write, address(s, space)?, data(s, ty, count)?)
    } else {
        let access =
            if space == Space::Global && s.flag("nc") { Access::ReadOnly } else { Access::Read };
        let data = data(s, ty, count)?;
        (access, address(s, space)?, data)
    };
    if (access, space) == (Access::Read, Space::Param) && base.is_none() {
        let offset = offset as usize;
        let inside = offset.checked_add(size).is_some_and(|end| end <= s.symbols.argument_size);
        ensure!(
            inside && offset.is_multiple_of(size),
            InvalidPtx,
            "misaligned or outside the parameters"
        );
        return Ok(Operation::Argument { offset, ty, targets: data.into() });
    }
    let base = base.unwrap_or_else(|| s.symbols.constant(Bank::Wide, 0));
    Ok(Operation::Memory(Box::new(Transfer {
        access,
        space,
        base,
        offset,
        ty,
        data,
        update: None,
    })))
}

/// A relaxed load or store. Neither races with the other, so both are run as atomics.
fn relaxed(s: &mut Statement, space: Space, ty: Type) -> Result<Operation> {
    s.require("gpu")?;
    let is_store = s.opcode == "st";
    let target = if is_store { s.symbols.fresh(Bank::of(ty)) } else { s.target(ty)? };
    let (base, offset) = address(s, space)?;
    let base = base.unwrap_or_else(|| s.symbols.constant(Bank::Wide, 0));
    let value = if is_store { s.source(ty)? } else { s.symbols.constant(Bank::of(ty), 0) };
    let update: Update = Box::new(move |old, new, _| if is_store { new } else { old });
    let (access, data, update) = (Access::Atomic, vec![target], Some((update, [value; 2])));
    Ok(Operation::Memory(Box::new(Transfer { access, space, base, offset, ty, data, update })))
}

/// `prefetch` and `nanosleep`, which change nothing but the time.
pub fn hint(s: &mut Statement) -> Result<Compute> {
    if s.opcode == "prefetch" {
        let space = s.space();
        s.require("L2")?;
        address(s, space)?;
    } else {
        s.require("u32")?;
        s.source(u32::TYPE)?;
    }
    Ok(Box::new(|_, _| {}))
}

fn update(s: &mut Statement, space: Space, ty: Type) -> Result<Update> {
    if ty.class == Class::Float {
        s.require("add")?;
        let (single, double) = (f32::from_raw, f64::from_raw);
        return Ok(match (ty.bits, space) {
            (64, _) => Box::new(move |old, b, _| (double(old) + double(b)).raw()),
            (_, Space::Shared) => Box::new(move |old, b, _| (single(old) + single(b)).raw()),
            // In global memory the hardware flushes subnormals.
            _ => Box::new(move |old, b, _| flush(flush(single(old)) + flush(single(b))).raw()),
        });
    }
    Ok(match s.one_of(&["exch", "cas", "inc", "dec"]) {
        Some("exch") => Box::new(|_, b, _| b),
        Some("cas") => {
            Box::new(move |old, b, c| if ty.extend(old) == ty.extend(b) { c } else { old })
        }
        Some("inc") => Box::new(|old, b, _| if old >= b { 0 } else { old + 1 }),
        Some(_) => Box::new(|old, b, _| if old == 0 || old > b { b } else { old - 1 }),
        None => {
            let reduce = s.choice(&Reduce::NAMES)?;
            Box::new(move |old, b, _| reduce.apply(ty, old, b))
        }
    })
}

pub fn atomic(s: &mut Statement) -> Result<Operation> {
    let (space, ty) = (s.space(), s.ty()?);
    if ty.bits < 16 || matches!(space, Space::Local | Space::Param) {
        return Err(s.unknown());
    }
    s.flag("relaxed");
    // An atomic of block scope is atomic enough only in shared memory.
    s.one_of(if space == Space::Shared { &["cta", "gpu", "sys"] } else { &["gpu", "sys"] });
    let compares = s.has("cas");
    let update = update(s, space, ty)?;

    let target = if s.opcode == "atom" { s.target(ty)? } else { s.symbols.fresh(Bank::of(ty)) };
    let (base, offset) = address(s, space)?;
    let base = base.unwrap_or_else(|| s.symbols.constant(Bank::Wide, 0));
    let b = s.source(ty)?;
    let c = if compares { s.source(ty)? } else { b };
    let (access, data, update) = (Access::Atomic, vec![target], Some((update, [b, c])));
    Ok(Operation::Memory(Box::new(Transfer { access, space, base, offset, ty, data, update })))
}
