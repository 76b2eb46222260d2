//! The automatic choice: reads the matrix, arranges its elements, and lists the methods to try.

mod order;

use std::sync::Arc;

use self::order::Flow;
use super::sample::Sample;
use super::saved::Saved;
use super::symmetry::is_symmetric;
use super::vertex::Survey;
use super::{COARSEST_ROWS, Coarse, Spaces, null_space, proxy};
use crate::error::refuse;
use crate::hierarchy::Original;
use crate::matrix::{Arrangement, Hints, Matrix};
use crate::operator::Callback;
use crate::{Config, Method, Precision, Ranks, Result};

/// With this share of the couplings one way, the order of the flow is worth more than locality.
const DIRECTED: f64 = 0.05;

/// With no more than this share of them against that order, sweeps alone beat a hierarchy.
const TRIANGULAR: f64 = 0.25;

/// They do so too where block Jacobi has this rate, as in a short time step.
const DOMINANT: f64 = 0.85;

/// The widest ratio of two diagonal entries that a cycle in `f32` is trusted with.
const F32_CONTRAST: f64 = 1e9;

/// What the user has given.
pub struct System<'a> {
    pub matrix: Matrix,
    pub hints: &'a Hints,
    /// The product that the matrix was probed from.
    pub callback: Option<Callback>,
}

impl<'a> System<'a> {
    pub fn stored(matrix: &Matrix, hints: &'a Hints) -> Self {
        Self { matrix: matrix.clone(), hints, callback: None }
    }
}

/// A system as setup takes it, and the ways to solve it.
pub struct Problem {
    /// The user's matrix, or a stand-in for it.
    pub matrix: Matrix,
    pub original: Option<Original>,
    /// On the stand-in.
    pub notes: Vec<String>,
    /// An orthonormal basis of the user's null vectors.
    pub null_space: Vec<Vec<f64>>,
    /// See [`Matrix::units`].
    pub units: Vec<f64>,
    /// The least and the largest of all ranks.
    extremes: (f64, f64),
    /// For the methods that can work in another order.
    pub arrangement: Option<Arc<Arrangement>>,
    pub hints: Hints,
    pub symmetric: bool,
    /// Whether transport matters in it.
    pub has_flow: bool,
    pub survey: Option<Survey>,
    /// From the cheapest to the strongest. There is at least one.
    pub attempts: Vec<Attempt>,
    /// Why the first is first, where that was our choice.
    pub reason: Option<String>,
    pub origin: Origin,
    /// The product that the matrix was probed from.
    pub callback: Option<Callback>,
}

/// Where the coarse levels come from.
pub enum Origin {
    Fresh,
    /// Their operators are still to be formed.
    Spaces(Spaces),
    /// From a file, operators and all.
    Levels(Spaces, Vec<Coarse>),
}

impl Origin {
    pub fn is_fresh(&self) -> bool {
        self.spaces().is_none()
    }

    pub fn spaces(&self) -> Option<&Spaces> {
        match self {
            Self::Fresh => None,
            Self::Spaces(spaces) | Self::Levels(spaces, _) => Some(spaces),
        }
    }
}

/// One way to solve.
#[derive(Clone)]
pub struct Attempt {
    /// The user's parameters, with the method settled.
    pub config: Config,
}

impl Attempt {
    /// A precision of the user's goes before this one.
    fn new(config: &Config, method: Method, precision: Precision) -> Self {
        Self { config: config.clone().method(method).or(&Config::new().precision(precision)) }
    }

    pub fn method(&self) -> Method {
        self.config.method.expect("it is settled")
    }

    /// About what it costs to set up and solve this way, in iterations of a cheaper attempt.
    pub fn cost(&self) -> usize {
        if self.method() == Method::Asa { 400 } else { 70 }
    }
}

impl Problem {
    pub fn new(system: System, config: &Config) -> Result<Self> {
        let (mut own, method) = (Self::of(system, Origin::Fresh)?, asked_method(config));
        match method {
            Method::Auto | Method::Vertex | Method::GaussSeidel => own.examine(method, config)?,
            _ => own.plan(method, config)?,
        }
        Ok(own)
    }

    /// With the spaces of other values.
    pub fn resumed(system: System, spaces: Spaces, config: &Config) -> Result<Self> {
        let method = spaces.method;
        let mut own = Self::of(system, Origin::Spaces(spaces))?;
        own.has_flow = method == Method::Vertex && own.flow()?.is_some();
        own.arrange_as_before(own.scaling());
        own.plan(method, config)?;
        Ok(own)
    }

    /// With the levels of a file. The first parameters are the user's, and the second have the
    /// file's too.
    pub fn loaded(system: System, saved: Saved, [asked, config]: [&Config; 2]) -> Result<Self> {
        saved.check(&system.matrix)?;
        let (method, asked) = (saved.spaces.method, asked_method(asked));
        if asked != Method::Auto && asked != method {
            return Err(saved.refusal(format!("with the method {method}, and not {asked}")));
        }
        if saved.levels.is_empty() {
            return Self::new(system, config);
        }
        let mut own = Self::of(system, Origin::Levels(saved.spaces, saved.levels))?;
        own.arrange_as_before(saved.factor.unwrap_or(1.0));
        own.plan(method, config)?;
        own.reason =
            (asked_method(config) == Method::Auto).then(|| "the saved setup has it".into());
        Ok(own)
    }

    fn of(System { mut matrix, hints, callback }: System, origin: Origin) -> Result<Self> {
        log::info!("reading the structure of the matrix");
        let (mut units, null_space) =
            (matrix.units(), null_space::checked(&hints.null_space, &matrix)?);
        let (mut symmetric, mut original, mut notes) =
            (is_symmetric(&matrix, &units)?, None, Vec::new());
        // The finest level of an operator is the operator, and no rank sees enough of the rows.
        if callback.is_none()
            && matrix.border.is_none()
            && let Some(own) = proxy::find(&matrix, &units, symmetric, &mut notes)
        {
            (units, original, matrix) = (own.0.units(), Some(own.1), own.0);
            symmetric = is_symmetric(&matrix, &units)?;
        }
        Ok(Self {
            extremes: extremes(&units, matrix.ranks())?,
            symmetric,
            original,
            notes,
            null_space,
            matrix,
            units,
            arrangement: None,
            hints: hints.clone(),
            has_flow: false,
            survey: None,
            attempts: Vec::new(),
            reason: None,
            origin,
            callback,
        })
    }

    fn arrange_as_before(&mut self, factor: f64) {
        let order = self.origin.spaces().and_then(|own| own.order.clone());
        self.arrangement =
            order.map(|order| Arc::new(Arrangement::new(&self.matrix.pattern, order, factor)));
    }

    /// Each rank has its own order. The shares are their means.
    fn flow(&self) -> Result<Option<Flow>> {
        if self.symmetric {
            return Ok(None);
        }
        let (Flow { order, one_way, against }, ranks) =
            (Flow::of(&self.matrix, &self.units), self.matrix.ranks());
        let share = order.len() as f64 / ranks.total(order.len())? as f64;
        let [one_way, against] = ranks.sums([share * one_way, share * against])?;
        Ok((one_way >= DIRECTED).then_some(Flow { order, one_way, against }))
    }

    fn has_blocks(&self) -> Result<bool> {
        self.matrix.ranks().any(self.matrix.pattern.rows.max_size() > 1)
    }

    /// The power of two by which the matrix is multiplied, so that `f32` has room on either side of
    /// its entries.
    fn scaling(&self) -> f64 {
        let (least, most) = self.extremes;
        let exponent = (least * most).log2().round().clamp(-1000.0, 1000.0);
        if exponent.abs() > 16.0 { exponent.exp2() } else { 1.0 }
    }

    /// Lists the attempts, from `first` on.
    fn plan(&mut self, first: Method, config: &Config) -> Result<()> {
        let stronger: &[Method] = match first {
            Method::Asa => &[],
            _ if asked_method(config) != Method::Auto => &[],
            Method::GaussSeidel if self.has_blocks()? => &[Method::Vertex, Method::Asa],
            _ => &[Method::Asa],
        };
        let (least, most) = self.extremes;
        let attempt = |&method: &Method| {
            let lean = matches!(method, Method::Vertex | Method::GaussSeidel)
                && (most / least).powi(2) <= F32_CONTRAST;
            Attempt::new(config, method, if lean { Precision::F32 } else { Precision::F64 })
        };
        self.attempts = [first].iter().chain(stronger).map(attempt).collect();
        Ok(())
    }

    /// Finds the arrangement, the survey and the attempts.
    fn examine(&mut self, method: Method, config: &Config) -> Result<()> {
        let Self { matrix, units, .. } = &*self;
        let (flow, ranks) = (self.flow()?, matrix.ranks());
        let (has_flow, automatic) = (flow.is_some(), method == Method::Auto);
        let triangular = flow.as_ref().is_some_and(|flow| flow.against <= TRIANGULAR);
        let (has_blocks, rows) = (self.has_blocks()?, ranks.each(matrix.rows())?);
        // The rank with the most rows has the best sample.
        let judge = (0..rows.len()).max_by_key(|&rank| rows[rank]).unwrap_or(0);

        let arrange = || {
            let order =
                flow.map_or_else(|| order::local(&matrix.pattern.blocks), |flow| flow.order);
            Arrangement::new(&matrix.pattern, order, self.scaling())
        };
        let try_sample = || -> Result<_> {
            if judge != ranks.rank()
                || method != Method::Vertex && !(automatic && has_blocks && !triangular)
            {
                return Ok((false, Err("its elements have one unknown each")));
            }
            let sample = Sample::of(matrix, units)?;
            Ok(match automatic && sample.relaxes_faster_than(DOMINANT) {
                true => (true, Err("the diagonal blocks dominate")),
                false => (false, Survey::of(&sample, config)),
            })
        };
        let (arrangement, tried) = rayon::join(arrange, try_sample);
        let (dominant, survey) = from_rank(ranks, judge, tried?)?;
        // Across ranks, sa knows only the constant.
        let has_hints = !self.hints.near_null.is_empty() || !self.hints.coordinates.is_empty();
        let takes_sa = !has_blocks && (ranks.is_alone() || !ranks.any(has_hints)?);

        let (first, reason) = match &survey {
            Err(cause) if method == Method::Vertex => {
                refuse!("vertex does not suit the matrix: {cause}")
            }
            _ if !automatic => (method, None),
            _ if rows.iter().sum::<usize>() <= config.coarsest_rows.unwrap_or(COARSEST_ROWS) => {
                (Method::Asa, Some("the matrix is small enough to be inverted".into()))
            }
            _ if triangular => {
                (Method::GaussSeidel, Some("the matrix is nearly block-triangular".into()))
            }
            _ if dominant => (Method::GaussSeidel, Some("the diagonal blocks dominate".into())),
            Ok(survey) => (Method::Vertex, Some(format!("the matrix shows {survey}"))),
            Err(cause) => (if takes_sa { Method::Sa } else { Method::Asa }, Some(cause.clone())),
        };
        self.plan(first, config)?;
        (self.arrangement, self.survey) = (Some(Arc::new(arrangement)), survey.ok());
        (self.has_flow, self.reason) = (has_flow, reason);
        Ok(())
    }
}

/// The least and the largest of the units of all ranks. As integers, positive numbers keep their order.
fn extremes(units: &[f64], ranks: &Ranks) -> Result<(f64, f64)> {
    let (least, most) =
        units.iter().fold((f64::MAX, 0.0), |(least, most), &x| (x.min(least), x.max(most)));
    let [least, most] = [!least.to_bits(), f64::to_bits(most)].map(|own| own as usize);
    Ok((f64::from_bits(!ranks.most(least)? as u64), f64::from_bits(ranks.most(most)? as u64)))
}

/// What one rank has found in its sample: whether the diagonal blocks dominate, and the survey.
fn from_rank(
    ranks: &Ranks,
    rank: usize,
    (dominant, survey): (bool, std::result::Result<Survey, &str>),
) -> Result<(bool, std::result::Result<Survey, String>)> {
    let rest = survey.map_or_else(|cause| cause.into(), |own| own.to_bytes().to_vec());
    let bytes =
        ranks.broadcast(rank, &[&[dominant.into(), survey.is_ok().into()], &rest[..]].concat())?;
    let survey = match bytes[1..] {
        [1, a, b, c, d] => Ok(Survey::from_bytes([a, b, c, d])),
        _ => Err(String::from_utf8_lossy(&bytes[2..]).into()),
    };
    Ok((bytes[0] > 0, survey))
}

/// The user's method, or that which the other parameters imply.
fn asked_method(config: &Config) -> Method {
    match config.method.unwrap_or(Method::Auto) {
        Method::Auto if config.needs_asa() => Method::Asa,
        method => method,
    }
}
