//! Filters that drop most probes without a partner, before those are partitioned or looked up.
//!
//! Both kinds give a key one word and some bits in it, so a probe costs one load. A key passes if all its bits
//! are set. No key that was inserted is ever dropped.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::GOLDEN;
use crate::format::Wide;
use crate::model::KeyRange;
use crate::scan::key_range;
use crate::simd::{Isa, Simd, prefetch, with_isa};
use crate::{Tuple, parallel};

/// The tuples whose results fill one word of marks.
const BATCH: usize = 64;
/// With so many, a Bloom filter passes about 1.6% of the keys that it should drop.
const BITS_PER_KEY: usize = 12;
/// How many tuples ahead the input is prefetched.
const AHEAD: usize = 3 * BATCH;

/// A filter of up to so many words stays in the caches, and gains nothing from prefetching.
const MOST_UNPREFETCHED: usize = 1 << 19;

/// How keys map to the bits of a filter. The words themselves may lie anywhere, as in shared memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FilterShape {
    /// A bit for each of the `values` key values from `low` on, and one that stays clear for all other keys.
    Bitmap { low: u64, values: u64 },
    /// A blocked Bloom filter: the hash chooses a word, and four bits in it.
    Bloom { words: u32 },
}

/// For each key of a batch, the index of its word in the high half, and that of its bits among [`PATTERNS`] in the low half.
type Places = [u64; BATCH];

const BLOOM_PATTERNS: usize = 1024;
/// The words that a key can set. The first 64 are the single bits of a bitmap, and those of the second half have four
/// random bits each.
static PATTERNS: [u64; 2 * BLOOM_PATTERNS] = {
    let mut patterns = [0u64; 2 * BLOOM_PATTERNS];
    let (mut index, mut random) = (0, GOLDEN);
    while index < patterns.len() {
        random = random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        patterns[index] |= 1 << if index < 64 { index as u64 } else { random >> 58 };
        index += (index < 64 || patterns[index].count_ones() == 4) as usize;
    }
    patterns
};

/// The index of a key's word, and its bits there.
#[inline(always)]
fn word_and_bits(place: u64) -> (usize, u64) {
    ((place >> 32) as usize, PATTERNS[place as usize % PATTERNS.len()])
}

impl FilterShape {
    /// For `rows` tuples whose keys lie within `keys`. A bitmap is exact, so it is chosen unless it is larger.
    pub fn new(rows: usize, keys: KeyRange) -> Self {
        let words = Self::most_words(rows);
        match keys.high.checked_sub(keys.low) {
            Some(span) if span < 64 * words as u64 - 1 => Self::Bitmap { low: keys.low, values: span + 1 },
            _ => Self::Bloom { words: words as u32 },
        }
    }

    /// The words of the largest filter of so many tuples.
    pub fn most_words(rows: usize) -> usize {
        (rows * BITS_PER_KEY).div_ceil(64).clamp(1, u32::MAX as usize)
    }

    pub fn words(self) -> usize {
        match self {
            Self::Bitmap { values, .. } => values as usize / 64 + 1,
            Self::Bloom { words } => words as usize,
        }
    }

    /// Sets the bits of `tuples`. Threads may share `filter`, as [`parallel::as_atomic`] lets them.
    pub fn insert(self, simd: Simd, filter: &[AtomicU64], tuples: &[Tuple]) {
        let set = |word: &AtomicU64, bits: u64| {
            // Reading first keeps the threads from fighting over the word of a hot key.
            word.load(Relaxed) & bits != bits && word.fetch_or(bits, Relaxed) & bits != bits
        };
        self.visit(simd, filter, tuples, set, |_| {});
    }

    /// A bit for each tuple, from the lowest bit of the first word on, that says whether it passes.
    pub fn marks(self, simd: Simd, filter: &[u64], tuples: &[Tuple]) -> Vec<u64> {
        let mut marks = Vec::with_capacity(tuples.len().div_ceil(BATCH));
        self.visit(simd, filter, tuples, |&word, bits| bits & !word == 0, |passed| marks.push(passed));
        marks
    }

    /// Calls `test` with the word and the bits of each key, and gives the answers for each batch to `take`.
    #[inline(always)]
    fn visit<T>(
        self,
        simd: Simd,
        filter: &[T],
        tuples: &[Tuple],
        test: impl Fn(&T, u64) -> bool,
        take: impl FnMut(u64),
    ) {
        // For AVX-512 the compiler turns the loads of the words into gathers, which on Zen 5 take twice as long.
        with_isa!(simd.with_four_lanes(), |isa| match self {
            Self::Bitmap { low, values } => {
                pipeline(
                    isa,
                    filter,
                    tuples,
                    #[inline(always)]
                    |keys| bitmap_places(isa, keys, low, values),
                    test,
                    take,
                )
            }
            Self::Bloom { words } => {
                pipeline(
                    isa,
                    filter,
                    tuples,
                    #[inline(always)]
                    |keys| bloom_places(isa, keys, words),
                    test,
                    take,
                )
            }
        })
    }
}

/// Computes the places of one batch in vectors while it tests the batch before. The arithmetic of the one then
/// fills the time in which the other waits for its words.
#[inline(always)]
fn pipeline<I: Isa, T>(
    isa: I,
    filter: &[T],
    tuples: &[Tuple],
    places_of: impl Fn(I::Vector) -> I::Vector,
    test: impl Fn(&T, u64) -> bool,
    mut take: impl FnMut(u64),
) {
    let Some(&last) = tuples.last() else { return };
    let (whole, rest) = tuples.as_chunks::<BATCH>();
    // Testing or inserting a key again changes nothing, so the last one fills up its batch.
    let padded = std::array::from_fn(|index| rest.get(index).copied().unwrap_or(last));
    let batch_at = |number: usize| whole.get(number).unwrap_or(&padded);
    let mut places: Places = [0; BATCH];
    for first in (0..BATCH).step_by(I::LANES) {
        isa.store(places_of(isa.load_tuples(Wide, &batch_at(0)[first..])[0]), &mut places[first..]);
    }
    let is_large = filter.len() > MOST_UNPREFETCHED;
    for number in 0..tuples.len().div_ceil(BATCH) {
        let next = batch_at(number + 1);
        let mut answers = 0u64;
        for (group, places) in next.chunks_exact(I::LANES).zip(places.chunks_exact_mut(I::LANES)) {
            (0..I::LANES).step_by(4).for_each(|index| prefetch(group, AHEAD + index));
            for &place in &*places {
                let (word, bits) = word_and_bits(place);
                answers = 2 * answers + u64::from(test(&filter[word], bits));
            }
            isa.store(places_of(isa.load_tuples(Wide, group)[0]), places);
        }
        if is_large {
            places.iter().for_each(|&place| prefetch(filter, word_and_bits(place).0));
        }
        take(answers.reverse_bits() & u64::MAX >> ((number + 1) * BATCH).saturating_sub(tuples.len()));
    }
}

#[inline(always)]
fn bitmap_places<I: Isa>(isa: I, keys: I::Vector, low: u64, values: u64) -> I::Vector {
    let offsets = isa.sub(keys, isa.splat(low));
    let is_within = isa.greater(isa.flipped(isa.splat(values)), isa.flipped(offsets));
    let offsets = isa.select(is_within, offsets, isa.splat(values));
    let words = isa.and(isa.shift_left(offsets, isa.splat(32 - 6)), isa.splat(u64::MAX << 32));
    isa.or(words, isa.and(offsets, isa.splat(63)))
}

/// Only AVX-512 multiplies whole lanes, so this hash is made of products of halves.
#[inline(always)]
fn bloom_places<I: Isa>(isa: I, keys: I::Vector, words: u32) -> I::Vector {
    let [low_factor, high_factor] = [isa.splat(GOLDEN), isa.splat(GOLDEN >> 32)];
    let sums = isa.add(
        isa.multiply_low_halves(keys, low_factor),
        isa.multiply_low_halves(isa.high_halves(keys), high_factor),
    );
    let hashes = isa.multiply_low_halves(isa.xor(sums, isa.high_halves(sums)), high_factor);
    let words = isa.and(isa.multiply_low_halves(hashes, isa.splat(words.into())), isa.splat(u64::MAX << 32));
    // The word follows from 32 bits, which keys of a large relation often share. So the pattern takes others.
    let patterns = isa.and(isa.high_halves(isa.add(hashes, sums)), isa.splat(BLOOM_PATTERNS as u64 - 1));
    isa.or(words, isa.or(patterns, isa.splat(BLOOM_PATTERNS as u64)))
}

/// The number of tuples that [`FilterShape::marks`] has marked.
pub fn count_marked(marks: &[u64]) -> usize {
    marks.iter().map(|word| word.count_ones() as usize).sum()
}

/// Fills `out`, which has just their length, with the marked tuples in their order.
pub fn copy_marked(tuples: &[Tuple], marks: &[u64], mut out: &mut [Tuple]) {
    /// The marks of so many tuples become indexes before any is fetched, so that the fetches overlap.
    const STRETCH: usize = 64 * BATCH;
    let mut indexes = Vec::with_capacity(STRETCH);
    for (tuples, marks) in tuples.chunks(STRETCH).zip(marks.chunks(STRETCH / BATCH)) {
        indexes.clear();
        for (mut left, first) in marks.iter().copied().zip((0..).step_by(BATCH)) {
            while left != 0 {
                indexes.push(first + left.trailing_zeros() as usize);
                prefetch(tuples, indexes[indexes.len() - 1]);
                left &= left - 1;
            }
        }
        let own = out.split_off_mut(..indexes.len()).expect("room for the marked tuples");
        own.iter_mut().zip(&indexes).for_each(|(out, &index)| *out = tuples[index]);
    }
}

/// A filter in private memory.
pub struct Filter {
    simd: Simd,
    shape: FilterShape,
    words: Vec<u64>,
}

impl Filter {
    pub fn new(simd: Simd, tuples: &[Tuple]) -> Self {
        let shape = FilterShape::new(tuples.len(), key_range(false, Wide, &[tuples], |_| {}));
        let mut words = vec![0; shape.words()];
        shape.insert(simd, parallel::as_atomic(&mut words), tuples);
        Self { simd, shape, words }
    }

    /// The probes that pass, unless they are more than `most`.
    pub fn sift(&self, probes: &[Tuple], most: usize) -> Option<Vec<Tuple>> {
        let marks = self.shape.marks(self.simd, &self.words, probes);
        let mut passed = vec![Tuple::default(); Some(count_marked(&marks)).filter(|&count| count <= most)?];
        copy_marked(probes, &marks, &mut passed);
        Some(passed)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use proptest::prelude::*;

    use super::*;
    use crate::testing::{config, relations, tuples};

    proptest! {
        #![proptest_config(config(200))]

        #[test]
        fn no_match_is_dropped_and_a_bitmap_passes_nothing_else((r, s) in relations(5000)) {
            let keys: HashSet<u64> = r.iter().map(|tuple| tuple.key).collect();
            let matching = |tuples: &[Tuple]| -> Vec<Tuple> {
                tuples.iter().copied().filter(|tuple| keys.contains(&tuple.key)).collect()
            };
            let filter = Filter::new(Simd::PORTABLE, &r);
            let passed = filter.sift(&s, s.len()).unwrap();
            prop_assert_eq!(matching(&passed), matching(&s));
            let is_bloom = matches!(filter.shape, FilterShape::Bloom { .. });
            prop_assert!(is_bloom || passed == matching(&s));
            for simd in Simd::available() {
                // Ranks with different CPUs merge their filters.
                let other = Filter::new(simd, &r);
                prop_assert_eq!(&other.words, &filter.words);
                prop_assert_eq!(&other.sift(&s, passed.len()).unwrap(), &passed);
            }
        }
    }

    #[test]
    fn few_strangers_pass_at_any_stride() {
        for stride in [13u64, 1 << 10, 1 << 32, 1 << 44, 1_000_000_007] {
            let keys = |offset: u64| {
                tuples(&(0..40_000u64).map(|row| (2 * row + offset) * stride).collect::<Vec<_>>())
            };
            let filter = Filter::new(Simd::detect(), &keys(0));
            assert!(matches!(filter.shape, FilterShape::Bloom { .. }));
            assert!(
                filter.sift(&keys(1), 1000).is_some() && filter.sift(&keys(0), 39_999).is_none(),
                "{stride}"
            );
        }
    }

    #[test]
    fn a_bitmap_drops_the_neighbours_of_its_range_at_both_ends_of_the_keys() {
        for (low, values) in [(0, 64), (5, 63), (u64::MAX - 63, 64), (1 << 63, 1)] {
            let inside = tuples(&(0..values).map(|offset| low + offset).collect::<Vec<_>>());
            let around = (0..200).map(|offset| low.wrapping_sub(70).wrapping_add(offset)).collect::<Vec<_>>();
            let passed = Filter::new(Simd::detect(), &inside).sift(&tuples(&around), 200).unwrap();
            assert!(passed.iter().map(|tuple| tuple.key).eq(inside.iter().map(|tuple| tuple.key)));
        }
    }
}
