//! The automatic choice: reads the matrix, arranges its elements, and lists the methods to try.

mod order;

use std::sync::Arc;

use self::order::Flow;
use super::COARSEST_ROWS;
use super::problem::{Attempt, Problem};
use super::sample::Sample;
use super::vertex::Survey;
use crate::error::refuse;
use crate::matrix::Arrangement;
use crate::{Config, Method, Precision, Ranks, Result};

/// With this share of the couplings one way, the order of the flow is worth more than locality.
const DIRECTED: f64 = 0.05;

/// With no more than this share of them against that order, sweeps alone beat a hierarchy.
const TRIANGULAR: f64 = 0.25;

/// They do so too where block Jacobi has this rate, as in a short time step.
const DOMINANT: f64 = 0.85;

/// The widest ratio of two diagonal entries that a cycle in `f32` is trusted with.
const F32_CONTRAST: f64 = 1e9;

impl Problem {
    /// Each rank has its own order. The shares are their means.
    pub(super) fn flow(&self) -> Result<Option<Flow>> {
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

    /// Lists the attempts, from `first` on.
    pub(super) fn plan(&mut self, first: Method, config: &Config) -> Result<()> {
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
    pub(super) fn examine(&mut self, method: Method, config: &Config) -> Result<()> {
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
pub(super) fn asked_method(config: &Config) -> Method {
    match config.method.unwrap_or(Method::Auto) {
        Method::Auto if config.needs_asa() => Method::Asa,
        method => method,
    }
}
