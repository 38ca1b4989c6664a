//! An output file as every process sees it, and the writer that each thread has for it.

use anyhow::Result;
use arrow_array::RecordBatch;
use ljcoord_kernels::PerSide;
use ljcoord_kernels::sink::Pair;
use serde::{Deserialize, Serialize};

use super::columns::Columns;
use super::csv::Csv;
use super::format::Layout;
use super::gather::{Batch, Gatherer};
use super::ipc::Ipc;
use super::memory::Memory;
use super::parquet::Parquet;
use super::{Format, Selection, Source};
use crate::Heading;

/// The most rows in a group of Parquet or Arrow.
pub(super) const GROUP_ROWS: usize = 1 << 17;
/// The most bytes of cells in a group, which only its last row may go past.
pub(super) const GROUP_BYTES: usize = 32 << 20;

/// What the footer has to know of a group, in a form that only its format reads.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct GroupInfo {
    pub(super) entry: Vec<u8>,
    /// The rows of a group that stays in memory, and so has no bytes.
    #[serde(skip)]
    pub batch: Option<RecordBatch>,
}

impl GroupInfo {
    pub(super) fn new(entry: Vec<u8>) -> Self {
        Self { entry, batch: None }
    }

    pub(super) fn in_memory(batch: RecordBatch) -> Self {
        Self { entry: Vec::new(), batch: Some(batch) }
    }
}

/// Takes a finished group.
pub(super) type Full<'a> = &'a mut dyn FnMut(&[u8], GroupInfo) -> Result<()>;

/// How much more the open group can take. Neither number is zero.
#[derive(Clone, Copy)]
pub(super) struct Room {
    pub rows: usize,
    pub bytes: usize,
}

/// A file format, set up for the result's columns.
pub(super) trait FileFormat: Send + Sync {
    fn header(&self) -> Vec<u8>;
    fn footer(&self, groups: Vec<(u64, GroupInfo)>) -> Result<Vec<u8>>;
    fn encoder(&self) -> Box<dyn Encoder + '_>;
}

/// Turns batches into groups, and decides when a group is full.
pub(super) trait Encoder: Send {
    fn room(&self) -> Room;
    fn write(&mut self, batch: &Batch, full: Full) -> Result<()>;
    fn flush(&mut self, full: Full) -> Result<()>;
}

/// The result's columns in a format. Processes that make it from equal arguments can write one file.
pub struct Output {
    columns: Columns,
    format: Box<dyn FileFormat>,
}

impl Output {
    /// Fails, and names the column, if the format cannot hold a selected column.
    pub fn new(headings: PerSide<&Heading>, selection: &Selection, format: Format) -> Result<Self> {
        let columns = Columns::new(headings, selection, format.layout)?;
        let schema = columns.schema.clone();
        let format: Box<dyn FileFormat> = match format.layout {
            Layout::Parquet => Box::new(Parquet::new(schema, format.codec)?),
            Layout::Arrow => Box::new(Ipc::new(schema, format.codec)?),
            Layout::Text { delimiter } => Box::new(Csv::new(&columns, delimiter, format)?),
            Layout::Memory => Box::new(Memory::new(&columns)),
        };
        Ok(Self { columns, format })
    }

    pub fn header(&self) -> Vec<u8> {
        self.format.header()
    }

    /// A batch without rows, which tells the result's columns.
    pub fn empty_batch(&self) -> RecordBatch {
        RecordBatch::new_empty(self.columns.schema.clone())
    }

    /// `groups` has each group's offset from the start of the file, in ascending order.
    pub fn footer(&self, groups: Vec<(u64, GroupInfo)>) -> Result<Vec<u8>> {
        self.format.footer(groups)
    }

    /// A writer for one thread. It reuses its buffers, so it should be kept for long.
    pub fn writer(&self) -> GroupWriter<'_> {
        GroupWriter { gatherer: Gatherer::new(&self.columns), encoder: self.format.encoder() }
    }

    /// What the format loses of the selected columns.
    pub fn notes(&self) -> Vec<String> {
        self.columns.notes.clone()
    }
}

/// Gathers and encodes rows. Its groups have the rows in the order in which they were given.
pub struct GroupWriter<'a> {
    gatherer: Gatherer<'a>,
    encoder: Box<dyn Encoder + 'a>,
}

impl GroupWriter<'_> {
    /// Adds `rows`, which are row numbers of the whole tables, and calls `full` for each group that they
    /// fill. Calls of 65,536 rows or more gather fastest from a large table.
    pub fn write(
        &mut self,
        sources: PerSide<&Source>,
        mut rows: &[Pair],
        full: &mut dyn FnMut(&[u8], GroupInfo) -> Result<()>,
    ) -> Result<()> {
        while !rows.is_empty() {
            let batch = self.gatherer.batch(sources, rows, self.encoder.room());
            rows = &rows[batch.len()..];
            self.encoder.write(&batch, full)?;
        }
        Ok(())
    }

    /// Ends the open group, if it has rows.
    pub fn flush(&mut self, full: &mut dyn FnMut(&[u8], GroupInfo) -> Result<()>) -> Result<()> {
        self.encoder.flush(full)
    }

    /// The time so far that went to locating rows and fetching their cells. Encoders read the cells of a
    /// single chunk in place, which counts as encoding.
    pub fn gather_seconds(&self) -> f64 {
        self.gatherer.seconds()
    }
}
