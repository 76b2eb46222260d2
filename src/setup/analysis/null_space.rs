//! The null space that the user has given.

use faer::{Col, ColRef};

use crate::Result;
use crate::error::require;
use crate::matrix::Matrix;

/// The largest `‖A v‖ / ‖|A| |v|‖`, after diagonal scaling. Data in single precision pass.
const LEAK: f64 = 1e-6;

/// A vector that keeps less than this of its length beside the earlier ones adds nothing to them.
const DEPENDENT: f64 = 1e-8;

/// An orthonormal basis of the vectors, once the matrix is known to map each to zero.
pub fn checked(vectors: &[Vec<f64>], matrix: &Matrix) -> Result<Vec<Vec<f64>>> {
    let (mut basis, ranks) = (Vec::<Col<f64>>::new(), matrix.ranks());
    let length = |x: ColRef<f64>| ranks.length(x.norm_l2());
    let scaling = if vectors.is_empty() { Vec::new() } else { matrix.diagonal_scaling() };
    for (number, vector) in vectors.iter().enumerate() {
        let mut v = ColRef::from_slice(vector) / length(ColRef::from_slice(vector))?;
        let (mut sums, mut terms) = (vec![[0.0]; scaling.len()], Col::<f64>::zeros(scaling.len()));
        for element in 0..matrix.pattern.rows.count() {
            matrix.for_each_entry(element, |row, column, value, _| {
                sums[row][0] += value * v[column];
                terms[row] += (scaling[row] * value * v[column]).abs();
            });
        }
        let rows = Vec::from_iter(v.iter().map(|&entry| [entry]));
        matrix.add_off_diagonal_product(1.0, &rows, &mut sums)?;
        let sums = Col::from_fn(scaling.len(), |row| scaling[row] * sums[row][0]);
        let leak = length(sums.as_ref())? / length(terms.as_ref())?.max(f64::MIN_POSITIVE);
        require!(
            leak <= LEAK,
            "the matrix does not map null vector {number} to zero: {leak:.1e} of the terms is left. \
             In a modal basis the constant is not all ones"
        );
        for earlier in basis.iter().chain(&basis) {
            v -= earlier * ranks.sums([earlier.transpose() * &v])?[0];
        }
        let left = length(v.as_ref())?;
        if left > DEPENDENT {
            basis.push(&v / left);
        }
    }
    Ok(basis.iter().map(|vector| vector.iter().copied().collect()).collect())
}
