//! Arrow IPC, as a file or a stream.
//!
//! Both are sequences of messages, each a header and a body. A file lists them in its footer, and a stream is
//! walked from header to header. Either way an [`Index`] of the headers lets any record batch be read alone.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result, bail, ensure};
use arrow_array::{ArrayRef, RecordBatch};
use arrow_buffer::Buffer;
use arrow_ipc::{Message, MessageHeader, reader};
use arrow_schema::{DataType, SchemaRef};
use bytes::Bytes;
use ljcoord_errors::Error;
use serde::{Deserialize, Serialize};

use super::decoding::{Cache, chunk_rows, plain};
use super::part::{Batch, Batches, Content, Format, PartColumn, Span};
use super::region::Region;
use super::store::Store;
use crate::guard::guarded;

const DAMAGED: &str = "it is truncated, damaged or not Arrow; write it again";
const FILE_MAGIC: &[u8] = b"ARROW1";
const CHUNK_BYTES: u64 = 32 << 20;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Arrow {
    pub store: Store,
    #[serde(skip)]
    index: Cache<Arc<Index>>,
}

struct Index {
    schema: SchemaRef,
    dictionaries: Vec<Block>,
    batches: Vec<Listed>,
    /// The dictionaries after the last message that any thread has needed so far.
    latest: Mutex<Dictionaries>,
}

/// One message.
struct Block {
    header: Bytes,
    body_start: u64,
    body_len: u64,
}

/// A record batch.
struct Listed {
    block: Block,
    rows: u64,
    /// How many dictionary messages apply to it. In a stream, a later one may replace an earlier one.
    dictionaries: usize,
}

/// The dictionaries by their ids, after the first `applied` dictionary messages.
#[derive(Default)]
struct Dictionaries {
    applied: usize,
    values: HashMap<i64, ArrayRef>,
}

impl Block {
    /// The message at `offset`, or `None` at the end of a stream.
    fn at(region: &Region, mut offset: u64) -> Result<Option<Self>> {
        if offset == region.len() {
            return Ok(None);
        }
        let mut word = || {
            let mut bytes = [0; 4];
            region.read_at(offset, &mut bytes)?;
            offset += 4;
            anyhow::Ok(u32::from_le_bytes(bytes))
        };
        // Since Arrow 0.15, a marker comes before the header's length.
        let len = match word()? {
            u32::MAX => word()?,
            len => len,
        };
        if len == 0 {
            return Ok(None);
        }
        let mut block = Self {
            header: region.bytes(offset, len as usize)?,
            body_start: offset + u64::from(len),
            body_len: 0,
        };
        block.body_len = block.message()?.bodyLength().try_into()?;
        Ok(Some(block))
    }

    fn message(&self) -> Result<Message<'_>> {
        arrow_ipc::root_as_message(&self.header).ok().context("a message has no valid header")
    }

    fn end(&self) -> u64 {
        self.body_start + self.body_len
    }

    fn body(&self, region: &Region) -> Result<Buffer> {
        Ok(region.bytes(self.body_start, self.body_len as usize)?.into())
    }
}

pub(super) fn starts_with_schema(region: &Region) -> bool {
    let is_schema = |block: Block| block.message().is_ok_and(|message| message.header_as_schema().is_some());
    Block::at(region, 0).is_ok_and(|block| block.is_some_and(is_schema))
}

/// The name of the type of `field`, or of a member, that Polars has added to those of Arrow.
pub(super) fn unknown_type(field: arrow_ipc::Field) -> Option<&'static str> {
    match field.type_as_int().filter(|integer| integer.bitWidth() == 128) {
        Some(integer) => Some(if integer.is_signed() { "Int128" } else { "UInt128" }),
        None => field.children()?.iter().find_map(unknown_type),
    }
}

fn schema(stored: arrow_ipc::Schema) -> Result<SchemaRef> {
    ensure!(
        stored.endianness().equals_to_target_endianness(),
        "it is big-endian Arrow; write it as Parquet, or on a little-endian machine"
    );
    for field in stored.fields().into_iter().flatten() {
        if let Some(name) = unknown_type(field) {
            let column = crate::names::quoted(field.name().unwrap_or_default());
            bail!("column {column} has the type {name}, which Arrow lacks; cast it to Decimal or String");
        }
    }
    guarded(|| Ok(Arc::new(arrow_ipc::convert::try_fb_to_schema(stored)?))).context(DAMAGED)
}

impl Index {
    fn read(region: &Region) -> Result<Self> {
        if region.up_to(0, FILE_MAGIC.len())? == FILE_MAGIC {
            let bytes = footer(region).context(DAMAGED)?;
            let footer = arrow_ipc::root_as_footer(&bytes).ok().context(DAMAGED)?;
            let schema = schema(footer.schema().context(DAMAGED)?)?;
            let listed = [footer.dictionaries(), footer.recordBatches()].into_iter().flatten().flatten();
            let block = |listed: &arrow_ipc::Block| {
                Block::at(region, listed.offset() as u64)?.context("a batch is missing")
            };
            return Self::of(schema, listed.map(block), region).context(DAMAGED);
        }
        let first = Block::at(region, 0).context(DAMAGED)?.context(DAMAGED)?;
        let schema = schema(first.message()?.header_as_schema().context(DAMAGED)?)?;
        let mut offset = first.end();
        let next =
            || Block::at(region, offset).transpose().map(|block| block.inspect(|block| offset = block.end()));
        Self::of(schema, std::iter::from_fn(next), region).context(DAMAGED)
    }

    fn of(schema: SchemaRef, blocks: impl Iterator<Item = Result<Block>>, region: &Region) -> Result<Self> {
        let mut index =
            Self { schema, dictionaries: Vec::new(), batches: Vec::new(), latest: Mutex::default() };
        for block in blocks {
            let block = block?;
            ensure!(block.end() <= region.len(), "it ends within a batch");
            let message = block.message()?;
            if message.header_type() == MessageHeader::DictionaryBatch {
                index.dictionaries.push(block);
                continue;
            }
            let batch = message.header_as_record_batch().context("a message is no record batch")?;
            let rows = batch.length().try_into()?;
            let first_column = batch.nodes().and_then(|nodes| nodes.iter().next());
            ensure!(
                first_column.is_none_or(|column| column.length() == batch.length()),
                "its lengths disagree"
            );
            index.batches.push(Listed { block, rows, dictionaries: index.dictionaries.len() });
        }
        Ok(index)
    }

    /// The dictionaries after the first `count` dictionary messages.
    fn dictionaries(&self, region: &Region, count: usize) -> Result<HashMap<i64, ArrayRef>> {
        let id_and_delta = |block: &Block| {
            let batch = block.message().ok()?.header_as_dictionary_batch()?;
            Some((batch.id(), batch.isDelta()))
        };
        let mut latest = self.latest.lock().unwrap_or_else(PoisonError::into_inner);
        let mut state = std::mem::take(&mut *latest);
        if state.applied > count {
            state = Dictionaries::default();
        }
        let pending = &self.dictionaries[state.applied..count];
        for (at, block) in pending.iter().enumerate() {
            let (id, _) = id_and_delta(block).context("a dictionary has no header")?;
            if !pending[at + 1..].iter().any(|later| id_and_delta(later) == Some((id, false))) {
                let message = block.message()?;
                let batch = message.header_as_dictionary_batch().context("a dictionary has no header")?;
                let body = block.body(region)?;
                reader::read_dictionary(&body, batch, &self.schema, &mut state.values, &message.version())?;
            }
        }
        *latest = Dictionaries { applied: count, values: state.values.clone() };
        Ok(state.values)
    }

    fn batch(&self, region: &Region, listed: &Listed, columns: &[usize]) -> Result<RecordBatch> {
        let dictionaries = self.dictionaries(region, listed.dictionaries)?;
        let message = listed.block.message()?;
        let header = message.header_as_record_batch().context("a message is no record batch")?;
        let body = listed.block.body(region)?;
        let schema = self.schema.clone();
        Ok(reader::read_record_batch(
            &body,
            header,
            schema,
            &dictionaries,
            Some(columns),
            &message.version(),
        )?)
    }
}

fn footer(region: &Region) -> Result<Bytes> {
    let mut tail = [0; 10];
    let tail_start = region.len().saturating_sub(tail.len() as u64);
    region.read_at(tail_start, &mut tail)?;
    let len = reader::read_footer_length(tail)?;
    Ok(region.bytes(tail_start.checked_sub(len as u64).context("its footer is too long")?, len)?)
}

impl Arrow {
    pub fn open(store: Store, region: &Region) -> Result<Content> {
        const UNIT_ROWS: u64 = 1 << 17;
        let index = Arc::new(Index::read(region)?);
        let mut spans: Vec<Span> = Vec::new();
        for (at, Listed { rows, .. }) in (0..).zip(&index.batches).filter(|(_, batch)| batch.rows > 0) {
            match spans.last_mut().filter(|span| span.rows + rows <= UNIT_ROWS) {
                Some(span) => *span = Span::new(span.rows + rows, span.extent.start..at + 1),
                None => spans.push(Span::new(*rows, at..at + 1)),
            }
        }
        let format = Format::Arrow(Self { store, index: Cache::holding(index.clone()) });
        let mut content = Content::new(format, Vec::new(), spans);
        let fields = index.schema.fields();
        let sizes = estimated_sizes(fields.iter().map(|field| field.data_type()), content.rows, region.len());
        let column = |(at, bytes): (usize, u64)| PartColumn::stored(at, plain(&fields[at]), bytes);
        content.columns = sizes.into_iter().enumerate().map(column).collect();
        content.metadata = index.schema.metadata().clone().into();
        Ok(content)
    }

    /// About the most memory that decoding takes, if a row of the wanted columns has `row_bytes`. A record batch
    /// is read whole, and the wanted columns are then unpacked or copied.
    pub fn decoder_bytes(&self, row_bytes: u64) -> u64 {
        let Some(index) = self.index.get() else { return 0 };
        index.batches.iter().map(|listed| listed.block.body_len + listed.rows * row_bytes).max().unwrap_or(0)
    }

    pub fn decode<'a>(&'a self, region: Region, span: &Span, columns: &'a [usize]) -> Result<Batches<'a>> {
        let index = self.index.get_or_make(|| Index::read(&region).map(Arc::new))?;
        ensure!(span.extent.end <= index.batches.len() as u64, super::CHANGED);
        // An array keeps the whole body of its batch alive, with the columns that nobody asked for.
        let is_copied = matches!(region, Region::File { .. }) && columns.len() < index.schema.fields().len();
        let chunks_of = move |at: u64| -> Batches<'a> {
            let listed = &index.batches[at as usize];
            let step = chunk_rows(listed.rows, listed.block.body_len, CHUNK_BYTES);
            let read = || guarded(|| index.batch(&region, listed, columns)).context(DAMAGED);
            match check_room(&region, &listed.block).and_then(|()| read()) {
                Err(error) => Box::new(std::iter::once(Err(error))),
                Ok(batch) => Box::new((0..batch.num_rows()).step_by(step).map(move |first| {
                    let rows = step.min(batch.num_rows() - first);
                    let slice = |array: &ArrayRef| sliced(array, first, rows, is_copied);
                    Ok(Batch::new(rows, batch.columns().iter().map(slice).collect::<Result<_>>()?))
                })),
            }
        };
        Ok(Box::new(span.extent.clone().flat_map(chunks_of)))
    }
}

/// A record batch is read whole, however few of its columns are needed.
fn check_room(region: &Region, block: &Block) -> Result<()> {
    const SURELY_FITS: u64 = 64 << 20;
    if block.body_len > SURELY_FITS && matches!(region, Region::File { .. }) {
        let (room, ..) = ljcoord_shm::memory::available();
        ensure!(
            block.body_len <= room,
            Error::resources(format!(
                "a record batch of {} bytes exceeds the {room} bytes of memory available; \
                 write the table in smaller batches, or as Parquet",
                block.body_len
            ))
        );
    }
    Ok(())
}

fn sliced(array: &ArrayRef, first: usize, rows: usize, is_copied: bool) -> Result<ArrayRef> {
    let slice = array.slice(first, rows);
    Ok(if is_copied { guarded(|| crate::copied(&slice)).context(DAMAGED)? } else { slice })
}

/// Columns of a fixed width take what they must, and the others share the rest of the file.
fn estimated_sizes<'a>(types: impl Iterator<Item = &'a DataType>, rows: u64, file_bytes: u64) -> Vec<u64> {
    /// Compression may hide the size of strings, so each is taken to have at least this many bytes.
    const LEAST_WIDTH: u64 = 16;
    let fixed: Vec<_> =
        types.map(|own| own.primitive_width().map(|width| rows.saturating_mul(width as u64))).collect();
    let rest = fixed.iter().flatten().fold(file_bytes, |rest, &bytes| rest.saturating_sub(bytes));
    let share = rest / fixed.iter().filter(|bytes| bytes.is_none()).count().max(1) as u64;
    fixed.iter().map(|bytes| bytes.unwrap_or(share.max(rows.saturating_mul(LEAST_WIDTH)))).collect()
}
