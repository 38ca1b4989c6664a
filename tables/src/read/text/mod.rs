//! Reads CSV and TSV into columns of untyped text.
//!
//! ```text
//! file -> unpack -> Unicode -> Blocks -+-> cells::parse -> chunk 0
//!         gzip,     to UTF-8,  whole   +-> cells::parse -> chunk 1
//!         zstd      by pieces  rows    +-> ...
//!         \--- one thread at a time ---/   \-- in parallel --/
//! ```
//!
//! On opening, [`Layout`] finds the delimiter and the header in the start of the text. Each block of the
//! rest then becomes one chunk of the table. The chunks keep the file's order, and of several errors that
//! of the earliest block is reported.

mod blocks;
mod cells;
mod layout;
mod unicode;

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Result;
use blocks::Blocks;
use encoding_rs::Encoding;
use layout::Layout;
use ljcoord_errors::Error;
use rayon::prelude::*;
use unicode::Unicode;

use super::decoding::Budget;
use super::sniff;
use crate::Notify;
use crate::table::{Column, LineMark, Table};

const MOST_ROW_BYTES: usize = 16 << 20;
const MOST_COLUMNS: usize = 16_384;

/// What the user says about a text file; the rest is detected.
#[derive(Clone, Default, PartialEq)]
pub struct Dialect {
    pub delimiter: Option<u8>,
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
    pub(super) fn legacy_encoding(&self) -> Result<Option<&'static Encoding>, Error> {
        let Some(label) = &self.encoding else { return Ok(None) };
        let unknown =
            || Error::usage(format!("--encoding {label} is unknown; try windows-1252 or shift_jis"));
        Encoding::for_label_no_replacement(label.as_bytes()).map(Some).ok_or_else(unknown)
    }
}

/// Where the names of the columns are.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Header {
    #[default]
    Detect,
    Absent,
    /// On this line, counted from 1.
    Line(usize),
}

/// A text file whose layout is known, and whose rows have yet to be parsed.
pub(super) struct Text {
    blocks: Blocks,
    layout: Layout,
    dialect: Dialect,
}

impl Text {
    pub fn open(
        path: &Path,
        dialect: &Dialect,
        legacy: Option<&'static Encoding>,
        keys: &[String],
        notify: Notify,
    ) -> Result<(Vec<Column>, Self)> {
        let mut blocks = Blocks::new(Unicode::new(sniff::unpacked(path)?, legacy));
        let tabs = ["tsv", "tab"].contains(&&*sniff::extension(path));
        let (start, whole) = blocks.start()?;
        let layout = Layout::detect(start, whole, dialect, keys, tabs)?;
        if let Some(line) = layout.below_title {
            notify(format!("{}: the header is line {line}; the title above it is skipped", path.display()));
        }
        blocks.begin(layout.body, layout.delimiter);
        let columns = layout.names.iter().map(|name| Column::untyped(name)).collect();
        Ok((columns, Self { blocks, layout, dialect: dialect.clone() }))
    }

    pub fn read(self, table: &mut Table, columns: &[usize], budget: &Budget, notify: Notify) -> Result<()> {
        let Self { mut blocks, layout, dialect } = self;
        let failed = AtomicBool::new(false);
        let next = || if failed.load(Ordering::Relaxed) { None } else { blocks.next() };
        let parse = |block: Result<blocks::Block>| {
            let parsed = cells::parse(&block?, &layout, &dialect, columns)?;
            parsed.arrays.iter().try_for_each(|array| budget.charge(array))?;
            Ok(parsed)
        };
        let mut parsed: Vec<(usize, Result<_>)> = std::iter::from_fn(next)
            .enumerate()
            .par_bridge()
            .map(|(index, block)| {
                (index, parse(block).inspect_err(|_| failed.store(true, Ordering::Relaxed)))
            })
            .collect();
        parsed.sort_unstable_by_key(|(index, _)| *index);
        let mut empty_rows = 0;
        for (_, block) in parsed {
            let block = block?;
            let first = table.rows();
            table.lines.extend(block.lines.iter().map(|mark| LineMark { row: first + mark.row, ..*mark }));
            table.push(columns, block.arrays);
            empty_rows += block.empty_rows;
        }
        if empty_rows > 0 {
            notify(format!("{}: skipped {empty_rows} empty rows; --keep-empty-rows keeps them", table.name));
        }
        Ok(())
    }
}
