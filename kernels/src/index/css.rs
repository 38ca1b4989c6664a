//! The cache-sensitive search tree: a directory over the blocks of a sorted array.

use super::block::Block;
use super::buffers::{Hierarchy, Subtree};
use super::directory::Directory;
use super::search::{Cursor, LastMile, Searcher};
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

/// A hint is the only block that can hold the key.
pub(super) struct Css<'a> {
    directory: Directory<'a>,
    leaves: Leaves<'a>,
}

#[derive(Clone, Copy)]
struct Leaves<'a>(&'a [Block]);

impl<'a> Css<'a> {
    pub fn open(simd: Simd, sections: &[&'a [u64]]) -> Self {
        let blocks: &[Block] = bytemuck::cast_slice(sections[1]);
        Self { directory: Directory::open(simd, blocks.len(), sections[0]), leaves: Leaves(blocks) }
    }
}

impl Index for Css<'_> {
    fn predict(&self, within: Subtree, batch: &[Tuple], hints: &mut [u64], prefetching: bool) {
        self.directory.descend(within, 0, batch, hints, prefetching);
    }

    fn search(&self, searcher: &mut Searcher, batch: &[Tuple], hints: &mut [u64], values: &mut [u64]) -> u64 {
        searcher.run(self.leaves, batch, hints, values)
    }

    fn hierarchy(&self) -> Option<&dyn Hierarchy> {
        Some(self)
    }
}

impl Hierarchy for Css<'_> {
    fn cells(&self) -> usize {
        self.leaves.0.len()
    }

    fn bytes(&self) -> usize {
        size_of::<u64>() * Directory::words(self.cells())
    }

    fn route(&self, from: Subtree, height: u32, batch: &[Tuple], nodes: &mut [u64]) {
        self.directory.descend(from, height, batch, nodes, false);
    }
}

impl LastMile for Leaves<'_> {
    #[inline(always)]
    fn blocks(&self) -> &[Block] {
        self.0
    }

    #[inline(always)]
    fn home(&self, block: u64) -> usize {
        block as usize
    }

    #[inline(always)]
    fn first(&self, simd: Simd, key: u64, block: u64) -> (u64, bool) {
        (self.0[block as usize].find(simd, key), false)
    }

    #[inline(always)]
    fn rest(&self, key: u64, block: u64) -> Cursor {
        Cursor::binary(key, block as usize, block as usize + 1)
    }
}
