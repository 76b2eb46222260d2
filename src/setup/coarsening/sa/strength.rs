//! Strong connections: `|a_ij| ≥ θ √(a_ii a_jj)`, in the matrix or in a distance Laplacian.

use crate::error::refuse;
use crate::matrix::{CsrMatrix, Jagged, Matrix};
use crate::parallel::{self, Tasks, coarse_grain};
use crate::setup::fine::Fine;
use crate::{Config, Result};

pub struct Strength {
    pub threshold: f64,
    /// The position of each vertex, if the user gave any.
    points: Option<Vec<[f64; 3]>>,
}

impl Strength {
    /// The vertices are the blocks of `fine`, or else its unknowns.
    pub fn new(axes: &[Vec<f64>], fine: &Fine, of_blocks: bool, config: &Config) -> Result<Self> {
        let Some(length) = axes.first().map(Vec::len) else {
            return Ok(Self { threshold: config.strength.unwrap_or(0.02), points: None });
        };
        let blocks = &fine.operator.pattern.rows;
        let (rows, count) = (blocks.unknowns(), blocks.count());
        let misfits = |axis: &&Vec<f64>| axis.len() != length || ![rows, count].contains(&length);
        if let Some(axis) = axes.iter().find(misfits) {
            refuse!(
                "an axis of the coordinates has {} entries, but level {}, which uses them, has {rows} rows in {count} blocks",
                axis.len(),
                fine.depth
            );
        }
        let given = |i: usize| [0, 1, 2].map(|axis| axes.get(axis).map_or(0.0, |axis| axis[i]));
        let of_unknown =
            |row| given(if length == rows { row } else { blocks.block_of(row as u32) });
        let points = Some((0..rows).map(of_unknown).collect());
        let mut strength = Self { threshold: config.strength.unwrap_or(0.025), points };
        if of_blocks {
            let rows_of = |block| blocks.range(block).map(|row| row as u32);
            strength.coarsen(&(0..count).map(rows_of).collect());
        }
        Ok(strength)
    }

    /// Moves on to the aggregates, each at the centre of its members.
    pub fn coarsen(&mut self, members: &Jagged<u32>) {
        let Some(points) = &mut self.points else { return };
        let centre = |members: &[u32]| {
            let sum = |axis: usize| members.iter().map(|&i| points[i as usize][axis]).sum::<f64>();
            [0, 1, 2].map(|axis| sum(axis) / members.len() as f64)
        };
        *points = members.iter().map(centre).collect();
    }

    /// Marks the strong entries off the diagonal. `matrix` has the whole rows of `level`.
    pub fn mark(&self, matrix: &CsrMatrix, level: &Matrix) -> Result<Vec<bool>> {
        let size = |row: usize, (column, value): (u32, f64)| match &self.points {
            _ if column as usize == row || value == 0.0 => 0.0,
            None => value.abs(),
            Some(points) => {
                let (a, b) = (points[row], points[column as usize]);
                (0..3).map(|axis| (a[axis] - b[axis]).powi(2)).sum::<f64>().sqrt().recip()
            }
        };
        // Vertices at one place couple infinitely, and stay out of the Laplacian's diagonal.
        let root_of_diagonal = |row: usize| match self.points {
            None => matrix.get(row, row).abs().sqrt(),
            Some(_) => {
                let sizes = matrix.entries(row).map(|entry| size(row, entry));
                sizes.filter(|size| size.is_finite()).sum::<f64>().sqrt()
            }
        };
        let roots = level.with_ghosts(parallel::tabulate(matrix.rows(), root_of_diagonal))?;
        let (starts, mut strong) = (&matrix.columns.starts, vec![false; matrix.nonzeros()]);
        let tasks =
            Tasks { work: starts, grain: coarse_grain(strong.len()), start: |row| starts[row] };
        tasks.run(&mut strong, |rows, marks| {
            let entries = rows.flat_map(|row| matrix.entries(row).map(move |entry| (row, entry)));
            for (mark, (row, entry)) in marks.iter_mut().zip(entries) {
                let size = size(row, entry);
                *mark = size > 0.0 && size >= self.threshold * roots[row] * roots[entry.0 as usize];
            }
        });
        Ok(strong)
    }
}
