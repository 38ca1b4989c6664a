//! What a file format has to provide.

use anyhow::Result;
use arrow_array::RecordBatch;
use serde::{Deserialize, Serialize};

use super::format::Room;
use super::gather::Batch;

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

/// A file format, set up for the result's columns.
pub(super) trait FileFormat: Send + Sync {
    fn header(&self) -> Vec<u8>;
    fn footer(&self, groups: Vec<(u64, GroupInfo)>) -> Result<Vec<u8>>;
    fn encoder(&self) -> Box<dyn Encoder + '_>;

    /// The most memory that an encoder takes for batches of `batch_rows` rows, each with `row_bytes` of cells.
    /// A format that only passes batches on has one of them at a time.
    fn encoder_bytes(&self, batch_rows: usize, row_bytes: usize) -> usize {
        batch_rows * row_bytes
    }
}

/// Turns batches into groups, and decides when a group is full.
pub(super) trait Encoder: Send {
    /// How much more the open group can take.
    fn room(&self) -> Room;
    fn write(&mut self, batch: &Batch, full: Full) -> Result<()>;
    fn flush(&mut self, full: Full) -> Result<()>;
}
