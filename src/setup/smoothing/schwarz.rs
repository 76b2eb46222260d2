//! The subdomains of the overlapping Schwarz smoother (Bastian, Blatt and Scheichl, section 3.2).

use super::ilu;
use crate::backend::cpu::Cpu;
use crate::backend::{Addend, Backend, Storage};
use crate::hierarchy::Colour;
use crate::matrix::greedy::{self, Limits};
use crate::matrix::{Jagged, Matrix, Pattern, SingularBlock, Splitting};
use crate::random::Seed;
use crate::solve::Parts;
use crate::{Error, Result, parallel};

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

/// Aggregates of elements, each with one layer of its neighbours, in colours.
pub fn colours(
    operator: &Matrix,
    symmetric: bool,
    broken: impl Fn(SingularBlock) -> Error + Sync,
) -> Result<Vec<Colour>> {
    let blocks = &operator.pattern.blocks;
    // Only points can lack their diagonal, and would then be missing from their own subdomain.
    if let Some(row) = (0..blocks.count()).find(|&row| !blocks[row].contains(&(row as u32))) {
        return Err(broken(SingularBlock(row)));
    }
    let aggregates = greedy::aggregate(&operator.condensed(), f64::abs, LIMITS, greedy::STRENGTH);
    let domains = reached(&aggregates, blocks);
    let touched = reached(&reached(&domains, blocks), &domains.transposed(blocks.count()));
    let colours = crate::matrix::colours(&touched);
    let of_colour = |number: usize| {
        let domains = || colours[number].iter().map(|&domain| &domains[domain as usize]);
        let mut elements: Vec<u32> = domains().flatten().copied().collect();
        elements.sort_unstable();
        let local = |element: &u32| elements.partition_point(|other| other < element) as u32;
        let runs: Jagged<u32> = domains().map(|domain| domain.iter().map(local)).collect();

        let gather = Matrix::picking(&operator.pattern.rows, &elements);
        let rows = gather.multiply(operator)?;
        let matrix = rows.multiply(&gather.transposed()?)?;
        let factorise = |matrix: &Matrix| {
            let in_whole = |SingularBlock(local)| broken(SingularBlock(elements[local] as usize));
            ilu::factorise(matrix, runs.clone()).map_err(in_whole)
        };
        let mut factors = factorise(&matrix)?;
        let slow = slower_than(slowest_rate(symmetric), &matrix, &factors)?;
        if !slow.is_empty() {
            log::debug!("{} subdomains get complete factors", slow.len());
            factors = factorise(&with_envelopes(&matrix, &slow))?;
        }
        let gather = gather.to_points();
        Ok(Colour { scatter: gather.transposed()?, gather, rows, factors })
    };
    parallel::map(colours.count(), of_colour).into_iter().collect()
}

/// For each set, the union of the lists of its members, ascending.
fn reached(sets: &Jagged<u32>, lists: &Jagged<u32>) -> Jagged<u32> {
    let unite = |_: &mut (), set: usize, all: &mut Vec<u32>| {
        all.extend(sets[set].iter().flat_map(|&member| &lists[member as usize]));
        all.sort_unstable();
        all.dedup();
    };
    Jagged::build(sets.count(), || (), unite)
}

/// The subdomains on which a step with the factors leaves more than this share of the error.
fn slower_than(rate: f64, matrix: &Matrix, factors: &Splitting) -> Result<Vec<Vec<u32>>> {
    let (cpu, scaling, domains) = (Cpu::detect(), matrix.diagonal_scaling(), &factors.runs);
    let (operator, parts) = (cpu.matrix::<f64>(matrix)?, Parts::upload(&cpu, factors)?);
    let mut error = Seed(0).gaussian_in(&scaling);
    let (mut before, mut u, mut v) = (error.clone(), error.clone(), error.clone());
    for _ in 0..TRIAL_STEPS {
        before.copy_from_slice(&error);
        cpu.multiply(1.0, &operator, &error, Addend::Zero, &mut u)?;
        parts.solve(&cpu, &mut u, &mut v)?;
        cpu.combine(1.0, &mut error, [(-1.0, &u)])?;
    }
    let squares = |domain: &[u32], x: &[f64]| -> f64 {
        let rows = domain.iter().flat_map(|&block| matrix.pattern.rows.range(block as usize));
        rows.map(|row| (x[row] / scaling[row]).powi(2)).sum()
    };
    let allowed = |domain: &[u32]| (rate * rate * squares(domain, &before)).max(SOLVED);
    let slow = domains.iter().filter(|domain| squares(domain, &error) > allowed(domain));
    Ok(slow.map(<[u32]>::to_vec).collect())
}

/// The matrix with zero blocks wherever the elimination of these subdomains fills in.
fn with_envelopes(matrix: &Matrix, domains: &[Vec<u32>]) -> Matrix {
    let Pattern { rows, blocks, .. } = &*matrix.pattern;
    let within = |&(a, b): &(u32, u32)| blocks[a.max(b) as usize][0] <= a.min(b);
    let members = domains.iter().flat_map(|domain| domain.iter().map(move |&a| (a, domain)));
    let pairs = members.flat_map(|(a, domain)| domain.iter().map(move |&b| (a, b)));
    let fill = Jagged::group(rows.count(), pairs.filter(within).map(|(a, b)| (a as usize, b)));
    let envelopes = Pattern::new(rows.clone(), rows.clone(), fill);
    matrix.plus(0.0, &Matrix::build(envelopes, || (), |(), _, _| {}))
}
