//! The hat functions of the mesh's vertices as the first coarse level, from the matrix alone.
//!
//! What block relaxation leaves of the error is nearly continuous, so this small space serves
//! whatever the degree and the penalty. The matrix gives the constant function, the constant gives
//! the mesh, and the two give the hats.

mod distributed;
mod galerkin;
mod hats;
#[cfg(all(test, feature = "cli"))]
mod tests;

use std::sync::Arc;

use super::{Coarse, Coarsening, Restriction, Space};
use crate::hierarchy::Transfer;
use crate::matrix::{Matrix, Partition, Pattern, SplitView};
use crate::real::Real;
use crate::setup::analysis::Discretisation;
use crate::setup::analysis::mesh::{MAX_VERTICES, Mesh, couplings};
use crate::setup::fine::Fine;
use crate::setup::smoothing::Relaxed;
use crate::{Precision, Result};

pub struct Vertex {
    /// Needed to find the hats, but not to reuse those of an earlier setup.
    pub discretisation: Option<Discretisation>,
    /// The sweeps of block Jacobi that shape the hats.
    pub sweeps: usize,
    /// Whether stiff regions that meet at a vertex each get a hat there.
    pub splits_pinches: bool,
}

impl Coarsening for Vertex {
    fn coarsen(&mut self, fine: &Fine) -> Result<Option<Coarse>> {
        let Some(found) = self.discretisation.filter(|_| fine.depth == 0) else { return Ok(None) };
        fine.dimension(|| Ok(found.cell.dimension))?;
        let find = |fine: &Fine| match (fine.settings.precision, found.cell.vertices.len()) {
            (Precision::F32, ..=4) => self.hats::<f32, 4>(fine, found),
            (Precision::F32, _) => self.hats::<f32, 8>(fine, found),
            (Precision::F64, ..=4) => self.hats::<f64, 4>(fine, found),
            (Precision::F64, _) => self.hats::<f64, 8>(fine, found),
        };
        if fine.operator.off_diagonal.is_none() {
            return level(fine, find(fine)?).map(Some);
        }
        let hats = distributed::hats(fine, self.sweeps, found.layout.fields, find)?;
        distributed::level(fine, hats).map(Some)
    }

    fn reform(&self, fine: &Fine, Space { basis, .. }: &Space) -> Result<Coarse> {
        match (&basis.off_diagonal, &fine.arrangement) {
            (None, _) => level(fine, basis.clone()),
            (_, None) => distributed::level(fine, basis.clone()),
            (_, Some(arranged)) => distributed::level(fine, basis.with_rows(&arranged.numbers)),
        }
    }

    fn accepts(&self, coarse: &Coarse, fine: &Partition) -> bool {
        let Transfer { prolongation, factors, .. } = &coarse.transfer;
        let vertices = &prolongation.pattern.blocks;
        let corners = vertices[0].len();
        coarse.is_in_blocks(fine)
            && factors.is_none()
            && prolongation.columns.is_none()
            && matches!(coarse.relaxed, Relaxed::All)
            && corners <= MAX_VERTICES
            && vertices.iter().all(|list| list.len() == corners)
    }

    fn restriction(&self) -> Restriction {
        Restriction::Implicit
    }

    /// The product is formed in the precision of the cycle.
    fn keeps_symmetry(&self) -> bool {
        false
    }
}

impl Vertex {
    /// The prolongation. An element has at most `WIDTH` vertices.
    fn hats<T: Real, const WIDTH: usize>(
        &self,
        fine: &Fine,
        found: Discretisation,
    ) -> Result<Matrix> {
        log::info!("level 0: splitting the matrix");
        let (Discretisation { layout, cell }, matrix) =
            (found, &SplitView::<T>::of(fine.splitting()?));
        let blocks = &matrix.pattern.rows;
        log::info!("recovering the mesh");
        let constants: Vec<_> =
            (0..layout.fields).map(|field| layout.constant(field, blocks)).collect();
        let couplings = couplings(matrix, &constants[0]);
        let mesh = Mesh::recover(cell, matrix, (&constants[0], &couplings), self.splits_pinches);
        log::debug!("{} joins closed a ring, and {} were refused", mesh.closed, mesh.refused);
        log::info!("shaping the functions of {} vertices", mesh.count);
        let shape =
            |constant: Vec<T>| hats::minimise::<T, WIDTH>(&mesh, matrix, &constant, self.sweeps);
        let hats: Vec<_> = constants.into_iter().map(shape).collect();

        let vertices = Arc::new(Partition::regular(mesh.count * layout.fields, layout.fields));
        let columns = mesh.vertices.chunks(mesh.corners).map(|list| list.iter().copied()).collect();
        let transpose = |(): &mut (), element: usize, panel: &mut [T]| {
            let unknowns = blocks.range(element);
            for (number, column) in panel.chunks_exact_mut(unknowns.len()).enumerate() {
                let (corner, field) = (number / hats.len() % WIDTH, number % hats.len());
                let entries = column.iter_mut().zip(&hats[field][unknowns.clone()]);
                entries.for_each(|(entry, row)| *entry = row[corner]);
            }
        };
        Ok(Matrix::build_in(Pattern::new(blocks.clone(), vertices, columns), || (), transpose))
    }
}

/// The Galerkin level of `hats`, on one rank.
fn level(fine: &Fine, hats: Matrix) -> Result<Coarse> {
    log::info!("level 0: forming the coarse operator");
    let operator = match (fine.settings.precision, hats.pattern.blocks[0].len()) {
        _ if hats.pattern.columns.max_size() > 1 => {
            let arranged = fine.arrangement.as_ref().map(|order| order.apply(&fine.operator));
            Coarse::galerkin(arranged.as_ref().unwrap_or(&fine.operator), hats.widened())?.operator
        }
        (Precision::F32, ..=4) => galerkin::product::<f32, 4>(fine, &hats)?,
        (Precision::F32, _) => galerkin::product::<f32, 8>(fine, &hats)?,
        (Precision::F64, ..=4) => galerkin::product::<f64, 4>(fine, &hats)?,
        (Precision::F64, _) => galerkin::product::<f64, 8>(fine, &hats)?,
    };
    let transfer = Transfer { prolongation: hats, restriction: None, factors: None };
    Ok(Coarse { operator, transfer, relaxed: Relaxed::All })
}
