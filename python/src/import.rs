//! From the arrays that a Python object exports to the record batches of a table.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow_array::cast::AsArray;
use arrow_array::{
    Array, ArrayRef, RecordBatch, RecordBatchOptions, UInt64Array, make_array, new_null_array,
};
use arrow_select::take::take;
use ljcoord::arrow_schema::{ArrowError, DataType, Field, Schema};
use pyo3::prelude::*;

use crate::capsules::Arrays;
use crate::invalid;

type Table = (Arc<Schema>, Vec<RecordBatch>);

/// Structs are the rows of a table. Anything else is one column, which is called `name` if it has no name.
pub fn read(py: Python, source: &Bound<PyAny>, name: &str) -> PyResult<Table> {
    let mut stream = Arrays::of(source)?;
    let mut arrays = Vec::new();
    let mut has_ended = false;
    while !has_ended {
        let read = py.detach(|| read_for_a_while(&mut stream, &mut arrays));
        py.check_signals()?;
        has_ended = read.map_err(invalid)?;
    }
    py.detach(|| table_of(&stream.field, arrays, name)).map_err(invalid)
}

/// Returns whether the stream has ended.
fn read_for_a_while(stream: &mut Arrays, arrays: &mut Vec<ArrayRef>) -> Result<bool, ArrowError> {
    const PATIENCE: Duration = Duration::from_millis(50);
    let started = Instant::now();
    while started.elapsed() < PATIENCE {
        let Some(array) = stream.next()? else { return Ok(true) };
        arrays.push(array);
    }
    Ok(false)
}

fn table_of(field: &Field, arrays: Vec<ArrayRef>, name: &str) -> Result<Table, ArrowError> {
    let lengths: Vec<_> = arrays.iter().map(|array| array.len()).collect();
    let (mut schema, batches): (_, Vec<_>) = match field.data_type() {
        // A struct with an extension type, such as an interval of pandas, is one value.
        DataType::Struct(fields) if field.extension_type_name().is_none() => (
            Schema::new(fields.clone()).with_metadata(field.metadata().clone()),
            arrays.iter().map(columns_of).collect::<Result<_, _>>()?,
        ),
        _ => (
            Schema::new(vec![field.clone().with_name(if field.name().is_empty() {
                name
            } else {
                field.name()
            })]),
            arrays.into_iter().map(|array| vec![array]).collect(),
        ),
    };
    let allowing_its_nulls = |(at, field): (usize, &Arc<Field>)| {
        let has_nulls = || batches.iter().any(|columns| columns[at].null_count() > 0);
        field.as_ref().clone().with_nullable(field.is_nullable() || has_nulls())
    };
    schema.fields = schema.fields.iter().enumerate().map(allowing_its_nulls).collect();
    let schema = Arc::new(schema);
    let batch = |(columns, rows): (Vec<ArrayRef>, usize)| {
        let columns = columns.into_iter().zip(schema.fields());
        let columns = columns.map(|(array, field)| with_null_types(array, field.data_type()));
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        RecordBatch::try_new_with_options(schema.clone(), columns.collect::<Result<_, _>>()?, &options)
    };
    let batches = batches.into_iter().zip(lengths).map(batch).collect::<Result<_, _>>()?;
    Ok((schema, batches))
}

/// A row that is NULL as a whole is NULL in each column, whatever its fields hold.
fn columns_of(rows: &ArrayRef) -> Result<Vec<ArrayRef>, ArrowError> {
    let columns = rows.as_struct().columns();
    if rows.null_count() == 0 {
        return Ok(columns.to_vec());
    }
    let valid = UInt64Array::new((0..rows.len() as u64).collect(), rows.nulls().cloned());
    columns.iter().map(|column| take(column, &valid, None)).collect()
}

/// The array as `wanted`, which differs from its own type only by having Null in place of empty structs.
fn with_null_types(array: ArrayRef, wanted: &DataType) -> Result<ArrayRef, ArrowError> {
    use DataType::*;
    let children: Vec<&DataType> = match wanted {
        _ if array.data_type() == wanted => return Ok(array),
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) => vec![item.data_type()],
        FixedSizeList(item, _) | Map(item, _) => vec![item.data_type()],
        Struct(fields) => fields.iter().map(|field| field.data_type()).collect(),
        Union(fields, _) => fields.iter().map(|(_, field)| field.data_type()).collect(),
        RunEndEncoded(ends, values) => vec![ends.data_type(), values.data_type()],
        Dictionary(_, values) => vec![values],
        _ => return Ok(new_null_array(&Null, array.len())),
    };
    let data = array.into_data();
    let own = data.child_data().iter().cloned().map(make_array);
    let children = own.zip(children).map(|(child, wanted)| Ok(with_null_types(child, wanted)?.into_data()));
    let children = children.collect::<Result<_, ArrowError>>()?;
    data.into_builder().data_type(wanted.clone()).child_data(children).build().map(make_array)
}
