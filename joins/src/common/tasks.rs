//! The units of work that a node's threads take, one at a time, after the shuffle.

use std::ops::Range;

use bytemuck::Pod;
use ljcoord_kernels::{PerSide, Side};
use ljcoord_protocol::{PairOrder, share};
use ljcoord_worker::Node;
use ljcoord_worker::shuffle::{AssignedPartitions, PartitionReader};

/// A pair of partitions that line up, or a share of its larger side with all of its smaller side.
pub struct Task {
    /// Its number among the node's partitions.
    pub place: usize,
    /// The wanted tuples of each side.
    tuples: PerSide<Range<usize>>,
}

/// A task for each of the node's partitions, in their order. A partition that would hold up the node, a
/// hot key above all, becomes several tasks, unless its matches are wanted in key order.
pub fn of_node(node: &Node, assigned: &AssignedPartitions) -> Vec<Task> {
    let threads = node.pool.threads();
    let most_parts = if node.pair_order() == Some(PairOrder::ByKey) { 1 } else { threads };
    let fair_size = assigned.tuples() / threads / 8 + 1;
    let mut tasks = Vec::with_capacity(assigned.sizes.r.len());
    for place in 0..assigned.sizes.r.len() {
        let sizes = assigned.sizes.as_ref().map(|sizes| sizes[place]);
        let divided_side = if sizes.s >= sizes.r { Side::S } else { Side::R };
        let parts = (sizes[divided_side] / fair_size).clamp(1, most_parts);
        tasks.extend((0..parts).map(|part| {
            let mut tuples = sizes.map(|size| 0..size);
            tuples[divided_side] = share(sizes[divided_side], part, parts);
            Task { place, tuples }
        }));
    }
    tasks
}

impl Task {
    /// The tuples of both sides together.
    pub fn size(&self) -> usize {
        self.tuples.r.len() + self.tuples.s.len()
    }

    /// The thread that has taken the task calls this, so that no one thread lists the fragments of all.
    pub fn read<'a, T: Pod>(self, reader: &'a mut PartitionReader<T>) -> PerSide<Vec<&'a [T]>> {
        reader.read(self.place, self.tuples)
    }
}
