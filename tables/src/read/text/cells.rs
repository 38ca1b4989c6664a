//! Parses a block of rows into an array of strings for each column that is needed.

use std::sync::Arc;

use anyhow::{Error, Result, anyhow, ensure};
use arrow_array::builder::BinaryBuilder;
use arrow_array::{ArrayRef, StringArray};
use csv::ByteRecord;

use super::blocks::{Block, breaks};
use super::layout::Layout;
use super::{Dialect, MOST_ROW_BYTES};
use crate::table::LineMark;

/// The rows of one block.
pub(super) struct Parsed {
    pub arrays: Vec<ArrayRef>,
    /// Where the rows start in the file. Rows count from the start of the block.
    pub lines: Vec<LineMark>,
    /// Skipped rows that could have been meant as rows of NULLs.
    pub empty_rows: usize,
}

pub(super) fn reader(text: &[u8], delimiter: u8) -> csv::Reader<&[u8]> {
    csv::ReaderBuilder::new().has_headers(false).flexible(true).delimiter(delimiter).from_reader(text)
}

pub(super) fn too_long(line: usize) -> Error {
    let most = MOST_ROW_BYTES >> 20;
    anyhow!(
        "line {line}: a row or cell may have up to {most} MiB; look for an unclosed quote, or use Parquet"
    )
}

/// The rows of some text, with their places in it.
pub(super) struct Records<'a> {
    text: &'a [u8],
    reader: csv::Reader<&'a [u8]>,
    has_quotes: bool,
    pub cells: ByteRecord,
    /// The bytes of the present row, without its line break.
    pub span: std::ops::Range<usize>,
    /// How many line breaks the text has before the start of that row.
    pub breaks_to_start: usize,
    /// How many it has before the row's end, which is more if quoted cells hold line breaks.
    breaks_to_end: usize,
}

impl<'a> Records<'a> {
    pub fn new(text: &'a [u8], delimiter: u8) -> Self {
        let reader = reader(text, delimiter);
        let has_quotes = memchr::memchr(b'"', text).is_some();
        Self {
            text,
            reader,
            has_quotes,
            cells: ByteRecord::new(),
            span: 0..0,
            breaks_to_start: 0,
            breaks_to_end: 0,
        }
    }

    /// Moves to the next row, past any blank lines, and returns whether there is one. At the end of the
    /// text, `breaks_to_start` counts all its line breaks.
    pub fn advance(&mut self) -> bool {
        let is_break = |byte: &&u8| matches!(byte, b'\r' | b'\n');
        let found = self.reader.read_byte_record(&mut self.cells).expect("rows of any length, from memory");
        let after = &self.text[self.span.end..];
        let gap = &after[..after.iter().take_while(is_break).count()];
        let start = self.span.end + gap.len();
        let row = &self.text[start..(self.reader.position().byte() as usize).max(start)];
        let row = &row[..row.len() - row.iter().rev().take_while(is_break).count()];
        self.breaks_to_start =
            self.breaks_to_end + if matches!(gap, b"\n" | b"\r\n") { 1 } else { breaks(gap) };
        self.breaks_to_end = self.breaks_to_start + if self.has_quotes { breaks(row) } else { 0 };
        self.span = start..start + row.len();
        found
    }

    /// Whether the row has nothing but delimiters and spaces.
    pub fn is_empty(&self) -> bool {
        let quoted = self.cells.len() == 1 && self.text[self.span.clone()].starts_with(b"\"");
        !quoted && self.cells.as_slice().iter().all(u8::is_ascii_whitespace)
    }
}

/// Parses `block`, and keeps the cells of `columns`. An empty cell becomes NULL.
pub(super) fn parse(block: &Block, layout: &Layout, dialect: &Dialect, columns: &[usize]) -> Result<Parsed> {
    let width = layout.names.len();
    let mut builders: Vec<_> = columns.iter().map(|_| BinaryBuilder::with_capacity(0, 0)).collect();
    let mut lines = Vec::new();
    let mut rows = 0;
    let mut empty_rows = 0;
    let mut previous_line = None;
    let mut push = |line: usize, cells: &ByteRecord| {
        if previous_line.replace(line) != Some(line - 1) {
            lines.push(LineMark { row: rows, line });
        }
        rows += 1;
        for (builder, &column) in builders.iter_mut().zip(columns) {
            builder.append_option(cells.get(column).filter(|cell| !cell.is_empty()));
        }
    };
    let mut records = Records::new(&block.text, layout.delimiter);
    let mut next_line = block.first_line;
    loop {
        let found = records.advance();
        let line = block.first_line + records.breaks_to_start;
        let cells = &records.cells;
        // With one column, a blank line is how most programs write NULL.
        if width == 1 && dialect.keep_empty_rows {
            (next_line..line).for_each(|blank| push(blank, &ByteRecord::new()));
        } else if width == 1 {
            empty_rows += line.saturating_sub(next_line);
        }
        next_line = block.first_line + records.breaks_to_end + 1;
        if !found {
            break;
        } else if records.span.len() > MOST_ROW_BYTES {
            return Err(too_long(line));
        } else if !records.is_empty() {
            check_width(cells, width, line, dialect)?;
        } else if !dialect.keep_empty_rows {
            empty_rows += 1;
            continue;
        }
        push(line, cells);
    }
    let finish = |mut builder: BinaryBuilder| -> Result<ArrayRef> {
        Ok(Arc::new(StringArray::try_from_binary(builder.finish())?))
    };
    Ok(Parsed { arrays: builders.into_iter().map(finish).collect::<Result<_>>()?, lines, empty_rows })
}

/// Refuses a row with too few cells, unless rows are padded, and a row with text beyond the last column.
fn check_width(cells: &ByteRecord, width: usize, line: usize, dialect: &Dialect) -> Result<()> {
    let count = cells.len();
    ensure!(
        count >= width || dialect.pad_rows,
        "line {line}, column {}: the row has {count} cells but the header {width}; \
         --pad-rows fills it with NULLs, and --header names another line",
        count + 1
    );
    match (width..count).find(|&column| !cells[column].trim_ascii().is_empty()) {
        None => Ok(()),
        Some(column) => Err(anyhow!(
            "line {line}, column {}: the row has {count} cells but the header {width}; \
             quote cells that hold the delimiter, or check --delimiter and --header",
            column + 1
        )),
    }
}
