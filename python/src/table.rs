//! R or S, as a job takes it.

use std::path::PathBuf;
use std::sync::Arc;

use arrow_array::{RecordBatch, new_null_array};
use ljcoord::arrow_schema::{DataType, Field, Schema};
use pyo3::prelude::*;

use crate::batches::Batches;
use crate::capsules::unreadable;
use crate::{invalid, raised};

/// A column that was not read: its position in the whole table, its name, the cause and a remedy.
type Gap = (usize, String, String, String);

#[pyclass(frozen, module = "ljcoord._native")]
pub struct Table(pub ljcoord::Table);

#[pymethods]
impl Table {
    #[staticmethod]
    fn at(path: PathBuf) -> Self {
        Self(path.into())
    }

    /// Each of the `gaps`, which are in ascending order, gets a stand-in. So the other columns keep their
    /// positions, and their names in the result are the same as if all had been read.
    #[staticmethod]
    fn of(read: Option<&Batches>, gaps: Vec<Gap>) -> PyResult<Self> {
        let nothing = Batches { schema: Arc::new(Schema::empty()), batches: Vec::new() };
        let read = read.unwrap_or(&nothing);
        let mut fields = read.schema.fields().to_vec();
        let mut positions = Vec::new();
        for (position, name, cause, remedy) in gaps {
            let field = Field::new(name, DataType::Null, true).with_metadata(unreadable(cause, remedy));
            let position = position.min(fields.len());
            fields.insert(position, field.into());
            positions.push(position);
        }
        let schema = Arc::new(Schema::new(fields).with_metadata(read.schema.metadata().clone()));
        let filled = |batch: &RecordBatch| {
            let mut columns = batch.columns().to_vec();
            let stand_in = new_null_array(&DataType::Null, batch.num_rows());
            positions.iter().for_each(|&position| columns.insert(position, stand_in.clone()));
            RecordBatch::try_new(schema.clone(), columns)
        };
        let batches = match positions.is_empty() {
            true => read.batches.clone(),
            false => read.batches.iter().map(filled).collect::<Result<_, _>>().map_err(invalid)?,
        };
        ljcoord::Table::from_batches(schema, batches).map(Self).map_err(raised)
    }
}
