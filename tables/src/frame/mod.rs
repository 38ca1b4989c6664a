//! Frames: tables that are in this process's memory already, as Arrow record batches.
//!
//! A frame is read in two ways. Its keys, and cells that go to a file, are decoded into chunks like those of
//! any table. Cells that stay in memory are gathered straight from its batches, and keep their types.

mod dictionary;
mod gather;
mod locate;
mod nesting;
mod strings;
mod views;

use std::sync::{Arc, OnceLock};

use anyhow::{Result, ensure};
use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::{DataType, Schema, SchemaRef};
use dictionary::Coded;
use ljcoord_errors::Error;
pub(crate) use locate::Located;
use serde_json::Value;

use crate::arrays::bytes_of;
use crate::directory::Directory;

/// A row's number within its batch has 32 bits.
const MOST_BATCH_ROWS: usize = 1 << 31;

/// Clones share the batches.
#[derive(Clone)]
pub struct Frame(Arc<Content>);

struct Content {
    schema: SchemaRef,
    /// None of these is empty.
    batches: Vec<RecordBatch>,
    /// Set if there are no `batches`. It has the dictionaries, as a table without rows has categories too.
    without_rows: Option<RecordBatch>,
    directory: Directory,
    /// Each column that has dictionaries, once it has been needed.
    coded: Vec<OnceLock<Result<Coded, Error>>>,
}

impl Frame {
    /// Copies no cell. An index of pandas that has no name is not one of the table's columns.
    pub fn new(schema: SchemaRef, given: Vec<RecordBatch>) -> Result<Self> {
        let columns = without_nameless_index(&schema);
        let mut batches = Vec::new();
        let mut rows = Vec::new();
        let mut end = 0;
        for (number, batch) in given.iter().enumerate() {
            let types = batch.columns().iter().map(|array| array.data_type());
            ensure!(
                types.eq(schema.fields().iter().map(|field| field.data_type())),
                "batch {} has other columns than its table's schema; give all batches that schema",
                number + 1
            );
            let batch = batch.project(&columns)?;
            for first in (0..batch.num_rows()).step_by(MOST_BATCH_ROWS) {
                let length = MOST_BATCH_ROWS.min(batch.num_rows() - first);
                batches.push(batch.slice(first, length));
                rows.push(end..end + length as u64);
                end += length as u64;
            }
        }
        let empty = || given.into_iter().next().unwrap_or_else(|| RecordBatch::new_empty(schema.clone()));
        Ok(Self(Arc::new(Content {
            schema: Arc::new(schema.project(&columns)?),
            without_rows: batches.is_empty().then(|| empty().project(&columns)).transpose()?,
            batches,
            directory: Directory::new(rows),
            coded: columns.iter().map(|_| OnceLock::new()).collect(),
        })))
    }

    pub(crate) fn schema(&self) -> &SchemaRef {
        &self.0.schema
    }

    pub(crate) fn batches(&self) -> &[RecordBatch] {
        &self.0.batches
    }

    pub(crate) fn directory(&self) -> &Directory {
        &self.0.directory
    }

    pub(crate) fn rows(&self) -> u64 {
        self.0.directory.chunks.last().map_or(0, |rows| rows.end)
    }

    fn arrays(&self, column: usize) -> impl Iterator<Item = &ArrayRef> {
        self.0.batches.iter().map(move |batch| batch.column(column))
    }

    /// About the bytes that a gathered cell of a column takes, judged by the first batch.
    pub(crate) fn cell_bytes(&self, column: usize) -> usize {
        match self.0.schema.field(column).data_type() {
            DataType::Utf8View | DataType::BinaryView => size_of::<u128>(),
            DataType::Dictionary(keys, _) => keys.primitive_width().unwrap_or(0),
            own => own.primitive_width().unwrap_or_else(|| {
                self.arrays(column).next().map_or(0, |array| bytes_of(array).div_ceil(array.len()))
            }),
        }
    }
}

/// The positions of all columns but those that pyarrow has made, and named, of a pandas index without a name.
/// An ordinary column may have such a name too, but the metadata does not list it as an index.
fn without_nameless_index(schema: &Schema) -> Vec<usize> {
    let is_listed = |name: &str| {
        let described = schema.metadata().get("pandas").and_then(|text| text.parse::<Value>().ok());
        described
            .is_some_and(|own| own["index_columns"].as_array().is_some_and(|all| all.contains(&name.into())))
    };
    let is_index = |name: &str| name.starts_with("__index_level_") && is_listed(name);
    (0..schema.fields().len()).filter(|&at| !is_index(schema.field(at).name())).collect()
}

/// A frame equals only its clones.
impl PartialEq for Frame {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl std::fmt::Debug for Frame {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "{} rows in {} batches", self.rows(), self.0.batches.len())
    }
}
