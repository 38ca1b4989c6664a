//! The sorts of MWAY and MPSM, for inputs of any size, and the multi-way merge.

use serde::{Deserialize, Serialize};

use super::{ModelSorter, bitonic, learned};
use crate::model::Cdf;
use crate::partition::Rule;
use crate::simd::{Simd, prefetch};
use crate::{Tuple, grown, sample};

/// Tuples that a pass over a large input aims to leave in each bucket.
const BUCKET: usize = 4096;
const MOST_BUCKETS: usize = 1024;

/// How a [`RunSorter`] sorts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Method {
    /// Radix passes until a piece fits the cache, then the SIMD sort.
    Radix,
    /// Our LearnedSort: every call samples, trains a CDF, distributes by it and repairs.
    Learned,
    /// LearnedSort as published, which keeps no buffer between calls.
    PublishedLearned,
    /// The input is one partition of a model that is known already.
    Model,
    /// The input is a few sorted runs, one after another: a tree of SIMD merges.
    Merge,
}

/// Sorts one run after another by the same method, and keeps its buffers between them.
pub struct RunSorter {
    simd: Simd,
    method: Method,
    by_model: ModelSorter,
    spare: Vec<Tuple>,
}

impl RunSorter {
    pub fn new(simd: Simd, method: Method) -> Self {
        Self { simd, method, by_model: ModelSorter::new(simd), spare: Vec::new() }
    }

    /// Writes the tuples of `fragments` to `out`, which has just their length.
    pub fn sort(&mut self, fragments: &[&[Tuple]], out: &mut [Tuple]) {
        match self.method {
            Method::Radix => self.radix_sort(fragments, out),
            Method::Learned => self.learned_sort(fragments, out),
            Method::PublishedLearned => learned::sort(self.simd, fragments, out),
            Method::Model => self.by_model.sort(fragments, out),
            Method::Merge => {
                gather(fragments, out);
                let descents = (1..out.len()).filter(|&at| out[at].key < out[at - 1].key);
                let bounds: Vec<usize> = [0].into_iter().chain(descents).chain([out.len()]).collect();
                merge_tree(self.simd, &bounds, out, grown(&mut self.spare, bounds[bounds.len() - 1]), false);
            }
        }
    }

    fn radix_sort(&mut self, fragments: &[&[Tuple]], out: &mut [Tuple]) {
        let simd = self.simd;
        let len = out.len();
        if len <= 16 * BUCKET {
            gather(fragments, out);
            return bitonic::sort(simd, out, grown(&mut self.spare, len));
        }
        let keys = fragments.iter().copied().flatten().map(|tuple| tuple.key);
        let (low, high) = keys.fold((u64::MAX, 0), |(low, high), key| (key.min(low), key.max(high)));
        if low == high {
            return gather(fragments, out);
        }
        let rule = Rule::radix(low, high, (len / 256).min(MOST_BUCKETS) as u32);
        for piece in distribute(fragments, rule.buckets(), out, |batch, to| rule.buckets_of(simd, batch, to))
        {
            if piece.len() <= 64 * BUCKET {
                bitonic::sort(simd, piece, grown(&mut self.spare, piece.len()));
            } else if !piece.is_sorted_by_key(|tuple| tuple.key) {
                let unsorted = piece.to_vec();
                self.radix_sort(&[&unsorted], piece);
            }
        }
    }

    fn learned_sort(&mut self, fragments: &[&[Tuple]], out: &mut [Tuple]) {
        let simd = self.simd;
        let buckets = (out.len() / BUCKET).clamp(2, MOST_BUCKETS);
        let mut keys = sample::keys(fragments, (out.len() / 100).min(64 * buckets), out.len() as u64);
        keys.sort_unstable();
        let model = Cdf::train(&keys, buckets as u32);
        for piece in
            distribute(fragments, buckets as u32, out, |batch, to| model.partitions_of(simd, batch, to))
        {
            if !piece.is_sorted_by_key(|tuple| tuple.key) {
                let unsorted = grown(&mut self.spare, piece.len());
                unsorted.copy_from_slice(piece);
                self.by_model.sort(&[unsorted], piece);
            }
        }
    }
}

pub(super) fn gather(fragments: &[&[Tuple]], mut out: &mut [Tuple]) {
    for fragment in fragments {
        out.split_off_mut(..fragment.len()).expect("room for all fragments").copy_from_slice(fragment);
    }
}

/// Copies the tuples to `out`, grouped by the bucket that `classify` gives each, and returns the buckets.
/// A first pass counts them, so that the second leaves no gaps.
fn distribute<'a>(
    fragments: &[&[Tuple]],
    buckets: u32,
    mut out: &'a mut [Tuple],
    classify: impl Fn(&[Tuple], &mut [u32]),
) -> Vec<&'a mut [Tuple]> {
    let batches = fragments.iter().flat_map(|fragment| fragment.chunks(64));
    let mut counts = vec![0; buckets as usize];
    let mut chosen = [0; 64];
    for batch in batches.clone() {
        classify(batch, &mut chosen[..batch.len()]);
        chosen[..batch.len()].iter().for_each(|&bucket| counts[bucket as usize] += 1);
    }
    let mut cursors: Vec<usize> =
        counts.iter().scan(0, |sum, count| Some(std::mem::replace(sum, *sum + count))).collect();
    for batch in batches {
        classify(batch, &mut chosen[..batch.len()]);
        for (&tuple, &bucket) in batch.iter().zip(&chosen) {
            let cursor = &mut cursors[bucket as usize];
            prefetch(out, *cursor + 4);
            out[*cursor] = tuple;
            *cursor += 1;
        }
    }
    counts.into_iter().map(|count| out.split_off_mut(..count).expect("the counts add up")).collect()
}

/// Merges the runs between `bounds`, which index both `runs` and `spare`. The result is in `spare` if
/// `into_spare`, and otherwise in `runs`.
fn merge_tree(simd: Simd, bounds: &[usize], runs: &mut [Tuple], spare: &mut [Tuple], into_spare: bool) {
    let half = bounds.len() / 2;
    let start = bounds[0];
    let end = bounds[bounds.len() - 1];
    if bounds.len() > 2 {
        merge_tree(simd, &bounds[..=half], runs, spare, !into_spare);
        merge_tree(simd, &bounds[half..], runs, spare, !into_spare);
        let (from, to) = if into_spare { (runs, spare) } else { (spare, runs) };
        bitonic::merge(simd, &from[start..bounds[half]], &from[bounds[half]..end], &mut to[start..end]);
    } else if into_spare {
        spare[start..end].copy_from_slice(&runs[start..end]);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{assert_sorts, config, keys, tuples};

    fn check(input: &[Tuple], fragment: usize, method: Method) {
        let mut sorted = vec![Tuple::default(); input.len()];
        RunSorter::new(Simd::detect(), method).sort(&input.chunks(fragment).collect::<Vec<_>>(), &mut sorted);
        assert_sorts(input, &sorted);
    }

    #[test]
    fn an_outlier_costs_another_radix_pass() {
        let keys: Vec<u64> = (0..300_000).map(|row| row * 7919 % 100_003).chain([u64::MAX]).collect();
        check(&tuples(&keys), 5000, Method::Radix);
    }

    proptest! {
        #![proptest_config(config(40))]

        #[test]
        fn every_method_sorts(keys in prop_oneof![4 => keys(3000), 1 => keys(120_000)], run in 1..2000usize) {
            let mut input = tuples(&keys);
            check(&input, run, Method::Radix);
            check(&input, run, Method::Learned);
            check(&input, run, Method::PublishedLearned);
            input.chunks_mut(run).for_each(<[_]>::sort_unstable);
            check(&input, 100, Method::Merge);
        }
    }
}
