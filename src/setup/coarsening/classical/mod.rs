//! Classical algebraic multigrid (Ruge and Stüben): some unknowns stay, and the others are
//! interpolated from them.

mod split;

pub use self::split::{Split, strong};
use super::{Coarse, Coarsening, coarsens};
use crate::matrix::{CsrMatrix, Matrix, Partition, Row};
use crate::setup::fine::Fine;
use crate::setup::smoothing::Relaxed;
use crate::{Config, Result};

/// The usual share of a row's strongest connection that makes another one strong.
pub const STRENGTH: f64 = 0.25;

pub struct Classical {
    threshold: f64,
}

impl Classical {
    pub fn new(config: &Config) -> Self {
        Self { threshold: config.strength.unwrap_or(STRENGTH) }
    }
}

impl Coarsening for Classical {
    fn coarsen(&mut self, fine: &Fine) -> Result<Option<Coarse>> {
        log::info!("level {}: splitting {} rows", fine.depth, fine.operator.rows());
        let matrix = fine.operator.to_csr();
        let diagonal = matrix.diagonal();
        let strong = strong(&matrix, self.threshold, |row, value| -value * diagonal[row].signum());
        let split = Split::new(&strong.columns);
        if !coarsens(matrix.rows(), split.coarse.len()) {
            return Ok(None);
        }
        log::info!("level {}: forming the coarse operator", fine.depth);
        let prolongation = Matrix::of_points(interpolation(&matrix, &diagonal, &strong, &split));
        let coarse = Coarse::galerkin(&Matrix::of_points(matrix), prolongation)?;
        // A block is left to the smoother if any of its unknowns is.
        let blocks = &fine.operator.pattern.rows;
        let is_fine = |block| blocks.range(block).any(|point| split.number(point).is_none());
        let relaxed = Relaxed::FinePoints((0..blocks.count()).map(is_fine).collect());
        Ok(Some(Coarse { relaxed, ..coarse }))
    }

    fn accepts(&self, coarse: &Coarse, _: &Partition) -> bool {
        coarse.is_of_points() && matches!(coarse.relaxed, Relaxed::FinePoints(_))
    }

    fn has_fine_points(&self) -> bool {
        true
    }
}

/// `w_ij = -(a_ij + Σ_m a_im a_mj / Σ_k a_mk) / (a_ii + Σ_n a_in)`, over the strong fine neighbours
/// `m`, the strong coarse ones `j` and `k`, and the weak ones `n`. Only those `a_mk` count that are
/// opposite to `a_mm`, so their sum never cancels.
fn interpolation(
    matrix: &CsrMatrix,
    diagonal: &[f64],
    strong: &CsrMatrix,
    split: &Split,
) -> CsrMatrix {
    const ABSENT: u32 = u32::MAX;
    let fill = |places: &mut Vec<u32>, row: usize, weights: &mut Row| {
        if let Some(number) = split.number(row) {
            return weights.push((number, 1.0));
        }
        for (column, value) in strong.entries(row) {
            if let Some(number) = split.number(column as usize) {
                places[column as usize] = weights.len() as u32;
                weights.push((number, value));
            }
        }
        let mut pivot: f64 = matrix.entries(row).map(|entry| entry.1).sum::<f64>()
            - strong.entries(row).map(|entry| entry.1).sum::<f64>();
        let is_fine = |entry: &(u32, f64)| places[entry.0 as usize] == ABSENT;
        for (middle, value) in strong.entries(row).filter(is_fine) {
            let sign = diagonal[middle as usize].signum();
            let counts =
                |&(k, entry): &(u32, f64)| places[k as usize] != ABSENT && entry * sign < 0.0;
            let shared = matrix.entries(middle as usize).filter(counts);
            let total: f64 = shared.clone().map(|entry| entry.1).sum();
            shared.for_each(|(column, entry)| {
                weights[places[column as usize] as usize].1 += value * (entry / total);
            });
            if total == 0.0 {
                pivot += value;
            }
        }
        strong.columns[row].iter().for_each(|&column| places[column as usize] = ABSENT);
        // Weak entries that outweigh the diagonal would turn the weights round.
        if pivot * diagonal[row].signum() <= 0.0 {
            pivot = diagonal[row];
        }
        weights.iter_mut().for_each(|weight| weight.1 /= -pivot);
        weights.retain(|weight| weight.1.is_finite());
    };
    CsrMatrix::build((matrix.rows(), split.coarse.len()), || vec![ABSENT; matrix.rows()], fill)
}

#[test]
fn interpolation_keeps_constants_and_has_positive_weights() {
    let plain = crate::testing::grid_laplacian(14, |a, b| f64::from(1 + (a * 7 + b) % 5));
    // The square has strong connections between fine points, and positive entries.
    for matrix in [plain.plus(0.02, &plain.multiply(&plain)), plain] {
        let strong = strong(&matrix, 0.1, |_, value| -value);
        let split = Split::new(&strong.columns);
        let weights = interpolation(&matrix, &matrix.diagonal(), &strong, &split);
        assert!(coarsens(matrix.rows(), split.coarse.len()));
        for row in 0..matrix.rows() {
            assert!(weights.entries(row).all(|weight| weight.1 > 0.0));
            assert!((weights.entries(row).map(|weight| weight.1).sum::<f64>() - 1.0).abs() < 1e-13);
        }
    }
}
