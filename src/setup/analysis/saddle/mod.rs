//! Reduces a saddle point `[A Bᵀ; B -C]` to a matrix that multigrid suits.
//!
//! If `A` is close to its diagonal blocks, as the mass matrix of a first-order form is, its unknowns
//! are *condensed*, and the cycle works on the Schur complement `-C - B A⁻¹ Bᵀ`. Otherwise, as in
//! Stokes flow, the cycle works on `A`. The Schur complement is then close to a mass matrix, so its
//! diagonal blocks serve for the *constraints*, in a block-triangular preconditioner.

mod classes;

use std::sync::Arc;

pub use self::classes::row_signs;
use super::Sample;
use crate::Result;
use crate::hierarchy::Reduction;
use crate::matrix::{CsrMatrix, Jagged, Matrix, Partition, Pattern, Row, invert};

/// `A` is condensed if block Jacobi converges on it at this rate.
const CONDENSED: f64 = 0.7;

/// The diagonal blocks of `A` take the elements of a constraint to move apart, and so understate the
/// Schur complement by about their number. Its inverse is divided by that, and damped by this.
const DAMPING: f64 = 0.6;

/// A constraint on more than this many elements is *global*, as that on the mean is.
const LOCAL_ELEMENTS: usize = 64;

/// The unknowns of one class.
struct Class {
    unknowns: Vec<u32>,
    /// The elements that have any, and how many each has.
    elements: Vec<u32>,
    blocks: Arc<Partition>,
    /// The number of each unknown and each element of the matrix in the class, if it is in there.
    numbers: [Vec<Option<u32>>; 2],
}

/// The matrix for the cycle, how that serves the whole, and the same in words; if it is a saddle point.
pub fn reduce(
    matrix: &Matrix,
    diagonal: &[f64],
    symmetric: bool,
) -> Result<Option<(Matrix, Reduction, String)>> {
    let Some(is_minor) = classes::find(matrix, diagonal, symmetric)? else { return Ok(None) };
    let [major, minor] =
        [false, true].map(|side| Class::new(&matrix.pattern.rows, |row| is_minor[row] == side));
    let (ranks, entries) = (matrix.ranks(), matrix.to_csr());
    let part = |rows, columns| part(matrix, &entries, rows, columns);
    let (a, above, b, c) = (
        part(&major, &major)?,
        part(&major, &minor)?,
        part(&minor, &major)?,
        part(&minor, &minor)?,
    );
    let inverse = a.inverse_diagonal();
    let has_failed = ranks.any(inverse.is_err())?;
    let Some(inverse) = inverse.ok().filter(|_| !has_failed) else { return Ok(None) };
    let relaxes = || {
        let sample = Sample::of(&a, &a.diagonal_scaling(), Sample::sizes(&a)[0]);
        sample.is_ok_and(|sample| sample.relaxes_faster_than(CONDENSED))
    };
    let is_condensed = !ranks.any(a.rows() > 0 && !relaxes())?;
    // Constraints are always fewer than what they constrain. Equal classes are two coupled fields, such
    // as the real and the imaginary part of one.
    if !is_condensed && ranks.total(major.unknowns.len())? == ranks.total(minor.unknowns.len())? {
        return Ok(None);
    }
    let solved = inverse.multiply(&above)?;
    let complement = c.minus(&b.multiply(&solved)?)?;

    let (kept, eliminated) = if is_condensed { (&minor, &major) } else { (&major, &minor) };
    let picks =
        [kept, eliminated].map(|class| CsrMatrix::picking(matrix.rows(), &class.unknowns, |_| 1.0));
    let places = picks.each_ref().map(|pick| Matrix::of_points(pick.transposed()));
    let (picks, count) = (picks.map(Matrix::of_points), ranks.total(eliminated.unknowns.len())?);
    Ok(Some(if is_condensed {
        let reduction =
            Reduction { picks, places, inverse, coupling: b.densified(), back: Some(solved) };
        (
            complement,
            reduction,
            format!(
                "it is a saddle point, and the cycle works on what is left once {count} unknowns are condensed"
            ),
        )
    } else {
        let reach = b.whole_rows().pattern.blocks.iter().map(<[u32]>::len).collect::<Vec<_>>();
        let is_global = ranks.any(reach.iter().any(|&elements| elements > LOCAL_ELEMENTS))?;
        let a = if is_global { pinned(a)? } else { a };
        let inverse = damped_inverse(&complement, &reach, &matrix.diagonal_scaling(), &minor);
        let reduction =
            Reduction { picks, places, inverse, coupling: above.densified(), back: None };
        (
            a,
            reduction,
            format!("it is a saddle point, and the cycle leaves out {count} constraints"),
        )
    }))
}

impl Class {
    fn new(blocks: &Partition, has: impl Fn(usize) -> bool) -> Self {
        let count = |element: usize| blocks.range(element).filter(|&row| has(row)).count();
        let unknowns =
            Vec::from_iter((0..blocks.unknowns() as u32).filter(|&row| has(row as usize)));
        let elements = Vec::from_iter(
            (0..blocks.count() as u32).filter(|&element| count(element as usize) > 0),
        );
        let numbers = [(&unknowns, blocks.unknowns()), (&elements, blocks.count())].map(
            |(members, length)| {
                let mut numbers = vec![None; length];
                members
                    .iter()
                    .zip(0..)
                    .for_each(|(&member, number)| numbers[member as usize] = Some(number));
                numbers
            },
        );
        let blocks =
            Partition::from_sizes(elements.iter().map(|&element| count(element as usize))).into();
        Self { unknowns, elements, blocks, numbers }
    }

    /// The matrix that puts its unknowns among all, in the blocks of the `elements`.
    fn embedding(&self, elements: &Arc<Partition>) -> Matrix {
        let blocks = self.numbers[1].iter().copied().collect();
        let fill = |(): &mut (), element: usize, panel: &mut [f64]| {
            let members = elements
                .range(element)
                .enumerate()
                .filter(|&(_, row)| self.numbers[0][row].is_some());
            panel
                .chunks_mut(elements.size(element))
                .zip(members)
                .for_each(|(column, (i, _))| column[i] = 1.0);
        };
        Matrix::build(Pattern::new(elements.clone(), self.blocks.clone(), blocks), || (), fill)
    }
}

/// The rows of one class in the columns of another. `entries` are those of the rank's own columns.
fn part(matrix: &Matrix, entries: &CsrMatrix, rows: &Class, columns: &Class) -> Result<Matrix> {
    let pick = |(): &mut (), row: usize, kept: &mut Row| {
        let all = entries.entries(rows.unknowns[row] as usize).filter(|entry| entry.1 != 0.0);
        kept.extend(
            all.filter_map(|(column, value)| Some((columns.numbers[0][column as usize]?, value))),
        );
    };
    let own = CsrMatrix::build((rows.unknowns.len(), columns.unknowns.len()), || (), pick);
    let coupled = |(): &mut (), row: usize, list: &mut Vec<u32>| {
        let others = matrix.pattern.blocks[rows.elements[row] as usize].iter();
        let has_entry = |&block: &u32| {
            let range = columns.blocks.range(block as usize);
            let is_within = |list: &[u32]| {
                list.get(list.partition_point(|&j| (j as usize) < range.start))
                    .is_some_and(|&j| (j as usize) < range.end)
            };
            rows.blocks.range(row).any(|i| is_within(&own.columns[i]))
        };
        let is_diagonal = |block: u32| std::ptr::eq(rows, columns) && block as usize == row;
        let blocks = others.filter_map(|&element| columns.numbers[1][element as usize]);
        list.extend(blocks.filter(|block| is_diagonal(*block) || has_entry(block)));
    };
    let blocks = Jagged::build(rows.blocks.count(), || (), coupled);
    let pattern = Pattern::new(rows.blocks.clone(), columns.blocks.clone(), blocks);
    let own = match [rows, columns].map(|class| class.blocks.max_size()) {
        [1, 1] => Matrix::of_points(own),
        [1, _] => Matrix::of_entries(pattern, own).in_panels(),
        _ => Matrix::of_entries(pattern, own),
    };
    let Some(outer) = &matrix.off_diagonal else { return Ok(own) };
    let elements = &matrix.pattern.rows;
    let shell = matrix.filtered(|_, _, _| false).with_off_diagonal(Some(outer.clone()));
    let beyond = shell.multiply(&columns.embedding(elements))?;
    Ok(own
        .with_off_diagonal(rows.embedding(elements).transposed()?.multiply(&beyond)?.off_diagonal))
}

/// The damped inverses of the diagonal blocks of a Schur `complement`, whose constraints each `reach`
/// so many elements. A constraint on other
/// constraints, such as the mean of the pressure, has a block of zero. It is only scaled.
fn damped_inverse(complement: &Matrix, reach: &[usize], scaling: &[f64], class: &Class) -> Matrix {
    let diagonal = complement.block_diagonal();
    Matrix::build(
        diagonal.pattern.clone(),
        || (),
        |(), element, block| {
            let size = class.blocks.size(element);
            diagonal.write_panel(element, block);
            if !invert(block, size) {
                block.fill(0.0);
                let entries = block
                    .iter_mut()
                    .step_by(size + 1)
                    .zip(&class.unknowns[class.blocks.range(element)]);
                entries.for_each(|(entry, &row)| *entry = scaling[row as usize].powi(2));
            }
            block.iter_mut().for_each(|entry| *entry *= DAMPING / reach[element].max(1) as f64);
        },
    )
}

/// Doubles the first diagonal block. A global constraint usually fixes a null vector of `A`, which the
/// cycle would otherwise magnify without bound.
fn pinned(a: Matrix) -> Result<Matrix> {
    let is_first = a.ranks().total_before(a.rows())? == 0;
    Ok(a.filtered(|row, column, _| is_first && row == 0 && column == 0).plus(1.0, &a))
}
