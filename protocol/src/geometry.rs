//! The shape of a job, from which the coordinator and every worker work out the same layout.

use std::ops::Range;

use ljcoord_kernels::{PerSide, Side};

use crate::shuffle::ThreadId;

/// The `index`th of `parts` nearly equal stretches of `0..len`.
pub fn share(len: usize, index: usize, parts: usize) -> Range<usize> {
    len * index / parts..len * (index + 1) / parts
}

#[derive(Clone, Debug, Default)]
pub struct Geometry {
    /// The number of threads on each node.
    pub threads: Vec<usize>,
    /// The rows of each relation, over all nodes.
    pub rows: PerSide<usize>,
}

impl Geometry {
    pub fn nodes(&self) -> Range<usize> {
        0..self.threads.len()
    }

    pub fn all_threads(&self) -> usize {
        self.threads.iter().sum()
    }

    /// The number, among all threads, of a node's first one.
    pub fn first_thread(&self, node: usize) -> usize {
        self.threads[..node].iter().sum()
    }

    /// The number of a thread among all threads.
    pub fn number_of(&self, thread: ThreadId) -> usize {
        self.first_thread(thread.node) + thread.thread
    }

    /// The relation that is built on or range-partitioned. If both are of one size, that is R.
    pub fn smaller_side(&self) -> Side {
        if self.rows.s < self.rows.r { Side::S } else { Side::R }
    }

    /// The rows of a relation that a node loads. Nodes get rows in proportion to their threads.
    pub fn chunk(&self, side: Side, node: usize) -> Range<usize> {
        let first = self.first_thread(node);
        let bound = |threads| self.rows[side] * threads / self.all_threads();
        bound(first)..bound(first + self.threads[node])
    }
}
