//! Facts about a matrix. The cheap ones are always found, and the others when the plan asks.

mod balancing;
pub mod basis;
mod constants;
mod discretisation;
mod fields;
mod flow;
pub mod mesh;
pub mod null_space;
mod preconditioning;
mod saddle;
mod sample;
pub mod stretching;
mod symmetry;

use std::sync::OnceLock;

pub use self::discretisation::Discretisation;
pub use self::fields::Fields;
pub use self::flow::Flow;
pub use self::preconditioning::Preconditioning;
pub use self::sample::Sample;
pub use self::symmetry::{is_symmetric, is_symmetric_by};
use crate::backend::numeric;
use crate::hierarchy::{Original, Reduction};
use crate::matrix::{Compressed, Matrix, Overlap, System};
use crate::{Result, parallel};

/// The layers of ghosts that give a small part of the mesh an interior.
const SAMPLED_LAYERS: usize = 3;

/// What is known of a system before any choice is made.
pub struct Analysis<'a> {
    pub system: &'a System,
    /// The matrix that the cycle is built on: the user's, or a preconditioning matrix in its place.
    /// The facts below are those of this matrix.
    pub matrix: Matrix,
    /// The same with one copy of equal blocks, if that was wanted and most blocks repeat.
    pub compressed: Option<Compressed>,
    /// How far it was allowed to differ.
    pub allowed: Preconditioning,
    /// The user's matrix, if `matrix` is a preconditioning matrix that differs from it.
    pub original: Option<Original>,
    /// How the two differ, in words.
    pub notes: Vec<String>,
    /// An orthonormal basis of the user's null vectors.
    pub null_space: Vec<Vec<f64>>,
    /// See [`Matrix::diagonal_scaling`].
    pub scaling: Vec<f64>,
    /// The least and the largest of those factors, over all ranks.
    pub extremes: (f64, f64),
    /// The ratio of the largest entry on the diagonal of the user's matrix to the least, if that is known.
    pub contrast: Option<f64>,
    pub symmetric: bool,
    /// See [`Analysis::sampled`].
    overlap: OnceLock<Option<(Matrix, Vec<f64>)>>,
}

impl<'a> Analysis<'a> {
    /// If it `compresses`, it looks for blocks that repeat.
    pub fn of(system: &'a System, allowed: Preconditioning, compresses: bool) -> Result<Self> {
        log::info!("reading the structure of the matrix");
        let (matrix, ranks) = (&system.matrix, system.matrix.ranks());
        // An operator must stay the finest level. See `needs_host` for a matrix on a device.
        let is_on_host = system.callback.is_none() && !system.is_placed;
        let compressed = (compresses && is_on_host).then(|| Compressed::of(matrix)).flatten();
        let measured = compressed.as_ref().map_or(matrix, |compressed| &compressed.matrix);
        let diagonal = is_on_host.then(|| measured.diagonal());
        let mut plain = match &diagonal {
            Some(diagonal) => {
                Self::with_scaling(system, matrix.clone(), measured.scaling_from(diagonal))?
            }
            None => Self::taken_as(system, matrix.clone(), false)?,
        };
        plain.symmetric = is_symmetric(measured, Some(&plain.scaling))?;
        plain.null_space = null_space::checked(&system.hints.null_space, matrix)?;
        let Some(diagonal) = diagonal else { return Ok(Self { allowed, ..plain }) };
        let ((least, most), mut notes) = (parallel::extremes(&diagonal), Vec::new());
        let contrast = Some(ranks.largest(most)? * ranks.largest(least.recip())?);
        let facts = (matrix, [&diagonal[..], &plain.scaling], plain.symmetric);
        let Some((better, symmetric, original)) =
            preconditioning::find(facts, allowed, &mut notes)?
        else {
            return Ok(Self { allowed, compressed, contrast, ..plain });
        };
        let (original, null_space) = (Some(original), plain.null_space);
        Ok(Self {
            allowed,
            original,
            notes,
            null_space,
            contrast,
            ..Self::taken_as(system, better, symmetric)?
        })
    }

    /// Takes `matrix` for the system's as it is, and on trust whether it is `symmetric`.
    pub fn taken_as(system: &'a System, matrix: Matrix, symmetric: bool) -> Result<Self> {
        let scaling = numeric(&matrix).diagonal_scaling(&matrix)?;
        Ok(Self { symmetric, ..Self::with_scaling(system, matrix, scaling)? })
    }

    fn with_scaling(system: &'a System, matrix: Matrix, scaling: Vec<f64>) -> Result<Self> {
        let (compressed, original, notes, null_space, contrast, symmetric, overlap) =
            Default::default();
        let (least, most) = parallel::extremes(&scaling);
        let extremes = (matrix.ranks().least(least)?, matrix.ranks().largest(most)?);
        Ok(Self {
            system,
            matrix,
            compressed,
            contrast,
            allowed: Preconditioning::Unchanged,
            original,
            notes,
            null_space,
            scaling,
            extremes,
            symmetric,
            overlap,
        })
    }

    /// The matrix that this rank takes samples from, and its diagonal scaling. If no rank has enough
    /// elements for a sample, it includes some of the neighbours'. All ranks must make the first call.
    pub fn sampled(&self) -> Result<(&Matrix, &[f64])> {
        if self.overlap.get().is_none() {
            let Self { matrix, .. } = self;
            let is_short = matrix.off_diagonal.is_some()
                && matrix.ranks().most(matrix.pattern.rows.count())? < Sample::MOST_ELEMENTS;
            let wider = is_short.then(|| Overlap::new(matrix, SAMPLED_LAYERS)).transpose()?;
            _ = self
                .overlap
                .set(wider.map(|wider| (wider.matrix.clone(), wider.matrix.diagonal_scaling())));
        }
        let wider = self.overlap.get().and_then(Option::as_ref);
        Ok(wider.map_or((&self.matrix, &self.scaling), |(matrix, scaling)| (matrix, scaling)))
    }

    /// For a matrix on a device, why the host must look for a preconditioning matrix, if it must.
    pub fn needs_host(&self) -> Result<Option<&'static str>> {
        let survey = self.matrix.remote().map(|remote| remote.survey()).transpose()?;
        let own = survey
            .and_then(|survey| preconditioning::suspicion(&self.matrix, survey, self.symmetric));
        Ok(self.matrix.ranks().any(own.is_some())?.then(|| own.unwrap_or("another rank needs it")))
    }

    /// Whether an element has more than one unknown, on any rank.
    pub fn has_blocks(&self) -> Result<bool> {
        self.matrix.ranks().any(self.matrix.pattern.rows.max_size() > 1)
    }

    pub fn reduction(&self) -> Option<&Reduction> {
        self.original.as_ref()?.reduction.as_ref()
    }

    /// The rank with the most rows, which has the best sample.
    pub fn judge(&self) -> Result<usize> {
        let ranks = self.matrix.ranks();
        Ok(ranks.most(self.matrix.rows() * ranks.size() + ranks.rank())? % ranks.size())
    }

    /// The fields, of which the user may have given the `count`, on a mesh of some `dimension`.
    pub fn fields(&self, count: Option<usize>, dimension: Option<usize>) -> Result<Option<Fields>> {
        let (ranks, judge, sampled) = (self.matrix.ranks(), self.judge()?, self.sampled()?);
        let found =
            (judge == ranks.rank()).then(|| Fields::find(sampled, count, dimension)).flatten();
        let words =
            ranks.broadcast(judge, &found.map(|found| found.to_words()).unwrap_or_default())?;
        Ok(Fields::from_words(&words))
    }

    /// The direction of transport, unless the matrix is symmetric. Each rank has its own order, and
    /// the shares are the means over the ranks.
    pub fn flow(&self) -> Result<Option<Flow>> {
        if self.symmetric {
            return Ok(None);
        }
        let norms = numeric(&self.matrix).block_norms(&self.matrix, &self.scaling)?;
        let (Flow { order, one_way, against }, ranks) =
            (Flow::of(&self.matrix.pattern.blocks, &norms), self.matrix.ranks());
        let share = order.len() as f64 / ranks.total(order.len())? as f64;
        let [one_way, against] = ranks.sums([share * one_way, share * against])?;
        Ok(Some(Flow { order, one_way, against }))
    }
}
