//! A system as setup takes it: what is known of its matrix, and where its coarse levels come from.

use std::sync::Arc;

use super::auto::asked_method;
use super::saved::Saved;
use super::symmetry::is_symmetric;
use super::vertex::Survey;
use super::{Coarse, Spaces, null_space, proxy};
use crate::hierarchy::Original;
use crate::matrix::{Arrangement, Hints, Matrix};
use crate::operator::Callback;
use crate::{Config, Method, Precision, Ranks, Result};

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
    pub(super) extremes: (f64, f64),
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
    pub(super) fn new(config: &Config, method: Method, precision: Precision) -> Self {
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

    /// The power of two by which the matrix is multiplied, so that `f32` has room on either side of
    /// its entries.
    pub(super) fn scaling(&self) -> f64 {
        let (least, most) = self.extremes;
        let exponent = (least * most).log2().round().clamp(-1000.0, 1000.0);
        if exponent.abs() > 16.0 { exponent.exp2() } else { 1.0 }
    }
}

/// The least and the largest of the units of all ranks. As integers, positive numbers keep their order.
fn extremes(units: &[f64], ranks: &Ranks) -> Result<(f64, f64)> {
    let (least, most) =
        units.iter().fold((f64::MAX, 0.0), |(least, most), &x| (x.min(least), x.max(most)));
    let [least, most] = [!least.to_bits(), f64::to_bits(most)].map(|own| own as usize);
    Ok((f64::from_bits(!ranks.most(least)? as u64), f64::from_bits(ranks.most(most)? as u64)))
}
