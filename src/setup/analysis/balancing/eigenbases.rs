//! For each element of `B = M⁻¹A`, a basis in which its unknown mass matrix `Mᵢ` is diagonal.
//!
//! `Bᵢᵢ` and each product `BᵢⱼBⱼᵢ` are self-adjoint in the inner product of `Mᵢ`. The eigenvectors
//! of a combination of them are therefore orthogonal in it. A random combination breaks the
//! symmetries of the element, so that no eigenvalue is repeated.

use faer::diag::Diag;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::evd::{ComputeEigenvectors, evd_real, evd_scratch};
use faer::{Mat, Par};

use crate::matrix::{Matrix, Pattern, as_dense_mut};
use crate::random::Seed;
use crate::setup::analysis::Sample;

/// Two traces are equal if they differ by less than this. Each matrix has about unit norm.
const EQUAL: f64 = 1e-10;

/// An eigenvalue with less than this imaginary part is real, though perhaps repeated.
const REAL: f64 = 1e-6;

/// A quick test on one element. Its couplings must go both ways, and the trace of a product of
/// self-adjoint matrices does not change when their order is reversed.
pub fn may_be_self_adjoint(matrix: &Matrix) -> bool {
    if matrix.rows() == 0 {
        return true;
    }
    let Some(operators) = operators(matrix, Sample::centre(matrix)) else { return false };
    let [a, b, c] = [0, 1, 2].map(|seed| combination(&operators, Seed(seed)));
    trace(&((&a * &b - &b * &a) * c)).abs() <= EQUAL
}

/// The bases and their inverses, as block-diagonal matrices. If the basis `is_shared`, all elements
/// take that of one, which suits those whose mass matrices differ only by a factor.
pub fn find(matrix: &Matrix, is_shared: bool) -> Option<[Matrix; 2]> {
    let blocks = &matrix.pattern.rows;
    let central = match matrix.rows() {
        0 => None,
        _ => Some(eigenvectors(matrix, Sample::centre(matrix))?),
    };
    let shared = central.filter(|_| is_shared);
    if shared.is_some() {
        blocks.uniform_size()?;
    }
    // A block that stays zero is found to be singular.
    let basis = Matrix::build(
        Pattern::diagonal(blocks),
        || (),
        |(), element, block| {
            if let Some(vectors) = shared.clone().or_else(|| eigenvectors(matrix, element)) {
                as_dense_mut(block, blocks.size(element)).copy_from(vectors);
            }
        },
    );
    basis.inverse_diagonal().ok().map(|inverse| [basis, inverse])
}

fn eigenvectors(matrix: &Matrix, element: usize) -> Option<Mat<f64>> {
    let operator = combination(&operators(matrix, element)?, Seed(0));
    let (size, none, some) = (operator.nrows(), ComputeEigenvectors::No, ComputeEigenvectors::Yes);
    let (mut vectors, mut real, mut imaginary) =
        (Mat::zeros(size, size), Diag::zeros(size), Diag::zeros(size));
    let mut scratch =
        MemBuffer::new(evd_scratch::<f64>(size, none, some, Par::Seq, Default::default()));
    let (right, stack) = (Some(vectors.as_mut()), MemStack::new(&mut scratch));
    evd_real(
        operator.as_ref(),
        real.as_mut(),
        imaginary.as_mut(),
        None,
        right,
        Par::Seq,
        stack,
        Default::default(),
    )
    .ok()?;
    (imaginary.column_vector().norm_max() < REAL).then_some(vectors)
}

/// `Bᵢᵢ` and each `BᵢⱼBⱼᵢ`, with unit norm. There are none if a coupling goes one way only.
fn operators(matrix: &Matrix, element: usize) -> Option<Vec<Mat<f64>>> {
    let (mut scratch, mut other_scratch) = (Vec::new(), Vec::new());
    let panel = matrix.panel(element, &mut scratch);
    let mut operators = Vec::new();
    for (other, within) in matrix.pattern.blocks_in(element) {
        let mut operator = panel.get(.., within).to_owned();
        if operator.norm_max() == 0.0 {
            continue;
        }
        operator /= operator.norm_l2();
        if other != element {
            let back = matrix.pattern.find(other, element)?;
            operator = operator * matrix.panel(other, &mut other_scratch).get(.., back);
            operator /= operator.norm_l2();
        }
        operators.push(Some(operator).filter(|operator| operator.is_all_finite())?);
    }
    Some(operators).filter(|operators| !operators.is_empty())
}

fn combination(operators: &[Mat<f64>], seed: Seed) -> Mat<f64> {
    let weighted =
        operators.iter().zip(seed.gaussian(operators.len())).map(|(term, weight)| weight * term);
    weighted.reduce(|sum, term| sum + term).expect("there is an operator")
}

fn trace(matrix: &Mat<f64>) -> f64 {
    matrix.diagonal().column_vector().sum()
}
