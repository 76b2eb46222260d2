//! The hat functions of the mesh's vertices as the first coarse level, from the matrix alone.
//!
//! What block relaxation leaves of the error is nearly continuous, so this small space serves
//! whatever the degree and the penalty. The matrix gives the constant function, the constant gives
//! the mesh, and the two give the hats. In a basis that is known they are [exact], and the functions
//! of degree 2 can be had as well. In any other they are [approximate](hats).

mod distributed;
mod exact;
mod hats;
#[cfg(all(test, feature = "cli"))]
mod tests;

use std::sync::Arc;

use super::{Coarse, Coarsening, Restriction, Space};
use crate::hierarchy::Transfer;
use crate::matrix::{Matrix, Partition, Pattern, SplitView};
use crate::real::Real;
use crate::setup::analysis::Discretisation;
use crate::setup::analysis::mesh::{Mesh, couplings};
use crate::setup::fine::Fine;
use crate::setup::smoothing::Relaxed;
use crate::{Precision, Result};

/// The most functions on an element: those of degree 2 on a hexahedron.
const MAX_FUNCTIONS: usize = 27;

pub struct Vertex {
    /// Needed to find the hats, but not to reuse those of an earlier setup.
    pub discretisation: Option<Discretisation>,
    /// The degree of the functions, if they can be exact.
    pub degree: usize,
    /// The sweeps of block Jacobi that shape approximate hats.
    pub sweeps: usize,
    /// Whether stiff regions that meet at a vertex each get a hat there.
    pub splits_pinches: bool,
}

impl Coarsening for Vertex {
    fn coarsen(&mut self, fine: &Fine) -> Result<Option<Coarse>> {
        let Some(found) = self.discretisation.filter(|_| fine.depth == 0) else { return Ok(None) };
        fine.dimension(|| Ok(found.cell.dimension))?;
        let approximate = |fine: &Fine| {
            let on_host = fine.operator.remote().map(|_| fine.on_host()).transpose()?;
            let fine = on_host.as_ref().unwrap_or(fine);
            match (fine.settings.precision, found.corners()) {
                (Precision::F32, ..=4) => self.hats::<f32, 4>(fine, found),
                (Precision::F32, _) => self.hats::<f32, 8>(fine, found),
                (Precision::F64, ..=4) => self.hats::<f64, 4>(fine, found),
                (Precision::F64, _) => self.hats::<f64, 8>(fine, found),
            }
        };
        let (exact, is_alone) = (
            exact::prolongation(fine, found, self.degree, self.splits_pinches)?,
            fine.operator.off_diagonal.is_none(),
        );
        let on_face = exact.as_ref().map(|hats| exact::on_face(found.cell, hats));
        let hats = match exact {
            Some(hats) => hats,
            None if is_alone => approximate(fine)?,
            None => {
                // The owner of a singular block must report it, so that the error has the right number.
                fine.splitting()?;
                distributed::hats(fine, self.sweeps, found.layout.fields, &approximate)?
            }
        };
        if is_alone { level(fine, hats, on_face) } else { distributed::level(fine, hats, on_face) }
            .map(Some)
    }

    fn reform(&self, fine: &Fine, Space { basis, .. }: &Space) -> Result<Coarse> {
        match (&basis.off_diagonal, &fine.arrangement) {
            (None, _) => level(fine, basis.clone(), None),
            (_, None) => distributed::level(fine, basis.clone(), None),
            (_, Some(arranged)) => {
                distributed::level(fine, basis.with_rows(&arranged.numbers), None)
            }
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
            && (1..=MAX_FUNCTIONS).contains(&corners)
            && prolongation.pattern.columns.uniform_size().is_some()
            && vertices.iter().all(|list| list.len() == corners)
    }

    fn restriction(&self) -> Restriction {
        Restriction::Implicit
    }
}

impl Vertex {
    /// The approximate hats. An element has at most `WIDTH` vertices.
    fn hats<T: Real, const WIDTH: usize>(
        &self,
        fine: &Fine,
        found: Discretisation,
    ) -> Result<Matrix> {
        log::info!("level 0: splitting the matrix");
        let (Discretisation { layout, cell, .. }, matrix) =
            (found, &SplitView::<T>::of(fine.splitting()?));
        let blocks = &matrix.pattern.rows;
        log::info!("recovering the mesh");
        let constants: Vec<_> =
            (0..layout.fields).map(|field| layout.constant(field, blocks)).collect();
        let constant = &constants[0][..];
        let mesh = match found.is_trace {
            true => Mesh::of_traces(cell, matrix, constant),
            false => Mesh::recover(
                cell,
                matrix,
                (constant, &couplings(matrix, constant)),
                self.splits_pinches,
            ),
        };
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
fn level(fine: &Fine, hats: Matrix, on_face: Option<usize>) -> Result<Coarse> {
    log::info!("level 0: forming the coarse operator");
    let (transfer, operator) = fine.numeric().galerkin_of_functions(
        &fine.operator,
        fine.arrangement.as_deref(),
        hats,
        on_face,
    )?;
    Ok(Coarse { operator, transfer, relaxed: Relaxed::All })
}
