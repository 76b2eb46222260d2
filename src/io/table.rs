//! Plain tables of numbers, as programs, people and spreadsheets write them.

use super::text::{data_lines, number, quoted};
use super::{Parsed, Table, fault};

#[derive(Clone, Copy, PartialEq)]
enum Separator {
    Space,
    Comma,
    /// Where semicolons or tabs separate the cells, a comma is a decimal comma.
    Semicolon,
    Tab,
}

/// Reads equally many numbers from each line, below any headings. `whole` expects integers.
pub(super) fn read(text: &str, whole: bool) -> Parsed<Table> {
    let lines = data_lines(text).filter(|(_, line)| line.contains(|c| !" \t,;\"".contains(c)));
    let lines = lines.skip_while(|(_, line)| is_heading(line));
    let has = |mark: char| lines.clone().any(|(_, line)| line.contains(mark));
    let separator = match () {
        () if has(';') => Separator::Semicolon,
        () if !has(',') => Separator::Space,
        () if has('\t') && !has('.') && !whole => Separator::Tab,
        () => Separator::Comma,
    };
    let has_points = has('.');
    let (mut columns, mut values) = (0, Vec::new());
    for (line, content) in lines {
        let before = values.len();
        for cell in separator.cells(content) {
            values.push(match cell {
                "" => fault!("line {line} has an empty cell"),
                _ if has_points || !cell.contains(',') => number(cell, line)?,
                _ => number(&cell.replacen(',', ".", 1), line)?,
            });
        }
        let count = values.len() - before;
        // "1,5" may be one number or two.
        let is_pair = separator == Separator::Comma && count == 2;
        if is_pair && !(whole || has_points || content.contains(", ")) {
            fault!(
                "line {line}: {} is ambiguous; use a decimal point, or spaces between numbers",
                quoted(content)
            );
        }
        if before > 0 && count != columns {
            fault!("line {line} has {count} numbers, but the lines before it have {columns}");
        }
        columns = count;
    }
    Ok(Table { columns, values })
}

impl Separator {
    fn cells(self, line: &str) -> impl Iterator<Item = &str> {
        let is_mark = move |c: char| match self {
            Self::Space => c.is_whitespace(),
            Self::Comma => c == ',',
            Self::Semicolon => c == ';',
            Self::Tab => c == '\t',
        };
        let cells = line.trim_matches(is_mark).split(is_mark);
        let cells = cells.filter(move |cell| self != Self::Space || !cell.is_empty());
        cells.map(|cell| cell.trim().trim_matches('"').trim())
    }
}

/// Whether a line is a title, the names of the columns, or Excel's `sep=;`. A mark for a missing
/// value is no heading, nor is a line that ends in a number, which may be data with a stray word.
pub(super) fn is_heading(line: &str) -> bool {
    const MISSING: [&str; 7] = ["nan", "inf", "infinity", "na", "n", "null", "none"];
    let line = line.trim_start_matches([' ', '"', '\t', ',', ';']);
    let first = line.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap_or_default();
    let last = line.rsplit([' ', '"', '\t', ',', ';']).find(|word| !word.is_empty());
    let is_mark = |mark| first.eq_ignore_ascii_case(mark) && (mark != "n" || line.contains('/'));
    first.starts_with(char::is_alphabetic)
        && last.is_none_or(|word| word.parse::<f64>().is_err())
        && !MISSING.into_iter().any(is_mark)
}
