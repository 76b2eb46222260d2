//! Block Gaussian elimination that keeps to a pattern: `A ≈ (I + L)(D + U)`. It is exact if the
//! pattern has room for the fill.

use std::ops::Range;
use std::sync::Arc;

use faer::linalg::matmul::matmul;
use faer::{Accum, MatRef, Par};

use crate::matrix::{Pattern, SingularBlock, as_dense_mut, invert};
use crate::real::Real;

/// Below this height, plain loops are done before a general product has chosen its kernel.
const SMALL: usize = 6;

/// Copies a range of the panel of an earlier block row, which lies within `D⁻¹` or within `U`.
pub type Finished<'a> = &'a dyn Fn(usize, Range<usize>, &mut Vec<f64>);

/// The workspace of one thread.
#[derive(Default)]
pub struct Elimination {
    earlier: Vec<f64>,
    factor: Vec<f64>,
    product: Vec<f64>,
}

impl Elimination {
    /// Turns the `panel` of a block row into its parts of `L`, `D⁻¹` and `U`.
    pub fn row(
        &mut self,
        (pattern, row): (&Pattern, usize),
        panel: &mut [f64],
        finished: Finished,
    ) -> Result<(), SingularBlock> {
        let Self { earlier, factor, product } = self;
        let from = |row: usize, first: usize| {
            let height = pattern.rows.size(row);
            let blocks = pattern.blocks_in(row).skip_while(move |block| block.0 < first);
            blocks.map(move |(column, within)| (column, within.start * height..within.end * height))
        };
        let (height, mut blocks) = (pattern.rows.size(row), from(row, 0));
        while let Some((inner, entries)) = blocks.next() {
            if inner >= row {
                let is_regular = inner == row && invert(&mut panel[entries], height);
                return if is_regular { Ok(()) } else { break };
            }
            let (mut sources, mut targets) = (from(inner, inner), blocks.clone().peekable());
            finished(inner, sources.next().expect("it has a pivot").1, earlier);
            multiply(&panel[entries.clone()], earlier, height, factor);
            panel[entries].copy_from_slice(factor);
            for (column, source) in sources {
                while targets.next_if(|target| target.0 < column).is_some() {}
                if let Some((_, target)) = targets.next_if(|target| target.0 == column) {
                    finished(inner, source, earlier);
                    multiply(factor, earlier, height, product);
                    panel[target].iter_mut().zip(&*product).for_each(|(sum, part)| *sum -= part);
                }
            }
        }
        Err(SingularBlock(row))
    }
}

/// Rounds the three parts of a block row, which stand side by side in its `panel`, into `targets`.
pub fn store<T: Real>(mut panel: &[f64], targets: [&mut [T]; 3]) {
    for target in targets {
        let source = panel.split_off(..target.len()).expect("the parts make up the panel");
        target.iter_mut().zip(source).for_each(|(to, &from)| *to = T::from_f64(from));
    }
}

/// Takes the room of these block `rows` off the front of what is left of each part.
pub fn take<'a, T>(
    rests: &mut [&'a mut [T]; 3],
    parts: &[Arc<Pattern>; 3],
    rows: Range<usize>,
) -> [&'a mut [T]; 3] {
    std::array::from_fn(|side| {
        let starts = &parts[side].panel_starts;
        rests[side].split_off_mut(..starts[rows.end] - starts[rows.start]).expect("it was counted")
    })
}

/// Column-major `left · right`, where `left` has this height.
fn multiply(left: &[f64], right: &[f64], height: usize, product: &mut Vec<f64>) {
    let depth = left.len() / height;
    product.clear();
    product.resize(height * (right.len() / depth), 0.0);
    if height >= SMALL {
        let left = MatRef::from_column_major_slice(left, height, depth);
        let right = MatRef::from_column_major_slice(right, depth, right.len() / depth);
        return matmul(as_dense_mut(product, height), Accum::Replace, left, right, 1.0, Par::Seq);
    }
    for (sums, weights) in product.chunks_exact_mut(height).zip(right.chunks_exact(depth)) {
        for (column, weight) in left.chunks_exact(height).zip(weights) {
            sums.iter_mut().zip(column).for_each(|(sum, entry)| *sum += weight * entry);
        }
    }
}
