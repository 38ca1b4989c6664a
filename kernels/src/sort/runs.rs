//! The sorts of MWAY and MPSM, for inputs of any size, and the multi-way merge.

use serde::{Deserialize, Serialize};

use super::{ModelSorter, bitonic, learned};
use crate::format::{Encoding, Format, Wide};
use crate::model::{Cdf, KeyRange};
use crate::partition::Rule;
use crate::simd::{Simd, prefetch};
use crate::{Tuple, gather, grown, sample};

/// Tuples that a pass over a large input aims to leave in each bucket.
const BUCKET: usize = 4096;
const MOST_BUCKETS: usize = 1024;

/// How a [`RunSorter`] sorts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Method {
    /// Radix passes until a piece fits the cache, then the SIMD sort.
    Radix,
    /// The SIMD sort alone, however large the input is.
    Bitonic,
    /// Our LearnedSort: every call samples, trains a CDF, distributes by it and repairs.
    Learned,
    /// LearnedSort as published, which keeps no buffer between calls.
    PublishedLearned,
    /// The input is one partition of a model that is known already. One that is far too large for the cache is
    /// sorted as by `Learned`.
    Model,
    /// The input is a few sorted runs, one after another: a tree of SIMD merges.
    Merge,
}

/// Sorts one run after another by the same method, and keeps its buffers between them.
pub struct RunSorter<F: Format> {
    simd: Simd,
    format: F,
    method: Method,
    by_model: ModelSorter<F>,
    spare: Vec<F::Tuple>,
}

impl<F: Format> RunSorter<F> {
    pub fn new(simd: Simd, format: F, method: Method) -> Self {
        Self { simd, format, method, by_model: ModelSorter::new(simd, format), spare: Vec::new() }
    }

    /// Writes the tuples of `fragments` to `out`, which has just their length.
    pub fn sort(&mut self, fragments: &[&[F::Tuple]], out: &mut [F::Tuple]) {
        self.sort_using(fragments, out, &mut []);
    }

    /// As [`sort`](Self::sort). The SIMD sort needs a second buffer as long as `out`, and takes `room` for that if
    /// it is long enough. For a large input, that saves faulting fresh memory.
    pub fn sort_using(&mut self, fragments: &[&[F::Tuple]], out: &mut [F::Tuple], room: &mut [F::Tuple]) {
        let Self { simd, format, .. } = *self;
        match self.method {
            Method::Radix if out.len() > 16 * BUCKET => self.sort_fragments_by_buckets(fragments, out),
            Method::Radix | Method::Bitonic => {
                gather(fragments, out);
                self.sort_by_simd(out, room);
            }
            Method::Model if out.len() <= 16 * BUCKET => self.by_model.sort(fragments, out),
            Method::Learned | Method::Model => self.sort_fragments_by_buckets(fragments, out),
            Method::PublishedLearned => learned::sort(simd, format, fragments, out),
            Method::Merge => {
                gather(fragments, out);
                let descents = (1..out.len()).filter(|&at| format.key(out[at]) < format.key(out[at - 1]));
                let bounds: Vec<usize> = [0].into_iter().chain(descents).chain([out.len()]).collect();
                merge_tree(
                    simd,
                    format,
                    &bounds,
                    out,
                    grown(&mut self.spare, bounds[bounds.len() - 1]),
                    false,
                );
            }
        }
    }

    fn sort_by_simd(&mut self, tuples: &mut [F::Tuple], room: &mut [F::Tuple]) {
        let spare = room.get_mut(..tuples.len()).unwrap_or_else(|| grown(&mut self.spare, tuples.len()));
        bitonic::sort(self.simd, self.format, tuples, spare);
    }

    fn sort_fragments_by_buckets(&mut self, fragments: &[&[F::Tuple]], out: &mut [F::Tuple]) {
        self.sort_by_buckets(self.format, fragments, out, |batch, room| {
            room[..batch.len()].copy_from_slice(batch);
            true
        });
    }

    /// As [`sort`](Self::sort), for keys that are known to lie within `bounds`.
    pub fn sort_within(&mut self, bounds: KeyRange, fragments: &[&[F::Tuple]], out: &mut [F::Tuple]) {
        match self.method {
            Method::Model if bounds != KeyRange::ALL => self.by_model.sort_within(bounds, fragments, out),
            _ => self.sort(fragments, out),
        }
    }

    /// As [`sort_using`](Self::sort_using), for tuples of an input, which the first pass packs. `encoding` has one base
    /// for all of them. Returns whether they all fit.
    pub fn sort_input(
        &mut self,
        encoding: impl Encoding<Format = F>,
        input: &[Tuple],
        out: &mut [F::Tuple],
        room: &mut [F::Tuple],
    ) -> bool {
        if let Some(same) = encoding.unchanged(input) {
            self.sort_using(&[same], out, room);
            return true;
        }
        let simd = self.simd;
        let encode =
            |batch: &[Tuple], room: &mut [F::Tuple]| encoding.encode(simd, batch, &[], room).is_some();
        if matches!(self.method, Method::Radix | Method::Learned) {
            return self.sort_by_buckets(Wide, &[input], out, encode);
        }
        if self.method == Method::Bitonic {
            let fits = encode(input, out);
            self.sort_by_simd(out, room);
            return fits;
        }
        let mut encoded = vec![F::Tuple::default(); input.len()];
        let fits = encode(input, &mut encoded);
        self.sort(&[&encoded], out);
        fits
    }

    /// Distributes tuples of the format `given` by a radix or by a model, and sorts each bucket. `convert`
    /// writes a batch in our own format, and returns whether it fits.
    fn sort_by_buckets<G: Format>(
        &mut self,
        given: G,
        fragments: &[&[G::Tuple]],
        out: &mut [F::Tuple],
        convert: impl Fn(&[G::Tuple], &mut [F::Tuple]) -> bool,
    ) -> bool {
        let simd = self.simd;
        let len = out.len();
        let buckets = if self.method == Method::Radix {
            let keys = fragments.iter().copied().flatten().map(|&tuple| given.key(tuple));
            let (low, high) = keys.fold((u64::MAX, 0), |(low, high), key| (key.min(low), key.max(high)));
            let rule = Rule::radix(low.min(high), high, (len / 256).clamp(2, MOST_BUCKETS) as u32);
            let classify = |batch: &[G::Tuple], to: &mut [u32]| rule.buckets_of(simd, given, batch, to);
            distribute(fragments, rule.buckets(), out, classify, convert)
        } else {
            let count = (len / BUCKET).clamp(2, MOST_BUCKETS);
            let mut keys = sample::keys(given, fragments, (len / 100).min(64 * count), len as u64);
            keys.sort_unstable();
            let model = Cdf::train(&keys, count as u32);
            let classify = |batch: &[G::Tuple], to: &mut [u32]| model.partitions_of(simd, given, batch, to);
            distribute(fragments, count as u32, out, classify, convert)
        };
        buckets.map(|buckets| buckets.into_iter().for_each(|bucket| self.sort_bucket(bucket))).is_some()
    }

    fn sort_bucket(&mut self, bucket: &mut [F::Tuple]) {
        let format = self.format;
        match self.method {
            Method::Radix if bucket.len() <= 64 * BUCKET => self.sort_by_simd(bucket, &mut []),
            _ if bucket.is_sorted_by_key(|&tuple| format.key(tuple)) => {}
            Method::Radix => {
                let unsorted = bucket.to_vec();
                self.sort(&[&unsorted], bucket);
            }
            _ => {
                let unsorted = grown(&mut self.spare, bucket.len());
                unsorted.copy_from_slice(bucket);
                self.by_model.sort(&[unsorted], bucket);
            }
        }
    }
}

/// Converts the tuples into `out`, grouped by the bucket that `classify` gives each, and returns the
/// buckets. A first pass counts them, so that the second leaves no gaps.
fn distribute<'a, Given, T: Copy + Default>(
    fragments: &[&[Given]],
    buckets: u32,
    mut out: &'a mut [T],
    classify: impl Fn(&[Given], &mut [u32]),
    convert: impl Fn(&[Given], &mut [T]) -> bool,
) -> Option<Vec<&'a mut [T]>> {
    const BATCH: usize = 64;
    let batches = fragments.iter().flat_map(|fragment| fragment.chunks(BATCH));
    let mut counts = vec![0; buckets as usize];
    let mut chosen = [0; BATCH];
    for batch in batches.clone() {
        classify(batch, &mut chosen[..batch.len()]);
        chosen[..batch.len()].iter().for_each(|&bucket| counts[bucket as usize] += 1);
    }
    let mut cursors: Vec<usize> =
        counts.iter().scan(0, |sum, count| Some(std::mem::replace(sum, *sum + count))).collect();
    let mut converted = [T::default(); BATCH];
    for batch in batches {
        classify(batch, &mut chosen[..batch.len()]);
        if !convert(batch, &mut converted) {
            return None;
        }
        for (&tuple, &bucket) in converted[..batch.len()].iter().zip(&chosen) {
            let cursor = &mut cursors[bucket as usize];
            prefetch(out, *cursor + 64 / size_of::<T>());
            out[*cursor] = tuple;
            *cursor += 1;
        }
    }
    Some(counts.into_iter().map(|count| out.split_off_mut(..count).expect("the counts add up")).collect())
}

/// Merges the runs between `bounds`, which index both `runs` and `spare`. The result is in `spare` if
/// `into_spare`, and otherwise in `runs`.
fn merge_tree<F: Format>(
    simd: Simd,
    format: F,
    bounds: &[usize],
    runs: &mut [F::Tuple],
    spare: &mut [F::Tuple],
    into_spare: bool,
) {
    let half = bounds.len() / 2;
    let start = bounds[0];
    let end = bounds[bounds.len() - 1];
    if bounds.len() > 2 {
        merge_tree(simd, format, &bounds[..=half], runs, spare, !into_spare);
        merge_tree(simd, format, &bounds[half..], runs, spare, !into_spare);
        let (from, to) = if into_spare { (runs, spare) } else { (spare, runs) };
        bitonic::merge(
            simd,
            format,
            &from[start..bounds[half]],
            &from[bounds[half]..end],
            &mut to[start..end],
        );
    } else if into_spare {
        spare[start..end].copy_from_slice(&runs[start..end]);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::format::{Packed, Packing, Word};
    use crate::testing::{assert_sorts, config, in_both_formats, keys, tuples, unpacked};

    fn check<F: Format>(format: F, input: &[F::Tuple], fragment: usize, method: Method) {
        let mut sorted = vec![F::Tuple::default(); input.len()];
        RunSorter::new(Simd::detect(), format, method)
            .sort(&input.chunks(fragment).collect::<Vec<_>>(), &mut sorted);
        assert_sorts(format, input, &sorted);
    }

    #[test]
    fn an_outlier_costs_another_radix_pass() {
        let keys: Vec<u64> = (0..300_000).map(|row| row * 7919 % 100_003).chain([u64::MAX]).collect();
        let input = tuples(&keys);
        let mut sorted = vec![Tuple::default(); input.len()];
        let mut sorter = RunSorter::new(Simd::detect(), Wide, Method::Radix);
        sorter.sort(&input.chunks(5000).collect::<Vec<_>>(), &mut sorted);
        assert_sorts(Wide, &input, &sorted);
        // The first pass leaves all but the outlier in one bucket. The spare buffer is as long as the longest
        // piece that the SIMD sort got, so it tells whether that bucket was divided again.
        assert!((1..=BUCKET).contains(&sorter.spare.len()), "{}", sorter.spare.len());
    }

    #[test]
    fn the_simd_sort_alone_gets_the_whole_input_and_works_in_the_room_that_it_is_given() {
        let input = tuples(&(0..100_000).map(|row| row * 7919 % 100_003).collect::<Vec<_>>());
        for (room, own_spare) in [(0, input.len()), (input.len(), 0)] {
            let mut sorted = vec![Tuple::default(); input.len()];
            let mut sorter = RunSorter::new(Simd::detect(), Wide, Method::Bitonic);
            sorter.sort_using(&[&input], &mut sorted, &mut vec![Tuple::default(); room]);
            assert_sorts(Wide, &input, &sorted);
            assert_eq!(sorter.spare.len(), own_spare);
        }
    }

    #[test]
    fn an_input_is_packed_unless_it_has_an_outlier_at_any_position() {
        let input = tuples(&(0..150).map(|row| row * 7919 % 101).collect::<Vec<_>>());
        let packing = Packing::with_common_base(Packed::new(150), &[]).unwrap();
        let mut sorted = vec![Word::default(); input.len()];
        for method in [Method::Radix, Method::Bitonic, Method::Learned, Method::PublishedLearned] {
            let mut sorter = RunSorter::new(Simd::detect(), packing.format(), method);
            for position in 0..input.len() {
                let mut spoilt = input.clone();
                spoilt[position].key = 1 << 56;
                assert!(!sorter.sort_input(&packing, &spoilt, &mut sorted, &mut []));
            }
            assert!(sorter.sort_input(&packing, &input, &mut sorted, &mut []));
            assert_sorts(Wide, &input, &unpacked(packing.format(), &sorted));
        }
    }

    proptest! {
        #![proptest_config(config(40))]

        #[test]
        fn every_method_sorts(keys in prop_oneof![4 => keys(3000), 1 => keys(120_000)], run in 1..2000usize) {
            let input = tuples(&keys);
            in_both_formats!(input; |format| {
                check(format, &input, run, Method::Radix);
                check(format, &input, run, Method::Bitonic);
                check(format, &input, run, Method::Learned);
                check(format, &input, run, Method::Model);
                check(format, &input, run, Method::PublishedLearned);
                input.chunks_mut(run).for_each(|run| run.sort_unstable_by_key(|&tuple| format.key(tuple)));
                check(format, &input, 100, Method::Merge);
            });
        }
    }
}
