//! A few hundred elements from the middle of a mesh, on which guesses are tried at little cost.

use crate::matrix::{Arrangement, Matrix, SingularBlock, SplitView, Splitting, add_scaled};
use crate::random::Seed;
use crate::{Error, Result};

/// This many sweeps of block Jacobi show its rate in the long run.
const SWEEPS: usize = 24;

/// The centre is the best-connected of this many elements, which keeps it off the boundary.
const CANDIDATES: usize = 64;

/// A sample takes one element in this many, so that it costs little beside the setup.
const ONE_IN: usize = 32;

/// It needs this many elements to have an interior, and gains nothing beyond the second number.
const SIZES: (usize, usize) = (160, 640);

/// The principal submatrix of a ball of elements, from its centre outwards.
pub struct Sample {
    pub split: Splitting,
    /// See [`Matrix::diagonal_scaling`].
    pub scaling: Vec<f64>,
}

impl Sample {
    pub fn of(matrix: &Matrix, scaling: &[f64]) -> Result<Self> {
        let blocks = &matrix.pattern.blocks;
        let count = blocks.count();
        let fullest = (count / 2..count).take(CANDIDATES).max_by_key(|&row| blocks[row].len());
        let size = (count / ONE_IN).clamp(SIZES.0, SIZES.1);
        let ball = blocks.breadth_first(fullest.unwrap_or(0), size);
        let in_order = std::iter::once(0..ball.len() as u32).collect();
        // Its scale is that of the centre, so that what is kept in `f32` stays in range.
        let centre = scaling[matrix.pattern.rows.start(ball[0] as usize)];
        let ball = Arrangement::new(&matrix.pattern, ball, centre * centre);
        let split = Splitting::new::<f64>(&ball.apply(matrix), None, in_order)
            .map_err(|SingularBlock(block)| Error::singular_block(ball.order[block] as usize))?;
        let scaling = ball.unknowns.iter().map(|&row| scaling[row as usize] / centre).collect();
        Ok(Self { split, scaling })
    }

    /// Whether sweeps of block Jacobi leave less than `rate` of the error each, in the long run.
    pub fn relaxes_faster_than(&self, rate: f64) -> bool {
        let (blocks, sizes) = (SplitView::<f64>::of(&self.split), &self.split.pattern.rows);
        let (mut products, mut solver, mut sums) =
            (blocks.products::<1>(), blocks.products(), Vec::new());
        let length = |x: &[f64]| {
            x.iter().zip(&self.scaling).map(|(x, factor)| (x / factor).powi(2)).sum::<f64>().sqrt()
        };
        let mut error = Seed(0).gaussian_in(&self.scaling);
        // The rate of two sweeps, since one may treat two halves of the mesh differently.
        let mut lengths = [f64::INFINITY, length(&error)];
        (0..SWEEPS).all(|_| {
            let mut next = Vec::with_capacity(error.len());
            for element in 0..sizes.count() {
                products.multiply(element, error.as_chunks().0, |other| other != element);
                sums.clear();
                sums.resize(sizes.size(element), [0.0]);
                for (position, &other) in blocks.pattern.blocks[element].iter().enumerate() {
                    if other as usize != element {
                        let terms = sums.iter_mut().zip(products.at(position));
                        terms.for_each(|(sum, product)| add_scaled(sum, -1.0, product));
                    }
                }
                next.extend(solver.solve(element, &sums).as_flattened());
            }
            error = next;
            let before = lengths[0];
            lengths = [lengths[1], length(&error)];
            lengths[1] <= rate * rate * before
        })
    }
}
