//! Which cells need quotes, and how they get them.

use serde::{Deserialize, Serialize};

use crate::keys::is_value;
use crate::write::buffer::Appender;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Style {
    pub delimiter: u8,
    pub escape_formulas: bool,
    /// Whether the result has one column. Its NULLs are quoted, because readers would skip a blank line.
    pub is_lone: bool,
}

impl Style {
    /// Whether all cells that lie in `text` can be copied as they are, unless they are empty.
    pub fn passes_all(&self, text: &[u8]) -> bool {
        let is_doubtful = |byte: u8| (byte <= b'"') | (byte == self.delimiter);
        let passes = |block: &[u8]| !block.iter().fold(false, |found, &byte| found | is_doubtful(byte));
        !self.escape_formulas && text.chunks(1 << 10).all(passes)
    }

    /// Whether `cell` can be copied as it is.
    #[inline]
    pub fn passes(&self, cell: &[u8]) -> bool {
        // A spreadsheet may split at another delimiter, and find a formula behind it.
        let is_risky = || cell.iter().any(|byte| b",;\t".contains(byte)) || is_formula(cell);
        !(cell.trim_ascii_start().is_empty() || self.has_special(cell) || self.escape_formulas && is_risky())
    }

    /// Whether `text` has a quote, a line break or the delimiter.
    #[inline]
    pub fn has_special(&self, text: &[u8]) -> bool {
        let is_special =
            |byte: u8| (byte == b'"') | (byte == b'\n') | (byte == b'\r') | (byte == self.delimiter);
        text.chunks(1 << 10).any(|block| block.iter().fold(false, |found, &byte| found | is_special(byte)))
    }

    /// Appends a cell to `text`, in quotes if it needs them.
    pub fn cell(&self, cell: &[u8], text: &mut Appender) {
        if self.passes(cell) {
            return text.extend(cell);
        }
        let mut cursor = text.cursor(cell.len() + memchr::memchr_iter(b'"', cell).count() + 3);
        cursor.extend(if self.escape_formulas && is_formula(cell) { b"\"'" } else { b"\"" });
        let mut start = 0;
        for quote in memchr::memchr_iter(b'"', cell) {
            // The next piece starts with the same quote, which doubles it.
            cursor.extend(&cell[start..=quote]);
            start = quote;
        }
        cursor.extend(&cell[start..]);
        cursor.extend(b"\"");
    }

    pub fn null(&self, text: &mut Appender) {
        text.extend(if self.is_lone { b"\"\"" } else { b"" });
    }
}

/// Whether a spreadsheet could run the cell. A signed number is harmless.
fn is_formula(cell: &[u8]) -> bool {
    let cell = String::from_utf8_lossy(cell);
    let marked = cell.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    cell.starts_with(['\t', '\r', '\n']) || marked && !is_value(&cell)
}
