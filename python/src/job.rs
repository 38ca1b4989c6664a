//! A job as Python puts it together. Each method returns a new one, as in the library.

use std::path::PathBuf;

use pyo3::prelude::*;

use crate::raised;
use crate::table::Table;

#[pyclass(frozen, module = "ljcoord._native")]
pub struct Job(pub ljcoord::Job);

#[pymethods]
impl Job {
    #[new]
    fn new(algorithm: &str) -> PyResult<Self> {
        ljcoord::Job::new(algorithm).map(Self).map_err(raised)
    }

    fn set(&self, name: &str, value: &str) -> PyResult<Self> {
        self.0.clone().set(name, value).map(Self).map_err(raised)
    }

    fn r(&self, table: &Table) -> Self {
        Self(self.0.clone().r(table.0.clone()))
    }

    fn s(&self, table: &Table) -> Self {
        Self(self.0.clone().s(table.0.clone()))
    }

    fn on(&self, columns: Vec<String>) -> Self {
        Self(self.0.clone().on(columns))
    }

    fn keys(&self, r: Vec<String>, s: Vec<String>) -> Self {
        Self(self.0.clone().keys(r, s))
    }

    fn select(&self, columns: Vec<String>) -> Self {
        Self(self.0.clone().select(columns))
    }

    fn output(&self, path: PathBuf) -> Self {
        Self(self.0.clone().output(path))
    }
}
