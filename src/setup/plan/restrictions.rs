//! What cannot be used on several ranks, or with a matrix that is only applied.

use crate::error::{refuse, require};
use crate::{Backend, Config, Method, Result, Smoother};

/// Refuses what runs on one rank only.
pub fn check_for_ranks(config: &Config) -> Result<()> {
    use Method::{Asa, Auto, BlockJacobi, Direct, Discontinuous, GaussSeidel, Vertex};
    let method = config.method.unwrap_or(Auto);
    require!(
        matches!(method, Auto | Asa | Vertex | Discontinuous | GaussSeidel | BlockJacobi | Direct),
        "the method {method} runs on one rank only; on several, take auto, vertex, discontinuous, asa, gauss-seidel, block-jacobi or direct"
    );
    let method = config.coarse_method.unwrap_or(Auto);
    require!(
        matches!(method, Auto | Asa | Direct),
        "the coarse-method {method} runs on one rank only; on several, take auto, asa or direct"
    );
    let smoother = config.smoother.unwrap_or(Smoother::Jacobi);
    require!(
        matches!(
            smoother,
            Smoother::Jacobi | Smoother::Chebyshev | Smoother::GaussSeidel | Smoother::Ilu
        ) || smoother.has_patches() && smoother != Smoother::Schwarz,
        "the smoother {smoother} runs on one rank only; on several, take gauss-seidel, jacobi, chebyshev, ilu, lines or patches"
    );
    Ok(())
}

/// The user's parameters, with those that follow from having only a product on this backend.
pub fn for_operator(config: &Config, backend: Backend) -> Result<Config> {
    let arrays = if backend == Backend::Cpu { "host" } else { "device" };
    let named = config.backend.unwrap_or(Backend::Auto);
    if named != Backend::Auto && named != backend {
        refuse!("the operator takes {arrays} arrays, so the backend cannot be {named}");
    }
    let smoother = config.smoother.unwrap_or(Smoother::Jacobi);
    require!(
        matches!(smoother, Smoother::Jacobi | Smoother::Chebyshev),
        "the smoother {smoother} needs a stored matrix; an operator takes jacobi or chebyshev"
    );
    Ok(config.clone().backend(backend))
}

/// Whether the method may need no more of a symmetric operator than a few of its blocks.
pub fn probes_piecewise(config: &Config) -> bool {
    matches!(super::asked_method(config), Method::Auto | Method::Vertex)
}
