//! The assembly of systems. An element has the unknowns of its fields one after the other.

use std::sync::{Arc, Mutex};

use faer::{Mat, MatMut};

use super::{Space, drop_round_off};
use crate::matrix::{Matrix, Partition, Pattern, as_dense_mut};

/// The equations of one cell.
pub struct SystemRow<'a> {
    pub cell: usize,
    spaces: &'a [&'a Space],
    pattern: &'a Pattern,
    panel: MatMut<'a, f64>,
    rhs: Vec<f64>,
}

impl SystemRow<'_> {
    fn first(&self, cell: usize, field: usize) -> usize {
        self.spaces[..field].iter().map(|space| space.partition.size(cell)).sum()
    }

    /// Adds to the equations of the field `test`, in the columns of the field `trial` of a cell.
    pub fn add(&mut self, test: usize, (cell, trial): (usize, usize), block: Mat<f64>) {
        let columns = self.pattern.find(self.cell, cell).expect("the cells are neighbours");
        let (top, left) = (self.first(self.cell, test), columns.start + self.first(cell, trial));
        let mut target = self.panel.as_mut().submatrix_mut(top, left, block.nrows(), block.ncols());
        target += block;
    }

    /// Adds to the right-hand side of the field `test`.
    pub fn load(&mut self, test: usize, values: &[f64]) {
        let first = self.first(self.cell, test);
        self.rhs[first..].iter_mut().zip(values).for_each(|(sum, value)| *sum += value);
    }
}

/// The matrix and the right-hand side for fields in these `spaces`, coupled across faces.
pub fn assemble(spaces: &[&Space], fill: impl Fn(&mut SystemRow) + Sync) -> (Matrix, Vec<f64>) {
    let mesh = &spaces[0].mesh;
    let size = |cell| spaces.iter().map(|space| space.partition.size(cell)).sum();
    let blocks = Arc::new(Partition::from_sizes((0..mesh.cells.len()).map(size)));
    let coupled = |cell: usize| mesh.neighbours(cell).chain([cell as u32]);
    let pattern = Arc::new(Pattern::from_unsorted(&blocks, &blocks, coupled));
    let rhs = Mutex::new(vec![0.0; blocks.unknowns()]);
    let matrix = Matrix::build(
        pattern.clone(),
        || (),
        |(), cell, entries| {
            let (size, pattern) = (blocks.size(cell), &*pattern);
            let mut row = SystemRow {
                cell,
                spaces,
                pattern,
                panel: as_dense_mut(entries, size),
                rhs: vec![0.0; size],
            };
            fill(&mut row);
            rhs.lock().expect("no holder panics")[blocks.range(cell)].copy_from_slice(&row.rhs);
            for (_, columns) in pattern.blocks_in(cell) {
                drop_round_off(&mut entries[columns.start * size..columns.end * size]);
            }
        },
    );
    (matrix, rhs.into_inner().expect("no holder panics"))
}
