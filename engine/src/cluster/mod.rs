//! The workers, their areas and the stage clock: the [`Executor`] that plans run on.

pub mod admission;
mod advice;
mod areas;
mod binding;
mod clock;
mod demand;
mod filling;
mod listing;
mod observe;
mod placement;
pub mod relations;
pub mod workers;

use std::collections::BTreeMap;

pub use advice::{advice, unused_nodes};
use anyhow::Result;
pub use areas::total_bytes;
pub use binding::{allowed_memory, bind_workers, ranks, shares_kernel};
use clock::StageClock;
pub use listing::Listing;
use ljcoord_datasets::Source;
use ljcoord_joins::common::survey::{Extremes, Survey};
use ljcoord_joins::{Environment, Executor, Forecast, Need, Output};
use ljcoord_kernels::simd::Simd;
use ljcoord_kernels::{PerSide, Side};
use ljcoord_protocol::report::Stage;
use ljcoord_protocol::{Area, Envelope, Geometry, Order, Payload, Start, Started, stage};
use ljcoord_shm::{Topology, WorkerBinding};
use ljcoord_worker::scan::Load;
use ljcoord_worker::upkeep::Resize;
use ljcoord_worker::{BufferPairs, Pool};
pub use observe::RunWork;
use workers::{Purpose, Workers};

use crate::events::Events;
use crate::job::{Admission, Job, Machine, Measurement};

/// Writes a relation's tuples, for which it is given each node's chunk.
pub type Fill<'a> = dyn Fn(Vec<&mut [ljcoord_kernels::Tuple]>) -> Result<()> + 'a;

/// A relation on its way to the workers.
pub enum Input<'a> {
    Source(Source),
    /// The first row of each key of a source.
    Deduplicated(Source),
    /// An S that is drawn from R.
    Probes(relations::ProbeRequest),
    /// Keys that this process holds.
    Keys(&'a [u64]),
    /// Tuples that this process writes.
    Filled {
        rows: usize,
        fill: &'a Fill<'a>,
    },
    /// Tuples that a stage writes, from keys that the workers hold already.
    Staged {
        rows: usize,
        fill: &'a dyn Fn(&mut dyn Executor) -> Result<()>,
    },
}

impl Input<'_> {
    /// The rows before any duplicates are removed.
    pub fn rows(&self) -> usize {
        match self {
            Self::Source(source) | Self::Deduplicated(source) => source.rows(),
            Self::Probes(request) => request.most_rows,
            Self::Keys(keys) => keys.len(),
            Self::Filled { rows, .. } | Self::Staged { rows, .. } => *rows,
        }
    }
}

/// What the workers record from their start on.
#[derive(Clone, Default, PartialEq)]
pub struct Observers {
    trace: bool,
    /// If they count events, those besides the usual ones.
    counters: Option<Vec<String>>,
}

impl Observers {
    pub fn of(measurement: &Measurement) -> Self {
        Self {
            trace: measurement.trace.is_some(),
            counters: measurement.counters.then(|| measurement.events.clone()),
        }
    }
}

pub struct Cluster {
    /// This is dropped before `workers`, so that they unmap last, and this process is not left to free the pages.
    areas: BTreeMap<Area, areas::HeldArea>,
    workers: Workers,
    pub machine: Machine,
    pub observers: Observers,
    pub bindings: Vec<WorkerBinding>,
    /// The names of the code paths that the workers take.
    pub simd: String,
    /// The code path of the kernels that run in this process.
    pub own_simd: Simd,
    environment: Environment,
    topology: Topology,
    clock: StageClock,
    events: Events,
    has_warned_of_placement: bool,
    /// The private memory that each worker has been admitted to hold.
    granted_bytes: Vec<u64>,
    own_pool: Option<Pool>,
}

/// What a plan would see on this machine. No worker is started.
pub fn environment_for(machine: &Machine, rows: PerSide<usize>) -> Result<Environment> {
    let topology = Topology::discover()?;
    Ok(environment(machine, &topology, &bind_workers(machine, &topology)?, rows))
}

fn environment(
    machine: &Machine,
    topology: &Topology,
    bindings: &[WorkerBinding],
    rows: PerSide<usize>,
) -> Environment {
    Environment {
        geometry: Geometry::new(bindings.iter().map(|binding| binding.cpus.len()).collect(), rows),
        cpus: bindings.iter().flat_map(|binding| &binding.cpus).copied().collect(),
        l2_bytes: topology.l2_bytes as usize,
        transport: machine.transport,
        output: Output::Count,
        inputs: Survey::WIDE,
        forecast: Forecast::UNKNOWN,
        may_overwrite_inputs: false,
        has_distinct_r: false,
    }
}

/// The host of each worker, numbered from 0 in the order in which they first come.
fn host_numbers(machine: &Machine, workers: usize) -> Vec<usize> {
    let host = |worker: usize| ranks(machine).get(worker).map(|rank| &rank.host);
    crate::numbered(&(0..workers).map(host).collect::<Vec<_>>())
}

impl Cluster {
    /// Starts the workers, which hold no relations yet.
    pub fn start(machine: &Machine, observers: Observers, events: Events) -> Result<Self> {
        let own_simd = machine.simd.path()?;
        let topology = Topology::discover()?;
        let bindings = bind_workers(machine, &topology)?;
        advice(machine, &topology, &bindings).into_iter().for_each(|event| events.send(event));
        let environment = environment(machine, &topology, &bindings, PerSide::default());
        if environment.shares_memory() && machine.admission == Admission::On {
            admission::admit_workers(&bindings)?;
        }
        let mut workers = Workers::launch(machine, bindings.len(), events.interrupt.clone())?;
        let hosts = host_numbers(machine, bindings.len());
        let start = |node: usize| {
            Order::Start(Start {
                node,
                binding: bindings[node].clone(),
                threads: environment.geometry.threads.clone(),
                shares_memory: environment.shares_memory(),
                simd: machine.simd,
                trace: observers.trace,
                hosts: hosts.clone(),
                counters: observers.counters.clone(),
            })
        };
        let started: Vec<Started> = workers.command(stage::START, None, start)?;
        let mut paths: Vec<String> = started.into_iter().map(|worker| worker.simd).collect();
        paths.sort();
        paths.dedup();
        Ok(Self {
            areas: BTreeMap::new(),
            clock: StageClock::start(workers.cpu_use()),
            workers,
            machine: machine.clone(),
            observers,
            granted_bytes: vec![0; bindings.len()],
            bindings,
            simd: paths.join("+"),
            own_simd,
            environment,
            topology,
            events,
            has_warned_of_placement: false,
            own_pool: None,
        })
    }

    pub fn set_events(&mut self, events: Events) {
        self.workers.interrupt = events.interrupt.clone();
        self.events = events;
    }

    /// Whether the workers can take no more orders.
    pub fn has_failed(&self) -> bool {
        self.workers.has_failed
    }

    /// Threads of this process, one on the CPU of each thread of the workers.
    pub fn own_pool(&mut self) -> Result<Pool> {
        let pool = self.own_pool.take().map_or_else(|| Pool::pinned(&self.environment.cpus), Ok)?;
        Ok(self.own_pool.insert(pool).shared())
    }

    /// The peak of the coordinator's private memory. A library's is not known, as it is part of its caller's.
    /// Over MPI, the coordinator is a part of rank 0 and is counted there.
    pub fn coordinator_peak(&self) -> u64 {
        let is_own_process = self.environment.shares_memory() && !self.machine.is_embedded;
        if is_own_process { ljcoord_shm::memory::private_peak() } else { 0 }
    }

    pub fn pid(&self, node: usize) -> u32 {
        self.workers.pid(node)
    }

    /// The real nodes to which a worker's regions are bound: none, if the kernel has refused that.
    pub fn memory_nodes(&self, node: usize) -> Vec<u32> {
        if self.has_warned_of_placement { Vec::new() } else { self.bindings[node].memory_nodes.clone() }
    }

    /// Prepares for relations of these sizes. Areas that were made for other sizes are given up.
    pub fn resize(&mut self, rows: PerSide<usize>) -> Result<()> {
        // Until the keys are known, a job is refused only if it would not even fit packed and filtered.
        self.environment.inputs = Survey::NARROW;
        if rows != self.environment.geometry.rows {
            self.release_where(|_| true)?;
            self.environment.geometry.rows = rows;
            self.workers.run(stage::SETUP, Resize(rows))?;
        }
        Ok(())
    }

    /// Fills the input areas, which must have been reserved, and surveys the relations.
    /// Deduplicating or drawing probes gives up all other areas, and may leave the relations smaller.
    pub fn load(&mut self, inputs: &PerSide<Input>) -> Result<()> {
        let mut extremes = PerSide::<Option<Extremes>>::both(None);
        for side in Side::BOTH {
            match &inputs[side] {
                Input::Keys(keys) => extremes[side] = Some(self.fill_from_keys(side, keys)?),
                Input::Filled { fill, .. } => fill(self.chunks_mut(side))?,
                Input::Staged { fill, .. } => fill(self)?,
                Input::Probes(request) => self.draw_probes(request)?,
                Input::Deduplicated(source) => {
                    self.workers.run(stage::LOAD, Load { side, source: source.clone() })?;
                    self.deduplicate(side)?;
                }
                Input::Source(source) => {
                    _ = self.workers.run(stage::LOAD, Load { side, source: source.clone() })?
                }
            }
        }
        let Some((r, s)) = extremes.r.zip(extremes.s) else { return self.survey_inputs() };
        self.environment.inputs = Survey::with_extremes(self, r.and(s))?;
        Ok(())
    }

    /// Finds the ranges of the keys and payloads that the input areas now hold.
    pub fn survey_inputs(&mut self) -> Result<()> {
        self.environment.inputs = Survey::take(self)?;
        Ok(())
    }

    /// Runs a stage on every node, with a descriptor for it to take.
    pub fn hand_over<S: ljcoord_worker::Stage<Output = ()> + Clone>(
        &mut self,
        descriptor: Option<&std::os::fd::OwnedFd>,
        stage: S,
    ) -> Result<()> {
        self.workers.run_each(stage::SETUP, descriptor, vec![stage; self.bindings.len()]).map(drop)
    }

    /// Sets the expectations from which the memory of `job` follows.
    pub fn expect(&mut self, job: &Job, forecast: Forecast) {
        self.environment.forecast = forecast;
        self.environment.may_overwrite_inputs = job.measurement.is_last_use_of_inputs();
        self.environment.has_distinct_r = job.deduplicated_sides().r;
    }

    /// Says what the next joins make of their matches.
    pub fn set_output(&mut self, output: Output) -> Result<()> {
        if std::mem::replace(&mut self.environment.output, output) != output {
            self.workers.run(stage::SETUP, BufferPairs(output == Output::BufferedPairs))?;
        }
        Ok(())
    }

    /// Has the workers forget what earlier stages have left, when the next stage begins.
    pub fn begin_run(&mut self) {
        self.workers.begins_run = true;
    }

    /// Runs a plan on the clock. Its stages add up to its whole time.
    pub fn timed<T>(&mut self, plan: impl FnOnce(&mut dyn Executor) -> Result<T>) -> Result<(T, Vec<Stage>)> {
        self.workers.waits.fill(0.0);
        self.start_clock();
        let output = plan(self)?;
        Ok((output, self.take_stages()))
    }

    pub fn start_clock(&mut self) {
        self.clock = StageClock::start(self.workers.cpu_use());
    }

    /// The stages that have ended since the clock started.
    pub fn take_stages(&mut self) -> Vec<Stage> {
        self.clock.take_stages()
    }
}

impl Executor for Cluster {
    fn environment(&self) -> &Environment {
        &self.environment
    }

    fn call(&mut self, name: &'static str, stages: Vec<Option<Envelope>>) -> Result<Vec<Payload>> {
        let orders = stages.into_iter().map(|stage| stage.map_or(Order::Idle, Order::Run)).collect();
        self.workers.round(name, Purpose::Join, None, orders)
    }

    fn end_stage(&mut self, name: &'static str) {
        self.clock.end_stage(name, self.workers.cpu_use());
    }

    fn split_last_stage(&mut self, name: &'static str, fraction: f64) {
        self.clock.split_last_stage(name, fraction);
    }

    fn reserve(&mut self, needs: Vec<Need>) -> Result<()> {
        self.reserve_areas(needs)
    }

    fn admit(&mut self, buffer_bytes: Vec<usize>) -> Result<()> {
        self.admit_buffers(&buffer_bytes)
    }

    fn release(&mut self, areas: &[Area]) -> Result<()> {
        self.release_where(|area| areas.contains(&area))
    }
}
