//! From a matrix to a [`Hierarchy`], on the CPU. Each method is one way to make one.

mod asa;
mod coarsest;
mod jacobi;

use std::sync::Arc;

use crate::error::{refuse, require};
use crate::hierarchy::{Coarsest, CoarsestSolver, Hierarchy};
use crate::matrix::{CsrMatrix, Elements, Graph, Matrix};
use crate::random::Seed;
use crate::{Config, Krylov, Method, Precision, Result};

/// A hierarchy, and what was chosen on the way to it.
pub struct Setup {
    /// The result.
    pub hierarchy: Hierarchy,
    /// The method that built it; never `Auto`.
    pub method: Method,
    /// The dimension of the mesh, where the method needs it.
    pub dimension: Option<usize>,
}

/// Builds the hierarchy that `config` asks for.
pub fn build(matrix: &CsrMatrix, elements: &Elements, config: &Config) -> Result<Setup> {
    let seed = Seed(config.seed.unwrap_or(0));
    let operator = Matrix::from_csr(matrix, &Arc::new(elements.partition(matrix)?));
    let equilibration = matrix.equilibration();
    // Which Krylov method runs should not hang on the user's seed.
    let symmetric = matrix.is_symmetric(&equilibration, Seed(0));
    check_suitability(config, symmetric, &equilibration)?;

    if config.method == Some(Method::BlockJacobi) {
        let solver = CoarsestSolver::Diagonal(operator.block_diagonal());
        let coarsest = Coarsest { operator, solver };
        let hierarchy = Hierarchy { levels: Vec::new(), coarsest, symmetric };
        return Ok(Setup { hierarchy, method: Method::BlockJacobi, dimension: None });
    }

    log::info!("building the element graph");
    let graph = Graph::of_elements(matrix, &operator.pattern, &equilibration, elements.faces())?;
    let dimension = config.dim.unwrap_or_else(|| graph.estimate_dimension());
    let parameters = asa::Parameters::new(config, dimension);
    let (levels, last) = asa::coarsen(operator, &graph, &parameters, seed)?;
    let hierarchy = Hierarchy { levels, coarsest: coarsest::direct(last)?, symmetric };
    Ok(Setup { hierarchy, method: Method::Asa, dimension: Some(dimension) })
}

/// Refuses, before the long work, what the solve could not do with this matrix.
fn check_suitability(config: &Config, symmetric: bool, equilibration: &[f64]) -> Result<()> {
    require!(
        symmetric || config.krylov != Some(Krylov::Cg),
        "CG needs a symmetric matrix, and this one is not; use gmres or bicgstab"
    );
    // f32 reaches 1e±38, and inverses and iterates need some of that room.
    if config.precision == Some(Precision::F32)
        && let Some(row) = equilibration.iter().position(|factor| !(1e-13..1e13).contains(factor))
    {
        refuse!(
            "row {row} has entries near {:.0e}, too extreme for the precision f32",
            equilibration[row].powi(-2)
        );
    }
    Ok(())
}
