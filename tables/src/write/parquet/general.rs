//! Columns that the `parquet` crate encodes. Each is written as if it were a file's only column.

use std::io::Write;
use std::sync::Arc;

use anyhow::{Result, ensure};
use arrow_array::{ArrayRef, new_empty_array};
use arrow_schema::{DataType, FieldRef, Schema};
use parquet::arrow::arrow_writer::{ArrowColumnWriter, ArrowRowGroupWriterFactory, compute_leaves};
use parquet::basic::{Encoding, Type};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::properties::{EnabledStatistics, WriterProperties, WriterPropertiesPtr};
use parquet::file::writer::{SerializedFileWriter, SerializedRowGroupWriter, TrackedWrite};
use parquet::schema::types::{SchemaDescPtr, SchemaDescriptor};

use super::dictionary::{STEP, repeats_enough};
use super::pages::{Pages, compression};
use super::{ColumnWriter, PAGE_ROWS, moved, schema};
use crate::write::gather::Batch;
use crate::write::{Codec, Format, ParquetEncoding};

pub(super) struct General {
    pub field: FieldRef,
    pub stored: SchemaDescPtr,
    codec: Codec,
    properties: WriterPropertiesPtr,
    with_dictionary: ArrowRowGroupWriterFactory,
    without_dictionary: ArrowRowGroupWriterFactory,
}

impl General {
    /// Fails or panics if the crate cannot write the type.
    pub fn new(field: &FieldRef, Format { codec, encoding, .. }: Format) -> Result<Self> {
        let stored = schema::stored_type(field)?;
        let has_differences = encoding == ParquetEncoding::Delta
            && field.data_type().is_primitive()
            && matches!(stored.get_physical_type(), Type::INT32 | Type::INT64);
        let root = schema::root(vec![stored])?;
        let properties = |has_dictionary| {
            let properties = WriterProperties::builder()
                .set_statistics_enabled(EnabledStatistics::Chunk)
                .set_offset_index_disabled(true)
                .set_write_batch_size(1 << 13)
                .set_data_page_row_count_limit(PAGE_ROWS)
                .set_dictionary_enabled(has_dictionary && !has_differences)
                .set_encoding(if has_differences { Encoding::DELTA_BINARY_PACKED } else { Encoding::PLAIN })
                .set_compression(compression(codec));
            Arc::new(properties.build())
        };
        let factory = |has_dictionary| {
            let file = SerializedFileWriter::new(std::io::sink(), root.clone(), properties(has_dictionary))?;
            ArrowRowGroupWriterFactory::try_new(&file, Arc::new(Schema::new([field.clone()])))
        };
        let general = Self {
            field: field.clone(),
            stored: Arc::new(SchemaDescriptor::new(root.clone())),
            codec,
            properties: properties(true),
            with_dictionary: factory(true)?,
            without_dictionary: factory(false)?,
        };
        ensure!(general.stored.num_columns() > 0);
        Leaves { column: &general, writers: Vec::new(), rows: 0 }
            .write(&new_empty_array(field.data_type()))?;
        Ok(general)
    }

    pub fn writer(&self) -> Box<dyn ColumnWriter + '_> {
        Box::new(Leaves { column: self, writers: Vec::new(), rows: 0 })
    }
}

/// Whether a dictionary may pay, judged by a group's first cells. Those of nested types are not looked at.
/// A column of NULLs gets none, because fastparquet fails on an empty dictionary that is not compressed.
fn repeats(array: &ArrayRef) -> bool {
    let width = match array.data_type() {
        DataType::FixedSizeBinary(width) => Some(*width as usize).filter(|&width| width > 0),
        other => other.primitive_width(),
    };
    let Some(width) = width else { return array.logical_null_count() < array.len() };
    let data = array.to_data();
    let draws = data.len().min(STEP);
    let rows = (0..draws).map(|draw| draw * data.len() / draws).filter(|&row| data.is_valid(row));
    let cell = |row: usize| &data.buffers()[0][(data.offset() + row) * width..][..width];
    let cells = rows.clone().count();
    let distinct = rows.map(cell).collect::<ahash::AHashSet<_>>().len();
    if draws == STEP { repeats_enough(distinct, cells) } else { distinct < cells * 3 / 4 }
}

struct Leaves<'a> {
    column: &'a General,
    /// A writer for each leaf, or none while the group has no rows.
    writers: Vec<ArrowColumnWriter>,
    rows: usize,
}

impl Leaves<'_> {
    fn write(&mut self, array: &ArrayRef) -> Result<()> {
        if self.writers.is_empty() {
            let General { with_dictionary, without_dictionary, .. } = self.column;
            let factory = if repeats(array) { with_dictionary } else { without_dictionary };
            // The row group's number matters only to encryption.
            self.writers = factory.create_column_writers(0)?;
        }
        self.rows += array.len();
        let leaves = compute_leaves(&self.column.field, array)?;
        Ok(leaves.iter().zip(&mut self.writers).try_for_each(|(leaf, writer)| writer.write(leaf))?)
    }
}

impl ColumnWriter for Leaves<'_> {
    fn append(&mut self, batch: &Batch, at: usize) -> Result<()> {
        self.write(&batch.array(at)?)
    }

    /// The crate's figure includes its empty buffers, which for a thousand columns of numbers would fill a group.
    fn bytes(&self) -> usize {
        match self.column.field.data_type().primitive_width() {
            Some(width) => self.rows * width.max(size_of::<i32>()),
            None => self.writers.iter().map(ArrowColumnWriter::memory_size).sum(),
        }
    }

    /// The crate gives each leaf a compressor, a dictionary's table, and the levels and ids of a page.
    fn overhead_bytes(&self, rows: usize) -> usize {
        const LEAF_BYTES: usize = 96 << 10;
        let leaves = self.column.stored.num_columns();
        leaves * (LEAF_BYTES + 32 * rows.min(PAGE_ROWS) + self.column.codec.state_bytes())
    }

    fn finish(&mut self, pages: &mut Pages) -> Result<Vec<ColumnChunkMetaData>> {
        let General { stored, properties, .. } = self.column;
        let start = pages.bytes.len() as i64;
        let mut out = TrackedWrite::new(&mut pages.bytes);
        let mut group = SerializedRowGroupWriter::new(stored.clone(), properties.clone(), &mut out, 0, None);
        for writer in self.writers.drain(..) {
            writer.close()?.append_to_row_group(&mut group)?;
        }
        self.rows = 0;
        let group = group.close()?;
        out.flush()?;
        group.columns().iter().map(|chunk| moved(chunk.clone(), start)).collect()
    }
}
