//! The candidates of αSA on the host.

use crate::Result;
use crate::backend::Candidates;
use crate::matrix::{JacobiStep, Matrix, MultiVector};

pub struct CpuCandidates<'a> {
    /// `A` and `D⁻¹`.
    matrices: [&'a Matrix; 2],
    units: &'a [f64],
    x: MultiVector,
    next: MultiVector,
}

impl<'a> CpuCandidates<'a> {
    pub fn new(matrices: [&'a Matrix; 2], units: &'a [f64], x: MultiVector) -> Self {
        Self { matrices, units, next: MultiVector::zeros(units.len(), x.columns()), x }
    }
}

impl Candidates for CpuCandidates<'_> {
    fn try_step(&mut self, keep: f64, step: f64) -> Result<f64> {
        let [matrix, inverse] = self.matrices;
        let step = JacobiStep { matrix, inverse, keep, step };
        Ok(self.next.set_jacobi_step(&step, &self.x, self.units))
    }

    fn accept(&mut self) {
        std::mem::swap(&mut self.x, &mut self.next);
    }

    fn finish(self) -> Result<MultiVector> {
        Ok(self.x)
    }
}
