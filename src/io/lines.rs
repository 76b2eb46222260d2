//! Texts with an entry of a matrix on each line, parsed on all threads.

use std::io::Read;

use super::content::Stream;
use super::text::{is_data, number, quoted};
use super::{Parsed, Part, fault};
use crate::parallel;

/// The bytes that one task parses: few enough for the cache, and enough to be worth a task.
const PIECE: u64 = 1 << 19;
/// A longer line is refused, so that a file without line ends cannot fill the memory.
const LONGEST_LINE: usize = 1 << 24;
/// The fast path reads at most this many digits of an index, so that the number cannot overflow.
const MAX_DIGITS: usize = 11;

/// A row and a column, counted from 0, and a value.
pub type Entry = (u32, u32, f64);

#[derive(Clone, Copy, PartialEq)]
pub enum Symmetry {
    General,
    Symmetric,
    Skew,
    /// The imaginary part of a Hermitian matrix. It is skew, but the file holds its diagonal too.
    Conjugate,
}

impl Symmetry {
    /// An entry's mirror image, over the entry.
    pub fn sign(self) -> f64 {
        match self {
            Self::General => 0.0,
            Self::Symmetric => 1.0,
            Self::Skew | Self::Conjugate => -1.0,
        }
    }
}

/// The numbers that each line holds.
#[derive(Clone, Copy, PartialEq)]
pub enum Fields {
    /// A value alone, whose entry gets the position (0, 0).
    Value,
    /// A row and a column, whose entry gets the value one.
    Position,
    Both,
}

#[derive(Clone, Copy)]
pub struct Rules {
    pub fields: Fields,
    /// Unless this is the only part, a value is two numbers.
    pub(super) part: Part,
    /// Unless this is general, each entry that has a position also yields its mirror image.
    pub symmetry: Symmetry,
    pub shape: (usize, usize),
    /// The index of the first row and column.
    pub base: usize,
    /// The number of entries that the header declares, if there is a header.
    pub count: Option<usize>,
}

/// How far a text has been read.
#[derive(Clone, Copy, Default)]
struct Place {
    lines: usize,
    entries: usize,
    /// Whether a symmetric file holds the lower triangle, once an off-diagonal entry has shown it.
    lower: Option<bool>,
}

impl Rules {
    /// Reads the entries in order, in several parts. `lines` is the number of lines before `text`.
    pub fn read(&self, text: impl Read + Send, lines: usize) -> Parsed<Vec<Vec<Entry>>> {
        let batch = || vec![Vec::new(); 2 * rayon::current_num_threads()];
        let mut source = Pieces { text, rest: Vec::new() };
        let (mut present, mut next) = (batch(), batch());
        let (mut place, mut parts) = (Place { lines, ..Place::default() }, Vec::new());
        source.fill(&mut present)?;
        while !present[0].is_empty() {
            let alone = |number: usize| self.parse(&present[number], Place::default());
            let (filled, parsed) = match present[1].is_empty() {
                true => (source.fill(&mut next), vec![alone(0)]),
                false => parallel::join(
                    || source.fill(&mut next),
                    || parallel::map(present.len(), alone),
                ),
            };
            for (piece, parsed) in present.iter().zip(parsed) {
                // A faulty piece is parsed again from its true place, to get the message right.
                let joined =
                    parsed.ok().and_then(|(part, end)| Some((part, self.join(place, end)?)));
                let (entries, end) = joined.map_or_else(|| self.parse(piece, place), Ok)?;
                parts.push(entries);
                place = end;
            }
            filled?;
            std::mem::swap(&mut present, &mut next);
        }
        match self.count {
            Some(count) if place.entries < count => fault!(
                "the file is truncated: it ends after {} of the {count} entries that the header declares",
                place.entries
            ),
            _ => Ok(parts),
        }
    }

    /// The place after a piece that was parsed alone, if it fits what has come before.
    fn join(&self, before: Place, piece: Place) -> Option<Place> {
        let (entries, lower) = (before.entries + piece.entries, before.lower.or(piece.lower));
        let fits =
            self.count.is_none_or(|count| entries <= count) && piece.lower.or(lower) == lower;
        fits.then_some(Place { lines: before.lines + piece.lines, entries, lower })
    }

    fn parse(&self, mut piece: &[u8], mut place: Place) -> Parsed<(Vec<Entry>, Place)> {
        let mirrors = self.symmetry != Symmetry::General && self.fields != Fields::Value;
        let lines = memchr::memchr_iter(b'\n', piece).count().min(piece.len() / 2);
        let mut entries = Vec::new();
        while !piece.is_empty() {
            place.lines += 1;
            let line = place.lines;
            let Some((row, column, value)) = self.next_line(&mut piece, line)? else { continue };
            place.entries += 1;
            if let Some(count) = self.count.filter(|&count| place.entries > count) {
                fault!(
                    "line {line}: there are more than the {count} entries that the header declares"
                );
            }
            if entries.is_empty() {
                entries.reserve_exact(lines << usize::from(mirrors));
            }
            entries.push((row, column, value));
            if mirrors && row != column {
                if *place.lower.get_or_insert(row > column) != (row > column) {
                    fault!(
                        "line {line}: a symmetric file holds one triangle, but this has entries of both; call it general"
                    );
                }
                entries.push((column, row, self.symmetry.sign() * value));
            } else if mirrors && self.symmetry == Symmetry::Skew && value != 0.0 {
                fault!("line {line}: a skew-symmetric matrix has only zeros on its diagonal");
            }
        }
        Ok((entries, place))
    }

    /// Takes a line, and gives its entry unless it is blank or a comment.
    #[inline]
    fn next_line(&self, piece: &mut &[u8], line: usize) -> Parsed<Option<Entry>> {
        if self.part == Part::Only
            && let Some((entry, rest)) = self.plain(piece)
        {
            *piece = rest;
            return Ok(Some(entry));
        }
        if let [b'\n', rest @ ..] = piece {
            *piece = rest;
            return Ok(None);
        }
        let end = memchr::memchr(b'\n', piece).map_or(piece.len(), |at| at + 1);
        let content = String::from_utf8_lossy(piece.split_off(..end).unwrap_or_default());
        // A spreadsheet writes an empty row as its separators.
        let is_entry = is_data(content.trim()) && content.contains(|c| !" \t\r\n,;".contains(c));
        is_entry.then(|| self.any(content.trim(), line)).transpose()
    }

    /// The fast path: parses a line in the usual form, and returns its entry and the text after it.
    #[inline]
    fn plain<'a>(&self, mut rest: &'a [u8]) -> Option<(Entry, &'a [u8])> {
        let blank = |rest: &'a [u8]| {
            &rest[rest.iter().take_while(|byte| matches!(byte, b' ' | b'\t' | b'\r')).count()..]
        };
        let mut index = |count: usize| {
            rest = blank(rest);
            let (mut digits, mut index) = (0, 0usize);
            while let Some(digit @ b'0'..=b'9') = rest.get(digits).filter(|_| digits < MAX_DIGITS) {
                (digits, index) = (digits + 1, 10 * index + usize::from(digit - b'0'));
            }
            rest = &rest[digits..];
            let is_whole = digits > 0 && rest.first()?.is_ascii_whitespace();
            (is_whole && (self.base..count + self.base).contains(&index))
                .then(|| (index - self.base) as u32)
        };
        let (row, column) = match self.fields {
            Fields::Value => (0, 0),
            _ => (index(self.shape.0)?, index(self.shape.1)?),
        };
        rest = blank(rest);
        let (value, length) = match self.fields {
            Fields::Position => (1.0, 0),
            _ => fast_float2::parse_partial::<f64, _>(rest).ok().filter(|(x, _)| x.is_finite())?,
        };
        blank(&rest[length..]).strip_prefix(b"\n").map(|rest| ((row, column, value), rest))
    }

    /// The slow path: parses a line in any form. A file without a header may be as MATLAB writes
    /// it, with commas or semicolons between the numbers and with its indices as reals; or as deal.II does, with the
    /// indices in parentheses.
    fn any(&self, content: &str, line: usize) -> Parsed<Entry> {
        let base = self.base;
        let index = |word: &str, name: &str, count: usize| match word.parse::<f64>() {
            Ok(index)
                if (base as f64..(count + base) as f64).contains(&index)
                    && index.fract() == 0.0 =>
            {
                Ok(index as u32 - base as u32)
            }
            Ok(0.0) => fault!(
                "line {line}: the {name} is 0, so the indices seem zero-based, but they must count from 1"
            ),
            _ => {
                fault!(
                    "line {line}: the {name} is {}, but must be from {base} to {}",
                    quoted(word),
                    (count + base).saturating_sub(1)
                )
            }
        };
        let entry = |row, column, value: Parsed<f64>| -> Parsed<_> {
            Ok((index(row, "row", self.shape.0)?, index(column, "column", self.shape.1)?, value?))
        };
        let separator = [';', ',']
            .into_iter()
            .find(|&mark| self.count.is_none() && content.matches(mark).count() > 1);
        let bracketed = content
            .strip_prefix('(')
            .and_then(|rest| rest.split_once(')'))
            .filter(|_| self.count.is_none());
        let (indices, rest) = bracketed.unwrap_or(("", content));
        let words = indices
            .split([',', ' '])
            .chain(rest.split(|c: char| c.is_whitespace() || Some(c) == separator));
        let mut words = words.map(|word| word.trim_matches('"')).filter(|word| !word.is_empty());
        let mut first: [_; 4] = std::array::from_fn(|_| words.next());
        if self.part != Part::Only {
            let at = if self.fields == Fields::Value { 0 } else { 2 };
            if first[at + 1].is_none()
                || first.get(at + 2).copied().flatten().or(words.next()).is_some()
            {
                fault!(
                    "line {line}: expected a real and an imaginary part, not {}",
                    quoted(content)
                );
            }
            first[at] = self.part.of([first[at], first[at + 1]], "")?;
            first[at + 1] = None;
        }
        let expected = match (self.fields, first) {
            (Fields::Both, [Some(row), Some(column), Some(value), None]) => {
                return entry(row, column, number(value, line));
            }
            (Fields::Position, [Some(row), Some(column), None, _]) => {
                return entry(row, column, Ok(1.0));
            }
            (Fields::Value, [Some(value), None, ..]) => return Ok((0, 0, number(value, line)?)),
            (Fields::Both, [.., Some(_)]) => "a row, a column and a value that is not complex",
            (Fields::Both, _) => "a row, a column and a value",
            (Fields::Position, _) => "a row and a column",
            (Fields::Value, _) => "one value",
        };
        fault!("line {line}: expected {expected}, not {}", quoted(content))
    }
}

/// Cuts a text into pieces of whole lines.
struct Pieces<R> {
    text: R,
    /// The start of the next line.
    rest: Vec<u8>,
}

impl<R: Read> Pieces<R> {
    /// Reads the next pieces. Those past the end of the text are left empty.
    fn fill(&mut self, pieces: &mut [Vec<u8>]) -> Parsed<()> {
        pieces.iter_mut().for_each(Vec::clear);
        for piece in pieces {
            piece.append(&mut self.rest);
            loop {
                let start = piece.len();
                if (&mut self.text).take(PIECE).read_to_end(piece)? < PIECE as usize {
                    return Ok(());
                }
                if let Some(end) = memchr::memrchr(b'\n', &piece[start..]) {
                    self.rest.extend(piece.drain(start + end + 1..));
                    break;
                }
                if piece.len() > LONGEST_LINE {
                    fault!("a line is too long, at over {LONGEST_LINE} bytes");
                }
            }
        }
        Ok(())
    }
}

/// Refuses a text whose entries cannot fit in memory, counting only as many as its length allows.
pub fn require_room(text: &Stream, entries: usize) -> Parsed<()> {
    // An entry takes 16 bytes as a triplet, and 12 more in CSR form.
    const ENTRY_BYTES: u64 = 28;
    let most = text.length.map_or(0, |bytes| bytes / "1 1 1\n".len() as u64);
    Ok(crate::memory::require(ENTRY_BYTES * most.min(entries as u64), || "reading it".into())?)
}
