//! Which smoother each method gets.

use super::methods::is_lean;
use crate::error::require;
use crate::matrix::Order;
use crate::setup::Scheme;
use crate::setup::smoothing::Smoothing;
use crate::{Config, Method, Preset, Result, Smoother, SweepDirection, SweepOrder};

/// What `config` sets, and otherwise the defaults of `method` in a hierarchy led by `first`, whose
/// finest level has this `scheme`.
pub fn smoothing(
    [first, method]: [Method; 2],
    scheme: Scheme,
    config: &Config,
    symmetric: bool,
    on_gpu: bool,
) -> Result<Smoothing> {
    use Smoother::{Chebyshev, FJacobi, GaussSeidel, Jacobi};
    use SweepDirection::{Alternating, Symmetric};
    require!(
        first == Method::Vertex
            || !matches!(config.smoother, Some(Smoother::EdgePatches | Smoother::VertexPatches)),
        "patches around edges and vertices need the mesh, which only the method vertex recovers"
    );
    let named = config
        .smoother
        .filter(|named| method == first || !named.has_patches() || first != Method::Vertex);
    let is_lean_on_gpu = first == Method::Vertex && on_gpu && named.is_none();
    let (smoother, direction, pre, post) = match method {
        Method::Asa if config.preset == Some(Preset::Paper) => (Jacobi, Alternating, 3, 3),
        Method::GaussSeidel => (GaussSeidel, Alternating, 1, usize::from(symmetric)),
        // On a GPU, these small levels would spend their time on the launches of some 30 colours.
        Method::Sa if is_lean_on_gpu && symmetric => (Chebyshev, Alternating, 2, 2),
        // A sweep before the coarse correction would cost twice as much, for few iterations less.
        Method::Discontinuous => (Smoother::Ilu, Alternating, 0, 1),
        Method::Vertex => (scheme.smoother, Alternating, scheme.sweeps, scheme.sweeps),
        _ if first == Method::Vertex => (GaussSeidel, Alternating, 1, 1),
        Method::Conforming | Method::Aggregation => (GaussSeidel, Symmetric, 1, 1),
        Method::Sa | Method::Asa if symmetric => (Chebyshev, Alternating, 2, 2),
        Method::Sa => (GaussSeidel, Symmetric, 1, 1),
        Method::Hyga | Method::Classical => (GaussSeidel, Alternating, 2, 2),
        Method::Nair => (FJacobi, Alternating, 0, config.neumann_degree.unwrap_or(1) + 1),
        _ => (Jacobi, Alternating, 2, 2),
    };
    // Under a lean method, a count that is not given follows the one that is.
    let given = config.pre_sweeps.or(config.post_sweeps).filter(|_| is_lean(first));
    let (pre, post) = given.map_or((pre, post), |count| (count.max(1), count.max(1)));
    let smoothing = Smoothing {
        smoother: named.unwrap_or(smoother),
        direction: config.sweep_direction.unwrap_or(direction),
        pre: config.pre_sweeps.unwrap_or(pre),
        post: config.post_sweeps.unwrap_or(post),
        symmetric,
        has_least_fill: method == Method::Discontinuous
            && config.sweep_order.is_none_or(|order| order == SweepOrder::Auto),
    };
    require!(
        smoothing.pre + smoothing.post > 0,
        "pre-sweeps and post-sweeps are both 0, but a cycle needs a sweep"
    );
    Ok(smoothing)
}

/// The order of the sweeps on all levels of a hierarchy that starts with `first`.
pub fn order(first: Method, config: &Config, symmetric: bool, on_gpu: bool) -> Order {
    match config.sweep_order.unwrap_or(SweepOrder::Auto) {
        SweepOrder::Natural => Order::Natural,
        SweepOrder::Auto if first == Method::GaussSeidel && !symmetric => Order::Natural,
        SweepOrder::Auto if !on_gpu => Order::ColouredRuns,
        _ => Order::Multicolour,
    }
}
