//! Discontinuous functions of ever lower degree, and then constants on aggregates of elements.
//!
//! Each level is an upwind DG discretisation in its own right, since its functions keep their jumps.
//! Continuous functions would turn the fluxes into a central scheme.

use std::sync::Arc;

use super::{Coarse, Coarsening, coarsens};
use crate::Result;
use crate::matrix::greedy::{self, Limits};
use crate::matrix::{CsrMatrix, Matrix, Partition, Pattern};
use crate::setup::analysis::Fields;
use crate::setup::fine::Fine;
use crate::setup::smoothing::{Relaxed, least_fill};

/// Small aggregates, since nothing smooths their functions.
const LIMITS: Limits = Limits { min_size: 4, max_size: 6, max_diameter: 3, min_weight: 0.0 };

/// It has no fields if it only reuses the levels of an earlier setup.
pub struct Discontinuous(pub Option<Fields>);

impl Coarsening for Discontinuous {
    fn coarsen(&mut self, fine: &Fine) -> Result<Option<Coarse>> {
        let (Some(fields), operator) = (&self.0, &fine.operator) else { return Ok(None) };
        let (blocks, ranks) = (&operator.pattern.rows, operator.ranks());
        log::info!("level {}: coarsening {} rows", fine.depth, operator.rows());
        let prolongation = match (ranks.any(blocks.max_size() > fields.count())?, fine.depth) {
            (true, 0) => low_degrees(fine, fields)?,
            // The constants are the first functions of each element.
            (true, _) => {
                let sizes =
                    (0..blocks.count()).map(|element| blocks.size(element).min(fields.count()));
                Matrix::selection(blocks, &Partition::from_sizes(sizes).into(), |element| {
                    Some(element as u32)
                })
            }
            (false, _) => aggregated(blocks, &fine.numeric().condensed(operator, 1)?),
        };
        let [rows, columns] = [operator.rows(), prolongation.pattern.columns.unknowns()];
        if !coarsens(ranks.total(rows)?, ranks.total(columns)?) {
            return Ok(None);
        }
        // The order is kept with the space, so that an update need not find it again. On several
        // ranks, the smoother orders an overlap instead.
        let relaxed = match operator.off_diagonal {
            None => Relaxed::InOrder(least_fill(operator)?),
            Some(_) => Relaxed::All,
        };
        Ok(Some(Coarse { relaxed, ..Coarse::galerkin(operator, prolongation)? }))
    }

    fn accepts(&self, coarse: &Coarse, fine: &Partition) -> bool {
        coarse.is_in_blocks(fine)
            && coarse.transfer.factors.is_none()
            && matches!(coarse.relaxed, Relaxed::All)
    }
}

fn low_degrees(fine: &Fine, fields: &Fields) -> Result<Matrix> {
    let blocks = &fine.operator.pattern.rows;
    let mut tables = vec![Vec::new(); blocks.max_size() + 1];
    let widths = (0..blocks.count()).map(|element| blocks.size(element)).map(|size| {
        if tables[size].is_empty() {
            tables[size] = fields.low_degrees(size);
        }
        tables[size].len() / size
    });
    let columns = Arc::new(Partition::from_sizes(widths));
    let diagonal = (0..blocks.count() as u32).map(|element| [element]).collect();
    fine.numeric().tabulate(Pattern::new(blocks.clone(), columns, diagonal).into(), &tables, None)
}

/// Constants on aggregates of the `blocks`, which are coupled by these `norms`.
fn aggregated(blocks: &Arc<Partition>, norms: &CsrMatrix) -> Matrix {
    // A coupling counts even if it goes only one way.
    let norms = norms.filter_map(|_, _, at| Some(norms.values[at].abs()));
    let aggregates = greedy::aggregate(
        &norms.plus(1.0, &norms.transposed()),
        f64::abs,
        LIMITS,
        greedy::STRENGTH,
    );
    let widest = |members: &[u32]| {
        members.iter().map(|&member| blocks.size(member as usize)).fold(1, usize::max)
    };
    let (columns, owners) = (
        Partition::from_sizes(aggregates.iter().map(widest)),
        aggregates.transposed(blocks.count()),
    );
    Matrix::selection(blocks, &columns.into(), |element| Some(owners[element][0]))
}
