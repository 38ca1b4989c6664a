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
//! A `direct` or inline shuffle skips the second step. The next stage then reads the remote fragments
//! itself, through a [`PartitionReader`] that gives them in the order of the strategy.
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
pub use assigned::{AssignedPartitions, PartitionReader};
use ljcoord_kernels::{PerSide, probe};
use ljcoord_protocol::Area;
use ljcoord_protocol::shuffle::{Strategy, ThreadId, Transfer, all_threads, copy_order};
use piece::Piece;
pub use push::PushRequest;
pub use range::PartitionRange;
pub use scratch::{Histogram, Partitioned, ScratchLayout};
use serde::{Deserialize, Serialize};

use crate::exchange::{CopyTask, Exchange, Pacing, run_copies};
use crate::{Areas, Moved, Node, NodeTraffic, Stage, StageContext, StageTable};

pub(crate) fn stages(table: &mut StageTable) {
    table.add::<Shuffle>().add::<ReadInPlace>();
}

/// Needs [`Partitioned`]. Leaves [`AssignedPartitions`] and [`NodeTraffic`].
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
        let wanted = all_threads(&node.geometry.threads).into_iter().map(|producer| (producer, &self.ranges));
        let mut pieces = Piece::look_up(&**exchange, areas, &node.pool, partitioned, wanted);
        let copies = self.strategy.copies(self.transfer);
        let traffic = match self.transfer {
            _ if !copies => NodeTraffic::pulled(left_in_place(node, &pieces)),
            Transfer::Push => NodeTraffic::pushed(push::push(&self, node, areas, partitioned, &pieces)),
            _ => NodeTraffic::pulled(self.pull(&**exchange, node, areas, &pieces)),
        };
        let mut filled = 0;
        for piece in pieces.iter_mut().filter(|piece| copies && piece.node != node.number) {
            piece.relocate(node.number, filled);
            filled += piece.tuples();
        }
        // The fragments of a relation that came sorted have to stay in the order of their rows.
        let is_ordered = partitioned.sources.map(Area::is_input);
        let read_order = (!copies).then_some(self.strategy);
        state.put(AssignedPartitions::new(&node.pool, &self.ranges, pieces, read_order, is_ordered));
        state.put(traffic);
        Ok(())
    }
}

impl Shuffle {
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
                    let number = node.geometry.number_of(producer);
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
            exchange.fetch(areas, &node.pool, plan, pacing(self.strategy, node))
        })
    }
}

fn pacing(strategy: Strategy, node: &Node) -> Pacing {
    match strategy {
        Strategy::RingSync => Pacing::Lockstep { threads: node.geometry.all_threads() },
        _ => Pacing::Free,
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

/// The traffic of a shuffle that copies nothing: the bytes that the next stage will read from each other node.
fn left_in_place(node: &Node, pieces: &[Piece]) -> Moved {
    let mut moved = Moved::new(node.geometry.threads.len());
    for piece in pieces.iter().filter(|piece| piece.node != node.number) {
        moved.bytes[piece.node] += piece.bytes() as u64;
    }
    moved
}

/// Stands in for the stage after a shuffle that copied nothing: it only reads the remote pieces.
#[derive(Serialize, Deserialize)]
pub struct ReadInPlace;

impl Stage for ReadInPlace {
    type Output = ();

    fn run(self, StageContext { node, areas, state, .. }: &mut StageContext) -> Result<()> {
        let areas = &*areas;
        let threads = node.pool.threads();
        let assigned: &AssignedPartitions = state.get()?;
        let strategy = assigned.read_order.unwrap_or_default();
        let by_thread = node.pool.each(|thread| {
            let order = copy_order(strategy, &node.geometry.threads, node.thread_id(thread));
            let reads = order.into_iter().map(|producer| {
                let piece = &assigned.pieces[node.geometry.number_of(producer)];
                let stretches =
                    if piece.node == node.number { Vec::new() } else { piece.share(thread, threads) };
                let read = move |(area, bytes): (Area, std::ops::Range<usize>)| {
                    let bytes = &areas.of::<u8>(piece.node, area)[bytes];
                    probe::read(bytemuck::cast_slice(bytes));
                    bytes.len()
                };
                (producer.node, move || stretches.into_iter().map(read).sum())
            });
            run_copies(areas, &node.pool, thread, pacing(strategy, node), reads)
        });
        state.put(NodeTraffic::pulled(Moved::total(areas.nodes(), by_thread)));
        Ok(())
    }
}
