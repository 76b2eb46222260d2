//! Smoothed aggregation, with the four safeguards of Hu, Siefert and Tuminaro for matrices that
//! have many weak connections.

mod aggregates;
mod constraints;
mod filter;
mod strength;

use self::aggregates::Aggregates;
use self::strength::Strength;
use super::modes::{self, Cut, Modes};
use super::{Coarse, Coarsening, coarsens};
use crate::backend::cpu::radius;
use crate::error::refuse;
use crate::matrix::{CsrMatrix, Hints, Matrix, MultiVector, Partition};
use crate::setup::fine::Fine;
use crate::setup::smoothing::Relaxed;
use crate::{Config, Result};

/// `ωρ` in the prolongation's smoothing step.
const DAMPING: f64 = 4.0 / 3.0;

const POWER_ITERATIONS: usize = 10;

/// Near-null vectors that differ by less than this on an aggregate count as one there.
const RANK: f64 = 1e-10;

/// The scalar variant serves one near-null vector with no zeros, and the block variant all others.
pub struct Sa<'a> {
    hints: &'a Hints,
    config: &'a Config,
    /// `ωρ` where `ρ` is bounded by the 1-norms of the rows.
    pub one_norm_damping: f64,
    /// The threshold of strength below the first level, if it differs.
    pub later_threshold: Option<f64>,
    /// Chosen on the first level.
    variant: Option<Variant>,
}

enum Variant {
    Scalar(Scalar),
    Blocks(Blocks),
}

impl Coarsening for Sa<'_> {
    fn coarsen(&mut self, fine: &Fine) -> Result<Option<Coarse>> {
        let variant = self.variant.take().map_or_else(|| self.start(fine), Ok)?;
        match self.variant.insert(variant) {
            Variant::Scalar(scalar) => scalar.coarsen(fine),
            Variant::Blocks(blocks) => blocks.coarsen(fine),
        }
    }

    fn accepts(&self, coarse: &Coarse, fine: &Partition) -> bool {
        coarse.is_smoothed(fine) || coarse.is_of_points() && matches!(coarse.relaxed, Relaxed::All)
    }
}

impl<'a> Sa<'a> {
    pub fn new(hints: &'a Hints, config: &'a Config) -> Self {
        Self { hints, config, one_norm_damping: DAMPING, later_threshold: None, variant: None }
    }

    fn start(&self, fine: &Fine) -> Result<Variant> {
        let Self { hints, config, .. } = *self;
        fine.check_near_null(&hints.near_null)?;
        let blocks = &fine.operator.pattern.rows;
        let variants = [
            ("one-norm-diagonal", config.one_norm_diagonal),
            ("off-diagonal-lumping", config.off_diagonal_lumping),
            ("constrain-prolongation", config.constrain_prolongation),
            ("sparsify", config.sparsify),
        ];
        let near_null = match &hints.near_null[..] {
            [] => None,
            [vector] if vector.iter().all(|entry| entry.is_normal()) => Some(vector.clone()),
            vectors => {
                if let Some((name, _)) = variants.iter().find(|variant| variant.1 == Some(true)) {
                    refuse!("{name} needs one near-null vector, with no zeros");
                }
                let strength = Strength::new(&hints.coordinates, fine, true, config)?;
                let empty = MultiVector::zeros(blocks.unknowns(), 0);
                let near_null =
                    empty.with_vectors(vectors, &fine.scaling, fine.operator.ranks())?;
                return Ok(Variant::Blocks(Blocks { strength, near_null: Some(near_null) }));
            }
        };
        let one_norm = config.one_norm_diagonal.unwrap_or(true);
        Ok(Variant::Scalar(Scalar {
            damping: if one_norm { self.one_norm_damping } else { DAMPING },
            strength: Strength::new(&hints.coordinates, fine, false, config)?,
            later_threshold: self.later_threshold,
            near_null,
            one_norm,
            lumping: config.off_diagonal_lumping.unwrap_or(false),
            constrain: config.constrain_prolongation.unwrap_or(true),
            sparsify: config.sparsify.unwrap_or(false),
        }))
    }
}

/// Aggregates single unknowns, with a constant on each aggregate.
struct Scalar {
    strength: Strength,
    /// Replaces the threshold of `strength` after the first level.
    later_threshold: Option<f64>,
    /// The near-null vector, where it is not constant. On coarse levels it always is.
    near_null: Option<Vec<f64>>,
    damping: f64,
    one_norm: bool,
    lumping: bool,
    constrain: bool,
    sparsify: bool,
}

impl Scalar {
    fn coarsen(&mut self, fine: &Fine) -> Result<Option<Coarse>> {
        log::info!("level {}: aggregating {} rows", fine.depth, fine.operator.rows());
        let operator = fine.operator.to_points();
        let mut matrix = operator.whole_rows().to_csr();
        // Scaling the unknowns by the near-null vector makes that vector constant.
        let scaling = self.near_null.take().map(CsrMatrix::from_diagonal);
        if let Some(scaling) = &scaling {
            matrix = scaling.multiply(&matrix).multiply(scaling);
        }
        let mut strong = self.strength.mark(&matrix, &operator)?;
        let aggregates = Aggregates::new(&matrix, &strong);
        let ranks = operator.ranks();
        if !coarsens(ranks.total(matrix.rows())?, ranks.total(aggregates.count())?) {
            return Ok(None);
        }
        self.strength.coarsen(&aggregates.members());
        self.strength.threshold = self.later_threshold.unwrap_or(self.strength.threshold);

        log::info!("level {}: forming the coarse operator", fine.depth);
        if self.sparsify {
            aggregates.sparsify(&matrix, &mut strong);
        }
        let filtered = filter::lumped(&matrix, &strong, self.lumping);
        let diagonal =
            if self.one_norm { filter::one_norms(&filtered, &matrix) } else { filtered.diagonal() };
        let filtered = operator.with_whole_rows(filtered);
        let mut prolongation = self.smoothed(fine, filtered, diagonal, aggregates.constants())?;
        if let Some(scaling) = &scaling {
            prolongation = Matrix::of_points(scaling.multiply(&prolongation.to_csr()));
        }
        Coarse::galerkin(&operator, prolongation).map(Some)
    }

    /// `(I - ωD⁻¹A) P` with the filtered matrix.
    fn smoothed(
        &self,
        fine: &Fine,
        filtered: Matrix,
        diagonal: Vec<f64>,
        tentative: CsrMatrix,
    ) -> Result<Matrix> {
        // A row with nothing on its diagonal is left as it is.
        let inverse = diagonal.iter().map(|entry| Some(entry.recip()).filter(|x| x.is_finite()));
        let inverse = CsrMatrix::from_diagonal(inverse.map(|entry| entry.unwrap_or(0.0)).collect());
        let product = filtered.multiply(&Matrix::of_points(tentative.clone()))?;
        let change = inverse.multiply(&product.whole_rows().to_csr());
        let tentative = &CsrMatrix::from_parts(change.width(), tentative.columns, tentative.values);
        // By Gershgorin's theorem the 1-norms bound the radius.
        let [radius] = match self.one_norm {
            true => [1.0],
            false => {
                radius([&filtered, &Matrix::of_points(inverse)], fine.power(), [POWER_ITERATIONS])?
            }
        };
        let mut smooth = tentative.plus(-self.damping / radius.max(1.0), &change);
        if self.constrain {
            smooth = constraints::enforce(&smooth, tentative);
        }
        Ok(product.with_whole_rows(smooth))
    }
}

/// Aggregates whole blocks, with the span of the near-null vectors on each aggregate. The
/// prolongation is smoothed by the whole matrix, since no lumping keeps several vectors.
struct Blocks {
    strength: Strength,
    near_null: Option<MultiVector>,
}

impl Blocks {
    fn coarsen(&mut self, fine: &Fine) -> Result<Option<Coarse>> {
        let sizes = fine.operator.condensed();
        log::info!("level {}: aggregating {} blocks", fine.depth, sizes.rows());
        let strong = self.strength.mark(&sizes, &fine.operator)?;
        let members = Aggregates::new(&sizes, &strong).covering().members();
        let near_null = self.near_null.take().filter(|_| coarsens(sizes.rows(), members.count()));
        let Some(near_null) = near_null else { return Ok(None) };
        self.strength.coarsen(&members);
        let Modes { tentative, coarse_candidates } =
            modes::select(near_null, fine, &members, Cut::Threshold(RANK))?;
        self.near_null = Some(coarse_candidates);
        Coarse::smoothed(fine, tentative).map(Some)
    }
}
