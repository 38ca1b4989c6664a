//! Parquet files, a row group for each group of rows.
//!
//! The `parquet` crate encodes the metadata and most columns ([`general`]). Only strings and binary values are
//! encoded here ([`strings`]), straight from their [`Cells`](super::gather::Cells), without the copy that the crate
//! needs and without hashing a repeated value again.
//!
//! An encoder of our own has to gain a fifth of a whole join. With the crate's for strings, db-benchmark's joins of
//! 10M rows with `small`, `medium` and `big` take 2.0, 1.9 and 1.5 times as long, from file to file on two Zen 3 cores.
//! For integers that ratio is at most 1.16, and for floats 1.10.
//!
//! A group's metadata is a footer for a file of that group alone. The file's footer moves its offsets.

mod bits;
mod dictionary;
mod float_order;
mod general;
mod pages;
mod plain;
mod schema;
mod strings;

use std::sync::Arc;

use anyhow::{Context, Result};
use arrow_schema::SchemaRef;
use general::General;
use pages::Pages;
use parquet::arrow::{ARROW_SCHEMA_META_KEY, encode_arrow_schema};
use parquet::file::metadata::{
    ColumnChunkMetaData, FileMetaData, KeyValue, ParquetMetaData, ParquetMetaDataOptions,
    ParquetMetaDataReader, ParquetMetaDataWriter, RowGroupMetaData,
};
use parquet::file::properties::DEFAULT_CREATED_BY;
use parquet::schema::types::{SchemaDescPtr, SchemaDescriptor};
use strings::StringColumn;

use super::Format;
use super::encoder::{Encoder, FileFormat, Full, GroupInfo};
use super::format::{GROUP_ROWS, Room};
use super::gather::Batch;
use crate::guard::guarded;
use crate::names::quoted;

const MAGIC: &[u8] = b"PAR1";
/// What follows a footer's metadata: its length, and the magic.
const TAIL_BYTES: usize = 8;
/// The most rows in a data page.
const PAGE_ROWS: usize = 1 << 15;

pub(super) struct Parquet {
    schema: SchemaRef,
    stored: SchemaDescPtr,
    format: Format,
    /// For each column, how the crate would write it.
    columns: Vec<General>,
}

/// Collects one column of the open group.
trait ColumnWriter: Send {
    /// Adds the column `at` of `batch`.
    fn append(&mut self, batch: &Batch, at: usize) -> Result<()>;
    /// The memory that the cells take.
    fn bytes(&self) -> usize;
    /// The most memory that the writer takes besides that of its cells, in groups of so many rows.
    fn overhead_bytes(&self, rows: usize) -> usize;
    /// Writes a column chunk for each leaf, and starts the next group. Offsets count from the group's start.
    fn finish(&mut self, pages: &mut Pages) -> Result<Vec<ColumnChunkMetaData>>;
}

impl Parquet {
    pub fn new(schema: SchemaRef, format: Format) -> Result<Self> {
        let mut columns = Vec::new();
        for field in schema.fields() {
            columns.push(guarded(|| General::new(field, format)).ok().with_context(|| {
                format!(
                    "column {} has the type {}, which Parquet cannot hold; write .arrow, or leave it out with \
                     --select",
                    quoted(field.name()),
                    field.data_type()
                )
            })?);
        }
        let roots = columns.iter().map(|column| column.stored.root_schema().get_fields()[0].clone());
        let stored = Arc::new(SchemaDescriptor::new(schema::root(roots.collect())?));
        Ok(Self { schema, stored, format, columns })
    }

    /// The encoders keep some bytes for each row, however short it is, so small groups have fewer rows too.
    fn largest_group(&self) -> Room {
        Room { rows: GROUP_ROWS.min(self.format.group_bytes / 32), bytes: self.format.group_bytes }
    }

    /// For how many values of an input a column may remember their ids in its dictionary. At four bytes each,
    /// all columns together then take no more than a group.
    fn most_known(&self) -> usize {
        (self.format.group_bytes / 4 / self.columns.len()).min(2 * GROUP_ROWS)
    }

    fn column_writers(&self) -> impl Iterator<Item = Box<dyn ColumnWriter + '_>> {
        self.columns.iter().map(|column| match StringColumn::new(column, self.most_known()) {
            Some(strings) => Box::new(strings),
            None => column.writer(),
        })
    }

    fn metadata(&self, groups: Vec<RowGroupMetaData>, entries: Option<Vec<KeyValue>>) -> Result<Vec<u8>> {
        let rows = groups.iter().map(RowGroupMetaData::num_rows).sum();
        let file =
            FileMetaData::new(1, rows, Some(DEFAULT_CREATED_BY.into()), entries, self.stored.clone(), None);
        let mut bytes = Vec::new();
        ParquetMetaDataWriter::new(&mut bytes, &ParquetMetaData::new(file, groups)).finish()?;
        Ok(bytes)
    }

    /// The metadata of a group whose column chunks lie `offset` bytes later than they say.
    fn row_group(
        &self,
        chunks: Vec<ColumnChunkMetaData>,
        rows: i64,
        offset: i64,
    ) -> Result<RowGroupMetaData> {
        let bytes = chunks.iter().map(ColumnChunkMetaData::uncompressed_size).sum();
        let chunks = chunks.into_iter().map(|chunk| moved(chunk, offset)).collect::<Result<Vec<_>>>()?;
        let start = chunks[0].byte_range().0 as i64;
        let group = RowGroupMetaData::builder(self.stored.clone()).set_column_metadata(chunks);
        Ok(group.set_num_rows(rows).set_total_byte_size(bytes).set_file_offset(start).build()?)
    }
}

fn moved(chunk: ColumnChunkMetaData, offset: i64) -> Result<ColumnChunkMetaData> {
    let data = chunk.data_page_offset() + offset;
    let dictionary = chunk.dictionary_page_offset().map(|own| own + offset);
    Ok(chunk.into_builder().set_data_page_offset(data).set_dictionary_page_offset(dictionary).build()?)
}

impl FileFormat for Parquet {
    fn header(&self) -> Vec<u8> {
        MAGIC.to_vec()
    }

    fn footer(&self, groups: Vec<(u64, GroupInfo)>) -> Result<Vec<u8>> {
        let options = ParquetMetaDataOptions::new().with_schema(self.stored.clone());
        let options = options.with_encoding_stats_as_mask(false);
        let placed = |(offset, GroupInfo { entry: bytes, .. }): (u64, GroupInfo)| {
            let bytes = &bytes[..bytes.len() - TAIL_BYTES];
            let alone = ParquetMetaDataReader::decode_metadata_with_options(bytes, Some(&options))?;
            let group = alone.row_group(0);
            let chunks = group.columns().iter().cloned().map(float_order::with_bounds_of_type);
            self.row_group(
                chunks.collect::<Result<_>>()?,
                group.num_rows(),
                offset as i64 - MAGIC.len() as i64,
            )
        };
        let groups = groups.into_iter().map(placed).collect::<Result<_>>()?;
        let own = self.schema.metadata().iter().map(|(key, value)| KeyValue::new(key.clone(), value.clone()));
        let arrow =
            KeyValue::new(ARROW_SCHEMA_META_KEY.into(), encode_arrow_schema(&schema::hinted(&self.schema)));
        let mut footer = self.metadata(groups, Some(own.chain([arrow]).collect()))?;
        float_order::declare_type_orders(&mut footer, self.stored.num_columns())?;
        Ok(footer)
    }

    fn encoder(&self) -> Box<dyn Encoder + '_> {
        let pages = Pages::new(self.format.codec);
        Box::new(Group { file: self, columns: self.column_writers().collect(), rows: 0, pages })
    }

    /// A group exists as cells and as pages, and a page's worth of it before and after compression. All those
    /// buffers grow by doubling.
    fn encoder_bytes(&self, _: usize, row_bytes: usize) -> usize {
        let rows = self.largest_group().rows_of(row_bytes);
        let cells = rows * row_bytes;
        let columns: usize = self.column_writers().map(|column| column.overhead_bytes(rows)).sum();
        let page = cells.min(dictionary::MOST_BYTES.max(row_bytes));
        4 * cells + 3 * page + columns + self.format.codec.state_bytes()
    }
}

struct Group<'a> {
    file: &'a Parquet,
    columns: Vec<Box<dyn ColumnWriter + 'a>>,
    rows: usize,
    pages: Pages,
}

impl Group<'_> {
    fn bytes(&self) -> usize {
        self.columns.iter().map(|column| column.bytes()).sum()
    }
}

impl Encoder for Group<'_> {
    fn room(&self) -> Room {
        let most = self.file.largest_group();
        Room { rows: most.rows - self.rows, bytes: most.bytes - self.bytes() }
    }

    fn write(&mut self, batch: &Batch, full: Full) -> Result<()> {
        self.columns.iter_mut().enumerate().try_for_each(|(at, column)| column.append(batch, at))?;
        self.rows += batch.len();
        // Leaving an eighth of the bytes unused keeps the last batches of a group from being tiny.
        let most = self.file.largest_group();
        if self.rows == most.rows || self.bytes() >= most.bytes / 8 * 7 { self.flush(full) } else { Ok(()) }
    }

    fn flush(&mut self, full: Full) -> Result<()> {
        if self.rows == 0 {
            return Ok(());
        }
        self.pages.bytes.clear();
        let mut chunks = Vec::new();
        for column in &mut self.columns {
            chunks.extend(column.finish(&mut self.pages)?);
        }
        let group = self.file.row_group(chunks, std::mem::take(&mut self.rows) as i64, MAGIC.len() as i64)?;
        full(&self.pages.bytes, GroupInfo::new(self.file.metadata(vec![group], None)?))
    }
}
