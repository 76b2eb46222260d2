//! The text that hypre's IJ interface prints: a file for each rank, from `NAME.00000` on.
//!
//! ```text
//! matrix: first row, last row, first column, last column; then a row, a column and a value on each line
//! vector: first row, last row; then a row and a value on each line
//! ```

use std::path::Path;

use super::content::{self, Stream};
use super::{Fault, Parsed, Shape, fault, table, text, triplets};
use crate::CsrMatrix;

/// The digits of a rank in the name of its file.
const DIGITS: usize = 5;

pub(super) fn is_part(path: &Path, head: &[u8]) -> bool {
    let is_rank =
        |word: &str| word.len() == DIGITS && word.bytes().all(|byte| byte.is_ascii_digit());
    path.extension().and_then(|extension| extension.to_str()).is_some_and(is_rank)
        && ranges(head).is_some_and(|ranges| ranges.len() == 2 || ranges.len() == 4)
}

fn ranges(head: &[u8]) -> Option<Vec<i64>> {
    let line = str::from_utf8(head.split(|&byte| byte == b'\n').next()?).ok()?;
    line.split_whitespace().map(|word| word.parse::<i32>().ok().map(i64::from)).collect()
}

/// Calls `read` on each file with the numbers of its first line, which must be `count`. Returns the
/// first number of the first file, and the numbers of the last.
fn for_each_part(
    first: &Path,
    count: usize,
    read: &mut dyn FnMut(Stream, &[i64]) -> Parsed<()>,
) -> Parsed<(u32, Vec<i64>)> {
    let name = |rank: usize| first.with_extension(format!("{rank:0DIGITS$}"));
    if first != name(0) {
        fault!("this is one of hypre's files for each rank; name the first, {}", name(0).display());
    }
    let (mut base, mut last) = (0, Vec::<i64>::new());
    for path in (0..).map(name).take_while(|path| path.exists()) {
        let mut part = || {
            let file = content::open(&path)?;
            let Some(own) = ranges(&file.head).filter(|own| own.len() == count) else {
                fault!(
                    "line 1 must have {count} whole numbers, as in a {}",
                    if count == 4 { "matrix" } else { "vector" }
                );
            };
            base = if last.is_empty() { own[0].max(0) } else { base };
            let next = last.get(1).map_or(base, |row| row + 1);
            if own[0] != next || own[1] + 1 < next {
                fault!("its rows run from {} to {}, but must start at {next}", own[0], own[1]);
            }
            last = own;
            read(file, &last)
        };
        part()
            .map_err(|fault: Fault| if path == first { fault } else { fault.at(path.display()) })?;
    }
    Ok((base as u32, last))
}

pub(super) fn read_matrix(first: &Path, allowed: Shape) -> Parsed<CsrMatrix> {
    let mut parts = Vec::new();
    let (base, last) = for_each_part(first, 4, &mut |file, own| {
        let entries = triplets::entries(file, 1)?;
        if let Some((row, ..)) =
            entries.iter().flatten().find(|entry| !(own[0]..=own[1]).contains(&entry.0.into()))
        {
            fault!("it has an entry in row {row}, but its rows run from {} to {}", own[0], own[1]);
        }
        parts.extend(entries);
        Ok(())
    })?;
    let [Some(row), Some(column)] = [1, 3].map(|at| u32::try_from(*last.get(at)?).ok()) else {
        fault!("the matrix has no rows or no columns");
    };
    if let Some((_, stray, _)) =
        parts.iter().flatten().find(|entry| !(base..=column).contains(&entry.1))
    {
        fault!(
            "there is an entry in column {stray}, but the files end at column {column}; is one missing?"
        );
    }
    triplets::assemble(&mut parts, base, [row, column], allowed)
}

pub(super) fn read_vector(first: &Path) -> Parsed<Vec<f64>> {
    let mut values = Vec::new();
    for_each_part(first, 2, &mut |file, own| {
        let table = table::read(&text::decode(file)?, false)?;
        let pairs = table.values.chunks_exact(2).skip(1);
        if !pairs.clone().map(|pair| pair[0]).eq((own[0]..=own[1]).map(|row| row as f64)) {
            fault!("it must have a line for each of the rows {} to {}, in order", own[0], own[1]);
        }
        values.extend(pairs.map(|pair| pair[1]));
        Ok(())
    })?;
    Ok(values)
}
