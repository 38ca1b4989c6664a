//! Tables on their way in and out, through Arrow's C stream interface.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use arrow_array::cast::AsArray;
use arrow_array::ffi_stream::{FFI_ArrowArrayStream, RecordBatchStreamReader};
use arrow_array::types::Int64Type;
use arrow_array::{
    Array, ArrayRef, RecordBatch, RecordBatchIterator, RecordBatchReader, make_array, new_null_array,
};
use arrow_pyarrow::FromPyArrow;
use ljcoord::ErrorKind;
use ljcoord::arrow_schema::{ArrowError, DataType, SchemaRef};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::{exception, raised};

/// R or S.
#[pyclass(frozen, module = "ljcoord._native")]
pub struct Table(pub ljcoord::Table);

#[pymethods]
impl Table {
    #[staticmethod]
    fn at(path: PathBuf) -> Self {
        Self(path.into())
    }

    /// Takes all batches of an object's Arrow stream, without copying them. `side` names it in errors.
    ///
    /// `with_nulls` is a table with the same columns, but for the type Null in some places. It gives the types.
    #[staticmethod]
    #[pyo3(signature = (source, side, with_nulls = None))]
    fn read(
        py: Python,
        source: &Bound<PyAny>,
        side: &str,
        with_nulls: Option<&Bound<PyAny>>,
    ) -> PyResult<Self> {
        let mut stream = RecordBatchStreamReader::from_pyarrow_bound(source)?;
        let unreadable = |error| exception(ErrorKind::Input, &format!("cannot read {side}: {error}"));
        let mut batches = Vec::new();
        let mut has_ended = false;
        while !has_ended {
            let read = py.detach(|| read_for_a_while(&mut stream, &mut batches));
            py.check_signals()?;
            has_ended = read.map_err(unreadable)?;
        }
        let mut schema = stream.schema();
        if let Some(model) = with_nulls {
            schema = RecordBatchStreamReader::from_pyarrow_bound(model)?.schema();
            let retyped = batches.iter().map(|batch| with_null_types(batch, &schema));
            batches = retyped.collect::<Result<_, _>>().map_err(unreadable)?;
        }
        ljcoord::Table::from_batches(schema, batches).map(Self).map_err(raised)
    }
}

/// The batch with `schema`, which differs from its own only by having the type Null in some places.
fn with_null_types(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch, ArrowError> {
    fn retyped(array: ArrayRef, wanted: &DataType) -> Result<ArrayRef, ArrowError> {
        let children: Vec<&DataType> = match wanted {
            _ if array.data_type() == wanted => return Ok(array),
            DataType::Struct(fields) => fields.iter().map(|field| field.data_type()).collect(),
            DataType::LargeList(item) | DataType::FixedSizeList(item, _) => vec![item.data_type()],
            DataType::Null => return Ok(new_null_array(wanted, array.len())),
            _ => return Err(ArrowError::CastError(format!("cast the type {wanted} to one without Null"))),
        };
        let data = array.into_data();
        let own = data.child_data().iter().cloned().map(make_array);
        let children = own.zip(children).map(|(child, wanted)| Ok(retyped(child, wanted)?.into_data()));
        let children = children.collect::<Result<_, ArrowError>>()?;
        data.into_builder().data_type(wanted.clone()).child_data(children).build().map(make_array)
    }
    let columns = batch.columns().iter().zip(schema.fields());
    let columns = columns.map(|(array, field)| retyped(array.clone(), field.data_type()));
    RecordBatch::try_new(schema.clone(), columns.collect::<Result<_, _>>()?)
}

/// Returns whether the stream has ended.
fn read_for_a_while(
    stream: &mut RecordBatchStreamReader,
    batches: &mut Vec<RecordBatch>,
) -> Result<bool, ArrowError> {
    const PATIENCE: Duration = Duration::from_millis(50);
    let started = Instant::now();
    while started.elapsed() < PATIENCE {
        let Some(batch) = stream.next() else { return Ok(true) };
        batches.push(batch?);
    }
    Ok(false)
}

/// A result, which can be exported any number of times.
#[pyclass(frozen, module = "ljcoord._native")]
pub struct Batches {
    pub schema: SchemaRef,
    pub batches: Vec<RecordBatch>,
}

#[pymethods]
impl Batches {
    fn export<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        let reader = RecordBatchIterator::new(self.batches.clone().into_iter().map(Ok), self.schema.clone());
        PyCapsule::new_with_value(py, FFI_ArrowArrayStream::new(Box::new(reader)), c"arrow_array_stream")
    }

    fn rows(&self) -> usize {
        self.batches.iter().map(RecordBatch::num_rows).sum()
    }

    fn names(&self) -> Vec<&str> {
        self.schema.fields().iter().map(|field| field.name().as_str()).collect()
    }

    /// Where a column of row numbers lies, if it is all in one batch. The result of `row_numbers` has its memory
    /// to itself and is never exported, so NumPy may write there.
    fn address(&self, column: usize) -> Option<usize> {
        let [batch] = &self.batches[..] else { return None };
        Some(
            batch
                .columns()
                .get(column)?
                .as_primitive_opt::<Int64Type>()?
                .values()
                .as_ptr()
                .expose_provenance(),
        )
    }
}

#[pyfunction]
pub fn read_results(py: Python, folder: PathBuf) -> PyResult<Batches> {
    let batch = py.detach(|| ljcoord::read_results(folder)).map_err(raised)?;
    Ok(Batches { schema: batch.schema(), batches: vec![batch] })
}
