//! A shuffle that runs during the join, so that a partition is joined as soon as it has arrived.
//!
//! In shared memory, the thread that takes a partition copies its remote fragments into its cache, while
//! other threads join theirs. Over MPI, the main thread fetches *waves* of consecutive partitions into the
//! inbox, and a thread of the pool waits only until the partition that it has taken is there.
//!
//! ```text
//! main thread   | wave 0 | wave 1 | wave 2 |
//! pool                   | wave 0 | wave 1 | wave 2 |
//! ```

use std::ops::Range;
use std::sync::{Condvar, Mutex};

use anyhow::Result;
use bytemuck::Pod;
use ljcoord_kernels::partition::BlockList;
use ljcoord_kernels::{PerSide, Side};
use ljcoord_protocol::Area;
use ljcoord_protocol::shuffle::Strategy;
use serde::{Deserialize, Serialize};

use super::assigned::Staging;
use super::piece::Piece;
use super::reader::PartitionReader;
use super::{AssignedPartitions, PartitionRange, Partitioned, left_in_place, node_order};
use crate::areas::Stretch;
use crate::exchange::{CopyTask, Exchange};
use crate::{Areas, JoinStats, Node, NodeTraffic, RunState, Stage, StageContext};

/// A wave takes about this much from each other node, which keeps the requests for it few.
const WAVE_BYTES_PER_NODE: usize = 256 << 10;
/// More waves would hardly shorten the time before the first one and after the last.
const MOST_WAVES: usize = 64;

/// Takes the place of [`Shuffle`](super::Shuffle), and leaves the copying to [`join_partitions`].
#[derive(Serialize, Deserialize)]
pub struct PrepareOverlap {
    pub strategy: Strategy,
    /// These line up in both relations.
    pub ranges: PerSide<PartitionRange>,
}

/// What has yet to be fetched, in the order in which it fills the inbox: a node, and stretches of it.
struct Pending(Vec<(usize, Vec<Stretch>)>);

impl Stage for PrepareOverlap {
    type Output = ();

    fn run(self, StageContext { node, areas, state, exchange, .. }: &mut StageContext) -> Result<()> {
        let partitioned: &Partitioned = state.get()?;
        let mut pieces =
            Piece::of_all(&**exchange, node, areas, partitioned, partitioned.cargo(), &self.ranges);
        let is_ordered = partitioned.sources.map(Area::holds_rows);
        let assigned = |pieces| AssignedPartitions::new(&node.pool, &self.ranges, pieces, is_ordered);
        if areas.is_shared() {
            state.put(NodeTraffic::pulled(left_in_place(node, &pieces)));
            state.put(assigned(pieces).read_in_order(self.strategy, Staging::Remote));
        } else {
            state.put(plan_waves(node, self.strategy, &mut pieces));
            state.put(assigned(pieces));
        }
        Ok(())
    }
}

/// Also notes in each remote piece where it will lie.
fn plan_waves(node: &Node, strategy: Strategy, pieces: &mut [Piece]) -> Pending {
    let places = pieces[0].maps.r.bounds.len() - 1;
    let remote_bytes: usize = pieces.iter().filter(|piece| piece.node != node.number).map(Piece::bytes).sum();
    let senders: Vec<_> = node_order(strategy, node).filter(|&sender| sender != node.number).collect();
    let waves = (remote_bytes / (WAVE_BYTES_PER_NODE * senders.len().max(1))).clamp(1, MOST_WAVES);
    let mut extents = vec![PerSide::<Vec<Range<usize>>>::default(); pieces.len()];
    let mut pending = Vec::new();
    let mut filled = 0;
    for wave in (0..waves).map(|wave| ljcoord_protocol::share(places, wave, waves)) {
        for &sender in &senders {
            let mut stretches = Vec::new();
            for (piece, extents) in pieces.iter().zip(&mut extents).filter(|(piece, _)| piece.node == sender)
            {
                for side in Side::BOTH {
                    let positions = piece.maps[side].bounds[wave.start]..piece.maps[side].bounds[wave.end];
                    extents[side].push(filled..filled + positions.len());
                    filled += positions.len();
                    stretches.extend(piece.stretches(side, positions));
                }
            }
            pending.push((sender, stretches));
        }
    }
    for (piece, extents) in pieces.iter_mut().zip(extents).filter(|(piece, _)| piece.node != node.number) {
        piece.node = node.number;
        piece.areas = PerSide::both(Area::Inbox);
        for (side, extents) in Side::BOTH.into_iter().zip(extents) {
            piece.maps[side].blocks = BlockList::new(piece.maps[side].positions().start, extents);
        }
    }
    Pending(pending)
}

/// An inbox that is still being filled.
pub(super) trait Arriving: Sync {
    /// Waits until these bytes are there. They may lie in several chunks.
    fn wait_for(&self, bytes: Range<usize>) -> Vec<&[u8]>;
}

#[derive(Default)]
struct Arrivals<'a> {
    arrived: Mutex<Arrived<'a>>,
    changed: Condvar,
}

#[derive(Default)]
struct Arrived<'a> {
    /// The chunks so far, each with the offset of its end. They follow each other without gaps.
    chunks: Vec<(usize, &'a [u8])>,
    /// The least offset that a thread is waiting for. Earlier chunks wake nobody.
    awaited: Option<usize>,
}

impl Arrived<'_> {
    fn end(&self) -> usize {
        self.chunks.last().map_or(0, |&(end, _)| end)
    }
}

impl<'a> Arrivals<'a> {
    fn add(&self, chunk: &'a [u8]) {
        let mut arrived = self.arrived.lock().expect("a panic ends the process");
        let end = arrived.end() + chunk.len();
        arrived.chunks.push((end, chunk));
        if arrived.awaited.take_if(|awaited| *awaited <= end).is_some() {
            self.changed.notify_all();
        }
    }
}

impl Arriving for Arrivals<'_> {
    fn wait_for(&self, bytes: Range<usize>) -> Vec<&[u8]> {
        let mut arrived = self.arrived.lock().expect("a panic ends the process");
        while arrived.end() < bytes.end {
            arrived.awaited = Some(arrived.awaited.map_or(bytes.end, |other| other.min(bytes.end)));
            arrived = self.changed.wait(arrived).expect("a panic ends the process");
        }
        let chunks = &arrived.chunks;
        let from_first = chunks[chunks.partition_point(|&(end, _)| end <= bytes.start)..].iter();
        let with_starts = from_first.map(|&(end, chunk)| (end - chunk.len(), chunk));
        with_starts
            .take_while(|&(start, _)| start < bytes.end)
            .map(|(start, chunk)| {
                &chunk[bytes.start.saturating_sub(start)..chunk.len().min(bytes.end - start)]
            })
            .collect()
    }
}

/// What the stage that joins a node's partitions works with.
pub struct JoinInput<'a> {
    pub node: &'a Node,
    pub state: &'a RunState,
    pub assigned: &'a AssignedPartitions,
    areas: &'a Areas,
    inbox: Option<&'a dyn Arriving>,
    /// The threads' shares of [`Area::Parts`] that none has taken yet.
    rooms: Mutex<Vec<&'a mut [u8]>>,
}

impl<'a> JoinInput<'a> {
    /// One thread's room for a second pass, which may be empty. Each thread asks once.
    pub fn take_room<T: Pod>(&self) -> &'a mut [T] {
        let room = self.rooms.lock().expect("a panic ends the process").pop().unwrap_or_default();
        bytemuck::pod_align_to_mut(room).1
    }

    /// A reader for the calling pool thread. Every thread of every node must make one.
    pub fn reader<T>(&self) -> PartitionReader<'_, T> {
        PartitionReader::new(self.assigned, self.node, self.areas, self.inbox)
    }

    /// Whether the partitions are still arriving, and so should be taken in their order.
    pub fn is_arriving(&self) -> bool {
        self.inbox.is_some()
    }
}

/// Runs the body of a join stage after either kind of shuffle, and meanwhile fetches what is pending.
pub fn join_partitions(
    StageContext { node, areas, state, exchange, .. }: &mut StageContext,
    join: &(dyn Fn(&JoinInput) -> Result<JoinStats> + Sync),
) -> Result<JoinStats> {
    areas.writing_if_reserved(Area::Parts, |parts, areas| {
        // Streaming stores need rooms that begin at a cache line.
        let room_bytes = (parts.len() / node.pool.threads() / 64).max(1) * 64;
        let rooms = parts.chunks_exact_mut(room_bytes).take(node.pool.threads()).collect();
        join_with_rooms(node, areas, state, &**exchange, rooms, join)
    })
}

fn join_with_rooms(
    node: &Node,
    areas: &mut Areas,
    state: &mut RunState,
    exchange: &dyn Exchange,
    rooms: Vec<&mut [u8]>,
    join: &(dyn Fn(&JoinInput) -> Result<JoinStats> + Sync),
) -> Result<JoinStats> {
    let pending = state.take::<Pending>();
    let assigned = state.get()?;
    let Ok(Pending(pending)) = pending else {
        let stats = join(&JoinInput { node, state, assigned, areas, inbox: None, rooms: rooms.into() })?;
        return Ok(stats.with_shuffle(assigned.fetch_seconds()));
    };
    let (stats, moved) = areas.writing(Area::Inbox, |mut free: &mut [u8], areas| {
        let task = |(node, stretches): (usize, Vec<Stretch>)| {
            let bytes: usize = stretches.iter().map(|(_, bytes)| bytes.len()).sum();
            CopyTask {
                node,
                stretches,
                out: free.split_off_mut(..bytes).expect("the plan reserves the inbox"),
            }
        };
        let tasks = pending.into_iter().map(task).collect();
        let arrivals = Arrivals::default();
        let input = JoinInput { node, state, assigned, areas, inbox: Some(&arrivals), rooms: rooms.into() };
        // Only this thread may call MPI, so another one waits for the pool.
        std::thread::scope(|scope| {
            let joining = scope.spawn(|| join(&input));
            let moved = exchange.stream(areas, tasks, &mut |chunk| arrivals.add(chunk));
            (joining.join(), moved)
        })
    });
    let stats = stats.unwrap_or_else(|cut_short| std::panic::resume_unwind(cut_short))?;
    let stats = stats.with_shuffle(assigned.fetch_seconds());
    state.put(NodeTraffic::pulled(moved));
    Ok(stats)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_waits_for_its_bytes_and_gets_them_from_all_their_chunks() {
        let inbox: Vec<u8> = (0..20).collect();
        for (start, end) in (0..20).flat_map(|start| (start + 1..=20).map(move |end| (start, end))) {
            let arrivals = Arrivals::default();
            std::thread::scope(|scope| {
                let reader = scope.spawn(|| arrivals.wait_for(start..end));
                inbox.chunks(6).for_each(|chunk| arrivals.add(chunk));
                let chunks = reader.join().unwrap();
                assert!(chunks.concat() == inbox[start..end] && chunks.iter().all(|chunk| !chunk.is_empty()));
            });
        }
    }
}
