//! From a matrix to a [`Hierarchy`], on the CPU. Each method is one way to make one.

mod asa;
mod coarsest;
mod jacobi;
mod symmetry;

use crate::error::{refuse, require};
use crate::hierarchy::{Coarsest, CoarsestSolver, Hierarchy};
use crate::matrix::{Graph, Matrix};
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
pub fn build(operator: Matrix, faces: Option<&[(u32, u32)]>, config: &Config) -> Result<Setup> {
    let seed = Seed(config.seed.unwrap_or(0));
    let units = operator.units();
    let symmetric = symmetry::is_symmetric(&operator, &units)?;
    check_suitability(config, symmetric, &units)?;

    if config.method == Some(Method::BlockJacobi) {
        let solver = CoarsestSolver::Diagonal(operator.block_diagonal());
        let coarsest = Coarsest { operator, solver };
        let hierarchy = Hierarchy { levels: Vec::new(), coarsest, symmetric };
        return Ok(Setup { hierarchy, method: Method::BlockJacobi, dimension: None });
    }

    log::info!("building the element graph");
    let graph = Graph::of_elements(&operator, &units, faces)?;
    let dimension = config.dim.unwrap_or_else(|| graph.estimate_dimension());
    let parameters = asa::Parameters::new(config, dimension);
    let (levels, last) = asa::coarsen(operator, &graph, &parameters, seed)?;
    let hierarchy = Hierarchy { levels, coarsest: coarsest::direct(last)?, symmetric };
    Ok(Setup { hierarchy, method: Method::Asa, dimension: Some(dimension) })
}

/// Refuses, before the long work, what the solve could not do with this matrix.
fn check_suitability(config: &Config, symmetric: bool, units: &[f64]) -> Result<()> {
    require!(
        symmetric || config.krylov != Some(Krylov::Cg),
        "CG needs a symmetric matrix, and this one is not; use gmres or bicgstab"
    );
    // f32 reaches 1e±38, and inverses and iterates need some of that room.
    if config.precision == Some(Precision::F32)
        && let Some(row) = units.iter().position(|factor| !(1e-13..1e13).contains(factor))
    {
        refuse!(
            "row {row} has entries near {:.0e}, too extreme for the precision f32",
            units[row].powi(-2)
        );
    }
    Ok(())
}
