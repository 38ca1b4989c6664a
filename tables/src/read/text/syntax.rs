//! The grammar of delimited text, as a machine that takes one byte at a time.
//!
//! ```text
//!            quote            quote            space
//! Start -----------> Quoted <-------> Closed --------> Padded
//!   |                 |  ^              |
//!   v other    escape v  | any          | other: a stray quote
//! Plain          QuotedEscape           v
//! ```
//!
//! Outside quotes, a delimiter or line break leads back to `Start`. A quote opens a cell only as the cell's
//! first byte, and is an ordinary character elsewhere in an unquoted cell. An escape counts inside quotes, or
//! everywhere if there are no quotes. It protects only bytes that would be special, so `C:\dir` keeps its
//! backslash.

use std::ops::Range;

use memchr::memchr_iter;
use serde::{Deserialize, Serialize};

use super::MOST_COLUMNS;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::read) struct Syntax {
    pub delimiter: u8,
    pub quote: Option<u8>,
    pub escape: Option<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum State {
    Start,
    Plain,
    PlainEscape,
    Quoted,
    QuotedEscape,
    /// After a quote inside quotes, which either closes the cell or is the first of two.
    Closed,
    /// In the spaces between a closing quote and the end of its cell.
    Padded,
}

/// What a byte is.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Content,
    /// Content, as is the escape before it, which protects nothing.
    ContentAfterEscape,
    /// A quote or an escape.
    Markup,
    Delimiter,
    Break,
    /// Content after a closing quote, which is not allowed.
    Stray,
}

pub(super) fn is_break(byte: u8) -> bool {
    matches!(byte, b'\n' | b'\r')
}

/// How many line breaks there are: LF, CRLF or CR.
pub(super) fn breaks(text: &[u8]) -> usize {
    let lone = memchr_iter(b'\r', text).filter(|at| text.get(at + 1) != Some(&b'\n')).count();
    memchr_iter(b'\n', text).count() + lone
}

impl Syntax {
    #[inline]
    pub(super) fn step(self, state: State, byte: u8) -> (State, Role) {
        let is_quote = Some(byte) == self.quote;
        let is_escape = Some(byte) == self.escape;
        let escaped = |is_special: bool| if is_special { Role::Content } else { Role::ContentAfterEscape };
        match state {
            State::Quoted if is_quote => (State::Closed, Role::Markup),
            State::Quoted if is_escape => (State::QuotedEscape, Role::Markup),
            State::Quoted => (State::Quoted, Role::Content),
            State::QuotedEscape => (State::Quoted, escaped(is_quote || is_escape)),
            State::PlainEscape => {
                (State::Plain, escaped(is_escape || byte == self.delimiter || is_break(byte)))
            }
            _ if byte == self.delimiter => (State::Start, Role::Delimiter),
            _ if is_break(byte) => (State::Start, Role::Break),
            State::Start if is_quote => (State::Quoted, Role::Markup),
            State::Start | State::Plain if is_escape && self.quote.is_none() => {
                (State::PlainEscape, Role::Markup)
            }
            State::Start | State::Plain => (State::Plain, Role::Content),
            State::Closed if is_quote => (State::Quoted, Role::Content),
            State::Closed | State::Padded if byte == b' ' => (State::Padded, Role::Content),
            State::Closed | State::Padded => (State::Plain, Role::Stray),
        }
    }

    /// Writes the content of one cell to `out`, which has room for `cell`, and returns its length.
    pub(super) fn unquote(self, cell: &[u8], out: &mut [u8]) -> usize {
        let mut state = State::Start;
        let mut len = 0;
        for (at, &byte) in cell.iter().enumerate() {
            let (next, role) = self.step(state, byte);
            state = next;
            if role == Role::ContentAfterEscape {
                out[len] = cell[at - 1];
                len += 1;
            }
            if role != Role::Markup {
                out[len] = byte;
                len += 1;
            }
        }
        len
    }

    pub(super) fn content(self, cell: &[u8]) -> Vec<u8> {
        let mut content = vec![0; cell.len()];
        let len = self.unquote(cell, &mut content);
        content.truncate(len);
        content
    }

    pub(super) fn is_quoted(self, cell: &[u8]) -> bool {
        self.quote.is_some() && cell.first() == self.quote.as_ref()
    }

    /// Whether a row has nothing but delimiters and white space, quoted or not. A single quoted cell is how
    /// a table of one column writes an empty string, and so is a row.
    pub(super) fn is_empty_row(self, row: &[u8]) -> bool {
        if row.iter().any(|&byte| self.is_substance(byte)) {
            return false;
        }
        let mut state = State::Start;
        let mut is_split = false;
        for &byte in row {
            let (next, role) = self.step(state, byte);
            state = next;
            is_split |= role == Role::Delimiter;
            if !matches!(role, Role::Delimiter | Role::Markup) && !byte.is_ascii_whitespace() {
                return false;
            }
        }
        is_split || !self.is_quoted(row)
    }

    /// Whether any row with this byte is not empty.
    #[inline(always)]
    pub(super) fn is_substance(self, byte: u8) -> bool {
        byte != self.delimiter && Some(byte) != self.quote && !byte.is_ascii_whitespace()
    }

    /// Whether each line of `row` would be a row of `width` cells if there were no quotes.
    pub(super) fn has_lines_like_rows(self, row: &[u8], width: usize) -> bool {
        let mut lines = row.split(|&byte| is_break(byte)).filter(|line| !line.is_empty()).peekable();
        let is_row = |line: &[u8]| memchr_iter(self.delimiter, line).count() + 1 == width;
        self.quote.is_some()
            && lines.next().is_some_and(is_row)
            && lines.peek().is_some()
            && lines.all(is_row)
    }

    /// The rows of `text`, slowly and without refusing any. Blank lines are none.
    pub(super) fn records(self, text: &[u8]) -> impl Iterator<Item = Record<'_>> {
        let mut end = 0;
        let mut line = 0;
        let mut counted = 0;
        std::iter::from_fn(move || {
            let start = end + text[end..].iter().position(|&byte| !is_break(byte))?;
            line += breaks(&text[counted..start]);
            counted = start;
            let record = self.record(text, start, line);
            end = record.span.end;
            Some(record)
        })
    }

    fn record(self, text: &[u8], start: usize, line: usize) -> Record<'_> {
        let mut record = Record { cells: Vec::new(), span: start..text.len(), line, fault: None };
        let mut state = State::Start;
        let mut cell = start;
        for (at, &byte) in text.iter().enumerate().skip(start) {
            let (next, role) = self.step(state, byte);
            state = next;
            match role {
                Role::Break => {
                    record.span.end = at;
                    break;
                }
                Role::Delimiter => {
                    if record.cells.len() < MOST_COLUMNS {
                        record.cells.push(&text[cell..at]);
                    }
                    cell = at + 1;
                }
                Role::Stray => record.fault = record.fault.or(Some((Fault::Stray, cell))),
                _ => {}
            }
        }
        if matches!(state, State::Quoted | State::QuotedEscape) {
            record.fault = record.fault.or(Some((Fault::Unclosed, cell)));
        }
        record.cells.push(&text[cell..record.span.end]);
        record
    }

    /// The line and column of the byte that follows `before`, which starts with a row on `first_line`.
    pub(super) fn place(self, before: &[u8], first_line: usize) -> String {
        let text = [before, b"."].concat();
        let column = self.records(&text).last().map_or(1, |record| record.cells.len());
        format!("line {}, column {column}", first_line + breaks(&text))
    }
}

/// One row.
pub(super) struct Record<'a> {
    /// The cells with their quotes. A row that is too wide has one more than [`MOST_COLUMNS`].
    pub cells: Vec<&'a [u8]>,
    /// The row's bytes, without its line break.
    pub span: Range<usize>,
    /// How many line breaks come before it.
    pub line: usize,
    /// The first cell that is wrongly quoted, with the offset of its opening quote.
    pub fault: Option<(Fault, usize)>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Fault {
    Stray,
    Unclosed,
}
