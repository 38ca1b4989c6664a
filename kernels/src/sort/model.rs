//! The model-driven sort: predict each tuple's position from its key, order by that, then repair.
//!
//! Inside one partition the CDF is refitted as a line from the least key to the greatest, and scaled up to
//! far more positions than there are tuples. Few tuples then share a position, so ordering the positions,
//! which takes no comparisons, leaves little to repair.
//!
//! ```text
//! sort(tuples):
//!     low, high = the partition's bounds if those are narrow, or else its least and greatest key
//!     if the keys are dense: counting sort with a counter for each key value, and return   (see `dense`)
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

use super::dense::CountingSorter;
use super::descents::Descents;
use super::order::{self, Orderer};
use super::rank;
use crate::format::Format;
use crate::model::{KeyRange, Line};
use crate::scan::key_range;
use crate::simd::Simd;
use crate::{grown, total_len};

/// Sorts partitions that fit the cache, and keeps its buffers between them.
pub struct ModelSorter<F: Format> {
    simd: Simd,
    format: F,
    unsorted: Vec<F::Tuple>,
    /// Each tuple's position, and then the order of the tuples.
    positions: Vec<u32>,
    orderer: Orderer,
    counting: CountingSorter,
    /// Scratch space for [`rank::sort`].
    short_run: [F::Tuple; rank::MOST],
}

impl<F: Format> ModelSorter<F> {
    pub fn new(simd: Simd, format: F) -> Self {
        Self {
            simd,
            format,
            unsorted: Vec::new(),
            positions: Vec::new(),
            orderer: Orderer::new(),
            counting: CountingSorter::default(),
            short_run: [F::Tuple::default(); rank::MOST],
        }
    }

    /// Writes the tuples of `fragments` to `sorted`, which has just their length.
    pub fn sort(&mut self, fragments: &[&[F::Tuple]], sorted: &mut [F::Tuple]) {
        self.sort_within(KeyRange::ALL, fragments, sorted);
    }

    /// As [`sort`](Self::sort), for keys that are known to lie within `bounds`.
    pub fn sort_within(&mut self, bounds: KeyRange, fragments: &[&[F::Tuple]], sorted: &mut [F::Tuple]) {
        assert_eq!(total_len(fragments), sorted.len());
        let Self { simd, format, .. } = *self;
        if CountingSorter::suits(sorted.len(), bounds) {
            return self.counting.sort(simd, format, fragments, bounds, sorted);
        }
        let keys = copy(simd, format, fragments, grown(&mut self.unsorted, sorted.len()));
        self.place(keys, sorted);
    }

    /// Sorts the tuples in `unsorted`, of which these are the least and the greatest key, into `sorted`.
    fn place(&mut self, keys: KeyRange, sorted: &mut [F::Tuple]) {
        let KeyRange { low, high } = keys;
        let len = sorted.len();
        let Self { simd, format, .. } = *self;
        let unsorted = &self.unsorted[..len];
        if low >= high || len > order::MOST {
            sorted.copy_from_slice(unsorted);
            return sorted.sort_unstable_by_key(|&tuple| format.key(tuple));
        }
        if CountingSorter::suits(len, keys) {
            return self.counting.sort(simd, format, &[unsorted], keys, sorted);
        }
        let positions = grown(&mut self.positions, len);
        let line = Line::new(low, high, 1 << order::position_bits(len));
        line.slots(simd, format, unsorted, positions);
        let ignored = simd.run(
            #[inline(always)]
            || self.orderer.order(positions, high - low),
        );
        collect(unsorted, positions, sorted);
        let descents = Descents::of(simd, format, sorted);
        simd.run(
            #[inline(always)]
            || {
                let mut repaired = 0;
                while let Some(at) = descents.first_from(repaired) {
                    repaired = self.repair(|key| line.slot(key) >> ignored, sorted, at);
                }
            },
        );
    }

    /// Sorts the tuples that share the position of `tuples[at]`, and returns where they end. Each
    /// level of this recursion narrows the key range by a factor of at least 2^8.
    #[inline(always)]
    fn repair(&mut self, position_of: impl Fn(u64) -> u32, tuples: &mut [F::Tuple], at: usize) -> usize {
        let format = self.format;
        let position = position_of(format.key(tuples[at]));
        let shares = |tuple: &&F::Tuple| position_of(format.key(**tuple)) == position;
        let start = at - tuples[..at].iter().rev().take_while(shares).count();
        let end = at + tuples[at..].iter().take_while(shares).count();
        match &mut tuples[start..end] {
            [first, second] => std::mem::swap(first, second),
            run if run.len() <= rank::MOST => rank::sort(format, run, &mut self.short_run),
            run => {
                let keys = copy(self.simd, format, &[run], grown(&mut self.unsorted, run.len()));
                self.place(keys, run);
            }
        }
        end
    }
}

/// Copies the fragments to `out`, and returns their least and greatest key.
fn copy<F: Format>(simd: Simd, format: F, fragments: &[&[F::Tuple]], mut out: &mut [F::Tuple]) -> KeyRange {
    simd.run(
        #[inline(always)]
        move || {
            key_range(
                true,
                format,
                fragments,
                #[inline(always)]
                |tuples| {
                    out.split_off_mut(..tuples.len()).expect("room for all fragments").copy_from_slice(tuples)
                },
            )
        },
    )
}

/// Fetches the tuples in `order`. The loop does nothing else, so that many of its loads overlap.
#[inline(never)]
fn collect<T: Copy>(unsorted: &[T], order: &[u32], sorted: &mut [T]) {
    let (orders, order_rest) = order.as_chunks::<4>();
    let (groups, rest) = sorted.as_chunks_mut::<4>();
    for (order, group) in orders.iter().zip(groups) {
        for lane in 0..4 {
            group[lane] = unsorted[order[lane] as usize];
        }
    }
    order_rest.iter().zip(rest).for_each(|(&index, slot)| *slot = unsorted[index as usize]);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{assert_sorts, config, in_both_formats, keys, tuples};

    proptest! {
        #![proptest_config(config(150))]

        #[test]
        fn equals_the_standard_sort(keys in prop_oneof![15 => keys(20_000), 1 => keys(120_000)], fragment in 1..3000usize, margin in prop_oneof![0..99u64, Just(u64::MAX)]) {
            let input = tuples(&keys);
            in_both_formats!(input; |format| for simd in Simd::available() {
                let exact = key_range(false, format, &[&input], |_| {});
                let bounds = KeyRange { low: exact.low.saturating_sub(margin), high: exact.high.saturating_add(margin) };
                let mut sorted = vec![Default::default(); input.len()];
                ModelSorter::new(simd, format).sort_within(bounds, &input.chunks(fragment).collect::<Vec<_>>(), &mut sorted);
                assert_sorts(format, &input, &sorted);
            });
        }
    }
}
