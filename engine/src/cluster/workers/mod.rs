//! The workers as the coordinator sees them: in each round, each takes a request and gives a reply.

mod forked;
#[cfg(feature = "mpi")]
pub mod ranks;

use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use anyhow::Result;
use forked::Forked;
use ljcoord_errors::{Error, Interrupt};
use ljcoord_protocol::{Order, Payload, Reply, Request, WorkerCpu};
use ljcoord_worker::{Stage, envelope};
use serde::de::DeserializeOwned;

use super::clock::CpuUse;
use crate::job::Machine;

/// The way in which requests reach the workers.
pub trait Control: Send {
    /// Gives each node its request, with `descriptor` if the request says so, and returns their outputs.
    /// A failed order, a lost worker or a timeout is an error that names the node and the stage.
    fn exchange(
        &mut self,
        requests: Vec<Request>,
        descriptor: Option<&OwnedFd>,
        interrupt: &Interrupt,
    ) -> Result<Vec<Arrival>>;

    fn pid(&self, node: usize) -> u32;

    /// The CPU seconds that the coordinator has used so far.
    fn coordinator_cpu(&self) -> f64;
}

/// A node's output, and when it was ready.
pub struct Arrival {
    output: Payload,
    cpu: WorkerCpu,
    at: Instant,
}

impl Arrival {
    /// A failure keeps its kind, and is told where it happened.
    fn of(reply: Reply, at: Instant, node: usize, stage: &str) -> Result<Self> {
        let output = reply
            .output
            .map_err(|cause| Error::new(cause.kind(), format!("node {node}, stage {stage}: {cause}")))?;
        Ok(Self { output, cpu: reply.cpu, at })
    }
}

/// What a round is for. Only those of a join show in the performance counts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Join,
    Upkeep,
}

pub struct Workers {
    control: Box<dyn Control>,
    /// How long each node has waited for the slowest at the ends of rounds.
    pub waits: Vec<f64>,
    /// What the workers have used since they started.
    cpu: CpuUse,
    /// Whether the next round begins a new run.
    pub begins_run: bool,
    /// Whether a round has failed, so that replies to it may still come.
    pub has_failed: bool,
    pub interrupt: Interrupt,
    is_embedded: bool,
}

/// For the fault tests, in debug builds only: `LJCOORD_FAULT=coordinator:STAGE:panic`.
fn inject_panic(stage: &str) {
    let is_wanted =
        || std::env::var("LJCOORD_FAULT").is_ok_and(|fault| fault == format!("coordinator:{stage}:panic"));
    assert!(!(cfg!(debug_assertions) && is_wanted()), "injected fault");
}

impl Workers {
    /// Forks `count` workers or, in an MPI job, takes its ranks.
    pub fn launch(machine: &Machine, count: usize, interrupt: Interrupt) -> Result<Self> {
        let timeout = machine.timeout.map(Duration::from_secs_f64);
        let control: Box<dyn Control> = match machine.transport {
            #[cfg(feature = "mpi")]
            ljcoord_protocol::report::Transport::Mpi => Box::new(ranks::Ranks { timeout }),
            _ => {
                let program = machine.worker_program.clone().map_or_else(std::env::current_exe, Ok)?;
                Box::new(Forked::start(&program, count, timeout, machine.is_embedded)?)
            }
        };
        let cpu = CpuUse { main_threads: vec![0.0; count], ..CpuUse::default() };
        Ok(Self {
            control,
            waits: vec![0.0; count],
            cpu,
            begins_run: false,
            has_failed: false,
            interrupt,
            is_embedded: machine.is_embedded,
        })
    }

    pub fn cpu_use(&self) -> CpuUse {
        let all = self.control.coordinator_cpu();
        // A library coordinates on one thread, and has a pool of its own.
        let coordinator = if self.is_embedded { ljcoord_shm::clock::thread_seconds().min(all) } else { all };
        CpuUse { coordinator, pools: self.cpu.pools + all - coordinator, ..self.cpu.clone() }
    }

    pub fn pid(&self, node: usize) -> u32 {
        self.control.pid(node)
    }

    /// Gives each node its order. `descriptor` goes to all that are not idle.
    pub fn round(
        &mut self,
        stage: &str,
        purpose: Purpose,
        descriptor: Option<&OwnedFd>,
        orders: Vec<Order>,
    ) -> Result<Vec<Payload>> {
        let begins_run = std::mem::take(&mut self.begins_run);
        let request = |order: Order| Request {
            stage: stage.into(),
            counted: purpose == Purpose::Join,
            begins_run,
            has_descriptor: descriptor.is_some() && !matches!(order, Order::Idle),
            order,
        };
        self.interrupt.check()?;
        inject_panic(stage);
        let arrivals =
            self.control.exchange(orders.into_iter().map(request).collect(), descriptor, &self.interrupt);
        self.has_failed |= arrivals.is_err();
        let arrivals = arrivals?;
        let last = arrivals.iter().map(|arrival| arrival.at).max().expect("there is a worker");
        for (node, arrival) in arrivals.iter().enumerate() {
            self.waits[node] += (last - arrival.at).as_secs_f64();
            self.cpu.main_threads[node] += arrival.cpu.main_thread;
            self.cpu.pools += arrival.cpu.other_threads;
        }
        Ok(arrivals.into_iter().map(|arrival| arrival.output).collect())
    }

    /// A round of upkeep, whose orders all have a reply of type `T`.
    pub fn command<T: DeserializeOwned>(
        &mut self,
        stage: &str,
        descriptor: Option<&OwnedFd>,
        order: impl Fn(usize) -> Order,
    ) -> Result<Vec<T>> {
        let orders = (0..self.waits.len()).map(order).collect();
        self.round(stage, Purpose::Upkeep, descriptor, orders)?.iter().map(Payload::decode).collect()
    }

    /// Runs the same stage of upkeep on every node.
    pub fn run<S: Stage>(&mut self, name: &str, stage: S) -> Result<Vec<S::Output>> {
        let stage = envelope(&stage)?;
        self.command(name, None, |_| Order::Run(stage.clone()))
    }

    /// Runs a stage of upkeep of its own on each node.
    pub fn run_each<S: Stage>(
        &mut self,
        name: &str,
        descriptor: Option<&OwnedFd>,
        stages: Vec<S>,
    ) -> Result<Vec<S::Output>> {
        let stages: Vec<_> = stages.iter().map(envelope).collect::<Result<_>>()?;
        self.command(name, descriptor, |node| Order::Run(stages[node].clone()))
    }
}
