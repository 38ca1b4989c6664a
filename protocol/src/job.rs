//! The shape of a job, from which the coordinator and every worker work out the same layout.

use std::ops::Range;

use ljcoord_kernels::partition::Shape;
use serde::{Deserialize, Serialize};

/// A shared segment, in which each worker owns a region.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Area {
    R,
    S,
    /// Each thread's partitions of R and S.
    Scratch,
    /// For each thread and relation, where its partitions lie.
    Directory,
    /// What a shuffle has brought from other nodes.
    Inbox,
    /// Sorted partitions, where sorting and joining are stages of their own.
    Sorted,
    /// The one hash table of a non-partitioned join.
    Table,
    /// A whole relation on one node: R, sorted, where the one index is built; or a broadcast one.
    Gathered,
    /// The index that a node has built.
    Index,
    /// A node's copy of the first node's index.
    IndexCopy,
    /// The one index, in the first node's region, whose pages take turns among all nodes.
    SpreadIndex,
    /// For a push: what a node asks of each other one.
    Requests,
    /// The words of the workers' barrier.
    Barrier,
}

impl Area {
    /// Wherever there is a pair of things, R's comes first and S's second.
    pub const INPUTS: [Self; 2] = [Self::R, Self::S];
    pub const INDEXES: [Self; 3] = [Self::Index, Self::IndexCopy, Self::SpreadIndex];
}

/// The first bytes of a node's region of an area.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Part {
    pub node: usize,
    pub area: Area,
    pub bytes: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Shuffle {
    Ring,
    Naive,
    /// A barrier after each step.
    RingSync,
    /// Each thread in an order of its own.
    Random,
    /// No copy: the next stage reads remote memory.
    Direct,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Transfer {
    Pull,
    Push,
}

/// A node's stretch of a relation's partitions, in steps so fine that it can end inside one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim(pub Range<usize>);

impl Claim {
    /// Steps in a partition.
    pub const STEPS: usize = 1 << 16;

    pub fn whole(partitions: Range<usize>) -> Self {
        Self(partitions.start * Self::STEPS..partitions.end * Self::STEPS)
    }

    /// The partitions that it touches.
    pub fn partitions(&self) -> Range<usize> {
        self.0.start / Self::STEPS..self.0.end.div_ceil(Self::STEPS)
    }

    /// Which it takes of the `len` tuples that a producer has of a partition.
    pub fn part_of(&self, partition: usize, len: usize) -> Range<usize> {
        let bound =
            |step: usize| len * step.saturating_sub(partition * Self::STEPS).min(Self::STEPS) / Self::STEPS;
        bound(self.0.start)..bound(self.0.end)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Sorter {
    Model,
    Bitonic,
}

/// The `index`th of `parts` nearly equal stretches of `0..len`.
pub fn share(len: usize, index: usize, parts: usize) -> Range<usize> {
    len * index / parts..len * (index + 1) / parts
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Geometry {
    /// The threads of each node.
    pub threads: Vec<usize>,
    pub rows: [usize; 2],
}

impl Geometry {
    pub fn all_threads(&self) -> usize {
        self.threads.iter().sum()
    }

    /// The relation that is built on or range-partitioned; R, if both are of one size.
    pub fn smaller_side(&self) -> usize {
        usize::from(self.rows[1] < self.rows[0])
    }

    /// The rows of a relation that a node holds: its threads' share.
    pub fn chunk(&self, side: usize, node: usize) -> Range<usize> {
        let before: usize = self.threads[..node].iter().sum();
        let bound = |threads| self.rows[side] * threads / self.all_threads();
        bound(before)..bound(before + self.threads[node])
    }

    /// The layout of one thread's partitions of a relation.
    pub fn shape(&self, side: usize, fanout: u32) -> Shape {
        Shape::new(self.rows[side].div_ceil(self.all_threads()), fanout)
    }

    /// The scratch tuples of one thread.
    pub fn scratch_tuples(&self, fanout: u32) -> usize {
        self.shape(0, fanout).capacity() + self.shape(1, fanout).capacity()
    }

    /// The words of one thread's directory of one relation: bounds, then a start and length a block.
    /// Cutting sorted runs anew can add an extent a partition.
    pub fn directory_words(&self, fanout: u32) -> usize {
        3 * fanout as usize + 1 + 2 * self.shape(0, fanout).blocks().max(self.shape(1, fanout).blocks())
    }
}
