//! A job from its check to its report, on workers that are kept from one job to the next.
//!
//! ```text
//! Job::check -> load -> measure: reserve -> prepare -> timed runs -> observe -> verify -> report
//! ```

mod compare;
mod keys;
mod load;
mod measure;
mod report;
pub mod sources;
#[cfg(feature = "tables")]
pub mod tables;
mod verify;

use anyhow::Result;
pub use compare::{JoinSet, compare, cost};
use ljcoord_errors::ErrorKind;
use ljcoord_kernels::PerSide;
use ljcoord_protocol::report::Report;
use ljcoord_shm::SpareColumns;
use ljcoord_worker::StageTable;
pub use load::memory_needed;

use crate::cluster::Cluster;
pub use crate::cluster::{Input, Listing};
use crate::events::Events;
use crate::job::{Inputs, Job, Machine};

/// The stages that a worker of this program can run.
pub fn stages() -> StageTable {
    #[cfg_attr(not(feature = "tables"), expect(unused_mut))]
    let mut table = ljcoord_joins::registry::stages();
    #[cfg(feature = "tables")]
    tables::stages(&mut table);
    table
}

pub struct Session {
    cluster: Option<Cluster>,
    /// What the workers hold, if a job's inputs alone describe it.
    loaded: Option<LoadedInputs>,
    /// The time spent on starting workers and faulting memory since the last load began.
    setup_seconds: f64,
    load_seconds: f64,
    events: Events,
    spare_columns: SpareColumns,
    /// The thread on which this process joins tables that are too small to be shared out.
    #[cfg(feature = "tables")]
    lone_thread: Option<ljcoord_worker::Pool>,
}

#[derive(PartialEq)]
struct LoadedInputs {
    inputs: Inputs,
    deduplicated: PerSide<bool>,
    /// With `--locality`, what the rows were arranged for.
    homes: Option<ljcoord_joins::Homes>,
}

impl Session {
    pub fn new(events: Events) -> Self {
        Self {
            cluster: None,
            loaded: None,
            setup_seconds: 0.0,
            load_seconds: 0.0,
            events,
            spare_columns: SpareColumns::default(),
            #[cfg(feature = "tables")]
            lone_thread: None,
        }
    }

    /// Replaces the receiver of the events.
    pub fn set_events(&mut self, events: Events) {
        self.cluster.iter_mut().for_each(|cluster| cluster.set_events(events.clone()));
        self.events = events;
    }

    /// Runs a job. The workers are kept if they suit it, and so are the relations that they hold.
    pub fn run(&mut self, machine: &Machine, job: &Job) -> Result<Report> {
        job.check(machine)?;
        let report = self.load_and_measure(machine, job).inspect_err(|error| self.stop_after(error))?;
        self.write_trace(job)?;
        Ok(report)
    }

    fn load_and_measure(&mut self, machine: &Machine, job: &Job) -> Result<Report> {
        #[cfg(feature = "tables")]
        if job.joins_tables() {
            return tables::run(self, machine, job);
        }
        self.open(machine, job)?;
        self.measure(job, None)
    }

    /// Ends the workers. The next job starts new ones.
    pub fn stop(&mut self) {
        self.cluster = None;
        self.loaded = None;
    }

    /// Ends the workers, unless they are a library's and the error has nothing to do with them.
    fn stop_after(&mut self, error: &anyhow::Error) {
        let is_usable = |cluster: &Cluster| cluster.machine.is_embedded && !cluster.has_failed();
        let is_of_request = matches!(ErrorKind::of(error), ErrorKind::Usage | ErrorKind::Input);
        if !(is_of_request && self.cluster.as_ref().is_some_and(is_usable)) {
            self.stop();
        }
    }

    /// Frees all that is kept for the next job. Workers that cannot do so are ended.
    pub fn free_memory(&mut self) -> Result<()> {
        self.loaded = None;
        self.spare_columns = SpareColumns::default();
        self.cluster.as_mut().map_or(Ok(()), Cluster::forget_all).inspect_err(|_| self.stop())
    }

    /// Writes the timeline of all that has run, if the job wants one.
    fn write_trace(&mut self, job: &Job) -> Result<()> {
        let wanted = self.cluster.as_mut().zip(job.measurement.trace.as_ref());
        wanted.map_or(Ok(()), |(cluster, path)| cluster.write_trace(path, job.sync))
    }
}
