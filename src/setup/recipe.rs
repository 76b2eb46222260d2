//! Which methods build the hierarchy and how its levels are smoothed, settled before the long work.

use super::smoothing::{Order, Smoothing};
use super::{COARSEST_ROWS, Problem, Spaces};
use crate::error::{refuse, require};
use crate::matrix::Hints;
use crate::{Config, Cycle, Krylov, Method, Preset, Result, Smoother, SweepDirection, SweepOrder};

pub struct Recipe {
    /// The first method; never `Auto`.
    pub method: Method,
    /// From the top down. Block Jacobi has none.
    pub(super) stages: Vec<Stage>,
    pub symmetric_cycle: bool,
    pub notes: Vec<String>,
}

/// One method's share of the hierarchy.
pub(super) struct Stage {
    pub method: Method,
    pub most_levels: usize,
    pub coarsest_rows: usize,
    pub smoothing: Smoothing,
    /// Whether its levels lie below those of `vertex`.
    pub below_vertices: bool,
}

impl Recipe {
    /// The methods that `config` asks for, from the top down.
    pub fn methods(config: &Config) -> Result<Vec<Method>> {
        let chosen = |method: Option<Method>| method.filter(|&method| method != Method::Auto);
        let first = chosen(config.method).unwrap_or(Method::Asa);
        let mut methods = vec![first];
        match (first, chosen(config.coarse_method)) {
            (Method::BlockJacobi | Method::GaussSeidel, Some(_)) => {
                refuse!("{first} has no levels for a coarse-method")
            }
            (
                _,
                Some(
                    below @ (Method::BlockJacobi
                    | Method::Conforming
                    | Method::Vertex
                    | Method::GaussSeidel),
                ),
            ) => {
                refuse!("{below} is for the finest level, and cannot be the coarse-method")
            }
            (Method::Hyga, Some(Method::Hyga)) => {}
            (Method::Conforming | Method::Hyga | Method::Vertex, Some(below)) => {
                methods.push(below)
            }
            (_, Some(below)) => {
                require!(
                    config.method_levels.is_some(),
                    "{first} coarsens all the way; give method-levels to hand over to {below}"
                );
                methods.push(below);
            }
            (Method::Conforming, None) => methods.push(Method::Aggregation),
            (Method::Vertex, None) => methods.push(Method::Sa),
            (_, None) => {}
        }
        if methods.last() == Some(&Method::Hyga) {
            methods.push(Method::Classical);
        }
        Ok(methods)
    }

    /// A low estimate of the bytes that setup takes on the host, from the peaks of DG systems.
    pub(super) fn host_bytes(&self, rows: usize, nonzeros: usize) -> u64 {
        let (for_entry, for_row) = match self.method {
            Method::BlockJacobi | Method::GaussSeidel => (4, 100),
            Method::Asa => (24, 1500),
            _ => (6, 350),
        };
        (for_entry * nonzeros + for_row * rows) as u64
    }

    /// That of one of its methods.
    pub(super) fn stage(&self, method: Method) -> &Stage {
        self.stages.iter().find(|own| own.method == method).expect("the recipe has the method")
    }

    /// Whether the cycle needs nothing of the finest level but its splitting for Gauss-Seidel.
    pub(super) fn needs_only_split(&self) -> bool {
        self.stages.first().is_some_and(|Stage { method, smoothing, .. }| {
            matches!(method, Method::Vertex | Method::GaussSeidel)
                && smoothing.smoother == Smoother::GaussSeidel
                && smoothing.pre > 0
        })
    }

    pub(super) fn new(config: &Config, problem: &Problem, for_gpu: bool) -> Result<Self> {
        let (hints, symmetric) = (&problem.hints, problem.symmetric);
        let kept = problem.origin.spaces();
        let mut methods = kept.map(Spaces::methods).map_or_else(|| Self::methods(config), Ok)?;
        // Several fields have more smooth modes than their constants, such as rotations.
        if methods[0] == Method::Vertex
            && config.coarse_method.is_none_or(|own| own == Method::Auto)
            && problem.survey.is_some_and(|own| own.fields() > 1)
        {
            methods[1] = Method::Asa;
        }
        let mut stages = Vec::new();
        for (position, &method) in
            methods.iter().enumerate().filter(|m| *m.1 != Method::BlockJacobi)
        {
            let paper = method == Method::Asa && config.preset == Some(Preset::Paper);
            let most_levels = match method {
                Method::GaussSeidel => Some(0),
                _ => config.method_levels.filter(|_| position == 0),
            };
            let coarsest_rows = match methods[0] {
                _ if paper => 0,
                // One product with a dense inverse spares a GPU the launches of a level or two.
                Method::Vertex if position > 0 && for_gpu && config.has_many_solves() => 2000,
                // Its whole setup takes no longer than a few larger inverses would.
                Method::Vertex if position > 0 => 250,
                _ => COARSEST_ROWS,
            };
            stages.push(Stage {
                method,
                most_levels: most_levels.unwrap_or(usize::MAX),
                coarsest_rows: config.coarsest_rows.unwrap_or(coarsest_rows),
                smoothing: smoothing([methods[0], method], config, symmetric, for_gpu)?,
                below_vertices: methods[0] == Method::Vertex && position > 0,
            });
        }

        let mut notes = unused_hints(
            hints,
            if methods[0] == Method::Vertex { &methods[..1] } else { &methods },
        );
        if !symmetric && stages.iter().any(|stage| stage.smoothing.smoother == Smoother::Chebyshev)
        {
            notes.push(
                "Chebyshev's smoother assumes real eigenvalues, and this matrix may have others"
                    .into(),
            );
        }
        let asymmetry = asymmetry(&stages, config);
        let symmetric = problem.original.as_ref().map_or(symmetric, |own| own.symmetric);
        notes.extend(problem.notes.iter().cloned());
        match (config.krylov.unwrap_or(Krylov::Auto), symmetric, &asymmetry) {
            (Krylov::Cg, false, _) => {
                refuse!("CG needs a symmetric matrix, and this one is not; use gmres or bicgstab")
            }
            (Krylov::Cg, _, Some(cause)) => {
                refuse!("CG needs a symmetric cycle, but {cause}; use gmres or bicgstab")
            }
            (Krylov::Auto, true, Some(cause)) => {
                notes.push(format!("GMRES takes the place of CG, because {cause}"));
            }
            _ => {}
        }
        let symmetric_cycle = symmetric && asymmetry.is_none();
        Ok(Self { method: methods[0], stages, symmetric_cycle, notes })
    }
}

/// What `config` sets, and for the rest the own of `method` in a hierarchy that starts with `first`.
fn smoothing(
    [first, method]: [Method; 2],
    config: &Config,
    symmetric: bool,
    for_gpu: bool,
) -> Result<Smoothing> {
    use SweepDirection::{Alternating, Symmetric};
    let (smoother, direction, pre, post) = match method {
        Method::Asa if config.preset == Some(Preset::Paper) => {
            (Smoother::Jacobi, Alternating, 3, 3)
        }
        Method::GaussSeidel => (Smoother::GaussSeidel, Alternating, 1, usize::from(symmetric)),
        // On a GPU, these small levels would spend their time on the launches of some 30 colours.
        Method::Sa
            if first == Method::Vertex && for_gpu && symmetric && config.smoother.is_none() =>
        {
            (Smoother::Chebyshev, Alternating, 2, 2)
        }
        _ if first == Method::Vertex => (Smoother::GaussSeidel, Alternating, 1, 1),
        Method::Conforming | Method::Aggregation => (Smoother::GaussSeidel, Symmetric, 1, 1),
        Method::Sa if symmetric => (Smoother::Chebyshev, Alternating, 2, 2),
        Method::Sa => (Smoother::GaussSeidel, Symmetric, 1, 1),
        Method::Hyga | Method::Classical => (Smoother::GaussSeidel, Alternating, 2, 2),
        Method::Nair => (Smoother::FJacobi, Alternating, 0, config.neumann_degree.unwrap_or(1) + 1),
        _ => (Smoother::Jacobi, Alternating, 2, 2),
    };
    // Under these, a count that is not given follows the one that is.
    let given = config.pre_sweeps.or(config.post_sweeps);
    let (pre, post) = match (first, given) {
        (Method::Vertex | Method::GaussSeidel, Some(count)) => (count.max(1), count.max(1)),
        _ => (pre, post),
    };
    let smoothing = Smoothing {
        smoother: config.smoother.unwrap_or(smoother),
        direction: config.sweep_direction.unwrap_or(direction),
        order: match config.sweep_order.unwrap_or(SweepOrder::Auto) {
            SweepOrder::Natural => Order::Natural,
            SweepOrder::Auto if method == Method::GaussSeidel && !symmetric => Order::Natural,
            SweepOrder::Auto if !for_gpu => Order::ColouredRuns,
            _ => Order::Multicolour,
        },
        pre: config.pre_sweeps.unwrap_or(pre),
        post: config.post_sweeps.unwrap_or(post),
        symmetric,
    };
    require!(
        smoothing.pre + smoothing.post > 0,
        "pre-sweeps and post-sweeps are both 0, but a cycle needs a sweep"
    );
    require!(
        smoothing.smoother != Smoother::FJacobi
            || matches!(method, Method::Nair | Method::Classical),
        "f-jacobi needs the fine points of nair or classical, and {method} has none"
    );
    Ok(smoothing)
}

/// Why the cycle of a symmetric matrix is not symmetric.
fn asymmetry(stages: &[Stage], config: &Config) -> Option<String> {
    stages.iter().find_map(|Stage { method, smoothing, .. }| {
        let Smoothing { pre, post, direction, .. } = smoothing;
        Some(match () {
            () if *method == Method::Nair => {
                "nair does not restrict by the transposed prolongation".into()
            }
            () if config.cycle == Some(Cycle::F) => "the F-cycle is not symmetric".into(),
            () if pre != post => {
                format!("there are not as many post-sweeps as pre-sweeps ({post} and {pre})")
            }
            () if smoothing.is_one_sided() => format!("all sweeps go {direction}"),
            () => return None,
        })
    })
}

fn unused_hints(hints: &Hints, methods: &[Method]) -> Vec<String> {
    let uses = |method| methods.contains(&method);
    let notes = [
        (
            hints.embedding.is_some() && !uses(Method::Conforming),
            "only conforming uses the embedding",
        ),
        (!hints.levels.is_empty() && !uses(Method::Hyga), "only hyga uses the given coarse levels"),
        (!hints.coordinates.is_empty() && !uses(Method::Sa), "only sa uses the coordinates"),
        (
            !hints.near_null.is_empty() && !uses(Method::Sa) && !uses(Method::Asa),
            "only sa and asa use the near-null vectors",
        ),
        (
            hints.levels.is_empty() && uses(Method::Hyga),
            "no prolongation was given, so hyga has no geometric level",
        ),
    ];
    notes.into_iter().filter(|note| note.0).map(|note| note.1.into()).collect()
}
