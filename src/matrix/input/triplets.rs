//! A matrix from entries in any order, sorted into rows on all threads.

use std::ops::Range;

use crate::Result;
use crate::error::refuse;
use crate::matrix::CsrMatrix;
use crate::parallel::{self, zeros};

type Entry = (u32, u32, f64);

/// Each range of rows reads all parts that reach into it, so entries in no order are read this often.
const MOST_RANGES: usize = 8;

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

    /// The same from entries in several parts.
    pub(crate) fn assemble(
        (rows, width): (usize, usize),
        parts: &[impl AsRef<[Entry]>],
    ) -> Result<Self> {
        Self::check_shape(rows, width)?;
        let parts: Vec<&[Entry]> =
            parts.iter().flat_map(|own| own.as_ref().chunks(1 << 16)).collect();
        let (starts, columns, values) = sort_into_rows((rows, width), &parts)?;
        Self::rectangular(width, starts, columns, values)
    }
}

fn sort_into_rows(
    (rows, width): (usize, usize),
    parts: &[&[Entry]],
) -> Result<(Vec<usize>, Vec<u32>, Vec<f64>)> {
    let span =
        |own: &[Entry]| own.iter().fold((u32::MAX, 0), |(a, b), own| (own.0.min(a), own.0.max(b)));
    let spans = parallel::map(parts.len(), |part| span(parts[part]));
    if spans.iter().any(|span| span.1 as usize >= rows)
        && let Some((row, column, _)) =
            parts.iter().copied().flatten().find(|own| own.0 as usize >= rows)
    {
        refuse!("entry ({row}, {column}) is outside the {rows} x {width} matrix");
    }
    let each = rows.div_ceil(rayon::current_num_threads().min(MOST_RANGES));
    let within = |range: Range<usize>| {
        let (first, end) = (range.start as u32, range.end as u32);
        let reaching =
            parts.iter().zip(&spans).filter(move |(_, own)| own.0 < end && own.1 >= first);
        let entries =
            reaching.flat_map(|own| *own.0).filter(move |own| (first..end).contains(&own.0));
        entries.map(move |&(row, column, value)| ((row - first) as usize, column, value))
    };

    let mut starts = zeros::<usize>(rows + 1);
    parallel::for_each(&mut Vec::from_iter(starts[1..].chunks_mut(each)), &|number, counts| {
        within(number * each..number * each + counts.len()).for_each(|own| counts[own.0] += 1);
    });
    (0..rows).for_each(|row| starts[row + 1] += starts[row]);

    let (mut columns, mut values) = (zeros::<u32>(starts[rows]), zeros::<f64>(starts[rows]));
    let mut rest = (&mut columns[..], &mut values[..]);
    let task = |first: usize| {
        let range = first..rows.min(first + each);
        let count = ..starts[range.end] - starts[first];
        (
            range,
            rest.0.split_off_mut(count).unwrap_or_default(),
            rest.1.split_off_mut(count).unwrap_or_default(),
        )
    };
    let mut tasks: Vec<_> = (0..rows).step_by(each).map(task).collect();
    parallel::for_each(&mut tasks, &|_, (range, columns, values)| {
        let mut next: Vec<usize> =
            starts[range.clone()].iter().map(|own| own - starts[range.start]).collect();
        within(range.clone()).for_each(|(row, column, value)| {
            (columns[next[row]], values[next[row]]) = (column, value);
            next[row] += 1;
        });
    });
    Ok((starts, columns, values))
}
