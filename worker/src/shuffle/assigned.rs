//! What the shuffle leaves for the stages after it.

use std::ops::Range;

use bytemuck::Pod;
use ljcoord_kernels::{PerSide, Side};
use ljcoord_protocol::shuffle::{Strategy, copy_order};

use super::piece::Piece;
use super::scratch::total_sizes;
use super::{Histogram, PartitionRange};
use crate::{Areas, Node, Pool};

/// The partitions that this node will join, and where their fragments lie.
///
/// A partition's *place* is its number among the node's own partitions of the same relation, from 0.
pub struct AssignedPartitions {
    /// The number, among all partitions of each relation, of the one at place 0.
    pub first: PerSide<usize>,
    /// The tuples at each place.
    pub sizes: Histogram,
    /// One piece for each producer, in their order.
    pub(super) pieces: Vec<Piece>,
    /// If the remote pieces were not copied, the strategy in whose order they are read.
    pub(super) read_order: Option<Strategy>,
    /// Whether a relation's fragments are always given in the order of their producers.
    is_ordered: PerSide<bool>,
}

impl AssignedPartitions {
    pub(super) fn new(
        pool: &Pool,
        ranges: &PerSide<PartitionRange>,
        pieces: Vec<Piece>,
        read_order: Option<Strategy>,
        is_ordered: PerSide<bool>,
    ) -> Self {
        let sizes = |side: Side| {
            let maps: Vec<_> = pieces.iter().map(|piece| &piece.maps[side]).collect();
            total_sizes(&maps, ranges[side].partitions().len())
        };
        Self {
            first: ranges.as_ref().map(|range| range.partitions().start),
            sizes: pool.install(|| PerSide::from_fn(sizes)),
            pieces,
            read_order,
            is_ordered,
        }
    }

    /// The tuples of both relations together.
    pub fn tuples(&self) -> usize {
        self.sizes.iter().flatten().sum()
    }

    /// The tuples of one partition, in the order of their producers. No fragment is empty.
    pub fn fragments<'a, T: Pod>(&self, areas: &'a Areas, side: Side, place: usize) -> Vec<&'a [T]> {
        self.pieces
            .iter()
            .flat_map(|piece| {
                piece.fragments(
                    areas,
                    side,
                    piece.maps[side].bounds[place]..piece.maps[side].bounds[place + 1],
                )
            })
            .collect()
    }

    /// A reader for the calling pool thread. Every thread of every node must make one in the same stage.
    pub fn reader<'a, T>(&'a self, node: &Node, areas: &'a Areas) -> PartitionReader<'a, T> {
        let geometry = &node.geometry;
        let order = match self.read_order {
            None => (0..self.pieces.len()).collect(),
            Some(strategy) => {
                let visitor = node.thread_id(rayon::current_thread_index().expect("a thread of the pool"));
                copy_order(strategy, &geometry.threads, visitor)
                    .into_iter()
                    .map(|producer| geometry.number_of(producer))
                    .collect()
            }
        };
        let in_step = self.read_order == Some(Strategy::RingSync);
        PartitionReader { assigned: self, areas, order, copies: in_step.then(PerSide::default) }
    }
}

/// Gives one thread the fragments of its partitions, in the order in which it should read them.
pub struct PartitionReader<'a, T> {
    assigned: &'a AssignedPartitions,
    areas: &'a Areas,
    /// The numbers of the pieces, in the order of this thread's visits.
    order: Vec<usize>,
    /// Threads that read in step need a barrier between their reads, which no kernel has. So the reader
    /// itself reads the fragments, into these buffers.
    copies: Option<PerSide<Vec<T>>>,
}

impl<T: Pod> PartitionReader<'_, T> {
    /// All tuples of one partition.
    pub fn read_one(&mut self, side: Side, place: usize) -> Vec<&[T]> {
        let mut wanted = PerSide::both(0..0);
        wanted[side] = 0..self.assigned.sizes[side][place];
        std::mem::take(&mut self.read(place, wanted)[side])
    }

    /// The `wanted` tuples of the partitions at `place`, counted in the order of their producers. No
    /// fragment is empty, and none has tuples of two producers.
    pub fn read(&mut self, place: usize, wanted: PerSide<Range<usize>>) -> PerSide<Vec<&[T]>> {
        let Self { assigned, areas, order, copies } = self;
        let positions =
            PerSide::from_fn(|side| positions_in_pieces(&assigned.pieces, side, place, &wanted[side]));
        let piece_at = |side: Side, step: usize| if assigned.is_ordered[side] { step } else { order[step] };
        let fragments_at = |side: Side, step: usize| {
            let number = piece_at(side, step);
            assigned.pieces[number].fragments(areas, side, positions[side][number].clone())
        };
        let Some(copies) = copies else {
            return PerSide::from_fn(|side| {
                (0..order.len()).flat_map(|step| fragments_at(side, step)).collect()
            });
        };
        Side::BOTH.into_iter().for_each(|side| copies[side].clear());
        for step in 0..order.len() {
            for side in Side::BOTH {
                fragments_at(side, step).for_each(|fragment| copies[side].extend_from_slice(fragment));
            }
            areas.barrier(order.len());
        }
        PerSide::from_fn(|side| {
            let mut rest = &copies[side][..];
            let lens = (0..order.len()).map(|step| positions[side][piece_at(side, step)].len());
            lens.filter(|&len| len > 0).map(|len| rest.split_off(..len).expect("all were copied")).collect()
        })
    }
}

impl<T> Drop for PartitionReader<'_, T> {
    fn drop(&mut self) {
        if self.copies.is_some() {
            self.areas.leave_barrier(self.order.len());
        }
    }
}

/// For each piece, the positions that it has of the `wanted` tuples of one partition.
fn positions_in_pieces(
    pieces: &[Piece],
    side: Side,
    place: usize,
    wanted: &Range<usize>,
) -> Vec<Range<usize>> {
    if wanted.is_empty() {
        return vec![0..0; pieces.len()];
    }
    let mut passed = 0;
    let positions = |piece: &Piece| {
        let start = piece.maps[side].bounds[place];
        let size = piece.maps[side].size(place);
        let bound = |tuple: usize| start + tuple.saturating_sub(passed).min(size);
        let positions = bound(wanted.start)..bound(wanted.end);
        passed += size;
        positions
    };
    pieces.iter().map(positions).collect()
}
