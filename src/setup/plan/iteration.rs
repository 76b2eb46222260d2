//! The Krylov method and the cycle.

use crate::error::refuse;
use crate::hierarchy::Iteration;
use crate::setup::analysis::Analysis;
use crate::setup::smoothing::Smoothing;
use crate::solve::Goal;
use crate::{Config, Cycle, Krylov, Method, Precision, Preset, Result};

/// The iterations between restarts of GMRES: usually, and for saddle points and the Jacobians of
/// flows, which lose more by a restart.
const RESTARTS: [usize; 2] = [30, 60];

/// The paper's GMRES never restarts, and never takes more than 25 iterations.
const PAPER_RESTART: usize = 50;

/// `asymmetry` is why the cycle is not symmetric, if it is not.
pub fn iteration(
    Analysis { matrix, original, symmetric, .. }: &Analysis,
    (method, config): (Method, &Config),
    precision: Precision,
    asymmetry: Option<String>,
    notes: &mut Vec<String>,
) -> Result<Iteration> {
    let symmetric = original.as_ref().map_or(*symmetric, |original| original.symmetric);
    let is_reduced = original.iter().any(|original| original.reduction.is_some());
    let krylov = match (config.krylov.unwrap_or(Krylov::Auto), symmetric, asymmetry) {
        (Krylov::Cg, false, _) => {
            refuse!("CG needs a symmetric matrix, and this one is not; use gmres or bicgstab")
        }
        (Krylov::Cg, _, Some(cause)) => {
            refuse!("CG needs a symmetric cycle, but {cause}; use gmres or bicgstab")
        }
        // The matrix may be indefinite.
        (Krylov::Auto, ..) if method == Method::Direct || is_reduced => Krylov::Gmres,
        (Krylov::Auto, true, None) => Krylov::Cg,
        (Krylov::Auto, true, Some(cause)) => {
            notes.push(format!("GMRES takes the place of CG, because {cause}"));
            Krylov::Gmres
        }
        // GMRES would refuse the steps that the light rows need, for their residual in the heavy.
        (Krylov::Auto, ..) if original.iter().any(|original| original.is_steep) => Krylov::Bicgstab,
        (Krylov::Auto, ..) => Krylov::Gmres,
        (named, ..) => named,
    };
    let usual = match config.preset {
        Some(Preset::Paper) => PAPER_RESTART,
        _ => RESTARTS[usize::from(is_reduced || method == Method::Discontinuous)],
    };
    let restart = config.restart.unwrap_or(usual).min(Goal::of(config).max_iter);
    // Plain aggregates correct too little to be visited only once. A W-cycle would gain a little more,
    // for a number of kernels that doubles with each level.
    let revisits = method == Method::Discontinuous && krylov != Krylov::Cg;
    Ok(Iteration {
        krylov,
        restart: restart.clamp(1, matrix.ranks().total(matrix.rows())?),
        history: config.history.unwrap_or(0),
        precision,
        cycle: config.cycle.unwrap_or(if revisits { Cycle::F } else { Cycle::V }),
        full_multigrid: config.full_multigrid.unwrap_or(false),
        matrix_free_levels: config.matrix_free_levels.unwrap_or(0),
    })
}

/// Why the levels of one method make the cycle of a symmetric matrix nonsymmetric, if they do.
pub fn asymmetry(
    method: Method,
    is_galerkin: bool,
    smoothing: Smoothing,
    config: &Config,
) -> Option<String> {
    let Smoothing { pre, post, direction, .. } = smoothing;
    Some(match () {
        () if !is_galerkin => format!("{method} does not restrict by the transposed prolongation"),
        () if config.cycle == Some(Cycle::F) => "the F-cycle is not symmetric".into(),
        () if pre != post => {
            format!("there are not as many post-sweeps as pre-sweeps ({post} and {pre})")
        }
        () if smoothing.is_one_sided() => format!("all sweeps go {direction}"),
        () => return None,
    })
}
