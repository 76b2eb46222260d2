//! The automatic choice: reads the matrix, arranges its elements, and lists the methods to try.

mod order;

use std::sync::Arc;

use self::order::Flow;
use super::COARSEST_ROWS;
use super::sample::Sample;
use super::symmetry::is_symmetric;
use super::vertex::Survey;
use crate::error::refuse;
use crate::matrix::{Arrangement, Hints, Matrix};
use crate::{Config, Method, Precision, Result};

/// With this share of the couplings one way, the order of the flow is worth more than locality.
const DIRECTED: f64 = 0.05;

/// With no more than this share of them against that order, sweeps alone beat a hierarchy.
const TRIANGULAR: f64 = 0.25;

/// They do so too where block Jacobi has this rate, as in a short time step.
const DOMINANT: f64 = 0.85;

/// The widest ratio of two diagonal entries that a cycle in `f32` is trusted with.
const F32_CONTRAST: f64 = 1e9;

/// A system as setup takes it, and the ways to solve it.
pub struct Problem {
    /// The user's matrix.
    pub matrix: Matrix,
    /// See [`Matrix::units`].
    pub units: Vec<f64>,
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
    pub fn new(matrix: Matrix, hints: &Hints, config: &Config) -> Result<Self> {
        log::info!("reading the structure of the matrix");
        let method = match config.method.unwrap_or(Method::Auto) {
            Method::Auto if config.needs_asa() => Method::Asa,
            method => method,
        };
        let units = matrix.units();
        let symmetric = is_symmetric(&matrix, &units);
        let attempts = vec![Attempt::new(config, method, Precision::F64)];
        let (hints, arrangement, survey) = (hints.clone(), None, None);
        let mut own = Self {
            matrix,
            units,
            arrangement,
            hints,
            symmetric,
            has_flow: false,
            survey,
            attempts,
            reason: None,
        };
        if matches!(method, Method::Auto | Method::Vertex | Method::GaussSeidel) {
            own.examine(method, config)?;
        }
        Ok(own)
    }

    /// Finds the arrangement and the survey, and from `Auto` the attempts.
    fn examine(&mut self, method: Method, config: &Config) -> Result<()> {
        let Self { matrix, units, .. } = &*self;
        let flow = (!self.symmetric)
            .then(|| Flow::of(matrix, units))
            .filter(|flow| flow.one_way >= DIRECTED);
        let (has_flow, automatic) = (flow.is_some(), method == Method::Auto);
        let triangular = flow.as_ref().is_some_and(|flow| flow.against <= TRIANGULAR);
        let has_blocks = matrix.pattern.rows.max_size() > 1;
        let (least, most) = units.iter().fold((f64::MAX, 0.0), |(a, b), &x| (x.min(a), x.max(b)));

        let arrange = || {
            let order =
                flow.map_or_else(|| order::local(&matrix.pattern.blocks), |flow| flow.order);
            Arrangement::new(&matrix.pattern, order, scaling(least * most))
        };
        let try_sample = || -> Result<_> {
            if method != Method::Vertex && !(automatic && has_blocks && !triangular) {
                return Ok((false, Err("its elements have one unknown each")));
            }
            let sample = Sample::of(matrix, units)?;
            Ok((automatic && sample.relaxes_faster_than(DOMINANT), Survey::of(&sample, config)))
        };
        let (arrangement, tried) = rayon::join(arrange, try_sample);
        let (dominant, survey) = tried?;

        let (first, reason) = match survey {
            Err(cause) if method == Method::Vertex => {
                refuse!("vertex does not suit the matrix: {cause}")
            }
            _ if !automatic => (method, None),
            _ if matrix.rows() <= config.coarsest_rows.unwrap_or(COARSEST_ROWS) => {
                (Method::Asa, Some("the matrix is small enough to be inverted".into()))
            }
            _ if triangular => {
                (Method::GaussSeidel, Some("the matrix is nearly block-triangular".into()))
            }
            _ if dominant => (Method::GaussSeidel, Some("the diagonal blocks dominate".into())),
            Ok(survey) => (Method::Vertex, Some(format!("the matrix shows {survey}"))),
            Err(cause) => (if has_blocks { Method::Asa } else { Method::Sa }, Some(cause.into())),
        };
        let stronger: &[Method] = match first {
            Method::Asa => &[],
            _ if !automatic => &[],
            Method::GaussSeidel if has_blocks => &[Method::Vertex, Method::Asa],
            _ => &[Method::Asa],
        };
        let attempt = |&method: &Method| {
            let lean = matches!(method, Method::Vertex | Method::GaussSeidel)
                && (most / least).powi(2) <= F32_CONTRAST;
            Attempt::new(config, method, if lean { Precision::F32 } else { Precision::F64 })
        };
        self.attempts = [first].iter().chain(stronger).map(attempt).collect();
        (self.arrangement, self.survey) = (Some(Arc::new(arrangement)), survey.ok());
        (self.has_flow, self.reason) = (has_flow, reason);
        Ok(())
    }
}

/// The power of two by which the matrix is multiplied, so that `f32` has room on either side of its
/// entries. `inverse_size` is that of a middling diagonal entry.
fn scaling(inverse_size: f64) -> f64 {
    let exponent = inverse_size.log2().round().clamp(-1000.0, 1000.0);
    if exponent.abs() > 16.0 { exponent.exp2() } else { 1.0 }
}
