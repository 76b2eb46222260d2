//! The Matrix Market exchange format.

use std::io::{self, Write};

use super::text::{data_lines, number, quoted};
use super::{Parsed, Shape, Table, fault};
use crate::CsrMatrix;

pub(super) fn has_banner(text: &str) -> bool {
    let word = text.split_whitespace().next().unwrap_or_default();
    word.starts_with('%') && word.trim_start_matches('%').eq_ignore_ascii_case("MatrixMarket")
}

pub(super) fn read_matrix(text: &str, allowed: Shape) -> Parsed<CsrMatrix> {
    let header = Header::parse(text)?;
    header.require_values()?;
    header.matrix(text, allowed)
}

/// Reads a matrix that need not have values; those that are missing are ones.
pub(super) fn read_pattern(text: &str) -> Parsed<CsrMatrix> {
    Header::parse(text)?.matrix(text, Shape::Square)
}

/// Reads a few vectors side by side, or one above the other.
pub(super) fn read_table(text: &str) -> Parsed<Table> {
    const MOST: usize = 64;
    let header = Header::parse(text)?;
    header.require_values()?;
    let Header { rows, columns, .. } = header;
    if rows.min(columns) > MOST {
        fault!("this is a {rows} x {columns} matrix, and not a vector or a few of them");
    }
    CsrMatrix::check_shape(rows.saturating_mul(columns), 1)?;
    let entries = header.entries(text)?;
    let mut values = vec![0.0; rows * columns];
    for (row, column, value) in entries {
        values[row as usize * columns + column as usize] += value;
    }
    Ok(Table { columns, values })
}

pub(super) fn write_vector(file: &mut dyn Write, vector: &[f64]) -> io::Result<()> {
    writeln!(file, "%%MatrixMarket matrix array real general\n{} 1", vector.len())?;
    super::text::write_vector(file, vector)
}

#[derive(Clone, Copy, PartialEq)]
enum Symmetry {
    General,
    Symmetric,
    Skew,
}

struct Header {
    /// Whether entries come with their positions, and not as a dense array by columns.
    coordinate: bool,
    has_values: bool,
    symmetry: Symmetry,
    rows: usize,
    columns: usize,
    /// The number of entries in the file.
    count: usize,
}

impl Header {
    fn parse(text: &str) -> Parsed<Self> {
        if !has_banner(text) {
            fault!(
                "this is neither Matrix Market, which starts with %%MatrixMarket, nor a SciPy .npz file"
            );
        }
        let banner = text.trim_start().lines().next().unwrap_or_default().to_ascii_lowercase();
        let [_, "matrix", layout, field, symmetry] =
            banner.split_whitespace().collect::<Vec<_>>()[..]
        else {
            fault!("the banner must be like \"%%MatrixMarket matrix coordinate real general\"");
        };
        let coordinate = match layout {
            "coordinate" => true,
            "array" => false,
            _ => fault!("the banner has {} in place of coordinate or array", quoted(layout)),
        };
        let has_values = match field {
            "real" | "double" | "integer" | "unsigned-integer" => true,
            "pattern" if coordinate => false,
            _ => fault!("the entries are {}, but must be real or integer", quoted(field)),
        };
        let symmetry = match symmetry {
            "general" => Symmetry::General,
            "symmetric" | "hermitian" => Symmetry::Symmetric,
            "skew-symmetric" => Symmetry::Skew,
            _ => fault!("the banner has the unknown symmetry {}", quoted(symmetry)),
        };

        let Some((line, content)) = data_lines(text).next() else {
            fault!("the file ends before the line with the sizes");
        };
        let sizes: Option<Vec<usize>> =
            content.split_whitespace().map(|word| word.parse().ok()).collect();
        let (rows, columns, count) = match (coordinate, sizes.as_deref(), symmetry) {
            (true, Some(&[rows, columns, count]), _) => (rows, columns, count),
            (false, Some(&[rows, columns]), Symmetry::General) => {
                (rows, columns, rows.saturating_mul(columns))
            }
            (false, Some(&[rows, columns]), _) => {
                let below = rows.saturating_mul(rows.saturating_sub(1)) / 2;
                (
                    rows,
                    columns,
                    below.saturating_add(if symmetry == Symmetry::Skew { 0 } else { rows }),
                )
            }
            (true, ..) => fault!(
                "line {line}: expected the numbers of rows, columns and entries, not {}",
                quoted(content)
            ),
            (false, ..) => fault!(
                "line {line}: expected the numbers of rows and columns, not {}",
                quoted(content)
            ),
        };
        if symmetry != Symmetry::General && rows != columns {
            fault!("line {line}: a {rows} x {columns} matrix cannot be symmetric");
        }
        Ok(Self { coordinate, has_values, symmetry, rows, columns, count })
    }

    fn require_values(&self) -> Parsed<()> {
        if !self.has_values {
            fault!("the file holds a pattern without values");
        }
        Ok(())
    }

    fn matrix(&self, text: &str, allowed: Shape) -> Parsed<CsrMatrix> {
        allowed.check(self.rows, self.columns)?;
        let (shape, entries) = ((self.rows, self.columns), self.entries(text)?);
        super::check_filled(shape, entries.len())?;
        Ok(CsrMatrix::assemble(shape, &entries)?)
    }

    /// The entries, zero-based, with their mirror images where the file leaves those out.
    fn entries(&self, text: &str) -> Parsed<Vec<(u32, u32, f64)>> {
        let first_row = |column| match self.symmetry {
            Symmetry::General => 0,
            Symmetry::Symmetric => column,
            Symmetry::Skew => column + 1,
        };
        let mut array_positions = (0..self.columns as u32)
            .flat_map(|column| (first_row(column)..self.rows as u32).map(move |row| (row, column)));
        // The header may claim anything; an entry takes at least two bytes.
        let mut entries = Vec::with_capacity(self.count.min(text.len() / 2));
        let (mut found, mut lower_triangle) = (0, None);
        for (line, content) in data_lines(text).skip(1) {
            found += 1;
            if found > self.count {
                fault!(
                    "line {line}: there are more than the {} entries that the header declares",
                    self.count
                );
            }
            let (position, value) = self.entry(content, line)?;
            let (row, column) =
                position.or_else(|| array_positions.next()).expect("the count is checked");
            if !self.coordinate && value == 0.0 {
                continue;
            }
            entries.push((row, column, value));
            if self.symmetry != Symmetry::General && row != column {
                if *lower_triangle.get_or_insert(row > column) != (row > column) {
                    fault!(
                        "line {line}: a symmetric file holds one triangle, but this has entries of both; call it general"
                    );
                }
                entries.push((
                    column,
                    row,
                    if self.symmetry == Symmetry::Skew { -value } else { value },
                ));
            }
        }
        if found < self.count {
            fault!(
                "the file ends after {found} of the {} entries that the header declares",
                self.count
            );
        }
        Ok(entries)
    }

    fn entry(&self, content: &str, line: usize) -> Parsed<(Option<(u32, u32)>, f64)> {
        let index = |word: &str, name: &str, count: usize| match word.parse::<usize>() {
            Ok(index) if (1..=count).contains(&index) => Ok(index as u32 - 1),
            Ok(0) => fault!("line {line}: the {name} is 0, but Matrix Market counts from 1"),
            _ => {
                fault!("line {line}: the {name} is {}, but must be from 1 to {count}", quoted(word))
            }
        };
        let position = |row, column| -> Parsed<_> {
            Ok(Some((index(row, "row", self.rows)?, index(column, "column", self.columns)?)))
        };
        let mut words = content.split_whitespace();
        match (self.coordinate, self.has_values, std::array::from_fn(|_| words.next())) {
            (true, true, [Some(row), Some(column), Some(value), None]) => {
                Ok((position(row, column)?, number(value, line)?))
            }
            (true, false, [Some(row), Some(column), None, _]) => Ok((position(row, column)?, 1.0)),
            (false, _, [Some(value), None, ..]) => Ok((None, number(value, line)?)),
            (true, true, _) => {
                fault!("line {line}: expected a row, a column and a value, not {}", quoted(content))
            }
            (true, false, _) => {
                fault!("line {line}: expected a row and a column, not {}", quoted(content))
            }
            (false, ..) => fault!("line {line}: expected one value, not {}", quoted(content)),
        }
    }
}
