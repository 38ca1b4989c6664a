//! Where the partitions of one thread lie.
//!
//! Think of the thread's tuples as one sequence that is ordered by partition. A tuple's *position* is
//! its place in that sequence. `bounds` says at which position each partition begins, and a
//! [`BlockList`] says where in memory each position is stored:
//!
//! ```text
//! bounds     0         5                 14  16
//! sequence   a a a a a b b b b b b b b b c c
//! blocks     |0..4   |16|4..8   |12..16 |20|8..10|      indexes into the array of tuples
//! ```
//!
//! So a run of partitions is one range of positions, however many blocks store it. A sequence that is
//! stored in one piece has one block.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};

/// From `position` up to that of the next block, the sequence is stored from the index `start` on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Block {
    pub position: usize,
    pub start: usize,
}

/// At least two blocks, in the order of their positions. The last only marks where the sequence ends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BlockList(Vec<Block>);

impl BlockList {
    /// The sequence that starts at `position`, and is stored in `extents` one after the other.
    pub fn new(mut position: usize, extents: impl IntoIterator<Item = Range<usize>>) -> Self {
        let mut blocks = Vec::new();
        for extent in extents.into_iter().filter(|extent| !extent.is_empty()) {
            blocks.push(Block { position, start: extent.start });
            position += extent.len();
        }
        let end = Block { position, start: 0 };
        blocks.resize(blocks.len().max(1) + 1, end);
        Self(blocks)
    }

    /// A sequence from position 0 on that is stored in one piece.
    pub fn contiguous(extent: Range<usize>) -> Self {
        Self::new(0, [extent])
    }

    /// Takes a stretch of the [`blocks`](Self::blocks) of another list.
    pub fn from_blocks(blocks: Vec<Block>) -> Self {
        assert!(blocks.len() >= 2);
        Self(blocks)
    }

    pub fn blocks(&self) -> &[Block] {
        &self.0
    }

    /// The positions that the list covers.
    pub fn positions(&self) -> Range<usize> {
        self.0[0].position..self.0[self.0.len() - 1].position
    }

    /// The number of the block that stores `position`; for the sequence's end, that of the last one.
    pub fn block_at(&self, position: usize) -> usize {
        self.0[1..self.0.len() - 1].partition_point(|block| block.position <= position)
    }

    /// Where these positions are stored, in their order. No extent is empty.
    pub fn extents(&self, positions: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        let first = if positions.is_empty() { self.0.len() } else { self.block_at(positions.start) };
        self.0[first..].windows(2).map_while(move |pair| {
            let from = positions.start.max(pair[0].position);
            let to = positions.end.min(pair[1].position);
            let start = pair[0].start + from - pair[0].position;
            (from < to).then(|| start..start + to - from)
        })
    }
}

/// The partitions of one sequence of tuples.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PartitionMap {
    /// The position at which each partition begins, and the one at which the last ends.
    pub bounds: Vec<usize>,
    pub blocks: BlockList,
}

impl PartitionMap {
    /// Partitions of these sizes, which follow each other from position 0 on.
    pub fn new(sizes: impl IntoIterator<Item = usize>, blocks: BlockList) -> Self {
        let ends = sizes.into_iter().scan(0, |end, size| {
            *end += size;
            Some(*end)
        });
        Self { bounds: std::iter::once(0).chain(ends).collect(), blocks }
    }

    pub fn empty(fanout: u32) -> Self {
        Self::new(vec![0; fanout as usize], BlockList::contiguous(0..0))
    }

    /// The partitions of a sorted sequence under a monotone `partition_of`, found without moving a tuple.
    pub fn of_sorted<T>(
        tuples: &[T],
        blocks: BlockList,
        fanout: u32,
        partition_of: impl Fn(&T) -> u32,
    ) -> Self {
        let mut sizes = vec![0; fanout as usize];
        for extent in blocks.extents(blocks.positions()) {
            let mut rest = &tuples[extent];
            while let [first, .., last] | [first @ last] = rest {
                let partition = partition_of(first);
                let within = |tuple: &T| partition_of(tuple) == partition;
                let len = if within(last) { rest.len() } else { rest.partition_point(within) };
                sizes[partition as usize] += len;
                rest = &rest[len..];
            }
        }
        Self::new(sizes, blocks)
    }

    /// The same partitions, in an array that begins `offset` tuples earlier.
    pub fn moved_by(mut self, offset: usize) -> Self {
        self.blocks.0.iter_mut().for_each(|block| block.start += offset);
        self
    }

    pub fn fanout(&self) -> usize {
        self.bounds.len() - 1
    }

    /// The number of tuples in a partition.
    pub fn size(&self, partition: usize) -> usize {
        self.bounds[partition + 1] - self.bounds[partition]
    }

    /// The positions of all partitions together.
    pub fn positions(&self) -> Range<usize> {
        self.bounds[0]..self.bounds[self.fanout()]
    }

    /// Where a partition is stored.
    pub fn extents(&self, partition: usize) -> impl Iterator<Item = Range<usize>> {
        self.blocks.extents(self.bounds[partition]..self.bounds[partition + 1])
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::config;

    proptest! {
        #![proptest_config(config(200))]

        #[test]
        fn extents_name_just_the_wanted_positions(
            stored in prop::collection::vec((0..1000usize, 0..5usize), 0..12),
            first in 0..9usize,
            ends: [prop::sample::Index; 2],
        ) {
            let extents = stored.iter().map(|&(start, len)| start..start + len);
            let indexes: Vec<usize> = extents.clone().flatten().collect();
            let [a, b] = ends.map(|end| end.index(indexes.len() + 1));
            let list = BlockList::new(first, extents);
            let found: Vec<_> = list.extents(first + a.min(b)..first + a.max(b)).collect();
            prop_assert!(found.iter().all(|extent| !extent.is_empty()));
            prop_assert_eq!(found.into_iter().flatten().collect::<Vec<_>>(), &indexes[a.min(b)..a.max(b)]);
        }
    }
}
