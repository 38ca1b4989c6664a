//! The classical hash index: hashing into chained buckets.
//!
//! ```text
//! section 0   | the number of buckets | the place of the hash function in `Function::ALL` |
//! section 1   | buckets | chains |      as `chains` lays them out, with hashes in place of keys
//! ```

use rayon::prelude::*;

use super::block::Block;
use super::chains::{self, ChainsPlan, Homes};
use super::search::{Cursor, LastMile, Searcher};
use super::structures::Hashing;
use super::{Index, Plan, Subtree};
use crate::Tuple;
use crate::hash::{HashFunction, scale};
use crate::simd::Simd;

/// Each is a bijection, so the table holds hashes in place of keys.
#[derive(Clone, Copy, PartialEq)]
enum Function {
    Ours(HashFunction),
    Murmur,
}

impl Function {
    const ALL: [Self; 3] =
        [Self::Ours(HashFunction::Multiplied), Self::Ours(HashFunction::Mixed), Self::Murmur];

    #[inline(always)]
    fn hash(self, key: u64) -> u64 {
        let fold = |word: u64| word ^ word >> 33;
        match self {
            Self::Ours(function) => function.hash(key),
            Self::Murmur => {
                fold(fold(fold(key).wrapping_mul(0xff51_afd7_ed55_8ccd)).wrapping_mul(0xc4ce_b9fe_1a85_ec53))
            }
        }
    }
}

pub(super) struct HashPlan {
    function: Function,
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
    pub fn new(entries: &[Tuple], hashing: Hashing) -> Self {
        let span = entries.first().zip(entries.last()).map_or(0, |(first, last)| last.key - first.key);
        let function = match hashing {
            Hashing::Adaptive => Function::Ours(HashFunction::for_keys(entries.len(), span)),
            Hashing::Murmur => Function::Murmur,
        };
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
        sections[0][1] = Function::ALL.iter().take_while(|&&other| other != self.function).count() as u64;
        self.chains.write(&self.hashed, homes(entries.len()), sections[1]);
    }
}

/// A hint is the key's hash.
#[derive(Clone, Copy)]
pub(super) struct Hash<'a> {
    function: Function,
    buckets: usize,
    blocks: &'a [Block],
}

impl<'a> Hash<'a> {
    pub fn open(sections: &[&'a [u64]]) -> Self {
        let function = Function::ALL[sections[0][1] as usize];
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

#[cfg(test)]
mod tests {
    #[test]
    fn murmur_gives_the_values_of_its_reference() {
        assert_eq!([0, 1].map(|key| super::Function::Murmur.hash(key)), [0, 0xb456_bcfc_34c2_cb2c]);
    }
}
