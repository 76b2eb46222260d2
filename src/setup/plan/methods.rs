//! The methods: what each is good for, which may follow which, and how each is started.

use super::{Candidate, Choice};
use crate::error::{refuse, require};
use crate::matrix::{Hints, Matrix};
use crate::setup::analysis::{Analysis, Preconditioning};
use crate::setup::coarsening::aggregation::Aggregation;
use crate::setup::coarsening::asa::Asa;
use crate::setup::coarsening::classical::Classical;
use crate::setup::coarsening::conforming::Conforming;
use crate::setup::coarsening::discontinuous::Discontinuous;
use crate::setup::coarsening::geometric::Geometric;
use crate::setup::coarsening::nair::Nair;
use crate::setup::coarsening::sa::Sa;
use crate::setup::coarsening::vertex::Vertex;
use crate::setup::coarsening::{Coarsening, Uncoarsened};
use crate::{Config, Krylov, Method, Result};

/// From this many solves on, a few iterations less repay twice the setup.
const MANY_SOLVES: usize = 5;

/// The sweeps that shape the hats: usually, and for many solves or several fields. Bending locks
/// unless the hats are nearly linear.
const HAT_SWEEPS: [usize; 2] = [4, 10];

/// `ωρ` in the prolongation of smoothed aggregation below the vertices. The 1-norms overestimate
/// `ρ` by a third or more on those wide stencils.
const WIDE_STENCIL_DAMPING: f64 = 1.75;

/// The threshold of strength of that method from its second level on. There an aggregate is as
/// large as the regions of a jumping coefficient, and joining two stiff ones doubles the
/// iterations. From about 0.07, constant coefficients suffer; recirculating flow does so already,
/// and keeps the first threshold.
const LATER_THRESHOLD: f64 = 0.035;

/// The coarsening of a method, if it has one. The candidate in `facts` is the whole hierarchy.
/// Without `facts`, the result serves only to check the levels of a file.
pub fn coarsening<'a>(
    method: Method,
    config: &'a Config,
    hints: &'a Hints,
    facts: Option<(&Analysis, &Choice, Candidate)>,
) -> Option<Box<dyn Coarsening + 'a>> {
    let discretisation = facts.and_then(|(_, choice, _)| choice.discretisation);
    Some(match (method, facts) {
        (Method::Vertex, _) => {
            let has_fields = discretisation.is_some_and(|found| found.layout.fields > 1);
            let sweeps = HAT_SWEEPS[usize::from(has_many_solves(config) || has_fields)];
            let splits_pinches = config.split_pinches.unwrap_or(true);
            let degree = facts.and_then(|(.., whole)| whole.scheme).unwrap_or_default().degree;
            Box::new(Vertex { discretisation, degree, sweeps, splits_pinches })
        }
        (Method::Sa, Some((_, choice, Candidate { method: Method::Vertex, .. }))) => {
            let mut sa = Sa::new(hints, config);
            sa.one_norm_damping = WIDE_STENCIL_DAMPING;
            sa.later_threshold =
                (!choice.has_flow && config.strength.is_none()).then_some(LATER_THRESHOLD);
            Box::new(sa)
        }
        (Method::Sa, _) => Box::new(Sa::new(hints, config)),
        (Method::Asa, _) => Box::new(Asa::new(hints, config)),
        (Method::Aggregation, _) => Box::new(Aggregation::new(hints, config)),
        (Method::Conforming, _) => Box::new(Conforming::new(hints, config)),
        (Method::Hyga, _) => {
            Box::new(Geometric::new(hints, facts.is_some_and(|facts| facts.0.symmetric)))
        }
        (Method::Classical, _) => Box::new(Classical::new(config)),
        (Method::Nair, _) => Box::new(Nair::new(config)),
        (Method::Discontinuous, _) => {
            Box::new(Discontinuous(facts.and_then(|facts| facts.1.fields.clone())))
        }
        (Method::Direct, _) => Box::new(Uncoarsened),
        (Method::Auto | Method::BlockJacobi | Method::GaussSeidel, _) => return None,
    })
}

/// Whether a method can stand only at the top of a hierarchy.
pub fn is_for_finest(method: Method) -> bool {
    is_lean(method) || matches!(method, Method::BlockJacobi | Method::Conforming)
}

/// Whether a method needs nothing of the finest level but its splitting for Gauss-Seidel. Its cycle
/// may then work in `f32`, and in another order of the elements.
pub fn is_lean(method: Method) -> bool {
    matches!(method, Method::Vertex | Method::GaussSeidel)
}

/// Whether the numeric part of a method's setup can run on a device. The others choose their coarse
/// functions by the entries themselves.
pub fn sets_up_on_device(method: Method) -> bool {
    is_lean(method) || matches!(method, Method::Auto | Method::Discontinuous)
}

/// Whether a method may gain by one copy of blocks that are equal. A GPU finds those for itself.
pub fn compresses(method: Method, on_gpu: bool) -> bool {
    !on_gpu && (is_lean(method) || method == Method::Auto)
}

/// How far the matrix that a method works on may differ from the user's. Hints that are given for each
/// unknown, and a named CG, rule out a reduction.
pub fn preconditioning(method: Method, config: &Config, hints: &Hints) -> Preconditioning {
    let is_plain = config.krylov != Some(Krylov::Cg)
        && hints.faces.is_none()
        && hints.near_null.is_empty()
        && hints.coordinates.is_empty();
    match method {
        Method::Direct => Preconditioning::Unchanged,
        Method::Auto | Method::Vertex | Method::Asa | Method::Sa | Method::GaussSeidel
            if is_plain =>
        {
            Preconditioning::Reduced
        }
        _ => Preconditioning::Balanced,
    }
}

pub fn has_many_solves(config: &Config) -> bool {
    config.solves >= Some(MANY_SOLVES)
}

/// A low estimate of the bytes that setup takes on the host, from the peaks of DG systems.
pub fn host_bytes(method: Method, matrix: &Matrix) -> u64 {
    let (for_entry, for_row) = match method {
        Method::BlockJacobi | Method::GaussSeidel => (4, 100),
        Method::Asa => (16, 800),
        _ => (6, 350),
    };
    (for_entry * matrix.nonzeros() + for_row * matrix.rows()) as u64
}

/// The methods of a hierarchy that starts with `first`, from the top down.
pub fn stack(first: Method, config: &Config) -> Result<Vec<Method>> {
    let mut methods = vec![first];
    match (first, config.coarse_method.filter(|&below| below != Method::Auto)) {
        (Method::BlockJacobi | Method::GaussSeidel | Method::Direct, Some(_)) => {
            refuse!("{first} has no levels for a coarse-method")
        }
        (_, Some(below)) if is_for_finest(below) || below == Method::Discontinuous => {
            refuse!("{below} is for the finest level, and cannot be the coarse-method")
        }
        (Method::Hyga, Some(Method::Hyga)) => {}
        (_, Some(below)) => {
            require!(
                is_for_finest(first) || first == Method::Hyga || config.method_levels.is_some(),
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

/// The methods of the hierarchy, given the kept spaces or the fields that the `choice` has found.
pub fn of_choice(choice: &Choice, first: Method, config: &Config) -> Result<Vec<Method>> {
    if let Some(kept) = choice.kept {
        let mut methods = vec![first];
        methods.extend(kept.levels.iter().map(|space| space.method));
        methods.dedup();
        return Ok(methods);
    }
    // Several fields have more smooth modes than their constants, such as rotations.
    if first == Method::Vertex
        && config.coarse_method.is_none_or(|below| below == Method::Auto)
        && choice.discretisation.is_some_and(|found| found.layout.fields > 1)
    {
        return Ok(vec![first, Method::Asa]);
    }
    stack(first, config)
}

/// A note for each hint that none of the `methods` uses.
pub fn unused_hints(hints: &Hints, methods: &[Method]) -> Vec<String> {
    use Method::{Asa, Conforming, Hyga, Sa};
    let lacks = |method| !methods.contains(&method);
    let Hints { embedding, levels, coordinates, near_null, .. } = hints;
    let notes = [
        (embedding.is_some() && lacks(Conforming), "only conforming uses the embedding"),
        (!levels.is_empty() && lacks(Hyga), "only hyga uses the given coarse levels"),
        (!coordinates.is_empty() && lacks(Sa), "only sa uses the coordinates"),
        (
            !near_null.is_empty() && lacks(Sa) && lacks(Asa),
            "only sa and asa use the near-null vectors",
        ),
        (
            levels.is_empty() && !lacks(Hyga),
            "no prolongation was given, so hyga has no geometric level",
        ),
    ];
    notes.into_iter().filter(|note| note.0).map(|note| note.1.into()).collect()
}
