//! Picks the matches out of a list of candidates, without a branch.

use super::{Pair, Sink, Tally};
use crate::simd::Simd;

/// Writes the pair of `r` and `s` at each index whose count is 1 to the front of `out`, in their order, and
/// returns the tally of those. `out` has room for all candidates, and the rest of that room is spoilt.
pub(super) fn singles(simd: Simd, counts: &[u64], r: &[u64], s: &[u64], out: &mut [Pair]) -> Tally {
    assert!(r.len() == counts.len() && s.len() == counts.len() && out.len() >= counts.len());
    let (done, mut tally) = match simd.has_avx2() {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: `simd` proves that the CPU has AVX2, and the lengths have just been checked.
        true => (counts.len() / 4 * 4, unsafe { singles_avx2(counts, r, s, out) }),
        _ => (0, Tally::default()),
    };
    for index in done..counts.len() {
        out[tally.matches as usize] = [r[index], s[index]];
        tally.pair_if(counts[index] == 1, r[index], s[index]);
    }
    tally
}

/// As [`singles`], for the whole groups of four candidates.
///
/// # Safety
/// The CPU has AVX2, and `out` is at least as long as `counts`.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
unsafe fn singles_avx2(counts: &[u64], r: &[u64], s: &[u64], out: &mut [Pair]) -> Tally {
    use std::arch::x86_64::*;

    /// For each set of lanes, the permutation of 32-bit halves that moves them to the lanes 0, 2, 1 and 3.
    /// Interleaving two vectors in that order gives the first two pairs and the last two.
    static PERMUTATIONS: [[u32; 8]; 16] = {
        let mut all = [[0; 8]; 16];
        let mut case = 0usize;
        while case < 16 * 4 {
            let (set, lane) = (case / 4, case % 4);
            if set >> lane & 1 == 1 {
                let place = [0, 2, 1, 3][(set % (1 << lane)).count_ones() as usize];
                all[set][2 * place] = 2 * lane as u32;
                all[set][2 * place + 1] = 2 * lane as u32 + 1;
            }
            case += 1;
        }
        all
    };
    static SIZES: [usize; 16] = [0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4];

    let mut len = 0;
    // AVX2 multiplies halves. Mod 2^64, a product is that of the low halves, plus 2^32 times both mixed ones.
    let mut low_products = _mm256_setzero_si256();
    let mut mixed_products = _mm256_setzero_si256();
    let [counts, r, s] = [counts, r, s].map(|column| column.as_chunks::<4>().0);
    for ((&counts, &r), &s) in counts.iter().zip(r).zip(s) {
        let hits = _mm256_cmpeq_epi64(bytemuck::cast(counts), _mm256_set1_epi64x(1));
        let r = _mm256_and_si256(bytemuck::cast(r), hits);
        let s: __m256i = bytemuck::cast(s);
        low_products = _mm256_add_epi64(low_products, _mm256_mul_epu32(r, s));
        let s_halves_swapped = _mm256_shuffle_epi32::<0b10_11_00_01>(s);
        mixed_products = _mm256_add_epi32(mixed_products, _mm256_mullo_epi32(r, s_halves_swapped));

        let set = _mm256_movemask_pd(_mm256_castsi256_pd(hits)) as usize % 16;
        let permutation = bytemuck::cast(PERMUTATIONS[set]);
        let r = _mm256_permutevar8x32_epi32(r, permutation);
        let s = _mm256_permutevar8x32_epi32(s, permutation);
        // SAFETY: `len` is at most the number of candidates before these four, and `out` has room for all.
        unsafe {
            let target = out.as_mut_ptr().add(len).cast::<__m256i>();
            _mm256_storeu_si256(target, _mm256_unpacklo_epi64(r, s));
            _mm256_storeu_si256(target.add(1), _mm256_unpackhi_epi64(r, s));
        }
        len += SIZES[set];
    }
    let low = bytemuck::cast::<_, [u64; 4]>(low_products).into_iter().fold(0, u64::wrapping_add);
    let mixed = bytemuck::cast::<_, [u32; 8]>(mixed_products).into_iter().fold(0, u32::wrapping_add);
    Tally { matches: len as u64, checksum: low.wrapping_add(u64::from(mixed) << 32) }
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
