//! The null space that the user has given.

use faer::{Col, ColRef};

use crate::Result;
use crate::backend::numeric;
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
    for (number, vector) in vectors.iter().enumerate() {
        let mut v = ColRef::from_slice(vector) / length(ColRef::from_slice(vector))?;
        let leak = leak(matrix, &Vec::from_iter(v.iter().copied()))?;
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

/// `‖A x‖ / ‖|A| |x|‖` over all ranks, with the rows under the diagonal scaling.
fn leak(matrix: &Matrix, x: &[f64]) -> Result<f64> {
    let (holder, ranks) = (numeric(matrix), matrix.ranks());
    let (mut sums, terms) = holder.leak(matrix, x)?;
    if matrix.off_diagonal.is_some() {
        let mut across = vec![[0.0]; sums.len()];
        matrix.add_off_diagonal_product(1.0, x.as_chunks().0, &mut across)?;
        let scaled = holder.diagonal_scaling(matrix)?.into_iter().zip(across);
        sums.iter_mut().zip(scaled).for_each(|(sum, (scale, [more]))| *sum += scale * more);
    }
    Ok(ranks.length(ColRef::from_slice(&sums).norm_l2())?
        / ranks.length(terms)?.max(f64::MIN_POSITIVE))
}
