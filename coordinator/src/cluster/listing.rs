//! Row pairs, streamed from the workers to whoever wants them while the join runs.

use std::io::Read;
use std::os::unix::net::UnixStream;

use anyhow::Result;
use ljcoord_kernels::sink::Pair;
use ljcoord_protocol::{Order, PairOrder};
use ljcoord_shm::Channels;
use ljcoord_worker::{PairReader, SendPairs};

use super::Cluster;

const BATCH: usize = 1 << 16;

/// Takes a join's matches in batches of at most [`BATCH`]. The workers wait while it is busy.
pub struct Listing<'a> {
    /// Only a join that keeps key order can give it.
    pub order: PairOrder,
    pub deliver: &'a mut (dyn FnMut(&[Pair]) -> Result<()> + Send),
}

impl Cluster {
    /// Runs `plan`, whose join stage lists its matches. After an error the cluster is of no more use.
    pub fn listed<T>(&mut self, listing: Listing, plan: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if !self.environment.shares_memory() {
            // Each rank stores its own pairs.
            self.workers.command::<()>("setup", None, |_| Order::OpenOutput(listing.order))?;
            return plan(self);
        }
        let mut streams = Vec::new();
        for node in self.environment.geometry.nodes() {
            let (ours, theirs) = UnixStream::pair()?;
            ljcoord_shm::process::widen(&theirs);
            let order = |to| if to == node { Order::OpenOutput(listing.order) } else { Order::Idle };
            self.workers.command::<()>("setup", Some(&theirs.into()), order)?;
            streams.push(ours);
        }
        let hang_up = || streams.iter().for_each(|stream| drop(stream.shutdown(std::net::Shutdown::Both)));
        std::thread::scope(|scope| {
            let reader = scope.spawn(|| {
                // However it ends, no worker is left waiting for it.
                let _guard = OnDrop(&hang_up);
                relay(&streams, listing)
            });
            let outcome = plan(self).inspect_err(|_| hang_up());
            // The reader's error comes first, as it is what ended the workers.
            reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(outcome)
        })
    }

    /// As [`Self::listed`], in no set order. Each thread of a worker has a thread of this process on its own
    /// CPU, which gives its pairs to `reader`.
    pub fn listed_in_parallel<T>(
        &mut self,
        reader: &dyn PairReader,
        plan: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let pool = self.own_pool()?;
        let (descriptor, channels) = Channels::create(pool.threads())?;
        self.workers.run_each("setup", Some(&descriptor), vec![SendPairs; self.bindings.len()])?;
        let close = || channels.close();
        // However one thread ends, no other is left waiting for it.
        let receive = |thread| {
            let _guard = OnDrop(&close);
            channels.receive(thread, |pairs| reader.take(pairs))
        };
        std::thread::scope(|scope| {
            let readers = scope.spawn(|| pool.each(receive).into_iter().collect::<Result<()>>());
            let guard = OnDrop(&close);
            let outcome = plan(self);
            drop(guard);
            readers.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(outcome)
        })
    }
}

struct OnDrop<'a>(&'a dyn Fn());

impl Drop for OnDrop<'_> {
    fn drop(&mut self) {
        (self.0)();
    }
}

/// Delivers the pairs of all streams. Nodes hold ascending key ranges, so for key order one stream is read
/// after the other. Otherwise they take turns.
pub fn relay(streams: &[UnixStream], Listing { order, deliver }: Listing) -> Result<()> {
    let mut open: std::collections::VecDeque<_> = streams.iter().collect();
    let mut batch = vec![Pair::default(); BATCH];
    while let Some(mut stream) = open.pop_front() {
        let bytes: &mut [u8] = bytemuck::cast_slice_mut(&mut batch);
        let mut filled = 0;
        while let read @ 1.. = stream.read(&mut bytes[filled..])? {
            filled += read;
        }
        let pairs = &batch[..filled / size_of::<Pair>()];
        if !pairs.is_empty() {
            deliver(pairs)?;
        }
        if pairs.len() == BATCH {
            open.insert(if order == PairOrder::ByKey { 0 } else { open.len() }, stream);
        }
    }
    Ok(())
}
