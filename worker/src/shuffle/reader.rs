//! Gives one thread the fragments of its partitions, in the order in which it should read them.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use bytemuck::Pod;
use ljcoord_kernels::{PerSide, Side, Tuple};
use ljcoord_protocol::Area;
use ljcoord_protocol::shuffle::copy_order;

use super::AssignedPartitions;
use super::assigned::Staging;
use super::overlap::Arriving;
use super::piece::Piece;
use crate::payloads::Location;
use crate::{Areas, Node};

/// A partition with more tuples is far beyond the cache. The join splits it into copies of its own anyway.
const MOST_STAGED_TUPLES: usize = 1 << 18;

impl AssignedPartitions {
    /// A reader for the calling pool thread. Every thread of every node must make one in the same stage.
    pub fn reader<'a, T>(&'a self, node: &Node, areas: &'a Areas) -> PartitionReader<'a, T> {
        PartitionReader::new(self, node, areas, None)
    }
}

pub struct PartitionReader<'a, T> {
    assigned: &'a AssignedPartitions,
    areas: &'a Areas,
    inbox: Option<&'a dyn Arriving>,
    node: usize,
    /// The numbers of the pieces, in the order of this thread's visits.
    order: Vec<usize>,
    copies: PerSide<Vec<T>>,
}

impl<'a, T> PartitionReader<'a, T> {
    pub(super) fn new(
        assigned: &'a AssignedPartitions,
        node: &Node,
        areas: &'a Areas,
        inbox: Option<&'a dyn Arriving>,
    ) -> Self {
        let geometry = &node.geometry;
        let order = match assigned.read_order {
            None => (0..assigned.pieces.len()).collect(),
            Some(strategy) => {
                let visitor = node.thread_id(rayon::current_thread_index().expect("a thread of the pool"));
                let producers = copy_order(strategy, &geometry.threads, visitor).into_iter();
                producers.map(|producer| geometry.number_of(producer)).collect()
            }
        };
        Self { assigned, areas, inbox, node: node.number, order, copies: PerSide::default() }
    }
}

impl<'a, T: Pod> PartitionReader<'a, T> {
    /// All tuples of one partition.
    pub fn read_one(&mut self, side: Side, place: usize) -> Vec<&[T]> {
        let mut wanted = PerSide::both(0..0);
        wanted[side] = 0..self.assigned.sizes[side][place];
        std::mem::take(&mut self.read(place, wanted)[side])
    }

    /// The `wanted` tuples of the partitions at `place`, counted in the order of their producers. No
    /// fragment is empty, and none has tuples of two producers.
    pub fn read(&mut self, place: usize, wanted: PerSide<Range<usize>>) -> PerSide<Vec<&[T]>> {
        let started = Instant::now();
        let assigned = self.assigned;
        let visits = PerSide::from_fn(|side| self.visits(side, place, &wanted[side]));
        let staging = match assigned.staging {
            Staging::Remote if wanted.r.len() + wanted.s.len() > MOST_STAGED_TUPLES => Staging::Nothing,
            staging => staging,
        };
        let own = self.node;
        let is_copied =
            |piece: &Piece| staging != Staging::Nothing && (staging != Staging::Remote || piece.node != own);
        Side::BOTH.into_iter().for_each(|side| self.copies[side].clear());
        for step in 0..self.order.len() {
            for side in Side::BOTH.into_iter().filter(|&side| is_copied(visits[side][step].0)) {
                self.copy(side, visits[side][step].clone());
            }
            if staging == Staging::InStep {
                self.areas.barrier(self.order.len());
            }
        }
        let fragments = PerSide::from_fn(|side| {
            let mut copied = &self.copies[side][..];
            let mut fragments = Vec::new();
            for (piece, positions) in visits[side].iter().filter(|(_, positions)| !positions.is_empty()) {
                if is_copied(piece) {
                    fragments.push(copied.split_off(..positions.len()).expect("it was copied"));
                } else {
                    self.list(side, piece, positions.clone(), &mut fragments);
                }
            }
            fragments
        });
        if self.inbox.is_some() || staging == Staging::Remote {
            assigned.fetch_nanos.fetch_add(started.elapsed().as_nanos() as u64, Relaxed);
        }
        fragments
    }

    /// For each step, a piece and the positions that it has of the `wanted` tuples of one partition.
    fn visits(&self, side: Side, place: usize, wanted: &Range<usize>) -> Vec<(&'a Piece, Range<usize>)> {
        let pieces = &self.assigned.pieces;
        let mut passed = 0;
        let positions = |piece: &Piece| {
            if wanted.is_empty() {
                return 0..0;
            }
            let start = piece.maps[side].bounds[place];
            let size = piece.maps[side].size(place);
            let bound = |tuple: usize| start + tuple.saturating_sub(passed).min(size);
            let positions = bound(wanted.start)..bound(wanted.end);
            passed += size;
            positions
        };
        let in_order: Vec<_> = pieces.iter().zip(pieces.iter().map(positions)).collect();
        if self.assigned.is_ordered[side] {
            return in_order;
        }
        self.order.iter().map(|&number| in_order[number].clone()).collect()
    }

    /// Adds the tuples at `positions` to `fragments`, where they lie.
    fn list(&self, side: Side, piece: &Piece, positions: Range<usize>, fragments: &mut Vec<&'a [T]>) {
        match self.inbox.filter(|_| piece.areas[side] == Area::Inbox) {
            Some(inbox) => {
                let chunks = piece.stretches(side, positions).flat_map(|(_, bytes)| inbox.wait_for(bytes));
                fragments.extend(chunks.map(bytemuck::cast_slice::<u8, T>));
            }
            None => fragments.extend(piece.fragments(self.areas, side, positions)),
        }
    }

    fn copy(&mut self, side: Side, (piece, positions): (&Piece, Range<usize>)) {
        let area = piece.areas[side];
        let copies = &mut self.copies[side];
        for extent in piece.maps[side].blocks.extents(positions) {
            let filled = copies.len();
            copies.extend_from_slice(&self.areas.of(piece.node, area)[extent.clone()]);
            if self.assigned.staging == Staging::Located {
                let tuples: &mut [Tuple] = bytemuck::cast_slice_mut(&mut copies[filled..]);
                tuples
                    .iter_mut()
                    .zip(extent)
                    .for_each(|(tuple, index)| tuple.payload = Location::new(area, index).0);
            }
        }
    }
}

impl<T> Drop for PartitionReader<'_, T> {
    fn drop(&mut self) {
        if self.assigned.staging == Staging::InStep {
            self.areas.leave_barrier(self.order.len());
        }
    }
}
