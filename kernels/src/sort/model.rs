//! The model-driven sort: predict each tuple's position from its key, order by that, then repair.
//!
//! Inside one partition the CDF is refitted as a line from the least key to the greatest, and scaled up to
//! far more positions than there are tuples. Few tuples then share a position, so ordering the positions,
//! which takes no comparisons, leaves little to repair.
//!
//! ```text
//! sort(tuples):
//!     low, high = the least and the greatest key
//!     if the keys are dense: counting sort with a counter for each key value, and return
//!     positions = line(low, high) applied to each key
//!     order     = the indexes of the tuples, by position          (see `order`)
//!     sorted    = the tuples in that order
//!     for each descent, which is a key below the one before it:
//!         run = the tuples that share its position
//!         swap a run of two, sort a short run by `rank`, or else sort(run)
//! ```
//!
//! # Invariants
//!
//! - The line never falls as keys rise. Tuples at different positions are thus in the right order, and
//!   every descent lies inside a run of one position.
//! - A run without a descent is sorted already, and is not touched again.
//! - A long run, where keys cluster, is sorted with a line of its own over a much narrower range of keys.
//!   So a poor fit costs time, but the result is always sorted.
//!
//! # Example
//!
//! With only 8 positions, to make two keys share one:
//!
//! ```text
//! keys         53  10  90  51  31
//! positions     4   0   7   4   2
//! order         1   4   0   3   2
//! collected    10  31  53  51  90      51 is a descent, in the run of position 4
//! repaired     10  31  51  53  90
//! ```

use super::order::{self, Orderer};
use super::rank;
use crate::model::Line;
use crate::simd::{Simd, prefetch};
use crate::{Tuple, grown, total_len};

/// Keys are dense if their range has at most this many values for each tuple.
const DENSE: u64 = 4;

/// Sorts partitions that fit the cache, and keeps its buffers between them.
pub struct ModelSorter {
    simd: Simd,
    unsorted: Vec<Tuple>,
    /// Each tuple's position, and then the order of the tuples. For dense keys it holds the counters.
    positions: Vec<u32>,
    orderer: Orderer,
    /// Scratch space for [`rank::sort`].
    short_run: [Tuple; rank::MOST],
}

impl ModelSorter {
    pub fn new(simd: Simd) -> Self {
        Self {
            simd,
            unsorted: Vec::new(),
            positions: Vec::new(),
            orderer: Orderer::new(),
            short_run: [Tuple::default(); rank::MOST],
        }
    }

    /// Writes the tuples of `fragments` to `sorted`, which has just their length.
    pub fn sort(&mut self, fragments: &[&[Tuple]], sorted: &mut [Tuple]) {
        assert_eq!(total_len(fragments), sorted.len());
        let (low, high) = self.gather(fragments, sorted.len());
        self.place(low, high, sorted);
    }

    /// Copies the fragments to `unsorted`, and returns their least and greatest key.
    fn gather(&mut self, fragments: &[&[Tuple]], len: usize) -> (u64, u64) {
        const AHEAD: usize = 96;
        let mut free = grown(&mut self.unsorted, len);
        let mut low = u64::MAX;
        let mut high = 0;
        for (index, &fragment) in fragments.iter().enumerate() {
            // The hardware cannot guess where the next fragment lies, so the last `AHEAD` tuples of this
            // one prefetch its start. The others prefetch `AHEAD` tuples further on.
            let (body, tail) = fragment.split_at(fragment.len().saturating_sub(AHEAD));
            let next = fragments.get(index + 1).copied().unwrap_or(tail);
            for (tuples, coming) in [(body, &fragment[fragment.len().min(AHEAD)..]), (tail, next)] {
                let copies = free.split_off_mut(..tuples.len()).expect("room for all fragments");
                for (index, (&tuple, copy)) in tuples.iter().zip(copies).enumerate() {
                    prefetch(coming, index);
                    (low, high) = (low.min(tuple.key), high.max(tuple.key));
                    *copy = tuple;
                }
            }
        }
        (low, high)
    }

    /// Sorts the tuples that [`Self::gather`] has copied, whose keys are in `low..=high`, into `sorted`.
    fn place(&mut self, low: u64, high: u64, sorted: &mut [Tuple]) {
        let len = sorted.len();
        let simd = self.simd;
        let unsorted = &self.unsorted[..len];
        if low >= high || len > order::MOST {
            sorted.copy_from_slice(unsorted);
            return sorted.sort_unstable_by_key(|tuple| tuple.key);
        }
        if high - low < DENSE * len as u64 {
            return order::place_exactly(
                unsorted,
                low,
                grown(&mut self.positions, (high - low) as usize + 1),
                sorted,
            );
        }
        let positions = grown(&mut self.positions, len);
        let line = Line::new(low, high, 1 << order::position_bits(len));
        line.slots(simd, unsorted, positions);
        let ignored = simd.run(
            #[inline(always)]
            || self.orderer.order(positions, high - low),
        );
        let descents = collect(unsorted, positions, sorted);
        simd.run(
            #[inline(always)]
            || {
                let mut repaired = 0;
                while let Some(at) = next_set_bit(&descents, repaired) {
                    repaired = self.repair(|key| line.slot(key) >> ignored, sorted, at);
                }
            },
        );
    }

    /// Sorts the tuples that share the position of `tuples[at]`, and returns where they end. Each
    /// level of this recursion narrows the key range by a factor of at least 2^8.
    #[inline(always)]
    fn repair(&mut self, position_of: impl Fn(u64) -> u32, tuples: &mut [Tuple], at: usize) -> usize {
        let position = position_of(tuples[at].key);
        let shares = |tuple: &&Tuple| position_of(tuple.key) == position;
        let start = at - tuples[..at].iter().rev().take_while(shares).count();
        let end = at + tuples[at..].iter().take_while(shares).count();
        match &mut tuples[start..end] {
            [first, second] => std::mem::swap(first, second),
            run if run.len() <= rank::MOST => rank::sort(run, &mut self.short_run),
            run => {
                let (low, high) = self.gather(&[run], run.len());
                self.place(low, high, run);
            }
        }
        end
    }
}

/// The index of the first set bit at or after `from`.
#[inline(always)]
fn next_set_bit(bits: &[u64], from: usize) -> Option<usize> {
    let (mut index, mut word) = (from / 64, bits.get(from / 64)? & u64::MAX << (from % 64));
    while word == 0 {
        index += 1;
        word = *bits.get(index)?;
    }
    Some(index * 64 + word.trailing_zeros() as usize)
}

/// Fetches the tuples in `order`, and returns a bit for each: whether its key is below the one before.
fn collect(unsorted: &[Tuple], order: &[u32], sorted: &mut [Tuple]) -> Vec<u64> {
    let mut previous = 0;
    let word = |(order, sorted): (&[u32], &mut [Tuple])| {
        let mut descents = 0u64;
        for (&index, slot) in order.iter().zip(sorted) {
            let tuple = &unsorted[index as usize];
            *slot = *tuple;
            descents = descents * 2 + u64::from(tuple.key < previous);
            previous = tuple.key;
        }
        descents.reverse_bits() >> (64 - order.len())
    };
    order.chunks(64).zip(sorted.chunks_mut(64)).map(word).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{config, keys, tuples};

    proptest! {
        #![proptest_config(config(200))]

        #[test]
        fn equals_the_standard_sort(keys in keys(20_000), fragment in 1..3000usize) {
            let mut input = tuples(&keys);
            let results: Vec<Vec<Tuple>> = Simd::available().into_iter().map(|simd| {
                let mut sorted = vec![Tuple::default(); input.len()];
                ModelSorter::new(simd).sort(&input.chunks(fragment).collect::<Vec<_>>(), &mut sorted);
                sorted
            }).collect();
            input.sort_unstable();
            for mut sorted in results {
                prop_assert!(sorted.is_sorted_by_key(|tuple| tuple.key));
                sorted.sort_unstable();
                prop_assert_eq!(&sorted, &input);
            }
        }
    }
}
