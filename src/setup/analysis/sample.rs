//! A few hundred elements from the middle of a mesh, on which guesses are tried at little cost.

use crate::matrix::{
    Arrangement, Matrix, Pattern, SingularBlock, SplitView, Splitting, add_scaled,
};
use crate::random::Seed;
use crate::{Error, Result};

/// This many sweeps of block Jacobi show its rate in the long run.
const SWEEPS: usize = 24;

/// The centre is the best-connected of this many elements, which keeps it off the boundary.
const CANDIDATES: usize = 64;

/// A sample takes one element in this many, so that it costs little beside the setup.
const ONE_IN: usize = 32;

/// It needs this many elements to have an interior.
const FEWEST_ELEMENTS: usize = 160;

/// A sample of large elements is cut down to about this many entries where that will do, but keeps
/// enough elements for a few to have all their neighbours.
const SMALL: (usize, usize) = (1 << 20, 32);

/// The principal submatrix of a ball of elements, from its centre outwards.
pub struct Sample {
    pub matrix: Matrix,
    pub split: Splitting,
    /// See [`Matrix::diagonal_scaling`].
    pub scaling: Vec<f64>,
}

impl Sample {
    /// A larger sample would show no more.
    pub const MOST_ELEMENTS: usize = 640;

    /// The elements of a small sample of `matrix`, and of one that shows the shape of its mesh.
    pub fn sizes(matrix: &Matrix) -> [usize; 2] {
        Self::sizes_for(matrix.pattern.rows.count(), matrix.pattern.entries())
    }

    /// The same for so many elements, with so many `entries` in their blocks.
    pub fn sizes_for(count: usize, entries: usize) -> [usize; 2] {
        let size = (count / ONE_IN).clamp(FEWEST_ELEMENTS, Self::MOST_ELEMENTS);
        [size.min((SMALL.0 * count / entries.max(1)).max(SMALL.1)), size]
    }

    /// An element from the middle of the numbering that is not on the boundary.
    pub fn centre(matrix: &Matrix) -> usize {
        Self::centre_of(&matrix.pattern)
    }

    /// The elements of the small sample of a matrix with this pattern.
    pub fn elements(pattern: &Pattern) -> Vec<u32> {
        let [size, _] = Self::sizes_for(pattern.rows.count(), pattern.entries());
        pattern.blocks.breadth_first(Self::centre_of(pattern), size)
    }

    fn centre_of(Pattern { blocks, .. }: &Pattern) -> usize {
        let count = blocks.count();
        (count / 2..count).take(CANDIDATES).max_by_key(|&row| blocks[row].len()).unwrap_or(0)
    }

    /// So many elements around `centre`. They have its scale, so that `f32` can hold them.
    pub fn ball(matrix: &Matrix, scaling: &[f64], centre: usize, size: usize) -> Arrangement {
        let (ball, scale) = (
            matrix.pattern.blocks.breadth_first(centre, size),
            scaling[matrix.pattern.rows.start(centre)],
        );
        Arrangement::new(&matrix.pattern, ball, scale * scale)
    }

    pub fn of(matrix: &Matrix, scaling: &[f64], size: usize) -> Result<Self> {
        let ball = Self::ball(matrix, scaling, Self::centre(matrix), size);
        let (matrix, in_order) =
            (ball.apply(matrix), std::iter::once(0..ball.order.len() as u32).collect());
        let split = Splitting::new::<f64>(&matrix, None, in_order)
            .map_err(|SingularBlock(block)| Error::singular_block(ball.order[block] as usize))?;
        let scaling =
            ball.unknowns.iter().map(|&row| scaling[row as usize] / ball.factor.sqrt()).collect();
        Ok(Self { matrix, split, scaling })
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
