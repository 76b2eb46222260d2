//! The entries of an operator, from its products.
//!
//! Elements are coloured so that no block row meets two of one colour. The product with a one in
//! the `k`th unknown of all elements of a colour then shows the `k`th column of each of their
//! blocks (Curtis, Powell and Reid, 1974).

use std::sync::Arc;

use crate::Result;
use crate::error::{refuse, require};
use crate::matrix::{Jagged, Matrix, Partition, Pattern, colours};
use crate::random::Seed;

/// By how much a row's product may differ from that of the entries found, relative to the sum of
/// the magnitudes of its terms. An operator in single precision passes.
const TOLERANCE: f64 = 1e-5;

/// Sets its second vector to the operator times the first.
pub type Apply<'a> = &'a mut dyn FnMut(&[f64], &mut [f64]) -> Result<()>;

/// Finds the operator's matrix, in panels. `pairs` are the elements that it couples, in either
/// order or both, and `diagonal` holds its diagonal blocks, each row by row.
pub fn probe(
    apply: Apply,
    blocks: &Arc<Partition>,
    pairs: &[(u32, u32)],
    diagonal: Option<&[f64]>,
) -> Result<Matrix> {
    let both_ways = pairs.iter().flat_map(|&(a, b)| [(a as usize, b), (b as usize, a)]);
    let neighbours = Jagged::group(blocks.count(), both_ways);
    let coupled = |row: usize| neighbours[row].iter().copied().chain([row as u32]);
    let pattern = Pattern::from_unsorted(blocks, blocks, coupled);
    drop(neighbours);
    let mut values = vec![0.0; pattern.entries()];
    let place = |row: usize, column: usize| {
        let within = pattern.find(row, column).expect("the pattern is symmetric");
        pattern.panel_starts[row] + within.start * blocks.size(row)
    };
    let diagonal_starts: Vec<usize> = (0..blocks.count()).map(|row| place(row, row)).collect();
    if let Some(diagonal) = diagonal {
        copy_diagonal(diagonal, blocks, &diagonal_starts, &mut values)?;
    }
    // A block that is known can be subtracted, so its element may share a neighbour's colour.
    let unknown =
        pattern.blocks.filtered(|row, column| diagonal.is_none() || row != column as usize);
    let rivals = |(): &mut (), element: usize, list: &mut Vec<u32>| {
        list.extend(unknown[element].iter().flat_map(|&row| &unknown[row as usize]));
    };
    let colours = colours(
        &Jagged::build(blocks.count(), || (), rivals),
        &Vec::from_iter(0..blocks.count() as u32),
    );
    log::info!("probing the operator in {} colours", colours.count());

    let (mut x, mut y) = (vec![0.0; blocks.unknowns()], vec![0.0; blocks.unknowns()]);
    for members in colours.iter() {
        let members = members.iter().map(|&element| element as usize);
        for k in 0..members.clone().map(|element| blocks.size(element)).max().unwrap_or(0) {
            let probed = || members.clone().filter(|&element| k < blocks.size(element));
            probed().for_each(|element| x[blocks.start(element) + k] = 1.0);
            checked(apply, &x, &mut y)?;
            for element in probed() {
                x[blocks.start(element) + k] = 0.0;
                let known = &values[diagonal_starts[element] + k * blocks.size(element)..];
                y[blocks.range(element)].iter_mut().zip(known).for_each(|(y, known)| *y -= known);
            }
            for element in probed() {
                for row in unknown[element].iter().map(|&row| row as usize) {
                    let height = blocks.size(row);
                    values[place(row, element) + k * height..][..height]
                        .copy_from_slice(&y[blocks.range(row)]);
                }
            }
        }
    }
    let matrix = Matrix::from_panels(pattern, values);
    verify(apply, &matrix, diagonal.is_some()).map(|()| matrix)
}

fn copy_diagonal(
    mut given: &[f64],
    blocks: &Arc<Partition>,
    places: &[usize],
    values: &mut [f64],
) -> Result<()> {
    let (length, wanted) = (given.len(), Pattern::diagonal(blocks).entries());
    require!(length == wanted, "the diagonal blocks have {length} entries, but must have {wanted}");
    for (element, &first) in places.iter().enumerate() {
        let size = blocks.size(element);
        let block = given.split_off(..size * size).expect("the length was checked");
        for (at, &value) in block.iter().enumerate() {
            require!(value.is_finite(), "the diagonal block of element {element} holds {value}");
            values[first + at % size * size + at / size] = value;
        }
    }
    Ok(())
}

fn checked(apply: Apply, x: &[f64], y: &mut [f64]) -> Result<()> {
    y.fill(f64::NAN);
    apply(x, y)?;
    if let Some(row) = y.iter().position(|entry| !entry.is_finite()) {
        refuse!("the operator leaves {} in row {row}; it must set every row", y[row]);
    }
    Ok(())
}

/// A coupling that the graph lacks would have been taken for part of another block.
fn verify(apply: Apply, matrix: &Matrix, has_diagonal: bool) -> Result<()> {
    let x = Seed(2).gaussian_in(&matrix.diagonal_scaling());
    let (blocks, mut errors, mut terms) =
        (&matrix.pattern.rows, vec![0.0; x.len()], vec![0.0; x.len()]);
    checked(apply, &x, &mut errors)?;
    for element in 0..blocks.count() {
        matrix.for_each_entry(element, |row, column, value, _| {
            errors[row] -= value * x[column];
            terms[row] += (value * x[column]).abs();
        });
        if blocks.range(element).any(|row| errors[row].abs() > TOLERANCE * terms[row]) {
            refuse!(
                "the operator does not fit its graph at element {element}: the graph must hold \
                 every pair of elements that it couples, {}and it must be linear",
                if has_diagonal { "the diagonal blocks must be its own, " } else { "" }
            );
        }
    }
    Ok(())
}
