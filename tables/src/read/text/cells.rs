//! Copies the cells of a unit's rows into an array of strings for each column that is needed.
//!
//! Each window is gone through once for each such column, while it is in the cache. The buffers of a chunk
//! come back for the next one unless the receiver has kept its arrays.

use std::cell::Cell;
use std::sync::Arc;

use anyhow::Result;
use arrow_array::{ArrayRef, StringArray};
use arrow_buffer::{BooleanBuffer, Buffer, NullBuffer, OffsetBuffer};
use ljcoord_kernels::grown;
use ljcoord_kernels::simd::Simd;

use super::rows::{Row, SLACK, Walk, Window};
use super::scan::Quoting;
use super::syntax::Syntax;
use super::{Text, quoting, unicode};
use crate::LineMark;
use crate::read::decoding::chunk_rows;
use crate::read::part::{Batch, Batches, Span};
use crate::read::region::Region;
use crate::read::remarks::{Place, Remarks, Topic};

/// About how much text makes a chunk.
const CHUNK_BYTES: u64 = 2 << 20;

/// What a thread keeps from one unit to the next.
#[derive(Default)]
struct Buffers {
    columns: Vec<Column>,
    /// One column's cells in one window.
    values: Vec<u8>,
    offsets: Vec<i32>,
}

thread_local!(static IDLE: Cell<(Window, Buffers)> = Cell::default());

/// One column of the chunk that is being made.
#[derive(Default)]
struct Column {
    values: Vec<u8>,
    offsets: Vec<i32>,
    has_empty_cell: bool,
    /// The last chunk's array.
    lent: Option<StringArray>,
}

impl Column {
    /// Takes back the buffers of the last chunk if nobody else has them.
    fn reclaim(&mut self) {
        if let Some((offsets, values, _)) = self.lent.take().map(StringArray::into_parts) {
            self.values = values.into_vec().unwrap_or_default();
            self.offsets = offsets.into_inner().into_inner().into_vec().unwrap_or_default();
        }
    }

    fn start(&mut self, rows: usize) {
        self.reclaim();
        self.values.clear();
        self.offsets.clear();
        self.offsets.reserve_exact(rows + 1);
        self.offsets.push(0);
        self.has_empty_cell = false;
    }

    /// An empty cell becomes NULL.
    fn finish(&mut self) -> Result<ArrayRef> {
        // The receiver may hold the array for long.
        self.values.shrink_to(self.values.len() + self.values.len() / 4);
        self.offsets.shrink_to(self.offsets.len() + self.offsets.len() / 4);
        let offsets = std::mem::take(&mut self.offsets);
        let filled =
            || BooleanBuffer::collect_bool(offsets.len() - 1, |row| offsets[row] != offsets[row + 1]);
        let nulls = self.has_empty_cell.then(|| NullBuffer::new(filled()));
        let values = Buffer::from_vec(std::mem::take(&mut self.values));
        let array = StringArray::try_new(OffsetBuffer::new(offsets.into()), values, nulls)?;
        Ok(Arc::new(self.lent.insert(array).clone()))
    }
}

/// Copies `column` of `rows` to `values`, and writes where each cell ends, plus `base`, to `offsets`. Returns
/// the number of bytes. `QUOTES` says whether any cell may differ from its content.
#[inline(always)]
fn copy_cells<const QUOTES: bool>(
    window: &Window,
    syntax: Syntax,
    rows: &[Row],
    column: usize,
    base: usize,
    values: &mut [u8],
    offsets: &mut [i32],
) -> usize {
    let text = &window.text[..];
    let ends = window.separators.ends();
    let may_unescape = window.separators.quoting == Quoting::Unescaping;
    let mut filled = 0;
    for (row, offset) in rows.iter().zip(offsets) {
        if column < row.cells as usize {
            let around = &ends[row.first as usize + column..][..2];
            let mut start = around[0].wrapping_add(1) as usize;
            let mut end = around[1] as usize;
            if QUOTES && may_unescape && needs_unescaping(&text[start..end], syntax) {
                filled += syntax.unquote(&text[start..end], &mut values[filled..]);
                end = start;
            } else if QUOTES && Some(text[start]) == syntax.quote {
                start += 1;
                end -= 1;
            }
            // One move of a fixed length serves most cells, and the next cell overwrites the excess.
            values[filled..filled + SLACK].copy_from_slice(&text[start..start + SLACK]);
            if end - start > SLACK {
                values[filled..filled + end - start].copy_from_slice(&text[start..end]);
            }
            filled += end - start;
        }
        *offset = (base + filled) as i32;
    }
    filled
}

fn needs_unescaping(cell: &[u8], syntax: Syntax) -> bool {
    match (syntax.quote, cell) {
        (Some(quote), [first, inner @ .., last]) if *first == quote => {
            *last != quote || memchr::memchr2(quote, syntax.escape.unwrap_or(quote), inner).is_some()
        }
        (Some(_), _) => false,
        (None, _) => syntax.escape.is_some_and(|escape| cell.contains(&escape)),
    }
}

/// The chunks of one unit.
struct Chunks<'a> {
    walk: Walk<'a>,
    buffers: Buffers,
    columns: &'a [usize],
    chunk_rows: usize,
    /// How many of the window's rows are in chunks already.
    taken: usize,
    part: usize,
    remarks: &'a mut Remarks,
}

impl Text {
    /// Remarks name this file by the index `part`.
    pub fn decode<'a>(
        &'a self,
        region: Region,
        span: &Span,
        columns: &'a [usize],
        part: usize,
        remarks: &'a mut Remarks,
    ) -> Batches<'a> {
        let (mut window, mut buffers) = IDLE.take();
        window.rows.clear();
        buffers.columns.resize_with(columns.len(), Column::default);
        if let Some(syntax) = span.syntax {
            remarks.add(Topic::Quoting(quoting::note(syntax).into()), 1, Place { part, line: 0 });
        }
        let start = self.walk(region, span.syntax.unwrap_or(self.syntax), window);
        let walk = Walk { offset: span.extent.start, line: span.line, limit: span.extent.end, ..start };
        // Padded rows have cells that take no room in the file.
        let bytes = (span.extent.end - span.extent.start).max(span.rows * self.width as u64);
        let chunk_rows = chunk_rows(span.rows, bytes, CHUNK_BYTES);
        Box::new(Chunks { walk, buffers, columns, chunk_rows, taken: 0, part, remarks })
    }
}

impl Chunks<'_> {
    fn next_chunk(&mut self) -> Result<Option<Batch>> {
        self.buffers.columns.iter_mut().for_each(|column| column.start(self.chunk_rows));
        let mut batch = Batch::new(0, Vec::new());
        while batch.rows < self.chunk_rows {
            if self.taken == self.walk.window.rows.len() {
                if !self.walk.advance::<true>()? {
                    break;
                }
                let Window { text, len, first_line, .. } = &self.walk.window;
                unicode::check(&text[..*len], *first_line, self.walk.syntax, &self.walk.file.encoding)?;
                self.taken = 0;
                continue;
            }
            let count = (self.walk.window.rows.len() - self.taken).min(self.chunk_rows - batch.rows);
            self.take(count, &mut batch);
        }
        if batch.rows == 0 {
            return Ok(None);
        }
        batch.arrays = self.buffers.columns.iter_mut().map(Column::finish).collect::<Result<_>>()?;
        Ok(Some(batch))
    }

    /// Adds the window's next `count` rows to the columns and to `batch`.
    fn take(&mut self, count: usize, batch: &mut Batch) {
        let Walk { window, syntax, .. } = &self.walk;
        let rows = &window.rows[self.taken..self.taken + count];
        let values = grown(&mut self.buffers.values, window.len + SLACK);
        let offsets = grown(&mut self.buffers.offsets, count);
        for (out, &column) in self.buffers.columns.iter_mut().zip(self.columns) {
            let base = out.values.len();
            let (len, has_empty_cell) = Simd::detect().run(
                #[inline(always)]
                || {
                    let len = match window.separators.quoting {
                        Quoting::Nothing => {
                            copy_cells::<false>(window, *syntax, rows, column, base, values, offsets)
                        }
                        _ => copy_cells::<true>(window, *syntax, rows, column, base, values, offsets),
                    };
                    let pairs = offsets.iter().zip(&offsets[1..]);
                    (
                        len,
                        pairs.fold(offsets[0] as usize == base, |found, (start, end)| found | (start == end)),
                    )
                },
            );
            if base == 0 && len > out.values.capacity().saturating_mul(count) / self.chunk_rows {
                out.values.reserve_exact((len * self.chunk_rows / count).min(CHUNK_BYTES as usize) * 9 / 8);
            }
            out.values.extend_from_slice(&values[..len]);
            out.offsets.extend_from_slice(offsets);
            out.has_empty_cell |= has_empty_cell;
        }

        let is_consecutive = (rows[count - 1].line - rows[0].line) as usize == count - 1;
        for (row, own) in (batch.rows..).zip(if is_consecutive { &rows[..1] } else { rows }) {
            let line = window.first_line + own.line as usize;
            if batch.lines.last().is_none_or(|mark| mark.line + (row - mark.row) != line) {
                batch.lines.push(LineMark { row, line, part: self.part });
            }
        }
        self.taken += count;
        batch.rows += count;
    }
}

impl Iterator for Chunks<'_> {
    type Item = Result<Batch>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_chunk().transpose()
    }
}

impl Drop for Chunks<'_> {
    fn drop(&mut self) {
        let findings = &self.walk.findings;
        let place = Place { part: self.part, line: findings.first_swallowing_line };
        self.remarks.add(Topic::EmptyRows, findings.empty_rows, place);
        self.remarks.add(Topic::SwallowedRows, findings.swallowing_rows, place);
        self.buffers.columns.iter_mut().for_each(Column::reclaim);
        if !self.walk.window.has_grown() {
            IDLE.set((std::mem::take(&mut self.walk.window), std::mem::take(&mut self.buffers)));
        }
    }
}
