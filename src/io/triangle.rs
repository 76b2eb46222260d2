//! Tells one triangle of a symmetric matrix, which many codes store, from a triangular matrix.

use super::{Parsed, fault};
use crate::CsrMatrix;
use crate::matrix::MAX_BLOCK_SIZE;

/// Mirrored entries that differ by less than this share of the larger diagonal entry are equal.
const EQUAL: f64 = 1e-10;

/// A row is dominant if its other entries add up to no more than this many times its diagonal one.
const DOMINANT: f64 = 1.001;

/// What to do with a triangular matrix that may be half of a symmetric one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[non_exhaustive]
pub enum Triangle {
    /// Complete it to the symmetric matrix
    Mirror,
    /// Take it as it is
    Keep,
}

/// A triangle of blocks, whose diagonal blocks are symmetric.
struct Half<'a> {
    matrix: &'a CsrMatrix,
    is_upper: bool,
    /// For each row, the first row of its block.
    blocks: Vec<u32>,
}

impl Triangle {
    pub(super) fn apply(self, matrix: CsrMatrix) -> Parsed<CsrMatrix> {
        match (self, Half::of(&matrix)) {
            (Self::Keep, _) => Ok(matrix),
            (Self::Mirror, Some(half)) => Ok(half.mirrored()),
            (Self::Mirror, None) => fault!(
                "the matrix cannot be mirrored: it is no triangle with symmetric diagonal blocks"
            ),
        }
    }
}

/// Mirrors what PETSc writes for its type SBAIJ, and refuses any other matrix that may be a half.
pub(super) fn judge(matrix: CsrMatrix, is_petsc: bool) -> Parsed<CsrMatrix> {
    let Some(half) = Half::of(&matrix) else { return Ok(matrix) };
    let has_blocks = half.blocks.iter().zip(0..).any(|(&first, row)| first != row);
    if is_petsc && half.is_upper && has_blocks {
        log::warn!(
            "the PETSc matrix is the upper triangle of a symmetric one, and has been mirrored"
        );
        return Ok(half.mirrored());
    }
    if half.is_upwind() {
        return Ok(matrix);
    }
    fault!(
        "the matrix looks like the {} triangle of a symmetric one; give --triangle mirror to complete \
         it, or --triangle keep if it is the whole matrix",
        if half.is_upper { "upper" } else { "lower" }
    )
}

/// Whether [`judge`] would refuse the matrix.
pub(super) fn may_be_half(matrix: &CsrMatrix) -> bool {
    Half::of(matrix).is_some_and(|half| !half.is_upwind())
}

impl<'a> Half<'a> {
    fn of(matrix: &'a CsrMatrix) -> Option<Self> {
        let halves = [true, false].into_iter();
        let mut halves = halves.filter_map(|is_upper| {
            Some(Self { matrix, is_upper, blocks: blocks(matrix, is_upper)? })
        });
        halves.find(Self::is_half)
    }

    fn is_outside(&self, row: usize, column: u32) -> bool {
        self.blocks[row] != self.blocks[column as usize]
    }

    /// Whether the diagonal blocks are symmetric, and not all that there is.
    fn is_half(&self) -> bool {
        let (matrix, mut has_more) = (self.matrix, false);
        let is_mirrored = |i: usize, j: usize, value: f64| {
            let scale = [value, matrix.get(i, i), matrix.get(j, j)]
                .map(f64::abs)
                .into_iter()
                .fold(0.0, f64::max);
            (value - matrix.get(j, i)).abs() <= EQUAL * scale
        };
        let is_symmetric = (0..matrix.rows()).all(|i| {
            matrix.entries(i).all(|(j, value)| {
                has_more |= value != 0.0 && self.is_outside(i, j);
                self.is_outside(i, j) || is_mirrored(i, j as usize, value)
            })
        });
        is_symmetric && has_more
    }

    /// Upwinding at degree 0 has the whole weight of a row on one side. Mirrored, it gives the constant a
    /// negative energy or, if it has the signs of diffusion, some row that is not diagonally dominant.
    fn is_upwind(&self) -> bool {
        let (whole, rows) = (self.mirrored(), 0..self.matrix.rows());
        let sign = whole.get(0, 0).signum();
        let others = |i: usize| {
            whole.entries(i).filter(move |entry| entry.0 as usize != i).map(|entry| -sign * entry.1)
        };
        let has_diffusive_signs = rows.clone().flat_map(others).all(|entry| entry >= 0.0);
        let excess = |i: usize| others(i).sum::<f64>() - DOMINANT * sign * whole.get(i, i);
        rows.clone().all(|i| sign * whole.get(i, i) > 0.0)
            && (rows.clone().map(excess).sum::<f64>() > 0.0
                || has_diffusive_signs && rows.clone().any(|i| excess(i) > 0.0))
    }

    fn mirrored(&self) -> CsrMatrix {
        let outside = self.matrix.filtered(|i, j, _| self.is_outside(i, j as u32));
        self.matrix.plus(1.0, &outside.transposed())
    }
}

/// The smallest diagonal blocks that leave nothing on the other side, unless one is too large for an
/// element. That of a symmetric matrix whose first row only pins its unknown has nearly all rows.
fn blocks(matrix: &CsrMatrix, is_upper: bool) -> Option<Vec<u32>> {
    // For each row, the last one that must share its block.
    let mut reach = Vec::from_iter(0..matrix.rows() as u32);
    for row in 0..matrix.rows() as u32 {
        let mut columns =
            matrix.entries(row as usize).filter(|entry| entry.1 != 0.0).map(|entry| entry.0);
        let [first, last] = match is_upper {
            true => [columns.next().unwrap_or(row), row],
            false => [row, columns.next_back().unwrap_or(row)],
        };
        reach[first as usize] = reach[first as usize].max(last);
    }
    let (mut first, mut last, most) = (0, 0, MAX_BLOCK_SIZE.min(matrix.rows() / 2) as u32);
    let block = |(reach, row): (u32, u32)| {
        first = if row > last { row } else { first };
        last = last.max(reach);
        (last - first < most).then_some(first)
    };
    reach.into_iter().zip(0..).map(block).collect()
}
