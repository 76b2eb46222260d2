//! The subdomains of the overlapping Schwarz smoother (Bastian, Blatt and Scheichl, section 3.2).

use rayon::prelude::*;

use super::{ilu, order};
use crate::hierarchy::Colour;
use crate::matrix::{Lists, Matrix, SingularBlock};
use crate::setup::greedy::{self, Limits};

const LIMITS: Limits = Limits { min_size: 25, max_size: 37, max_diameter: 15 };

/// Aggregates of elements, each with one layer of its neighbours, in colours.
pub fn colours(operator: &Matrix) -> Result<Vec<Colour>, SingularBlock> {
    let blocks = &operator.pattern.blocks;
    // Only points can lack their diagonal, and would then be missing from their own subdomain.
    if let Some(row) = (0..blocks.count()).find(|&row| !blocks[row].contains(&(row as u32))) {
        return Err(SingularBlock(row));
    }
    let aggregates = greedy::aggregate(&operator.condensed(), f64::abs, LIMITS, greedy::STRENGTH);
    let domains = reached(&aggregates, blocks);
    let touched = reached(&reached(&domains, blocks), &domains.transposed(blocks.count()));
    let colours = order::colours(&touched);
    let of_colour = |number: usize| {
        let domains = || colours[number].iter().map(|&domain| &domains[domain as usize]);
        let mut elements: Vec<u32> = domains().flatten().copied().collect();
        elements.sort_unstable();
        let local = |element: &u32| elements.partition_point(|other| other < element) as u32;
        let runs = domains().map(|domain| domain.iter().map(local)).collect();

        let gather = Matrix::picking(&operator.pattern.rows, &elements);
        let rows = gather.multiply(operator);
        let factors = ilu::factorise(&rows.multiply(&gather.transposed()), runs)
            .map_err(|SingularBlock(local)| SingularBlock(elements[local] as usize))?;
        let gather = gather.to_points();
        Ok(Colour { scatter: gather.transposed(), gather, rows, factors })
    };
    // Collected first, so that the error does not depend on the threads.
    let results: Vec<_> = (0..colours.count()).into_par_iter().map(of_colour).collect();
    results.into_iter().collect()
}

/// For each set, all that its members list, ascending.
fn reached(sets: &Lists<u32>, lists: &Lists<u32>) -> Lists<u32> {
    let unite = |_: &mut (), set: usize, all: &mut Vec<u32>| {
        all.extend(sets[set].iter().flat_map(|&member| &lists[member as usize]));
        all.sort_unstable();
        all.dedup();
    };
    Lists::build(sets.count(), || (), unite)
}
