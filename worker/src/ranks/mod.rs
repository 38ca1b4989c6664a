//! A worker as a rank of an MPI job. Rank 0 also runs the coordinator, on a thread of its own.
//!
//! Only a rank's main thread calls MPI. On rank 0 it passes the coordinator's orders on, obeys its own,
//! and passes the replies back.

mod exchange;
mod wire;

use std::rc::Rc;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ljcoord_errors::Error;
use ljcoord_protocol::report::Build;
use ljcoord_protocol::{Introduction, Order, Payload, Reply, Request, WorkerCpu};
use ljcoord_shm::{Topology, memory};
use mpi::Threading;
use mpi::traits::Communicator;
use serde::{Deserialize, Serialize};
use wire::{Tag, Wire};

use crate::StageTable;
use crate::dispatcher::Dispatcher;

#[derive(Serialize, Deserialize)]
pub struct Answer {
    pub rank: usize,
    pub reply: Reply,
    /// The time that the rank took over its request.
    pub took: Duration,
}

/// The coordinator's connection to all ranks.
pub struct Connection {
    pub ranks: usize,
    /// Takes a request for each rank. `None` ends the job.
    pub requests: mpsc::Sender<Option<Vec<Request>>>,
    /// Gives the answers in the order of their arrival.
    pub answers: mpsc::Receiver<Answer>,
}

/// Serves until `coordinate`, which runs on rank 0 alone, has returned. Gives its result there.
///
/// The caller must have made a panic end the process.
pub fn serve<T: Send>(
    build: Build,
    stages: StageTable,
    coordinate: impl FnOnce(Connection) -> T + Send,
) -> Result<Option<T>> {
    let (universe, threading) =
        mpi::initialize_with_threading(Threading::Funneled).context("MPI is in use already")?;
    ensure!(threading >= Threading::Funneled, "this MPI library allows no threads; use one that does");
    let wire = Rc::new(Wire(universe.world()));
    let mut rank = Rank {
        build,
        wire: &wire,
        // This comes before any thread is pinned, as pinning narrows the CPUs that a thread sees.
        topology: Topology::discover().map_err(Error::from),
        dispatcher: Dispatcher::new(stages, wire.clone()),
    };
    if wire.rank() > 0 {
        while let Some(request) = wire.wait_for(Tag::Order).1 {
            wire.send(Tag::Answer, [(0, rank.answer(request))]);
        }
        return Ok(None);
    }
    let ranks = wire.0.size() as usize;
    let (requests, rounds) = mpsc::channel();
    let (answered, answers) = mpsc::channel();
    let end_job = requests.clone();
    std::thread::scope(|scope| {
        let coordinator = scope.spawn(move || {
            let output = coordinate(Connection { ranks, requests, answers });
            let _ = end_job.send(None);
            output
        });
        while let Ok(Some(mut requests)) = rounds.recv() {
            wire.send(Tag::Order, (1..).zip(requests.drain(1..).map(Some)));
            let own = rank.answer(requests.remove(0));
            for answer in std::iter::once(own).chain((1..ranks).map(|_| wire.wait_for(Tag::Answer).1)) {
                let _ = answered.send(answer);
            }
        }
        wire.send(Tag::Order, (1..ranks).map(|rank| (rank, None::<Request>)));
        Ok(coordinator.join().ok())
    })
}

struct Rank<'a> {
    build: Build,
    wire: &'a Wire,
    topology: Result<Topology, Error>,
    dispatcher: Dispatcher,
}

impl Rank<'_> {
    fn answer(&mut self, request: Request) -> Answer {
        let started = Instant::now();
        let reply = self
            .obey(request)
            .unwrap_or_else(|error| Reply { output: Err(error.into()), cpu: WorkerCpu::default() });
        Answer { rank: self.wire.rank(), reply, took: started.elapsed() }
    }

    fn obey(&mut self, request: Request) -> Result<Reply> {
        let Order::Introduce = request.order else { return Ok(self.dispatcher.obey(request, None)) };
        Ok(Reply { output: Ok(Payload::encode(&self.introduction()?)?), cpu: WorkerCpu::default() })
    }

    fn introduction(&self) -> Result<Introduction> {
        let Topology { nodes, limits, .. } = self.topology.clone()?;
        let host = mpi::environment::processor_name()?;
        Ok(Introduction {
            build: self.build.greeting(),
            kernel: std::fs::read_to_string("/proc/sys/kernel/random/boot_id")
                .unwrap_or_else(|_| host.clone()),
            host,
            pid: std::process::id(),
            nodes,
            limits,
            available_bytes: memory::available_with_pool(),
        })
    }
}
