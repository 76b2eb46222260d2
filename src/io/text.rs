//! Text files: their encoding, their numbers, and plain tables.

use std::io::{self, Read, Write};

use super::{Parsed, Table, fault};

/// The whole file. A byte-order mark selects UTF-8 or UTF-16. Other bytes that are not UTF-8 are
/// replaced, which is harmless in a comment and an error in a number.
pub(crate) fn decode(mut file: impl Read) -> Parsed<String> {
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
    };
    let mut text = match &bytes[..] {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ => String::from_utf8(bytes)
            .unwrap_or_else(|bad| String::from_utf8_lossy(bad.as_bytes()).into()),
    };
    if text.starts_with('\u{feff}') {
        text.remove(0);
    }
    if text.contains('\0') {
        fault!("this is binary data of an unknown format, or UTF-16 without a byte-order mark");
    }
    // Line ends of a carriage return alone.
    Ok(if text.contains('\n') { text } else { text.replace('\r', "\n") })
}

/// The lines that are neither blank nor comments, trimmed, each with its number from 1.
pub(super) fn data_lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let lines = (1..).zip(text.lines().map(str::trim));
    lines.filter(|(_, line)| !line.is_empty() && !line.starts_with(['%', '#']))
}

/// A finite number, which may have Fortran's `D` before its exponent.
pub(super) fn number(word: &str, line: usize) -> Parsed<f64> {
    match word.parse::<f64>().or_else(|_| word.replace(['D', 'd'], "e").parse()) {
        Ok(value) if value.is_finite() => Ok(value),
        Ok(_) => fault!("line {line}: {} is not finite", quoted(word)),
        Err(_) if word.contains(',') => fault!(
            "line {line}: {} is not a number; use a decimal point, and spaces between numbers",
            quoted(word)
        ),
        Err(_) => fault!("line {line}: {} is not a number", quoted(word)),
    }
}

/// The start of some text from a file, fit for a message.
pub(crate) fn quoted(text: &str) -> String {
    format!("{:?}", text.chars().take(60).collect::<String>())
}

/// Numbers separated by white space, equally many on each line.
pub(super) fn read_table(text: &str) -> Parsed<Table> {
    let mut table = Table { columns: 0, values: Vec::new() };
    for (line, content) in data_lines(text) {
        let before = table.values.len();
        for word in content.split_whitespace() {
            table.values.push(number(word, line)?);
        }
        let count = table.values.len() - before;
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

/// One entry a line, with the fewest digits that read back exactly.
pub(super) fn write_vector(file: &mut dyn Write, vector: &[f64]) -> io::Result<()> {
    vector.iter().try_for_each(|value| writeln!(file, "{value:e}"))
}
