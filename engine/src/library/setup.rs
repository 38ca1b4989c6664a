//! Starting a library's workers, and being one of them.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use ljcoord_worker::StageTable;

use super::{Embedded, Error, public_error};
use crate::job::machine_settings::{self, NUMA_NODES, THREADS};
use crate::job::{BUILD, Machine};
use crate::settings::Given;

/// Whether [`init`] has been called, so that this program can be its own workers.
static SERVES: AtomicBool = AtomicBool::new(false);

/// In a worker process, serves with these `stages` and never returns. In any other it returns at once.
#[expect(clippy::print_stderr, clippy::exit, reason = "in a worker process, this call is the whole program")]
pub fn init(stages: fn() -> StageTable) {
    let words: Vec<_> = std::env::args_os().map(|word| word.into_string().unwrap_or_default()).collect();
    if let [name, mode, parent] = &words[..]
        && (name.as_str(), mode.as_str()) == ("ljcoord", "worker")
        && let Ok(parent) = parent.parse()
    {
        let served =
            ljcoord_worker::serve(parent, BUILD, stages()).inspect_err(|error| eprintln!("error: {error:#}"));
        std::process::exit(served.is_err().into());
    }
    SERVES.store(true, Ordering::Relaxed);
}

/// What the caller has said of the workers that it wants.
#[derive(Clone, Debug, Default)]
pub struct Setup {
    given: Given,
    worker_program: Option<PathBuf>,
}

impl Setup {
    pub fn numa_nodes(mut self, count: usize) -> Self {
        self.given.put(NUMA_NODES.flag, [count.to_string()]);
        self
    }

    pub fn threads(mut self, count: usize) -> Self {
        self.given.put(THREADS.flag, [count.to_string()]);
        self
    }

    pub fn set(mut self, name: &str, text: &str) -> Result<Self, Error> {
        self.given.replace(&machine_settings::of_workers(), name, text).map(|()| self).map_err(public_error)
    }

    pub fn worker_program(self, path: PathBuf) -> Self {
        Self { worker_program: Some(path), ..self }
    }

    pub fn start(self) -> Result<Embedded, Error> {
        let Self { given, worker_program } = self;
        if worker_program.is_none() && !SERVES.load(Ordering::Relaxed) {
            let remedy = "call ljcoord::init() first in main, or name a worker_program";
            return Err(public_error(ljcoord_errors::Error::usage(remedy)));
        }
        let machine = Machine::new(&given).map_err(public_error)?;
        Embedded::start(Machine { worker_program, is_embedded: true, ..machine })
    }
}
