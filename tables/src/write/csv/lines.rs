//! Putting the pieces of lines together, a few rows at a time.
//!
//! First each column finds the span of its text for each of the rows. That is in the table's own buffer
//! where no cell needs quotes, and otherwise in a buffer of the column. Then one loop copies the spans.

use std::ops::Range;

use anyhow::{Context, Result};
use arrow_schema::Field;

use super::quoting::Style;
use crate::arrays::{Strings, is_text};
use crate::names::quoted;
use crate::spelling::{Speller, speller};
use crate::write::buffer::Appender;
use crate::write::gather::{Cells, NULL};

/// The most rows at a time. Their spans stay in the cache.
pub(super) const STEP: usize = 128;

/// What one place in the line has for each row of a batch.
pub(super) enum Piece<'a> {
    /// The text of so many cells, with their quotes and delimiters. A NULL stands for that many NULLs.
    Finished {
        texts: Cells,
        cells: usize,
    },
    Strings(Cells),
    Values(Cells, &'a Field),
}

impl<'a> Piece<'a> {
    pub fn cells(cells: Cells, field: &'a Field) -> Self {
        if is_text(field.data_type()) { Self::Strings(cells) } else { Self::Values(cells, field) }
    }
}

/// What is known of a buffer of strings as a whole.
#[derive(Clone, Copy, PartialEq)]
enum Quotes {
    /// Only an empty cell needs them.
    IfEmpty,
    /// Only an empty cell, or one of white space, needs them.
    IfBlank,
    Unknown,
}

enum Reader<'a> {
    /// With the text for a NULL.
    Finished(Strings<'a>, Vec<u8>),
    Strings(Strings<'a>, Quotes),
    Values(Speller<'a>, &'a Field),
}

struct Column<'a> {
    reader: Reader<'a>,
    indexes: &'a [u32],
    spans: Vec<Range<usize>>,
    /// The text of the current rows, unless the table's buffer serves.
    own_text: Appender,
    has_own_text: bool,
    /// Holds values that are spelled but not yet quoted.
    spelled: Vec<u8>,
}

fn quotes(style: Style, text: &[u8]) -> Quotes {
    if style.passes_all(text) {
        Quotes::IfEmpty
    } else if style.escape_formulas || style.has_special(text) {
        Quotes::Unknown
    } else {
        Quotes::IfBlank
    }
}

/// Whether the cells at `spans` of `text` can be copied as they are. `indexes` tells which are NULL.
fn all_pass(style: Style, quotes: Quotes, text: &[u8], spans: &[Range<usize>], indexes: &[u32]) -> bool {
    let cells = spans.iter().zip(indexes);
    let null_passes = |index: u32| (index == NULL) & !style.is_lone;
    match quotes {
        Quotes::IfEmpty => {
            cells.fold(true, |all, (span, &index)| all & (!span.is_empty() | null_passes(index)))
        }
        Quotes::IfBlank => cells
            .into_iter()
            .all(|(span, &index)| null_passes(index) || !text[span.clone()].trim_ascii_start().is_empty()),
        Quotes::Unknown => false,
    }
}

impl<'a> Column<'a> {
    fn new(piece: &'a Piece, style: Style) -> Result<Self> {
        let (cells, reader) = match piece {
            Piece::Finished { texts, cells } => {
                (texts, Reader::Finished(Strings::of(&texts.values), vec![style.delimiter; cells - 1]))
            }
            Piece::Strings(cells) => {
                let strings = Strings::of(&cells.values);
                // Looking at the whole buffer pays only if a fair share of it is written.
                let is_used = cells.values.len() <= 16 * cells.indexes.len();
                let text = &strings.bytes[strings.span_of(0..cells.values.len())];
                (cells, Reader::Strings(strings, if is_used { quotes(style, text) } else { Quotes::Unknown }))
            }
            Piece::Values(cells, field) => (cells, Reader::Values(speller(&cells.values, field)?, field)),
        };
        Ok(Self {
            reader,
            indexes: &cells.indexes,
            spans: Vec::new(),
            own_text: Appender::default(),
            has_own_text: false,
            spelled: Vec::new(),
        })
    }

    /// Sets `spans` to the finished text of `rows`.
    fn prepare(&mut self, rows: Range<usize>, style: Style) -> Result<()> {
        let indexes = &self.indexes[rows];
        self.spans.clear();
        let (text, quotes) = match &self.reader {
            Reader::Finished(texts, _) if !indexes.contains(&NULL) => {
                self.spans.extend(indexes.iter().map(|&at| texts.span(at)));
                self.has_own_text = false;
                return Ok(());
            }
            Reader::Finished(texts, nulls) => {
                self.own_text.clear();
                for &index in indexes {
                    let start = self.own_text.len();
                    self.own_text.extend(if index == NULL { nulls } else { texts.get(index) });
                    self.spans.push(start..self.own_text.len());
                }
                self.has_own_text = true;
                return Ok(());
            }
            Reader::Strings(strings, quotes) => {
                self.spans.extend(indexes.iter().map(|&at| if at == NULL { 0..0 } else { strings.span(at) }));
                (strings.bytes, *quotes)
            }
            Reader::Values(speller, field) => {
                self.spelled.clear();
                for &index in indexes {
                    let start = self.spelled.len();
                    if index != NULL {
                        speller(index as usize, &mut self.spelled).with_context(|| {
                            format!(
                                "column {} has a value without a spelling; write Arrow",
                                quoted(field.name())
                            )
                        })?;
                    }
                    self.spans.push(start..self.spelled.len());
                }
                (&self.spelled[..], quotes(style, &self.spelled))
            }
        };
        self.has_own_text = !all_pass(style, quotes, text, &self.spans, indexes);
        if self.has_own_text {
            self.own_text.clear();
            for (span, &index) in self.spans.iter_mut().zip(indexes) {
                let start = self.own_text.len();
                match index {
                    NULL => style.null(&mut self.own_text),
                    _ => style.cell(&text[span.clone()], &mut self.own_text),
                }
                *span = start..self.own_text.len();
            }
        }
        Ok(())
    }

    /// The buffer that `spans` refer to.
    fn text(&self) -> &[u8] {
        match &self.reader {
            _ if self.has_own_text => self.own_text.padded(),
            Reader::Finished(strings, _) | Reader::Strings(strings, _) => strings.bytes,
            Reader::Values(..) => &self.spelled,
        }
    }
}

/// The lines of a batch.
pub(super) struct Lines<'a> {
    columns: Vec<Column<'a>>,
    style: Style,
    has_breaks: bool,
}

impl<'a> Lines<'a> {
    /// Unless `has_breaks`, nothing follows the last piece of a row.
    pub fn new(pieces: &'a [Piece], style: Style, has_breaks: bool) -> Result<Self> {
        let columns = pieces.iter().map(|piece| Column::new(piece, style)).collect::<Result<_>>()?;
        Ok(Self { columns, style, has_breaks })
    }

    /// Tells `ended` the length of `text` after each row.
    pub fn append(
        &mut self,
        rows: Range<usize>,
        text: &mut Appender,
        mut ended: impl FnMut(usize),
    ) -> Result<()> {
        self.columns.iter_mut().try_for_each(|column| column.prepare(rows.clone(), self.style))?;
        let pieces: Vec<_> = self.columns.iter().map(|column| (column.text(), &column.spans[..])).collect();
        let spans = pieces.iter().flat_map(|(_, spans)| *spans);
        let mut cursor = text.cursor(spans.map(|span| span.end - span.start + 1).sum());
        let ((last_text, last_spans), others) = pieces.split_last().expect("a result has a column");
        let delimiter = self.style.delimiter;
        for (row, last_span) in last_spans.iter().enumerate() {
            for (text, spans) in others {
                cursor.copy(text, spans[row].clone());
                cursor.extend(&[delimiter]);
            }
            cursor.copy(last_text, last_span.clone());
            if self.has_breaks {
                cursor.extend(b"\n");
            }
            ended(cursor.position());
        }
        Ok(())
    }
}
