//! The shape of a job, from which the coordinator and every worker work out the same layout.

use std::ops::Range;

use ljcoord_kernels::{PerSide, Side};

use crate::Area;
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
    /// While a join runs behind a semi-join filter, the tuples that have passed it stand for their relation.
    passed: Option<Passed>,
}

#[derive(Clone, Debug)]
struct Passed {
    side: Side,
    loaded_rows: usize,
    /// Where each node's tuples begin among all that have passed, and where the last node's end.
    bounds: Vec<usize>,
}

impl Geometry {
    pub fn new(threads: Vec<usize>, rows: PerSide<usize>) -> Self {
        Self { threads, rows, passed: None }
    }

    /// The shape once each node has kept only so many tuples of one relation, in [`Area::Passed`].
    pub fn filtered(&self, side: Side, by_node: &[usize]) -> Self {
        let bounds: Vec<usize> = (0..=by_node.len()).map(|node| by_node[..node].iter().sum()).collect();
        let mut filtered = self.clone();
        filtered.rows[side] = bounds[by_node.len()];
        filtered.passed = Some(Passed { side, loaded_rows: self.rows[side], bounds });
        filtered
    }

    /// The shape of the relations as they were loaded.
    pub fn loaded(&self) -> Self {
        let mut rows = self.rows;
        self.passed.iter().for_each(|passed| rows[passed.side] = passed.loaded_rows);
        Self::new(self.threads.clone(), rows)
    }

    /// The shape for a step that leaves one relation alone.
    pub fn without(&self, side: Side) -> Self {
        let mut rest = self.clone();
        rest.rows[side] = 0;
        rest.passed.take_if(|passed| passed.side == side);
        rest
    }

    fn passed(&self, side: Side) -> Option<&Passed> {
        self.passed.as_ref().filter(|passed| passed.side == side)
    }

    /// The area that holds the nodes' chunks of a relation.
    pub fn area(&self, side: Side) -> Area {
        if self.passed(side).is_some() { Area::Passed } else { Area::input(side) }
    }

    /// No thread has more rows of a relation than this.
    pub fn most_of_thread(&self, side: Side) -> usize {
        let of_node = |node: usize| self.chunk(side, node).len().div_ceil(self.threads[node]);
        match self.passed(side) {
            Some(_) => self.nodes().map(of_node).max().unwrap_or(0),
            None => self.rows[side].div_ceil(self.all_threads()),
        }
    }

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

    /// The rows of a relation that a node holds. Nodes load rows in proportion to their threads.
    pub fn chunk(&self, side: Side, node: usize) -> Range<usize> {
        if let Some(Passed { bounds, .. }) = self.passed(side) {
            return bounds[node]..bounds[node + 1];
        }
        let first = self.first_thread(node);
        let bound = |threads| self.rows[side] * threads / self.all_threads();
        bound(first)..bound(first + self.threads[node])
    }
}
