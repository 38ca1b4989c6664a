//! A chained hash table with one bucket of four for each entry.
//!
//! A bucket with more entries keeps three, and links to the rest with its last slot. The blocks of a chain
//! are adjacent and sorted, so that even a very long chain takes few steps. For a bucket with the nine
//! keys `a` to `i`:
//!
//! ```text
//! blocks   | bucket 0 | bucket 1 | ... | chains, in the order of their buckets |
//!
//! bucket   keys    a  b  c  d          chain   | d  e  f  g | h  i  -  - |
//!          values  .  .  .  link ------------->
//!
//! link     | bit 63: set | bits 62..27: the chain's first block | bits 26..0: its number of blocks |
//! ```

use std::ops::Range;

use super::block::Block;
use super::entries::ABSENT;
use super::search::Cursor;
use super::{cut, take};
use crate::simd::Simd;
use crate::{Tuple, parallel};

/// Marks a value as a link. The key in a link's slot is the least of its chain.
const LINK: u64 = 1 << 63;
const LENGTH_BITS: u32 = 27;
/// How many entries stay in a bucket that has a chain, and so also the slot of the link.
const KEPT: usize = Block::SLOTS - 1;
/// The buckets of one task.
const PIECE: usize = 1 << 12;

/// A function that sets the bucket of each entry. The bucket must not fall as keys rise.
pub(super) trait Homes: Fn(&[Tuple], &mut [u64]) + Sync {}
impl<T: Fn(&[Tuple], &mut [u64]) + Sync> Homes for T {}

pub(super) struct ChainsPlan {
    buckets: usize,
    /// For each task's buckets: the ranks of their entries, and the number of blocks in their chains.
    pieces: Vec<(Range<usize>, usize)>,
}

/// Calls `visit` with each bucket that has entries.
fn each_bucket(mut entries: &[Tuple], homes: &impl Homes, mut visit: impl FnMut(usize, &[Tuple])) {
    let mut buckets = vec![0; entries.len()];
    homes(entries, &mut buckets);
    for run in buckets.chunk_by(PartialEq::eq) {
        let (here, rest) = entries.split_at(run.len());
        visit(run[0] as usize, here);
        entries = rest;
    }
}

fn chain_blocks(entries: usize) -> usize {
    if entries > Block::SLOTS { Block::count(entries - KEPT) } else { 0 }
}

impl ChainsPlan {
    pub fn buckets(entries: usize) -> usize {
        entries.max(1)
    }

    pub fn new(entries: &[Tuple], homes: impl Homes) -> Self {
        let buckets = Self::buckets(entries.len());
        let start = |piece: usize| {
            entries.partition_point(|&entry| {
                let mut bucket = [0];
                homes(&[entry], &mut bucket);
                (bucket[0] as usize) < piece * PIECE
            })
        };
        let measure = |piece| {
            let range = start(piece)..start(piece + 1);
            let mut blocks = 0;
            each_bucket(&entries[range.clone()], &homes, |_, here| blocks += chain_blocks(here.len()));
            (range, blocks)
        };
        Self { buckets, pieces: parallel::map(0..buckets.div_ceil(PIECE), measure) }
    }

    /// The words of the buckets, and of the chains that follow them.
    pub fn words(&self) -> usize {
        Block::WORDS * (self.buckets + self.pieces.iter().map(|piece| piece.1).sum::<usize>())
    }

    pub fn write(&self, entries: &[Tuple], homes: impl Homes, words: &mut [u64]) {
        let (buckets, chains) = bytemuck::cast_slice_mut::<_, Block>(words).split_at_mut(self.buckets);
        let lens = self.pieces.iter().map(|piece| piece.1);
        let firsts: Vec<usize> =
            lens.clone().scan(self.buckets, |next, len| Some(std::mem::replace(next, *next + len))).collect();
        let tasks = buckets.chunks_mut(PIECE).zip(cut(chains, lens)).zip(firsts).zip(&self.pieces);
        parallel::each(tasks, |(((buckets, mut chains), mut first), (range, _))| {
            buckets.fill(Block::EMPTY);
            each_bucket(&entries[range.clone()], &homes, |bucket, here| {
                let (bucket, len) = (&mut buckets[bucket % PIECE], chain_blocks(here.len()));
                *bucket = Block::of(here);
                if len > 0 {
                    assert!(len < 1 << LENGTH_BITS, "half a billion keys share a bucket");
                    bucket.values[KEPT] = LINK | (first as u64) << LENGTH_BITS | len as u64;
                    let chain = take(&mut chains, len).iter_mut().zip(here[KEPT..].chunks(Block::SLOTS));
                    chain.for_each(|(block, entries)| *block = Block::of(entries));
                    first += len;
                }
            });
        });
    }
}

/// The value in a bucket, and whether the search goes on in its chain.
#[inline(always)]
pub(super) fn look_in(simd: Simd, bucket: &Block, key: u64) -> (u64, bool) {
    let linked = (LINK..ABSENT).contains(&bucket.values[KEPT]);
    (bucket.find(simd, key), linked & (key >= bucket.keys[KEPT]))
}

/// The search for `key` in the chain that `bucket` links to.
#[inline(always)]
pub(super) fn follow(bucket: &Block, key: u64) -> Cursor {
    let link = bucket.values[KEPT] - LINK;
    let first = (link >> LENGTH_BITS) as usize;
    Cursor::binary(key, first, first + (link % (1 << LENGTH_BITS)) as usize)
}
