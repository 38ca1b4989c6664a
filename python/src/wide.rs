//! 128-bit integers, which Arrow lacks. Here they are 16 little-endian bytes, with an extension type for the sign.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Decimal128Type;
use arrow_array::{Array, ArrayRef, FixedSizeBinaryArray};
use ljcoord::arrow_schema::extension::EXTENSION_TYPE_NAME_KEY;
use ljcoord::arrow_schema::{DataType, Field};

use crate::Metadata;

const SIGNED: &str = "ljcoord.int128";
const UNSIGNED: &str = "ljcoord.uint128";
/// Each extension type, and the private format string by which Polars exports such integers.
const IN_POLARS: [(&str, &str); 2] = [(SIGNED, "_pli128"), (UNSIGNED, "_plu128")];
const SIXTEEN_BYTES: &str = "w:16";

pub fn from_polars<'a>(format: &'a str, metadata: &mut Metadata) -> &'a str {
    let Some((name, _)) = IN_POLARS.into_iter().find(|&(_, own)| own == format) else { return format };
    metadata.insert(EXTENSION_TYPE_NAME_KEY.into(), name.into());
    SIXTEEN_BYTES
}

pub fn to_polars<'a>(format: &'a str, metadata: &mut Metadata) -> &'a str {
    let name = metadata.get(EXTENSION_TYPE_NAME_KEY).filter(|_| format == SIXTEEN_BYTES);
    let Some((_, private)) = IN_POLARS.into_iter().find(|(own, _)| name.is_some_and(|name| name == own))
    else {
        return format;
    };
    metadata.retain(|key, _| !key.starts_with("ARROW:extension:"));
    private
}

/// Whether the field has 128-bit integers, at any depth of the nested types that Polars knows.
pub fn occurs_in(field: &Field) -> bool {
    use DataType::*;
    match field.data_type() {
        List(item) | LargeList(item) | FixedSizeList(item, _) | Map(item, _) => occurs_in(item),
        Struct(fields) => fields.iter().any(|field| occurs_in(field)),
        _ => matches!(field.extension_type_name(), Some(SIGNED | UNSIGNED)),
    }
}

/// The digits of a cell, unless it is NULL or no 128-bit integer.
pub fn digits(field: &Field, array: &dyn Array, row: usize) -> Option<String> {
    let bytes =
        array.as_fixed_size_binary_opt().filter(|cells| cells.is_valid(row))?.value(row).try_into().ok()?;
    match field.extension_type_name()? {
        SIGNED => Some(i128::from_le_bytes(bytes).to_string()),
        UNSIGNED => Some(u128::from_le_bytes(bytes).to_string()),
        _ => None,
    }
}

/// Corrects a column of DuckDB's UHUGEINT, which it exports as decimals with the same bits, so that 2^128 - 1
/// reads as -1. `None` if no value reads as negative, and the decimals are right as they are.
pub fn unsigned(field: &Field, arrays: &[&ArrayRef]) -> Option<(Field, Vec<ArrayRef>)> {
    let decimals = arrays.iter().map(|array| array.as_primitive_opt::<Decimal128Type>());
    let decimals = decimals.collect::<Option<Vec<_>>>()?;
    decimals.iter().flat_map(|array| array.iter().flatten()).find(|value| value.is_negative())?;
    let arrays = decimals.iter().map(|array| {
        Arc::new(FixedSizeBinaryArray::new(16, array.values().inner().clone(), array.nulls().cloned())) as _
    });
    let mut field = Field::new(field.name(), DataType::FixedSizeBinary(16), true);
    field.metadata_mut().insert(EXTENSION_TYPE_NAME_KEY, UNSIGNED);
    Some((field, arrays.collect()))
}
