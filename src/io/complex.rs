//! Complex systems in their *real form*, where an entry `a + ib` is the block `[a, -b; b, a]` and the two
//! parts of an unknown are adjacent. A complex file is read twice, once for each part.

use std::io::{self, Write};
use std::path::Path;

use npyz::num_complex::Complex64;

use super::content::Content;
use super::{Parsed, Part, Shape, Triangle, fault, guarded, npy, read, triangle};
use crate::matrix::Row;
use crate::{CsrMatrix, Result};

/// The real part of what a file holds, and the imaginary part if it has one.
fn parts<T: Send>(
    path: &Path,
    parse: impl Fn(Content, Part) -> Parsed<T> + Send + Sync,
) -> Result<(T, Option<T>)> {
    read(path, |content| match parse(content, Part::Only) {
        Err(fault) if fault.is_complex && !path.is_file() => {
            fault!("complex numbers cannot be read from a pipe; give a file")
        }
        Err(fault) if fault.is_complex => {
            let part = |part| parse(Content::of(path)?, part);
            Ok((part(Part::Real)?, Some(part(Part::Imaginary)?)))
        }
        real => Ok((real?, None)),
    })
}

/// A real matrix or the real form of a complex one, and whether it is that.
pub fn read_matrix(path: &Path, triangle: Option<Triangle>) -> Result<(CsrMatrix, bool)> {
    let ((real, is_petsc), imaginary) = parts(path, |content, part| {
        let is_petsc = matches!(content, Content::Petsc(_));
        let matrix = super::matrix(content, Shape::Square, part)?;
        CsrMatrix::check_shape(matrix.rows() << usize::from(part != Part::Only), 1)?;
        Ok((matrix, is_petsc))
    })?;
    let is_complex = imaginary.is_some();
    let whole = || match (imaginary, triangle) {
        (None, Some(triangle)) => triangle.apply(real),
        (None, None) => triangle::judge(real, is_petsc),
        (Some((imaginary, _)), _) => {
            let parts = [&real, &imaginary];
            // This is symmetric if the matrix is symmetric or Hermitian.
            let moduli = || combined(parts, 1, |_, a, b| [a.hypot(b).copysign(a), 0.0]);
            if triangle
                .map_or_else(|| triangle::may_be_half(&moduli()), |given| given == Triangle::Mirror)
            {
                fault!(
                    "a triangle of a complex matrix may be half of a symmetric or of a Hermitian one; \
                     save the whole, or give --triangle keep if this is the whole"
                );
            }
            Ok(combined(parts, 2, |row, a, b| [[a, -b], [b, a]][row]))
        }
    };
    Ok((guarded(path, whole)?, is_complex))
}

/// The matrix in which each complex entry has become a block of this `size`. `block` gives one of its rows,
/// from that row's number and the two parts of the entry.
fn combined(
    parts: [&CsrMatrix; 2],
    size: usize,
    block: impl Fn(usize, f64, f64) -> [f64; 2] + Sync,
) -> CsrMatrix {
    let fill = |columns: &mut Vec<u32>, row: usize, entries: &mut Row| {
        columns.clear();
        columns.extend(parts.iter().flat_map(|part| part.entries(row / size)).map(|entry| entry.0));
        columns.sort_unstable();
        columns.dedup();
        for &column in columns.iter() {
            let [a, b] = parts.map(|part| part.get(row / size, column as usize));
            entries.extend((size as u32 * column..).zip(block(row % size, a, b)).take(size));
        }
    };
    let rows = size * parts[0].rows();
    CsrMatrix::build((rows, rows), Vec::new, fill)
}

fn interleaved(real: &[f64], imaginary: Option<&Vec<f64>>) -> Vec<f64> {
    let imaginary = imaginary.into_iter().flatten().copied().chain(std::iter::repeat(0.0));
    real.iter().zip(imaginary).flat_map(|(&a, b)| [a, b]).collect()
}

/// The real form of a vector, which may be real.
pub fn read_vector(path: &Path) -> Result<Vec<f64>> {
    let (real, imaginary) = parts(path, |content, part| super::vector(content, false, part))?;
    Ok(interleaved(&real, imaginary.as_ref()))
}

/// Real vectors that span the same space as those of a table: each of them, and `i` times it.
pub fn read_space(path: &Path) -> Result<Vec<Vec<f64>>> {
    let (real, imaginary) = parts(path, super::vectors)?;
    let pair = |(number, real): (usize, &Vec<f64>)| {
        let vector = interleaved(real, imaginary.as_ref().and_then(|all| all.get(number)));
        let turned = vector.chunks_exact(2).flat_map(|entry| [-entry[1], entry[0]]).collect();
        [vector, turned]
    };
    Ok(real.iter().enumerate().flat_map(pair).collect())
}

pub(super) fn write_npy(file: &mut dyn Write, vector: &[f64]) -> io::Result<()> {
    let entries = vector.chunks_exact(2).map(|entry| Complex64::new(entry[0], entry[1]));
    npy::write(file, &[entries.len()], entries)
}

pub(super) fn write_market(file: &mut dyn Write, vector: &[f64]) -> io::Result<()> {
    writeln!(file, "%%MatrixMarket matrix array complex general\n{} 1", vector.len() / 2)?;
    write_text(file, vector)
}

pub(super) fn write_text(file: &mut dyn Write, vector: &[f64]) -> io::Result<()> {
    vector.chunks_exact(2).try_for_each(|entry| writeln!(file, "{:e} {:e}", entry[0], entry[1]))
}
