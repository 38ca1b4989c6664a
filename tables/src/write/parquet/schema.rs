//! The types under which Parquet stores the result's columns.

use std::sync::Arc;

use anyhow::Result;
use arrow_schema::{DataType, Field, FieldRef, Schema};
use parquet::arrow::ArrowSchemaConverter;
use parquet::basic::LogicalType;
use parquet::schema::types::{Type, TypePtr};

use crate::annotation::{inner_fields, is_uuid, logical_type, with_inner};
use crate::arrays::Strings;

pub(super) fn root(columns: Vec<TypePtr>) -> Result<TypePtr> {
    Ok(Arc::new(Type::group_type_builder("arrow_schema").with_fields(columns).build()?))
}

/// The Arrow schema that a file carries beside its own. Old versions of Polars refuse any extension type in it,
/// so it leaves out those for UUIDs and JSON, which readers restore from Parquet's logical types.
pub(super) fn hinted(schema: &Schema) -> Schema {
    fn hint(field: &Field) -> Field {
        let mut hinted = field.clone().with_data_type(with_inner(field.data_type(), hint));
        let is_json = logical_type(field) == Some(LogicalType::Json) && Strings::suits(field.data_type());
        if is_json || is_uuid(field) {
            hinted.metadata_mut().remove("ARROW:extension:name");
            hinted.metadata_mut().remove("ARROW:extension:metadata");
        }
        hinted
    }
    Schema::new_with_metadata(
        schema.fields().iter().map(|field| hint(field)).collect::<Vec<_>>(),
        schema.metadata().clone(),
    )
}

/// The usual conversion, with the logical types that Arrow has as extension types.
pub(super) fn stored_type(field: &FieldRef) -> Result<TypePtr> {
    let usual = ArrowSchemaConverter::new().convert(&Schema::new([field.clone()]))?;
    marked(&usual.root_schema().get_fields()[0], field)
}

/// `stored`, with the logical types of `field` and of the fields nested in it.
fn marked(stored: &TypePtr, field: &Field) -> Result<TypePtr> {
    let Type::PrimitiveType { basic_info, physical_type, type_length, .. } = &**stored else {
        let inner = inner_fields(field.data_type());
        let children = |group: &Type| {
            group.get_fields().iter().zip(inner).map(|(own, field)| marked(own, field)).collect::<Result<_>>()
        };
        return match field.data_type() {
            DataType::Struct(_) => group(stored, children(stored)?, logical_type(field)),
            DataType::Map(..) => group(stored, children(stored)?, None),
            _ => {
                let repeated = &stored.get_fields()[0];
                group(stored, vec![group(repeated, children(repeated)?, None)?], None)
            }
        };
    };
    let Some(logical) = logical_type(field) else { return Ok(stored.clone()) };
    let builder = Type::primitive_type_builder(stored.name(), *physical_type)
        .with_length(*type_length)
        .with_repetition(basic_info.repetition())
        .with_id(basic_info.has_id().then(|| basic_info.id()));
    // An extension type on storage that Parquet does not allow for it stays in the Arrow schema alone.
    Ok(builder.with_logical_type(Some(logical)).build().map_or_else(|_| stored.clone(), Arc::new))
}

/// The group `stored` with other children, and with `logical` in place of its own logical type if given.
fn group(stored: &Type, children: Vec<TypePtr>, logical: Option<LogicalType>) -> Result<TypePtr> {
    let info = stored.get_basic_info();
    let builder = Type::group_type_builder(stored.name())
        .with_repetition(info.repetition())
        .with_id(info.has_id().then(|| info.id()))
        .with_logical_type(logical.or_else(|| info.logical_type_ref().cloned()));
    Ok(Arc::new(builder.with_fields(children).build()?))
}
