//! Arrow IPC files.

use std::io::{BufWriter, Write};
use std::sync::Arc;

use anyhow::Result;
use arrow_array::RecordBatch;
use arrow_ipc::CompressionType;
use arrow_ipc::writer::{FileWriter, IpcWriteOptions};
use arrow_schema::ArrowError;

use super::{Codec, Encode, Encoder, Gather};

pub(super) struct Ipc<W: Write>(FileWriter<BufWriter<W>>);

/// An I/O error says enough without Arrow's wrapping.
fn bare(error: ArrowError) -> anyhow::Error {
    match error {
        ArrowError::IoError(_, error) => error.into(),
        other => other.into(),
    }
}

impl<W: Write> Ipc<W> {
    pub fn new(gather: &Gather, codec: Codec, out: W) -> Result<Self> {
        let options = IpcWriteOptions::default().try_with_compression(match codec {
            Codec::Lz4 => Some(CompressionType::LZ4_FRAME),
            Codec::Zstd => Some(CompressionType::ZSTD),
            _ => None,
        })?;
        Ok(Self(
            FileWriter::try_new_with_options(BufWriter::new(out), &gather.schema, options).map_err(bare)?,
        ))
    }
}

impl<W: Write + Send> Encoder for Ipc<W> {
    type Encoded = Vec<RecordBatch>;

    fn encode(&self) -> Encode<Self::Encoded> {
        Arc::new(|gather, rows| gather.batches(rows).collect())
    }

    fn append(&mut self, group: Self::Encoded) -> Result<()> {
        group.iter().try_for_each(|batch| self.0.write(batch)).map_err(bare)
    }

    fn finish(self) -> Result<()> {
        Ok(self.0.into_inner().map_err(bare)?.flush()?)
    }
}
