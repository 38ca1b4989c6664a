//! What one producer thread has for one node.

use std::ops::Range;

use bytemuck::Pod;
use ljcoord_kernels::partition::{BlockList, PartitionMap};
use ljcoord_kernels::{PerSide, Side};
use ljcoord_protocol::shuffle::{ThreadId, all_threads};
use ljcoord_protocol::{Area, share};

use super::directory::Query;
use super::scratch::Cargo;
use super::{PartitionRange, Partitioned};
use crate::areas::Stretch;
use crate::exchange::Exchange;
use crate::{Areas, Node, Pool};

/// One producer's tuples of the partitions that one node will join: those of R, then those of S.
pub struct Piece {
    /// The node in whose regions the tuples lie.
    pub node: usize,
    pub areas: PerSide<Area>,
    tuple_bytes: usize,
    /// The partitions are numbered from the first that the joining node has.
    pub maps: PerSide<PartitionMap>,
}

impl Piece {
    /// This node's piece of every producer, in their order. This is collective.
    pub(super) fn of_all(
        exchange: &dyn Exchange,
        node: &Node,
        areas: &Areas,
        partitioned: &Partitioned,
        cargo: Cargo,
        ranges: &PerSide<PartitionRange>,
    ) -> Vec<Self> {
        let wanted = all_threads(&node.geometry.threads).into_iter().map(|producer| (producer, ranges));
        Self::look_up(exchange, areas, &node.pool, partitioned, cargo, wanted)
    }

    /// Looks up the piece of each producer for the ranges beside it. This is collective.
    pub(super) fn look_up<'a>(
        exchange: &dyn Exchange,
        areas: &Areas,
        pool: &Pool,
        partitioned: &Partitioned,
        cargo: Cargo,
        wanted: impl Iterator<Item = (ThreadId, &'a PerSide<PartitionRange>)>,
    ) -> Vec<Self> {
        let both = |(producer, ranges): (ThreadId, &'a PerSide<PartitionRange>)| {
            Side::BOTH.map(|side| Query { producer, side, range: &ranges[side] })
        };
        let queries: Vec<Query> = wanted.flat_map(both).collect();
        let mut maps = partitioned.layout.directory().read(exchange, areas, pool, &queries).into_iter();
        let piece = |query: &Query| Self {
            node: query.producer.node,
            areas: cargo.sources,
            tuple_bytes: cargo.item_bytes,
            maps: PerSide::from_fn(|_| maps.next().expect("a map for each query")),
        };
        queries.iter().step_by(2).map(piece).collect()
    }

    pub fn tuples(&self) -> usize {
        self.maps.iter().map(|map| map.positions().len()).sum()
    }

    pub fn bytes(&self) -> usize {
        self.tuples() * self.tuple_bytes
    }

    /// The tuples of one relation at these positions.
    pub fn fragments<'a, T: Pod>(
        &self,
        areas: &'a Areas,
        side: Side,
        positions: Range<usize>,
    ) -> impl Iterator<Item = &'a [T]> {
        assert_eq!(size_of::<T>(), self.tuple_bytes);
        self.maps[side]
            .blocks
            .extents(positions)
            .map(move |extent| &areas.of(self.node, self.areas[side])[extent])
    }

    /// Where the tuples of one relation at these positions lie.
    pub fn stretches(&self, side: Side, positions: Range<usize>) -> impl Iterator<Item = Stretch> {
        let bytes = |extent: Range<usize>| extent.start * self.tuple_bytes..extent.end * self.tuple_bytes;
        self.maps[side].blocks.extents(positions).map(move |extent| (self.areas[side], bytes(extent)))
    }

    /// The bytes in the `index`th of `parts` equal shares.
    pub fn share_bytes(&self, index: usize, parts: usize) -> usize {
        share(self.tuples(), index, parts).len() * self.tuple_bytes
    }

    /// Where the `index`th of `parts` equal shares lies.
    pub fn share(&self, index: usize, parts: usize) -> Vec<Stretch> {
        let mut wanted = share(self.tuples(), index, parts);
        let mut stretches = Vec::new();
        for side in Side::BOTH {
            let Range { start, end } = self.maps[side].positions();
            let positions = end.min(start + wanted.start)..end.min(start + wanted.end);
            stretches.extend(self.stretches(side, positions));
            wanted = wanted.start.saturating_sub(end - start)..wanted.end.saturating_sub(end - start);
        }
        stretches
    }

    /// Notes that the piece now lies in the inbox of `node`, in one stretch from the tuple `start` on.
    pub fn relocate(&mut self, node: usize, inbox: Area, mut start: usize) {
        self.node = node;
        self.areas = PerSide::both(inbox);
        for side in Side::BOTH {
            let positions = self.maps[side].positions();
            self.maps[side].blocks =
                BlockList::new(positions.start, std::iter::once(start..start + positions.len()));
            start += positions.len();
        }
    }
}
