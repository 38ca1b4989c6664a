//! Walks through the rows of a text file, one window at a time.
//!
//! A window starts with a row and is small enough to stay in the cache. Its whole rows are used, and the rest
//! is read again as the start of the next. Measuring and decoding both go through here, so they agree on what
//! a row is.

use anyhow::{Error, Result, anyhow, bail, ensure};
use ljcoord_kernels::simd::Simd;

use super::scan::Separators;
use super::syntax::{Fault, State, Syntax, is_break};
use super::{MOST_ROW_BYTES, Text, too_long};
use crate::read::region::Region;

const WINDOW_BYTES: usize = 1 << 17;
/// How far past the end of a cell the text can be read.
pub(super) const SLACK: usize = 32;

/// A row of a window.
#[derive(Clone, Copy)]
pub(super) struct Row {
    /// Which of the window's separators comes before its first cell.
    pub first: u32,
    pub cells: u32,
    /// How many lines after the window's first it starts.
    pub line: u32,
}

/// The buffers of a walk, which the next can use again.
#[derive(Default)]
pub(super) struct Window {
    /// At least [`SLACK`] bytes longer than the text in it.
    pub text: Vec<u8>,
    pub separators: Separators,
    pub rows: Vec<Row>,
    /// The bytes of the whole rows, with their line breaks.
    pub len: usize,
    pub first_line: usize,
}

impl Window {
    pub fn has_grown(&self) -> bool {
        self.text.len() > 2 * WINDOW_BYTES
    }
}

/// What a walk has met besides rows.
#[derive(Default)]
pub(super) struct Findings {
    /// Skipped rows that could have been meant as rows of NULLs.
    pub empty_rows: u64,
    /// Rows with a quoted cell whose lines look like rows, and the line of the first.
    pub swallowing_rows: u64,
    pub first_swallowing_line: usize,
    pub has_quotes: bool,
}

pub(super) struct Walk<'a> {
    pub file: &'a Text,
    pub region: Region,
    pub syntax: Syntax,
    /// The offset and line of the next row.
    pub offset: u64,
    pub line: usize,
    /// The walk takes the rows that start before this offset.
    pub limit: u64,
    pub window: Window,
    pub findings: Findings,
}

impl Walk<'_> {
    /// Moves to the next window, which may have no rows, and returns whether there is one. With `CELLS`, the
    /// rows are split into cells and their widths are checked.
    pub fn advance<const CELLS: bool>(&mut self) -> Result<bool> {
        /// Enough to hold the rest of most rows that start just before the limit.
        const OVERHANG: u64 = 1024;
        if self.offset >= self.limit {
            return Ok(false);
        }
        let left = self.region.len() - self.offset;
        let mut wanted =
            (self.limit - self.offset + OVERHANG).min(self.file.piece_bytes).min(WINDOW_BYTES as u64);
        loop {
            let is_last = wanted >= left;
            let len = self.fill::<CELLS>(wanted.min(left) as usize, is_last, State::Start)?;
            let has_rows = !self.window.separators.row_ends().is_empty();
            if has_rows {
                self.findings.has_quotes |= self.window.separators.has_quotes;
                self.list_rows::<CELLS>()?;
                self.window.len = self.window.len.min(left as usize);
                self.offset += self.window.len as u64;
                return Ok(true);
            } else if is_last || self.window.separators.is_stray {
                return Err(self.misquoted(len));
            }
            ensure!(len <= MOST_ROW_BYTES + 1, too_long(self.line));
            wanted = (wanted * 4).min(MOST_ROW_BYTES as u64 + 4);
        }
    }

    /// The offset of the next row, if the walk's offset is inside a quoted cell and that row starts before
    /// the limit.
    pub fn after_open_quote(&mut self) -> Option<u64> {
        let left = self.limit - self.offset;
        for wanted in [left.min(4096), left] {
            let len = self.fill::<false>(wanted as usize, false, State::Quoted).ok()?;
            if let Some(&end) = self.window.separators.ends().get(1) {
                let is_crlf = self.window.text[end as usize..len].starts_with(b"\r\n");
                return Some(self.offset + u64::from(end) + 1 + u64::from(is_crlf));
            } else if self.window.separators.is_stray {
                break;
            }
        }
        None
    }

    /// Reads `len` bytes into the window and scans them. Returns the length of what was scanned.
    fn fill<const CELLS: bool>(&mut self, mut len: usize, is_last: bool, state: State) -> Result<usize> {
        let Window { text, separators, .. } = &mut self.window;
        if text.len() < len + 2 + SLACK {
            text.resize(len + 2 + SLACK, 0);
        }
        self.region.read_at(self.offset, &mut text[..len])?;
        if !is_last && text[len - 1] == b'\r' {
            // It may be half of a CRLF.
            len -= 1;
        } else if is_last && !is_break(text[len - 1]) {
            text[len] = b'\n';
            len += 1;
        }
        let syntax = self.syntax;
        Simd::detect().run(
            #[inline(always)]
            || separators.scan::<CELLS>(&text[..len], syntax, state),
        );
        Ok(len)
    }

    /// The error for a window whose first row does not end.
    fn misquoted(&self, len: usize) -> Error {
        let text = &self.window.text[..len];
        let record = self.syntax.records(text).next();
        let Some((fault, quote)) = record.and_then(|record| record.fault) else {
            return anyhow!(
                "line {}: the file ends in an escape; check --escape, or fetch it again",
                self.line
            );
        };
        let fault = match fault {
            Fault::Stray => "is closed in the middle of a cell",
            Fault::Unclosed => "is never closed",
        };
        anyhow!(
            "{}: a quote {fault}; double the quotes inside a quoted cell, or say --quote none if quotes are \
             ordinary characters, or --escape '\\' if a backslash protects them",
            self.syntax.place(&text[..quote], self.line)
        )
    }

    /// Lists the window's rows, without the empty ones that are skipped.
    fn list_rows<const CELLS: bool>(&mut self) -> Result<()> {
        let Self { file, syntax, findings, .. } = self;
        let Window { text, separators, rows, .. } = &mut self.window;
        let syntax = *syntax;
        let limit = (self.limit - self.offset).min(u64::from(u32::MAX)) as usize;
        let ends = separators.ends();
        let is_second_half = |at: usize| text[at] == b'\n' && at > 0 && text[at - 1] == b'\r';
        let mut inner_breaks = &separators.inner_breaks[..];
        rows.clear();
        let mut first = 0;
        let mut start = 0;
        let mut line = 0;
        for &last in separators.row_ends() {
            let end = ends[last as usize] as usize;
            let row = Row { first, cells: last - first, line };
            if start == end && is_second_half(end) {
                // The LF of a CRLF ends no row of its own.
            } else if start >= limit {
                break;
            } else {
                line += 1;
                let is_usual = syntax.is_substance(text[start])
                    && (!CELLS || row.cells as usize == file.width)
                    && end - start <= MOST_ROW_BYTES;
                let row_line = self.line + row.line as usize;
                if is_usual
                    || file.keeps::<CELLS>(
                        syntax,
                        text,
                        &ends[first as usize..=last as usize],
                        row_line,
                        findings,
                    )?
                {
                    rows.push(row);
                }
                if inner_breaks.first().is_some_and(|&at| (at as usize) < end) {
                    let count = inner_breaks.iter().take_while(|&&at| (at as usize) < end).count();
                    line += inner_breaks[..count].iter().filter(|&&at| !is_second_half(at as usize)).count()
                        as u32;
                    line -= u32::from(is_second_half(end));
                    inner_breaks = &inner_breaks[count..];
                    if CELLS && syntax.has_lines_like_rows(&text[start..end], file.width) {
                        if findings.swallowing_rows == 0 {
                            findings.first_swallowing_line = row_line;
                        }
                        findings.swallowing_rows += 1;
                    }
                }
            }
            first = last;
            start = end + 1;
        }
        self.window.len = start;
        self.window.first_line = self.line;
        self.line += line as usize;
        Ok(())
    }
}

impl Text {
    /// Whether a row that may be empty, or of the wrong width, is a row of the table. `ends` are the separators
    /// around its cells.
    fn keeps<const CELLS: bool>(
        &self,
        syntax: Syntax,
        text: &[u8],
        ends: &[u32],
        line: usize,
        findings: &mut Findings,
    ) -> Result<bool> {
        let between = |before: u32, after: u32| &text[before.wrapping_add(1) as usize..after as usize];
        let count = ends.len() - 1;
        let row = between(ends[0], ends[count]);
        let width = self.width;
        ensure!(row.len() <= MOST_ROW_BYTES, too_long(line));
        // With one column, a blank line is how most programs write NULL.
        if row.is_empty() && width > 1 {
            return Ok(false);
        } else if syntax.is_empty_row(row) {
            findings.empty_rows += u64::from(!self.keep_empty_rows);
            return Ok(self.keep_empty_rows);
        } else if !CELLS {
            return Ok(true);
        }
        ensure!(
            count >= width || self.pad_rows,
            "line {line}, column {}: the row has {count} cells but the header {width}; \
             --pad-rows fills it with NULLs, and --header names another line",
            count + 1
        );
        let is_filled = |cell: &[u8]| !cell.is_empty() && !syntax.content(cell).trim_ascii().is_empty();
        let Some(column) = (width..count).find(|&at| is_filled(between(ends[at], ends[at + 1]))) else {
            return Ok(true);
        };
        let has_protected =
            |byte: u8| syntax.escape.is_none() && row.windows(2).any(|pair| pair == [b'\\', byte]);
        let remedy = if syntax.quote.is_some_and(has_protected) {
            "say --escape '\\' if a backslash protects quotes, or check --delimiter"
        } else if has_protected(syntax.delimiter) {
            "say --quote none --escape '\\' if a backslash protects delimiters, or check --delimiter"
        } else {
            "quote cells that hold the delimiter, or check --delimiter and --header"
        };
        bail!(
            "line {line}, column {}: the row has {count} cells but the header {width}; {remedy}",
            column + 1
        )
    }
}
