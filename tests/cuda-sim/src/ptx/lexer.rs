//! Splits PTX into words and punctuation.

use crate::error::{Error, Result, ensure, error};

/// A cursor over tokens. The token after the last is the empty string.
#[derive(Clone)]
pub struct Lexer<'a> {
    text: &'a str,
    start: usize,
    end: usize,
    line: u32,
}

/// A dot continues a word, so that an opcode and its modifiers are one token.
fn in_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | b'%' | b'.')
}

fn word_length(text: &[u8]) -> usize {
    let length = text.iter().position(|&byte| !in_word(byte)).unwrap_or(text.len());
    match &text[length..] {
        [b':', b':', rest @ ..] => length + 2 + word_length(rest),
        _ => length,
    }
}

impl<'a> Lexer<'a> {
    /// Starts at a byte offset that lies on the given line.
    pub fn new(text: &'a str, offset: usize, line: u32) -> Self {
        let mut lexer = Self { text, start: offset, end: offset, line };
        lexer.advance();
        lexer
    }

    pub fn peek(&self) -> &'a str {
        &self.text[self.start..self.end]
    }

    pub fn offset(&self) -> usize {
        self.start
    }

    pub fn line(&self) -> u32 {
        self.line
    }

    /// Returns the current token and moves to the next.
    pub fn advance(&mut self) -> &'a str {
        let token = self.peek();
        loop {
            self.start = self.end;
            let rest = &self.text[self.start..];
            let rest_of_line = || rest.find('\n').unwrap_or(rest.len());
            let (length, skip) = match rest.as_bytes() {
                [] => (0, false),
                [b'/', b'/', ..] => (rest_of_line(), true),
                [b'/', b'*', ..] => (rest[2..].find("*/").map_or(rest.len(), |end| end + 4), true),
                [b'"', ..] => (rest[1..].find('"').map_or(rest.len(), |end| end + 2), false),
                [byte, ..] if byte.is_ascii_whitespace() => (1, true),
                bytes @ [byte, ..] if in_word(*byte) => match &rest[..word_length(bytes)] {
                    // Debugging directives, which end with the line rather than a semicolon.
                    ".loc" | ".file" => (rest_of_line(), true),
                    word => (word.len(), false),
                },
                _ => (rest.chars().next().map_or(0, char::len_utf8), false),
            };
            self.end += length;
            if !skip {
                return token;
            }
            self.line += rest[..length].bytes().filter(|&byte| byte == b'\n').count() as u32;
        }
    }

    pub fn accept(&mut self, token: &str) -> bool {
        let found = self.peek() == token;
        if found {
            self.advance();
        }
        found
    }

    pub fn unexpected(&self, wanted: &str) -> Error {
        error!(InvalidPtx, "expected {wanted}, found `{}`", self.peek())
    }

    pub fn expect(&mut self, token: &str) -> Result {
        if self.accept(token) { Ok(()) } else { Err(self.unexpected(&format!("`{token}`"))) }
    }

    /// Consumes the current token if `parse` makes sense of it.
    pub fn parse<T>(&mut self, wanted: &str, parse: impl Fn(&'a str) -> Option<T>) -> Result<T> {
        let value = parse(self.peek()).ok_or_else(|| self.unexpected(wanted))?;
        self.advance();
        Ok(value)
    }

    pub fn name(&mut self) -> Result<&'a str> {
        let starts_name = |c: char| c.is_ascii_alphabetic() || "_$%".contains(c);
        self.parse("a name", |token| token.starts_with(starts_name).then_some(token))
    }

    pub fn count(&mut self) -> Result<u32> {
        self.parse("a count", |token| token.parse().ok())
    }

    /// Items separated by commas, up to and including `end`.
    pub fn list<T>(&mut self, end: &str, item: impl Fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = Vec::new();
        while !self.accept(end) {
            if !items.is_empty() {
                self.expect(",")?;
            }
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// Skips to just after the next semicolon or balanced pair of braces.
    pub fn skip_statement(&mut self) -> Result {
        let mut depth = 0;
        loop {
            let token = self.advance();
            ensure!(!token.is_empty(), InvalidPtx, "the text ends within a statement");
            depth += i32::from(token == "{") - i32::from(token == "}");
            if depth <= 0 && matches!(token, ";" | "}") {
                return Ok(());
            }
        }
    }
}
