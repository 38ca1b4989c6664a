//! What the shuffle leaves for the stages after it.

use ljcoord_kernels::{PerSide, Side, Tuple};

use super::piece::Piece;
use super::scratch::total_sizes;
use super::{Histogram, PartitionRange};
use crate::{Areas, Pool};

/// The partitions that this node will join, and where their fragments lie.
///
/// A partition's *place* is its number among the node's own partitions of the same relation, from 0.
pub struct AssignedPartitions {
    /// The number, among all partitions of each relation, of the one at place 0.
    pub first: PerSide<usize>,
    /// The tuples at each place.
    pub sizes: Histogram,
    /// One piece for each producer. For sorted input, they are in the order of their rows.
    pub(super) pieces: Vec<Piece>,
}

impl AssignedPartitions {
    pub(super) fn new(pool: &Pool, ranges: &PerSide<PartitionRange>, pieces: Vec<Piece>) -> Self {
        let sizes = |side: Side| {
            let maps: Vec<_> = pieces.iter().map(|piece| &piece.maps[side]).collect();
            total_sizes(&maps, ranges[side].partitions().len())
        };
        Self {
            first: ranges.as_ref().map(|range| range.partitions().start),
            sizes: pool.install(|| PerSide::from_fn(sizes)),
            pieces,
        }
    }

    /// The tuples of both relations together.
    pub fn tuples(&self) -> usize {
        self.sizes.iter().flatten().sum()
    }

    /// The tuples of one partition. No fragment is empty.
    pub fn fragments<'a>(&self, areas: &'a Areas, side: Side, place: usize) -> Vec<&'a [Tuple]> {
        let mut fragments = Vec::with_capacity(self.pieces.len());
        for piece in &self.pieces {
            let extents = piece.maps[side].extents(place);
            fragments.extend(extents.map(|extent| &areas.of(piece.node, piece.areas[side])[extent]));
        }
        fragments
    }
}
