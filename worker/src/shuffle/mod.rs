//! The shuffle: it brings each node the remote tuples of the partitions that it will join.
//!
//! Every thread has partitioned its own rows, and is their *producer*. The coordinator has given each
//! node a [`PartitionRange`] of each relation. A *piece* is what one producer has of one node's ranges.
//! With two nodes of two threads, node 1 sees this:
//!
//! ```text
//!                partitions of node 0   partitions of node 1          inbox of node 1
//! node 0, thread 0  [ ................ | aaaaaaaaaaaa ]  --copy-->    [ aaaaaaaaaaaa bbbbbbbb ]
//! node 0, thread 1  [ ............ | bbbbbbbb ]          --copy-->      |--0--|--1-| |-0-|-1|
//! node 1, thread 0  [ .............. | cccccccccc ]      stays          the thread that copies
//! node 1, thread 1  [ .......... | dddddddddddddd ]      stays
//! ```
//!
//! 1. The node looks up its piece of every producer in that producer's [directory].
//! 2. Each of its threads copies an equal share of every remote piece. The strategy decides only the
//!    order in which a thread visits the producers.
//! 3. It leaves [`AssignedPartitions`], which lists a partition's fragments wherever they now lie.
//!
//! Remote pieces fill the inbox in the order of their producers, whatever the strategy is and whichever
//! end copies. The producers' tuples are never changed, so the same partitions can be shuffled again.

mod assigned;
mod directory;
mod piece;
mod push;
mod range;
mod scratch;

use anyhow::Result;
pub use assigned::AssignedPartitions;
use ljcoord_kernels::{PerSide, probe};
use ljcoord_protocol::Area;
use ljcoord_protocol::shuffle::{Strategy, ThreadId, Transfer, all_threads, copy_order};
use piece::Piece;
pub use push::PushRequest;
pub use range::PartitionRange;
pub use scratch::{Histogram, Partitioned, ScratchLayout};
use serde::{Deserialize, Serialize};

use crate::exchange::{CopyTask, Exchange, Pacing, run_copies};
use crate::{Areas, Moved, Node, Stage, StageContext, StageTable};

pub(crate) fn stages(table: &mut StageTable) {
    table.add::<Shuffle>().add::<ReadInPlace>();
}

/// Needs [`Partitioned`]. Leaves [`AssignedPartitions`] and [`Moved`].
#[derive(Serialize, Deserialize)]
pub struct Shuffle {
    pub strategy: Strategy,
    pub transfer: Transfer,
    /// The partitions of each relation that this node will join.
    pub ranges: PerSide<PartitionRange>,
}

impl Stage for Shuffle {
    type Output = ();

    fn run(self, StageContext { node, areas, state, exchange, .. }: &mut StageContext) -> Result<()> {
        let partitioned: &Partitioned = state.get()?;
        let wanted = self.producers(node, partitioned).into_iter().map(|producer| (producer, &self.ranges));
        let mut pieces = Piece::look_up(&**exchange, areas, &node.pool, partitioned, wanted);
        let moved = match (self.strategy, self.transfer) {
            (Strategy::Direct, _) => left_in_place(node, &pieces),
            (_, Transfer::Pull) => self.pull(&**exchange, node, areas, &pieces),
            (_, Transfer::Push) => push::push(&self, node, areas, partitioned, &pieces),
        };
        if self.strategy != Strategy::Direct {
            let mut filled = 0;
            for piece in pieces.iter_mut().filter(|piece| piece.node != node.number) {
                piece.relocate(node.number, filled);
                filled += piece.tuples();
            }
        }
        state.put(AssignedPartitions::new(&node.pool, &self.ranges, pieces));
        state.put(moved);
        Ok(())
    }
}

impl Shuffle {
    /// The order in which a partition lists its fragments. Where the next stage reads them remotely, that
    /// is the ring's order, unless a relation came sorted and so has to keep the order of its rows.
    fn producers(&self, node: &Node, partitioned: &Partitioned) -> Vec<ThreadId> {
        if self.strategy == Strategy::Direct && partitioned.sources == PerSide::both(Area::Scratch) {
            copy_order(Strategy::Ring, &node.geometry.threads, node.thread_id(0))
        } else {
            all_threads(&node.geometry.threads)
        }
    }

    fn pacing(&self, node: &Node) -> Pacing {
        match self.strategy {
            Strategy::RingSync => Pacing::Lockstep { threads: node.geometry.all_threads() },
            _ => Pacing::Free,
        }
    }

    /// `pieces` are in the order of their producers.
    fn pull(&self, exchange: &dyn Exchange, node: &Node, areas: &mut Areas, pieces: &[Piece]) -> Moved {
        let threads = node.pool.threads();
        areas.writing(Area::Inbox, |mut free: &mut [u8], areas| {
            // For each thread, the room for its share of each piece. The node's own pieces take none.
            let mut rooms: Vec<Vec<&mut [u8]>> =
                (0..threads).map(|_| Vec::with_capacity(pieces.len())).collect();
            for piece in pieces {
                if piece.node == node.number {
                    rooms.iter_mut().for_each(|rooms| rooms.push(&mut []));
                } else {
                    let shares = split_into_shares(piece, threads, &mut free);
                    rooms.iter_mut().zip(shares).for_each(|(rooms, share)| rooms.push(share));
                }
            }
            let plan = node.pool.each_with(rooms, |thread, mut rooms| {
                let task = |producer: ThreadId| {
                    let number = node.geometry.first_thread(producer.node) + producer.thread;
                    let out = std::mem::take(&mut rooms[number]);
                    let stretches =
                        if out.is_empty() { Vec::new() } else { pieces[number].share(thread, threads) };
                    CopyTask { node: producer.node, stretches, out }
                };
                copy_order(self.strategy, &node.geometry.threads, node.thread_id(thread))
                    .into_iter()
                    .map(task)
                    .collect()
            });
            exchange.fetch(areas, &node.pool, plan, self.pacing(node))
        })
    }
}

/// Takes the room for each of a piece's `parts` shares from the front of `free`.
fn split_into_shares<'a>(
    piece: &Piece,
    parts: usize,
    free: &mut &'a mut [u8],
) -> impl Iterator<Item = &'a mut [u8]> {
    (0..parts).map(move |index| {
        free.split_off_mut(..piece.share_bytes(index, parts)).expect("the plan reserves the inbox")
    })
}

/// The traffic of a `direct` shuffle: the bytes that the next stage will read from each other node.
fn left_in_place(node: &Node, pieces: &[Piece]) -> Moved {
    let mut moved = Moved::new(node.geometry.threads.len());
    for piece in pieces.iter().filter(|piece| piece.node != node.number) {
        moved.bytes[piece.node] += piece.bytes() as u64;
    }
    moved
}

/// Stands in for the stage after a `direct` shuffle: it only reads the remote pieces, in the ring's order.
#[derive(Serialize, Deserialize)]
pub struct ReadInPlace;

impl Stage for ReadInPlace {
    type Output = ();

    fn run(self, StageContext { node, areas, state, .. }: &mut StageContext) -> Result<()> {
        let areas = &*areas;
        let threads = node.pool.threads();
        let mut pieces_on: Vec<Vec<&Piece>> = vec![Vec::new(); areas.nodes()];
        state.get::<AssignedPartitions>()?.pieces.iter().for_each(|piece| pieces_on[piece.node].push(piece));
        let by_thread = node.pool.each(|thread| {
            let order = copy_order(Strategy::Direct, &node.geometry.threads, node.thread_id(thread));
            let reads = order.into_iter().map(|producer| {
                let piece = pieces_on[producer.node][producer.thread];
                let stretches =
                    if piece.node == node.number { Vec::new() } else { piece.share(thread, threads) };
                let read = move |(area, bytes): (Area, std::ops::Range<usize>)| {
                    let bytes = &areas.of::<u8>(piece.node, area)[bytes];
                    probe::read(bytemuck::cast_slice(bytes));
                    bytes.len()
                };
                (producer.node, move || stretches.into_iter().map(read).sum())
            });
            run_copies(areas, &node.pool, thread, Pacing::Free, reads)
        });
        state.put(Moved::total(areas.nodes(), by_thread));
        Ok(())
    }
}
