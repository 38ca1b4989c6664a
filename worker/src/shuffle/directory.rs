//! How a thread tells all others where its partitions lie, without going through the coordinator.
//!
//! Each thread has one directory for each relation. It is the thread's [`PartitionMap`] as words, with a
//! table in the middle that spares readers a search. For a fan-out of F:
//!
//! ```text
//! | bounds, F + 1 words     | first blocks, F + 1 words      | blocks, 2 words each |
//! | where partitions begin  | the block that has each bound  | position, start      |
//! ```
//!
//! A reader wants consecutive partitions `a..b`, and reads twice. First it takes `bounds[a..=b]` and the
//! first blocks of `a` and `b`. Then it takes the blocks between those two. So it reads only its own part
//! of each directory, and all nodes together read each directory about once.
//!
//! A directory is written in the stage that makes the partitions, and is read in a later one.

use std::ops::Range;

use ljcoord_kernels::partition::{Block, BlockList, PartitionMap, Shape};
use ljcoord_kernels::{PerSide, Side, parallel};
use ljcoord_protocol::Area;
use ljcoord_protocol::shuffle::ThreadId;

use super::PartitionRange;
use crate::exchange::{CopyTask, Exchange, stretch_of};
use crate::{Areas, Pool};

const BLOCK_WORDS: usize = size_of::<Block>() / size_of::<usize>();

#[derive(Clone, Copy)]
pub struct DirectoryLayout {
    /// The length of each of the two tables at the front.
    bounds: usize,
    most_blocks: usize,
}

/// Asks for what one producer has of a range of one relation's partitions.
pub struct Query<'a> {
    pub producer: ThreadId,
    pub side: Side,
    pub range: &'a PartitionRange,
}

impl DirectoryLayout {
    pub fn new(fanout: u32, shapes: PerSide<Shape>) -> Self {
        // One more block marks the end of the list.
        let most_blocks = shapes.r.blocks().max(shapes.s.blocks()) + 1;
        Self { bounds: fanout as usize + 1, most_blocks }
    }

    pub fn words(self) -> usize {
        2 * self.bounds + BLOCK_WORDS * self.most_blocks
    }

    /// `origin` is the tuple of the node's region from which the map's extents count.
    pub fn write(self, map: &PartitionMap, origin: usize, words: &mut [usize]) {
        let (bounds, rest) = words.split_at_mut(self.bounds);
        let (first_blocks, blocks) = rest.split_at_mut(self.bounds);
        bounds.copy_from_slice(&map.bounds);
        for (first_block, &bound) in first_blocks.iter_mut().zip(&map.bounds) {
            *first_block = map.blocks.block_at(bound);
        }
        let blocks: &mut [Block] =
            bytemuck::cast_slice_mut(&mut blocks[..BLOCK_WORDS * map.blocks.blocks().len()]);
        for (copy, block) in blocks.iter_mut().zip(map.blocks.blocks()) {
            *copy = Block { position: block.position, start: origin + block.start };
        }
    }

    /// For each query, a map of just the tuples that it asks for. This is collective.
    pub fn read(
        self,
        exchange: &dyn Exchange,
        areas: &Areas,
        pool: &Pool,
        queries: &[Query],
    ) -> Vec<PartitionMap> {
        let heads = self.read_words(exchange, areas, pool, queries, &|_, query| {
            let Range { start, end } = query.range.partitions();
            let first_block = |partition| self.bounds + partition..self.bounds + partition + 1;
            vec![start..end + 1, first_block(start), first_block(end)]
        });
        let blocks = self.read_words(exchange, areas, pool, queries, &|number, _| {
            let &[first, last] = heads[number].last_chunk().expect("two blocks were asked for");
            let word = |block| 2 * self.bounds + BLOCK_WORDS * block;
            // The block after the last says where that one ends.
            std::iter::once(word(first)..word(last + 2)).collect()
        });
        let map = |((mut bounds, blocks), query): ((Vec<usize>, Vec<usize>), &Query)| {
            bounds.truncate(bounds.len() - 2);
            query.range.trim(&mut bounds);
            PartitionMap { bounds, blocks: BlockList::from_blocks(bytemuck::cast_slice(&blocks).to_vec()) }
        };
        pool.install(|| parallel::map(heads.into_iter().zip(blocks).zip(queries), map))
    }

    /// For each query, the words of its directory that `wanted` names, given its number.
    fn read_words(
        self,
        exchange: &dyn Exchange,
        areas: &Areas,
        pool: &Pool,
        queries: &[Query],
        wanted: &(dyn Fn(usize, &Query) -> Vec<Range<usize>> + Sync),
    ) -> Vec<Vec<usize>> {
        let mut answers = vec![Vec::new(); queries.len()];
        let tasks = pool.install(|| {
            parallel::map(answers.iter_mut().zip(queries).enumerate(), |(number, (answer, query))| {
                let ranges = wanted(number, query);
                answer.resize(ranges.iter().map(Range::len).sum(), 0);
                let base = (2 * query.producer.thread + query.side as usize) * self.words();
                let stretch = |words: Range<usize>| {
                    stretch_of::<usize>(Area::Directory, base + words.start..base + words.end)
                };
                CopyTask {
                    node: query.producer.node,
                    stretches: ranges.into_iter().map(stretch).collect(),
                    out: bytemuck::cast_slice_mut(answer),
                }
            })
        });
        exchange.read(areas, pool, tasks);
        answers
    }
}
