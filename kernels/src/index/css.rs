//! The cache-sensitive search tree: a directory over the blocks of a sorted array.
//!
//! ```text
//! section 0   a `Directory` whose cells are the blocks
//! section 1   | block 0 | block 1 | ...      the sorted entries, without gaps
//! ```

use super::block::Block;
use super::buffers::{Hierarchy, Subtree};
use super::directory::Directory;
use super::search::{Exact, LastMile, Searcher};
use super::{Index, Plan};
use crate::Tuple;
use crate::simd::Simd;

pub(super) struct CssPlan {
    blocks: usize,
}

impl CssPlan {
    pub fn new(entries: &[Tuple]) -> Self {
        Self { blocks: Block::count(entries.len()) }
    }
}

impl Plan for CssPlan {
    fn sections(&self) -> Vec<usize> {
        vec![Directory::words(self.blocks), Block::WORDS * self.blocks]
    }

    fn write(&self, entries: &[Tuple], sections: &mut [&mut [u64]]) {
        Directory::write(self.blocks, |block| entries[(block + 1) * Block::SLOTS - 1].key, sections[0]);
        Block::pack(entries, sections[1]);
    }
}

pub(super) struct Css<'a> {
    directory: Directory<'a>,
    leaves: Exact<'a>,
}

impl<'a> Css<'a> {
    pub fn open(simd: Simd, sections: &[&'a [u64]]) -> Self {
        let leaves = Exact::open(sections[1]);
        Self { directory: Directory::open(simd, leaves.blocks().len(), sections[0]), leaves }
    }
}

impl Index for Css<'_> {
    fn predict(&self, within: Subtree, batch: &[Tuple], hints: &mut [u64], prefetching: bool) {
        self.directory.descend(within, 0, batch, hints, prefetching);
    }

    fn search(&self, searcher: &mut Searcher, batch: &[Tuple], hints: &mut [u64], values: &mut [u64]) -> u64 {
        searcher.run(self.leaves, batch, hints, values)
    }

    fn look_up_singly(&self, within: Subtree, searcher: &mut Searcher, probes: &[Tuple], values: &mut [u64]) {
        searcher.run_singly(
            self.leaves,
            probes,
            values,
            #[inline(always)]
            |key| self.directory.node_of(within, 0, key),
        );
    }

    fn hierarchy(&self) -> Option<&dyn Hierarchy> {
        Some(self)
    }
}

impl Hierarchy for Css<'_> {
    fn cells(&self) -> usize {
        self.leaves.blocks().len()
    }

    fn bytes(&self) -> usize {
        size_of::<u64>() * Directory::words(self.cells())
    }

    fn route(&self, from: Subtree, height: u32, batch: &[Tuple], nodes: &mut [u64]) {
        self.directory.descend(from, height, batch, nodes, false);
    }

    fn route_singly(&self, from: Subtree, height: u32, probes: &[Tuple], nodes: &mut [u64]) {
        self.directory.descend_singly(from, height, probes, nodes);
    }
}
