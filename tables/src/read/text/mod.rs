//! Reads CSV and TSV into columns of untyped text.
//!
//! ```text
//! open      the start of the file -> unicode, layout, quoting -> Text
//! measure   a piece of the file   -> rows (scan)              -> its number of rows
//! decode    a unit                -> rows (scan) -> cells     -> chunks
//! ```
//!
//! [`syntax`] defines the grammar, and is what the faster [`scan`] is tested against.

mod cells;
mod layout;
mod measure;
mod quoting;
mod rows;
mod scan;
mod syntax;
#[cfg(test)]
mod tests;
mod unicode;

use std::ops::Range;
use std::path::Path;

use anyhow::{Result, anyhow, ensure};
use bytes::Bytes;
use encoding_rs::Encoding;
use layout::Layout;
use ljcoord_errors::Error;
pub use measure::Measure;
use memchr::{memchr_iter, memchr2_iter, memrchr2};
use quoting::Leeway;
use serde::{Deserialize, Serialize};
pub(super) use syntax::Syntax;
use syntax::breaks;
use unicode::Assumed;
pub(super) use unicode::transcode;

use super::part::{Content, Format, PartColumn, Supply};
use super::region::Region;
use super::sniff;
use super::spool::Spools;
use super::store::{Recipe, Store};

pub(super) const MOST_ROW_BYTES: usize = 16 << 20;
pub(super) const MOST_COLUMNS: usize = 16_384;
pub(super) const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
/// How much of a file is looked at, unless its lines are very long.
const SAMPLE_BYTES: usize = 1 << 20;

/// What the user says about a text file; the rest is detected.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Dialect {
    pub delimiter: Option<u8>,
    pub quote: Symbol,
    /// What protects a quote inside quotes. A doubled quote is one quote in any case.
    pub escape: Symbol,
    /// The label of the encoding of a file that is not Unicode.
    pub encoding: Option<String>,
    pub header: Header,
    /// The spellings of NULL, besides the empty cell.
    pub nulls: Vec<String>,
    /// Whether a row with too few cells ends in NULLs.
    pub pad_rows: bool,
    /// Whether a row of empty cells is a row of NULLs.
    pub keep_empty_rows: bool,
}

impl Dialect {
    /// The encoding that the label in `encoding` names.
    fn legacy_encoding(&self) -> Result<Option<&'static Encoding>, Error> {
        let Some(label) = &self.encoding else { return Ok(None) };
        let unknown =
            || Error::usage(format!("--encoding {label} is unknown; try windows-1252 or shift_jis"));
        Encoding::for_label_no_replacement(label.as_bytes()).map(Some).ok_or_else(unknown)
    }

    /// The syntax with `delimiter`, and the quoting of RFC 4180 where the user has named no other.
    fn syntax(&self, delimiter: u8) -> Syntax {
        let quote = self.quote.or(Some(b'"'));
        Syntax { delimiter, quote, escape: self.escape.or(None).filter(|&escape| Some(escape) != quote) }
    }
}

/// A character with a part in quoting.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Symbol {
    #[default]
    Detect,
    Absent,
    /// An ASCII character that is no white space.
    Byte(u8),
}

impl Symbol {
    fn or(self, usual: Option<u8>) -> Option<u8> {
        match self {
            Self::Detect => usual,
            Self::Absent => None,
            Self::Byte(byte) => Some(byte),
        }
    }
}

/// Where the names of the columns are.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Header {
    #[default]
    Detect,
    Absent,
    /// On this line, counted from 1.
    Line(usize),
}

/// A text file whose layout is known, and whose rows have yet to be parsed.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Text {
    /// The text as UTF-8.
    pub store: Store,
    encoding: Assumed,
    syntax: Syntax,
    /// The readings that may still replace `syntax`, should it fail further on.
    leeway: Leeway,
    width: usize,
    /// The bytes after the header, and the line on which they start.
    body: Range<u64>,
    first_line: usize,
    piece_bytes: u64,
    pad_rows: bool,
    keep_empty_rows: bool,
}

impl Text {
    pub fn open(
        store: Store,
        spools: &Spools,
        path: &Path,
        dialect: &Dialect,
        keys: &[String],
    ) -> Result<Content> {
        let encoding = Assumed::detect(&store.region(spools)?, dialect.legacy_encoding()?)?;
        let store = match encoding.is_utf8() {
            true => store,
            false => Store::made_by(Recipe::Transcode { store, encoding: encoding.name.clone() }, spools)?,
        };
        let region = store.region(spools)?;
        let start = after_mark(&region)?;
        let (sample, is_whole) = sample(&region, start)?;
        ensure!(
            !sample.iter().take_while(|byte| !b"\r\n".contains(byte)).any(|&byte| byte == 0),
            "it is binary, and not Parquet, Arrow or SOSD; give one of those, or CSV"
        );
        if Encoding::utf8_valid_up_to(&sample) < sample.len() {
            // The likeliest delimiter serves to name the column.
            let likeliest = b"|\t;,".iter().copied().max_by_key(|&byte| memchr_iter(byte, &sample).count());
            unicode::check(
                &sample,
                1,
                dialect.syntax(dialect.delimiter.or(likeliest).unwrap_or(b',')),
                &encoding,
            )?;
        }

        let tabs = ["tsv", "tab"].contains(&&*sniff::extension(path));
        let layout = Layout::detect(&sample, is_whole, dialect, keys, tabs)?;
        let body = start + layout.body as u64..region.len();
        let bytes = body.end - body.start;
        let rows = layout.estimated_rows(&sample, bytes);
        let column = |(at, (name, share)): (usize, (&String, &f64))| {
            PartColumn::untyped(Supply::Stored(at), name, (bytes as f64 * share) as u64 + 4 * rows)
        };
        let columns = layout.names.iter().zip(&layout.shares).enumerate().map(column).collect();
        let text = Self {
            store,
            encoding,
            syntax: layout.syntax,
            leeway: layout.leeway,
            width: layout.names.len(),
            body,
            first_line: 1 + breaks(&sample[..layout.body]),
            piece_bytes: piece_bytes(bytes),
            pad_rows: dialect.pad_rows,
            keep_empty_rows: dialect.keep_empty_rows,
        };
        Ok(Content { rows, notes: layout.notes, ..Content::new(Format::Text(text), columns, Vec::new()) })
    }
}

/// Enough pieces for hundreds of threads, unless those would be very small. A fuzzer's inputs are tiny, and
/// have to be cut too.
#[allow(unexpected_cfgs)]
fn piece_bytes(body_bytes: u64) -> u64 {
    if cfg!(fuzzing) { (body_bytes / 3).max(1) } else { (body_bytes / 1024).clamp(2 << 20, 8 << 20) }
}

/// The offset after any byte-order mark of UTF-8.
pub(super) fn after_mark(region: &Region) -> Result<u64> {
    let len = BYTE_ORDER_MARK.len();
    Ok(if region.up_to(0, len)? == BYTE_ORDER_MARK { len as u64 } else { 0 })
}

/// The first whole lines from `start` on, in which to look for the header, and whether that is all of them.
fn sample(region: &Region, start: u64) -> Result<(Bytes, bool)> {
    const LEAST_LINES: usize = 8;
    let mut len = SAMPLE_BYTES;
    loop {
        let text = region.up_to(start, len)?;
        if start + text.len() as u64 == region.len() {
            return Ok((text, true));
        } else if len > MOST_ROW_BYTES || memchr2_iter(b'\n', b'\r', &text).nth(LEAST_LINES).is_some() {
            let lines = text.slice_ref(whole_lines(&text));
            ensure!(!lines.is_empty(), too_long(1));
            return Ok((lines, false));
        }
        len = (4 * len).min(MOST_ROW_BYTES + SAMPLE_BYTES);
    }
}

/// `text` up to its last line break. A CR at the very end may be half of a CRLF, and does not count.
fn whole_lines(text: &[u8]) -> &[u8] {
    let sure = text.strip_suffix(b"\r").unwrap_or(text);
    &text[..memrchr2(b'\n', b'\r', sure).map_or(0, |at| at + 1)]
}

fn too_long(line: usize) -> anyhow::Error {
    let most = MOST_ROW_BYTES >> 20;
    anyhow!(
        "line {line}: a row or cell may have up to {most} MiB; look for an unclosed quote, or use Parquet"
    )
}
