//! Sending a join's pairs to the coordinator's process, through [`Channels`] in shared memory.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use anyhow::{Result, ensure};
use ljcoord_errors::Error;
use ljcoord_kernels::sink::Pair;
use ljcoord_protocol::{Geometry, PairOrder};
use ljcoord_shm::Channels;
use serde::{Deserialize, Serialize};

use crate::upkeep::take_descriptor;
use crate::{PairReader, Stage, StageContext};

/// The pairs that a channel hands over at a time.
const BATCH: usize = Channels::capacity::<Pair>();
/// A node fills one of its channels while the receiver reads the other.
const CHANNELS_OF_A_NODE: usize = 2;

/// Has the next join send its pairs. The descriptor of the channels comes with the request.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum SendPairs {
    /// Each thread has a channel of its own, for a receiver on the same CPU. The pairs come in no set order.
    ByThread,
    /// A node's threads send one at a time, for a single receiver. The node closes its channels after its last pair.
    ByNode(PairOrder),
}

impl SendPairs {
    pub fn channels(self, geometry: &Geometry) -> usize {
        match self {
            Self::ByThread => geometry.all_threads(),
            Self::ByNode(_) => CHANNELS_OF_A_NODE * geometry.nodes().len(),
        }
    }

    /// With [`ByNode`](Self::ByNode), the channel of the batch that has this number among those of its node.
    pub fn channel_of_batch(node: usize, batch: usize) -> usize {
        CHANNELS_OF_A_NODE * node + batch % CHANNELS_OF_A_NODE
    }
}

impl Stage for SendPairs {
    type Output = ();

    fn run(self, context: &mut StageContext) -> Result<()> {
        let descriptor = take_descriptor(context)?;
        let node = &mut context.node;
        let channels = Channels::map(&descriptor, self.channels(&node.geometry))?;
        match self {
            Self::ByThread => {
                let first = node.geometry.first_thread(node.number);
                let own = first..first + node.pool.threads();
                node.list_pairs(PairOrder::Any, Arc::new(ThreadSender { channels, own }));
            }
            Self::ByNode(order) => {
                node.list_pairs(order, Arc::new(NodeSender { channels, node: node.number, sent: 0.into() }));
            }
        }
        Ok(())
    }
}

fn send(channels: &Channels, channel: usize, pairs: &[Pair]) -> Result<()> {
    ensure!(channels.send(channel, pairs), Error::worker("the reader of the row pairs has stopped"));
    Ok(())
}

/// Dropping this waits until all pairs have been received, so the join stage does not reply before.
struct ThreadSender {
    channels: Channels,
    own: Range<usize>,
}

impl PairReader for ThreadSender {
    fn take(&self, pairs: &[Pair]) -> Result<()> {
        send(&self.channels, self.own.start + rayon::current_thread_index().unwrap_or(0), pairs)
    }
}

impl Drop for ThreadSender {
    fn drop(&mut self) {
        self.channels.flush(self.own.clone());
    }
}

/// Dropping this also waits until all pairs have been received.
struct NodeSender {
    channels: Channels,
    node: usize,
    /// The number of pairs so far.
    sent: Mutex<usize>,
}

impl PairReader for NodeSender {
    fn take(&self, mut pairs: &[Pair]) -> Result<()> {
        let mut sent = self.sent.lock().expect("a panic ends the process");
        while !pairs.is_empty() {
            let (now, later) = pairs.split_at(pairs.len().min(BATCH - *sent % BATCH));
            send(&self.channels, SendPairs::channel_of_batch(self.node, *sent / BATCH), now)?;
            *sent += now.len();
            pairs = later;
        }
        Ok(())
    }
}

impl Drop for NodeSender {
    fn drop(&mut self) {
        let own = SendPairs::channel_of_batch(self.node, 0)..SendPairs::channel_of_batch(self.node + 1, 0);
        self.channels.flush(own.clone());
        self.channels.close(own);
    }
}
