//! UUID and JSON columns, which Arrow holds as bytes and strings under the name of an extension type.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{ArrayRef, StringArray};
use arrow_schema::{DataType, Field};
use parquet::basic::LogicalType;

/// The name of each extension type in Arrow, and the logical type that it has in Parquet.
const KNOWN: [(&str, LogicalType); 2] =
    [("arrow.uuid", LogicalType::Uuid), ("arrow.json", LogicalType::Json)];

/// `field` with the extension type that stands for `logical`, if one does.
pub(crate) fn annotated(mut field: Field, logical: Option<&LogicalType>) -> Field {
    if let Some((name, _)) = KNOWN.iter().find(|(_, known)| Some(known) == logical) {
        field.metadata_mut().insert("ARROW:extension:name", *name);
        field.metadata_mut().insert("ARROW:extension:metadata", "");
    }
    field
}

pub(crate) fn logical_type(field: &Field) -> Option<LogicalType> {
    KNOWN.into_iter().find(|(name, _)| field.extension_type_name() == Some(name)).map(|(_, logical)| logical)
}

pub(crate) fn is_uuid(field: &Field) -> bool {
    logical_type(field) == Some(LogicalType::Uuid) && *field.data_type() == DataType::FixedSizeBinary(16)
}

/// UUIDs in lower case, with hyphens.
pub(crate) fn uuid_text(uuids: &ArrayRef) -> ArrayRef {
    let spell = |bytes: &[u8]| {
        let hex = format!("{:032x}", bytes.iter().fold(0, |all, &byte| all << 8 | u128::from(byte)));
        [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
    };
    Arc::new(uuids.as_fixed_size_binary().iter().map(|uuid| uuid.map(spell)).collect::<StringArray>())
}
