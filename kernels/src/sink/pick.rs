//! Picks the matches out of a list of candidates, without a branch.

use super::{Pair, Sink, Tally};
use crate::simd::{Isa, Simd, sum_of_lanes, with_isa};

/// Writes the pair of `r` and `s` at each index whose count is 1 to the front of `out`, in their order, and
/// returns the tally of those. `out` has room for all candidates, and the rest of that room is spoilt.
pub(super) fn singles(simd: Simd, counts: &[u64], r: &[u64], s: &[u64], out: &mut [Pair]) -> Tally {
    assert!(r.len() == counts.len() && s.len() == counts.len() && out.len() >= counts.len());
    let mut tally = with_isa!(simd, |isa| whole_vectors(isa, counts, r, s, out));
    for index in counts.len() / simd.lanes() * simd.lanes()..counts.len() {
        out[tally.matches as usize] = [r[index], s[index]];
        tally.pair_if(counts[index] == 1, r[index], s[index]);
    }
    tally
}

/// As [`singles`], for as many candidates as fill whole vectors.
#[inline(always)]
fn whole_vectors<I: Isa>(isa: I, counts: &[u64], r: &[u64], s: &[u64], out: &mut [Pair]) -> Tally {
    let mut len = 0;
    let mut checksums = isa.splat(0);
    let [counts, r, s] = [counts, r, s].map(|column| column.chunks_exact(I::LANES));
    for ((counts, r), s) in counts.zip(r).zip(s) {
        let hits = isa.equal(isa.load(counts), isa.splat(1));
        let [r, s] = [isa.load(r), isa.load(s)];
        checksums = isa.add(checksums, isa.multiply(isa.keep(hits, r), s));
        let room = out[len..len + I::LANES].as_flattened_mut();
        isa.store_pairs(isa.compress(hits, r), isa.compress(hits, s), room);
        len += isa.bits(hits).count_ones() as usize;
    }
    Tally { matches: len as u64, checksum: sum_of_lanes(checksums) }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::config;

    proptest! {
        #![proptest_config(config(200))]

        #[test]
        fn equals_filtering(candidates in prop::collection::vec((prop_oneof![Just(1), 0..3u64], any::<Pair>()), 0..50)) {
            let counts: Vec<u64> = candidates.iter().map(|&(count, _)| count).collect();
            let [r, s] = [0, 1].map(|side| candidates.iter().map(|(_, pair)| pair[side]).collect::<Vec<_>>());
            let expected: Vec<Pair> = candidates.iter().filter(|&&(count, _)| count == 1).map(|&(_, pair)| pair).collect();
            let checksum = expected.iter().fold(0u64, |sum, [r, s]| sum.wrapping_add(r.wrapping_mul(*s)));
            for simd in Simd::available() {
                let mut out = vec![[0; 2]; counts.len()];
                let tally = singles(simd, &counts, &r, &s, &mut out);
                prop_assert_eq!(tally, Tally { matches: expected.len() as u64, checksum });
                prop_assert_eq!(&out[..expected.len()], &expected);
            }
        }
    }
}
