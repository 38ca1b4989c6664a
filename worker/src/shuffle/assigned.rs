//! What the shuffle leaves for the stages after it.

use std::sync::atomic::{AtomicU64, Ordering};

use bytemuck::Pod;
use ljcoord_kernels::{PerSide, Side};
use ljcoord_protocol::shuffle::Strategy;

use super::piece::Piece;
use super::scratch::total_sizes;
use super::{Histogram, PartitionRange};
use crate::areas::Stretch;
use crate::{Areas, Pool};

/// Which fragments the reader copies into its own buffers before the join sees them.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Staging {
    Nothing,
    /// Those on other nodes. This is the overlapped shuffle in shared memory.
    Remote,
    /// All, with a barrier after each producer. No kernel has one between its own reads.
    InStep,
    /// All, and each tuple gets the location of its payload in place of its row number.
    Located,
}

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
    pub(super) is_ordered: PerSide<bool>,
    pub(crate) staging: Staging,
    /// The time that the readers have spent on an overlapped shuffle.
    pub(super) fetch_nanos: AtomicU64,
}

impl AssignedPartitions {
    pub(super) fn new(
        pool: &Pool,
        ranges: &PerSide<PartitionRange>,
        pieces: Vec<Piece>,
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
            read_order: None,
            is_ordered,
            staging: Staging::Nothing,
            fetch_nanos: AtomicU64::default(),
        }
    }

    /// For remote pieces that still lie with their producers.
    pub(super) fn read_in_order(self, strategy: Strategy, staging: Staging) -> Self {
        Self { read_order: Some(strategy), staging, ..self }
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

    /// Every tuple once: its relation, the node that holds it, and the stretch there.
    pub(crate) fn stretches(&self) -> impl Iterator<Item = (Side, usize, Stretch)> + Send {
        let sides = self.pieces.iter().flat_map(|piece| Side::BOTH.map(|side| (piece, side)));
        sides.flat_map(|(piece, side)| {
            piece
                .stretches(side, piece.maps[side].positions())
                .map(move |stretch| (side, piece.node, stretch))
        })
    }

    pub(super) fn fetch_seconds(&self) -> f64 {
        self.fetch_nanos.load(Ordering::Relaxed) as f64 / 1e9
    }
}
