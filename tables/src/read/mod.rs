//! Opening a table in one process, and decoding it in many.
//!
//! ```text
//! one process    Opened::open --> Location ---+      +--> Opened::units --> [Unit]
//!                                             v      |                        |
//! any process                       Opened::reopen --+--> Opened::measure     +--> Opened::decode --> Chunks
//! ```
//!
//! A table has one or more *parts*, which are files. Opening finds their formats and columns, and makes all
//! decisions that rest on a sample. A *unit* is a stretch of one part that can be decoded on its own. Where
//! the rows of text start is not known without reading it, so text is first cut into *pieces* at fixed
//! offsets, each of which is measured on its own.
//!
//! # Invariants
//!
//! - The units cover the table's rows once, in order, and each knows its exact rows.
//! - Units and chunks depend only on the files: not on the process, its threads or the columns asked for.
//! - Only `open` and `from_source` use several threads.

mod decoder_size;
mod decoding;
mod foreign;
mod frame;
mod ipc;
mod json;
mod keys;
mod listing;
mod naming;
mod opening;
mod pandas;
mod parquet;
mod part;
mod region;
mod remarks;
mod sniff;
mod spool;
mod store;
#[cfg(test)]
mod tests;
mod text;
mod union;
mod widening;

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use arrow_schema::{DataType, Field};
pub(crate) use decoding::has_meaning_in_dictionary;
pub use listing::pattern_covers;
use ljcoord_datasets::Source;
use part::{Content, Format, Obstacle, Part, Span, Supply};
pub use remarks::Remarks;
use remarks::{Place, Topic};
use serde::{Deserialize, Serialize};
pub use sniff::is_table;
use spool::Spools;
use store::{Recipe, Store};
use text::Text;
pub use text::{Dialect, Header, Measure, Symbol};
use union::Union;

use crate::{Chunk, ColumnHeading, Frame, Heading, Notify};

const CHANGED: &str = "it changed while it was read; run again once it is complete";

/// All that another process needs to read a table. Temporary copies last while the [`Opened`] that made
/// them does, or a `Location` of it in the same process.
#[derive(Clone, Serialize, Deserialize)]
pub struct Location {
    heading: Heading,
    parts: Vec<Part>,
    /// An entry for each column.
    obstacles: Vec<Option<Obstacle>>,
    /// An estimate of each column's decoded size.
    bytes: Vec<u64>,
    /// Exact, except for CSV and TSV.
    rows: u64,
    columns: Columns,
}

/// Where a table's columns come from, which decides how its keys are named.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Columns {
    /// They are the table's own.
    Own,
    /// They are the keys that a resident relation was loaded with, so none has to be named.
    Loaded,
    /// The table is bare keys, which have no name of their own.
    Bare,
    /// The table is an empty file, which is taken to have whatever keys were named.
    Assumed,
}

/// Consecutive rows of a table that can be decoded on their own. Only a text file that has nothing but empty
/// rows gives a unit without rows.
#[derive(Clone, Serialize, Deserialize)]
pub struct Unit {
    pub first_row: u64,
    pub rows: u64,
    part: usize,
    /// The first row, counted within the part.
    row_in_part: u64,
    span: Span,
}

/// A table whose columns are known, but not yet decoded.
pub struct Opened {
    location: Location,
    /// The first piece of each part, then the number of pieces.
    piece_starts: Vec<usize>,
    spools: Spools,
}

impl Opened {
    /// Opens a file, a folder, a pattern, a pipe, `-` for standard input, or `shm:NAME`. `keys` are the key
    /// columns as the user gave them; they help to find the header of a text file.
    pub fn open(path: &Path, dialect: &Dialect, keys: &[String], notify: Notify) -> Result<Self> {
        let name = path.display().to_string();
        let spools = Spools::default();
        if let Some(resident) = name.strip_prefix("shm:") {
            return Self::of_keys(
                name.clone(),
                opening::resident(resident, &spools)?,
                Columns::Loaded,
                spools,
            );
        }
        let union = opening::files(path, dialect, keys, &spools, notify)?;
        if union.columns.is_empty() && union.rows == 0 {
            return Ok(Self::at(Location::of_empty(name, keys), spools));
        }
        ensure!(!union.columns.is_empty(), "{name} has no columns; give a table with a key column");
        let columns =
            if matches!(union.parts[0].format, Format::Sosd { .. }) { Columns::Bare } else { Columns::Own };
        Ok(Self::at(Location::new(name, union, dialect.nulls.clone(), columns), spools))
    }

    /// Generated or SOSD keys as a table whose one column is `key`.
    pub fn from_source(name: String, source: Source) -> Result<Self> {
        let spools = Spools::default();
        if let Source::Generated(_) = source {
            return Self::of_keys(name, keys::generated(source), Columns::Bare, spools);
        }
        let store =
            Store::made_by(Recipe::Keys(source), &spools).with_context(|| format!("cannot hold {name}"))?;
        let region = store.region(&spools)?;
        Self::of_keys(name, keys::sosd(store, &region)?, Columns::Bare, spools)
    }

    /// A table that only this process can decode.
    pub fn from_frame(name: String, frame: &Frame) -> Result<Self> {
        let mut content = frame::open(frame);
        pandas::complete(&mut content);
        ensure!(!content.columns.is_empty(), "{name} has no columns; give a table with a key column");
        let mut union = Union::default();
        union.add(name.clone(), content)?;
        let mut location = Location::new(name, union, Vec::new(), Columns::Own);
        location.heading.frame = Some(frame.clone());
        Ok(Self::at(location, Spools::default()))
    }

    fn of_keys(name: String, content: Content, columns: Columns, spools: Spools) -> Result<Self> {
        let mut union = Union::default();
        union.add(name.clone(), content)?;
        Ok(Self::at(Location::new(name, union, Vec::new(), columns), spools))
    }

    fn at(location: Location, spools: Spools) -> Self {
        let mut piece_starts = vec![0];
        for part in &location.parts {
            piece_starts.push(piece_starts[piece_starts.len() - 1] + part.text().map_or(0, Text::pieces));
        }
        Self { location, piece_starts, spools }
    }

    pub fn location(&self) -> Location {
        self.location.clone()
    }

    /// Reads nothing yet: each part is opened when it is first measured or decoded.
    pub fn reopen(location: &Location) -> Result<Self> {
        Ok(Self::at(location.clone(), Spools::default()))
    }

    /// Whether the [`Location`] works only on this host, as that of a pipe or a resident relation does.
    pub fn is_spooled(&self) -> bool {
        self.location.parts.iter().filter_map(|part| part.format.store()).any(Store::is_bound_to_host)
    }

    pub fn heading(&self) -> &Heading {
        &self.location.heading
    }

    /// Exact, except for CSV and TSV.
    pub fn estimated_rows(&self) -> u64 {
        self.location.rows
    }

    /// About how many bytes the decoded `columns` take.
    pub fn estimated_bytes(&self, columns: &[usize]) -> u64 {
        let distinct: BTreeSet<_> = columns.iter().collect();
        distinct.into_iter().fold(0, |bytes, &column| bytes.saturating_add(self.location.bytes[column]))
    }

    pub(crate) fn names(&self) -> Vec<&str> {
        self.heading().columns.iter().map(|column| column.field.name().as_str()).collect()
    }

    fn obstacle(&self, columns: &[usize]) -> Option<&Obstacle> {
        columns.iter().find_map(|&column| self.location.obstacles[column].as_ref())
    }

    /// Refuses `columns` if one of them cannot be read. [`Self::decode`] does so too, but only later.
    pub fn check_readable(&self, columns: &[usize]) -> Result<()> {
        match self.obstacle(columns) {
            Some(Obstacle { cause, remedy }) => bail!("{cause}; {remedy}, or leave it out with --select"),
            None => Ok(()),
        }
    }

    /// Refuses an empty file, of which no column is known.
    pub fn check_has_names(&self) -> Result<()> {
        let is_empty = self.location.columns == Columns::Assumed;
        self.check_readable(&Vec::from_iter((0..self.heading().columns.len()).filter(|_| is_empty)))
    }

    /// How many pieces have to be measured before the units are known. Only CSV and TSV have any.
    pub fn pieces(&self) -> usize {
        self.piece_starts[self.location.parts.len()]
    }

    pub fn measure(&self, piece: usize) -> Result<Measure> {
        let index = self.piece_starts.partition_point(|&start| start <= piece) - 1;
        let part = &self.location.parts[index];
        let text = part.text().expect("only text has pieces");
        let region = text.store.region(&self.spools).with_context(|| part.unreadable())?;
        Ok(text.measure(&region, piece - self.piece_starts[index]))
    }

    /// The units, in the order of their rows. `measures` has an entry for each piece, in order. Faulty
    /// quoting is reported here.
    pub fn units(&self, measures: Vec<Measure>) -> Result<Vec<Unit>> {
        let mut units = Vec::new();
        let mut first_row = 0;
        for (index, part) in self.location.parts.iter().enumerate() {
            let own = &measures[self.piece_starts[index]..self.piece_starts[index + 1]];
            let measured = |text: &Text| text.spans(|| text.store.region(&self.spools), own);
            let spans = part.text().map_or_else(|| Ok(part.spans.clone()), measured);
            let part_start = first_row;
            for span in spans.with_context(|| part.unreadable())? {
                let rows = span.rows;
                units.push(Unit { first_row, rows, part: index, row_in_part: first_row - part_start, span });
                first_row += rows;
            }
        }
        Ok(units)
    }

    /// Decodes `columns` of a unit, which may come in any order, and hands its chunks to `each` in the order
    /// of their rows. An error of `each` is returned as it is. The buffers of a text chunk are used again if
    /// `each` keeps none of its arrays.
    pub fn decode(
        &self,
        unit: &Unit,
        columns: &[usize],
        each: &mut dyn FnMut(Chunk) -> Result<()>,
    ) -> Result<Remarks> {
        self.check_readable(columns)?;
        let part = &self.location.parts[unit.part];
        let headings = &self.heading().columns;
        let columns: BTreeSet<_> = columns.iter().copied().collect();
        let mut remarks = Remarks::default();
        let mut stored = Vec::new();
        for &column in &columns {
            match part.supplies[column] {
                Supply::Stored(index) => stored.push(index),
                Supply::Missing => {
                    let topic = Topic::MissingColumn(headings[column].field.name().clone());
                    remarks.add(topic, unit.rows, Place { part: unit.part, line: 0 });
                }
                _ => {}
            }
        }
        stored.sort_unstable();

        let batches = part.format.batches(&self.spools, &unit.span, &stored, unit.part, &mut remarks);
        let mut done = 0;
        for batch in batches.with_context(|| part.unreadable())? {
            let chunk = batch.and_then(|batch| {
                ensure!(done + batch.rows as u64 <= unit.rows, CHANGED);
                let mut cells = vec![None; headings.len()];
                for &column in &columns {
                    let field = &headings[column].field;
                    cells[column] =
                        Some(part.supplies[column].cells(field, &batch, &stored, unit.row_in_part + done)?);
                }
                let first_row = unit.first_row + done;
                Ok(Chunk { first_row, rows: batch.rows, columns: cells, lines: batch.lines })
            });
            let chunk = chunk.with_context(|| part.unreadable())?;
            done += chunk.rows as u64;
            each(chunk)?;
        }
        ensure!(done == unit.rows, "{}: {CHANGED}", part.unreadable());
        Ok(remarks)
    }

    /// Tells the user what the merged remarks of one pass over the table say.
    pub fn report(&self, remarks: Remarks, notify: Notify) {
        remarks.report(&self.heading().name, |part| &self.location.parts[part].name, notify);
    }
}

impl Location {
    fn new(name: String, mut union: Union, nulls: Vec<String>, origin: Columns) -> Self {
        union.complete();
        let merged = || union.columns.iter().map(|column| &column.merged);
        let columns =
            merged().map(|column| ColumnHeading { field: column.field.clone(), untyped: column.untyped });
        let parts = union.parts.iter().map(|part| part.name.clone()).collect();
        Self {
            obstacles: merged().map(|column| column.obstacle.clone()).collect(),
            bytes: merged().map(|column| column.bytes).collect(),
            heading: Heading {
                name,
                columns: columns.collect(),
                nulls,
                metadata: union.metadata,
                parts,
                frame: None,
            },
            parts: union.parts,
            rows: union.rows,
            columns: origin,
        }
    }

    /// A table without rows. It has a column of NULLs for each of `keys`, and a last that stands for all its
    /// unknown columns, so that a result that wants them is refused.
    fn of_empty(name: String, keys: &[String]) -> Self {
        let keys = keys.iter().map(String::as_str).chain(keys.is_empty().then_some("key"));
        let column = |name| ColumnHeading { field: Field::new(name, DataType::Null, true), untyped: false };
        let columns: Vec<_> = keys.chain(["..."]).map(column).collect();
        let mut obstacles = vec![None; columns.len() - 1];
        obstacles.push(Some(Obstacle {
            cause: format!("{name} is empty, with no header or schema to tell the result its columns"),
            remedy: "give a table that names them".into(),
        }));
        let bytes = vec![0; columns.len()];
        let heading = Heading { name, columns, ..Heading::default() };
        Self { heading, parts: Vec::new(), obstacles, bytes, rows: 0, columns: Columns::Assumed }
    }
}
