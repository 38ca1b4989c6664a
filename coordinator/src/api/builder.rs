//! Starting an engine, and being its workers.

use std::fmt::Display;
use std::path::PathBuf;

use ljcoord_engine::library::{self, Error, Setup};

use super::Engine;

/// Lets this program be its own workers. Call it first in `main`.
///
/// An [`Engine`] starts its workers by running the same program again. In such a process this call
/// serves the engine and never returns; in any other it returns at once.
///
/// ```
/// ljcoord::init();
/// assert!(ljcoord::Engine::builder().start().is_ok());
/// ```
pub fn init() {
    library::init(ljcoord_table_joins::stages);
}

/// How to start an [`Engine`]. By default it has one worker per NUMA node and one thread per CPU.
///
/// ```
/// # ljcoord::init();
/// let mut engine = ljcoord::Engine::builder()
///     .numa_nodes(2)
///     .threads(4)
///     .set("timeout", 60)?
///     .worker_program(std::env::current_exe()?)
///     .start()?;
/// assert_eq!(engine.count("auto", &[1, 2], &[2])?, 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Builder(Setup);

impl Engine {
    /// Settings for a new engine.
    pub fn builder() -> Builder {
        Builder::default()
    }
}

impl Builder {
    /// The number of workers; nodes are emulated if the machine has fewer.
    pub fn numa_nodes(self, count: usize) -> Self {
        Self(self.0.numa_nodes(count))
    }

    /// The number of threads over all workers.
    pub fn threads(self, count: usize) -> Self {
        Self(self.0.threads(count))
    }

    /// Any of the command line's settings for the machine, by its flag's name and with the flag's values:
    /// `numa-nodes`, `threads`, `nodes`, `memory-nodes`, `pages`, `placement`, `simd`, `no-admission` or `timeout`.
    pub fn set(self, name: &str, value: impl Display) -> Result<Self, Error> {
        self.0.set(name, &value.to_string()).map(Self)
    }

    /// Runs the workers from a `ljcoord` binary, for a program that cannot call [`init`]. It must have been
    /// built from the same sources as this library.
    pub fn worker_program(self, path: impl Into<PathBuf>) -> Self {
        Self(self.0.worker_program(path.into()))
    }

    /// Starts the workers.
    pub fn start(self) -> Result<Engine, Error> {
        self.0.start().map(Engine)
    }
}
