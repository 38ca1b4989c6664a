//! Hierarchical request buffers: probes wait at a subtree until enough of them share its cache lines.
//!
//! Probes in random order each read another part of a large index, and so miss the cache. Buffering them
//! by subtree lets one load of a subtree's models serve many probes. The index is seen as a tree of fanout
//! 8 over its *cells*, which are key ranges at height 0. A *tier* has a buffer for each node of one
//! height.
//!
//! ```text
//! push(tier, probes):
//!     if there is no tier left: answer the probes, and return
//!     for each probe:
//!         append it to the buffer of its node in this tier
//!         if that buffer is full: push(the tier below, all that the buffer holds)
//! ```
//!
//! When the probes end, `flush` empties the buffers depth first, and so in the order of their key ranges.
//!
//! # Invariants
//!
//! - Every probe is answered exactly once, by the end of `flush`, though not in the order of arrival.
//! - Probes that are answered together belong to one [`Subtree`], so a descent can start there.
//! - No buffer is full between calls.
//!
//! # Example
//!
//! Take 32,768 cells with 64 bytes of models each, a cache of 4 KiB, and probes enough to fill the
//! buffers. A subtree of height 2 has 64 cells and just fits the cache, so the tiers end there. A probe
//! for cell 5000 passes through three buffers:
//!
//! ```text
//! height 5   the root
//! height 4     8 buffers     node 5000 / 4096 =  1
//! height 3    64 buffers     node 5000 /  512 =  9
//! height 2   512 buffers     node 5000 /   64 = 78, answered with other probes for cells 4992..5056
//! ```

use std::ops::Range;

use super::{BATCH, Grouping, Probing, take};
use crate::Tuple;
use crate::simd::prefetch_if;

/// Each level of a hierarchy has eight times the nodes of the one above.
pub(super) const FANOUT_BITS: u32 = 3;
/// The probes that one tier of one thread's buffers holds at most.
const MOST_BUFFERED_PROBES: usize = 1 << 20;
/// A buffer with fewer probes would not repay its flush.
const LEAST_PROBES: usize = 256;
/// The cache that a buffer claims while its tier is being filled.
const CACHE_PER_BUFFER: usize = 512;

/// The tuples of room that the buffers of a thread get, which expects so many probes.
pub fn buffer_room(expected_probes: usize) -> usize {
    2 * expected_probes.clamp(BATCH, MOST_BUFFERED_PROBES).next_multiple_of(4)
}

/// The height of the root over this many cells.
pub(super) fn height_of(cells: usize) -> u32 {
    cells.next_power_of_two().ilog2().div_ceil(FANOUT_BITS)
}

/// How many nodes of `height` it takes to cover `cells`.
pub(super) fn nodes_at(cells: usize, height: u32) -> usize {
    cells.div_ceil(1 << (FANOUT_BITS * height))
}

/// The node number `node` at `height`. It covers the 8^`height` cells from `node` * 8^`height` on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Subtree {
    pub height: u32,
    pub node: usize,
}

impl Subtree {
    /// The whole tree, whatever its height.
    pub const ALL: Self = Self { height: u32::MAX, node: 0 };
}

/// The one tier of an index that prescribes its buffers.
pub struct FixedTier {
    pub height: u32,
    /// How many probes a buffer should hold.
    pub probes: usize,
}

/// An index seen as a tree over key ranges, its cells.
pub trait Hierarchy {
    fn cells(&self) -> usize;

    /// The size of all models or inner nodes.
    fn bytes(&self) -> usize;

    /// Without one, the tiers follow from the cache.
    fn fixed_tier(&self) -> Option<FixedTier> {
        None
    }

    /// Sets `nodes` to the node at `height` of each key of `batch`. All the keys belong to `from`.
    fn route(&self, from: Subtree, height: u32, batch: &[Tuple], nodes: &mut [u64]);

    /// As `route`, but each key reaches its node before the next sets out.
    fn route_singly(&self, from: Subtree, height: u32, probes: &[Tuple], nodes: &mut [u64]);
}

/// The buffers of all subtrees of one height.
struct Tier<'a> {
    height: u32,
    probing: Probing,
    /// How many probes one buffer holds.
    capacity: usize,
    /// How many probes each buffer holds now.
    lens: Vec<u32>,
    /// The buffers' tuples, with buffer `n` from tuple `n * capacity` on.
    room: &'a mut [Tuple],
}

impl<'a> Tier<'a> {
    /// Takes room for `buffers` buffers of about `wanted` probes from the front of `free`, but at most `most` tuples.
    /// There is no tier if that is too little.
    fn new(
        height: u32,
        buffers: usize,
        wanted: usize,
        probing: Probing,
        (free, most): (&mut &'a mut [Tuple], usize),
    ) -> Option<Self> {
        // An odd number of cache lines keeps the buffers from competing for the same cache sets.
        let capacity = ((wanted.min(most / buffers) + 4) / 8 * 8).checked_sub(4)?;
        Some(Self { height, probing, capacity, lens: vec![0; buffers], room: take(free, buffers * capacity) })
    }

    /// Appends each probe to the buffer of its node, until one is full. Returns that node.
    #[inline(always)]
    fn fill<'b, const PREFETCH: bool>(
        &mut self,
        routed: &mut impl Iterator<Item = (&'b Tuple, &'b u64)>,
    ) -> Option<usize> {
        let capacity = self.capacity;
        let lens = &mut self.lens[..];
        let room = &mut *self.room;
        let full = routed.find(|&(tuple, &node)| {
            let len = lens[node as usize];
            lens[node as usize] = len + 1;
            let at = node as usize * capacity + len as usize;
            prefetch_if(PREFETCH, room, at + 4);
            prefetch_if(PREFETCH, std::slice::from_ref(tuple), BATCH);
            room[at] = *tuple;
            len as usize + 1 == capacity
        });
        full.map(|(_, &node)| node as usize)
    }

    /// Empties a buffer, and returns what it held.
    fn drain(&mut self, node: usize) -> (Subtree, &[Tuple]) {
        let len = std::mem::take(&mut self.lens[node]) as usize;
        let held = &self.room[node * self.capacity..][..len];
        (Subtree { height: self.height, node }, held)
    }
}

/// Answers probes that all belong to one subtree.
type Answer<'a> = dyn FnMut(Subtree, &[Tuple]) + 'a;

pub(super) struct Buffers<'a> {
    /// From the root down.
    tiers: Vec<Tier<'a>>,
}

impl<'a> Buffers<'a> {
    /// Chooses the tiers and their sizes. The lowest tier is at the first height, from the root down,
    /// whose subtrees fit the cache, or below which too few probes are expected to fill the buffers. Above
    /// it, heights are skipped as long as the cache can hold the ends of all buffers that one pass writes
    /// to. Each tier may take half of the `room` that those below it have left.
    pub fn new(
        tree: &dyn Hierarchy,
        probing: Probing,
        cache_bytes: usize,
        mut room: &'a mut [Tuple],
    ) -> Self {
        let cells = tree.cells();
        if let Some(FixedTier { height, probes }) = tree.fixed_tier() {
            let most = room.len();
            let tier = Tier::new(height, nodes_at(cells, height), probes, probing, (&mut room, most));
            return Self { tiers: tier.into_iter().collect() };
        }
        let top = height_of(tree.cells());
        let subtree_bytes = |height| tree.bytes() / nodes_at(cells, height);
        let most_probes = room.len() / 2;
        let fills = |height| nodes_at(cells, height) * LEAST_PROBES <= most_probes;
        let stops = |&height: &u32| subtree_bytes(height) <= cache_bytes || !fills(height - 1);
        let lowest = (1..top).rfind(stops).unwrap_or(0);
        let most_fanout = (cache_bytes / CACHE_PER_BUFFER).max(1 << FANOUT_BITS);
        let mut tiers = Vec::new();
        let mut bytes_below = 0;
        for height in (lowest..top).step_by((most_fanout.ilog2() / FANOUT_BITS) as usize) {
            let buffers = nodes_at(cells, height);
            // The paper's size: that of the subtree's models and of the buffers inside it.
            let wanted = (subtree_bytes(height) + bytes_below / buffers) / size_of::<Tuple>();
            let most = room.len() / 2;
            let Some(tier) = Tier::new(height, buffers, wanted.max(BATCH), probing, (&mut room, most)) else {
                break;
            };
            bytes_below += size_of_val(tier.room);
            tiers.insert(0, tier);
            if buffers <= most_fanout {
                break;
            }
        }
        Self { tiers }
    }

    /// Adds probes to the buffers, and answers those that a full buffer of the lowest tier releases.
    pub fn push(&mut self, tree: &dyn Hierarchy, probes: &[Tuple], answer: &mut Answer) {
        push(&mut self.tiers, tree, Subtree::ALL, probes, answer);
    }

    /// Empties all buffers, depth first.
    pub fn flush(&mut self, tree: &dyn Hierarchy, answer: &mut Answer) {
        flush(&mut self.tiers, tree, 0..tree.cells(), answer);
    }
}

fn push(tiers: &mut [Tier], tree: &dyn Hierarchy, from: Subtree, probes: &[Tuple], answer: &mut Answer) {
    let Some((tier, below)) = tiers.split_first_mut() else { return answer(from, probes) };
    let mut nodes = [0; BATCH];
    for batch in probes.chunks(BATCH) {
        match tier.probing.grouping {
            Grouping::Batch => tree.route(from, tier.height, batch, &mut nodes[..batch.len()]),
            Grouping::Single => tree.route_singly(from, tier.height, batch, &mut nodes[..batch.len()]),
        }
        let mut routed = batch.iter().zip(&nodes);
        loop {
            let full = match tier.probing.prefetching {
                true => tier.fill::<true>(&mut routed),
                false => tier.fill::<false>(&mut routed),
            };
            let Some(node) = full else { break };
            let (subtree, held) = tier.drain(node);
            push(below, tree, subtree, held, answer);
        }
    }
}

/// Empties the buffers over `cells` in all of `tiers`, each before those below it.
fn flush(tiers: &mut [Tier], tree: &dyn Hierarchy, cells: Range<usize>, answer: &mut Answer) {
    let Some((tier, below)) = tiers.split_first_mut() else { return };
    let bits = FANOUT_BITS * tier.height;
    for node in cells.start >> bits..nodes_at(cells.end, tier.height) {
        let (subtree, held) = tier.drain(node);
        if !held.is_empty() {
            push(below, tree, subtree, held, answer);
        }
        flush(below, tree, node << bits..cells.end.min((node + 1) << bits), answer);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::index::structures::{GappedRmi, RmiFanout};
    use crate::index::{Blueprint, image};
    use crate::simd::Simd;
    use crate::testing::tuples;

    /// Each key is its own cell, with 64 bytes of models.
    struct Identity(usize);

    impl Hierarchy for Identity {
        fn cells(&self) -> usize {
            self.0
        }

        fn bytes(&self) -> usize {
            64 * self.0
        }

        fn route(&self, _: Subtree, height: u32, batch: &[Tuple], nodes: &mut [u64]) {
            nodes.iter_mut().zip(batch).for_each(|(node, tuple)| *node = tuple.key >> (FANOUT_BITS * height));
        }

        fn route_singly(&self, from: Subtree, height: u32, probes: &[Tuple], nodes: &mut [u64]) {
            self.route(from, height, probes, nodes);
        }
    }

    #[test]
    fn buffers_stop_where_subtrees_fit_and_flush_in_key_order() {
        let tree = Identity(32_768);
        let mut room = vec![Tuple::default(); buffer_room(1 << 20)];
        let mut buffers = Buffers::new(&tree, Probing::PLAIN, 4096, &mut room);
        assert_eq!(buffers.tiers.iter().map(|tier| tier.height).collect::<Vec<_>>(), [4, 3, 2]);
        let probes = tuples(&(0..5000).map(|row| row * 7919 % 32_768).collect::<Vec<_>>());
        buffers.push(&tree, &probes, &mut |_, _| panic!("no buffer is full"));
        let mut answered = Vec::new();
        buffers.flush(&tree, &mut |subtree, held| {
            assert!(held.iter().all(|tuple| subtree == Subtree { height: 2, node: tuple.key as usize / 64 }));
            answered.extend(held.iter().map(|_| subtree.node));
        });
        assert!(answered.is_sorted() && answered.len() == probes.len());
    }

    #[test]
    fn the_papers_rmi_has_a_thousand_buffers_as_large_as_a_thousand_models() {
        let structure = GappedRmi { gaps: 0, fanout: RmiFanout::Thousand };
        let keys: [fn(u64) -> u64; 2] = [|rank| 3 * rank, |rank| (rank >> 5).pow(4) + rank];
        for key in keys {
            let r = tuples(&(0..200_000).map(key).collect::<Vec<_>>());
            let blueprint = Blueprint::new(&structure, &r);
            let mut words = vec![0; blueprint.words()];
            blueprint.write(&r, &mut words);
            let (index, _) = image::open(Simd::detect(), &structure, &words);
            let mut room = vec![Tuple::default(); buffer_room(1 << 20)];
            let tiers = Buffers::new(index.hierarchy().unwrap(), Probing::PLAIN, 1 << 19, &mut room).tiers;
            assert_eq!(
                tiers.iter().map(|tier| (tier.lens.len(), tier.capacity)).collect::<Vec<_>>(),
                [(1000, 1996)]
            );
        }
    }

    #[test]
    fn full_buffers_pass_on_every_probe_once() {
        let tree = Identity(1001);
        let mut room = vec![Tuple::default(); buffer_room(1 << 15)];
        let mut buffers = Buffers::new(&tree, Probing::PREFETCHED, 512, &mut room);
        let probes = tuples(&(0..100_000).map(|row| row * 7919 % 1001).collect::<Vec<_>>());
        let mut answered = Vec::new();
        buffers.push(&tree, &probes, &mut |_, held| answered.extend_from_slice(held));
        assert!(buffers.tiers.len() == 3 && (1..probes.len()).contains(&answered.len()));
        buffers.flush(&tree, &mut |_, held| answered.extend_from_slice(held));
        answered.sort_unstable_by_key(|tuple| tuple.payload);
        assert!(answered == probes);
    }
}
