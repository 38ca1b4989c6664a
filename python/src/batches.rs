//! Record batches that Python holds: an input that has been read, or a result.

use std::path::PathBuf;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{ArrayRef, RecordBatch};
use arrow_ipc::reader::StreamReader;
use arrow_ipc::writer::StreamWriter;
use ljcoord::ErrorKind;
use ljcoord::arrow_schema::{ArrowError, Field, Schema, SchemaRef};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::{capsules, exception, import, invalid, preview, raised, requested, wide};

/// A table that can be exported any number of times.
#[pyclass(frozen, module = "ljcoord._native")]
pub struct Batches {
    pub schema: SchemaRef,
    pub batches: Vec<RecordBatch>,
}

#[pymethods]
impl Batches {
    /// Takes all that an object exports to Arrow, without copying it. A single column without a name gets `name`.
    #[staticmethod]
    #[pyo3(signature = (source, name = ""))]
    fn read(py: Python, source: &Bound<PyAny>, name: &str) -> PyResult<Self> {
        import::read(py, source, name).map(|(schema, batches)| Self { schema, batches })
    }

    /// The same table, where the decimals in `columns` have the bits of unsigned integers.
    fn with_unsigned(&self, columns: Vec<usize>) -> PyResult<Self> {
        self.with_columns(|at, field, arrays| columns.contains(&at).then(|| wide::unsigned(field, arrays))?)
    }

    fn export<'py>(
        &self,
        py: Python<'py>,
        requested: Option<&Bound<PyCapsule>>,
    ) -> PyResult<Bound<'py, PyCapsule>> {
        let Some(requested) = requested.map(capsules::read_schema).transpose()? else {
            return capsules::of_stream(py, self.schema.clone(), self.batches.clone());
        };
        let Self { schema, batches } = py.detach(|| in_schema(self, &requested))?;
        capsules::of_stream(py, schema, batches)
    }

    fn export_schema<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        capsules::of_schema(py, &self.schema)
    }

    /// The capsules of each batch, of which there is at least one, as only Polars reads them.
    fn export_to_polars<'py>(&self, py: Python<'py>) -> PyResult<Vec<[Bound<'py, PyCapsule>; 2]>> {
        let empty = self.batches.is_empty().then(|| RecordBatch::new_empty(self.schema.clone()));
        self.batches.iter().chain(&empty).map(|batch| capsules::for_polars(py, batch)).collect()
    }

    fn has_wide_integers(&self) -> bool {
        self.schema.fields().iter().any(|field| wide::occurs_in(field))
    }

    /// The table in Arrow's IPC format, which `from_bytes` reads.
    fn to_bytes(&self, py: Python) -> PyResult<Vec<u8>> {
        let write = || {
            let mut writer = StreamWriter::try_new(Vec::new(), &self.schema)?;
            self.batches.iter().try_for_each(|batch| writer.write(batch))?;
            writer.into_inner()
        };
        py.detach(write).map_err(invalid)
    }

    #[staticmethod]
    fn from_bytes(py: Python, bytes: &[u8]) -> PyResult<Self> {
        let read = || -> Result<Self, ArrowError> {
            let reader = StreamReader::try_new(bytes, None)?;
            Ok(Self { schema: reader.schema(), batches: reader.collect::<Result<_, _>>()? })
        };
        py.detach(read).map_err(invalid)
    }

    fn rows(&self) -> usize {
        self.batches.iter().map(RecordBatch::num_rows).sum()
    }

    pub fn names(&self) -> Vec<&str> {
        self.schema.fields().iter().map(|field| field.name().as_str()).collect()
    }

    /// The name of a column's type, and then its first cells as text.
    fn preview(&self, column: usize, rows: usize) -> Vec<String> {
        preview::column(self.schema.field(column), &self.arrays(column), rows)
    }

    /// Where a column of row numbers lies, if it is all in one batch. The result of `row_numbers` has its memory
    /// to itself and is never exported, so NumPy may write there.
    fn address(&self, column: usize) -> Option<usize> {
        let [batch] = &self.batches[..] else { return None };
        let numbers = batch.columns().get(column)?.as_primitive_opt::<Int64Type>()?;
        Some(numbers.values().as_ptr().expose_provenance())
    }
}

impl Batches {
    fn arrays(&self, column: usize) -> Vec<&ArrayRef> {
        self.batches.iter().map(|batch| batch.column(column)).collect()
    }

    /// The table with other fields and arrays for those columns for which `replace` gives any.
    pub fn with_columns(
        &self,
        replace: impl Fn(usize, &Field, &[&ArrayRef]) -> Option<(Field, Vec<ArrayRef>)>,
    ) -> PyResult<Self> {
        let column = |at: usize| {
            let field = self.schema.field(at);
            let arrays = self.arrays(at);
            replace(at, field, &arrays)
                .unwrap_or_else(|| (field.clone(), arrays.into_iter().cloned().collect()))
        };
        let (fields, columns): (Vec<_>, Vec<_>) = (0..self.schema.fields().len()).map(column).unzip();
        let schema = Arc::new(Schema::new(fields).with_metadata(self.schema.metadata().clone()));
        let batch = |at: usize| {
            RecordBatch::try_new(schema.clone(), columns.iter().map(|own| own[at].clone()).collect())
        };
        let batches = (0..self.batches.len()).map(batch).collect::<Result<_, _>>().map_err(invalid)?;
        Ok(Self { schema, batches })
    }
}

#[pyfunction]
pub fn read_results(py: Python, folder: PathBuf) -> PyResult<Batches> {
    let batch = py.detach(|| ljcoord::read_results(folder)).map_err(raised)?;
    Ok(Batches { schema: batch.schema(), batches: vec![batch] })
}

fn in_schema(own: &Batches, requested: &Schema) -> PyResult<Batches> {
    let names: Vec<_> = requested.fields().iter().map(|field| field.name().as_str()).collect();
    if names != own.names() {
        let message = format!(
            "the requested schema has the columns {names:?}, but the table has {:?}; request these, and select \
             or rename afterwards",
            own.names()
        );
        return Err(exception(ErrorKind::Usage, &message));
    }
    own.with_columns(|at, field, arrays| requested::converted(field, arrays, requested.field(at)))
}
