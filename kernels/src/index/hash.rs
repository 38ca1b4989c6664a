//! The classical hash index: multiplicative hashing into chained buckets.
//!
//! ```text
//! section 0   | the number of buckets |
//! section 1   | buckets | chains |      as `chains` lays them out, with hashes in place of keys
//! ```

use rayon::prelude::*;

use super::block::Block;
use super::chains::{self, ChainsPlan, Homes};
use super::search::{Cursor, LastMile, Searcher};
use super::{Index, Plan, Subtree};
use crate::Tuple;
use crate::hash::{GOLDEN, scale};
use crate::simd::Simd;

/// A bijection, so the table holds hashes in place of keys.
#[inline(always)]
fn hash(key: u64) -> u64 {
    key.wrapping_mul(GOLDEN)
}

pub(super) struct HashPlan {
    hashed: Vec<Tuple>,
    chains: ChainsPlan,
}

fn homes(entries: usize) -> impl Homes {
    let buckets = ChainsPlan::buckets(entries);
    move |hashed: &[Tuple], out: &mut [u64]| {
        out.iter_mut().zip(hashed).for_each(|(bucket, entry)| *bucket = scale(entry.key, buckets) as u64);
    }
}

impl HashPlan {
    pub fn new(entries: &[Tuple]) -> Self {
        let mut hashed: Vec<Tuple> =
            entries.par_iter().map(|&entry| Tuple { key: hash(entry.key), ..entry }).collect();
        hashed.par_sort_unstable_by_key(|entry| entry.key);
        Self { chains: ChainsPlan::new(&hashed, homes(hashed.len())), hashed }
    }
}

impl Plan for HashPlan {
    fn sections(&self) -> Vec<usize> {
        vec![1, self.chains.words()]
    }

    fn write(&self, entries: &[Tuple], sections: &mut [&mut [u64]]) {
        sections[0][0] = ChainsPlan::buckets(entries.len()) as u64;
        self.chains.write(&self.hashed, homes(entries.len()), sections[1]);
    }
}

/// A hint is the key's hash.
#[derive(Clone, Copy)]
pub(super) struct Hash<'a> {
    buckets: usize,
    blocks: &'a [Block],
}

impl<'a> Hash<'a> {
    pub fn open(sections: &[&'a [u64]]) -> Self {
        Self { buckets: sections[0][0] as usize, blocks: bytemuck::cast_slice(sections[1]) }
    }
}

impl Index for Hash<'_> {
    fn predict(&self, _: Subtree, batch: &[Tuple], hints: &mut [u64], _: bool) {
        hints.iter_mut().zip(batch).for_each(|(hint, tuple)| *hint = hash(tuple.key));
    }

    fn search(&self, searcher: &mut Searcher, batch: &[Tuple], hints: &mut [u64], values: &mut [u64]) -> u64 {
        searcher.run(*self, batch, hints, values)
    }

    fn look_up_singly(&self, _: Subtree, searcher: &mut Searcher, probes: &[Tuple], values: &mut [u64]) {
        searcher.run_singly(*self, probes, values, hash);
    }
}

impl LastMile for Hash<'_> {
    #[inline(always)]
    fn blocks(&self) -> &[Block] {
        self.blocks
    }

    #[inline(always)]
    fn home(&self, hash: u64) -> usize {
        scale(hash, self.buckets)
    }

    #[inline(always)]
    fn first(&self, simd: Simd, _: u64, hash: u64) -> (u64, bool) {
        chains::look_in(simd, &self.blocks[self.home(hash)], hash)
    }

    #[inline(always)]
    fn rest(&self, _: u64, hash: u64) -> Cursor {
        chains::follow(&self.blocks[self.home(hash)], hash)
    }
}
