//! What obeys orders in a process, whichever way they arrive.

use std::os::fd::OwnedFd;

use anyhow::{Context, Result};
use ljcoord_protocol::{Order, Reply};

use crate::exchange::Exchange;
use crate::{Worker, faults};

/// Holds no worker until it gets a start order, and replaces its worker on another.
#[derive(Default)]
pub struct Station(Option<Worker>);

impl Station {
    /// `descriptor` came with the order.
    pub fn obey(
        &mut self,
        stage: String,
        order: Order,
        descriptor: Option<OwnedFd>,
        exchange: &dyn Exchange,
    ) -> Reply {
        self.try_obey(stage, order, descriptor, exchange)
            .unwrap_or_else(|error| Reply::Failed(format!("{error:#}")))
    }

    fn try_obey(
        &mut self,
        stage: String,
        order: Order,
        descriptor: Option<OwnedFd>,
        exchange: &dyn Exchange,
    ) -> Result<Reply> {
        if let Order::Start(start) = order {
            self.0 = None;
            let worker = self.0.insert(Worker::start(start)?);
            return Ok(Reply::Started { simd: worker.simd.name().into() });
        }
        let worker = self.0.as_mut().context("the coordinator sent no start order")?;
        faults::inject(worker.node, &stage);
        worker.pool.trace.stage.clone_from(&stage);
        if let Some(counters) = &mut worker.counters {
            counters.lap();
        }
        let reply = worker.obey(order, descriptor, exchange)?;
        if let Some(counters) = &mut worker.counters {
            worker.counted.push((stage, counters.lap()));
        }
        if matches!(reply, Reply::Joined(_)) {
            // Closing the stream tells its reader that there are no more pairs.
            worker.outlet = None;
        }
        Ok(reply)
    }
}
