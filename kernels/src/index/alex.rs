//! Bulk-loaded ALEX: a tree of linear models over gapped leaves, shaped by expected search cost.
//!
//! An inner node cuts its key range into a power of two of equal cells. Its *fanout tree* halves the range
//! for as long as that pays; the deepest half decides the fanout, and the cells of a shallower half share
//! one child.
//!
//! ```text
//! fanout tree     |       A       |   B   |   C   |      A has depth 1, B and C have depth 2
//! pointers        |   A   |   A   |   B   |   C   |      so the node has 2^2 cells
//!
//! section 0   models     a `Linear` for each node: it predicts a cell if inner, and a slot if a leaf
//! section 1   pointers   | empty leaf | root | cells of one inner node | of the next | ...   32 bits each
//! section 2   leaves     one gapped array, with the leaves in key order
//! ```

use std::ops::Range;

use super::gapped::{Gapped, Inserter, Spacing};
use super::linear::{self, Linear};
use super::search::Searcher;
use super::{BATCH, Index, Plan, Subtree};
use crate::hash::{GOLDEN, scale};
use crate::simd::Simd;
use crate::{Tuple, parallel};

/// Leaves are 70% full.
const SPACING: Spacing = Spacing { slots: 10, keys: 7 };
/// No node exceeds 16 MiB.
const MOST_LEAF_KEYS: usize = 1 << 19;
const MOST_FANOUT_BITS: u32 = 22;
/// Fewer keys are always a leaf. An inner node over more takes at least four bits, so depth is at most 16.
const FEW_KEYS: usize = 64;
/// The steps of a search in a leaf that fits its keys, which no split would save.
const FITTING_STEPS: f64 = 1.5;
/// What one more node costs, in search steps over all its keys.
const NODE_COST: f64 = 64.0;
const COST_SAMPLES: u64 = 12;
/// A pointer is the number of a model, with this bit for an inner node. Model 0 is an empty leaf.
const INNER: u32 = 1 << 31;

enum Node {
    Leaf(Range<usize>),
    /// The children in key order, each with its depth in the fanout tree.
    Inner {
        low: u64,
        high: u64,
        children: Vec<(u32, Node)>,
    },
}

fn worth_splitting(entries: &[Tuple]) -> bool {
    let steps =
        |sample: u64| SPACING.expected_steps(entries, scale(sample.wrapping_mul(GOLDEN), entries.len()));
    let saving = || (1..=COST_SAMPLES).map(steps).sum::<f64>() / COST_SAMPLES as f64 - FITTING_STEPS;
    entries.len() > MOST_LEAF_KEYS || entries.len() > FEW_KEYS && saving() * entries.len() as f64 > NODE_COST
}

/// The inner node over `entries`, which start at `rank`.
fn inner(entries: &[Tuple], rank: usize) -> Node {
    let low = entries[0].key;
    let high = entries[entries.len() - 1].key;
    let tree = FanoutTree { low, high, most_depth: (entries.len() / 4).ilog2().min(MOST_FANOUT_BITS) };
    Node::Inner { low, high, children: tree.split(entries, rank, 0) }
}

/// The halving of one inner node's keys `low..=high`, down to at most `most_depth`.
struct FanoutTree {
    low: u64,
    high: u64,
    most_depth: u32,
}

impl FanoutTree {
    /// The children for the entries of one part at `depth`, which are worth splitting.
    fn split(&self, entries: &[Tuple], rank: usize, depth: u32) -> Vec<(u32, Node)> {
        if depth == self.most_depth {
            return vec![(depth, inner(entries, rank))];
        }
        let model = Linear::radix(self.low, self.high, depth + 1, 0);
        let (left, right) =
            entries.split_at(entries.partition_point(|entry| model.offset(entry.key).is_multiple_of(2)));
        let half = |half: &[Tuple], rank: usize| match half.len() == entries.len() || worth_splitting(half) {
            true => self.split(half, rank, depth + 1),
            false => vec![(depth + 1, Node::Leaf(rank..rank + half.len()))],
        };
        let halves = (|| half(left, rank), || half(right, rank + left.len()));
        let (mut children, others) =
            if entries.len() > 1 << 12 { rayon::join(halves.0, halves.1) } else { (halves.0(), halves.1()) };
        children.extend(others);
        children
    }
}

pub(super) struct AlexPlan {
    models: Vec<Linear>,
    /// The first is where inner nodes send the keys outside their span, the second is the root.
    pointers: Vec<u32>,
    leaves: Vec<Range<usize>>,
    entries: usize,
}

impl AlexPlan {
    pub fn new(entries: &[Tuple]) -> Self {
        let root = if worth_splitting(entries) { inner(entries, 0) } else { Node::Leaf(0..entries.len()) };
        let mut plan = Self {
            models: vec![Linear::EMPTY],
            pointers: vec![0; 2],
            leaves: Vec::new(),
            entries: entries.len(),
        };
        plan.pointers[1] = plan.add(entries, root);
        plan
    }

    /// Lays out a subtree, and returns the pointer to it.
    fn add(&mut self, entries: &[Tuple], node: Node) -> u32 {
        assert!(self.models.len() < INNER as usize, "too many nodes");
        let number = self.models.len() as u32;
        match node {
            Node::Leaf(ranks) if ranks.is_empty() => 0,
            Node::Leaf(ranks) => {
                self.models.push(SPACING.leaf(&entries[ranks.clone()], ranks.start));
                self.leaves.push(ranks);
                number
            }
            Node::Inner { low, high, children } => {
                let bits = children.iter().fold(0, |bits, child| child.0.max(bits));
                let mut cell = self.pointers.len();
                self.models.push(Linear::radix(low, high, bits, cell));
                self.pointers.resize(cell + (1 << bits), 0);
                for (depth, child) in children {
                    let pointer = self.add(entries, child);
                    let cells = 1 << (bits - depth);
                    self.pointers[cell..][..cells].fill(pointer);
                    cell += cells;
                }
                INNER | number
            }
        }
    }
}

impl Plan for AlexPlan {
    fn sections(&self) -> Vec<usize> {
        // Every fanout is even, so the pointers fill whole words.
        vec![Linear::WORDS * self.models.len(), self.pointers.len() / 2, SPACING.words(self.entries)]
    }

    fn write(&self, entries: &[Tuple], sections: &mut [&mut [u64]]) {
        bytemuck::cast_slice_mut(sections[0]).copy_from_slice(&self.models);
        bytemuck::cast_slice_mut(sections[1]).copy_from_slice(&self.pointers);
        let inserter = Inserter::new(SPACING, entries.len(), sections[2]);
        parallel::each_number(self.leaves.len(), &|leaf| {
            let ranks = &self.leaves[leaf];
            inserter.insert(&entries[ranks.clone()], ranks.start);
        });
    }
}

pub(super) struct Alex<'a> {
    simd: Simd,
    models: &'a [Linear],
    pointers: &'a [u32],
    leaves: Gapped<'a>,
}

impl<'a> Alex<'a> {
    pub fn open(simd: Simd, sections: &[&'a [u64]]) -> Self {
        let models = bytemuck::cast_slice(sections[0]);
        let pointers = bytemuck::cast_slice(sections[1]);
        Self { simd, models, pointers, leaves: Gapped::open(sections[2]) }
    }
}

impl Index for Alex<'_> {
    /// The batch goes down a level at a time, and probes drop out as they reach their leaves.
    fn predict(&self, _: Subtree, batch: &[Tuple], hints: &mut [u64], prefetching: bool) {
        // Each open probe's key with its place in the batch, and its cell.
        let mut open = [Tuple::default(); BATCH];
        let mut cells = [1; BATCH];
        let mut left = batch.len();
        open.iter_mut()
            .zip(batch)
            .zip(0..)
            .for_each(|((open, tuple), payload)| *open = Tuple { payload, ..*tuple });
        while left > 0 {
            // The pointers are loaded in a pass of their own. The next loop's stores go to addresses that
            // depend on them, and would otherwise wait for each cache miss.
            cells[..left].iter_mut().for_each(|cell| *cell = self.pointers[*cell as usize].into());
            for turn in 0..std::mem::take(&mut left).min(BATCH) {
                let (probe, pointer) = (open[turn], cells[turn] as u32);
                let model = u64::from(pointer & !INNER);
                (hints[probe.payload as usize], open[left % BATCH], cells[left % BATCH]) =
                    (model, probe, model);
                left += usize::from(pointer >= INNER);
            }
            linear::predict_all(self.simd, self.models, &open[..left], &mut cells[..left], prefetching);
        }
        linear::predict_all(self.simd, self.models, batch, hints, prefetching);
    }

    fn search(&self, searcher: &mut Searcher, batch: &[Tuple], hints: &mut [u64], values: &mut [u64]) -> u64 {
        searcher.run(self.leaves, batch, hints, values)
    }

    fn look_up_singly(&self, _: Subtree, searcher: &mut Searcher, probes: &[Tuple], values: &mut [u64]) {
        searcher.run_singly(
            self.leaves,
            probes,
            values,
            #[inline(always)]
            |key| {
                let mut pointer = self.pointers[1];
                while pointer >= INNER {
                    pointer = self.pointers[self.models[(pointer & !INNER) as usize].predict(key) as usize];
                }
                self.models[pointer as usize].predict(key)
            },
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::tuples;

    fn depth(node: &Node) -> usize {
        match node {
            Node::Leaf(_) => 0,
            Node::Inner { children, .. } => {
                1 + children.iter().fold(0, |most, child| depth(&child.1).max(most))
            }
        }
    }

    #[test]
    fn even_keys_are_one_leaf_and_outliers_at_every_scale_add_bounded_depth() {
        assert!(!worth_splitting(&tuples(&(0..10_000).map(|rank| 3 * rank).collect::<Vec<_>>())));
        let keys: Vec<u64> = (0..128).chain((7..64).map(|bits| 1 << bits)).collect();
        assert!((2..=16).contains(&depth(&inner(&tuples(&keys), 0))));
    }
}
