//! The candidates of αSA on the host.

use super::Cpu;
use crate::Result;
use crate::backend::{Backend, Candidates, Device};
use crate::matrix::{JacobiStep, Matrix, MultiVector};

struct CpuCandidates<'a> {
    /// `A` and `D⁻¹`.
    matrices: [&'a Matrix; 2],
    scaling: &'a [f64],
    sent: &'a [u32],
    x: MultiVector,
    next: MultiVector,
}

impl Device for Cpu {
    fn bytes(&self, matrix: &Matrix) -> u64 {
        Self::matrix_bytes::<f64>(matrix) as u64
    }

    fn candidates<'a>(
        &'a self,
        matrices: [&'a Matrix; 2],
        scaling: &'a [f64],
        sent: &'a [u32],
        x: MultiVector,
    ) -> Result<Box<dyn Candidates + 'a>> {
        let rows = matrices[0].pattern.columns.unknowns();
        let next = MultiVector::zeros(rows, x.columns());
        Ok(Box::new(CpuCandidates { matrices, scaling, sent, next, x: x.resized(rows) }))
    }
}

impl Candidates for CpuCandidates<'_> {
    fn outgoing(&mut self) -> Result<Vec<f64>> {
        let (values, stride) = (self.x.values(), self.x.stride());
        Ok(self
            .sent
            .iter()
            .flat_map(|&row| &values[row as usize * stride..][..stride])
            .copied()
            .collect())
    }

    fn set_ghosts(&mut self, rows: &[f64]) -> Result<()> {
        let first = self.scaling.len() * self.x.stride();
        self.x.values_mut()[first..].copy_from_slice(rows);
        Ok(())
    }

    fn try_step(&mut self, keep: f64, step: f64) -> Result<f64> {
        let [matrix, inverse] = self.matrices;
        let step = JacobiStep { matrix, inverse, keep, step };
        Ok(self.next.set_jacobi_step(&step, &self.x, self.scaling))
    }

    fn accept(&mut self) {
        std::mem::swap(&mut self.x, &mut self.next);
    }

    fn finish(self: Box<Self>) -> Result<MultiVector> {
        Ok(self.x.resized(self.scaling.len()))
    }
}
