//! Parquet files, a row group for each group of rows.

use std::collections::HashSet;
use std::io::Write;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use arrow_array::ArrayRef;
use arrow_cast::display::array_value_to_string;
use arrow_schema::{DataType, FieldRef, Schema};
use parquet::arrow::arrow_writer::{
    ArrowColumnChunk, ArrowRowGroupWriterFactory, ArrowWriterOptions, compute_leaves,
};
use parquet::arrow::{ArrowSchemaConverter, ArrowWriter};
use parquet::basic::{Compression, Encoding};
use parquet::errors::ParquetError;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::types::{ColumnPath, SchemaDescriptor, Type, TypePtr};

use super::{Codec, Encode, Encoder, Gather};
use crate::annotation::logical_type;
use crate::read::guarded;

pub(super) struct Parquet<W: Write + Send> {
    file: SerializedFileWriter<W>,
    columns: Arc<ArrowRowGroupWriterFactory>,
}

/// An I/O error says enough without Parquet's wrapping.
fn bare(error: ParquetError) -> anyhow::Error {
    match error {
        ParquetError::External(error) => anyhow!(error),
        other => other.into(),
    }
}

/// Whether a sample of the column repeats enough for a dictionary to pay.
fn repeats(chunks: &[ArrayRef]) -> bool {
    const SAMPLE: usize = 1024;
    let cell = |draw: usize| {
        let chunk = chunks.get(draw * chunks.len() / SAMPLE)?;
        let cell = array_value_to_string(chunk, draw * 7919 % chunk.len()).ok()?;
        Some(ahash::RandomState::with_seeds(0, 1, 2, 3).hash_one(cell))
    };
    (0..SAMPLE).map(cell).collect::<HashSet<_>>().len() < SAMPLE * 3 / 4
}

/// Whether Parquet stores the type as 32- or 64-bit integers.
fn is_integral(data_type: &DataType) -> bool {
    use DataType::*;
    match data_type {
        Decimal32(digits, _) | Decimal64(digits, _) | Decimal128(digits, _) => *digits <= 18,
        Date32 | Timestamp(..) => true,
        _ => data_type.is_integer(),
    }
}

/// The usual conversion, with UUID and JSON columns marked as such.
fn stored_schema(schema: &Schema) -> Result<SchemaDescriptor> {
    let usual = ArrowSchemaConverter::new().convert(schema)?;
    let marked = |(stored, field): (&TypePtr, &FieldRef)| match (&**stored, logical_type(field)) {
        (Type::PrimitiveType { basic_info, physical_type, type_length, .. }, logical @ Some(_)) => {
            let builder =
                Type::primitive_type_builder(stored.name(), *physical_type).with_length(*type_length);
            builder.with_repetition(basic_info.repetition()).with_logical_type(logical).build().map(Arc::new)
        }
        _ => Ok(stored.clone()),
    };
    let fields = usual.root_schema().get_fields().iter().zip(schema.fields()).map(marked);
    let root = Type::group_type_builder(usual.name()).with_fields(fields.collect::<Result<_, _>>()?);
    Ok(SchemaDescriptor::new(Arc::new(root.build()?)))
}

/// The writer's settings. Integers are delta-encoded, and other flat columns get a dictionary only if
/// their values repeat.
fn properties(gather: &Gather, codec: Codec) -> WriterProperties {
    let mut properties = WriterProperties::builder()
        .set_statistics_enabled(EnabledStatistics::Chunk)
        .set_offset_index_disabled(true)
        .set_write_batch_size(1 << 13)
        .set_data_page_row_count_limit(1 << 15)
        .set_compression(match codec {
            Codec::None => Compression::UNCOMPRESSED,
            Codec::Snappy => Compression::SNAPPY,
            Codec::Gzip => Compression::GZIP(Default::default()),
            Codec::Lz4 => Compression::LZ4_RAW,
            Codec::Zstd => Compression::ZSTD(Default::default()),
        });
    for (at, field) in gather.schema.fields().iter().enumerate() {
        let path = ColumnPath::from(field.name().as_str());
        let integral = is_integral(field.data_type());
        if integral {
            properties = properties.set_column_encoding(path.clone(), Encoding::DELTA_BINARY_PACKED);
        }
        if integral || !field.data_type().is_nested() && !repeats(gather.source(at)) {
            properties = properties.set_column_dictionary_enabled(path, false);
        }
    }
    properties.build()
}

impl<W: Write + Send> Parquet<W> {
    pub fn new(gather: &Gather, codec: Codec, out: W) -> Result<Self> {
        let properties = properties(gather, codec);
        let (file, columns) = guarded(|| {
            let options = ArrowWriterOptions::new()
                .with_properties(properties)
                .with_parquet_schema(stored_schema(&gather.schema)?);
            let writer = ArrowWriter::try_new_with_options(out, gather.schema.clone(), options);
            writer.and_then(ArrowWriter::into_serialized_writer).map_err(bare)
        })?;
        Ok(Self { file, columns: Arc::new(columns) })
    }
}

impl<W: Write + Send> Encoder for Parquet<W> {
    type Encoded = Vec<ArrowColumnChunk>;

    fn encode(&self) -> Encode<Self::Encoded> {
        let columns = self.columns.clone();
        Arc::new(move |gather, rows| {
            // The row group's number matters only to encryption.
            let mut writers = columns.create_column_writers(0)?;
            for batch in gather.batches(rows) {
                let mut writers = writers.iter_mut();
                for (field, array) in gather.schema.fields().iter().zip(batch?.columns()) {
                    let leaves = compute_leaves(field, array)?;
                    leaves.iter().zip(&mut writers).try_for_each(|(leaf, writer)| writer.write(leaf))?;
                }
            }
            Ok(writers.into_iter().map(|writer| writer.close()).collect::<Result<_, _>>()?)
        })
    }

    fn append(&mut self, group: Self::Encoded) -> Result<()> {
        let mut writer = self.file.next_row_group().map_err(bare)?;
        group.into_iter().try_for_each(|chunk| chunk.append_to_row_group(&mut writer)).map_err(bare)?;
        writer.close().map(drop).map_err(bare)
    }

    fn finish(self) -> Result<()> {
        self.file.close().map(drop).map_err(bare)
    }
}
