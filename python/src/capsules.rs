//! Arrow's PyCapsule interface: the C structures of schemas, arrays and streams, to and from safe types.
//!
//! Arrow's own stream readers will not do. They refuse Polars' 128-bit integers and its columns of the type
//! Null, and the one for tables ignores that a whole row may be NULL.
//!
//! As any consumer must, this file trusts that a capsule holds a valid structure of the kind that its name says.

use std::ffi::CStr;

use arrow_array::ffi::{FFI_ArrowArray, FFI_ArrowSchema, from_ffi_and_data_type};
use arrow_array::ffi_stream::FFI_ArrowArrayStream;
use arrow_array::{Array, ArrayRef, RecordBatch, RecordBatchIterator, StructArray, make_array};
use ljcoord::arrow_schema::{ArrowError, DataType, Field, Schema, SchemaRef};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::{Metadata, invalid, wide};

const SCHEMA: &CStr = c"arrow_schema";
const ARRAY: &CStr = c"arrow_array";
const STREAM: &CStr = c"arrow_array_stream";

/// Gives another format string for one of a schema's types, and may change its metadata to match.
type Spelling = for<'a> fn(&'a str, &mut Metadata) -> &'a str;

/// The arrays that a Python object exports. Those of a table are structs, with a field for each column.
pub struct Arrays {
    pub field: Field,
    /// The type as which the arrays are read. It has a struct without fields wherever `field` has Null: Polars
    /// gives Null a buffer for validity, which Arrow forbids there but allows in a struct.
    read_as: DataType,
    origin: Origin,
}

enum Origin {
    Stream(FFI_ArrowArrayStream),
    Array(Option<FFI_ArrowArray>),
}

impl Arrays {
    /// Calls the object's `__arrow_c_stream__`, or else its `__arrow_c_array__`.
    pub fn of(source: &Bound<PyAny>) -> PyResult<Self> {
        if let Some(export) = source.getattr_opt("__arrow_c_stream__")? {
            let capsule = export.call0()?.cast_into::<PyCapsule>()?;
            let pointer = capsule.pointer_checked(Some(STREAM))?;
            // SAFETY: a capsule of this name holds a stream, which its consumer may move out.
            let mut stream = unsafe { FFI_ArrowArrayStream::from_raw(pointer.cast().as_ptr()) };
            let schema = schema_of(&mut stream).map_err(invalid)?;
            return Self::new(&schema, Origin::Stream(stream)).map_err(invalid);
        }
        let (schema, array): (Bound<PyCapsule>, Bound<PyCapsule>) =
            source.call_method0("__arrow_c_array__")?.extract()?;
        let pointer = array.pointer_checked(Some(ARRAY))?;
        // SAFETY: a capsule of this name holds an array, which its consumer may move out.
        let array = unsafe { FFI_ArrowArray::from_raw(pointer.cast().as_ptr()) };
        if array.is_released() {
            return Err(invalid("its array has been read already"));
        }
        Self::new(schema_in(&schema)?, Origin::Array(Some(array))).map_err(invalid)
    }

    fn new(schema: &FFI_ArrowSchema, origin: Origin) -> Result<Self, ArrowError> {
        let schema = respelled(schema, wide::from_polars)?;
        let without_null = respelled(&schema, |format, _| if format == "n" { "+s" } else { format })?;
        Ok(Self { field: Field::try_from(&schema)?, read_as: DataType::try_from(&without_null)?, origin })
    }

    /// The next array, which has an empty struct in the place of each Null.
    pub fn next(&mut self) -> Result<Option<ArrayRef>, ArrowError> {
        let array = match &mut self.origin {
            Origin::Stream(stream) => next_of(stream)?,
            Origin::Array(array) => array.take(),
        };
        // SAFETY: the array has the layout of its producer's schema. `read_as` differs from that only by types
        // with the same buffers: 16 bytes for a 128-bit integer, and at most a validity buffer for Null.
        let data = array.map(|array| unsafe { from_ffi_and_data_type(array, self.read_as.clone()) });
        Ok(data.transpose()?.map(make_array))
    }
}

fn schema_of(stream: &mut FFI_ArrowArrayStream) -> Result<FFI_ArrowSchema, ArrowError> {
    let get_schema = stream.release().and(stream.get_schema()).ok_or_else(used_up)?;
    let mut schema = FFI_ArrowSchema::empty();
    // SAFETY: the stream is not released, and `schema` owns nothing that overwriting it would leak.
    match unsafe { get_schema(stream, &raw mut schema) } {
        0 => Ok(schema),
        code => Err(last_error(stream, code)),
    }
}

fn next_of(stream: &mut FFI_ArrowArrayStream) -> Result<Option<FFI_ArrowArray>, ArrowError> {
    let get_next = stream.get_next().ok_or_else(used_up)?;
    let mut array = FFI_ArrowArray::empty();
    // SAFETY: `schema_of` has seen that the stream is not released, and `array` owns nothing yet.
    match unsafe { get_next(stream, &raw mut array) } {
        0 => Ok((!array.is_released()).then_some(array)),
        code => Err(last_error(stream, code)),
    }
}

fn used_up() -> ArrowError {
    ArrowError::CDataInterface("the stream has been read already".into())
}

fn last_error(stream: &mut FFI_ArrowArrayStream, code: i32) -> ArrowError {
    // SAFETY: the stream's last call has failed, which is when this one is allowed.
    let text = stream.get_last_error().map(|get| unsafe { get(stream) }).filter(|text| !text.is_null());
    // SAFETY: the text ends with a zero, and lasts until the next call of the stream.
    let text = text.map(|text| unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned());
    ArrowError::CDataInterface(text.unwrap_or_else(|| std::io::Error::from_raw_os_error(code).to_string()))
}

/// The schema stays in its capsule, so that its owner can use it again.
fn schema_in<'a>(capsule: &'a Bound<PyCapsule>) -> PyResult<&'a FFI_ArrowSchema> {
    // SAFETY: a capsule of this name holds a schema for as long as it lives.
    let schema = unsafe { capsule.pointer_checked(Some(SCHEMA))?.cast::<FFI_ArrowSchema>().as_ref() };
    schema.release().map(|_| schema).ok_or_else(|| invalid("the schema has been read already"))
}

/// A copy of the schema in which `spelling` has been applied to every type, at any depth.
fn respelled(schema: &FFI_ArrowSchema, spelling: Spelling) -> Result<FFI_ArrowSchema, ArrowError> {
    // The interface allows any bytes as metadata. A column with such may have a type that we cannot see, so it
    // must not be used. Those of a table as a whole say nothing that a join needs.
    let mut metadata = schema.metadata().unwrap_or_else(|_| {
        unreadable("has metadata that is not UTF-8".into(), "remove the metadata of its field".into())
    });
    let format = spelling(schema.format(), &mut metadata);
    let children = schema.children().map(|child| respelled(child, spelling)).collect::<Result<_, _>>()?;
    let values = schema.dictionary().map(|values| respelled(values, spelling)).transpose()?;
    // Arrow's dictionaries have no place for the metadata of their values, which says that they are periods, say.
    for (key, value) in values.iter().flat_map(FFI_ArrowSchema::metadata).flatten() {
        metadata.insert(format!("ljcoord:values:{key}"), value);
    }
    let mut copy =
        FFI_ArrowSchema::try_new(format, children, values)?.with_name(schema.name().unwrap_or(""))?;
    if let Some(flags) = schema.flags() {
        copy = copy.with_flags(flags)?;
    }
    // SAFETY: `try_new` has made this schema.
    unsafe { copy.with_metadata(metadata) }
}

pub fn read_schema(capsule: &Bound<PyCapsule>) -> PyResult<Schema> {
    Schema::try_from(&respelled(schema_in(capsule)?, wide::from_polars).map_err(invalid)?).map_err(invalid)
}

pub fn of_schema<'py>(py: Python<'py>, schema: &Schema) -> PyResult<Bound<'py, PyCapsule>> {
    PyCapsule::new_with_value(py, FFI_ArrowSchema::try_from(schema).map_err(invalid)?, SCHEMA)
}

pub fn of_stream(
    py: Python<'_>,
    schema: SchemaRef,
    batches: Vec<RecordBatch>,
) -> PyResult<Bound<'_, PyCapsule>> {
    let reader = RecordBatchIterator::new(batches.into_iter().map(Ok), schema);
    PyCapsule::new_with_value(py, FFI_ArrowArrayStream::new(Box::new(reader)), STREAM)
}

/// The schema and the array of a batch, with the format strings that only Polars knows for 128-bit integers.
pub fn for_polars<'py>(py: Python<'py>, batch: &RecordBatch) -> PyResult<[Bound<'py, PyCapsule>; 2]> {
    let schema = FFI_ArrowSchema::try_from(batch.schema_ref().as_ref());
    let schema = schema.and_then(|schema| respelled(&schema, wide::to_polars)).map_err(invalid)?;
    let array = FFI_ArrowArray::new(&StructArray::from(batch.clone()).into_data());
    Ok([PyCapsule::new_with_value(py, schema, SCHEMA)?, PyCapsule::new_with_value(py, array, ARRAY)?])
}

/// The metadata of a field that makes a join fail if it needs the column.
pub fn unreadable(cause: String, remedy: String) -> Metadata {
    [("ljcoord:unreadable".into(), cause), ("ljcoord:remedy".into(), remedy)].into()
}
