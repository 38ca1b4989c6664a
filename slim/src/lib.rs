//! `ljcoord` for keys alone: the same engine, without Arrow, Parquet and the plots, and so with a shorter build.
//!
//! Each item does what the item of the same name in `ljcoord` does, where it has its examples. Left out are those
//! for tables, record batches and sweeps.
//!
//! ```
//! ljcoord_slim::init();
//! let mut engine = ljcoord_slim::Engine::builder().numa_nodes(2).set("threads", 2)?.start()?;
//! assert_eq!(engine.pairs("blsj", &[30, 10, 20], &[30, 20])?, [[2, 1], [0, 0]]);
//!
//! let job = ljcoord_slim::Job::new("phj")?.generated("zipf", 20_000)?.set("verify", true)?;
//! assert_eq!(engine.run(&job)?.matches(), 20_000);
//! assert!(job.set("on", "id").is_err());
//! # Ok::<(), ljcoord_slim::Error>(())
//! ```
#![warn(missing_docs)]
#![forbid(unsafe_code)]

use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use ljcoord_engine::job::settings;
use ljcoord_engine::library::{self, Embedded, Request, Setup, public_report};
#[doc(inline)]
pub use ljcoord_engine::library::{Error, ErrorKind, Event, Report};
use ljcoord_kernels::PerSide;

/// Runs the command line for generated data and SOSD files on this process's arguments.
#[cfg(feature = "cli")]
pub fn main() -> std::process::ExitCode {
    ljcoord_cli::main::<ljcoord_cli::KeysOnly>()
}

/// Lets this program be its own workers. Call it first in `main`.
pub fn init() {
    library::init(ljcoord_joins::registry::stages);
}

/// How to start an [`Engine`]. By default it has one worker per NUMA node and one thread per CPU.
#[derive(Clone, Debug, Default)]
pub struct Builder(Setup);

impl Builder {
    /// The number of workers; nodes are emulated if the machine has fewer.
    pub fn numa_nodes(self, count: usize) -> Self {
        Self(self.0.numa_nodes(count))
    }

    /// The number of threads over all workers.
    pub fn threads(self, count: usize) -> Self {
        Self(self.0.threads(count))
    }

    /// Any of the command line's settings for the machine, by its flag's name and with the flag's values.
    pub fn set(self, name: &str, value: impl Display) -> Result<Self, Error> {
        self.0.set(name, &value.to_string()).map(Self)
    }

    /// Runs the workers from a `ljcoord` binary of the same build, for a program that cannot call [`init`].
    pub fn worker_program(self, path: impl Into<PathBuf>) -> Self {
        Self(self.0.worker_program(path.into()))
    }

    /// Starts the workers.
    pub fn start(self) -> Result<Engine, Error> {
        self.0.start().map(Engine)
    }
}

/// Worker processes and their memory, which serve any number of joins and end when this is dropped.
pub struct Engine(Embedded);

impl Engine {
    /// Settings for a new engine.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Runs a job, which counts its matches.
    pub fn run(&mut self, Job(request): &Job) -> Result<Report, Error> {
        let mut job = request.job()?;
        job.inputs.anchor_key_files(|_| true);
        self.0.with_session(request, |session, machine| session.run(machine, &job)).map(public_report)
    }

    /// The number of pairs `(i, j)` with `r[i] == s[j]`.
    pub fn count(&mut self, algorithm: &str, r: &[u64], s: &[u64]) -> Result<u64, Error> {
        self.0.count(algorithm, PerSide { r, s })
    }

    /// All pairs `[i, j]` with `r[i] == s[j]`. The sort joins give them in key order.
    pub fn pairs(&mut self, algorithm: &str, r: &[u64], s: &[u64]) -> Result<Vec<[u64; 2]>, Error> {
        self.0.pairs(algorithm, PerSide { r, s })
    }

    /// Shows `visit` the same pairs in batches, in bounded memory, and returns their number.
    pub fn for_each_batch(
        &mut self,
        algorithm: &str,
        r: &[u64],
        s: &[u64],
        mut visit: impl FnMut(&[[u64; 2]]) + Send,
    ) -> Result<u64, Error> {
        self.0.for_each_batch(algorithm, PerSide { r, s }, &mut visit)
    }

    /// Frees the relations and the scratch memory that the workers keep for the next job. The workers stay.
    pub fn free_memory(&mut self) -> Result<(), Error> {
        self.0.free_memory()
    }
}

/// R or S as a SOSD file. A path converts into one.
#[derive(Clone, Debug)]
pub struct Table(PathBuf);

impl<P: Into<PathBuf>> From<P> for Table {
    fn from(path: P) -> Self {
        Self(path.into())
    }
}

/// One join: its algorithm, its two relations R and S, and its settings.
#[derive(Clone, Debug)]
pub struct Job(Request);

impl Job {
    /// A job for `auto`, `blsj`, or any other join that `ljcoord list` prints.
    pub fn new(algorithm: &str) -> Result<Self, Error> {
        Request::new(algorithm).map(Self)
    }

    /// Joins two generated relations of `rows` keys each.
    pub fn generated(self, dataset: &str, rows: usize) -> Result<Self, Error> {
        self.set("dataset", dataset)?.set("size", rows)
    }

    /// The left relation. Without an S, it is joined with itself.
    pub fn r(mut self, table: impl Into<Table>) -> Self {
        self.0.given.put(settings::R.flag, [table.into().0]);
        self
    }

    /// The right relation.
    pub fn s(mut self, table: impl Into<Table>) -> Self {
        self.0.given.put(settings::S.flag, [table.into().0]);
        self
    }

    /// Any setting of `ljcoord run` that is not about tables, by its flag's name and with the flag's values.
    pub fn set(mut self, name: &str, value: impl Display) -> Result<Self, Error> {
        self.0.set(&settings::all(), name, &value.to_string()).map(|()| self)
    }

    /// Has `receive` told what happens while the job runs. Any thread may call it.
    pub fn on_event(mut self, receive: impl Fn(Event) + Send + Sync + 'static) -> Self {
        self.0.on_event(receive);
        self
    }

    /// Ends the job once any thread sets `flag`. The next job starts new workers.
    pub fn interrupted_by(mut self, flag: Arc<AtomicBool>) -> Self {
        self.0.interrupt_by(flag);
        self
    }
}
