//! Gauss-Seidel, and how it treats the unknowns of other ranks.
//!
//! A backend's substitution leaves out the off-diagonal block. So by default other ranks always lie
//! ahead: that block takes part in the products of both triangles. Across a [`Cut`], a coupling lies
//! behind in one direction, and an interface adds it to the side that is substituted last.

use std::sync::Arc;

use super::patches::factorise;
use crate::Result;
use crate::hierarchy::{Interface, Relaxation};
use crate::matrix::{Arrangement, Cut, Fill, Matrix, OffDiagonal, Side, Splitting};
use crate::setup::fine::Fine;

pub fn relaxation(fine: &Fine, splitting: &Splitting) -> Result<Relaxation> {
    let mut parts = Splitting { diagonal: None, ..splitting.clone() };
    let Some(outer) = &fine.operator.off_diagonal else {
        return Ok(Relaxation::GaussSeidel(parts, None));
    };
    let Some((cut, arranged)) = fine.cut.as_ref().zip(fine.arrangement.as_deref()) else {
        let outer = fine.arrangement.as_ref().map_or(outer.clone(), |order| outer.arranged(order));
        (parts.lower.off_diagonal, parts.upper.off_diagonal) = (Some(outer.clone()), Some(outer));
        return Ok(Relaxation::GaussSeidel(parts, None));
    };
    let Cut { sides, ghosts } = cut;
    // The couplings from one side to the ghosts on the other, or all the rest.
    let part = |side: usize, is_behind: bool| {
        let members = &sides[side].picked;
        let keep =
            |row: usize, ghost: usize, _| (members.has(row) && ghosts[ghost] != side) == is_behind;
        OffDiagonal::new(outer.matrix.filtered(keep), outer.halo.clone()).arranged(arranged)
    };
    (parts.lower.off_diagonal, parts.upper.off_diagonal) =
        (Some(part(0, false)), Some(part(1, false)));
    let [forward, backward] =
        [1, 0].map(|side| interface(fine, arranged, &sides[side], part(side, true)));
    Ok(Relaxation::GaussSeidel(parts, Some(Box::new([forward?, backward?]))))
}

fn interface(
    fine: &Fine,
    arranged: &Arrangement,
    Side { picked, colouring }: &Side,
    behind: Arc<OffDiagonal>,
) -> Result<Interface> {
    let members = Vec::from_iter(picked.order.iter().map(|&old| arranged.numbers[old as usize]));
    let (matrix, blocks) = (picked.apply(&fine.operator), &arranged.pattern.rows);
    let patches =
        factorise(&matrix, colouring.clone(), |_| Fill::Complete, None, fine.settings.precision)?;
    let behind = OffDiagonal::new(behind.matrix.with_rows(&members), behind.halo.clone());
    let nothing = Matrix::selection(&picked.pattern.rows, blocks, |_| None).in_panels();
    Ok(Interface {
        gather: None,
        scatter: Matrix::picking(blocks, &members).transposed()?.in_entries(),
        rows: nothing.with_off_diagonal(Some(behind)),
        patches: patches.map_err(|element| fine.singular_patch(element))?,
        matrix,
    })
}
