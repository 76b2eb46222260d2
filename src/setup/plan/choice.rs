//! Which method to start with, and in which order to take the elements.

use super::fallbacks::Candidate;
use super::methods::is_lean;
use super::schemes::{self, Chosen, Trial};
use super::{COARSEST_ROWS, costs};
use crate::error::refuse;
use crate::matrix::local_order;
use crate::setup::Scheme;
use crate::setup::analysis::{Analysis, Discretisation, Fields, Flow, Sample};
use crate::setup::coarsening::Spaces;
use crate::{Config, Method, Ranks, Result, parallel};

/// With this share of the couplings one way, the order of the flow is worth more than locality.
const DIRECTED: f64 = 0.05;

/// Waves go both ways, so at a low Mach number little of the coupling is one way. A system of several
/// fields counts as a flow from this share on.
const DIRECTED_SYSTEM: f64 = 0.002;

/// From this share on, one field is better served by discontinuous functions of degree 1 than by hats,
/// if their level can be factorised.
const CONVECTIVE: f64 = 0.2;

/// With no more than this share of them against that order, sweeps alone beat a hierarchy.
/// The second share holds for several fields.
const TRIANGULAR: [f64; 2] = [0.25, 0.02];

/// The constraints of a saddle point about triple its iterations.
const CONSTRAINED_SOLVES: usize = 3;

/// Sweeps alone also win where block Jacobi converges at this rate, as in a short time step.
const DOMINANT: f64 = 0.85;

/// A matrix whose entries are within this power of two of one is not rescaled.
const ORDINARY_EXPONENT: f64 = 16.0;

/// The scale factor stays within this power of two, so that it and its inverse are normal numbers.
const MAX_EXPONENT: f64 = 1000.0;

/// The discretisation, or in words why none was found.
type Found = std::result::Result<Discretisation, String>;

/// The method to start with, and what was learnt in choosing it.
#[derive(Default)]
pub struct Choice<'a> {
    /// The first hierarchy, and the stronger ones to fall back on.
    pub candidates: Vec<Candidate>,
    /// Why the first was chosen, unless the user named it.
    pub reason: Option<String>,
    /// The order of the elements in which a lean method works, and the factor on its matrix.
    pub order: Option<(Vec<u32>, f64)>,
    pub discretisation: Option<Discretisation>,
    pub fields: Option<Fields>,
    /// Whether transport matters.
    pub has_flow: bool,
    pub kept: Option<&'a Spaces>,
}

impl<'a> Choice<'a> {
    /// Spaces that are `kept` from an earlier setup dictate the method and the order.
    pub fn new(analysis: &Analysis, config: &Config, kept: Option<&'a Spaces>) -> Result<Self> {
        let asked = asked_method(config);
        let mut choice = match kept {
            Some(kept) => Self::as_before(analysis, kept, asked)?,
            None if asked == Method::Auto || is_lean(asked) => {
                Self::examine(analysis, asked, config)?
            }
            None => {
                let fields = (asked == Method::Discontinuous)
                    .then(|| analysis.fields(config.fields, config.dim));
                Self {
                    candidates: vec![Candidate::of(asked)],
                    fields: fields.transpose()?.flatten(),
                    ..Self::default()
                }
            }
        };
        use Method::{Asa, Direct, Discontinuous, GaussSeidel, Vertex};
        let has_fields = choice.fields.as_ref().is_some_and(|fields| fields.count() > 1);
        let is_flow =
            !analysis.symmetric && (choice.has_flow || has_fields) && analysis.has_blocks()?;
        let stronger: &[Method] = match choice.candidates[0].method {
            _ if asked != Method::Auto => &[],
            Vertex if analysis.system.callback.is_some() => &[Asa],
            _ if analysis.system.callback.is_some() => &[],
            Direct => &[],
            Discontinuous => &[Direct],
            Vertex | GaussSeidel if is_flow && !has_fields => &[Discontinuous, Asa, Direct],
            _ if is_flow || analysis.reduction().is_some() => &[Discontinuous, Direct],
            Asa => &[Direct],
            GaussSeidel if analysis.has_blocks()? => &[Vertex, Asa, Direct],
            _ => &[Asa, Direct],
        };
        choice.candidates.extend(stronger.iter().copied().map(Candidate::of));
        // With constraints, even a sound cycle is slow, and the whole system is the last thing to try.
        if analysis.reduction().is_some() {
            choice.candidates[1..]
                .iter_mut()
                .for_each(|next| next.cost = Candidate::of(Direct).cost);
        }
        Ok(choice)
    }

    /// If the first method is `vertex` and has no scheme yet, gives it the `wanted` one, or else the
    /// one that should be fastest within this much `memory`.
    pub fn with_scheme(
        mut self,
        wanted: Option<Scheme>,
        (analysis, config): (&Analysis, &Config),
        memory: Option<u64>,
        trial: Trial,
    ) -> Result<Self> {
        let first = self.candidates[0];
        let Some(found) = self.discretisation.filter(|_| first.method == Method::Vertex) else {
            return Ok(self);
        };
        // What limits a flow is its coarse level, and no sample shows that.
        let trial = Some(trial).filter(|_| !self.has_flow);
        let is_constrained = analysis.reduction().is_some_and(|reduction| reduction.back.is_none());
        let solves = config.solves.unwrap_or(1).saturating_mul(if is_constrained {
            CONSTRAINED_SOLVES
        } else {
            1
        });
        let config = &config.clone().solves(solves);
        let Chosen(scheme, stronger) = match wanted {
            Some(scheme) => Chosen(scheme, None),
            None => schemes::choose(analysis, found, config, memory, trial)?,
        };
        self.candidates[0].scheme = Some(scheme);
        let stronger = stronger.map(|(scheme, cost)| Candidate {
            scheme: Some(scheme),
            cost: if is_constrained { 2 * CONSTRAINED_SOLVES * cost } else { cost },
            ..first
        });
        self.candidates.splice(1..1, stronger);
        Ok(self)
    }

    fn as_before(analysis: &Analysis, kept: &'a Spaces, asked: Method) -> Result<Self> {
        let factor = kept.formed.as_ref().map_or(factor(analysis), |formed| formed.factor);
        // The levels of a file have had their artificial diffusion.
        let is_saved = kept.formed.is_some();
        Ok(Self {
            candidates: vec![Candidate { scheme: kept.scheme, ..Candidate::of(kept.method) }],
            reason: (is_saved && asked == Method::Auto).then(|| "the saved setup has it".into()),
            order: kept.order.clone().map(|order| (order, factor)),
            discretisation: None,
            fields: None,
            has_flow: !is_saved && kept.method == Method::Vertex && flow(analysis)?.is_some(),
            kept: Some(kept),
        })
    }

    /// Takes the cheapest method that should work, judged by the flow and a sample of the matrix.
    fn examine(analysis: &Analysis, asked: Method, config: &Config) -> Result<Self> {
        let Analysis { matrix, system, .. } = analysis;
        let (flow, ranks, automatic) = (analysis.flow()?, matrix.ranks(), asked == Method::Auto);
        let (has_blocks, judge) = (analysis.has_blocks()?, analysis.judge()?);
        let is_applied = system.callback.is_some();
        let one_way = flow.as_ref().map_or(0.0, |flow| flow.one_way);
        let needs_fields = automatic && has_blocks && !analysis.symmetric;
        let fields =
            needs_fields.then(|| analysis.fields(config.fields, config.dim)).transpose()?.flatten();
        let has_fields = fields.as_ref().is_some_and(|fields| fields.count() > 1);
        if let Some(flow) = &flow {
            log::debug!(
                "{one_way:.3} of the coupling is one way, and {:.3} against the flow",
                flow.against
            );
        }
        let flow = flow.filter(|_| one_way >= DIRECTED);
        let (has_flow, allowed) = (flow.is_some(), TRIANGULAR[usize::from(has_fields)]);
        let triangular = flow.as_ref().is_some_and(|flow| flow.against <= allowed);
        let is_discontinuous = match &fields {
            Some(_) if has_fields => one_way >= DIRECTED_SYSTEM,
            Some(fields) if one_way >= CONVECTIVE && !triangular => {
                costs::factorises_degree_1(analysis, fields)?
            }
            _ => false,
        };
        let needs_sample = asked == Method::Vertex || automatic && has_blocks && !triangular;

        let sampled = needs_sample.then(|| analysis.sampled()).transpose()?;

        let arrange =
            || flow.map_or_else(|| local_order(&matrix.pattern.blocks), |flow| flow.order);
        let try_sample = || -> Result<_> {
            let Some((matrix, scaling)) = sampled.filter(|_| judge == ranks.rank()) else {
                return Ok((false, Err("its elements have one unknown each")));
            };
            let [small, large] = Sample::sizes(matrix);
            let sample = match Sample::of(matrix, scaling, small) {
                // The setup of the next method names the block, and then falls back.
                Err(_) if automatic => return Ok((false, Err("a diagonal block is singular"))),
                sample => sample?,
            };
            if automatic && !is_applied && sample.relaxes_faster_than(DOMINANT) {
                return Ok((true, Err("the diagonal blocks dominate")));
            }
            if is_discontinuous {
                return Ok((false, Err("it is a flow")));
            }
            let found = Discretisation::of(&sample, config.dim, config.fields);
            Ok(match small == large || found.is_ok_and(|found| found.basis.is_some()) {
                true => (false, found),
                false => match Sample::of(matrix, scaling, large) {
                    Ok(sample) => (false, Discretisation::of(&sample, config.dim, config.fields)),
                    Err(_) => (false, found),
                },
            })
        };
        let (order, tried) = parallel::join(arrange, try_sample);
        let (dominant, found) = from_rank(ranks, judge, tried?)?;
        // On several ranks, smoothed aggregation knows only the constant.
        let has_hints = !system.hints.near_null.is_empty() || !system.hints.coordinates.is_empty();
        let takes_sa = !has_blocks && (ranks.is_alone() || !ranks.any(has_hints)?);
        let is_small = ranks.total(matrix.rows())? <= config.coarsest_rows.unwrap_or(COARSEST_ROWS);

        let (first, reason) = match &found {
            Err(cause) if asked == Method::Vertex => {
                refuse!("vertex does not suit the matrix: {cause}")
            }
            _ if !automatic => (asked, String::new()),
            _ if is_small => (Method::Asa, "the matrix is small enough to be inverted".into()),
            Ok(discretisation) if is_applied && !has_flow => {
                (Method::Vertex, format!("the operator shows {discretisation}"))
            }
            _ if is_applied => (Method::Asa, "it needs only the products of the operator".into()),
            _ if triangular => {
                (Method::GaussSeidel, "the matrix is nearly block-triangular".into())
            }
            Err(cause) if dominant => (Method::GaussSeidel, cause.clone()),
            Ok(discretisation) => (Method::Vertex, format!("the matrix shows {discretisation}")),
            Err(_) if is_discontinuous || has_flow && has_blocks => {
                let of = fields.as_ref().map_or(String::new(), |fields| format!(" of {fields}"));
                (Method::Discontinuous, format!("the matrix shows a flow{of}"))
            }
            Err(cause) => (if takes_sa { Method::Sa } else { Method::Asa }, cause.clone()),
        };
        Ok(Self {
            candidates: vec![Candidate::of(first)],
            reason: automatic.then_some(reason),
            order: Some((order, factor(analysis))),
            discretisation: found.ok(),
            fields,
            has_flow,
            kept: None,
        })
    }
}

/// The flow, if transport matters.
fn flow(analysis: &Analysis) -> Result<Option<Flow>> {
    Ok(analysis.flow()?.filter(|flow| flow.one_way >= DIRECTED))
}

/// The power of two by which the matrix is multiplied, so that `f32` has room on either side of its
/// entries.
fn factor(&Analysis { extremes: (least, most), .. }: &Analysis) -> f64 {
    let exponent = (least * most).log2().round().clamp(-MAX_EXPONENT, MAX_EXPONENT);
    if exponent.abs() > ORDINARY_EXPONENT { exponent.exp2() } else { 1.0 }
}

/// Broadcasts what `rank` has found in its sample, and whether the diagonal blocks dominate there.
fn from_rank(
    ranks: &Ranks,
    rank: usize,
    (dominant, found): (bool, std::result::Result<Discretisation, &str>),
) -> Result<(bool, Found)> {
    let rest = found.map_or_else(|cause| cause.into(), |found| found.to_bytes().to_vec());
    let bytes =
        ranks.broadcast(rank, &[&[dominant.into(), found.is_ok().into()], &rest[..]].concat())?;
    let found = match bytes[1..] {
        [1, a, b, c, d, e, f] => Ok(Discretisation::from_bytes([a, b, c, d, e, f])),
        _ => Err(String::from_utf8_lossy(&bytes[2..]).into()),
    };
    Ok((bytes[0] > 0, found))
}

/// The user's method. Under `Auto`, a parameter that needs αSA or a named method selects αSA.
pub fn asked_method(config: &Config) -> Method {
    let counts = [
        config.candidates,
        config.min_candidate_sweeps,
        config.max_candidate_sweeps,
        config.coarse_candidate_sweeps,
        config.h_star_levels,
        config.method_levels,
        config.matrix_free_levels.filter(|&count| count > 0),
    ];
    let needs_asa = counts.iter().any(Option::is_some)
        || [config.gamma, config.n_cut, config.delta].iter().any(Option::is_some)
        || config.preset.is_some()
        || config.coarse_method.is_some_and(|method| method != Method::Auto);
    match config.method.unwrap_or(Method::Auto) {
        Method::Auto if needs_asa => Method::Asa,
        method => method,
    }
}
