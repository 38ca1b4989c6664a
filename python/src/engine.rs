//! An engine's calls, as Python makes them.

use std::path::PathBuf;
use std::sync::mpsc::channel;

use ljcoord::{Event, Rows};
use numpy::{PyArray1, PyArrayMethods};
use pyo3::prelude::*;

use crate::batches::Batches;
use crate::job::Job;
use crate::raised;
use crate::runner::Runner;

/// A report as JSON, and the notes and warnings of its job.
type Told = (String, Vec<String>);

/// Only the process that has started an engine may call it.
#[pyclass(frozen, module = "ljcoord._native")]
pub struct Engine {
    /// This is there until the engine is dropped.
    runner: Option<Runner>,
    #[pyo3(get)]
    process: u32,
}

#[pymethods]
impl Engine {
    #[new]
    fn new(py: Python, program: PathBuf, settings: Vec<(String, String)>) -> PyResult<Self> {
        let builder = ljcoord::Engine::builder().worker_program(program);
        let builder = settings.iter().try_fold(builder, |builder, (name, value)| builder.set(name, value));
        Ok(Self { runner: Some(Runner::start(py, builder.map_err(raised)?)?), process: std::process::id() })
    }

    fn run(&self, py: Python, job: &Job) -> PyResult<Told> {
        let (report, notes) = self.call(py, job, |engine, job| engine.run(job).map_err(Failure::Engine))?;
        Ok((report.to_json(), notes))
    }

    fn rows(&self, py: Python, job: &Job) -> PyResult<(Batches, Told)> {
        self.call(py, job, |engine, job| engine.rows(job).map_err(Failure::Engine)).map(exported)
    }

    /// The arrays must be contiguous and aligned.
    fn row_numbers(
        &self,
        py: Python,
        job: &Job,
        r: Py<PyArray1<u64>>,
        s: Py<PyArray1<u64>>,
    ) -> PyResult<(Batches, Told)> {
        // The call owns the arrays, because after Ctrl-C it may outlive its caller's wait.
        let join = move |engine: &mut ljcoord::Engine, job: &ljcoord::Job| {
            Python::attach(move |py| {
                let r = r.into_bound(py).try_readonly().map_err(Failure::python)?;
                let s = s.into_bound(py).try_readonly().map_err(Failure::python)?;
                let r_keys = r.as_slice().map_err(Failure::python)?;
                let s_keys = s.as_slice().map_err(Failure::python)?;
                py.detach(|| engine.row_numbers(job, r_keys, s_keys)).map_err(Failure::Engine)
            })
        };
        self.call(py, job, join).map(exported)
    }

    fn close(&self, py: Python) {
        self.runner().close(py);
    }
}

/// An exception is made on the caller's thread, so that the engine's does not have to wait for the GIL.
enum Failure {
    Engine(ljcoord::Error),
    Python(PyErr),
}

impl Failure {
    fn python(error: impl Into<PyErr>) -> Self {
        Self::Python(error.into())
    }
}

fn exported((rows, notes): (Rows, Vec<String>)) -> (Batches, Told) {
    (Batches { schema: rows.schema, batches: rows.batches }, (rows.report.to_json(), notes))
}

impl Engine {
    fn runner(&self) -> &Runner {
        self.runner.as_ref().expect("the engine has not been dropped")
    }

    /// Returns what `work` gives, with the job's notes and warnings.
    fn call<T: Send + 'static>(
        &self,
        py: Python,
        job: &Job,
        work: impl FnOnce(&mut ljcoord::Engine, &ljcoord::Job) -> Result<T, Failure> + Send + 'static,
    ) -> PyResult<(T, Vec<String>)> {
        let (note, notes) = channel();
        let job = job.0.clone().on_event(move |event| {
            if let Event::Note(text) | Event::Warning(text) = event {
                let _ = note.send(text);
            }
        });
        match self.runner().call(py, move |engine, interrupt| work(engine, &job.interrupted_by(interrupt)))? {
            Ok(outcome) => Ok((outcome, notes.try_iter().collect())),
            Err(Failure::Engine(error)) => Err(raised(error)),
            Err(Failure::Python(error)) => Err(error),
        }
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        // In a forked child, another thread may have held the runner's locks at the time of the fork.
        if self.process != std::process::id() {
            std::mem::forget(self.runner.take());
        }
    }
}
