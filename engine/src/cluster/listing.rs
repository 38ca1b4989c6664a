//! Row pairs, streamed from the workers to whoever wants them while the join runs.

use anyhow::Result;
use ljcoord_kernels::sink::Pair;
use ljcoord_protocol::PairOrder;
use ljcoord_shm::Channels;
use ljcoord_worker::{PairReader, SendPairs};

use super::Cluster;

/// Takes a join's matches, one batch at a time. The workers wait while it is busy.
pub struct Listing<'a> {
    /// Only a join that keeps key order can give it.
    pub order: PairOrder,
    pub deliver: &'a mut (dyn FnMut(&[Pair]) -> Result<()> + Send),
}

impl Cluster {
    /// Runs `plan`, whose join stage lists its matches. After an error the cluster is of no more use.
    pub fn listed<T>(&mut self, listing: Listing, plan: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let nodes = self.bindings.len();
        self.sending(SendPairs::ByNode(listing.order), |channels| relay(channels, nodes, listing), plan)
    }

    /// As [`Self::listed`], in no set order. Each thread of a worker has a thread of this process on its own
    /// CPU, which gives its pairs to `reader`.
    pub fn listed_in_parallel<T>(
        &mut self,
        reader: &dyn PairReader,
        plan: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let pool = self.own_pool()?;
        let receive = |channels: &Channels| {
            let of_thread = |thread| {
                // However one thread ends, no other is left waiting for it.
                let _guard = OnDrop(&|| channels.close_all());
                while channels.receive(thread, |pairs| reader.take(pairs))? {}
                Ok(())
            };
            pool.each(of_thread).into_iter().collect()
        };
        self.sending(SendPairs::ByThread, receive, plan)
    }

    /// Runs `plan` while another thread does `receive`.
    fn sending<T>(
        &mut self,
        send: SendPairs,
        receive: impl FnOnce(&Channels) -> Result<()> + Send,
        plan: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let (descriptor, channels) = Channels::create(send.channels(&self.environment.geometry))?;
        self.hand_over(Some(&descriptor), send)?;
        let close = || channels.close_all();
        std::thread::scope(|scope| {
            let reader = scope.spawn(|| {
                // However it ends, no worker is left waiting for it.
                let _guard = OnDrop(&close);
                receive(&channels)
            });
            let guard = OnDrop(&close);
            let outcome = plan(self);
            drop(guard);
            // The reader's error comes first, as it is what ended the workers.
            reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(outcome)
        })
    }
}

struct OnDrop<'a>(&'a dyn Fn());

impl Drop for OnDrop<'_> {
    fn drop(&mut self) {
        (self.0)();
    }
}

/// Delivers the pairs of all nodes. Nodes hold ascending key ranges, so for key order one node is read after
/// the other. Otherwise they take turns.
fn relay(channels: &Channels, nodes: usize, Listing { order, deliver }: Listing) -> Result<()> {
    let mut open: std::collections::VecDeque<_> = (0..nodes).map(|node| (node, 0)).collect();
    while let Some((node, batches)) = open.pop_front() {
        if channels.receive(SendPairs::channel_of_batch(node, batches), &mut *deliver)? {
            open.insert(if order == PairOrder::ByKey { 0 } else { open.len() }, (node, batches + 1));
        }
    }
    Ok(())
}
