//! Arrow IPC files, a record batch for each group of rows.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use arrow_array::RecordBatch;
use arrow_ipc::convert::IpcSchemaEncoder;
use arrow_ipc::writer::{
    DictionaryTracker, FileWriter, IpcDataGenerator, IpcWriteContext, IpcWriteOptions, write_message,
};
use arrow_ipc::{Block, CompressionType, FooterBuilder, MetadataVersion};
use arrow_schema::{FieldRef, Schema, SchemaRef};

use super::encoder::{Encoder, FileFormat, Full, GroupInfo};
use super::format::Room;
use super::gather::Batch;
use super::{Codec, Format};
use crate::guard::guarded;
use crate::names::quoted;

/// A group is full with this many rows, or with a quarter of its most bytes. That is few enough that the cells
/// are still in the cache.
const FULL_ROWS: usize = 1 << 13;
const BATCH_ROWS: usize = 1 << 16;
/// What the arrays of a column and its part of a message take, apart from the cells.
const COLUMN_BYTES: usize = 4 << 10;
const END_OF_STREAM: [u8; 8] = [0xff, 0xff, 0xff, 0xff, 0, 0, 0, 0];

pub(super) struct Ipc {
    schema: SchemaRef,
    format: Format,
    options: IpcWriteOptions,
    header: Vec<u8>,
}

/// Fails if a column cannot be written in groups that stand alone, as one with a dictionary inside cannot.
fn try_writing(field: &FieldRef) -> Result<()> {
    let schema = Arc::new(Schema::new([field.clone()]));
    let options = IpcWriteOptions::default();
    let generator = IpcDataGenerator::default();
    let mut tracker = DictionaryTracker::new(false);
    generator.schema_to_bytes_with_dictionary_tracker(&schema, &mut tracker, &options);
    ensure!(tracker.dict_id().is_empty());
    generator.encode(&RecordBatch::new_empty(schema), &mut tracker, &options, &mut Default::default())?;
    Ok(())
}

impl Ipc {
    pub fn new(schema: SchemaRef, format: Format) -> Result<Self> {
        for field in schema.fields() {
            guarded(|| try_writing(field)).ok().with_context(|| {
                format!(
                    "column {} has the type {}, which cannot be written as Arrow; leave it out with --select",
                    quoted(field.name()),
                    field.data_type()
                )
            })?;
        }
        let options = IpcWriteOptions::default().try_with_compression(match format.codec {
            Codec::Lz4 => Some(CompressionType::LZ4_FRAME),
            Codec::Zstd => Some(CompressionType::ZSTD),
            _ => None,
        })?;
        let header =
            FileWriter::try_new_with_options(Vec::new(), &schema, options.clone())?.get_ref().clone();
        Ok(Self { schema, format, options, header })
    }
}

/// The lengths of a record batch's message and body, as a [`GroupInfo`] has them.
type Lengths = [u64; 2];

impl FileFormat for Ipc {
    fn header(&self) -> Vec<u8> {
        self.header.clone()
    }

    fn footer(&self, groups: Vec<(u64, GroupInfo)>) -> Result<Vec<u8>> {
        let block = |(offset, info): &(u64, GroupInfo)| {
            let [message, body]: Lengths = bytemuck::pod_read_unaligned(&info.entry);
            Block::new(*offset as i64, message as i32, body as i64)
        };
        let mut builder = flatbuffers::FlatBufferBuilder::new();
        let dictionaries = builder.create_vector::<Block>(&[]);
        let batches = builder.create_vector(&groups.iter().map(block).collect::<Vec<_>>());
        let schema = IpcSchemaEncoder::new().schema_to_fb_offset(&mut builder, &self.schema);
        let mut footer = FooterBuilder::new(&mut builder);
        footer.add_version(MetadataVersion::V5);
        footer.add_schema(schema);
        footer.add_dictionaries(dictionaries);
        footer.add_recordBatches(batches);
        let footer = footer.finish();
        builder.finish(footer, None);
        let footer = builder.finished_data();
        Ok([&END_OF_STREAM, footer, &(footer.len() as i32).to_le_bytes(), b"ARROW1"].concat())
    }

    fn encoder(&self) -> Box<dyn Encoder + '_> {
        let context = IpcWriteContext::default();
        Box::new(Group { file: self, pieces: Vec::new(), rows: 0, bytes: 0, context, encoded: Vec::new() })
    }

    /// A group exists as arrays, as a message's body and as encoded bytes. The last two grow by doubling, and
    /// a compressor has buffers for its input and its output.
    fn encoder_bytes(&self, batch_rows: usize, row_bytes: usize) -> usize {
        let group = Room { rows: FULL_ROWS + batch_rows, bytes: self.format.group_bytes };
        let columns = self.schema.fields().len();
        let copies = if self.format.codec == Codec::None { 5 } else { 7 };
        copies * group.rows_of(row_bytes) * row_bytes
            + columns * COLUMN_BYTES
            + self.format.codec.state_bytes()
    }
}

struct Group<'a> {
    file: &'a Ipc,
    pieces: Vec<RecordBatch>,
    rows: usize,
    bytes: usize,
    context: IpcWriteContext,
    encoded: Vec<u8>,
}

impl Encoder for Group<'_> {
    fn room(&self) -> Room {
        Room { rows: BATCH_ROWS, bytes: self.file.format.group_bytes - self.bytes }
    }

    fn write(&mut self, batch: &Batch, full: Full) -> Result<()> {
        let schema = &self.file.schema;
        let arrays = (0..schema.fields().len()).map(|at| batch.array(at)).collect::<Result<_>>()?;
        let piece = RecordBatch::try_new(schema.clone(), arrays)?;
        self.rows += piece.num_rows();
        self.bytes += piece.get_array_memory_size();
        self.pieces.push(piece);
        let is_full = self.rows >= FULL_ROWS || self.bytes >= self.file.format.group_bytes / 4;
        if is_full { self.flush(full) } else { Ok(()) }
    }

    fn flush(&mut self, full: Full) -> Result<()> {
        if self.pieces.is_empty() {
            return Ok(());
        }
        let Ipc { schema, options, .. } = self.file;
        let batch = arrow_select::concat::concat_batches(schema, &std::mem::take(&mut self.pieces))?;
        self.rows = 0;
        self.bytes = 0;
        let mut tracker = DictionaryTracker::new(false);
        let (_, message) =
            IpcDataGenerator::default().encode(&batch, &mut tracker, options, &mut self.context)?;
        self.encoded.clear();
        let (message, body) = write_message(&mut self.encoded, message, options)?;
        let lengths: Lengths = [message as u64, body as u64];
        full(&self.encoded, GroupInfo::new(bytemuck::bytes_of(&lengths).to_vec()))
    }
}
