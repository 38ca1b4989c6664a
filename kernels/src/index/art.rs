//! The adaptive radix tree, over the bytes of a key from the most significant.
//!
//! Paths are compressed optimistically: a pointer says which byte its node tests, and the leaf checks the
//! bytes that were skipped. A subtree of one key needs no node, and is a leaf. No path has more than eight
//! nodes.
//!
//! ```text
//! sections   | the root's pointer | the nodes, depth first | the sorted entries, in blocks |
//!
//! Node4      | 1 word: the children's bytes       |   4 pointers                 |
//! Node16     | 2 words: the children's bytes      |  16 pointers                 |
//! Node48     | 32 words: the child for each byte  |  48 pointers                 |
//! Node256                                         | 256 pointers, one for a byte |
//!
//! pointer    bit 63   bits 62..8              bits 7..6          bits 5..0
//! to a node  | 1 |    its first word     |    index in SIZES  |  shift of the key's byte |
//! to a leaf  | 0 |    the block that holds the entry                                     |
//! ```

use std::hint::select_unpredictable as select;

use super::block::Block;
use super::search::{Exact, Searcher};
use super::{BATCH, Index, Plan, Subtree, cut, take};
use crate::{Tuple, parallel};

/// Subtrees with more entries are measured and written in parallel.
const PIECE: usize = 1 << 10;

/// One of the four sizes of node: how many child pointers it has, and how many words come before them to
/// say which byte leads to which.
#[derive(Clone, Copy)]
struct Size {
    children: usize,
    key_words: usize,
}

/// Node4 and Node16 list their bytes, Node48 maps every byte to a child, Node256 needs no map.
const SIZES: [Size; 4] = [
    Size { children: 4, key_words: 1 },
    Size { children: 16, key_words: 2 },
    Size { children: 48, key_words: 32 },
    Size { children: 256, key_words: 0 },
];

/// A pointer to a node or a leaf. A missing child is 0, which leads to the first block; the search then
/// finds that the key is not there.
#[derive(Clone, Copy)]
struct Pointer(u64);

impl Pointer {
    const NODE: u64 = 1 << 63;

    fn leaf(rank: usize) -> Self {
        Self((rank / Block::SLOTS) as u64)
    }

    fn node(word: usize, fork: Fork) -> Self {
        Self(Self::NODE | (word as u64) << 8 | (fork.size as u64) << 6 | u64::from(fork.shift))
    }

    #[inline(always)]
    fn is_node(self) -> bool {
        self.0 >= Self::NODE
    }

    #[inline(always)]
    fn child(self, words: &[u64], key: u64) -> Self {
        let (node, byte) = (&words[((self.0 - Self::NODE) >> 8) as usize..], (key >> (self.0 % 64)) as u8);
        // The index of the first byte of `word` that equals `byte`, or 8. The xor makes such bytes zero, and
        // subtracting 1 from each byte then sets the top bit of the first of them.
        let first_equal = |word: u64| {
            let (ones, difference) = (u64::MAX / 255, word ^ (u64::MAX / 255 * u64::from(byte)));
            (difference.wrapping_sub(ones) & !difference & ones << 7).trailing_zeros() as usize / 8
        };
        let listed = |size: Size, slot: usize| {
            select(slot < size.children, node[size.key_words + slot.min(size.children - 1)], 0)
        };
        Self(match self.0 >> 6 & 3 {
            0 => listed(SIZES[0], first_equal(node[0])),
            1 => {
                let (low, high) = (first_equal(node[0]), first_equal(node[1]));
                listed(SIZES[1], select(low < 8, low, 8 + high))
            }
            2 => listed(
                SIZES[2],
                usize::from(node[usize::from(byte / 8)].to_le_bytes()[usize::from(byte % 8)]),
            ),
            _ => node[usize::from(byte)],
        })
    }
}

/// The node at which two or more entries branch.
#[derive(Clone, Copy)]
struct Fork {
    /// The shift that brings down the first byte in which the keys differ.
    shift: u32,
    /// An index into `SIZES`.
    size: usize,
}

impl Fork {
    fn of(entries: &[Tuple]) -> Self {
        let shift = (entries[0].key ^ entries[entries.len() - 1].key).ilog2() / 8 * 8;
        let children = Self { shift, size: 0 }.children(entries).take(SIZES[2].children + 1).count();
        Self { shift, size: SIZES.iter().filter(|size| size.children < children).count() }
    }

    fn words(self) -> usize {
        SIZES[self.size].key_words + SIZES[self.size].children
    }

    /// Splits `entries` into those of each child.
    fn children(self, mut entries: &[Tuple]) -> impl Iterator<Item = &[Tuple]> {
        std::iter::from_fn(move || {
            let prefix = entries.first()?.key >> self.shift;
            let shares = |entry: &Tuple| entry.key >> self.shift == prefix;
            let near = entries.iter().take(8).position(|entry| !shares(entry));
            entries.split_off(..near.unwrap_or_else(|| entries.partition_point(shares)))
        })
    }

    /// Sets the node's words from each child's first key and pointer.
    fn write(self, node: &mut [u64], children: impl Iterator<Item = (u64, Pointer)>) {
        let (keys, pointers) = node.split_at_mut(SIZES[self.size].key_words);
        keys.fill(u64::MAX);
        pointers.fill(0);
        let mut set_byte = |at: usize, to: usize| keys[at / 8] ^= (to as u64 ^ 255) << (at % 8 * 8);
        for (slot, (key, pointer)) in children.enumerate() {
            let byte = usize::from((key >> self.shift) as u8);
            match self.size {
                0 | 1 => set_byte(slot, byte),
                2 => set_byte(byte, slot),
                _ => {}
            }
            pointers[if self.size == 3 { byte } else { slot }] = pointer.0;
        }
    }
}

/// The size of a subtree. A large one also has the plans of its children, to write them in parallel.
pub(super) struct ArtPlan {
    entries: usize,
    words: usize,
    children: Vec<ArtPlan>,
}

/// The words of all nodes in the subtree of `entries`.
fn words_below(entries: &[Tuple]) -> usize {
    if entries.len() < 2 {
        return 0;
    }
    let fork = Fork::of(entries);
    fork.words() + fork.children(entries).map(words_below).sum::<usize>()
}

/// Writes a subtree to the front of `free`, which ends at word `end`. Its entries start at `rank`.
fn write_small(entries: &[Tuple], mut rank: usize, free: &mut &mut [u64], end: usize) -> Pointer {
    if entries.len() < 2 {
        return Pointer::leaf(rank);
    }
    let fork = Fork::of(entries);
    let word = end - free.len();
    let node = take(free, fork.words());
    let write_child = |child: &[Tuple]| {
        rank += child.len();
        (child[0].key, write_small(child, rank - child.len(), free, end))
    };
    fork.write(node, fork.children(entries).map(write_child));
    Pointer::node(word, fork)
}

impl ArtPlan {
    pub fn new(entries: &[Tuple]) -> Self {
        if entries.len() <= PIECE {
            return Self { entries: entries.len(), words: words_below(entries), children: Vec::new() };
        }
        let fork = Fork::of(entries);
        let children: Vec<Self> = parallel::map(fork.children(entries), Self::new);
        let words = fork.words() + children.iter().map(|child| child.words).sum::<usize>();
        Self { entries: entries.len(), words, children }
    }

    /// Writes the subtree whose entries start at `rank` to `words`, which start at `word`.
    fn write_at(&self, all: &[Tuple], rank: usize, mut words: &mut [u64], word: usize) -> Pointer {
        let entries = &all[rank..][..self.entries];
        if self.children.is_empty() {
            return write_small(entries, rank, &mut words, word + self.words);
        }
        let fork = Fork::of(entries);
        let node = take(&mut words, fork.words());
        let advance = |next: &mut (usize, usize), child: &Self| {
            Some(std::mem::replace(next, (next.0 + child.entries, next.1 + child.words)))
        };
        let starts: Vec<_> = self.children.iter().scan((rank, word + fork.words()), advance).collect();
        let parts = cut(words, self.children.iter().map(|child| child.words));
        let children =
            parallel::map(self.children.iter().zip(starts).zip(parts), |((child, (rank, word)), words)| {
                (all[rank].key, child.write_at(all, rank, words, word))
            });
        fork.write(node, children.into_iter());
        Pointer::node(word, fork)
    }
}

impl Plan for ArtPlan {
    fn sections(&self) -> Vec<usize> {
        vec![1, self.words, Block::WORDS * Block::count(self.entries)]
    }

    fn write(&self, entries: &[Tuple], sections: &mut [&mut [u64]]) {
        sections[0][0] = self.write_at(entries, 0, sections[1], 0).0;
        Block::pack(entries, sections[2]);
    }
}

pub(super) struct Art<'a> {
    root: Pointer,
    nodes: &'a [u64],
    leaves: Exact<'a>,
}

impl<'a> Art<'a> {
    pub fn open(sections: &[&'a [u64]]) -> Self {
        Self { root: Pointer(sections[0][0]), nodes: sections[1], leaves: Exact::open(sections[2]) }
    }
}

impl Index for Art<'_> {
    /// The batch goes down a node at a time, so that its loads overlap.
    fn predict(&self, _: Subtree, batch: &[Tuple], hints: &mut [u64], _: bool) {
        hints.fill(self.root.0);
        let mut open: [u16; BATCH] = std::array::from_fn(|probe| probe as u16);
        let mut left = if self.root.is_node() { batch.len() } else { 0 };
        while left > 0 {
            for probe in open[..left].iter().map(|&probe| usize::from(probe)) {
                hints[probe] = Pointer(hints[probe]).child(self.nodes, batch[probe].key).0;
            }
            for turn in 0..std::mem::take(&mut left).min(BATCH) {
                let probe = open[turn];
                open[left % BATCH] = probe;
                left += usize::from(Pointer(hints[usize::from(probe)]).is_node());
            }
        }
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
                let mut pointer = self.root;
                while pointer.is_node() {
                    pointer = pointer.child(self.nodes, key);
                }
                pointer.0
            },
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::tuples;

    #[test]
    fn a_node_takes_the_least_size_and_shared_bytes_take_none() {
        for (children, words) in [(1, 0), (2, 5), (4, 5), (5, 18), (16, 18), (17, 80), (48, 80), (49, 256)] {
            let keys: Vec<u64> = (256 - children..256).map(|byte| 0xabcd << 48 | byte << 16 | byte).collect();
            let entries = tuples(&keys);
            let mut nodes = vec![7; words];
            let plan = ArtPlan::new(&entries);
            assert_eq!(plan.words, words);
            let root = plan.write_at(&entries, 0, &mut nodes, 0);
            for (rank, &key) in keys.iter().enumerate().filter(|_| root.is_node()) {
                assert_eq!(root.child(&nodes, key).0, Pointer::leaf(rank).0);
            }
        }
    }
}
