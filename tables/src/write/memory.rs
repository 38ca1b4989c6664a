//! Record batches that stay in memory, one for each batch of gathered rows.

use anyhow::Result;
use arrow_array::{RecordBatch, new_empty_array};
use arrow_schema::{FieldRef, SchemaRef};

use super::columns::Columns;
use super::content::Content;
use super::encoder::{Encoder, FileFormat, Full, GroupInfo};
use super::format::{GROUP_BYTES, Room};
use super::gather::Batch;
use super::indicator;
use crate::guard::guarded;

const BATCH_ROWS: usize = 1 << 16;

pub(super) struct Memory {
    schema: SchemaRef,
    batch_rows: usize,
}

impl Memory {
    pub fn new(columns: &Columns) -> Self {
        let cell_bytes = |content: &Content| match content {
            Content::InFrame { input, frame } => frame.cell_bytes(input.column),
            _ => 0,
        };
        let row_bytes: usize = columns.contents.iter().map(cell_bytes).sum();
        Self {
            schema: columns.schema.clone(),
            batch_rows: (GROUP_BYTES / row_bytes.max(1)).clamp(1, BATCH_ROWS),
        }
    }
}

/// A batch without rows, which has the same dictionaries as all other batches of the result.
pub(super) fn empty_batch(columns: &Columns) -> RecordBatch {
    let array = |(content, field): (&Content, &FieldRef)| match content {
        Content::InFrame { input, frame } => {
            frame.model(input.column).expect("it has given the field its type")
        }
        Content::Indicator(kind) => indicator::categories(*kind, &[]),
        _ => new_empty_array(field.data_type()),
    };
    let arrays = columns.contents.iter().zip(columns.schema.fields()).map(array).collect();
    RecordBatch::try_new(columns.schema.clone(), arrays).expect("the arrays have the types of the fields")
}

impl FileFormat for Memory {
    fn header(&self) -> Vec<u8> {
        Vec::new()
    }

    fn footer(&self, _: Vec<(u64, GroupInfo)>) -> Result<Vec<u8>> {
        Ok(Vec::new())
    }

    fn encoder(&self) -> Box<dyn Encoder + '_> {
        Box::new(self)
    }
}

impl Encoder for &Memory {
    fn room(&self) -> Room {
        Room { rows: self.batch_rows, bytes: GROUP_BYTES }
    }

    fn write(&mut self, batch: &Batch, full: Full) -> Result<()> {
        let arrays = guarded(|| (0..self.schema.fields().len()).map(|at| batch.array(at)).collect());
        match arrays {
            Ok(arrays) => full(&[], GroupInfo::in_memory(RecordBatch::try_new(self.schema.clone(), arrays)?)),
            // The sizes of a frame's cells are only estimated, so long ones can overflow 32-bit offsets.
            Err(_) if batch.len() > 1 => {
                let mut halves = batch.pairs().chunks(batch.len().div_ceil(2));
                halves.try_for_each(|half| self.write(&batch.with_pairs(half), full))
            }
            Err(error) => Err(error),
        }
    }

    fn flush(&mut self, _: Full) -> Result<()> {
        Ok(())
    }
}
