//! The hat functions of the mesh's vertices as the first coarse level, from the matrix alone.
//!
//! What block relaxation leaves of the error is nearly continuous, so this small space serves
//! whatever the degree and the penalty. The matrix gives the constant function, the constant gives
//! the mesh, and the two give the hats.

mod across;
mod cell;
mod constants;
mod faces;
mod galerkin;
mod hats;
mod joints;
mod mesh;
#[cfg(all(test, feature = "cli"))]
mod tests;

use std::fmt;
use std::sync::Arc;

use self::cell::{CELLS, Cell};
use self::constants::Layout;
use self::mesh::Mesh;
use super::fine::Fine;
use super::recipe::Stage;
use super::sample::Sample;
use super::smoothing::Order;
use super::{Coarse, Coarsening, Relaxed};
use crate::hierarchy::Transfer;
use crate::matrix::{Blocks, Lists, Matrix, Packed, Partition, Pattern};
use crate::real::Real;
use crate::{Config, Precision, Result};

/// A perfect fit of a cell is one. Below this, none is taken.
const LEAST_FIT: f64 = 0.3;

/// By how much a cell must fit better than an earlier one.
const CLEAR_LEAD: f64 = 1.1;

/// What a sample of the matrix tells of the discretisation.
#[derive(Clone, Copy)]
pub struct Survey {
    layout: Layout,
    cell: &'static Cell,
}

impl Survey {
    /// The error says in words what was not found.
    pub fn of(sample: &Sample, config: &Config) -> std::result::Result<Self, &'static str> {
        let (count, units) = (sample.split.pattern.rows.count(), &sample.units);
        let sample = Blocks::<f64>::of(&sample.split);
        let layout =
            Layout::find(&sample, units).ok_or("no constant function was found in its basis")?;
        let constant = layout.constant(0, &sample.pattern.rows);
        let ties = faces::ties(&sample, &constant);
        let mut best: Option<(f64, &Cell)> = None;
        for cell in CELLS.iter().filter(|cell| config.dim.is_none_or(|own| own == cell.dimension)) {
            // With faces to spare, a mesh passes for a slice of one in a higher dimension.
            let whole = sample.pattern.blocks.iter().filter(|list| list.len() > cell.faces).count();
            if 16 * whole < count {
                continue;
            }
            let Mesh { closed, refused, .. } =
                Mesh::recover(cell, &sample, (&constant, &ties), false);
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
        Ok(Self { layout, cell })
    }

    /// For another rank.
    pub fn to_bytes(self) -> [u8; 4] {
        let (Layout { fields, interleaved, modal }, cell) = (self.layout, self.cell);
        let cell = CELLS.iter().take_while(|own| !std::ptr::eq(*own, cell)).count();
        [fields as u8, interleaved.into(), modal.into(), cell as u8]
    }

    pub fn from_bytes([fields, interleaved, modal, cell]: [u8; 4]) -> Self {
        let layout =
            Layout { fields: fields.into(), interleaved: interleaved > 0, modal: modal > 0 };
        Self { layout, cell: &CELLS[usize::from(cell)] }
    }

    pub fn dimension(&self) -> usize {
        self.cell.dimension
    }

    pub fn fields(&self) -> usize {
        self.layout.fields
    }
}

impl fmt::Display for Survey {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} in a {} basis", self.cell.plural, self.layout.basis())?;
        if self.fields() > 1 { write!(f, ", with {} fields", self.fields()) } else { Ok(()) }
    }
}

pub struct Vertex {
    survey: Survey,
    order: Order,
    sweeps: usize,
    part: bool,
}

impl Vertex {
    pub(super) fn new(survey: Survey, stage: &Stage, config: &Config) -> Self {
        // Bending locks unless the functions are nearly linear.
        let sweeps = if config.has_many_solves() || survey.fields() > 1 { 10 } else { 4 };
        Self {
            survey,
            order: stage.smoothing.order,
            part: config.split_pinches.unwrap_or(true),
            sweeps,
        }
    }

    /// The prolongation, and with `all` the level too.
    fn find(&self, fine: &Fine, all: bool) -> Result<(Packed, Option<Coarse>)> {
        match (fine.precision, self.survey.cell.vertices.len()) {
            (Precision::F32, ..=4) => self.find_in::<f32, 4>(fine, all),
            (Precision::F32, _) => self.find_in::<f32, 8>(fine, all),
            (Precision::F64, ..=4) => self.find_in::<f64, 4>(fine, all),
            (Precision::F64, _) => self.find_in::<f64, 8>(fine, all),
        }
    }

    fn find_in<T: Real, const WIDTH: usize>(
        &self,
        fine: &Fine,
        all: bool,
    ) -> Result<(Packed, Option<Coarse>)> {
        log::info!("level 0: splitting the matrix");
        let (Survey { layout, cell }, matrix) =
            (self.survey, &Blocks::<T>::of(&fine.split(self.order)?.0));
        let blocks = &matrix.pattern.rows;
        log::info!("recovering the mesh");
        let constants: Vec<_> =
            (0..layout.fields).map(|own| layout.constant(own, blocks)).collect();
        let mesh = Mesh::recover(
            cell,
            matrix,
            (&constants[0], &faces::ties(matrix, &constants[0])),
            self.part,
        );
        log::debug!("{} joins closed a ring, and {} were refused", mesh.closed, mesh.refused);
        log::info!("shaping the functions of {} vertices", mesh.count);
        let shape = |own: Vec<T>| hats::minimise::<T, WIDTH>(&mesh, matrix, &own, self.sweeps);
        let hats: Vec<_> = constants.into_iter().map(shape).collect();

        let vertices = Arc::new(Partition::regular(mesh.count * layout.fields, layout.fields));
        let columns: Lists<u32> =
            mesh.vertices.chunks(mesh.corners).map(|own| own.iter().copied()).collect();
        let prolongation = Packed::build(
            Pattern::new(blocks.clone(), vertices, columns),
            |element, panel: &mut [T]| {
                let rows = blocks.range(element);
                for (field, lines) in hats.iter().enumerate() {
                    let columns =
                        panel.chunks_exact_mut(rows.len()).skip(field).step_by(hats.len());
                    for (corner, column) in columns.enumerate() {
                        column
                            .iter_mut()
                            .zip(&lines[rows.clone()])
                            .for_each(|(entry, line)| *entry = line[corner % WIDTH]);
                    }
                }
            },
        );
        let form = || {
            log::info!("level 0: forming the coarse operator");
            match &hats[..] {
                [hats] => of_one_field(fine, matrix, &mesh, hats, prolongation.clone()),
                _ => level(fine, &prolongation, self.order),
            }
        };
        let level = all.then(form).transpose()?;
        Ok((prolongation, level))
    }
}

/// The level of hats that have been found before.
pub(super) fn level(fine: &Fine, hats: &Packed, order: Order) -> Result<Coarse> {
    fn unpack<T: Real, const WIDTH: usize>(
        fine: &Fine,
        own: &Packed,
        order: Order,
    ) -> Result<Coarse> {
        let (Pattern { rows, columns, blocks, .. }, values) =
            (&*own.pattern, T::share(&own.values));
        let (corners, vertices) = (blocks[0].len(), blocks.items.clone());
        let mesh = Mesh { corners, vertices, count: columns.count(), closed: 0, refused: 0 };
        let transpose = |(): &mut (), element: usize, lines: &mut [[T; WIDTH]]| {
            let panel = values[own.pattern.panel_range(element)].chunks(lines.len());
            for (corner, column) in panel.enumerate() {
                lines.iter_mut().zip(column).for_each(|(line, &entry)| line[corner] = entry);
            }
        };
        let (matrix, lines) = (Blocks::of(&fine.split(order)?.0), rows.fill(|| (), transpose));
        of_one_field(fine, &matrix, &mesh, &lines, own.clone())
    }
    if hats.border.is_some() {
        return across::level_again(fine, hats.unpacked());
    }
    match (fine.precision, hats.pattern.blocks[0].len()) {
        _ if hats.pattern.columns.max_size() > 1 => {
            let arranged = fine.arrangement.as_ref().map(|own| own.apply(&fine.operator));
            let product =
                Coarse::galerkin(arranged.as_ref().unwrap_or(&fine.operator), hats.unpacked())?;
            Ok(with_hats(product.operator, hats.clone()))
        }
        (Precision::F32, ..=4) => unpack::<f32, 4>(fine, hats, order),
        (Precision::F32, _) => unpack::<f32, 8>(fine, hats, order),
        (Precision::F64, ..=4) => unpack::<f64, 4>(fine, hats, order),
        (Precision::F64, _) => unpack::<f64, 8>(fine, hats, order),
    }
}

/// `lines` are the same functions as `hats`.
fn of_one_field<T: Real, const WIDTH: usize>(
    fine: &Fine,
    matrix: &Blocks<T>,
    mesh: &Mesh,
    lines: &[[T; WIDTH]],
    hats: Packed,
) -> Result<Coarse> {
    Ok(with_hats(Matrix::of_points(galerkin::product(mesh, fine, matrix, lines)?), hats))
}

fn with_hats(operator: Matrix, prolongation: Packed) -> Coarse {
    let transfer = Transfer { prolongation, restriction: None, factors: None };
    Coarse { operator, transfer, relaxed: Relaxed::All }
}

impl Coarsening for Vertex {
    fn coarsen(&mut self, fine: &Fine) -> Result<Option<Coarse>> {
        match &fine.operator.border {
            _ if fine.depth > 0 => Ok(None),
            None => self.find(fine, true).map(|own| own.1),
            Some(border) => across::level(fine, across::hats(self, fine, border)?).map(Some),
        }
    }
}
