//! Which basis and which shape of element a matrix comes from.

use std::fmt;

use super::Sample;
use super::basis::Basis;
use super::constants::Layout;
use super::mesh::{CELLS, Cell, Mesh, couplings};
use crate::matrix::SplitView;

/// A cell that fits the mesh worse than this is rejected. A perfect fit is one.
const LEAST_FIT: f64 = 0.3;

/// By how much a cell must fit better than an earlier one.
const CLEAR_LEAD: f64 = 1.1;

/// With faces to spare, a mesh passes for a slice of one in a higher dimension. So at least one
/// element in this many must have a neighbour behind every face of the cell.
const INTERIOR_ONE_IN: usize = 16;

/// What a sample of the matrix tells of the discretisation.
#[derive(Clone, Copy)]
pub struct Discretisation {
    pub layout: Layout,
    pub cell: &'static Cell,
    /// `None` if it is none of those that are known.
    pub basis: Option<Basis>,
}

impl Discretisation {
    /// Tries the shapes of this `dimension`, or all. The error says in words what was not found.
    pub fn of(sample: &Sample, dimension: Option<usize>) -> Result<Self, &'static str> {
        let (count, scaling) = (sample.split.pattern.rows.count(), &sample.scaling);
        let (matrix, sample) = (&sample.matrix, SplitView::<f64>::of(&sample.split));
        let layout =
            Layout::find(&sample, scaling).ok_or("no constant function was found in its basis")?;
        if let Some((cell, basis)) = Basis::find(matrix, layout, dimension) {
            log::debug!("the basis is {basis:?} of the known ones");
            return Ok(Self { layout, cell, basis: Some(basis) });
        }
        let constant = layout.constant(0, &sample.pattern.rows);
        let couplings = couplings(&sample, &constant);
        let mut best: Option<(f64, &Cell)> = None;
        for cell in CELLS.iter().filter(|cell| dimension.is_none_or(|d| d == cell.dimension)) {
            let whole = sample.pattern.blocks.iter().filter(|list| list.len() > cell.faces).count();
            if INTERIOR_ONE_IN * whole < count {
                continue;
            }
            let Mesh { closed, refused, .. } =
                Mesh::recover(cell, &sample, (&constant, &couplings), false);
            let rings = closed as f64 / (cell.rings * count as f64);
            let agreement = closed as f64 / (closed + refused).max(1) as f64;
            log::debug!("as {}: {rings:.2} of the rings close, {agreement:.2} agree", cell.plural);
            // Up to half of the rings are cut by the surface of the sample.
            let fit = (2.0 * rings).min(1.0) * agreement;
            if fit > best.map_or(LEAST_FIT, |best| CLEAR_LEAD * best.0) {
                best = Some((fit, cell));
            }
            if CLEAR_LEAD * fit > 1.0 {
                break;
            }
        }
        let (_, cell) = best.ok_or("its elements do not form a mesh of simplices or boxes")?;
        Ok(Self { layout, cell, basis: None })
    }

    /// Encodes it, to be sent to another rank.
    pub fn to_bytes(self) -> [u8; 5] {
        let (Layout { fields, interleaved, modal }, cell) = (self.layout, self.cell);
        let cell = CELLS.iter().take_while(|&other| !std::ptr::eq(other, cell)).count();
        [
            fields as u8,
            interleaved.into(),
            modal.into(),
            cell as u8,
            self.basis.map_or(0, |basis| basis.0 + 1),
        ]
    }

    pub fn from_bytes([fields, interleaved, modal, cell, basis]: [u8; 5]) -> Self {
        let layout =
            Layout { fields: fields.into(), interleaved: interleaved > 0, modal: modal > 0 };
        Self { layout, cell: &CELLS[usize::from(cell)], basis: basis.checked_sub(1).map(Basis) }
    }
}

impl fmt::Display for Discretisation {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let basis = if self.layout.modal { "modal" } else { "nodal" };
        write!(f, "{} in a {basis} basis", self.cell.plural)?;
        match self.layout.fields {
            0 | 1 => Ok(()),
            fields => write!(f, ", with {fields} fields"),
        }
    }
}
