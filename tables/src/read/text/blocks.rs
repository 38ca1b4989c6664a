//! Cuts text into blocks of whole rows, and refuses the quoting that the csv crate would guess at.
//!
//! A line break ends a row only outside quotes, so [`scan`] follows the quotes from the start of a row. A
//! block ends after the last such break, and the rest waits for the next piece of the file:
//!
//! ```text
//! pending    1,ab\n2,"c\nd"\n3,"e\nf
//!            \--- block ----/\ rest /
//! ```
//!
//! The pending text therefore always starts with a row, and each block can be parsed on its own. A quote
//! opens a cell only as the cell's first byte; elsewhere in an unquoted cell it is an ordinary character.

use anyhow::{Error, Result, anyhow};
use encoding_rs::UTF_8;
use memchr::{memchr, memchr_iter, memrchr2};

use super::MOST_ROW_BYTES;
use super::unicode::{Next, Unicode};

pub(super) struct Block {
    pub text: Vec<u8>,
    /// The line of the file on which the block starts, counted from 1.
    pub first_line: usize,
}

/// An iterator over the blocks of a file. It ends after the first error.
pub(super) struct Blocks {
    source: Unicode,
    next: Next,
    /// Text that has been read but is in no block yet. It starts with a row.
    pending: Vec<u8>,
    /// The line on which `pending` starts.
    line: usize,
    delimiter: u8,
}

/// How many line breaks there are: LF, CRLF or CR.
pub(super) fn breaks(text: &[u8]) -> usize {
    let lone = memchr_iter(b'\r', text).filter(|at| text.get(at + 1) != Some(&b'\n')).count();
    memchr_iter(b'\n', text).count() + lone
}

/// Where the whole rows of some text end, and what stands in the way of more.
struct Scan {
    /// The byte after the last line break that ends a row, or 0 if there is none.
    end: usize,
    /// A quote that opens a cell and is not closed.
    open: Option<usize>,
    /// A quote that opens a cell and is closed in the middle of it.
    stray: Option<usize>,
}

fn scan(text: &[u8], delimiter: u8) -> Scan {
    let separates = |byte: u8| [delimiter, b'\n', b'\r'].contains(&byte);
    let mut scan = Scan { end: 0, open: None, stray: None };
    let mut at = 0;
    loop {
        let quote = memchr(b'"', &text[at..]).map(|found| at + found);
        // A CR at the very end may be half of a CRLF.
        let outside = &text[at..quote.unwrap_or(text.len() - usize::from(text[at..].ends_with(b"\r")))];
        scan.end = memrchr2(b'\n', b'\r', outside).map_or(scan.end, |found| at + found + 1);
        let Some(quote) = quote else { return scan };
        at = quote + 1;
        if quote > 0 && !separates(text[quote - 1]) {
            continue;
        }
        let Some(after) = quoted_cell_end(text, at) else { return Scan { open: Some(quote), ..scan } };
        at = after;
        // Only spaces may come between the closing quote and the end of the cell.
        let next = text[at..].iter().find(|&&byte| byte != b' ' || separates(byte));
        if next.is_some_and(|&byte| !separates(byte)) {
            return Scan { stray: Some(quote), ..scan };
        }
    }
}

/// The byte after the quote that closes a cell whose content starts at `at`. Doubled quotes are content.
fn quoted_cell_end(text: &[u8], mut at: usize) -> Option<usize> {
    loop {
        at += memchr(b'"', &text[at..])? + 1;
        if text.get(at) != Some(&b'"') {
            return Some(at);
        }
        at += 1;
    }
}

impl Blocks {
    pub fn new(source: Unicode) -> Self {
        Self { source, next: Next::More, pending: Vec::new(), line: 1, delimiter: b',' }
    }

    /// The start of the text, in which to look for the header, and whether that is all of it.
    pub fn start(&mut self) -> Result<(&[u8], bool)> {
        const LINES: usize = 8;
        while self.next == Next::More && breaks(&self.pending) < LINES && self.pending.len() <= MOST_ROW_BYTES
        {
            self.next = self.source.append_to(&mut self.pending)?;
        }
        if let Next::Malformed(_) = self.next {
            // The likeliest delimiter serves to name the column.
            let count = |delimiter: &u8| memchr_iter(*delimiter, &self.pending).count();
            self.delimiter = b"|\t;,".iter().copied().max_by_key(count).unwrap_or(b',');
        }
        self.check_encoding()?;
        if self.next == Next::More && breaks(&self.pending) == 0 {
            return Err(self.too_long(0));
        }
        Ok((&self.pending, self.next == Next::End))
    }

    /// Skips the first `body` bytes, which hold the title and the header, and sets the delimiter of the
    /// rows.
    pub fn begin(&mut self, body: usize, delimiter: u8) {
        self.line += breaks(&self.pending[..body]);
        self.pending.drain(..body);
        self.delimiter = delimiter;
    }

    /// The line and column of a byte of the pending text.
    fn place(&self, at: usize) -> String {
        let before = [&self.pending[..at], b"."].concat();
        let row = &before[scan(&before, self.delimiter).end..];
        let mut cells = csv::ByteRecord::new();
        let _ = super::cells::reader(row, self.delimiter).read_byte_record(&mut cells);
        format!("line {}, column {}", self.line + breaks(&before), cells.len())
    }

    fn too_long(&self, row: usize) -> Error {
        let line = self.line + breaks(&self.pending[..row]);
        super::cells::too_long(line)
    }

    fn check_encoding(&self) -> Result<()> {
        let Next::Malformed(encoding) = self.next else { return Ok(()) };
        let remedy = match encoding == UTF_8 && self.pending.is_ascii() {
            true => "name its code page with --encoding, such as windows-1252",
            false => "check --encoding, or save all of the file as UTF-8",
        };
        Err(anyhow!("{} is not {}; {remedy}", self.place(self.pending.len()), encoding.name()))
    }

    /// Reads until the pending text has a whole row, and cuts off all its whole rows. `None` at the file's
    /// end.
    fn cut(&mut self) -> Result<Option<Block>> {
        let end = loop {
            self.check_encoding()?;
            let Scan { end, open, stray } = scan(&self.pending, self.delimiter);
            let last = self.next == Next::End;
            if let Some(quote) = stray.or(open.filter(|_| last)) {
                let fault =
                    if stray.is_some() { "is closed in the middle of a cell" } else { "is never closed" };
                return Err(anyhow!(
                    "{}: a quote {fault}; double the quotes inside a quoted cell, or check --delimiter",
                    self.place(quote)
                ));
            } else if last {
                break self.pending.len();
            } else if end > 0 {
                break end;
            } else if self.pending.len() > MOST_ROW_BYTES + 1 {
                return Err(self.too_long(end));
            }
            self.next = self.source.append_to(&mut self.pending)?;
        };
        let rest = self.pending.split_off(end);
        let block = Block { text: std::mem::replace(&mut self.pending, rest), first_line: self.line };
        self.line += breaks(&block.text);
        Ok((end > 0).then_some(block))
    }
}

impl Iterator for Blocks {
    type Item = Result<Block>;

    fn next(&mut self) -> Option<Self::Item> {
        self.cut().inspect_err(|_| (self.next, self.pending) = (Next::End, Vec::new())).transpose()
    }
}
