//! A matrix from entries in any order, sorted into rows on all threads.

use std::ops::Range;

use crate::Result;
use crate::error::refuse;
use crate::matrix::CsrMatrix;
use crate::parallel::{self, zeros};

type Entry = (u32, u32, f64);

/// Each range of rows reads all parts that reach into it, so unordered entries are read this often.
const MOST_RANGES: usize = 8;

/// Parts are cut to this length, so that a range of rows can skip most of an ordered input.
const PART_ENTRIES: usize = 1 << 16;

impl CsrMatrix {
    /// Assembles a square matrix with `rows` rows from zero-based `(row, column, value)` entries,
    /// in any order; repeated positions are added up.
    ///
    /// # Errors
    ///
    /// If an index is out of range or a value is not finite.
    pub fn from_triplets(rows: usize, entries: &[(u32, u32, f64)]) -> Result<Self> {
        Self::assemble((rows, rows), &[entries])
    }

    /// Assembles a matrix of any shape from entries that come in several parts.
    pub(crate) fn assemble(
        (rows, width): (usize, usize),
        parts: &[impl AsRef<[Entry]>],
    ) -> Result<Self> {
        Self::check_shape(rows, width)?;
        let parts = parts.iter().flat_map(|part| part.as_ref().chunks(PART_ENTRIES));
        let parts = Vec::from_iter(parts);
        Self::creating(parts.iter().map(|part| part.len()).sum(), || {
            sort_into_rows((rows, width), &parts)
        })
    }
}

fn sort_into_rows((rows, width): (usize, usize), parts: &[&[Entry]]) -> Result<CsrMatrix> {
    let widen = |(least, most): (u32, u32), &(row, ..): &Entry| (row.min(least), row.max(most));
    let spans = parallel::map(parts.len(), |part| parts[part].iter().fold((u32::MAX, 0), widen));
    if spans.iter().any(|span| span.1 as usize >= rows)
        && let Some((row, column, _)) =
            parts.iter().copied().flatten().find(|entry| entry.0 as usize >= rows)
    {
        refuse!("entry ({row}, {column}) is outside the {rows} x {width} matrix");
    }
    let each = rows.div_ceil(rayon::current_num_threads().min(MOST_RANGES));
    let within = |range: Range<usize>| {
        let (first, end) = (range.start as u32, range.end as u32);
        let reaching =
            parts.iter().zip(&spans).filter(move |(_, span)| span.0 < end && span.1 >= first);
        let entries = reaching.flat_map(|(part, _)| *part);
        let entries = entries.filter(move |(row, ..)| (first..end).contains(row));
        entries.map(move |&(row, column, value)| ((row - first) as usize, column, value))
    };

    let mut starts = zeros::<usize>(rows + 1);
    parallel::for_each(&mut Vec::from_iter(starts[1..].chunks_mut(each)), &|number, counts| {
        within(number * each..number * each + counts.len()).for_each(|(row, ..)| counts[row] += 1);
    });
    (0..rows).for_each(|row| starts[row + 1] += starts[row]);

    let (mut columns, mut values) = (zeros::<u32>(starts[rows]), zeros::<f64>(starts[rows]));
    let mut rest = (&mut columns[..], &mut values[..]);
    let task = |first: usize| {
        let range = first..rows.min(first + each);
        let count = ..starts[range.end] - starts[first];
        let columns = rest.0.split_off_mut(count).unwrap_or_default();
        (range, columns, rest.1.split_off_mut(count).unwrap_or_default())
    };
    let mut tasks: Vec<_> = (0..rows).step_by(each).map(task).collect();
    parallel::for_each(&mut tasks, &|_, (range, columns, values)| {
        let mut next: Vec<usize> =
            starts[range.clone()].iter().map(|start| start - starts[range.start]).collect();
        within(range.clone()).for_each(|(row, column, value)| {
            (columns[next[row]], values[next[row]]) = (column, value);
            next[row] += 1;
        });
    });
    CsrMatrix::rectangular(width, starts, columns, values)
}
