//! The level that is being coarsened, with what its coarsening and its smoother both need.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::smoothing::Order;
use super::{Coarse, Relaxed};
use crate::backend::cpu::Cpu;
use crate::backend::{Addend, Backend, Storage};
use crate::error::refuse;
use crate::hierarchy::{Factors, Transfer};
use crate::interrupt::Interrupt;
use crate::matrix::{Arrangement, Lists, Matrix, SingularBlock, Split, places};
use crate::parallel::sum_stretches;
use crate::random::Seed;
use crate::{Config, Error, Precision, Result};

/// A few power iterations can fall 40% short of the spectral radius `ρ` of a coarse level, and the
/// smoother diverges once `ωρ` passes 2. So the method always goes on for this many.
const SAFEGUARD_ITERATIONS: usize = 20;

/// The most that `ωρ` may be by that better estimate.
const SAFEGUARD_LIMIT: f64 = 1.7;

pub struct Fine {
    pub operator: Matrix,
    pub depth: usize,
    /// See [`Matrix::units`].
    pub units: Vec<f64>,
    /// The order and scale of the split, and of a transfer from it, if not those of the operator.
    pub arrangement: Option<Arc<Arrangement>>,
    /// Whether the operator is known to be, up to the round-off of `f64`.
    pub symmetric: bool,
    /// That of the cycle.
    pub precision: Precision,
    pub interrupt: Interrupt,
    seed: Seed,
    damping: f64,
    power_iterations: usize,
    split: OnceLock<(Split, Lists<u32>)>,
    jacobi: OnceLock<Jacobi>,
}

/// Damped block Jacobi: `x ← x + ωD⁻¹(b - Ax)`.
pub struct Jacobi {
    /// `D⁻¹`.
    pub inverse: Matrix,
    /// `ω`.
    pub damping: f64,
    /// The spectral radius of `D⁻¹A`, estimated from below.
    pub radius: f64,
}

impl Fine {
    pub fn new(operator: Matrix, units: Vec<f64>, depth: usize, config: &Config) -> Self {
        Self {
            seed: operator.ranks().seed(Seed(config.seed.unwrap_or(0)).branch(2).branch(depth)),
            units,
            operator,
            depth,
            interrupt: config.interrupt.clone(),
            // These two are the values of the paper preset too.
            damping: config.damping.unwrap_or(4.0 / 3.0),
            power_iterations: config.power_iterations.unwrap_or(3),
            split: OnceLock::new(),
            arrangement: None,
            symmetric: false,
            precision: config.precision.unwrap_or(Precision::F64),
            jacobi: OnceLock::new(),
        }
    }

    /// Another matrix under the same parameters.
    pub fn beside(&self, operator: Matrix, units: Vec<f64>) -> Self {
        let (split, jacobi, arrangement) = Default::default();
        Self {
            operator,
            units,
            split,
            jacobi,
            arrangement,
            interrupt: self.interrupt.clone(),
            ..*self
        }
    }

    /// f32 reaches 1e±38, and inverses and iterates need some of that room.
    pub fn check_precision(&self) -> Result<()> {
        let scale = self.arrangement.as_ref().map_or(1.0, |own| own.factor.sqrt());
        if self.precision == Precision::F32
            && let Some(row) =
                self.units.iter().position(|unit| !(1e-13..1e13).contains(&(unit / scale)))
        {
            refuse!(
                "row {row} has entries near {:.0e}, too extreme for the precision f32",
                self.units[row].powi(-2)
            );
        }
        Ok(())
    }

    /// `D⁻¹`.
    pub fn inverse(&self) -> Result<Matrix> {
        match self.jacobi.get() {
            Some(jacobi) => Ok(jacobi.inverse.clone()),
            None => self.operator.inverse_diagonal().map_err(|block| self.singular(block)),
        }
    }

    /// The arranged operator, split by an order that must not change between calls, with its runs.
    pub fn split(&self, order: Order) -> Result<&(Split, Lists<u32>)> {
        if let Some(split) = self.split.get() {
            return Ok(split);
        }
        let split = self.split_of(&self.operator, order).map_err(|block| self.singular(block))?;
        Ok(self.split.get_or_init(|| split))
    }

    /// The same for the operator in other blocks.
    pub fn split_of(
        &self,
        matrix: &Matrix,
        order: Order,
    ) -> std::result::Result<(Split, Lists<u32>), SingularBlock> {
        let arrangement = self.arrangement.as_deref();
        let pattern = arrangement.map_or(&matrix.pattern, |own| &own.pattern);
        let runs = order.runs(&pattern.blocks, matrix.nonzeros());
        let split = match self.precision {
            Precision::F32 => Split::new::<f32>(matrix, arrangement, &places(&runs.items)),
            Precision::F64 => Split::new::<f64>(matrix, arrangement, &places(&runs.items)),
        };
        Ok((split?, runs))
    }

    pub fn singular(&self, SingularBlock(block): SingularBlock) -> Error {
        match self.depth {
            0 => Error::singular_block(block),
            depth => Error::Input(format!(
                "diagonal block {block} of level {depth} is singular; the matrix is singular there, \
                 or indefinite"
            )),
        }
    }

    /// `ω` is the damping over the spectral radius after a few power iterations; less if that is unsafe.
    pub fn jacobi(&self) -> Result<&Jacobi> {
        if let Some(jacobi) = self.jacobi.get() {
            return Ok(jacobi);
        }
        let (inverse, few) = (self.inverse()?, self.power_iterations);
        let steps = [few.saturating_add(1), SAFEGUARD_ITERATIONS.saturating_sub(few)];
        // The eigenvalues of D⁻¹A have the mean 1.
        let [rough, radius] = self.radius(&self.operator, &inverse, steps)?.map(|x| x.max(1.0));
        let damping = (self.damping / rough).min(SAFEGUARD_LIMIT.max(self.damping) / radius);
        Ok(self.jacobi.get_or_init(|| Jacobi { inverse, damping, radius }))
    }

    /// The spectral radius of `inverse · matrix` after each of several runs of the power method.
    ///
    /// Norms are taken in units, so that the result does not depend on how the basis is scaled.
    pub fn radius<const N: usize>(
        &self,
        matrix: &Matrix,
        inverse: &Matrix,
        runs: [usize; N],
    ) -> Result<[f64; N]> {
        let (cpu, units) = (Cpu::detect(), &self.units);
        let (own, inverse) = (cpu.matrix::<f64>(matrix)?, cpu.matrix::<f64>(inverse)?);
        let length = |x: &[f64]| {
            let squares = |range: Range<usize>, []: [&mut [f64]; 0]| {
                [range.map(|i| (x[i] / units[i]).powi(2)).sum()]
            };
            matrix.ranks().sums(sum_stretches(x.len(), [], squares)).map(|[all]| all.sqrt())
        };
        let mut x = self.seed.gaussian_in(units);
        let (mut product, mut norm, mut radii) = (vec![0.0; x.len()], length(&x)?, [0.0; N]);
        for (steps, radius) in runs.into_iter().zip(&mut radii) {
            for _ in 0..steps {
                cpu.multiply(norm.recip(), &own, &x, Addend::Zero, &mut product)?;
                matrix.add_border_product::<1>(
                    norm.recip(),
                    x.as_chunks().0,
                    product.as_chunks_mut().0,
                )?;
                cpu.multiply(1.0, &inverse, &product, Addend::Zero, &mut x)?;
                norm = length(&x)?;
            }
            *radius = norm;
        }
        Ok(radii)
    }

    /// The level of the prolongation `(I - ωD⁻¹A) P`.
    pub fn smoothed(&self, tentative: Matrix) -> Result<Coarse> {
        log::info!("level {}: smoothing the prolongation", self.depth);
        self.interrupt.check()?;
        let Jacobi { inverse, damping, .. } = self.jacobi()?;
        let change = self.operator.multiply_across(&tentative, false)?;
        let change = inverse.multiply_across(&change, false)?;
        let border = change.border.as_ref().map(|own| own.scaled(-damping));
        let prolongation = tentative.plus(-damping, &change).with_border(border);
        drop(change);
        let half = || self.operator.multiply_across(&prolongation, false);
        // Messages must go in the same order on all ranks.
        let (half, restriction) = match prolongation.border {
            None => rayon::join(half, || prolongation.transposed_across()),
            Some(_) => (Ok(half()?), prolongation.transposed_across()),
        };
        let restriction = restriction?;
        let operator = restriction.multiply_across(&half?, self.symmetric)?;
        let factors = Some(Factors { tentative, damping: *damping });
        let transfer = Transfer { factors, ..Transfer::stored(prolongation, restriction) };
        Ok(Coarse { transfer, operator, relaxed: Relaxed::All })
    }

    /// Refuses vectors of the user's that do not fit this level.
    pub fn check_near_null(&self, vectors: &[Vec<f64>]) -> Result<()> {
        let (rows, depth) = (self.operator.rows(), self.depth);
        match vectors.iter().find(|vector| vector.len() != rows) {
            Some(vector) => refuse!(
                "a near-null vector has {} entries, but level {depth}, which uses it, has {rows} rows",
                vector.len()
            ),
            None => Ok(()),
        }
    }
}
