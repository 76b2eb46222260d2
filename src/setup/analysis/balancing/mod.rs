//! Finds the factor `S` on the rows that makes a matrix `B` symmetric.
//!
//! The usual case is the *strong form* `B = M⁻¹A` of a symmetric `A`, where `S` is the mass matrix
//! `M`. A [diagonal] factor follows from the ratios of the entries. A block-diagonal one becomes
//! diagonal in [other bases](eigenbases) of the elements.

mod diagonal;
mod eigenbases;

use self::diagonal::scaled;
pub use self::eigenbases::may_be_self_adjoint;
use crate::Result;
use crate::matrix::{CsrMatrix, Matrix};

/// Factors are *steep* if those of two coupled rows differ by more than this.
pub const STEEP: f64 = 100.0;

/// Factors that differ by less than this change nothing but round-off.
const LEVEL: f64 = 1.001;

/// The [asymmetry](crate::backend::Numeric::asymmetry) that may be left, for factors from ratios and from eigenvectors.
const TOLERANCES: [f64; 2] = [1e-10, 1e-7];

/// Which factors are looked for.
#[derive(Clone, Copy, PartialEq)]
pub enum Balancing {
    /// Diagonal ones that are steep. Less does no harm unless a basis is to be recognised.
    Steep,
    All,
}

/// `S B` and `S`.
pub struct Balanced {
    pub matrix: Matrix,
    pub factor: Matrix,
    pub is_steep: bool,
}

impl Balanced {
    /// Multiplies each row by its factor.
    pub fn by_rows(matrix: &Matrix, factors: Vec<f64>, is_steep: bool) -> Self {
        let matrix = scaled(matrix, &factors);
        Self { matrix, factor: Matrix::of_points(CsrMatrix::from_diagonal(factors)), is_steep }
    }

    fn if_symmetric(self, tolerance: f64) -> Result<Option<Self>> {
        let left = super::symmetry::asymmetry(&self.matrix, None)?;
        Ok((left <= tolerance).then_some(self))
    }
}

/// The symmetric form of a nonsymmetric `matrix`, if it has one.
pub fn find(matrix: &Matrix, scaling: &[f64], wanted: Balancing) -> Result<Option<Balanced>> {
    let ranks = matrix.ranks();
    let takes_all = wanted == Balancing::All && ranks.any(matrix.pattern.rows.max_size() > 1)?;
    let is_hopeless = match takes_all {
        true => !may_be_self_adjoint(matrix),
        false => matrix.columns.is_none(),
    };
    if ranks.any(is_hopeless && matrix.rows() > 0)? {
        return Ok(None);
    }
    if let Some((factors, steepest)) = diagonal::find(matrix, scaling)? {
        if !ranks.any(steepest > if takes_all { LEVEL } else { STEEP })? {
            return Ok(None);
        }
        let balanced = Balanced::by_rows(matrix, factors, ranks.any(steepest > STEEP)?);
        if let Some(balanced) = balanced.if_symmetric(TOLERANCES[0])? {
            return Ok(Some(balanced));
        }
    }
    if !takes_all {
        return Ok(None);
    }
    let panels = std::cell::LazyCell::new(|| matrix.clone().in_panels());
    for is_shared in [true, false] {
        let bases = eigenbases::find(matrix, is_shared);
        let has_failed = ranks.any(bases.is_none())?;
        let Some([basis, inverse]) = bases.filter(|_| !has_failed) else { continue };
        let matrix = &*panels;
        let similar = inverse.multiply(&matrix.multiply(&basis)?)?;
        let Some((factors, steepest)) = diagonal::find(&similar, &similar.diagonal_scaling())?
        else {
            continue;
        };
        drop(similar);
        let factor = inverse.transposed()?.multiply(&scaled(&inverse, &factors))?;
        let (matrix, is_steep) = (factor.multiply(matrix)?, ranks.any(steepest > STEEP)?);
        if let Some(found) = (Balanced { matrix, factor, is_steep }).if_symmetric(TOLERANCES[1])? {
            return Ok(Some(found));
        }
    }
    Ok(None)
}

#[test]
fn the_mass_matrix_is_found_up_to_a_factor() {
    use faer::Mat;

    use crate::matrix::{Pattern, as_dense_mut};
    use crate::random::Seed;
    use crate::testing::*;

    let sizes = [5; 9];
    let half = random_blocks(&sizes, &sizes, 2, Seed(1));
    let symmetric = half.plus(1.0, &half.transposed().unwrap());
    let mass = |is_diagonal: bool, seed: fn(usize) -> Seed| {
        let fill = |(): &mut (), element: usize, block: &mut [f64]| {
            let root = random_dense(5, 5, seed(element));
            let square =
                (1 + element) as f64 * (root.transpose() * &root + Mat::<f64>::identity(5, 5));
            let kept = |i, j| if is_diagonal && i != j { 0.0 } else { square[(i, j)] };
            as_dense_mut(block, 5).copy_from(Mat::from_fn(5, 5, kept));
        };
        Matrix::build(Pattern::diagonal(&half.pattern.rows), || (), fill)
    };
    let differing = |element| Seed(2).branch(element);
    for mass in [mass(true, differing), mass(false, |_| Seed(2)), mass(false, differing)] {
        let strong = mass.inverse_diagonal().unwrap().multiply(&symmetric).unwrap().scaled(-1.0);
        let found = find(&strong, &strong.diagonal_scaling(), Balancing::All).unwrap().unwrap();
        let (factor, mass) = (found.factor.to_dense(), mass.to_dense());
        let ratio = mass[(0, 0)] / factor[(0, 0)];
        assert_close((ratio * factor).as_ref(), mass.as_ref(), 1e-8, "the factor");
        let matrix = -ratio * found.matrix.to_dense();
        assert_close(matrix.as_ref(), symmetric.to_dense().as_ref(), 1e-8, "the matrix");
    }
    assert!(find(&half, &half.diagonal_scaling(), Balancing::All).unwrap().is_none());
}
