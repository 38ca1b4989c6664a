//! A search tree without pointers: nodes of one cache line, level after level in one array.
//!
//! It sends a key to one of `cells` key ranges. The children of node `n` are `8n..8n + 8` of the next
//! level down, and the cells are the level of height 0, which is not stored. For 20 cells:
//!
//! ```text
//! height 2                 root
//! height 1      node 0    node 1    node 2
//! cells         0..8      8..16     16..20
//!
//! in memory   | node 0 | node 1 | node 2 | root |
//! a node      | the greatest keys of its eight children |
//! ```

use super::buffers::{FANOUT_BITS, Subtree, height_of, nodes_at};
use super::{AHEAD, take};
use crate::simd::{Isa, Simd, prefetch, with_four_lanes};
use crate::{Tuple, parallel};

const FANOUT: usize = 1 << FANOUT_BITS;
/// Levels with fewer nodes stay in the cache without help.
const CACHED_NODES: usize = 1 << 10;

/// The greatest key of each child, with the top bit flipped for signed comparison. The last child of
/// a node has the greatest of all, so that every key finds a child.
type Node = [i64; FANOUT];

#[inline(always)]
fn signed(key: u64) -> i64 {
    key as i64 ^ i64::MIN
}

pub(super) struct Directory<'a> {
    simd: Simd,
    /// From height 1 upwards.
    levels: Vec<&'a [Node]>,
}

impl<'a> Directory<'a> {
    pub fn words(cells: usize) -> usize {
        (1..=height_of(cells)).map(|height| FANOUT * nodes_at(cells, height)).sum()
    }

    /// `greatest` gives the greatest key of each cell but the last.
    pub fn write(cells: usize, greatest: impl Fn(usize) -> u64 + Sync, words: &mut [u64]) {
        let mut rest: &mut [i64] = bytemuck::cast_slice_mut(words);
        for height in 1..=height_of(cells) {
            let level = take(&mut rest, FANOUT * nodes_at(cells, height));
            parallel::fill(level.as_chunks_mut().0, |number| {
                let mut node = [0; FANOUT];
                for (child, key) in node.iter_mut().enumerate() {
                    let end = (number * FANOUT + child + 1) << (FANOUT_BITS * (height - 1));
                    let last = end >= cells || child == FANOUT - 1;
                    *key = if last { i64::MAX } else { signed(greatest(end - 1)) };
                }
                node
            });
        }
    }

    pub fn open(simd: Simd, cells: usize, words: &'a [u64]) -> Self {
        let mut rest: &[Node] = bytemuck::cast_slice(words);
        let level = |height| rest.split_off(..nodes_at(cells, height)).expect("the level was written");
        Self { simd, levels: (1..=height_of(cells)).map(level).collect() }
    }

    /// Each key's node at `height`. The batch goes down a level at a time, so that its loads overlap.
    pub fn descend(&self, from: Subtree, height: u32, batch: &[Tuple], nodes: &mut [u64], prefetching: bool) {
        let simd = self.simd;
        let top = self.levels.len().min(from.height as usize);
        nodes.fill(from.node as u64);
        simd.run(
            #[inline(always)]
            move || {
                for &level in self.levels[height as usize..top].iter().rev() {
                    let step = |node: u64, tuple: &Tuple| {
                        node * FANOUT as u64 + child(simd, &level[node as usize], signed(tuple.key))
                    };
                    let mut done = 0;
                    if prefetching && level.len() > CACHED_NODES {
                        done = nodes.len().saturating_sub(AHEAD);
                        for (probe, tuple) in batch[..done].iter().enumerate() {
                            prefetch(level, nodes[probe + AHEAD] as usize);
                            nodes[probe] = step(nodes[probe], tuple);
                        }
                    }
                    for (node, tuple) in nodes[done..].iter_mut().zip(&batch[done..]) {
                        *node = step(*node, tuple);
                    }
                }
            },
        );
    }

    /// One key's node at `height`.
    #[inline(always)]
    pub fn node_of(&self, from: Subtree, height: u32, key: u64) -> u64 {
        let top = self.levels.len().min(from.height as usize);
        let mut node = from.node as u64;
        for level in self.levels[height as usize..top].iter().rev() {
            node = node * FANOUT as u64 + child(self.simd, &level[node as usize], signed(key));
        }
        node
    }

    /// As [`descend`](Self::descend), but a key at a time.
    pub fn descend_singly(&self, from: Subtree, height: u32, probes: &[Tuple], nodes: &mut [u64]) {
        self.simd.run(
            #[inline(always)]
            || {
                for (node, tuple) in nodes.iter_mut().zip(probes) {
                    *node = self.node_of(from, height, tuple.key);
                }
            },
        );
    }
}

/// How many of the node's keys are less than `key`.
#[inline(always)]
fn child(simd: Simd, node: &Node, key: i64) -> u64 {
    let keys: &[u64] = bytemuck::cast_slice(node);
    let less = with_four_lanes!(simd, |isa| {
        let key = isa.splat(key as u64);
        isa.bits(isa.greater(key, isa.load(keys))) | isa.bits(isa.greater(key, isa.load(&keys[4..]))) << 4
    });
    u64::from(less.trailing_ones())
}
