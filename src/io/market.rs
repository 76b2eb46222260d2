//! The Matrix Market exchange format.

use std::io::{self, BufRead, BufReader, Write};

use super::content::Stream;
use super::lines::{Entry, Fields, Rules, Symmetry, require_room};
use super::text::{is_data, quoted};
use super::{Parsed, Part, Shape, Table, check_count, check_filled, fault};
use crate::CsrMatrix;

pub(super) fn has_banner(text: &Stream) -> bool {
    let line = text.head.trim_ascii_start();
    let words = line[line.iter().take_while(|&&byte| byte == b'%').count()..].trim_ascii_start();
    let named = |word: &[u8]| word.eq_ignore_ascii_case(b"MatrixMarket");
    line.starts_with(b"%") && words.get(..12).is_some_and(named)
}

pub(super) fn read_matrix(text: Stream, allowed: Shape, part: Part) -> Parsed<CsrMatrix> {
    Body::after_header(text, part)?.with_values()?.matrix(allowed)
}

/// Reads a matrix that need not have values; those that are missing are ones.
pub(super) fn read_pattern(text: Stream) -> Parsed<CsrMatrix> {
    Body::after_header(text, Part::Only)?.matrix(Shape::Square)
}

/// Reads a few vectors side by side, or one above the other.
pub(super) fn read_table(text: Stream, part: Part) -> Parsed<Table> {
    /// A table of more vectors than this is taken for a matrix that was given by mistake.
    const MOST: usize = 64;
    /// A file may omit this many zeros, plus [`MOST`] for each entry that it holds.
    const OMITTED: usize = 1 << 25;
    let body = Body::after_header(text, part)?.with_values()?;
    let (rows, columns) = body.rules.shape;
    if rows.min(columns) > MOST {
        fault!("this is a {rows} x {columns} matrix, and not a vector or a few of them");
    }
    let (length, count) = (rows.saturating_mul(columns), body.rules.count.unwrap_or(0));
    CsrMatrix::check_shape(length, 1)?;
    if length > OMITTED + MOST * count {
        fault!("the table is said to be {rows} x {columns}, but has only {count} entries");
    }
    let entries = body.entries()?;
    let mut values = vec![0.0; length];
    for (row, column, value) in entries.into_iter().flatten() {
        let sum = &mut values[row as usize * columns + column as usize];
        *sum += value;
        if !sum.is_finite() {
            fault!("the entries at ({}, {}) add up to {sum}", row + 1, column + 1);
        }
    }
    Ok(Table { columns, values })
}

pub(super) fn write_vector(file: &mut dyn Write, vector: &[f64]) -> io::Result<()> {
    writeln!(file, "%%MatrixMarket matrix array real general\n{} 1", vector.len())?;
    super::text::write_vector(file, vector)
}

/// What follows the line with the sizes.
struct Body {
    rules: Rules,
    text: BufReader<Stream>,
    /// The number of lines before `text`.
    lines: usize,
}

impl Body {
    fn after_header(text: Stream, part: Part) -> Parsed<Self> {
        let (mut text, mut line, mut bytes) = (BufReader::new(text), 0, Vec::new());
        let mut next = |wanted: fn(&str) -> bool| loop {
            bytes.clear();
            line += 1;
            if text.read_until(b'\n', &mut bytes)? == 0 {
                fault!("the file ends before the line with the sizes");
            }
            if bytes != b"\n" && wanted(String::from_utf8_lossy(&bytes).trim()) {
                return Ok(String::from_utf8_lossy(&bytes).trim().to_string());
            }
        };
        let (fields, symmetry) = parse_banner(&next(|text| !text.is_empty())?, part)?;
        let sizes = next(is_data)?;
        let (shape, count) = parse_sizes(&sizes, line, fields != Fields::Value, symmetry)?;
        let rules = Rules {
            base: 1,
            part,
            fields,
            symmetry,
            shape,
            count: Some(check_count(count as u64)?),
        };
        require_room(text.get_ref(), count)?;
        Ok(Self { rules, text, lines: line })
    }

    fn with_values(self) -> Parsed<Self> {
        if self.rules.fields == Fields::Position {
            fault!("the file holds a pattern without values");
        }
        Ok(self)
    }

    fn matrix(self, allowed: Shape) -> Parsed<CsrMatrix> {
        let shape = self.rules.shape;
        allowed.check(shape.0, shape.1)?;
        let entries = self.entries()?;
        check_filled(shape, entries.iter().map(Vec::len).sum())?;
        Ok(CsrMatrix::assemble(shape, &entries)?)
    }

    /// The entries, with their mirror images where the file leaves those out.
    fn entries(self) -> Parsed<Vec<Vec<Entry>>> {
        let Rules { fields, symmetry, shape: (rows, columns), .. } = self.rules;
        let parts = self.rules.read(self.text, self.lines)?;
        if fields != Fields::Value {
            return Ok(parts);
        }
        // A dense array, column by column.
        let first_row = |column| match symmetry {
            Symmetry::General => 0,
            Symmetry::Symmetric | Symmetry::Conjugate => column,
            Symmetry::Skew => column + 1,
        };
        let positions = (0..columns as u32)
            .flat_map(|column| (first_row(column)..rows as u32).map(move |row| (row, column)));
        let mut entries = Vec::new();
        for ((.., value), (row, column)) in parts.into_iter().flatten().zip(positions) {
            let mirror = (column, row, if row == column { 0.0 } else { symmetry.sign() * value });
            entries.extend([(row, column, value), mirror].into_iter().filter(|e| e.2 != 0.0));
        }
        Ok(vec![entries])
    }
}

fn parse_banner(line: &str, part: Part) -> Parsed<(Fields, Symmetry)> {
    let banner = line.trim_start_matches('%').to_ascii_lowercase();
    let [_, "matrix", layout, field, symmetry] = banner.split_whitespace().collect::<Vec<_>>()[..]
    else {
        fault!("the banner must be like \"%%MatrixMarket matrix coordinate real general\"");
    };
    if field == "complex" {
        part.of([(); 2], "the entries are")?;
    }
    let fields = match (layout, field) {
        ("coordinate", "pattern") => Fields::Position,
        (_, "real" | "double" | "integer" | "unsigned-integer" | "complex") => match layout {
            "coordinate" => Fields::Both,
            "array" => Fields::Value,
            _ => fault!("the banner has {} in place of coordinate or array", quoted(layout)),
        },
        _ => fault!("the entries are {}, but must be real, integer or complex", quoted(field)),
    };
    let symmetry = match symmetry {
        "general" => Symmetry::General,
        "hermitian" if part == Part::Imaginary => Symmetry::Conjugate,
        "symmetric" | "hermitian" => Symmetry::Symmetric,
        "skew-symmetric" => Symmetry::Skew,
        _ => fault!("the banner has the unknown symmetry {}", quoted(symmetry)),
    };
    Ok((fields, symmetry))
}

/// The shape, and the number of entries in the file.
fn parse_sizes(
    content: &str,
    line: usize,
    coordinate: bool,
    symmetry: Symmetry,
) -> Parsed<((usize, usize), usize)> {
    let sizes: Option<Vec<usize>> =
        content.split_whitespace().map(|word| word.parse().ok()).collect();
    let (rows, columns, count) = match (coordinate, sizes.as_deref(), symmetry) {
        (true, Some(&[rows, columns, count]), _) => (rows, columns, count),
        (false, Some(&[rows, columns]), Symmetry::General) => {
            (rows, columns, rows.saturating_mul(columns))
        }
        (false, Some(&[rows, columns]), _) => {
            let below = rows.saturating_mul(rows.saturating_sub(1)) / 2;
            (rows, columns, below.saturating_add(if symmetry == Symmetry::Skew { 0 } else { rows }))
        }
        _ => {
            let names = if coordinate { "rows, columns and entries" } else { "rows and columns" };
            fault!("line {line}: expected the numbers of {names}, not {}", quoted(content))
        }
    };
    if symmetry != Symmetry::General && rows != columns {
        fault!("line {line}: a {rows} x {columns} matrix cannot be symmetric");
    }
    Ok(((rows, columns), count))
}
