//! The units of work that a node's threads take, one at a time, after the shuffle.

use std::ops::Range;

use ljcoord_kernels::{PerSide, Side, Tuple};
use ljcoord_protocol::{PairOrder, share};
use ljcoord_worker::shuffle::AssignedPartitions;
use ljcoord_worker::{Areas, Node};

/// A pair of partitions that line up, or a share of its larger side with all of its smaller side.
pub struct Task {
    place: usize,
    divided_side: Side,
    /// The wanted tuples of the divided side.
    tuples: Range<usize>,
    /// The tuples of both sides together.
    pub size: usize,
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
            let tuples = share(sizes[divided_side], part, parts);
            Task { place, divided_side, size: tuples.len() + sizes[divided_side.other()], tuples }
        }));
    }
    tasks
}

impl Task {
    /// The thread that has taken the task calls this, so that no one thread lists the fragments of all.
    pub fn fragments<'a>(
        &self,
        assigned: &AssignedPartitions,
        areas: &'a Areas,
    ) -> PerSide<Vec<&'a [Tuple]>> {
        let mut fragments = PerSide::from_fn(|side| assigned.fragments(areas, side, self.place));
        let mut passed = 0;
        fragments[self.divided_side].retain_mut(|fragment| {
            let bound = |tuple: usize| tuple.saturating_sub(passed).min(fragment.len());
            let kept = bound(self.tuples.start)..bound(self.tuples.end);
            passed += fragment.len();
            *fragment = &fragment[kept];
            !fragment.is_empty()
        });
        fragments
    }
}
