//! The classical hash index: hashing into chained buckets.
//!
//! ```text
//! section 0   | the number of buckets | 1 if the hash function is the mixed one |
//! section 1   | buckets | chains |      as `chains` lays them out, with hashes in place of keys
//! ```

use rayon::prelude::*;

use super::block::Block;
use super::chains::{self, ChainsPlan, Homes};
use super::search::{Cursor, LastMile, Searcher};
use super::{Index, Plan, Subtree};
use crate::Tuple;
use crate::hash::{HashFunction, scale};
use crate::simd::Simd;

pub(super) struct HashPlan {
    /// A bijection, so the table holds hashes in place of keys.
    function: HashFunction,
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
        let span = entries.first().zip(entries.last()).map_or(0, |(first, last)| last.key - first.key);
        let function = HashFunction::for_keys(entries.len(), span);
        let mut hashed: Vec<Tuple> =
            entries.par_iter().map(|&entry| Tuple { key: function.hash(entry.key), ..entry }).collect();
        hashed.par_sort_unstable_by_key(|entry| entry.key);
        Self { function, chains: ChainsPlan::new(&hashed, homes(hashed.len())), hashed }
    }
}

impl Plan for HashPlan {
    fn sections(&self) -> Vec<usize> {
        vec![2, self.chains.words()]
    }

    fn write(&self, entries: &[Tuple], sections: &mut [&mut [u64]]) {
        sections[0][0] = ChainsPlan::buckets(entries.len()) as u64;
        sections[0][1] = u64::from(self.function == HashFunction::Mixed);
        self.chains.write(&self.hashed, homes(entries.len()), sections[1]);
    }
}

/// A hint is the key's hash.
#[derive(Clone, Copy)]
pub(super) struct Hash<'a> {
    function: HashFunction,
    buckets: usize,
    blocks: &'a [Block],
}

impl<'a> Hash<'a> {
    pub fn open(sections: &[&'a [u64]]) -> Self {
        let function = if sections[0][1] == 1 { HashFunction::Mixed } else { HashFunction::Multiplied };
        Self { function, buckets: sections[0][0] as usize, blocks: bytemuck::cast_slice(sections[1]) }
    }
}

impl Index for Hash<'_> {
    fn predict(&self, _: Subtree, batch: &[Tuple], hints: &mut [u64], _: bool) {
        hints.iter_mut().zip(batch).for_each(|(hint, tuple)| *hint = self.function.hash(tuple.key));
    }

    fn search(&self, searcher: &mut Searcher, batch: &[Tuple], hints: &mut [u64], values: &mut [u64]) -> u64 {
        searcher.run(*self, batch, hints, values)
    }

    fn look_up_singly(&self, _: Subtree, searcher: &mut Searcher, probes: &[Tuple], values: &mut [u64]) {
        searcher.run_singly(*self, probes, values, |key| self.function.hash(key));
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
