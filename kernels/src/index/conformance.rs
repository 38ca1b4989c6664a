//! What every index must do, in every way of probing and on every SIMD path.

use proptest::prelude::*;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::*;
use crate::simd::Simd;
use crate::sink::{Sink, Summary, Tally};
use crate::testing::{config, listed_pairs, reference_pairs, relations, tuples};

fn defaults() -> Vec<Box<dyn Structure>> {
    structures::all(DEFAULT_GAPS, DEFAULT_SPLINE_ERROR)
}

fn build(structure: &dyn Structure, r: &[Tuple]) -> Vec<u64> {
    let mut sorted = r.to_vec();
    sorted.sort_unstable_by_key(|tuple| tuple.key);
    let blueprint = Blueprint::new(structure, &sorted);
    // Small numbers pass for keys, rows and offsets, so a word that is left unset gives a wrong answer.
    let mut image: Vec<u64> = (0..blueprint.words() as u64).map(|word| word % 61).collect();
    blueprint.write(&sorted, &mut image);
    assert!(8 * image.len() <= most_bytes(structure, r.len()), "{structure:?} is larger than promised");
    image
}

fn join(
    simd: Simd,
    structure: &dyn Structure,
    image: &[u64],
    probing: Probing,
    s: &[Tuple],
    sink: &mut impl Sink,
) {
    // A tiny cache gives several tiers of buffers, and few expected probes give buffers that fill soon.
    let (cache_bytes, expected_probes) = [(0, 1 << 17), (700, 1 << 15), (1 << 19, 0)][s.len() % 3];
    let mut room = vec![Tuple::default(); if probing.buffered { buffer_room(expected_probes) } else { 0 }];
    let mut prober = Prober::new(simd, structure, image, probing, cache_bytes, &mut room);
    let (few, many) = s.split_at(s.len() / 8);
    few.chunks(7).chain([&[][..], many]).for_each(|morsel| prober.probe(morsel, sink));
    prober.finish(sink);
}

fn check(structures: Vec<Box<dyn Structure>>, r: &[Tuple], s: &[Tuple]) {
    let (pairs, mut tally) = (reference_pairs(r, s), Tally::default());
    pairs.iter().for_each(|&[r, s]| tally.pair(r, s));
    let paths = Simd::available();
    let probings = Probing::all();
    for structure in structures.iter().map(Box::as_ref) {
        let image = build(structure, r);
        for (&simd, probing) in
            paths.iter().flat_map(|simd| probings.iter().map(move |&probing| (simd, probing)))
        {
            let mut counted = Tally::default();
            join(simd, structure, &image, probing, s, &mut counted);
            assert_eq!(counted, tally, "{structure:?} {probing:?} {simd:?}");
        }
        let mut listed = listed_pairs(|sink| {
            join(Simd::detect(), structure, &image, probings[r.len() % probings.len()], s, sink)
        });
        listed.sort_unstable();
        assert!(listed == pairs, "{structure:?} lists other pairs");
    }
}

/// Enough keys for several tasks and levels, in the shapes that defeat models, hashes and tries.
fn hard_keys() -> Vec<Vec<u64>> {
    const ROWS: u64 = 20_000;
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let mix = |value: u64| Xoshiro256PlusPlus::seed_from_u64(value).random::<u64>();
    let mut clustered = |_| {
        let (mut cluster, mut key) = (0, 0u64);
        for level in 0..4 {
            cluster = mix(cluster ^ rng.random_range(0..6));
            key = key.wrapping_add(cluster >> (12 * level));
        }
        key.wrapping_add(rng.random_range(0..1 << 12))
    };
    // The inverse of the multiplicative hash, by Newton's iteration.
    let golden = crate::hash::GOLDEN;
    let inverse = (0..6).fold(golden, |x, _| x.wrapping_mul(2u64.wrapping_sub(golden.wrapping_mul(x))));
    let shapes: [&mut dyn FnMut(u64) -> u64; 7] = [
        &mut |row| mix(row),
        &mut |row| (1 << 60) + row + row / 9,
        &mut |row| if row % 1000 == 0 { u64::MAX - (row << 40) } else { row },
        &mut |row| mix(row) >> (row % 64),
        &mut |row| if row % 2 == 0 { 77 } else { mix(row) % ROWS },
        &mut |row| row.wrapping_mul(inverse),
        &mut clustered,
    ];
    shapes.into_iter().map(|shape| (0..ROWS).map(shape).collect()).collect()
}

/// Each key once, its neighbours, and both ends.
fn around(keys: &[u64]) -> Vec<Tuple> {
    let mut probes: Vec<u64> =
        keys.iter().flat_map(|&key| [key.wrapping_sub(1), key, key.wrapping_add(1)]).collect();
    probes.extend([0, u64::MAX]);
    probes.sort_unstable_by_key(|key| key.wrapping_mul(0x2545_f491_4f6c_dd1d));
    probes.dedup();
    tuples(&probes)
}

proptest! {
    #![proptest_config(config(60))]

    #[test]
    fn equals_the_reference_at_any_setting(
        (r, s) in relations(700),
        gaps in prop_oneof![0..5u32, 0..=64u32],
        spline_error in prop_oneof![1..5u32, (0..=20u32).prop_map(|bits| 1 << bits)],
    ) {
        check(structures::all(gaps, spline_error), &r, &s);
    }
}

#[test]
fn takes_few_keys_at_either_end() {
    for len in 0..10 {
        let (low, high): (Vec<u64>, Vec<u64>) = (0..len).map(|key| (key, u64::MAX - key)).unzip();
        for keys in [[&low[..], &high].concat(), low, high] {
            check(defaults(), &tuples(&keys), &around(&keys));
        }
    }
    check(defaults(), &tuples(&[1, 2]), &[]);
}

#[test]
fn equals_the_reference_on_hard_keys() {
    hard_keys().iter().for_each(|keys| check(defaults(), &tuples(keys), &around(keys)));
}

#[test]
fn finds_the_few_matches_among_absent_keys() {
    let hash = |row: u64| row.wrapping_mul(0x2545_f491_4f6c_dd1d).rotate_left(29).wrapping_mul(row | 1);
    let keys = |rows| tuples(&(0..rows).map(|row| hash(row * 7919 % rows)).collect::<Vec<_>>());
    check(defaults(), &keys(2000), &keys(100_001));
}

#[test]
fn searches_and_sizes_stay_bounded_on_hard_keys() {
    for keys in hard_keys() {
        assert!(defaults().iter().all(|structure| most_bytes(&**structure, 1 << 20) <= 96 << 20));
        for structure in structures::all(DEFAULT_GAPS, 1 << 20).iter().map(Box::as_ref) {
            let image = build(structure, &tuples(&keys));
            let searches = around(&keys).into_iter().step_by(199).map(|probe| {
                let prober = Prober::new(Simd::detect(), structure, &image, Probing::PLAIN, 0, &mut []);
                prober.profile([&[probe][..]].into_iter())
            });
            let longest = searches.map(|search| search.steps).max();
            assert!(
                (1..=2 * u64::from(keys.len().ilog2())).contains(&longest.unwrap()),
                "{structure:?}: {longest:?}"
            );
        }
    }
}

#[test]
fn counting_reads_no_row_of_a_repeated_key() {
    struct Summaries(u64);

    impl Sink for Summaries {
        fn pair(&mut self, _: u64, _: u64) {
            panic!("a repeated key was enumerated");
        }

        fn summarised(&mut self, summary: Summary, _: impl Iterator<Item = u64>, _: u64) {
            self.0 += summary.count;
        }
    }

    let r = tuples(&(0..32_000).map(|row| (row % 16) << 60).collect::<Vec<_>>());
    let probing = Probing { buffered: true, ..Probing::PREFETCHED };
    for structure in defaults().iter().map(Box::as_ref) {
        let mut sink = Summaries(0);
        join(Simd::detect(), structure, &build(structure, &r), probing, &r, &mut sink);
        assert_eq!(sink.0, 32_000 * 2000, "{structure:?}");
    }
}
