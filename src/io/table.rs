//! Plain tables of numbers, as programs, people and spreadsheets write them.

use super::text::{data_lines, number, quoted};
use super::{Parsed, Table, fault};

#[derive(Clone, Copy, PartialEq)]
enum Separator {
    Space,
    Comma,
    /// With it, or with tabs, a comma is a decimal one.
    Semicolon,
    Tab,
}

/// Equally many numbers on each line, below any lines of words. With `whole`, none has a fraction.
pub(super) fn read(text: &str, whole: bool) -> Parsed<Table> {
    let lines = data_lines(text).filter(|own| own.1.contains(|own| !" \t,;\"".contains(own)));
    let lines = lines.skip_while(|own| is_heading(own.1));
    let has = |mark: char| lines.clone().any(|own| own.1.contains(mark));
    let separator = match () {
        () if has(';') => Separator::Semicolon,
        () if !has(',') => Separator::Space,
        () if has('\t') && !has('.') && !whole => Separator::Tab,
        () => Separator::Comma,
    };
    let has_points = has('.');
    let mut table = Table { columns: 0, values: Vec::new() };
    for (line, content) in lines {
        let before = table.values.len();
        for cell in separator.cells(content) {
            table.values.push(match cell {
                "" => fault!("line {line} has an empty cell"),
                _ if has_points || !cell.contains(',') => number(cell, line)?,
                _ => number(&cell.replacen(',', ".", 1), line)?,
            });
        }
        let count = table.values.len() - before;
        // "1,5" may be one number or two.
        if separator == Separator::Comma
            && count == 2
            && !(whole || has_points || content.contains(", "))
        {
            fault!(
                "line {line}: {} is ambiguous; use a decimal point, or spaces between numbers",
                quoted(content)
            );
        }
        if before > 0 && count != table.columns {
            fault!(
                "line {line} has {count} numbers, but the lines before it have {}",
                table.columns
            );
        }
        table.columns = count;
    }
    Ok(table)
}

impl Separator {
    fn cells(self, line: &str) -> impl Iterator<Item = &str> {
        let is_mark = move |own: char| match self {
            Self::Space => own.is_whitespace(),
            Self::Comma => own == ',',
            Self::Semicolon => own == ';',
            Self::Tab => own == '\t',
        };
        let cells = line.trim_matches(is_mark).split(is_mark);
        let cells = cells.filter(move |cell| self != Self::Space || !cell.is_empty());
        cells.map(|cell| cell.trim().trim_matches('"').trim())
    }
}

/// A title, the names of the columns, or Excel's `sep=;`; and no value that has gone missing. A line
/// that ends in a number may be data with a stray word.
fn is_heading(line: &str) -> bool {
    const MISSING: [&str; 7] = ["nan", "inf", "infinity", "na", "n", "null", "none"];
    let line = line.trim_start_matches([' ', '"', '\t', ',', ';']);
    let first =
        line.split(|own: char| !own.is_alphanumeric() && own != '_').next().unwrap_or_default();
    let last = line.rsplit([' ', '"', '\t', ',', ';']).find(|own| !own.is_empty());
    first.starts_with(char::is_alphabetic)
        && last.is_none_or(|own| own.parse::<f64>().is_err())
        && !MISSING
            .iter()
            .any(|own| first.eq_ignore_ascii_case(own) && (*own != "n" || line.contains('/')))
}
