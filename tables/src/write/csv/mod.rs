//! CSV and TSV in UTF-8. NULL is an empty cell, and an empty string is `""`.
//!
//! A line is made of *pieces*, each a cell or several. Adjacent columns of a small table that many rows
//! use are written once as one piece for each of its rows, and from then on only copied.

mod lines;
mod prerendering;
mod quoting;

use std::ops::Range;

use anyhow::Result;
use arrow_array::ArrayRef;
use arrow_schema::SchemaRef;
use lines::{Lines, Piece};
use ljcoord_kernels::Side;
pub use prerendering::Prerendering;
use quoting::Style;

use super::Format;
use super::buffer::Appender;
use super::columns::Columns;
use super::content::Content;
use super::encoder::{Encoder, FileFormat, Full, GroupInfo};
use super::format::Room;
use super::gather::{Batch, Cells};
use super::text::{TEXT_GROWTH, TextGroups};
use crate::kind::{ABSENT, row_of};
use crate::spelling::check_spelled;

pub(super) struct Csv {
    schema: SchemaRef,
    style: Style,
    groups: TextGroups,
    /// The largest table whose text a writer keeps.
    room_to_render: Room,
    header: Vec<u8>,
    runs: Vec<Run>,
    /// For each column, how many cells its piece has. Those within prerendered text have no piece.
    cells_in_piece: Vec<usize>,
}

/// Adjacent columns whose cells depend on the row of one side alone, or a coalesced key.
struct Run {
    side: Option<Side>,
    columns: Range<usize>,
}

impl Csv {
    pub fn new(columns: &Columns, delimiter: u8, format: Format) -> Result<Self> {
        let schema = columns.schema.clone();
        let style =
            Style { delimiter, escape_formulas: format.escape_formulas, is_lone: schema.fields().len() == 1 };
        let mut names = Appender::default();
        for (at, field) in schema.fields().iter().enumerate() {
            check_spelled(field)?;
            style.cell(field.name().as_bytes(), &mut names);
            names.extend(&[if at + 1 == schema.fields().len() { b'\n' } else { delimiter }]);
        }
        let groups = TextGroups::new(format);
        let header = groups.packed(names.content())?.into();
        let room_to_render = Room { rows: format.group_bytes / 128, bytes: format.group_bytes / 2 };

        let mut runs: Vec<Run> = Vec::new();
        for (at, content) in columns.contents.iter().enumerate() {
            match runs.last_mut() {
                Some(run) if run.side == content.side() => run.columns.end += 1,
                _ => runs.push(Run { side: content.side(), columns: at..at + 1 }),
            }
        }
        let cells_in_piece = columns.contents.iter().map(|content| match content {
            Content::Text { cells, .. } => *cells,
            Content::InText(_) => 0,
            _ => 1,
        });
        Ok(Self {
            schema,
            style,
            groups,
            room_to_render,
            header,
            runs,
            cells_in_piece: cells_in_piece.collect(),
        })
    }

    fn pieces(&self, run: &Run, batch: &Batch) -> Result<Vec<Piece<'_>>> {
        let piece = |at: usize| {
            Ok(match self.cells_in_piece[at] {
                1 => Piece::cells(batch.cells(at)?, self.schema.field(at)),
                cells => Piece::Finished { texts: batch.cells(at)?, cells },
            })
        };
        run.columns.clone().filter(|&at| self.cells_in_piece[at] > 0).map(piece).collect()
    }

    /// The text of `run` for each of `rows`, and then for an absent row.
    fn render(&self, run: &Run, side: Side, rows: Range<u64>, batch: &Batch) -> Result<ArrayRef> {
        let pair = |row| if side == Side::R { [row, ABSENT] } else { [ABSENT, row] };
        let pairs: Vec<_> = rows.chain([ABSENT]).map(pair).collect();
        let pieces = self.pieces(run, &batch.with_pairs(&pairs))?;
        prerendering::rendered(&pieces, self.style, pairs.len())
    }
}

impl FileFormat for Csv {
    fn header(&self) -> Vec<u8> {
        self.header.clone()
    }

    fn footer(&self, _: Vec<(u64, GroupInfo)>) -> Result<Vec<u8>> {
        Ok(Vec::new())
    }

    fn encoder(&self) -> Box<dyn Encoder + '_> {
        let uses = self.runs.iter().map(|_| Use::default()).collect();
        Box::new(Group { file: self, text: Appender::default(), uses })
    }

    /// The text of a few rows exists in their columns' buffers and in the group, which is then compressed.
    /// Besides, a small table is gathered whole and kept as text. All buffers grow by doubling.
    fn encoder_bytes(&self, batch_rows: usize, row_bytes: usize) -> usize {
        let columns = self.schema.fields().len();
        let line = TEXT_GROWTH * row_bytes + columns;
        let step = batch_rows.min(lines::STEP) * (line + 16 * columns);
        let small = self.room_to_render;
        let rendered = small.rows * 32 + TEXT_GROWTH * small.bytes.min(small.rows * row_bytes);
        4 * step + self.groups.peak_bytes(step) + 2 * rendered
    }
}

/// How much a run has been written from its latest source.
#[derive(Default)]
struct Use {
    source: Option<u64>,
    rows: u64,
    /// What [`Csv::render`] gave for the source.
    rendered: Option<ArrayRef>,
}

struct Group<'a> {
    file: &'a Csv,
    text: Appender,
    /// An entry for each run.
    uses: Vec<Use>,
}

impl<'a> Group<'a> {
    /// The run `at` as one piece, if its source is small and has been used often enough to pay for that.
    fn rendered(&mut self, at: usize, batch: &Batch) -> Result<Option<Piece<'a>>> {
        const USES_OF_A_ROW: u64 = 4;
        let run = &self.file.runs[at];
        let Some(side) = run.side else { return Ok(None) };
        let source = batch.sources[side];
        let Some(rows) = source.rows_if_within(self.file.room_to_render) else { return Ok(None) };
        let used = &mut self.uses[at];
        if used.source != Some(source.identity) {
            *used = Use { source: Some(source.identity), ..Use::default() };
        }
        used.rows += batch.len() as u64;
        let count = rows.end - rows.start;
        if used.rendered.is_none() && used.rows > USES_OF_A_ROW * count {
            used.rendered = Some(self.file.render(run, side, rows.clone(), batch)?);
        }
        let index = |pair| (row_of(pair, side) - rows.start).min(count) as u32;
        let texts = |text| Cells::new(text, batch.pairs().iter().map(index).collect());
        let piece = |text| Piece::Finished { texts: texts(text), cells: run.columns.len() };
        Ok(used.rendered.clone().map(piece))
    }
}

impl Encoder for Group<'_> {
    fn room(&self) -> Room {
        self.file.groups.room
    }

    fn write(&mut self, batch: &Batch, full: Full) -> Result<()> {
        let file = self.file;
        let mut pieces = Vec::new();
        for (at, run) in file.runs.iter().enumerate() {
            match self.rendered(at, batch)? {
                Some(piece) => pieces.push(piece),
                None => pieces.extend(file.pieces(run, batch)?),
            }
        }
        let mut lines = Lines::new(&pieces, file.style, true)?;
        for first in (0..batch.len()).step_by(lines::STEP) {
            lines.append(first..batch.len().min(first + lines::STEP), &mut self.text, drop)?;
            if self.text.len() >= file.groups.full_bytes {
                self.flush(full)?;
            }
        }
        Ok(())
    }

    fn flush(&mut self, full: Full) -> Result<()> {
        self.file.groups.finish(self.text.content(), full)?;
        self.text.clear();
        Ok(())
    }
}
