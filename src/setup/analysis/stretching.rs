//! How much more strongly elements are coupled in one direction than in the others.

use crate::Result;
use crate::backend::numeric;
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
    pub fn of(matrix: &Matrix) -> Result<Self> {
        let all = numeric(matrix).condensed(matrix, STRIDE)?;
        let mut probes = crate::parallel::map(all.rows(), |probe| {
            let element = probe * STRIDE;
            let others = all.entries(probe).filter(|block| block.0 as usize != element);
            let mut norms = Vec::from_iter(others.map(|(_, norm)| norm.abs()));
            let weak = crosswise(&mut norms);
            Self { element, ratio: norms.first().map_or(1.0, |strong| strong / weak) }
        });
        probes.sort_by(|a, b| b.ratio.total_cmp(&a.ratio));
        Ok(probes.get(probes.len() / OUTLIERS).copied().unwrap_or(Self { element: 0, ratio: 1.0 }))
    }
}

/// The strongest coupling of an element that a line through it must leave out: the third, or the
/// last if it has fewer. It sorts the `norms` of the element's off-diagonal blocks, largest first.
pub fn crosswise(norms: &mut Vec<f64>) -> f64 {
    norms.retain(|norm| norm.is_normal());
    norms.sort_by(|a, b| b.total_cmp(a));
    norms.get(2).or(norms.last()).copied().unwrap_or(f64::INFINITY)
}
