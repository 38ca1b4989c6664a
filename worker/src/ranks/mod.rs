//! A worker as a rank of an MPI job. Rank 0 also runs the coordinator, on a thread of its own.
//!
//! Only a rank's main thread calls MPI. On rank 0 it passes the coordinator's orders on, obeys its own,
//! and passes the replies back.

mod exchange;
mod wire;

use std::os::fd::OwnedFd;
use std::sync::mpsc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use ljcoord_protocol::{Introduction, Order, Reply, frame};
use ljcoord_shm::{Topology, memory};
use mpi::Threading;
use mpi::traits::Communicator;

use crate::faults;
use crate::station::Station;
use wire::{Tag, Wire};

/// A rank's reply, and the time that it took over its order.
pub type Answer = (Reply, Duration);
/// A stage, and an order for each rank.
type Round = (String, Vec<Order>);

/// The coordinator's line to all ranks.
pub struct Line {
    pub ranks: usize,
    pub orders: mpsc::Sender<Option<Round>>,
    /// In the order of their arrival, each with its rank.
    pub answers: mpsc::Receiver<(usize, Answer)>,
}

/// Given a rank and the number of ranks: a stream for its row pairs, and the thread that stores them.
pub type Store<'a> = &'a dyn Fn(usize, usize) -> Result<(OwnedFd, JoinHandle<Result<()>>)>;

/// Serves until `coordinate`, which runs on rank 0 alone, has returned. Gives its result there.
pub fn serve<T: Send>(store: Store, coordinate: impl FnOnce(Line) -> T + Send) -> Result<Option<T>> {
    let (universe, threading) =
        mpi::initialize_with_threading(Threading::Funneled).context("MPI is in use already")?;
    ensure!(threading >= Threading::Funneled, "this MPI library allows no threads; use one that does");
    let wire = Wire(universe.world());
    faults::abort_on_panic();
    // Before any thread is pinned, as that narrows the CPUs which a thread sees.
    let topology = Topology::discover().map_err(|error| format!("{error:#}"));
    let mut rank = Rank { wire: &wire, topology, station: Station::default(), store, storing: None };
    if wire.rank() > 0 {
        while let Some((stage, order)) = wire.wait_for(Tag::Order).1 {
            wire.send(Tag::Answer, [(0, rank.answer(stage, order))]);
        }
        return Ok(None);
    }
    let ((orders, rounds), (answered, answers)) = (mpsc::channel(), mpsc::channel());
    let (ranks, farewell) = (wire.0.size() as usize, orders.clone());
    std::thread::scope(|scope| {
        let coordinator = scope.spawn(move || {
            let output = coordinate(Line { ranks, orders, answers });
            let _ = farewell.send(None);
            output
        });
        while let Ok(Some((stage, mut orders))) = rounds.recv() {
            wire.send(Tag::Order, (1..).zip(orders.drain(1..).map(|order| Some((&stage, order)))));
            let own = (0, rank.answer(stage, orders.remove(0)));
            for answer in [own].into_iter().chain((1..ranks).map(|_| wire.wait_for(Tag::Answer))) {
                let _ = answered.send(answer);
            }
        }
        wire.send(Tag::Order, (1..ranks).map(|rank| (rank, None::<(String, Order)>)));
        Ok(coordinator.join().ok())
    })
}

struct Rank<'a> {
    wire: &'a Wire,
    topology: Result<Topology, String>,
    station: Station,
    store: Store<'a>,
    storing: Option<JoinHandle<Result<()>>>,
}

impl Rank<'_> {
    fn answer(&mut self, stage: String, order: Order) -> Answer {
        let started = Instant::now();
        let reply = self.obey(stage, order).unwrap_or_else(|error| Reply::Failed(format!("{error:#}")));
        (reply, started.elapsed())
    }

    fn obey(&mut self, stage: String, order: Order) -> Result<Reply> {
        let mut descriptor = None;
        match order {
            Order::Introduce => {
                let topology = self.topology.as_ref().map_err(|cause| anyhow!("{cause}"))?;
                return Ok(Reply::Introduction(Introduction {
                    version: frame::VERSION.into(),
                    host: mpi::environment::processor_name()?,
                    pid: std::process::id(),
                    nodes: topology.nodes.clone(),
                    available_bytes: memory::available().0,
                }));
            }
            Order::List { .. } => {
                (descriptor, self.storing) =
                    Some((self.store)(self.wire.rank(), self.wire.0.size() as usize)?).unzip();
            }
            _ => {}
        }
        let reply = self.station.obey(stage, order, descriptor, self.wire);
        if let Some(storing) = self.storing.take_if(|_| matches!(reply, Reply::Joined(_))) {
            storing.join().expect("a panic ends the process")?;
        }
        Ok(reply)
    }
}
