//! Which basis and which shape of element a matrix comes from.

use std::fmt;

use super::Sample;
use super::basis::Basis;
use super::constants::Layout;
use super::mesh::{CELLS, Cell, Mesh, couplings, sides};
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
    /// Whether the blocks are the faces of the cells, as in the trace system of hybridised DG.
    pub is_trace: bool,
}

impl Discretisation {
    /// Tries the shapes of this `dimension` and this number of `fields`, or all. The error says in words what was not found.
    pub fn of(
        sample: &Sample,
        dimension: Option<usize>,
        fields: Option<usize>,
    ) -> Result<Self, &'static str> {
        let (count, scaling) = (sample.split.pattern.rows.count(), &sample.scaling);
        let (matrix, sample) = (&sample.matrix, SplitView::<f64>::of(&sample.split));
        let layout = Layout::find(&sample, scaling, fields)
            .ok_or("no constant function was found in its basis")?;
        if let Some((cell, basis)) = Basis::find(matrix, layout, dimension) {
            log::debug!("the basis is {basis:?} of the known ones");
            return Ok(Self { layout, cell, basis: Some(basis), is_trace: false });
        }
        let constant = layout.constant(0, &sample.pattern.rows);
        let couplings = couplings(&sample, &constant);
        let (blocks, mut best) = (&*sample.pattern.blocks, None::<(f64, Self)>);
        let cells = CELLS.iter().filter(|cell| dimension.is_none_or(|d| d == cell.dimension));
        let kinds = [true, false]
            .into_iter()
            .flat_map(|is_trace| cells.clone().map(move |cell| (cell, is_trace)));
        for (cell, is_trace) in kinds {
            let found = Self { layout, cell, basis: None, is_trace };
            let whole = blocks.iter().filter(|list| list.len() > found.neighbours()).count();
            if INTERIOR_ONE_IN * whole < count
                || is_trace && !(0..count).all(|face| sides(blocks, face, cell).is_some())
            {
                continue;
            }
            let Mesh { closed, refused, .. } = match is_trace {
                true => Mesh::of_traces(cell, &sample, &constant),
                false => Mesh::recover(cell, &sample, (&constant, &couplings), false),
            };
            let rings = closed as f64 / (cell.rings * found.cells_per_block() * count as f64);
            let agreement = closed as f64 / (closed + refused).max(1) as f64;
            log::debug!("as {found}: {rings:.2} of the rings close, {agreement:.2} agree");
            // Up to half of the rings are cut by the surface of the sample.
            let fit = (2.0 * rings).min(1.0) * agreement;
            if fit > best.map_or(LEAST_FIT, |best| CLEAR_LEAD * best.0) {
                best = Some((fit, found));
            }
            if CLEAR_LEAD * fit > 1.0 {
                break;
            }
        }
        best.map(|best| best.1).ok_or("its elements do not form a mesh of simplices or boxes")
    }

    /// The blocks that share a face or, in a trace system, an element with an inner block.
    pub fn neighbours(&self) -> usize {
        if self.is_trace { 2 * (self.cell.faces - 1) } else { self.cell.faces }
    }

    /// The vertices of a block.
    pub fn corners(&self) -> usize {
        if self.is_trace { self.cell.face_corners() } else { self.cell.vertices.len() }
    }

    pub fn cells_per_block(&self) -> f64 {
        if self.is_trace { 2.0 / self.cell.faces as f64 } else { 1.0 }
    }

    /// Encodes it, to be sent to another rank.
    pub fn to_bytes(self) -> [u8; 6] {
        let (Layout { fields, interleaved, modal }, cell) = (self.layout, self.cell);
        let cell = CELLS.iter().take_while(|&other| !std::ptr::eq(other, cell)).count();
        [
            fields as u8,
            interleaved.into(),
            modal.into(),
            cell as u8,
            self.basis.map_or(0, |basis| basis.0 + 1),
            self.is_trace.into(),
        ]
    }

    pub fn from_bytes([fields, interleaved, modal, cell, basis, is_trace]: [u8; 6]) -> Self {
        let layout =
            Layout { fields: fields.into(), interleaved: interleaved > 0, modal: modal > 0 };
        Self {
            layout,
            cell: &CELLS[usize::from(cell)],
            basis: basis.checked_sub(1).map(Basis),
            is_trace: is_trace > 0,
        }
    }
}

impl fmt::Display for Discretisation {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let basis = if self.layout.modal { "modal" } else { "nodal" };
        let faces = if self.is_trace { "the faces of " } else { "" };
        write!(f, "{faces}{} in a {basis} basis", self.cell.plural)?;
        match self.layout.fields {
            0 | 1 => Ok(()),
            fields => write!(f, ", with {fields} fields"),
        }
    }
}
