//! The types under which Parquet stores the result's columns.

use std::sync::Arc;

use anyhow::Result;
use arrow_schema::{FieldRef, Schema};
use parquet::arrow::ArrowSchemaConverter;
use parquet::schema::types::{Type, TypePtr};

use crate::annotation::logical_type;

pub(super) fn root(columns: Vec<TypePtr>) -> Result<TypePtr> {
    Ok(Arc::new(Type::group_type_builder("arrow_schema").with_fields(columns).build()?))
}

/// The usual conversion, with the logical types that Arrow has as extension types.
pub(super) fn stored_type(field: &FieldRef) -> Result<TypePtr> {
    let usual = ArrowSchemaConverter::new().convert(&Schema::new([field.clone()]))?;
    let stored = &usual.root_schema().get_fields()[0];
    Ok(match (&**stored, logical_type(field)) {
        (Type::PrimitiveType { basic_info, physical_type, type_length, .. }, logical @ Some(_)) => {
            let builder =
                Type::primitive_type_builder(stored.name(), *physical_type).with_length(*type_length);
            Arc::new(builder.with_repetition(basic_info.repetition()).with_logical_type(logical).build()?)
        }
        _ => stored.clone(),
    })
}
