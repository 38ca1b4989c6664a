//! `ljcoord._native`: the library's jobs, engine and results, as classes for the Python package to build on.
//!
//! The package's own interface, with its keywords and docstrings, is in `ljcoord/`.
#![deny(unsafe_code)]

mod batches;
#[allow(unsafe_code, reason = "Arrow's C interface is one of pointers")]
mod capsules;
mod engine;
mod heap;
mod import;
mod job;
mod preview;
mod requested;
mod runner;
mod table;
mod wide;

use pyo3::prelude::*;

/// The package's exception for an error.
fn raised(error: ljcoord::Error) -> PyErr {
    exception(error.kind(), &error.to_string())
}

/// The exception for Arrow data that cannot be converted. The package adds which table it is, and a remedy.
fn invalid(cause: impl ToString) -> PyErr {
    pyo3::exceptions::PyValueError::new_err(cause.to_string())
}

fn exception(kind: ljcoord::ErrorKind, message: &str) -> PyErr {
    Python::attach(|py| {
        let made = py.import("ljcoord._errors")?.call_method1("of_kind", (format!("{kind:?}"), message))?;
        Ok(PyErr::from_value(made))
    })
    .unwrap_or_else(|failure: PyErr| failure)
}

/// The metadata of an Arrow field.
type Metadata = std::collections::HashMap<String, String>;

#[pymodule]
fn _native(module: &Bound<PyModule>) -> PyResult<()> {
    // A panic reaches Python as an exception, so it prints nothing. The hook is this module's alone, as every
    // extension has its own copy of Rust's standard library.
    ljcoord_errors::on_panic(|_| {});
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<batches::Batches>()?;
    module.add_class::<table::Table>()?;
    module.add_class::<engine::Engine>()?;
    module.add_class::<job::Job>()?;
    module.add_function(wrap_pyfunction!(batches::read_results, module)?)
}
