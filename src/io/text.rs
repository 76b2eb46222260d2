//! Text files: their encoding, their lines and their numbers.

use std::io::{self, Cursor, Read, Write};

use super::content::Stream;
use super::{Parsed, fault};

/// Reads the whole file. Bytes that are not UTF-8 are replaced, which is harmless in a comment and
/// an error in a number.
pub(crate) fn decode(file: Stream) -> Parsed<String> {
    let text = String::from_utf8(normalised(file)?.into_bytes()?);
    Ok(text.unwrap_or_else(|bad| String::from_utf8_lossy(bad.as_bytes()).into()))
}

/// Converts a text to UTF-8 or an encoding that agrees with ASCII, with no byte-order mark and with
/// a line feed in each line end. A text that is already in this form stays unread.
pub(crate) fn normalised(mut file: Stream) -> Parsed<Stream> {
    let unit: Option<fn([u8; 2]) -> u16> = match file.head[..] {
        [0xff, 0xfe, ..] | [1..=127, 0, 1..=127, 0, ..] => Some(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=127, 0, 1..=127, ..] => Some(u16::from_be_bytes),
        _ => None,
    };
    let whole = |bytes: Vec<u8>| {
        let length = bytes.len() as u64;
        Stream::new(Cursor::new(bytes), Some(length))
    };
    if let Some(unit) = unit {
        let bytes = file.into_bytes()?;
        let letters = char::decode_utf16(bytes.as_chunks().0.iter().copied().map(unit));
        let text: String = letters.map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)).collect();
        file = whole(text.into_bytes())?;
    }
    if file.head.contains(&0) {
        fault!("this is binary data of an unknown format");
    }
    if file.head.starts_with("\u{feff}".as_bytes()) {
        file.read_exact(&mut [0; 3])?;
        let length = file.length;
        file = Stream::new(file, length)?;
    }
    if file.head.contains(&b'\r') && !file.head.contains(&b'\n') {
        let mut bytes = file.into_bytes()?;
        bytes.iter_mut().filter(|byte| **byte == b'\r').for_each(|byte| *byte = b'\n');
        file = whole(bytes)?;
    }
    Ok(file)
}

/// Whether a trimmed line is neither blank, nor a comment, nor the end-of-file mark of DOS. A
/// spreadsheet's `#N/A` is no comment.
pub(super) fn is_data(line: &str) -> bool {
    let errors = ["#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?"];
    !line.is_empty() && !line.starts_with(['%', '#', '\x1a'])
        || errors.iter().any(|error| line.starts_with(error))
}

/// The lines that hold data, trimmed, each with its line number from 1.
pub(super) fn data_lines(text: &str) -> impl Iterator<Item = (usize, &str)> + Clone {
    (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| is_data(line))
}

/// A finite number. It may have a typographic minus, or one of Fortran's exponents: `1.0D+03`, and
/// `1.0-100` where three digits leave no room for the letter.
pub(super) fn number(word: &str, line: usize) -> Parsed<f64> {
    let respelled = |_| {
        let mut text = word.replace(['D', 'd'], "e").replace('−', "-");
        if let [.., b'0'..=b'9', b'+' | b'-', b'1'..=b'3', b'0'..=b'9', b'0'..=b'9'] =
            text.as_bytes()
            && text.contains('.')
        {
            text.insert(text.len() - 4, 'e');
        }
        text.parse()
    };
    match word.parse::<f64>().or_else(respelled) {
        Ok(value) if value.is_finite() => Ok(value),
        Ok(_) => fault!("line {line}: {} is not finite", quoted(word)),
        Err(_) if word.contains(',') => fault!(
            "line {line}: {} is not a number; use a decimal point, and spaces between numbers",
            quoted(word)
        ),
        Err(_) => fault!("line {line}: {} is not a number", quoted(word)),
    }
}

/// Quotes some text from a file for an error message.
pub(crate) fn quoted(text: &str) -> String {
    /// Longer text is cut, so that the message fits on a line or two.
    const MAX_CHARS: usize = 60;
    format!("{:?}", text.chars().take(MAX_CHARS).collect::<String>())
}

/// Writes one entry a line, with the fewest digits that read back exactly.
pub(super) fn write_vector(file: &mut dyn Write, vector: &[f64]) -> io::Result<()> {
    vector.iter().try_for_each(|value| writeln!(file, "{value:e}"))
}
