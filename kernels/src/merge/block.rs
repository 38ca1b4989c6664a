//! Comparing every tuple of a block of S with every tuple of a block of R.

use super::BLOCK;
use crate::format::Format;
use crate::simd::Simd;

/// For each tuple of a block of S, in their order, what it has found in a block of R.
pub(super) struct Partners {
    pub s_rows: [u64; BLOCK],
    pub counts: [u64; BLOCK],
    /// The sum of the partners' rows, mod 2^64.
    pub sums: [u64; BLOCK],
}

#[inline(always)]
pub(super) fn partners<F: Format>(
    simd: Simd,
    format: F,
    r: &[F::Tuple; BLOCK],
    s: &[F::Tuple; BLOCK],
) -> Partners {
    #[cfg(target_arch = "x86_64")]
    if simd.has_avx2() {
        // SAFETY: `simd` proves that the CPU has AVX2.
        return unsafe { partners_avx2(format, r, s) };
    }
    let mut found = Partners { s_rows: [0; BLOCK], counts: [0; BLOCK], sums: [0; BLOCK] };
    for (lane, &tuple) in s.iter().enumerate() {
        found.s_rows[lane] = format.row(tuple);
        for &candidate in r {
            let hit = u64::from(format.key(candidate) == format.key(tuple));
            found.counts[lane] += hit;
            found.sums[lane] = found.sums[lane].wrapping_add(format.row(candidate) & hit.wrapping_neg());
        }
    }
    found
}

/// # Safety
/// The CPU has AVX2.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
unsafe fn partners_avx2<F: Format>(format: F, r: &[F::Tuple; BLOCK], s: &[F::Tuple; BLOCK]) -> Partners {
    use std::arch::x86_64::*;

    use crate::simd::avx2::Lanes;

    /// Exchanges the first two of four elements with the last two.
    const SWAP: i32 = 0b01_00_11_10;
    // SAFETY: the caller has AVX2.
    unsafe {
        let (s_keys, s_rows) = F::Avx2::split(format, s);
        let mut counts = _mm256_setzero_si256();
        let mut sums = _mm256_setzero_si256();
        // The four arrangements bring each tuple of R to each lane once.
        let (keys, rows) = F::Avx2::split(format, r);
        let halves_swapped = (_mm256_permute4x64_epi64::<SWAP>(keys), _mm256_permute4x64_epi64::<SWAP>(rows));
        for (keys, rows) in [(keys, rows), halves_swapped] {
            let neighbours_swapped = (_mm256_shuffle_epi32::<SWAP>(keys), _mm256_shuffle_epi32::<SWAP>(rows));
            for (keys, rows) in [(keys, rows), neighbours_swapped] {
                let hits = _mm256_cmpeq_epi64(keys, s_keys);
                counts = _mm256_sub_epi64(counts, hits);
                sums = _mm256_add_epi64(sums, _mm256_and_si256(hits, rows));
            }
        }
        Partners {
            s_rows: bytemuck::cast(F::Avx2::in_order(s_rows)),
            counts: bytemuck::cast(F::Avx2::in_order(counts)),
            sums: bytemuck::cast(F::Avx2::in_order(sums)),
        }
    }
}
