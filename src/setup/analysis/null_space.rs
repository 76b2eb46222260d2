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
    let (mut basis, ranks) = (Vec::<Col<f64>>::new(), matrix.ranks());
    let length = |own: ColRef<f64>| ranks.length(own.norm_l2());
    let scaling = if vectors.is_empty() { Vec::new() } else { matrix.diagonal_scaling() };
    for (number, vector) in vectors.iter().enumerate() {
        let mut own = ColRef::from_slice(vector) / length(ColRef::from_slice(vector))?;
        let (mut sums, mut terms) = (vec![[0.0]; scaling.len()], Col::<f64>::zeros(scaling.len()));
        for element in 0..matrix.pattern.rows.count() {
            matrix.for_each_entry(element, |row, column, value, _| {
                sums[row][0] += value * own[column];
                terms[row] += (scaling[row] * value * own[column]).abs();
            });
        }
        matrix.add_off_diagonal_product(
            1.0,
            &Vec::from_iter(own.iter().map(|&x| [x])),
            &mut sums,
        )?;
        let sums = Col::from_fn(scaling.len(), |row| scaling[row] * sums[row][0]);
        let leak = length(sums.as_ref())? / length(terms.as_ref())?.max(f64::MIN_POSITIVE);
        require!(
            leak <= LEAK,
            "the matrix does not map null vector {number} to zero: {leak:.1e} of the terms is left. \
             In a modal basis the constant is not all ones"
        );
        for earlier in basis.iter().chain(&basis) {
            own -= earlier * ranks.sums([earlier.transpose() * &own])?[0];
        }
        let left = length(own.as_ref())?;
        if left > DEPENDENT {
            basis.push(&own / left);
        }
    }
    Ok(basis.iter().map(|own| own.iter().copied().collect()).collect())
}
