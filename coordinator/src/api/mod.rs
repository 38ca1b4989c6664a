//! The library: an engine that joins two slices of keys.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use anyhow::Context;
use ljcoord_kernels::sink::Pair;
use ljcoord_kernels::{PerSide, Tuple};
use ljcoord_protocol::PairOrder;

use crate::events::Events;
use crate::job::{Job, Machine, names};
use crate::session::{Input, Listing, Session};

/// Whether [`init`] has been called, so that this program can be its own workers.
static SERVES: AtomicBool = AtomicBool::new(false);

/// Lets this program be its own workers. Call it first in `main`.
///
/// An [`Engine`] starts its workers by running the same program again. In such a process this call
/// serves the engine and never returns; in any other it returns at once.
#[expect(clippy::print_stderr, clippy::exit, reason = "in a worker process, this call is the whole program")]
pub fn init() {
    let words: Vec<_> = std::env::args_os().map(|word| word.into_string().unwrap_or_default()).collect();
    if let [name, mode, parent] = &words[..]
        && (name.as_str(), mode.as_str()) == ("ljcoord", "worker")
        && let Ok(parent) = parent.parse()
    {
        let served = ljcoord_worker::serve(parent, crate::session::stages())
            .inspect_err(|error| eprintln!("error: {error:#}"));
        std::process::exit(served.is_err().into());
    }
    SERVES.store(true, Ordering::Relaxed);
}

/// Why an engine could not start or join. Its text names the cause and the remedy.
#[derive(Debug)]
pub struct Error(ljcoord_errors::Error);

fn public(error: anyhow::Error) -> Error {
    Error(error.into())
}

impl std::fmt::Display for Error {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.0.fmt(out)
    }
}

impl std::error::Error for Error {}

/// How to start an [`Engine`]. By default it has one worker per NUMA node and one thread per CPU.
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

    /// Runs the workers from a `ljcoord` binary of this version, for a program that cannot call [`init`].
    pub fn worker_program(self, path: impl Into<PathBuf>) -> Self {
        Self { machine: Machine { worker_program: Some(path.into()), ..self.machine } }
    }

    /// Starts the workers.
    pub fn start(self) -> Result<Engine, Error> {
        if self.machine.worker_program.is_none() && !SERVES.load(Ordering::Relaxed) {
            return Err(Error(ljcoord_errors::Error::usage(
                "call ljcoord::init() first in main, or name a worker_program",
            )));
        }
        self.machine.check().map_err(public)?;
        let mut engine = Engine { machine: self.machine, session: Session::new(Events::ignored()) };
        engine.count("auto", &[], &[])?;
        Ok(engine)
    }
}

/// Worker processes and their memory, which serve any number of joins and end when this is dropped.
///
/// A join is named as on the command line: `auto`, `blsj`, or any other that `ljcoord list` prints.
/// After a failed join the next one starts new workers.
pub struct Engine {
    machine: Machine,
    session: Session,
}

impl Engine {
    /// Settings for a new engine.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// The number of pairs `(i, j)` with `r[i] == s[j]`.
    pub fn count(&mut self, algorithm: &str, r: &[u64], s: &[u64]) -> Result<u64, Error> {
        self.join(algorithm, PerSide { r, s }, None).map_err(public)
    }

    /// All pairs `[i, j]` with `r[i] == s[j]`. The sort joins give them in key order.
    pub fn pairs(&mut self, algorithm: &str, r: &[u64], s: &[u64]) -> Result<Vec<[u64; 2]>, Error> {
        let mut all = Vec::new();
        let mut keep = |batch: &[Pair]| {
            all.try_reserve(batch.len()).context(ljcoord_errors::Error::resources(
                "the pairs do not fit in memory; use for_each_batch",
            ))?;
            all.extend_from_slice(batch);
            Ok(())
        };
        self.join(algorithm, PerSide { r, s }, Some(Listing { order: PairOrder::ByKey, deliver: &mut keep }))
            .map_err(public)?;
        Ok(all)
    }

    /// Shows `visit` the same pairs in batches, in bounded memory, and returns their number.
    pub fn for_each_batch(
        &mut self,
        algorithm: &str,
        r: &[u64],
        s: &[u64],
        mut visit: impl FnMut(&[[u64; 2]]) + Send,
    ) -> Result<u64, Error> {
        let mut deliver = |batch: &[Pair]| {
            visit(batch);
            Ok(())
        };
        self.join(
            algorithm,
            PerSide { r, s },
            Some(Listing { order: PairOrder::ByKey, deliver: &mut deliver }),
        )
        .map_err(public)
    }

    fn join(&mut self, name: &str, keys: PerSide<&[u64]>, listing: Option<Listing>) -> anyhow::Result<u64> {
        let join = names::choose(&names::joins(), name)
            .map_err(|why| ljcoord_errors::Error::usage(format!("cannot run the join '{name}': {why}")))?;
        let job = Job::new(join);
        let fills = keys.map(|keys| {
            move |first: usize, out: &mut [Tuple]| {
                let rows = keys[first..].iter().zip(first as u64..);
                out.iter_mut().zip(rows).for_each(|(tuple, (&key, payload))| *tuple = Tuple { key, payload });
                Ok(())
            }
        });
        let inputs = PerSide::from_fn(|side| Input::Filled { rows: keys[side].len(), fill: &fills[side] });
        self.session
            .load(&self.machine, &job, inputs, Instant::now())
            .inspect_err(|_| self.session.stop())?;
        Ok(self.session.measure(&job, listing)?.matches)
    }
}
