//! The element graph, weighted by how strongly the matrix couples the elements.

use std::borrow::Cow;

use crate::Result;
use crate::error::refuse;
use crate::matrix::{Jagged, Matrix, as_dense_mut, invert};

/// Balls that grow with a higher power of their radius than this are taken to be in 3 dimensions.
const PLANAR_GROWTH: f64 = 2.3;

/// A ball of this many vertices shows its growth well enough.
const LARGEST_BALL: usize = 4000;

/// An undirected graph with no loops.
pub struct Graph {
    /// The neighbours of each vertex, ascending, each with the weight of its edge.
    pub edges: Jagged<(u32, f32)>,
}

impl Graph {
    /// The graph of `faces`, or without them of the blocks that are not zero. An edge weighs the
    /// Frobenius norms of its two blocks in the equilibrated matrix.
    pub fn of_elements(
        matrix: &Matrix,
        scaling: &[f64],
        faces: Option<&[(u32, u32)]>,
    ) -> Result<Self> {
        let (pattern, norms) = (&matrix.pattern, block_norms(matrix, scaling));
        let norm = |from: usize, to: u32| {
            let position = pattern.blocks[from].binary_search(&to);
            position.map_or(0.0, |position| norms[from][position])
        };
        let count = pattern.rows.count();
        let couplings = |from: usize| {
            let blocks = pattern.blocks[from].iter().zip(&norms[from]);
            blocks.filter(|(_, norm)| **norm > 0.0).map(move |(&to, _)| (from as u32, to))
        };
        let pairs: Cow<[_]> =
            faces.map_or_else(|| (0..count).flat_map(couplings).collect(), Cow::from);
        let both_ways = pairs.iter().flat_map(|&(a, b)| [(a as usize, b), (b as usize, a)]);
        let neighbours = Jagged::group(count, both_ways.filter(|&(from, to)| from != to as usize));
        let weigh = |_: &mut (), from, list: &mut Vec<(u32, f32)>| {
            list.extend(neighbours[from].iter().map(|&to| (to, 0.0)));
            list.sort_unstable_by_key(|edge| edge.0);
            list.dedup();
            for (to, weight) in list {
                *weight = norm(from, *to) + norm(*to as usize, from as u32);
            }
        };
        let edges = Jagged::build(count, || (), weigh);
        // The graph of another mesh would otherwise only show as a poor hierarchy.
        let is_isolated = |&from: &usize| edges[from].is_empty() && matrix.off_diagonal.is_none();
        for from in (0..count).filter(is_isolated) {
            if let Some((_, to)) = couplings(from).find(|&(_, to)| to as usize != from) {
                refuse!(
                    "element {from} has no neighbour in the graph, but the matrix couples it to element {to}"
                );
            }
        }
        Ok(Self { edges })
    }

    pub fn count(&self) -> usize {
        self.edges.count()
    }

    /// Whether the graph is more like a mesh in 2 or in 3 dimensions.
    ///
    /// The number of vertices within `r` edges of one grows as `rᵈ` until it meets the boundary,
    /// which only ever lowers the exponent. So a high one among several starts decides.
    pub fn estimate_dimension(&self) -> usize {
        const STARTS: usize = 15;
        if self.count() == 0 {
            return 2;
        }
        let starts = (0..STARTS).map(|k| (2 * k + 1) * self.count() / (2 * STARTS));
        let mut exponents: Vec<f64> = starts.map(|start| self.growth_exponent(start)).collect();
        exponents.sort_by(f64::total_cmp);
        if exponents[STARTS * 3 / 4] > PLANAR_GROWTH { 3 } else { 2 }
    }

    fn growth_exponent(&self, start: usize) -> f64 {
        let enough = (self.count() / 4).min(LARGEST_BALL);
        let mut reached = vec![false; self.count()];
        reached[start] = true;
        let (mut ball, mut volumes, mut expanded) = (vec![start], vec![1], 0);
        while expanded < ball.len() && (ball.len() < enough || volumes.len() < 3) {
            let frontier = expanded..ball.len();
            expanded = frontier.end;
            for position in frontier {
                for &(next, _) in &self.edges[ball[position]] {
                    if !std::mem::replace(&mut reached[next as usize], true) {
                        ball.push(next as usize);
                    }
                }
            }
            volumes.push(ball.len());
        }
        // A ball of r edges reaches half an element beyond the centres of its outermost ones.
        let (outer, inner) = (volumes.len() - 1, (volumes.len() - 1) / 2);
        (volumes[outer] as f64 / volumes[inner] as f64).ln()
            / ((outer as f64 + 0.5) / (inner as f64 + 0.5)).ln()
    }
}

/// The Frobenius norm of each block of the equilibrated matrix, in the order of the pattern.
pub fn block_norms(matrix: &Matrix, scaling: &[f64]) -> Jagged<f32> {
    let measure = |_: &mut (), element, norms: &mut Vec<f32>| {
        norms.resize(matrix.pattern.blocks[element].len(), 0.0);
        matrix.for_each_entry(element, |row, column, value, position| {
            norms[position] += ((scaling[row] * value * scaling[column]) as f32).powi(2);
        });
        norms.iter_mut().for_each(|squares| *squares = squares.sqrt());
    };
    Jagged::build(matrix.pattern.rows.count(), || (), measure)
}

/// The Frobenius norm of `A_ii⁻¹ A_ij` for each block, in the order of the pattern. Where `A_ii` is
/// singular, the block's own norm is taken relative to that of its block row.
pub fn relative_norms(matrix: &Matrix) -> Jagged<f32> {
    let measure = |[scratch, inverse]: &mut [Vec<f64>; 2], element, norms: &mut Vec<f32>| {
        let (panel, mut scaled) = (matrix.panel(element, scratch), None);
        if let Some(diagonal) = matrix.pattern.find(element, element) {
            inverse.clear();
            inverse.extend(panel.get(.., diagonal).col_iter().flat_map(|column| column.iter()));
            scaled = invert(inverse, panel.nrows())
                .then(|| as_dense_mut(inverse, panel.nrows()) * panel);
        }
        let scaled = scaled.unwrap_or_else(|| panel / panel.norm_l2().max(f64::MIN_POSITIVE));
        let blocks = matrix.pattern.blocks_in(element);
        norms.extend(blocks.map(|(_, within)| scaled.get(.., within).norm_l2() as f32));
    };
    Jagged::build(matrix.pattern.rows.count(), Default::default, measure)
}
