//! The SIMD sort: a sorting network makes runs of four, and bitonic merge networks double them.

use crate::Tuple;
use crate::simd::Simd;
use crate::simd::vector::Vector;

type Four = [Tuple; 4];

/// Sorts `tuples` with the help of `spare`, which is at least as long.
pub fn sort(simd: Simd, tuples: &mut [Tuple], spare: &mut [Tuple]) {
    let whole = tuples.len() / 16 * 16;
    let (runs, other) = (tuples[..whole].as_chunks_mut().0, spare[..whole].as_chunks_mut().0);
    match simd.has_avx2() {
        #[cfg(target_arch = "x86_64")]
        true => simd.run(
            #[inline(always)]
            || sort_fours::<crate::simd::vector::Avx2>(runs, other),
        ),
        _ => sort_fours::<Four>(runs, other),
    }
    // The last few are inserted, not padded: any key, the greatest too, may be a real one.
    let rest = &mut spare[..tuples.len() - whole];
    rest.copy_from_slice(&tuples[whole..]);
    rest.sort_unstable_by_key(|tuple| tuple.key);
    let mut end = whole;
    for (before, &tuple) in rest.iter().enumerate().rev() {
        let at = tuples[..end].partition_point(|other| other.key <= tuple.key);
        tuples.copy_within(at..end, at + before + 1);
        tuples[at + before] = tuple;
        end = at;
    }
}

#[inline(always)]
fn sort_fours<'a, V: Vector>(mut from: &'a mut [Four], mut to: &'a mut [Four]) {
    for block in from.as_chunks_mut::<4>().0 {
        let ([a, b], [c, d]) =
            (V::load(&block[0]).order(V::load(&block[1])), V::load(&block[2]).order(V::load(&block[3])));
        let ([a, c], [b, d]) = (a.order(c), b.order(d));
        let [b, c] = b.order(c);
        // The columns are sorted; transposing makes them rows.
        let ([ab_even, ab_odd], [cd_even, cd_odd]) = (a.zip_lanes(b), c.zip_lanes(d));
        let ([a, c], [b, d]) = (ab_even.zip_halves(cd_even), ab_odd.zip_halves(cd_odd));
        *block = [a.store(), b.store(), c.store(), d.store()];
    }
    let (mut run, mut in_spare) = (1, false);
    while run < from.len() {
        for (pair, out) in from.chunks(2 * run).zip(to.chunks_mut(2 * run)) {
            match pair.split_at(run.min(pair.len())) {
                (only, []) => out.copy_from_slice(only),
                (a, b) => merge::<V>(a, b, out),
            }
        }
        (from, to, run, in_spare) = (to, from, 2 * run, !in_spare);
    }
    if in_spare {
        to.copy_from_slice(from);
    }
}

/// Holds back the four greatest tuples so far, and takes the next four from the run that is behind.
#[inline(always)]
fn merge<V: Vector>(a: &[Four], b: &[Four], out: &mut [Four]) {
    let (mut held, mut i, mut j) = (V::load(&a[0]), 1, 0);
    let (last, out) = out.split_last_mut().expect("two runs");
    for out in out {
        let (next_a, next_b) = (&a[i.min(a.len() - 1)], &b[j.min(b.len() - 1)]);
        let take_a = (j == b.len()) | (i < a.len()) & (next_a[0].key <= next_b[0].key);
        (i, j) = (i + usize::from(take_a), j + usize::from(!take_a));
        let [low, high] =
            held.order(V::load(std::hint::select_unpredictable(take_a, next_a, next_b)).reverse());
        // Both halves are bitonic now: compare at distance 2, then 1, in both at once.
        let [x, y] = low.zip_halves(high);
        let [x, y] = x.order(y);
        let [x, y] = x.zip_lanes(y);
        let [x, y] = x.order(y);
        let [x, y] = x.zip_lanes(y);
        let [low, high] = x.zip_halves(y);
        (*out, held) = (low.store(), high);
    }
    *last = held.store();
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{config, keys, tuples};

    proptest! {
        #![proptest_config(config(60))]

        #[test]
        fn equals_the_standard_sort_at_every_short_length_and_alignment(keys in keys(3000)) {
            for (simd, len) in Simd::available().into_iter().flat_map(|simd| (0..100).chain([3000]).map(move |len| (simd, len))) {
                let mut input = tuples(&keys[..len.min(keys.len())]);
                let offset = (len % 3).min(input.len());
                let (got, mut spare) = (&mut input[offset..], vec![Tuple::default(); len]);
                let mut expected = got.to_vec();
                sort(simd, got, &mut spare);
                prop_assert!(got.is_sorted_by_key(|tuple| tuple.key));
                got.sort_unstable();
                expected.sort_unstable();
                prop_assert_eq!(&got[..], &expected[..]);
            }
        }
    }
}
