//! The columns of a Parquet file: their types, their sizes, and what keeps any from being read.

use std::sync::Arc;

use anyhow::{Context, Result};
use arrow_schema::{DataType, Field, Fields, Schema};
use base64::prelude::{BASE64_STANDARD, Engine};
use parquet::arrow::{ARROW_SCHEMA_META_KEY, encode_arrow_schema, parquet_to_arrow_schema};
use parquet::basic::{Compression, ConvertedType};
use parquet::file::metadata::{ColumnChunkMetaData, KeyValue, ParquetMetaData};

use super::int96::Needs;
use super::{DAMAGED, Footer, is_dictionary};
use crate::annotation::annotated;
use crate::guard::guarded;
use crate::names::quoted;
use crate::read::decoding::plain;
use crate::read::ipc::unknown_type;
use crate::read::part::{Obstacle, PartColumn};

/// The file's columns in Arrow's terms.
pub(super) struct Declared {
    pub schema: Schema,
    /// The columns whose types Arrow lacks, with the names of those.
    unknown: Vec<(usize, &'static str)>,
}

/// Writers that use Arrow store its schema beside Parquet's own. Where that cannot be used, Parquet's
/// stands in: for the columns of unknown types, or else for all.
pub(super) fn declared(metadata: &ParquetMetaData) -> Result<Declared> {
    let stored = metadata.file_metadata().schema_descr();
    let schema = |entries: Option<&Vec<KeyValue>>| guarded(|| Ok(parquet_to_arrow_schema(stored, entries)?));
    let entries = metadata.file_metadata().key_value_metadata();
    let fault = match schema(entries) {
        Ok(schema) => return Ok(Declared { schema, unknown: Vec::new() }),
        Err(fault) => fault,
    };
    let (arrow, mut others): (Vec<_>, Vec<_>) =
        entries.into_iter().flatten().cloned().partition(|entry| entry.key == ARROW_SCHEMA_META_KEY);
    let own =
        schema(Some(&others)).context("it has a type that cannot be read; write it with plainer types")?;
    let repaired = guarded(|| repaired(arrow.first().and_then(|entry| entry.value.as_deref()), own.fields()));
    let Some(Declared { schema: hints, unknown }) = repaired.ok().filter(|found| !found.unknown.is_empty())
    else {
        return Err(fault.context(DAMAGED));
    };
    others.push(KeyValue::new(ARROW_SCHEMA_META_KEY.into(), encode_arrow_schema(&hints)));
    Ok(Declared { schema: schema(Some(&others)).context(DAMAGED)?, unknown })
}

/// The `encoded` Arrow schema, with Parquet's `own` field for each column of an unknown type.
fn repaired(encoded: Option<&str>, own: &Fields) -> Result<Declared> {
    let bytes = BASE64_STANDARD.decode(encoded.context("no schema")?).ok().context("no Base64")?;
    let header = if bytes.starts_with(&[0xff; 4]) { bytes.get(8..).unwrap_or_default() } else { &bytes };
    let stored =
        arrow_ipc::root_as_message(header).ok().and_then(|message| message.header_as_schema()?.fields());
    let mut unknown = Vec::new();
    let mut fields = Vec::new();
    for (column, (field, own)) in stored.context("no fields")?.iter().zip(own).enumerate() {
        let name = unknown_type(field);
        unknown.extend(name.map(|name| (column, name)));
        fields.push(if name.is_some() { own.clone() } else { Arc::new(Field::from(field)) });
    }
    Ok(Declared { schema: Schema::new(fields), unknown })
}

/// `needs` has an entry for each leaf.
pub(super) fn columns(footer: &Footer, declared: &Declared, needs: &[Needs]) -> Vec<PartColumn> {
    let roots = footer.metadata.file_metadata().schema_descr().root_schema().get_fields();
    let column = |column: usize| {
        let field = annotated(plain(&footer.fields[column]), &roots[column]);
        let leaves = footer.leaves[column].clone();
        let chunks =
            || footer.metadata.row_groups().iter().flat_map(|group| &group.columns()[leaves.clone()]);
        let bytes = chunks().map(|leaf| decoded_bytes(leaf, field.data_type())).fold(0, u64::saturating_add);
        let is_flat = !field.data_type().is_nested();
        let is_vacant = *field.data_type() == DataType::Null || is_flat && chunks().all(has_only_nulls);
        let problem = |cause: &str, remedy: &str| Obstacle {
            cause: format!("column {} {cause}", quoted(field.name())),
            remedy: remedy.into(),
        };
        let obstacle = if let Some((_, name)) = declared.unknown.iter().find(|(at, _)| *at == column) {
            Some(problem(&format!("has the type {name}, which Arrow lacks"), "cast it to Decimal or String"))
        } else if chunks().any(|leaf| leaf.compression() == Compression::LZO) {
            Some(problem("is compressed with LZO", "write it with snappy or zstd"))
        } else if chunks().any(|leaf| leaf.column_descr().converted_type() == ConvertedType::INTERVAL) {
            Some(problem("has intervals, whose months the decoder would lose", "write it as text"))
        } else if needs[leaves.clone()].iter().any(|needs| needs.fit_no_unit()) {
            let cause =
                "has INT96 timestamps that are too fine for microseconds and too far off for nanoseconds";
            Some(problem(cause, "write it in microseconds"))
        } else {
            None
        };
        PartColumn { is_vacant, obstacle, ..PartColumn::stored(column, field, bytes) }
    };
    (0..roots.len()).map(column).collect()
}

fn has_only_nulls(leaf: &ColumnChunkMetaData) -> bool {
    let has_no_value = |statistics: &parquet::file::statistics::Statistics| {
        statistics.null_count_opt() == Some(leaf.num_values() as u64) && statistics.min_bytes_opt().is_none()
    };
    leaf.column_descr().max_def_level() > 0 && leaf.statistics().is_some_and(has_no_value)
}

/// An estimate for one leaf of a row group, in a column of `data_type`.
fn decoded_bytes(leaf: &ColumnChunkMetaData, data_type: &DataType) -> u64 {
    let values = leaf.num_values().max(0) as u64;
    let stored = leaf.uncompressed_size().max(0) as u64;
    let unencoded = leaf.unencoded_byte_array_data_bytes().map(|bytes| bytes.max(0) as u64);
    match (data_type.primitive_width(), data_type) {
        (Some(width), _) => values.saturating_mul(width as u64),
        (_, DataType::Boolean) => values / 8,
        (_, DataType::FixedSizeBinary(width)) => values.saturating_mul(*width as u64),
        _ if data_type.is_nested() => values.saturating_mul(8).saturating_add(unencoded.unwrap_or(stored)),
        _ if is_dictionary(leaf) => values.saturating_mul(4).saturating_add(stored),
        _ => values.saturating_mul(4).saturating_add(unencoded.unwrap_or(stored)),
    }
}
