//! Counts the cuts at or below a key, with two instructions for each step of the search.
//!
//! A line over the keys gives a cell. Neighbouring cells share a complete binary tree of the cuts that lie in
//! them, and all trees have the depth that the fullest cell needs. With two trees of depth 2:
//!
//! ```text
//! cuts          a  b  c         d               e
//! cells       |    0    |    1    |    2    |    3    |
//! roots            2         3         3         3
//!
//! nodes            2:b                 3:e
//!              4:a     5:c         6:d     7:-            - is padding, which no key passes
//! leaves      8   9  10  11      12  13  14  15
//! counts      0   1   2   3       3   4   5   5
//! ```
//!
//! The children of node `n` are `2n` and `2n + 1`, so a step is a comparison and an addition with its carry.
//! Every search takes the same steps, and no branch depends on a key.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Line;
use crate::format::Format;
use crate::simd::Simd;

/// The steps that a key takes in one pass over a batch.
const STEPS: u32 = 3;
/// With at most this many cuts for each leaf of one tree, the trees are few enough for 16-bit roots. Any two
/// neighbouring trees have as many cuts together as one has leaves.
const MOST_CUTS_PER_LEAF: usize = 1 << 13;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub(super) struct Forest {
    line: Line,
    /// For each cell, the first node of its tree. With `t` trees, those are the nodes `t..2t`.
    roots: Vec<u16>,
    depth: u32,
    /// For each of the `t << depth` nodes, the greatest key that goes to its first child.
    limits: Vec<u64>,
    /// For each leaf, the number of cuts before it. The leaves are numbered on from the last node.
    counts: Vec<u32>,
}

impl Serialize for Forest {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Self::serialize(self, serializer)
    }
}

/// The search indexes without checks, so a forest that comes in a message is checked once, here.
impl<'de> Deserialize<'de> for Forest {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let forest = Self::deserialize(deserializer)?;
        if forest.is_sound() {
            Ok(forest)
        } else {
            Err(serde::de::Error::custom("a model's trees do not fit together"))
        }
    }
}

impl Forest {
    /// Whether every search stays within the arrays, and every node's number fits 32 bits.
    fn is_sound(&self) -> bool {
        let nodes = self.limits.len();
        let trees = nodes.checked_shr(self.depth).unwrap_or(0);
        trees > 0
            && trees << self.depth == nodes
            && nodes <= 1 << 31
            && self.counts.len() == nodes
            && self.line.last_slot().is_some_and(|last| (last as usize) < self.roots.len())
            && self.roots.iter().all(|&root| (trees..2 * trees).contains(&root.into()))
    }

    /// `cuts` ascend, and none is 0.
    pub(super) fn new(cuts: &[u64]) -> Self {
        let cells = (16 * cuts.len()).clamp(256, 1 << 16);
        let (line, depth) = shallowest_line(cuts, cells as u32);
        let depth = depth.max(cuts.len().div_ceil(MOST_CUTS_PER_LEAF).next_power_of_two().ilog2());
        let leaves = 1 << depth;

        // A tree takes whole cells for as long as their cuts fit.
        let mut first_cuts = vec![0];
        let mut tree_of_cell = Vec::with_capacity(cells);
        let mut passed = 0;
        for cell in 0..cells as u32 {
            let own = cuts[passed..].iter().take_while(|&&cut| line.slot(cut) == cell).count();
            if passed + own - first_cuts[first_cuts.len() - 1] >= leaves {
                first_cuts.push(passed);
            }
            tree_of_cell.push(first_cuts.len() - 1);
            passed += own;
        }
        let trees = first_cuts.len();
        first_cuts.push(cuts.len());

        let mut limits = vec![u64::MAX; trees * leaves];
        let mut counts = Vec::with_capacity(trees * leaves);
        for (ends, root) in first_cuts.windows(2).zip(trees..) {
            for (&cut, leaf) in cuts[ends[0]..ends[1]].iter().zip(root * leaves + 1..) {
                // The cut before a leaf is in the last node at which the way to that leaf takes the second child.
                limits[leaf >> (leaf.trailing_zeros() + 1)] = cut - 1;
            }
            counts.extend((ends[0]..ends[0] + leaves).map(|count| count.min(ends[1]) as u32));
        }
        let root = |tree| u16::try_from(trees + tree).expect("the depth limits the trees");
        Self { line, roots: tree_of_cell.into_iter().map(root).collect(), depth, limits, counts }
    }

    pub(super) fn count(&self, key: u64) -> u32 {
        let root = usize::from(self.roots[self.line.slot(key) as usize]);
        let leaf = (0..self.depth).fold(root, |node, _| 2 * node + usize::from(self.limits[node] < key));
        self.counts[leaf - self.limits.len()]
    }

    /// The count of each tuple's key. The keys go down together in short passes, because a CPU overlaps the
    /// loads of many short searches but only of a few long ones.
    pub(super) fn counts<F: Format>(&self, simd: Simd, format: F, tuples: &[F::Tuple], out: &mut [u32]) {
        self.line.slots(simd, format, tuples, out);
        let (groups, rest) = tuples.as_chunks::<4>();
        let (nodes, out_rest) = out.as_chunks_mut::<4>();
        let (roots, limits, counts) = (&self.roots[..], &self.limits[..], &self.counts[..]);
        // SAFETY: every forest `is_sound`, whether it was made or decoded. So each slot of the line has a root,
        // which is below `2t`. After fewer than `depth` steps a node is below `t << depth`, which is the number
        // of limits. After all steps it is a leaf.
        unsafe {
            for cell in nodes.as_flattened_mut() {
                *cell = (*roots.get_unchecked(*cell as usize)).into();
            }
            for _ in 0..self.depth / STEPS {
                descend::<STEPS, F>(limits, format, groups, nodes);
            }
            match self.depth % STEPS {
                0 => {}
                1 => descend::<1, F>(limits, format, groups, nodes),
                _ => descend::<2, F>(limits, format, groups, nodes),
            }
            for leaf in nodes.as_flattened_mut() {
                *leaf = *counts.get_unchecked(*leaf as usize - limits.len());
            }
        }
        rest.iter().zip(out_rest).for_each(|(&tuple, out)| *out = self.count(format.key(tuple)));
    }
}

/// Takes each tuple's node down by some levels.
///
/// # Safety
/// Every node that is left on the way is an index of `limits`.
#[inline(always)]
unsafe fn descend<const LEVELS: u32, F: Format>(
    limits: &[u64],
    format: F,
    groups: &[[F::Tuple; 4]],
    nodes: &mut [[u32; 4]],
) {
    for (group, nodes) in groups.iter().zip(nodes) {
        let mut reached = nodes.map(|node| node as usize);
        for _ in 0..LEVELS {
            for (node, &tuple) in reached.iter_mut().zip(group) {
                // SAFETY: the caller's promise is that of `child`.
                *node = unsafe { child(limits, *node, format.key(tuple)) };
            }
        }
        *nodes = reached.map(|node| node as u32);
    }
}

/// The child of `node` that `key` goes to.
///
/// # Safety
/// `node` is an index of `limits`.
#[inline(always)]
unsafe fn child(limits: &[u64], mut node: usize, key: u64) -> usize {
    // The compiler makes five instructions of the portable form.
    #[cfg(target_arch = "x86_64")]
    // SAFETY: this reads only `limits[node]`, which the caller knows to exist.
    unsafe {
        std::arch::asm!(
            "cmp qword ptr [{limits} + 8 * {node}], {key}",
            "adc {node}, {node}",
            limits = in(reg) limits.as_ptr(),
            node = inout(reg) node,
            key = in(reg) key,
            options(pure, readonly, nostack),
        );
    }
    #[cfg(not(target_arch = "x86_64"))]
    {
        node += node + usize::from(limits[node] < key);
    }
    node
}

/// The line whose fullest cell needs the least depth, and that depth. Far outliers would squeeze all other cuts
/// into one cell, so some of the lines that are tried leave out a few cuts at both ends.
fn shallowest_line(cuts: &[u64], cells: u32) -> (Line, u32) {
    let Some(last) = cuts.len().checked_sub(1) else { return (Line::new(0, 0, cells), 0) };
    let without = |ends: usize| {
        let line = Line::new(cuts[ends], cuts[last - ends], cells);
        let fullest =
            cuts.chunk_by(|&a, &b| line.slot(a) == line.slot(b)).map(<[_]>::len).fold(1, usize::max);
        (line, fullest.ilog2() + 1)
    };
    let lines = [0, 1, 3, 7, 15].map(|ends| without(ends.min(last / 2)));
    lines.into_iter().min_by_key(|&(_, depth)| depth).expect("there are five")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::format::Wide;
    use crate::testing::{config, keys, tuples};

    #[test]
    fn more_trees_than_a_root_can_number_are_made_deeper() {
        let cuts: Vec<u64> = (1..60_000).map(|number| 1000 * number).collect();
        let forest = Forest::new(&cuts);
        assert!(cuts.iter().zip(1..).all(|(&cut, count)| forest.count(cut) == count));
    }

    #[test]
    fn a_forest_that_would_be_read_out_of_bounds_is_not_decoded() {
        let sound = Forest::new(&(1..500).map(|number| number * number).collect::<Vec<_>>());
        let json = serde_json::to_value(&sound).unwrap();
        assert_eq!(serde_json::from_value::<Forest>(json.clone()).unwrap(), sound);
        for (field, value) in [
            ("/depth", u64::from(sound.depth) + 1),
            ("/depth", 64),
            ("/roots/9", 0),
            ("/roots/9", u16::MAX.into()),
            ("/line/slope", u32::MAX.into()),
            ("/line/shift", 0),
            ("/line/low", u64::MAX),
        ] {
            let mut damaged = json.clone();
            *damaged.pointer_mut(field).unwrap() = value.into();
            assert!(serde_json::from_value::<Forest>(damaged).is_err(), "{field} = {value}");
        }
        for field in ["roots", "limits", "counts"] {
            let mut damaged = json.clone();
            damaged[field].as_array_mut().unwrap().truncate(3);
            assert!(serde_json::from_value::<Forest>(damaged).is_err(), "{field}");
        }
    }

    proptest! {
        #![proptest_config(config(150))]

        #[test]
        fn equals_a_binary_search(mut cuts in keys(1000), unseen in keys(100)) {
            cuts.retain(|&cut| cut > 0);
            cuts.sort_unstable();
            let forest = Forest::new(&cuts);
            prop_assert!(forest.is_sound());
            let around = |&key: &u64| [key.wrapping_sub(1), key, key.wrapping_add(1)];
            let probes: Vec<u64> = cuts.iter().chain(&unseen).chain(&[0]).flat_map(around).collect();
            let expected: Vec<u32> = probes.iter().map(|&key| cuts.partition_point(|&cut| cut <= key) as u32).collect();
            for simd in Simd::available() {
                let mut got = vec![0; probes.len()];
                forest.counts(simd, Wide, &tuples(&probes), &mut got);
                prop_assert_eq!(&got, &expected);
            }
            prop_assert!(probes.iter().map(|&key| forest.count(key)).eq(expected));
        }
    }
}
