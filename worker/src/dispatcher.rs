//! Obeys the coordinator's requests, whichever way they arrive.

use std::os::fd::OwnedFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

use anyhow::{Result, bail};
use ljcoord_errors::Error;
use ljcoord_protocol::{Envelope, Order, Payload, Reply, Request, Started, WorkerCpu};
use ljcoord_shm::clock;

use crate::exchange::Exchange;
use crate::observe::RoundCounts;
use crate::outlet::Outlet;
use crate::{
    BufferPairs, Gather, SendPairs, StageContext, StageTable, faults, observe, payloads, relations, scan,
    shuffle, upkeep,
};

pub struct Dispatcher {
    stages: StageTable,
    exchange: Rc<dyn Exchange>,
    /// There is no worker until a start order comes, and another such order replaces it.
    worker: Option<StageContext>,
}

impl Dispatcher {
    /// Adds the worker's own stages to `stages`.
    pub fn new(mut stages: StageTable, exchange: Rc<dyn Exchange>) -> Self {
        stages.add::<Gather>().add::<BufferPairs>().add::<SendPairs>();
        for add in [
            upkeep::stages,
            scan::stages,
            relations::stages,
            shuffle::stages,
            payloads::stages,
            observe::stages,
        ] {
            add(&mut stages);
        }
        Self { stages, exchange, worker: None }
    }

    /// `descriptor` came with the request.
    pub fn obey(&mut self, request: Request, descriptor: Option<OwnedFd>) -> Reply {
        let process_before = clock::process_seconds();
        let thread_before = clock::thread_seconds();
        let output = self.try_obey(request, descriptor).map_err(Error::from);
        let main_thread = clock::thread_seconds() - thread_before;
        let other_threads = (clock::process_seconds() - process_before - main_thread).max(0.0);
        Reply { output, cpu: WorkerCpu { main_thread, other_threads } }
    }

    fn try_obey(&mut self, request: Request, descriptor: Option<OwnedFd>) -> Result<Payload> {
        if let Order::Start(start) = request.order {
            self.worker = None;
            let worker = self.worker.insert(StageContext::start(start, Rc::clone(&self.exchange))?);
            return Payload::encode(&Started { simd: worker.node.simd.name().into() });
        }
        let Some(worker) = &mut self.worker else {
            bail!(Error::worker("the coordinator sent no start order"));
        };
        faults::inject(worker, &request.stage);
        worker.node.pool.trace.stage.clone_from(&request.stage);
        if let Some(counters) = &mut worker.counters {
            let ended = worker.counts.last_mut().filter(|_| worker.has_just_counted);
            counters.begin_lap(ended.map(|round| &mut round.events[..]));
            worker.has_just_counted = request.counted;
        }
        if request.begins_run {
            worker.state.clear();
        }
        worker.descriptor = descriptor;
        let output = match request.order {
            Order::Run(envelope) => run_stage(&self.stages, &envelope, worker)?,
            Order::Idle => Payload::default(),
            Order::Start(_) | Order::Introduce => bail!(Error::worker("the worker has started already")),
        };
        if let Some(counters) = worker.counters.as_mut().filter(|_| request.counted) {
            worker.counts.push(RoundCounts { stage: request.stage, events: counters.lap() });
        }
        Ok(output)
    }
}

fn run_stage(stages: &StageTable, envelope: &Envelope, worker: &mut StageContext) -> Result<Payload> {
    // A panic aborts, so all that can unwind to here is a join whose pairs nobody reads any more.
    let outcome = catch_unwind(AssertUnwindSafe(|| stages.run(envelope, worker)));
    // Dropping the reader tells it that there are no more pairs.
    let failure = worker.node.outlet.take_if(|outlet| outlet.is_finished()).and_then(Outlet::failure);
    outcome.unwrap_or_else(|_| {
        bail!(failure.unwrap_or(Error::worker("a join was cut short; please report this")))
    })
}
