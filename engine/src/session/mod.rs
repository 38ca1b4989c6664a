//! A job from its check to its report, on workers that are kept from one job to the next.
//!
//! ```text
//! Job::check -> load -> measure: reserve -> prepare -> timed runs -> observe -> verify -> report
//! ```

mod compare;
mod keys;
mod load;
mod measure;
pub mod report;
mod row_numbers;
pub mod sources;
mod verify;

use anyhow::Result;
pub use compare::{JoinSet, cost};
use ljcoord_errors::ErrorKind;
use ljcoord_kernels::PerSide;
use ljcoord_protocol::report::Report;
use ljcoord_shm::SpareColumns;
use ljcoord_worker::Pool;
pub use load::memory_needed;
pub use measure::{Reader, Step};

use crate::cluster::Cluster;
pub use crate::cluster::{Input, Listing};
use crate::events::Events;
use crate::job::{Inputs, Job, Machine};

pub struct Session {
    cluster: Option<Cluster>,
    /// What the workers hold, if a job's inputs alone describe it.
    loaded: Option<LoadedInputs>,
    /// Whether the input areas hold what was loaded last. A join that may overwrite them ends that.
    has_tuples: bool,
    /// The time spent on starting workers and faulting memory since the last load began.
    setup_seconds: f64,
    load_seconds: f64,
    events: Events,
    spare_columns: SpareColumns,
    lone_thread: Option<Pool>,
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
            has_tuples: false,
            setup_seconds: 0.0,
            load_seconds: 0.0,
            events,
            spare_columns: SpareColumns::default(),
            lone_thread: None,
        }
    }

    pub fn events(&self) -> &Events {
        &self.events
    }

    /// The workers, which must have been started.
    pub fn cluster(&mut self) -> &mut Cluster {
        self.cluster.as_mut().expect("the workers were started")
    }

    /// A pool of one thread in this process, for work that is too small to be shared out.
    pub fn lone_thread(&mut self) -> Result<Pool> {
        let thread = self.lone_thread.take().map_or_else(|| Pool::unpinned(1), Ok)?;
        Ok(self.lone_thread.insert(thread).shared())
    }

    /// Replaces the receiver of the events.
    pub fn set_events(&mut self, events: Events) {
        self.cluster.iter_mut().for_each(|cluster| cluster.set_events(events.clone()));
        self.events = events;
    }

    /// Runs a job. The workers are kept if they suit it, and so are the relations that they hold.
    pub fn run(&mut self, machine: &Machine, job: &Job) -> Result<Report> {
        self.run_with(machine, job, &mut |session| {
            session.open(machine, job)?;
            session.measure(job, None)
        })
    }

    /// As [`run`](Self::run), where `work` loads the relations and joins them.
    pub fn run_with(
        &mut self,
        machine: &Machine,
        job: &Job,
        work: &mut dyn FnMut(&mut Self) -> Result<Report>,
    ) -> Result<Report> {
        job.check(machine)?;
        let report = work(self).inspect_err(|error| self.stop_after(error))?;
        self.write_trace(job)?;
        Ok(report)
    }

    /// Ends the workers. The next job starts new ones.
    pub fn stop(&mut self) {
        self.cluster = None;
        self.loaded = None;
    }

    /// Ends the workers after a job has succeeded. With much memory that is far quicker than dropping the session.
    pub fn finish(mut self) {
        // Whatever this fails to free goes with the workers.
        let _ = self.cluster.as_mut().map(Cluster::free_large_areas);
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
