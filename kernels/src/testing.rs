//! Awkward keys and a plain reference join for the kernels' property tests.

use std::collections::BTreeMap;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::Tuple;
use crate::format::{Encoding, Format, Packed, Packing, Word};
use crate::simd::Simd;
use crate::sink::{Pair, Pairs, Sink, Tally};

/// The same cases on every run.
pub fn config(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// Up to `most` keys of one shape: random, dense, few, at the ends, with outliers, lumpy, skewed.
pub fn keys(most: usize) -> impl Strategy<Value = Vec<u64>> {
    (0..9u8, prop_oneof![1 => 0..=most.min(20), 3 => 0..=most], any::<u64>()).prop_map(
        |(shape, len, seed)| {
            let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
            let centres: [u64; 16] = rng.random();
            let dense = len as u64 + 1;
            let mut draw = || match shape {
                0 => rng.random(),
                1 => rng.random_range(0..dense),
                2 => (1 << 63) + rng.random_range(0..dense),
                3 => centres[rng.random_range(0..16)],
                4 => [0, 1, (1 << 63) - 1, 1 << 63, u64::MAX - 1, u64::MAX][rng.random_range(0..6)],
                5 if rng.random_ratio(1, 100) => u64::MAX - rng.random_range(0..1 << 60),
                5 => rng.random_range(0..dense),
                6 => centres[rng.random_range(0..4)] ^ (rng.random::<u64>() >> rng.random_range(8..64)),
                7 if rng.random_bool(0.6) => 42,
                7 => rng.random_range(0..dense),
                _ => rng.random_range(0..dense) << 32,
            };
            (0..len).map(|_| draw()).collect()
        },
    )
}

pub fn tuples(keys: &[u64]) -> Vec<Tuple> {
    keys.iter().zip(0..).map(|(&key, payload)| Tuple { key, payload }).collect()
}

/// R and S, where about half of S's keys come from R.
pub fn relations(most: usize) -> impl Strategy<Value = (Vec<Tuple>, Vec<Tuple>)> {
    (keys(most), keys(most)).prop_map(|(r, mut s)| {
        if !r.is_empty() {
            s.iter_mut().enumerate().step_by(2).for_each(|(row, key)| *key = r[row * 7919 % r.len()]);
        }
        (tuples(&r), tuples(&s))
    })
}

/// Every matching pair, sorted.
pub fn reference_pairs(r: &[Tuple], s: &[Tuple]) -> Vec<Pair> {
    let mut rows = BTreeMap::<u64, Vec<u64>>::new();
    r.iter().for_each(|tuple| rows.entry(tuple.key).or_default().push(tuple.payload));
    let matches = |s: Tuple| rows.get(&s.key).into_iter().flatten().map(move |&r| [r, s.payload]);
    let mut pairs: Vec<Pair> = s.iter().copied().flat_map(matches).collect();
    pairs.sort_unstable();
    pairs
}

pub fn reference_tally(r: &[Tuple], s: &[Tuple]) -> Tally {
    let mut tally = Tally::default();
    reference_pairs(r, s).into_iter().for_each(|[r, s]| tally.pair(r, s));
    tally
}

/// The pairs that `join` lists, in its order.
pub fn listed_pairs(join: impl FnOnce(&mut Pairs)) -> Vec<Pair> {
    let mut all = Vec::new();
    let mut deliver = |batch: &[Pair]| all.extend_from_slice(batch);
    let mut sink = Pairs::new(Simd::detect(), &mut deliver);
    join(&mut sink);
    sink.finish();
    all
}

/// Checks that `sorted` has the tuples of `input`, in key order.
pub fn assert_sorts<F: Format>(format: F, input: &[F::Tuple], sorted: &[F::Tuple]) {
    let (mut expected, mut got) = (unpacked(format, input), unpacked(format, sorted));
    assert!(got.is_sorted_by_key(|tuple| tuple.key));
    expected.sort_unstable();
    got.sort_unstable();
    assert!(got == expected, "tuples were lost or changed");
}

/// The tuples as words with 17 bits of row. A key keeps its low bits and its top one.
pub fn packed(tuples: &[Tuple]) -> (Packed, Vec<Word>) {
    let packing = Packing::with_common_base(Packed::new(1 << 17), &[]).unwrap();
    let format = packing.format();
    let cut =
        |tuple: &Tuple| Tuple { key: (tuple.key ^ (tuple.key >> 63 << 46)) % format.key_values(), ..*tuple };
    let narrow: Vec<Tuple> = tuples.iter().map(cut).collect();
    let words = packing
        .encode(Simd::PORTABLE, &narrow, &[], &mut vec![Word::default(); narrow.len()])
        .unwrap()
        .to_vec();
    (format, words)
}

pub fn unpacked<F: Format>(format: F, tuples: &[F::Tuple]) -> Vec<Tuple> {
    tuples.iter().map(|&tuple| Tuple { key: format.key(tuple), payload: format.row(tuple) }).collect()
}

/// Evaluates `$body` for the tuples as they are, and again for them [`packed`].
macro_rules! in_both_formats {
    ($($input:ident),+; |$format:ident| $body:expr) => {{
        {
            let $format = $crate::format::Wide;
            $(#[allow(unused_mut)] let mut $input = $input.to_vec();)+
            $body;
        }
        $(#[allow(unused_mut, unused_variables)] let ($format, mut $input) = $crate::testing::packed(&$input);)+
        $body;
    }};
}
pub(crate) use in_both_formats;
