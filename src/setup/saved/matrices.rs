//! One matrix of a saved setup, as five arrays: the heights of its block rows, the widths of its
//! block columns, the number of blocks in each block row, their columns, and their values. A matrix
//! of points has no heights, and its number of columns as the one width.

use std::io;
use std::sync::Arc;

use crate::io::arrays::{Reader, Writer};
use crate::io::{Parsed, fault};
use crate::matrix::{CsrMatrix, Jagged, MAX_BLOCK_SIZE, Matrix, PADDING, Partition, Pattern};

pub fn sizes(blocks: &Partition) -> Vec<u32> {
    blocks.starts().windows(2).map(|pair| pair[1] - pair[0]).collect()
}

pub fn write(file: &mut Writer, matrix: &Matrix) -> io::Result<()> {
    let Pattern { rows, columns, blocks, .. } = &*matrix.pattern;
    let shape = match matrix.points() {
        Some(points) => [Vec::new(), vec![points.width() as u32]],
        None => [sizes(rows), sizes(columns)],
    };
    shape.iter().try_for_each(|sizes| file.array(sizes))?;
    file.array(&Vec::from_iter(blocks.iter().map(|list| list.len() as u32)))?;
    file.array(&blocks.items)?;
    match matrix.columns.is_some() && !matrix.has_points() {
        true => file.array(&matrix.expanded()[..matrix.pattern.entries()]),
        false => file.array(&matrix.values.get(0..matrix.nonzeros())),
    }
}

pub fn partition(sizes: &[u32]) -> Parsed<Arc<Partition>> {
    if sizes.iter().any(|&size| !(1..=MAX_BLOCK_SIZE).contains(&(size as usize))) {
        fault!("a block is empty or too large");
    }
    CsrMatrix::check_shape(sizes.iter().map(|&size| size as usize).sum(), 1)?;
    Ok(Arc::new(Partition::from_sizes(sizes.iter().map(|&size| size as usize))))
}

/// A matrix in which no block column is empty.
pub fn read(file: &mut Reader) -> Parsed<Matrix> {
    let [heights, widths, counts, items]: [Vec<u32>; 4] =
        [file.array()?, file.array()?, file.array()?, file.array()?];
    let values: Vec<f64> = file.padded_array(PADDING)?;
    let count = match (&heights[..], &widths[..]) {
        ([], &[width]) => width as usize,
        _ => widths.len(),
    };
    let mut starts = vec![0];
    counts.iter().for_each(|&length| starts.push(starts[starts.len() - 1] + length as usize));
    let blocks = Jagged { starts, items };
    let sound = blocks.starts[counts.len()] == blocks.items.len()
        && count <= blocks.items.len()
        && blocks.iter().all(|list| list.is_sorted_by(|a, b| a < b))
        && blocks.items.iter().all(|&column| (column as usize) < count);
    if !sound || !all_appear(&blocks.items, count) {
        fault!("the blocks of a matrix are out of order, out of range or missing");
    }
    if heights.is_empty() {
        let points = CsrMatrix::rectangular(count, blocks.starts, blocks.items, values)?;
        return Ok(Matrix::of_points(points));
    }
    if heights.len() != counts.len() {
        fault!("a matrix has {} block rows, and blocks for {}", heights.len(), counts.len());
    }
    let pattern = Pattern::new(partition(&heights)?, partition(&widths)?, blocks);
    if pattern.entries() != values.len() || !values.iter().all(|value| value.is_finite()) {
        fault!("the values of a matrix are too few, too many or not finite");
    }
    Ok(Matrix::from_panels(pattern, values))
}

/// Whether `numbers` hold each one below `count`, and no other.
pub fn all_appear(numbers: &[u32], count: usize) -> bool {
    let mut seen = vec![false; count];
    numbers.iter().all(|&i| seen.get_mut(i as usize).map(|seen| *seen = true).is_some())
        && !seen.contains(&false)
}
