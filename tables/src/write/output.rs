//! An output file as every process sees it, and the writer that each thread has for it.

use anyhow::Result;
use arrow_array::RecordBatch;
use ljcoord_kernels::PerSide;
use ljcoord_kernels::sink::Pair;

use super::columns::Columns;
use super::csv::Csv;
use super::encoder::{Encoder, FileFormat, GroupInfo};
use super::format::{GROUP_ROWS, Layout, Room};
use super::gather::{Gatherer, batch_bytes};
use super::ipc::Ipc;
use super::json_lines::JsonLines;
use super::memory::Memory;
use super::parquet::Parquet;
use super::{Format, Selection, Source};
use crate::Heading;

/// The result's columns in a format. Processes that make it from equal arguments can write one file.
pub struct Output {
    columns: Columns,
    format: Box<dyn FileFormat>,
    largest_batch: Room,
}

impl Output {
    /// Fails, and names the column, if the format cannot hold a selected column.
    pub fn new(headings: PerSide<&Heading>, selection: &Selection, format: Format) -> Result<Self> {
        let columns = Columns::new(headings, selection, format.layout)?;
        let schema = columns.schema.clone();
        // Locating a row takes memory too, however short the row is.
        let largest_batch =
            Room { rows: GROUP_ROWS.min(format.group_bytes / 128), bytes: format.group_bytes };
        let format: Box<dyn FileFormat> = match format.layout {
            Layout::Parquet => Box::new(Parquet::new(schema, format)?),
            Layout::Arrow => Box::new(Ipc::new(schema, format)?),
            Layout::Text { delimiter } => Box::new(Csv::new(&columns, delimiter, format)?),
            Layout::JsonLines => Box::new(JsonLines::new(schema, format)?),
            Layout::Memory => Box::new(Memory::new(&columns)),
        };
        Ok(Self { columns, format, largest_batch })
    }

    pub fn header(&self) -> Vec<u8> {
        self.format.header()
    }

    /// A batch without rows, which tells the result's columns.
    pub fn empty_batch(&self) -> RecordBatch {
        super::memory::empty_batch(&self.columns)
    }

    /// `groups` has each group's offset from the start of the file, in ascending order.
    pub fn footer(&self, groups: Vec<(u64, GroupInfo)>) -> Result<Vec<u8>> {
        self.format.footer(groups)
    }

    /// A writer for one thread. It reuses its buffers, so it should be kept for long.
    pub fn writer(&self) -> GroupWriter<'_> {
        GroupWriter {
            gatherer: Gatherer::new(&self.columns),
            encoder: self.format.encoder(),
            largest_batch: self.largest_batch,
        }
    }

    /// An upper estimate of the memory that one [`GroupWriter`] takes at its peak, if a row of the result has
    /// about `row_bytes` of decoded cells. It leaves out the [`GroupInfo`]s, which the writer hands on.
    pub fn writer_bytes(&self, row_bytes: usize) -> usize {
        let rows = self.format.encoder().room().within(self.largest_batch).rows_of(row_bytes);
        batch_bytes(rows, self.columns.contents.len(), row_bytes) + self.format.encoder_bytes(rows, row_bytes)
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
    largest_batch: Room,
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
            let batch = self.gatherer.batch(sources, rows, self.encoder.room().within(self.largest_batch));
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
