//! `ljcoord._native`: the library's jobs, engine and results, as classes for the Python package to build on.
//!
//! The package's own interface, with its keywords and docstrings, is in `ljcoord/`.
#![forbid(unsafe_code)]

mod arrow;
mod engine;
mod heap;
mod job;
mod runner;

use pyo3::prelude::*;

/// The package's exception for an error.
fn raised(error: ljcoord::Error) -> PyErr {
    exception(error.kind(), &error.to_string())
}

fn exception(kind: ljcoord::ErrorKind, message: &str) -> PyErr {
    Python::attach(|py| {
        let made = py.import("ljcoord._errors")?.call_method1("of_kind", (format!("{kind:?}"), message))?;
        Ok(PyErr::from_value(made))
    })
    .unwrap_or_else(|failure: PyErr| failure)
}

#[pymodule]
fn _native(module: &Bound<PyModule>) -> PyResult<()> {
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<arrow::Batches>()?;
    module.add_class::<arrow::Table>()?;
    module.add_class::<engine::Engine>()?;
    module.add_class::<job::Job>()?;
    module.add_function(wrap_pyfunction!(arrow::read_results, module)?)
}
