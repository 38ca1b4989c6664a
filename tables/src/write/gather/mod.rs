//! Gathering: from pairs of row numbers to the cells of those rows.
//!
//! A column of a batch is a [`Cells`]: an array of values, and an index into it for each row. So nothing
//! is copied where the rows lie in one chunk, as those of a streamed or a small table do, and a dictionary
//! stays a dictionary. Rows from many chunks are first fetched chunk by chunk into a new array.
//!
//! ```text
//! pairs --> Picks (once a side) --> one chunk:   its array, or its dictionary --+--> Cells
//!                               --> many chunks: the fetched cells -------------+
//! ```

mod cells;
mod fetch;
mod picks;
mod sizes;
mod source;

use std::cell::{Cell, OnceCell};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use arrow_array::{ArrayRef, BooleanArray, Int64Array};
use arrow_schema::{DataType, Field};
pub(super) use cells::{Cells, NULL};
use ljcoord_kernels::sink::Pair;
use ljcoord_kernels::{PerSide, Side};
use picks::Picks;
pub use source::Source;

use super::coalesce::{needs_recast, recast};
use super::columns::Columns;
use super::content::{Content, Input};
use super::format::Room;
use super::indicator;
use super::times::{rewritten, written_type};
use crate::arrays::is_text;
use crate::frame::Located;
use crate::infinite::converted;
use crate::kind::{ABSENT, row_of};
use crate::spelling::spelled;

/// The most memory that gathering takes for a batch of so many rows, if all its columns are kept at once.
///
/// A row's place in both tables takes up to 48 bytes while it is sorted by chunk, and a cell has an index
/// and an offset. The buffer for fetched strings grows by doubling.
pub(super) fn batch_bytes(rows: usize, columns: usize, row_bytes: usize) -> usize {
    rows * (48 + 8 * columns + 2 * row_bytes)
}

/// Cuts a thread's pairs into batches.
pub(super) struct Gatherer<'a> {
    columns: &'a Columns,
    /// The columns of the tables that the result reads, once for each use.
    inputs: Vec<&'a Input>,
    spent: Cell<Duration>,
}

impl<'a> Gatherer<'a> {
    pub fn new(columns: &'a Columns) -> Self {
        let inputs = columns.contents.iter().flat_map(Content::inputs).collect();
        Self { columns, inputs, spent: Cell::default() }
    }

    /// As many of the first `pairs` as fit `room`, and at least one.
    pub fn batch<'b>(&'b self, sources: PerSide<&'b Source>, pairs: &'b [Pair], room: Room) -> Batch<'b> {
        self.timed(|| {
            let pairs = &pairs[..source::fitting(&self.inputs, sources, pairs, room)];
            Batch::new(self, sources, pairs)
        })
    }

    pub fn seconds(&self) -> f64 {
        self.spent.get().as_secs_f64()
    }

    fn timed<T>(&self, work: impl FnOnce() -> T) -> T {
        let started = Instant::now();
        let outcome = work();
        self.spent.set(self.spent.get() + started.elapsed());
        outcome
    }
}

/// Some rows of the result, located in their sources. A column is gathered when it is asked for.
pub(super) struct Batch<'a> {
    gatherer: &'a Gatherer<'a>,
    pub sources: PerSide<&'a Source>,
    pairs: &'a [Pair],
    picks: PerSide<Picks>,
    /// Where the rows lie in each frame that has been gathered from.
    located: PerSide<OnceCell<Located>>,
}

impl<'a> Batch<'a> {
    fn new(gatherer: &'a Gatherer<'a>, sources: PerSide<&'a Source>, pairs: &'a [Pair]) -> Self {
        let picks = PerSide::from_fn(|side| {
            let is_read = gatherer.inputs.iter().any(|input| input.side == side);
            let read = if is_read { pairs } else { &[] };
            Picks::new(sources[side], read.iter().map(|pair| pair[side as usize]))
        });
        Self { gatherer, sources, pairs, picks, located: PerSide::default() }
    }

    pub fn len(&self) -> usize {
        self.pairs.len()
    }

    /// Other rows of the same sources.
    pub fn with_pairs<'b>(&'b self, pairs: &'b [Pair]) -> Batch<'b> {
        Batch::new(self.gatherer, self.sources, pairs)
    }

    pub fn pairs(&self) -> &[Pair] {
        self.pairs
    }

    /// The result's column `at`. Its values may be narrowed, and its strings may be binary arrays.
    pub fn cells(&self, at: usize) -> Result<Cells> {
        self.gatherer.timed(|| self.gather(at))
    }

    /// The result's column `at`, as an array of its type.
    pub fn array(&self, at: usize) -> Result<ArrayRef> {
        let columns = self.gatherer.columns;
        let data_type = columns.schema.field(at).data_type();
        self.gatherer.timed(|| match &columns.contents[at] {
            Content::InFrame { input, frame } => {
                let rows = self.pairs.iter().map(|pair| pair[input.side as usize]);
                frame.gather(input.column, self.located[input.side].get_or_init(|| frame.locate(rows)))
            }
            Content::Indicator(kind) if matches!(data_type, DataType::Dictionary(..)) => {
                Ok(indicator::categories(*kind, self.pairs))
            }
            _ => self.gather(at)?.array(data_type),
        })
    }

    fn gather(&self, at: usize) -> Result<Cells> {
        let field = self.gatherer.columns.schema.field(at);
        match &self.gatherer.columns.contents[at] {
            Content::RowNumber(side) => Ok(self.row_numbers(*side)),
            Content::Indicator(kind) => {
                let (words, indexes) = indicator::cells(*kind, self.pairs);
                Ok(Cells::new(words, indexes.into()))
            }
            Content::Cells(input) | Content::Text { input, .. } => self.cells_as(input, field),
            Content::InText(_) => unreachable!("an earlier column has this cell"),
            Content::InFrame { .. } => unreachable!("no file is written straight from a frame"),
            Content::Coalesced(inputs) => self.coalesced(inputs, field),
        }
    }

    fn row_numbers(&self, side: Side) -> Cells {
        let rows = self.pairs.iter().map(|pair| row_of(pair, side));
        let indexes = rows.clone().zip(0..).map(|(row, at)| if row == ABSENT { NULL } else { at }).collect();
        Cells::new(Arc::new(Int64Array::from_iter_values(rows.map(|row| row as i64))), indexes)
    }

    /// The cells of `input`, converted to the type of `field`.
    fn cells_as(&self, input: &Input, field: &Field) -> Result<Cells> {
        let own_type = input.field.data_type();
        let cells = fetch::cells(self.sources[input.side], input.column, own_type, &self.picks[input.side])?;
        let cells = cells.without_spellings(&input.nulls);
        if own_type == field.data_type() {
            return Ok(cells);
        }
        let mut array = cells.array(own_type)?;
        if let Some(inferred) = &input.inferred {
            array = converted(&array, inferred)?;
        } else if is_text(field.data_type()) && !is_text(own_type) {
            array = spelled(&array, &input.field)?;
        }
        let convert =
            if written_type(array.data_type()) == *field.data_type() { rewritten } else { converted };
        let array = convert(&array, field.data_type()).with_context(|| {
            format!("{} has a value that does not fit {}; write CSV", input.description, field.data_type())
        })?;
        Ok(Cells::whole(array))
    }

    /// As [`Self::cells_as`] for one side of a coalesced key.
    fn keys_as(&self, input: &Input, field: &Field) -> Result<Cells> {
        if !needs_recast(&input.field, field) {
            return self.cells_as(input, field);
        }
        let own = self.cells_as(input, &input.field)?.array(input.field.data_type())?;
        recast(&own, &input.field, field).map(Cells::whole)
    }

    fn coalesced(&self, inputs: &PerSide<Input>, field: &Field) -> Result<Cells> {
        let has_r = self.pairs.iter().map(|pair| row_of(pair, Side::R) != ABSENT);
        if has_r.clone().all(|has| has) {
            return self.keys_as(&inputs.r, field);
        }
        let arrays =
            PerSide::try_from_fn(|side| self.keys_as(&inputs[side], field)?.array(field.data_type()))?;
        let mask = BooleanArray::new(has_r.collect(), None);
        Ok(Cells::whole(arrow_select::zip::zip(&mask, &arrays.r, &arrays.s)?))
    }
}
