//! The patches of the overlapping Schwarz smoother (Bastian, Blatt and Scheichl, section 3.2):
//! aggregates of elements, each with one layer of its neighbours, and with incomplete factors.

use std::sync::Arc;

use super::factorise;
use crate::Result;
use crate::backend::cpu::Cpu;
use crate::backend::{Addend, Backend, Storage};
use crate::matrix::greedy::{self, Limits};
use crate::matrix::{
    Colouring, Fill, Jagged, LocalSystems, Matrix, Patches, Pattern, SingularBlock,
};
use crate::random::Seed;
use crate::setup::fine::Fine;
use crate::solve::Parts;

const LIMITS: Limits = Limits { min_size: 25, max_size: 37, max_diameter: 15, min_weight: 0.0 };

/// The steps of the local iteration by which its rate is judged.
const TRIAL_STEPS: usize = 6;

/// A squared error below this is round-off, so its subdomain counts as solved at any rate.
const SOLVED: f64 = 1e-20;

/// The slowest rate at which incomplete factors are kept. In a symmetric matrix any local progress
/// lowers the energy. In others, slow local solves feed each other until the whole sweep diverges,
/// as with no penalty beside large jumps.
fn slowest_rate(symmetric: bool) -> f64 {
    if symmetric { 1.0 } else { 0.5 }
}

pub fn patches(fine: &Fine, symmetric: bool) -> Result<Patches> {
    let (operator, blocks) = (&fine.operator, &fine.operator.pattern.blocks);
    let broken = |element| fine.singular_pivot(element);
    // Only points can lack their diagonal, and would then be missing from their own subdomain.
    if let Some(row) = (0..blocks.count()).find(|&row| !blocks[row].contains(&(row as u32))) {
        return Err(broken(SingularBlock(row)));
    }
    let aggregates = greedy::aggregate(&operator.condensed(), f64::abs, LIMITS, greedy::STRENGTH);
    let widen = |(): &mut (), aggregate: usize, all: &mut Vec<u32>| {
        all.extend(aggregates[aggregate].iter().flat_map(|&member| &blocks[member as usize]));
        all.sort_unstable();
        all.dedup();
    };
    let colouring =
        Arc::new(Colouring::new(blocks, &Jagged::build(aggregates.count(), || (), widen), 1));
    let systems = LocalSystems::new(operator, colouring.patches(), &|_| Fill::None);
    let factors = systems.factors::<f64>(None).map_err(broken)?;
    let is_slow = slower_than(slowest_rate(symmetric), &systems, &factors)?;
    if !is_slow.contains(&true) {
        return Ok(Patches { first_blocks: systems.first_blocks, colouring, factors });
    }
    log::debug!("{} subdomains get complete factors", is_slow.iter().filter(|&&is| is).count());
    let fill = |patch: usize| if is_slow[patch] { Fill::Complete } else { Fill::None };
    factorise(operator, colouring.clone(), fill, None, fine.settings.precision)?.map_err(broken)
}

/// For each subdomain, whether a step with its factors leaves more than this share of the error.
fn slower_than(rate: f64, systems: &LocalSystems, factors: &[Matrix; 3]) -> Result<Vec<bool>> {
    let domains: Jagged<u32> =
        systems.first_blocks.windows(2).map(|ends| ends[0]..ends[1]).collect();
    let mut values = Vec::new();
    (0..domains.count()).for_each(|domain| systems.extract(domain, &mut Vec::new(), &mut values));
    let Pattern { rows, blocks, .. } = &*systems.pattern;
    let matrix =
        Matrix::from_panels(Pattern::new(rows.clone(), rows.clone(), (**blocks).clone()), values);

    let (cpu, scaling) = (Cpu::detect(), matrix.diagonal_scaling());
    let (operator, parts) = (
        cpu.matrix::<f64>(&matrix)?,
        Parts::of(&cpu, factors.each_ref(), [&domains, &domains.reversed()])?,
    );
    let mut error = Seed(0).gaussian_in(&scaling);
    let (mut before, mut u, mut v) = (error.clone(), error.clone(), error.clone());
    for _ in 0..TRIAL_STEPS {
        before.copy_from_slice(&error);
        cpu.multiply(1.0, &operator, &error, Addend::Zero, &mut u)?;
        parts.solve(&cpu, &mut u, &mut v)?;
        cpu.combine(1.0, &mut error, [(-1.0, &u)])?;
    }
    let squares = |domain: &[u32], x: &[f64]| -> f64 {
        let unknowns = domain.iter().flat_map(|&block| rows.range(block as usize));
        unknowns.map(|row| (x[row] / scaling[row]).powi(2)).sum()
    };
    let allowed = |domain: &[u32]| (rate * rate * squares(domain, &before)).max(SOLVED);
    Ok(domains.iter().map(|domain| squares(domain, &error) > allowed(domain)).collect())
}
