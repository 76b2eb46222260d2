//! How much more strongly elements are coupled in one direction than in the others.

use crate::matrix::Matrix;

/// One element in this many is measured. It is a prime, so that it falls in step with few meshes.
const STRIDE: usize = 29;

/// The most stretched of those are passed over, one in this many, since a few odd elements cost only
/// a few iterations.
const OUTLIERS: usize = 400;

/// An element that is as stretched as any sizeable part of the mesh.
#[derive(Clone, Copy)]
pub struct Stretching {
    pub element: usize,
    /// Its strongest coupling over its [crosswise] one: about the square of its aspect ratio.
    pub ratio: f64,
}

impl Stretching {
    pub fn of(matrix: &Matrix) -> Self {
        let blocks = &matrix.pattern.blocks;
        let mut probes = crate::parallel::map(blocks.count().div_ceil(STRIDE), |probe| {
            let (element, mut norms) = (probe * STRIDE, vec![0.0; blocks[probe * STRIDE].len()]);
            matrix
                .for_each_entry(element, |_, _, value, position| norms[position] += value * value);
            let others =
                norms.iter().zip(&blocks[element]).filter(|block| *block.1 as usize != element);
            let mut norms = Vec::from_iter(others.map(|(squares, _)| squares.sqrt()));
            let weak = crosswise(&mut norms);
            Self { element, ratio: norms.first().map_or(1.0, |strong| strong / weak) }
        });
        probes.sort_by(|a, b| b.ratio.total_cmp(&a.ratio));
        probes.get(probes.len() / OUTLIERS).copied().unwrap_or(Self { element: 0, ratio: 1.0 })
    }
}

/// The strongest coupling of an element that a line through it must leave out: the third, or the
/// last if it has fewer. It sorts the `norms` of the element's off-diagonal blocks, largest first.
pub fn crosswise(norms: &mut Vec<f64>) -> f64 {
    norms.retain(|norm| norm.is_normal());
    norms.sort_by(|a, b| b.total_cmp(a));
    norms.get(2).or(norms.last()).copied().unwrap_or(f64::INFINITY)
}
