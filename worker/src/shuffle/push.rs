//! The pushing shuffle, in which producers write into the others' inboxes. It needs one address space.
//!
//! The inboxes fill just as in a pull. A producer only lacks two facts about each consumer, which that
//! writes into its region of `Area::Requests`: its ranges, and where this node's pieces begin in its inbox.

use bytemuck::{Pod, Zeroable};
use ljcoord_kernels::PerSide;
use ljcoord_protocol::Area;
use ljcoord_protocol::shuffle::copy_order;

use super::piece::Piece;
use super::scratch::Cargo;
use super::{PartitionRange, Partitioned, Shuffle, pacing, split_into_shares};
use crate::exchange::{CopyTask, SharedMemory, run_copies};
use crate::{Areas, Moved, Node};

/// What a consumer asks of one producing node.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct PushRequest {
    /// The byte of the consumer's inbox at which the node's first piece goes.
    inbox_offset: usize,
    r_start: usize,
    r_end: usize,
    s_start: usize,
    s_end: usize,
}

impl PushRequest {
    fn new(inbox_offset: usize, PerSide { r, s }: &PerSide<PartitionRange>) -> Self {
        Self {
            inbox_offset,
            r_start: r.steps.start,
            r_end: r.steps.end,
            s_start: s.steps.start,
            s_end: s.steps.end,
        }
    }

    fn ranges(&self) -> PerSide<PartitionRange> {
        PerSide { r: self.r_start..self.r_end, s: self.s_start..self.s_end }
            .map(|steps| PartitionRange { steps })
    }
}

/// Tells every node what this one wants, and returns what each wants of this one.
fn exchange_requests(
    shuffle: &Shuffle,
    node: &Node,
    areas: &mut Areas,
    incoming: &[Piece],
) -> Vec<PushRequest> {
    areas.writing(Area::Requests, |words: &mut [usize], _| {
        let requests = words.chunks_exact_mut(size_of::<PushRequest>() / size_of::<usize>());
        let mut inbox_offset = 0;
        for (request, pieces) in requests.zip(incoming.chunk_by(|a, b| a.node == b.node)) {
            // A node whose own pieces stay where they are asks nothing of itself.
            let is_wanted = shuffle.moves(&pieces[0], node);
            let ranges = if is_wanted { &shuffle.ranges } else { &PerSide::default() };
            request.copy_from_slice(bytemuck::cast_slice(&[PushRequest::new(inbox_offset, ranges)]));
            inbox_offset += if is_wanted { pieces.iter().map(Piece::bytes).sum() } else { 0 };
        }
    });
    areas.barrier(areas.nodes());
    let request_of = |consumer| {
        let bytes = &areas.of::<u8>(consumer, Area::Requests)[node.number * size_of::<PushRequest>()..];
        *bytemuck::from_bytes(&bytes[..size_of::<PushRequest>()])
    };
    node.geometry.nodes().map(request_of).collect()
}

pub(super) fn push(
    shuffle: &Shuffle,
    node: &Node,
    areas: &mut Areas,
    partitioned: &Partitioned,
    cargo: Cargo,
    incoming: &[Piece],
) -> Moved {
    let threads = node.pool.threads();
    let requests = exchange_requests(shuffle, node, areas, incoming);
    let ranges: Vec<_> = requests.iter().map(PushRequest::ranges).collect();
    let wanted =
        ranges.iter().flat_map(|ranges| (0..threads).map(move |thread| (node.thread_id(thread), ranges)));
    let outgoing = Piece::look_up(&SharedMemory, areas, &node.pool, partitioned, cargo, wanted);
    let outgoing: Vec<&[Piece]> = outgoing.chunks(threads).collect();

    let own_stretch = |consumer: usize| {
        let start = requests[consumer].inbox_offset;
        start..start + outgoing[consumer].iter().map(Piece::bytes).sum::<usize>()
    };
    let by_thread = areas.writing_anywhere(cargo.inbox, |inboxes, areas| {
        let areas = &*areas;
        // For each of this node's threads, the room for its piece in each node's inbox.
        let mut rooms: Vec<Vec<&mut [u8]>> = (0..threads).map(|_| Vec::new()).collect();
        for (mut free, pieces) in inboxes.stretches_mut(own_stretch).into_iter().zip(&outgoing) {
            for (rooms, piece) in rooms.iter_mut().zip(*pieces) {
                rooms.push(free.split_off_mut(..piece.bytes()).expect("the stretch has room for all pieces"));
            }
        }
        node.pool.each_with(rooms, |thread, rooms| {
            let all_threads = &node.geometry.threads;
            let shares_on = |(consumer, mut room): (usize, _)| -> Vec<_> {
                split_into_shares(&outgoing[consumer][thread], all_threads[consumer], &mut room).collect()
            };
            let mut outs: Vec<Vec<&mut [u8]>> = rooms.into_iter().enumerate().map(shares_on).collect();
            let order = copy_order(shuffle.strategy, all_threads, node.thread_id(thread));
            let copies = order.into_iter().map(|consumer| {
                let task = CopyTask {
                    node: node.number,
                    stretches: outgoing[consumer.node][thread]
                        .share(consumer.thread, all_threads[consumer.node]),
                    out: std::mem::take(&mut outs[consumer.node][consumer.thread]),
                };
                (consumer.node, move || task.copy(areas))
            });
            run_copies(areas, &node.pool, thread, pacing(shuffle.strategy, node), copies)
        })
    });
    Moved::total(areas.nodes(), by_thread)
}
