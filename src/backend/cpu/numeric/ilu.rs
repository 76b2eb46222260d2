//! The incomplete block LU factorisation with no fill, ILU(0), on all threads.

use std::ops::Range;

use super::elimination::{self, Elimination};
use crate::matrix::{Arrangement, Matrix, PADDING, SingularBlock};
use crate::parallel::{self, zeros};
use crate::real::Real;

/// `L`, `D⁻¹` and `U` of the `arranged` matrix. A stage lists where its runs start, and where it ends.
pub fn factors<T: Real>(
    matrix: &Matrix,
    arranged: &Arrangement,
    stages: &[&[usize]],
) -> Result<[Matrix; 3], SingularBlock> {
    let (pattern, parts) = (&*arranged.pattern, arranged.pattern.triangles(|row| row as u32));
    let mut outputs = parts.each_ref().map(|part| zeros::<T>(part.entries() + PADDING));
    let start = |side: usize, row: usize| parts[side].panel_starts[row];
    for stage in stages {
        let mut done: [&[T]; 3] = Default::default();
        let mut rests: [&mut [T]; 3] = Default::default();
        for (side, output) in outputs.iter_mut().enumerate() {
            let (before, rest) = output.split_at_mut(start(side, stage[0]));
            (done[side], rests[side]) = (before, rest);
        }
        let task = |ends: &[usize]| {
            (ends[0]..ends[1], elimination::take(&mut rests, &parts, ends[0]..ends[1]), Ok(()))
        };
        let mut tasks = Vec::from_iter(stage.windows(2).map(task));
        parallel::for_each(&mut tasks, &|_, (rows, own, outcome)| {
            let (mut elimination, mut scratch, mut panel) = <(Elimination, _, Vec<f64>)>::default();
            let within = |side: usize, row: usize| start(side, row) - start(side, rows.start);
            *outcome = rows.clone().try_for_each(|row| {
                panel.clear();
                panel.resize(pattern.panel_range(row).len(), 0.0);
                arranged.write_panel(matrix, row, &mut scratch, &mut panel);
                let finished = |inner: usize, entries: Range<usize>, copy: &mut Vec<f64>| {
                    let [lower, pivot] = [0, 1].map(|side| parts[side].panel_range(inner).len());
                    let (side, first) = if entries.start == lower {
                        (1, 0)
                    } else {
                        (2, entries.start - lower - pivot)
                    };
                    let source = match inner < rows.start {
                        true => &done[side][start(side, inner)..],
                        false => &own[side][within(side, inner)..],
                    };
                    copy.clear();
                    copy.extend(
                        source[first..][..entries.len()].iter().map(|entry| entry.to_f64()),
                    );
                };
                elimination.row((pattern, row), &mut panel, &finished)?;
                let [lower, pivot, upper] = own;
                let mut rests = [(0, lower), (1, pivot), (2, upper)]
                    .map(|(side, of)| &mut of[within(side, row)..]);
                elimination::store(&panel, elimination::take(&mut rests, &parts, row..row + 1));
                Ok(())
            });
        });
        tasks.into_iter().try_for_each(|task| task.2)?;
    }
    let mut parts = parts.into_iter();
    Ok(outputs.map(|values| {
        Matrix::from_padded_or_points(parts.next().expect("there are three"), values)
    }))
}
