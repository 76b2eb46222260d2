//! Artificial diffusion for coarse levels of transport.
//!
//! Continuous functions have no jumps for an upwind flux to act on, so their Galerkin operator is a
//! central scheme. Gauss-Seidel diverges on that once transport outweighs diffusion within a cell.

use crate::Result;
use crate::matrix::{CsrMatrix, Matrix, Row};

/// A share of one would give the upwind scheme. Less is enough, and is more accurate.
const SHARE: f64 = 0.625;

/// Adds the least diffusion between each pair of unknowns that makes up this share of the skew part
/// of their entries. Row sums and column sums stay.
pub fn stabilised(points: &Matrix) -> Result<Matrix> {
    let both = Matrix::with_one_halo([points.clone(), points.transposed()?])?;
    let [matrix, transposed] = both.each_ref().map(|matrix| matrix.whole_rows().to_csr());
    let (even, odd) = (matrix.plus(1.0, &transposed), matrix.plus(-1.0, &transposed));
    let fill = |(): &mut (), row: usize, entries: &mut Row| {
        let (sign, mut added) = (matrix.get(row, row).signum(), 0.0);
        for ((column, even), (_, odd)) in even.entries(row).zip(odd.entries(row)) {
            let diffusion = sign * 0.5 * (SHARE * odd.abs() + (sign * even).min(0.0)).max(0.0);
            entries.push((column, 0.5 * (even + odd) - diffusion));
            added += diffusion;
        }
        entries.iter_mut().filter(|entry| entry.0 as usize == row).for_each(|(_, a)| *a += added);
    };
    Ok(both[0].with_whole_rows(CsrMatrix::build(matrix.shape(), || (), fill)))
}

#[test]
fn diffusion_is_added_only_where_transport_outweighs_it() {
    let ring = |[behind, centre, ahead]: [f64; 3]| {
        let row = |i: u32| [(i, (i + 4) % 5, behind), (i, i, centre), (i, (i + 1) % 5, ahead)];
        CsrMatrix::from_triplets(5, &(0..5).flat_map(row).collect::<Vec<_>>()).unwrap()
    };
    let stabilised =
        |matrix: &CsrMatrix| stabilised(&Matrix::of_points(matrix.clone())).unwrap().to_csr();
    assert_eq!(stabilised(&ring([-5.0, 2.0, 3.0])), ring([-6.5, 5.0, 1.5]));
    assert_eq!(stabilised(&ring([5.0, -2.0, -3.0])), ring([6.5, -5.0, -1.5]));
    assert_eq!(stabilised(&ring([-1.5, 2.0, -0.5])), ring([-1.5, 2.0, -0.5]));
}
