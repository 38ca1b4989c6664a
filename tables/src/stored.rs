//! Key columns as the bytes of a resident relation: an Arrow IPC stream, which is read in place.

use std::io::Write;
use std::sync::Arc;

use anyhow::{Context, Result};
use arrow_array::RecordBatch;
use arrow_buffer::Buffer;
use arrow_ipc::reader::StreamDecoder;
use arrow_ipc::writer::StreamWriter;
use arrow_schema::{Field, Schema};

use crate::keys::compact;
use crate::read::guarded;
use crate::table::{Column, Table};

/// The field metadata that marks an untyped column.
pub(crate) const UNTYPED: &str = "ljcoord.untyped";

/// The key columns of a table, ready to be written as a resident relation.
pub struct Stored(Vec<Column>);

impl Stored {
    pub fn new(table: &Table, keys: &[usize]) -> Result<Self> {
        keys.iter().map(|&key| compact(table, key)).collect::<Result<_>>().map(Self)
    }

    pub fn write(&self, out: &mut dyn Write) -> Result<()> {
        let field = |column: &Column| {
            let mut field = column.field.clone();
            column.untyped.then(|| field.metadata_mut().insert(UNTYPED, "1"));
            field
        };
        let schema = Arc::new(Schema::new(self.0.iter().map(field).collect::<Vec<_>>()));
        let mut writer = StreamWriter::try_new(out, &schema)?;
        for chunk in 0..self.0[0].chunks.len() {
            let arrays = self.0.iter().map(|column| column.chunks[chunk].clone()).collect();
            writer.write(&RecordBatch::try_new(schema.clone(), arrays)?)?;
        }
        Ok(writer.finish()?)
    }

    /// The table that [`Self::write`] wrote. Its cells stay in `bytes`.
    pub fn restore(name: String, bytes: impl AsRef<[u8]> + Send + 'static) -> Result<Table> {
        guarded(|| {
            let mut bytes = Buffer::from(bytes::Bytes::from_owner(bytes));
            let mut decoder = StreamDecoder::new();
            let mut batches = Vec::new();
            while !bytes.is_empty() {
                batches.extend(decoder.decode(&mut bytes)?);
            }
            decoder.finish()?;
            let column = |field: &Arc<Field>| {
                let mut column = Column::typed(Field::clone(field));
                column.untyped = column.field.metadata_mut().remove(UNTYPED).is_some();
                column
            };
            let columns = decoder.schema().context("it has no schema")?.fields().iter().map(column).collect();
            let mut table = Table { only_keys: true, ..Table::new(name.clone(), columns) };
            let all: Vec<_> = (0..table.columns.len()).collect();
            batches.iter().for_each(|batch| table.push(&all, batch.columns().to_vec()));
            Ok(table)
        })
        .with_context(|| format!("{name} is damaged; drop it and load it again"))
    }
}
