//! Sending a join's pairs to the coordinator's threads, in no set order.

use std::ops::Range;
use std::sync::Arc;

use anyhow::{Result, ensure};
use ljcoord_errors::Error;
use ljcoord_kernels::sink::Pair;
use ljcoord_protocol::PairOrder;
use ljcoord_shm::Channels;
use serde::{Deserialize, Serialize};

use crate::upkeep::take_descriptor;
use crate::{PairReader, Stage, StageContext};

/// Has each thread of the next join send its pairs through a channel of its own. The descriptor of the
/// channels comes with the request.
#[derive(Clone, Serialize, Deserialize)]
pub struct SendPairs;

impl Stage for SendPairs {
    type Output = ();

    fn run(self, context: &mut StageContext) -> Result<()> {
        let descriptor = take_descriptor(context)?;
        let node = &mut context.node;
        let channels = Channels::map(&descriptor, node.geometry.all_threads())?;
        let first = node.geometry.first_thread(node.number);
        let own = first..first + node.pool.threads();
        node.list_pairs(PairOrder::Any, Arc::new(Sender { channels, own }));
        Ok(())
    }
}

/// Dropping this waits until all pairs have been received, so the join stage does not reply before.
struct Sender {
    channels: Channels,
    own: Range<usize>,
}

impl PairReader for Sender {
    fn take(&self, pairs: &[Pair]) -> Result<()> {
        let channel = self.own.start + rayon::current_thread_index().unwrap_or(0);
        ensure!(self.channels.send(channel, pairs), Error::worker("the reader of the row pairs has stopped"));
        Ok(())
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.channels.flush(self.own.clone());
    }
}
