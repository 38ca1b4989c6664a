//! Starting an engine, and being its workers.

use std::fmt::Display;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use super::{Engine, Error, settings};
use crate::job::{BUILD, Machine};

/// Whether [`init`] has been called, so that this program can be its own workers.
static SERVES: AtomicBool = AtomicBool::new(false);

/// Lets this program be its own workers. Call it first in `main`.
///
/// An [`Engine`] starts its workers by running the same program again. In such a process this call
/// serves the engine and never returns; in any other it returns at once.
///
/// ```
/// ljcoord::init();
/// assert!(ljcoord::Engine::builder().start().is_ok());
/// ```
#[expect(clippy::print_stderr, clippy::exit, reason = "in a worker process, this call is the whole program")]
pub fn init() {
    let words: Vec<_> = std::env::args_os().map(|word| word.into_string().unwrap_or_default()).collect();
    if let [name, mode, parent] = &words[..]
        && (name.as_str(), mode.as_str()) == ("ljcoord", "worker")
        && let Ok(parent) = parent.parse()
    {
        let served = ljcoord_worker::serve(parent, BUILD, crate::session::stages())
            .inspect_err(|error| eprintln!("error: {error:#}"));
        std::process::exit(served.is_err().into());
    }
    SERVES.store(true, Ordering::Relaxed);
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
pub struct Builder {
    machine: Machine,
}

impl Builder {
    /// The number of workers; nodes are emulated if the machine has fewer.
    pub fn numa_nodes(self, count: usize) -> Self {
        Self { machine: Machine { numa_nodes: Some(count), ..self.machine } }
    }

    /// The number of threads over all workers.
    pub fn threads(self, count: usize) -> Self {
        Self { machine: Machine { threads: Some(count), ..self.machine } }
    }

    /// Any of the command line's settings for the machine, by its flag's name and with the flag's values:
    /// `numa-nodes`, `threads`, `nodes`, `memory-nodes`, `pages`, `placement`, `simd`, `no-admission` or `timeout`.
    pub fn set(mut self, name: &str, value: impl Display) -> Result<Self, Error> {
        settings::set_for_machine(&mut self.machine, name, &value.to_string()).map(|()| self)
    }

    /// Runs the workers from a `ljcoord` binary, for a program that cannot call [`init`]. It must have been
    /// built from the same sources as this library.
    pub fn worker_program(self, path: impl Into<PathBuf>) -> Self {
        Self { machine: Machine { worker_program: Some(path.into()), ..self.machine } }
    }

    /// Starts the workers.
    pub fn start(self) -> Result<Engine, Error> {
        if self.machine.worker_program.is_none() && !SERVES.load(Ordering::Relaxed) {
            return Err(Error::usage("call ljcoord::init() first in main, or name a worker_program"));
        }
        self.machine.check().map_err(Error::of)?;
        Engine::start(Machine { is_embedded: true, ..self.machine })
    }
}
