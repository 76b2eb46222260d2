//! The null space that the user has given.

use faer::{Col, ColRef};

use crate::Result;
use crate::error::require;
use crate::matrix::Matrix;

/// The largest `‖A v‖ / ‖|A| |v|‖`, in units. Vectors and matrices in single precision pass.
const LEAK: f64 = 1e-6;

/// A vector that keeps less than this of its length beside the earlier ones adds nothing to them.
const DEPENDENT: f64 = 1e-8;

/// An orthonormal basis of the vectors, once the matrix is known to map each to zero.
pub fn checked(vectors: &[Vec<f64>], matrix: &Matrix) -> Result<Vec<Vec<f64>>> {
    let mut basis: Vec<Col<f64>> = Vec::new();
    let units = if vectors.is_empty() { Vec::new() } else { matrix.units() };
    for (number, vector) in vectors.iter().enumerate() {
        let mut own = ColRef::from_slice(vector) / ColRef::from_slice(vector).norm_l2();
        let (mut sums, mut terms) =
            (Col::<f64>::zeros(units.len()), Col::<f64>::zeros(units.len()));
        for element in 0..matrix.pattern.rows.count() {
            matrix.for_each_entry(element, |row, column, value, _| {
                sums[row] += units[row] * value * own[column];
                terms[row] += (units[row] * value * own[column]).abs();
            });
        }
        let leak = sums.norm_l2() / terms.norm_l2().max(f64::MIN_POSITIVE);
        require!(
            leak <= LEAK,
            "the matrix does not map null vector {number} to zero: {leak:.1e} of the terms is left. \
             In a modal basis the constant is not all ones"
        );
        for earlier in basis.iter().chain(&basis) {
            own -= earlier * (earlier.transpose() * &own);
        }
        if own.norm_l2() > DEPENDENT {
            basis.push(&own / own.norm_l2());
        }
    }
    Ok(basis.iter().map(|own| own.iter().copied().collect()).collect())
}
