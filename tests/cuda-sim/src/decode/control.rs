//! Branches, barriers and the instructions that involve several lanes.

use super::statement::Statement;
use crate::error::{Result, ensure, error};
use crate::lanes::WARP;
use crate::machine::Value;
use crate::machine::kernel::{
    Barrier, Collective, Compute, Exchange, Operation, Reduce, Shuffle, Vote,
};
use crate::ptx::{Class, Operand, Type};

pub fn flow(s: &mut Statement) -> Result<Operation> {
    s.flag("uni");
    match s.opcode {
        "bra" => {
            let Operand::Name(label) = s.operand()? else {
                return Err(error!(InvalidPtx, "expected a label"));
            };
            s.symbols.branch_targets.push(label);
            Ok(Operation::Branch(s.symbols.branch_targets.len() - 1))
        }
        "trap" => Ok(Operation::Trap),
        _ => Ok(Operation::Exit),
    }
}

fn with_members(s: &mut Statement, exchange: Exchange) -> Result<Operation> {
    s.require("sync")?;
    Ok(Operation::Collective(Box::new(Collective { exchange, members: s.source(u32::TYPE)? })))
}

pub fn barrier(s: &mut Statement) -> Result<Operation> {
    if s.flag("warp") {
        return with_members(s, Exchange::Barrier);
    }
    s.flag("cta");
    let aligned = s.opcode == "bar" || s.flag("aligned");
    let (number, vote) = if s.flag("red") {
        let (vote, ty) =
            (s.choice(&[("and", Vote::All), ("or", Vote::Any), ("popc", Vote::Count)])?, s.ty()?);
        let (target, number) = (s.target(ty)?, s.immediate()?);
        (number, Some((vote, target, s.predicate()?)))
    } else {
        s.require("sync")?;
        (s.immediate()?, None)
    };
    ensure!(number < 16, InvalidPtx, "a block has 16 barriers");
    Ok(Operation::Barrier(Box::new(Barrier { number, aligned, vote })))
}

pub fn collective(s: &mut Statement) -> Result<Operation> {
    let ty = s.ty()?;
    let exchange = match (s.opcode, ty.bits) {
        ("shfl", 32) => {
            let mode = s.choice(&[
                ("up", Shuffle::Up),
                ("down", Shuffle::Down),
                ("bfly", Shuffle::Butterfly),
                ("idx", Shuffle::Index),
            ])?;
            let (target, in_range) = s.targets(ty)?;
            let (source, lane, clamp) = (s.source(ty)?, s.source(ty)?, s.source(ty)?);
            Exchange::Shuffle { mode, target, in_range, source, lane, clamp }
        }
        ("vote", 1 | 32) => {
            let mode = match ty {
                Type::PREDICATE => {
                    s.choice(&[("all", Vote::All), ("any", Vote::Any), ("uni", Vote::Uniform)])?
                }
                _ => s.choice(&[("ballot", Vote::Ballot)])?,
            };
            Exchange::Vote { mode, target: s.target(ty)?, source: s.predicate()? }
        }
        ("redux", 32) if ty.class != Class::Float => {
            let mode = s.choice(&Reduce::NAMES)?;
            Exchange::Reduce { mode, ty, target: s.target(ty)?, source: s.source(ty)? }
        }
        _ => return Err(s.unknown()),
    };
    with_members(s, exchange)
}

/// `activemask` and the fences, which wait for nobody.
pub fn unsynchronised(s: &mut Statement) -> Result<Compute> {
    if s.opcode == "activemask" {
        s.require("b32")?;
        let d = s.target(u32::TYPE)?;
        return Ok(Box::new(move |registers, mask| registers.set(d, mask, [mask; WARP])));
    }
    // Memory is sequentially consistent here, and a fence does not excuse a race.
    s.one_of(&["sc", "acq_rel"]);
    s.one_of(&["cta", "gl", "gpu", "sys"]);
    Ok(Box::new(|_, _| {}))
}
